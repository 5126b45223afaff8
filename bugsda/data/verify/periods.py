"""An open study's periods and intervals against whatever dates and times its files hold."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.assembly import Assembled
from bugsda.data.periods import Periods
from bugsda.data.schedule.inferred import USUAL_CATCH
from bugsda.data.schedule.intervals import are_timed, steps_between, times_of
from bugsda.data.schedule.period_names import calendar_steps
from bugsda.data.table import Table, to_number
from bugsda.data.times import are_years, date_readings, date_text
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside
from bugsda.data.verify.occasions import CLOSED_DAYS, spans
from bugsda.errors import as_yaml, listing

UNEVEN = 1.2  # the longest interval over the shortest; calendar months give 1.11
VERY_UNEVEN = 1.5  # from which the answer could change
OUT_OF_STEP = 0.25  # of an interval, by which a stratum's own may differ from it
LONGEST_RUN = 14  # days
_MISSTATES = "which misstates survival and recruitment."


def _shown(steps: Array) -> str:
    return listing((f"{step:.4g}" for step in steps), 8)


def _as_key(steps: Array) -> str:
    return f"open.intervals: [{', '.join(f'{step:g}' for step in steps)}]"


def _unevenness(steps: Array) -> float:
    """The longest step over the shortest, or 1 if they do not all go forward."""
    steps = steps[np.isfinite(steps)]
    return float(steps.max() / steps.min()) if len(steps) and steps.min() > 0 else 1.0


def _period_of_captures(found: Assembled, periods: Periods) -> Array:
    study = found.study
    return periods.of_occasion[study.stratum[study.record_animal], found.occasion]


def _uneven_dates(found: Assembled, periods: Periods) -> Iterator[Doubt]:
    """Dates that could be read in two orders get the benefit of the doubt."""
    schedule = found.schedule
    readings = [steps_between(days, schedule.period, len(periods)) for days in schedule.readings]
    unevenness = min(_unevenness(steps / periods.intervals) for steps in readings)
    if unevenness > UNEVEN:
        column = schedule.dated_by[0] if len(schedule.dated_by) == 1 else "date"
        taken = (
            f"the intervals are taken to be {_shown(periods.intervals)}"
            if periods.unit
            else "each interval is taken to be 1"
        )
        yield Doubt(
            f"{schedule.table.name}: the dates are unevenly spaced ({_shown(readings[0])} days between periods), and "
            f"{taken}, {_MISSTATES} Set open.time: {as_yaml(column)}, or give open.intervals.",
            harmless=unevenness < VERY_UNEVEN,
        )


def _uneven_names(columns: list[str], periods: Periods) -> Iterator[Doubt]:
    """Names that are numbers with gaps, or a year and what may be a month."""
    steps = np.diff(list(map(to_number, periods.names)))
    if named := calendar_steps(periods.names, columns):
        is_counted = (named.steps % 12 == 1).all()  # sessions that are numbered on from one year to the next
        steps = periods.intervals if named.is_sure or is_counted else named.steps
    if _unevenness(steps / periods.intervals) > UNEVEN:
        reading = "years and months" if named else "times"
        yield Doubt(
            f"The periods are unevenly spaced, if {listing(periods.names, 8)} are their {reading}. Each interval is "
            f"taken to be 1, {_MISSTATES} If they are, set {_as_key(steps)}. If not, give the right ones there; "
            "open.intervals: 1 says that all are equal."
        )


def _times_in(table: Table, columns: list[str], period: Array, T: int) -> Iterator[tuple[str, str, Array]]:
    """The columns whose numbers may be times: their names, the key that would use them, and their steps.

    Under an unknown heading they must be years, or numbers that rise through five periods or more.
    """
    years = [column for column in columns if are_years(numbers_in(table, column))]
    for year, month in zip(years, headings.meaning(columns, headings.MONTH), strict=False):
        steps = steps_between(12 * numbers_in(table, year) + numbers_in(table, month), period, T)
        yield f"columns '{year}' and '{month}'", _as_key(steps.round(2)), steps
    for column in columns:
        values = numbers_in(table, column)
        own = pd.Series(values).groupby(period)
        gaps = own.min().to_numpy()[1:] - own.max().to_numpy()[:-1]
        is_timely = T >= 5 and (gaps > 0).all() and (gaps > 1).any()
        if is_timely or column in years or headings.means(column, f"{headings.TIME}|{headings.DATE}"):
            yield f"column '{column}'", f"open.time: {as_yaml(column)}", steps_between(values, period, T)


def _uneven_numbers(reading: Reading, found: Assembled, periods: Periods) -> Iterator[Doubt]:
    schedule = found.schedule
    study = found.study
    named = reading.periods.period if reading.periods else []  # those are judged as the periods' names
    aside = [name.casefold() for name in (*reading.config.unused, *named)]
    own = [
        column for column in schedule.table.columns if column.casefold() not in aside and column not in schedule.when
    ]
    sources = [(schedule.table, own, schedule.period)]
    if study.records:
        columns = [column for column in reading.unused() if len(study.records.distinct(column)) <= len(schedule)]
        sources.append((study.records, columns, _period_of_captures(found, periods)))
    for table, columns, period in sources:
        for name, key, steps in _times_in(table, columns, period, len(periods)):
            if _unevenness(steps / periods.intervals) > UNEVEN:
                yield Doubt(
                    f"{table.name}: the periods are unevenly spaced by {name} ({_shown(steps)} apart), and each "
                    f"interval is taken to be 1, {_MISSTATES} Set {key}, or give open.intervals: 1 if all are equal."
                )
                return


def uneven(reading: Reading, found: Assembled, periods: Periods) -> Iterator[Doubt]:
    """Where the config gives no intervals: by the dates, or else by the periods' names or a column of numbers."""
    config = reading.periods
    if not config or config.intervals or are_timed(found.schedule, config):
        return
    if found.schedule.readings:
        yield from _uneven_dates(found, periods)
    elif not periods.unit:
        yield from list(_uneven_names(config.period, periods)) or _uneven_numbers(reading, found, periods)


