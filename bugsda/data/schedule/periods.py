"""Which period each occasion of an open study lies in. The schedules here hold the sampled occasions alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import OpenConfig
from bugsda.data.periods import Periods
from bugsda.data.roles import Roles
from bugsda.data.schedule.described import with_period_table
from bugsda.data.schedule.intervals import column_for, read_intervals, times_of
from bugsda.data.schedule.period_names import in_order, period_keys
from bugsda.data.schedule.table import Schedule
from bugsda.data.selection import Selection
from bugsda.data.strata import label
from bugsda.data.study import Study
from bugsda.data.times import date_text
from bugsda.errors import InputError, listing

MOST_PERIODS = 200
CALENDAR = {"year": "%Y", "month": "%Y-%m", "week": "%G-W%V", "day": "%Y-%m-%d"}


class Placed(NamedTuple):
    period: Array  # of each occasion, from 0
    names: list[str]


def _days(schedule: Schedule, key: str) -> Array:
    """An occasion that caught nothing in one stratum is placed by its date in the others."""
    days = pd.Series(schedule.days(key))
    if not schedule.are_days:
        days = days.fillna(days.groupby([schedule.within, schedule.label]).transform("median").round())
    for at in np.flatnonzero(days.isna())[:1]:
        raise InputError(
            f"{schedule.table.name} has no date for occasion {schedule.k[at] + 1} of stratum "
            f"'{schedule.strata.labels[schedule.stratum[at]]}'. An open model needs them all: list them in an "
            "occasions table (data.occasions)."
        )
    return days.to_numpy()


def _starting_on(days: Array, starts: Array) -> Placed:
    return Placed(np.searchsorted(starts, days, "right") - 1, list(map(date_text, starts)))


def _by_columns(schedule: Schedule, config: OpenConfig, by_period: bool) -> Placed:
    """`by_period` says that there is a table of periods, which open.time may be a column of."""
    table = schedule.table
    stratum = schedule.stratum
    columns = [column_for(schedule, name, "open.period") for name in config.period]
    keys = period_keys(table, columns)
    time = schedule.label if schedule.are_days else None
    if config.time and (table.find(config.time) or not by_period):
        time = times_of(schedule, config.time).values
    # Where the strata all have the same periods, the order of their occasions is the order of those.
    longest = max(sorted({tuple(pd.unique(own)) for _, own in pd.Series(keys).groupby(stratum)}), key=len)
    if time is None and len(longest) == len(set(keys)):
        order = list(longest)
    else:
        order = in_order(table, columns, stratum, time, schedule.config.date_order, False)
    period = pd.Index(order).get_indexer(keys)
    step = np.where(np.diff(stratum, prepend=-1) == 0, np.diff(period, prepend=0), 0)  # from the occasion before
    for at in np.flatnonzero(step < 0)[:1]:
        raise InputError(
            f"{table.where(at, columns[-1])}: period '{label(keys[at])}' follows '{label(keys[at - 1])}' in stratum "
            f"'{schedule.strata.labels[stratum[at]]}', but comes before it "
            f"{'elsewhere' if time is None else 'in time'}. Correct it, or give open.period all the columns that tell "
            "the periods apart, such as [year, month]."
        )
    own = pd.Series(np.nan if time is None else time, range(len(keys))).groupby([stratum, period])
    for at in np.flatnonzero((step > 0) & (own.transform("min") <= own.transform("max").shift()))[:1]:
        raise InputError(
            f"{table.where(at, columns[-1])}: period '{label(keys[at])}' does not begin after '{label(keys[at - 1])}' "
            f"has ended, by {config.time or 'the dates'}. Look for a slip in the periods or the times."
        )
    return Placed(period, list(map(label, order)))


def _each_date(schedule: Schedule) -> Placed:
    """Strata that were visited a few days apart share a period."""
    days = _days(schedule, "open")
    steps = np.diff(days)[np.diff(schedule.stratum) == 0]
    reach = np.median(steps) / 2 if len(steps) else 0
    starts = [-np.inf]
    visited = set[int]()
    for day, strata in pd.Series(schedule.stratum).groupby(days):
        if day - starts[-1] > reach or visited & set(strata):
            starts.append(day)
            visited.clear()
        visited.update(strata)
    return _starting_on(days, np.array(starts[1:]))


def _each_occasion(schedule: Schedule, study: Study) -> Placed:
    """A log's periods follow its labels. In a table of histories, they are the columns."""
    if schedule.are_days:
        placed = _each_date(schedule)
        if study.records or (placed.period == schedule.k).all():
            return placed
    elif study.records and (schedule.label != schedule.k + 1).any():
        labels, period = np.unique(schedule.label, return_inverse=True)
        return Placed(period, [f"{number:.0f}" for number in labels])
    labels = pd.DataFrame({"k": schedule.k, "label": schedule.label}).drop_duplicates().sort_values("k")
    are_shared = not schedule.are_days and labels["k"].tolist() == list(range(study.K))
    return Placed(
        schedule.k, [f"{number:.0f}" for number in (labels["label"] if are_shared else range(1, study.K + 1))]
    )


