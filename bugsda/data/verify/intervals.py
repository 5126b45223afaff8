"""An open study's intervals against whatever dates and times its files hold."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import OpenConfig
from bugsda.data import headings
from bugsda.data.assembly import Assembled
from bugsda.data.periods import Periods
from bugsda.data.schedule.intervals import are_timed, as_intervals_key, steps_between, times_of
from bugsda.data.schedule.period_names import calendar_steps
from bugsda.data.table import Table, to_number
from bugsda.data.times import are_years
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in
from bugsda.data.verify.periods import days_between, period_of_captures
from bugsda.errors import as_yaml, listing

UNEVEN = 1.2  # the longest interval over the shortest; calendar months give 1.11
VERY_UNEVEN = 1.5  # from which the answer could change
OUT_OF_STEP = 0.25  # of an interval, by which a stratum's own may differ from it
_MISSTATES = "which misstates survival and recruitment."


class _PossibleTimes(NamedTuple):
    """Numbers in the files that may be the periods' times."""

    file: str
    columns: str  # as a message names them
    setting: str  # what would use them
    steps: Array  # (intervals,)


def uneven(reading: Reading, assembled: Assembled, periods: Periods) -> Iterator[Doubt]:
    """Doubt intervals that the config does not give: by the dates, or else by the periods' names or other numbers."""
    config = reading.periods
    if not config or config.intervals or are_timed(assembled.schedule, config):
        return
    doubt = None
    if assembled.schedule.date_readings:
        doubt = _uneven_dates(assembled, periods)
    elif not periods.unit:
        doubt = _uneven_names(config, periods) or _uneven_numbers(reading, assembled, periods, config)
    if doubt:
        yield doubt


def _uneven_dates(assembled: Assembled, periods: Periods) -> Doubt | None:
    """Return a doubt if the dates are unevenly spaced, in every order of day and month that could be meant."""
    schedule = assembled.schedule
    readings = days_between(assembled, periods)
    unevenness = min(_unevenness(steps, periods) for steps in readings)
    if unevenness <= UNEVEN:
        return None
    column = schedule.dated_by[0] if len(schedule.dated_by) == 1 else "date"
    if periods.unit:
        taken = f"the intervals are taken to be {_shown(periods.intervals)}"
    else:
        taken = "each interval is taken to be 1"
    return Doubt(
        f"{schedule.table.name}: the dates are unevenly spaced ({_shown(readings[0])} days between periods), and "
        f"{taken}, {_MISSTATES} Set open.time: {as_yaml(column)}, or give open.intervals.",
        harmless=unevenness < VERY_UNEVEN,
    )


def _uneven_names(config: OpenConfig, periods: Periods) -> Doubt | None:
    """Return a doubt if the names are numbers with gaps, or a year and what may be a month."""
    calendar = calendar_steps(periods.names, config.period)
    if not calendar:
        steps = np.diff(list(map(to_number, periods.names)))
        meaning = "times"
    elif calendar.is_sure:
        return None  # the intervals follow them already
    elif (calendar.steps % 12 == 1).all():
        return None  # they are sessions that are numbered on from one year to the next
    else:
        steps = calendar.steps
        meaning = "years and months"
    if _unevenness(steps, periods) <= UNEVEN:
        return None
    return Doubt(
        f"The periods are unevenly spaced, if {listing(periods.names, 8)} are their {meaning}. Each interval is "
        f"taken to be 1, {_MISSTATES} If they are, set {as_intervals_key(steps)}. If not, give the right ones there; "
        "open.intervals: 1 says that all are equal."
    )


def _uneven_numbers(reading: Reading, assembled: Assembled, periods: Periods, config: OpenConfig) -> Doubt | None:
    """Return a doubt if numbers in the schedule or the log may be times, and are unevenly spaced."""
    for times in _possible_times(reading, assembled, periods, config):
        if _unevenness(times.steps, periods) > UNEVEN:
            return Doubt(
                f"{times.file}: the periods are unevenly spaced by {times.columns} ({_shown(times.steps)} apart), and "
                f"each interval is taken to be 1, {_MISSTATES} Set {times.setting}, or give open.intervals: 1 if all "
                "are equal."
            )
    return None


def _possible_times(
    reading: Reading, assembled: Assembled, periods: Periods, config: OpenConfig
) -> Iterator[_PossibleTimes]:
    schedule = assembled.schedule
    log = assembled.study.records
    # The columns of open.period are judged as the periods' names.
    set_aside = [name.casefold() for name in (*reading.config.unused, *config.period)]
    columns = [
        name for name in schedule.table.columns if name.casefold() not in set_aside and name not in schedule.when
    ]
    yield from _times_in(schedule.table, columns, schedule.period, len(periods))
    if log:
        columns = [name for name in reading.unused() if len(log.distinct(name)) <= len(schedule)]
        yield from _times_in(log, columns, period_of_captures(assembled, periods), len(periods))


def _times_in(table: Table, columns: list[str], period: Array, T: int) -> Iterator[_PossibleTimes]:
    """Yield the columns whose numbers may be times. `period` is each row's, of T.

    Under an unknown heading they must be years, or numbers that rise through five periods or more.
    """
    years = [column for column in columns if are_years(numbers_in(table, column))]
    for year, month in zip(years, headings.meaning(columns, headings.MONTH), strict=False):
        steps = steps_between(12 * numbers_in(table, year) + numbers_in(table, month), period, T)
        yield _PossibleTimes(table.name, f"columns '{year}' and '{month}'", as_intervals_key(steps.round(2)), steps)
    for column in columns:
        values = numbers_in(table, column)
        by_period = pd.Series(values).groupby(period)
        gaps = by_period.min().to_numpy()[1:] - by_period.max().to_numpy()[:-1]
        rises_as_time_does = T >= 5 and (gaps > 0).all() and (gaps > 1).any()
        if rises_as_time_does or column in years or headings.means(column, f"{headings.TIME}|{headings.DATE}"):
            steps = steps_between(values, period, T)
            yield _PossibleTimes(table.name, f"column '{column}'", f"open.time: {as_yaml(column)}", steps)


def _unevenness(steps: Array, periods: Periods) -> float:
    """Return the longest step over the shortest, each relative to its interval; or 1 if they do not all go forward."""
    relative = steps / periods.intervals
    relative = relative[np.isfinite(relative)]
    return float(relative.max() / relative.min()) if len(relative) and relative.min() > 0 else 1.0


def _shown(steps: Array) -> str:
    return listing((f"{step:.4g}" for step in steps), 8)


def out_of_step(reading: Reading, assembled: Assembled, periods: Periods) -> Iterator[Doubt]:
    """Doubt a stratum whose own time between two periods is far from the mean that all are given."""
    schedule = assembled.schedule
    config = reading.periods
    if not (config and are_timed(schedule, config)):
        return
    times = times_of(schedule, config.time).values
    period = schedule.period
    mean_steps = steps_between(times, period, len(periods))
    for rows in pd.Series(times).groupby(schedule.stratum).indices.values():
        steps = steps_between(times[rows], period[rows], len(periods))
        is_far = np.abs(steps - mean_steps) > OUT_OF_STEP * mean_steps
        if is_far.any():
            t = np.argmax(is_far)
            next_start = rows[np.argmax(period[rows] == t + 1)]
            yield Doubt(
                f"{schedule.table.where(next_start)}: this stratum had an interval of {steps[t]:.4g} before period "
                f"'{periods.names[t + 1]}', and all are given the mean of {mean_steps[t]:.4g}. Make it a period of its "
                "own with open.period, or give open.intervals if the difference does not matter."
            )
            return