def out_of_step(reading: Reading, found: Assembled, periods: Periods) -> Iterator[Doubt]:
    schedule = found.schedule
    config = reading.periods
    if not (config and are_timed(schedule, config)):
        return
    times = times_of(schedule, config.time).values
    period = schedule.period
    steps = steps_between(times, period, len(periods))
    for rows in pd.Series(times).groupby(schedule.stratum).indices.values():
        own = steps_between(times[rows], period[rows], len(periods))
        for t in np.flatnonzero(np.abs(own - steps) > OUT_OF_STEP * steps)[:1]:
            yield Doubt(
                f"{schedule.table.where(rows[np.argmax(period[rows] == t + 1)])}: this stratum had an interval of "
                f"{own[t]:.4g} before period '{periods.names[t + 1]}', and all are given the mean of {steps[t]:.4g}. "
                "Make it a period of its own with open.period, or give open.intervals if the difference does not "
                "matter."
            )
            return


def long_periods(reading: Reading, found: Assembled, periods: Periods) -> Iterator[Doubt]:
    schedule = found.schedule
    days = spans(schedule.readings, [schedule.period, schedule.stratum])
    if days is not None and days.max() > CLOSED_DAYS:
        yield Doubt(
            f"{schedule.table.name}: the dates of period '{periods.names[days.idxmax()[0]]}' span {days.max():.0f} "
            "days. The population is taken to be closed within a period, and births, deaths and movement inflate N. "
            "Make shorter periods with open.period or open.gap.",
            "long_span",
        )