def _placed(schedule: Schedule, study: Study, config: OpenConfig, by_period: bool) -> Placed:
    steps = np.array(config.intervals)
    ways = {"open.period": config.period, "open.gap": config.gap, "the zeros in open.intervals": (steps == 0).any()}
    if len(given := [way for way, value in ways.items() if value]) > 1:
        raise InputError(f"{given[0]} and {given[1]} each say what the periods are. Keep one.")
    if config.gap:
        dates = np.unique(days := _days(schedule, "open.gap"))
        return _starting_on(days, dates[np.diff(dates, prepend=-np.inf) > config.gap])
    words = [name.casefold() for name in config.period]
    if words and set(words) <= set(CALENDAR) and not any(map(schedule.table.find, words)) and schedule.dated_by:
        style = CALENDAR[max(words, key=list(CALENDAR).index)]
        spans, period = np.unique(
            [date_text(day, style) for day in _days(schedule, "open.period")], return_inverse=True
        )
        return Placed(period, spans.tolist())
    if config.period:
        return _by_columns(schedule, config, by_period)
    each = _each_occasion(schedule, study)
    if not given:
        return each
    if len(steps) != len(each.names) - 1:
        raise InputError(
            f"open.intervals has zeros, so it gives the time from each occasion to the next, as in MARK. The "
            f"{len(each.names)} occasions need {len(each.names) - 1} of those, and it has {len(steps)}."
        )
    return Placed(np.append(0, np.cumsum(steps > 0))[each.period], [str(t + 1) for t in range((steps > 0).sum() + 1)])


def _refuse_disorder(schedule: Schedule) -> None:
    """The dates, or the years of the headings, must rise with each stratum's occasions."""
    readings = schedule.readings or (
        [schedule.label] if schedule.when == ["year"] and not schedule.within.any() else []
    )
    earlier = list(map(schedule.out_of_order, readings))
    if earlier and all(rows.any() for rows in earlier):
        at = int(np.argmax(min(earlier, key=np.sum)))
        raise InputError(
            f"{schedule.table.where(at, (schedule.dated_by or schedule.when)[-1])}: occasion {schedule.k[at] + 1} of "
            f"stratum '{schedule.strata.labels[schedule.stratum[at]]}' is dated before an earlier one. Correct the "
            "dates, or put the occasions in the order of time."
        )


def _refuse_size(periods: Periods) -> None:
    if len(periods) < (2 if periods.is_robust else 3):
        raise InputError(
            f"open: the study has too few periods ({listing(periods.names)}). With one occasion in each, it takes "
            "three to tell survival and recruitment from detection; in the robust design, two. Check open.period, or "
            "remove the section `open` and add the period to data.stratum, which estimates each one's abundance alone."
        )
    if len(periods) > MOST_PERIODS:
        raise InputError(
            f"open: the study has {len(periods):,} periods; the limit is {MOST_PERIODS}. Group the occasions with "
            "open.period or open.gap."
        )


def with_periods(
    study: Study, schedule: Schedule, selection: Selection, roles: Roles, config: OpenConfig
) -> tuple[Schedule, Periods]:
    """The sampled occasions, each with its period, and the periods. A log's begin with the first that was sampled."""
    if not study.has_order or study.layout == "removals":
        raise InputError(
            f"{study.animals.name} has layout {study.layout}, and an open model needs the capture histories of animals "
            "that were released. Give it those, or remove the section `open`."
        )
    schedule = schedule.take(schedule.sampled)
    _refuse_disorder(schedule)
    period, names = _placed(schedule, study, config, selection.periods is not None)
    skipped = period.min() if study.records else 0
    schedule = replace(schedule, period=period - skipped)
    periods = Periods(schedule.grid(schedule.period, -1, study.K), np.zeros(0), names[skipped:], "")
    _refuse_size(periods)
    if selection.periods is not None:
        schedule = with_period_table(schedule, selection.periods, roles, periods.names)
    periods = read_intervals(schedule, periods, skipped, config, selection.captures.account)
    if periods.are_numbered and len(schedule.readings) == 1:
        first_days = pd.Series(schedule.readings[0]).groupby(schedule.period).min().dropna()
        periods.names = list(map(date_text, first_days)) if len(first_days) == len(periods) else periods.names
    return schedule, periods
