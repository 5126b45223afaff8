"""Which period each occasion of an open study lies in."""

import datetime

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import OpenConfig
from bugsda.data.assembly.calendar import Calendar
from bugsda.data.assembly.intervals import read_intervals
from bugsda.data.assembly.numbering import Numbering
from bugsda.data.assembly.period_names import in_order, period_keys
from bugsda.data.periods import Periods
from bugsda.data.strata import label
from bugsda.data.study import Study
from bugsda.errors import InputError, listing

LEAST_PERIODS, MOST_PERIODS = 3, 200
CALENDAR = {"year": "%Y", "month": "%Y-%m", "week": "%G-W%V", "day": "%Y-%m-%d"}

Placed = tuple[Array, list[str]]  # each sampled occasion's period, and the periods' names


def _date(day: float, word: str = "day") -> str:
    return datetime.date.fromordinal(int(day)).strftime(CALENDAR[word])


def _starting_on(days: Array, starts: Array) -> Placed:
    return np.searchsorted(starts, days, "right") - 1, list(map(_date, starts))


def _overlaps(time: Array, period: Array, stratum: Array) -> Array:
    """For each occasion but the first, whether it starts a period that the stratum's last one reaches into."""
    each = pd.Series(time).groupby([stratum, period])
    begins, ends = each.transform("min").to_numpy(), each.transform("max").to_numpy()
    return (np.diff(period) > 0) & (np.diff(stratum) == 0) & (begins[1:] <= ends[:-1])


def _by_columns(calendar: Calendar, config: OpenConfig, labels: list[str]) -> Placed:
    table, columns = calendar.table, [calendar.column(name, "open.period") for name in config.period]
    keys = period_keys(table, columns)
    time = calendar.times(config.time)[0] if config.time else None
    if time is None and calendar.dated_by == calendar.when != []:
        time = calendar.days("open.period")
    # Where the strata all have the same periods, the order of their occasions is the order of those.
    courses = {tuple(pd.unique(keys[rows])) for rows in pd.Series(keys).groupby(calendar.stratum).indices.values()}
    longest = max(sorted(courses), key=len)
    if time is None and len(longest) == len(set(keys)):
        order = list(longest)
    else:
        order = in_order(table, columns, calendar.stratum, time, calendar.date_order, False)
    period = pd.Index(order).get_indexer(keys)
    for at in np.flatnonzero((np.diff(period) < 0) & (np.diff(calendar.stratum) == 0))[:1] + 1:
        raise InputError(
            f"{table.where(at, columns[-1])}: period '{label(keys[at])}' follows '{label(keys[at - 1])}' in stratum "
            f"'{labels[calendar.stratum[at]]}', but comes before it {'in time' if time is not None else 'elsewhere'}. "
            "Correct it, or give open.period all the columns that tell the periods apart, such as [year, month]."
        )
    for at in np.flatnonzero(_overlaps(time, period, calendar.stratum))[:1] + 1 if time is not None else ():
        raise InputError(
            f"{table.where(at, columns[-1])}: period '{label(keys[at])}' does not begin after '{label(keys[at - 1])}' "
            f"has ended, by {config.time or 'the dates'}. Look for a slip in the periods or the times."
        )
    return period, list(map(label, order))


def _each_date(calendar: Calendar) -> Placed:
    """Strata that were visited a few days apart share a period."""
    days = calendar.days("open")
    steps = np.diff(days)[np.diff(calendar.stratum) == 0]
    reach, starts, visited = np.median(steps) / 2 if len(steps) else 0, [-np.inf], set[int]()
    for day, rows in pd.Series(days).groupby(days).indices.items():
        if day - starts[-1] > reach or visited & set(calendar.stratum[rows]):
            starts, visited = [*starts, day], set()
        visited |= set(calendar.stratum[rows])
    return _starting_on(days, np.array(starts[1:]))


def _each_occasion(calendar: Calendar, study: Study) -> Placed:
    if calendar.dated_by == calendar.when != []:
        period, names = _each_date(calendar)
        return (period, names) if study.records or (period == calendar.k).all() else _each_column(study, calendar)
    if study.records and ((numbers := calendar.numbers) != calendar.k + 1).any():
        distinct, period = np.unique(numbers, return_inverse=True)
        return period, [f"{number:.0f}" for number in distinct]
    return _each_column(study, calendar)


def _each_column(study: Study, calendar: Calendar) -> Placed:
    numbers = pd.Series(calendar.k + 1 if calendar.dated_by == calendar.when else calendar.numbers).groupby(calendar.k)
    names = numbers.min().where(numbers.min() == numbers.max())
    whole = len(names) == study.K and names.notna().all()
    return calendar.k, [f"{number:.0f}" for number in (names if whole else range(1, study.K + 1))]


def _placed(calendar: Calendar, study: Study, config: OpenConfig) -> Placed:
    steps = np.array(config.intervals)
    ways = {"open.period": config.period, "open.gap": config.gap, "the zeros in open.intervals": (steps == 0).any()}
    if len(given := [way for way, value in ways.items() if value]) > 1:
        raise InputError(f"{given[0]} and {given[1]} each say what the periods are. Keep one.")
    if config.gap:
        dates = np.unique(days := calendar.days("open.gap"))
        return _starting_on(days, dates[np.diff(dates, prepend=-np.inf) > config.gap])
    words = [name.casefold() for name in config.period]
    if words and set(words) <= set(CALENDAR) and not any(map(calendar.table.find, words)) and calendar.dated_by:
        word = max(words, key=list(CALENDAR).index)
        spans, period = np.unique([_date(day, word) for day in calendar.days("open.period")], return_inverse=True)
        return period, spans.tolist()
    if config.period:
        return _by_columns(calendar, config, study.labels)
    period, names = _each_occasion(calendar, study)
    if not given:
        return period, names
    if len(steps) != len(names) - 1:
        raise InputError(
            f"open.intervals has zeros, so it gives the time from each occasion to the next, as in MARK. The "
            f"{len(names)} occasions need {len(names) - 1} of those, and it has {len(steps)}."
        )
    return np.append(0, np.cumsum(steps > 0))[period], [str(t + 1) for t in range((steps > 0).sum() + 1)]


def read_periods(study: Study, numbering: Numbering, config: OpenConfig) -> tuple[Periods, list[str]]:
    """The periods, and warnings."""
    if not study.has_order or study.layout == "removals":
        raise InputError(
            f"{study.animals.name} has layout {study.layout}, and an open model needs the capture histories of animals "
            "that were released. Give it those, or remove the section `open`."
        )
    calendar = Calendar.of(study, numbering)
    calendar.refuse_disorder(study.labels)
    period, names = _placed(calendar, study, config)
    if len(names) < LEAST_PERIODS:
        raise InputError(
            f"open: the study has {len(names)} period{'s' * (len(names) > 1)} ({listing(names)}), and it takes three "
            "to tell survival and recruitment from detection. Check open.period, or remove the section `open` and "
            "add the period to data.stratum, which estimates each one's abundance alone."
        )
    if len(names) > MOST_PERIODS:
        raise InputError(
            f"open: the study has {len(names):,} periods; the limit is {MOST_PERIODS}. Group the occasions with "
            "open.period or open.gap."
        )
    of_occasion = np.full(study.sampled.shape, -1)
    of_occasion[study.sampled] = period
    intervals, unit, warnings = read_intervals(calendar, period, names, config, numbering.selection.captures.account)
    return Periods(of_occasion, intervals, names, unit), warnings