def overlapping(reading: Reading, found: Assembled, periods: Periods) -> Iterator[Doubt]:
    """If the nights are numbered within trips, and nothing but the dates tells the trips apart."""
    table = found.study.records
    for column in reading.unused_dates if table else ():
        assert table is not None
        period = _period_of_captures(found, periods)
        shares = []
        for days in date_readings(table, [column], reading.config.date_order):
            own = pd.Series(days).groupby([reading.stratum, period])
            begins_early = own.quantile(0.1) < own.quantile(0.9).groupby(level=0).shift()
            shares.append(begins_early.sum() / max(len(begins_early) - reading.stratum.max() - 1, 1))
        if shares and min(shares) > 0.5:
            yield Doubt(
                f"{table.name}: by column '{column}', most periods begin before the one before has ended, so the "
                f"occasions' numbers seem to start again. Name the column of the periods with open.period, or set "
                f"data.occasion: {as_yaml(column)} and open.gap. {or_set_aside(column)}"
            )
            return


def runs_of_nights(reading: Reading, found: Assembled, periods: Periods) -> Iterator[Doubt]:
    """If each night of a robust design is taken for a period."""
    config = reading.periods
    schedule = found.schedule
    readings = [steps_between(days, schedule.period, len(periods)) for days in schedule.readings]
    if not config or config.period or config.gap or config.intervals or not readings:
        return
    if all(np.median(steps) <= 2 and steps.max() >= 7 for steps in readings):
        yield Doubt(
            f"{schedule.table.name}: each date is taken for a period, but they come in runs. For the robust design, "
            f"group them with open.gap: {readings[0][readings[0] >= 7].min() // 2:.0f} (days); to keep them apart, set "
            "open.period: day."
        )


def cut_run(reading: Reading, found: Assembled, periods: Periods) -> Iterator[Doubt]:
    """A short run of nights that a month's, a week's or a year's end divides between two periods."""
    schedule = found.schedule
    if len(schedule.readings) != 1 or not periods.is_robust or not (reading.periods and reading.periods.period):
        return
    nights = pd.DataFrame(
        {"stratum": schedule.stratum, "day": schedule.readings[0], "period": schedule.period}
    ).dropna()
    run = (~(nights.groupby("stratum")["day"].diff() <= 2)).cumsum()
    runs = nights.groupby(run).agg(first=("day", "min"), last=("day", "max"), periods=("period", "nunique"))
    for _, cut in runs[(runs["periods"] == 2) & (runs["last"] - runs["first"] < LONGEST_RUN)][:1].iterrows():
        yield Doubt(
            f"{schedule.table.name}: open.period cuts the run of nights from {date_text(cut['first'])} to "
            f"{date_text(cut['last'])} in two, as a month's end does. Its parts count as an interval apart. To keep "
            "each run whole, set open.gap: 3 (days) in place of open.period.",
            "cut_run",
        )


def empty_periods(reading: Reading, found: Assembled, periods: Periods) -> Iterator[Doubt]:
    """Zeros where a plot was not trapped would pass for a crash."""
    study = found.study
    animal, k = np.nonzero(study.y == 1)
    caught = np.zeros(periods.occasions.shape)
    trapped = periods.occasions > 0
    animal, period = np.unique([animal, periods.of_occasion[study.stratum[animal], k]], axis=1)
    np.add.at(caught, (study.stratum[animal], period), 1)
    usual = caught.sum(axis=1) / np.maximum((caught > 0).sum(axis=1), 1)
    for s, t in np.argwhere(trapped & (caught == 0) & (usual[:, None] >= USUAL_CATCH))[:1]:
        yield Doubt(
            f"{reading.table.name}: stratum '{study.labels[s]}' counts as trapped in period '{periods.names[t]}' and "
            f"caught nothing, against {usual[s]:.0f} animals in its other periods. If it was not trapped, write NA "
            "there, or leave it out of an occasions table that lists each stratum's occasions.",
            "empty_occasions",
        )


CHECKS = (overlapping, long_periods, runs_of_nights, cut_run, uneven, out_of_step, empty_periods)
