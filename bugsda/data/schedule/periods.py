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
from bugsda.data.schedule.intervals import column_for, times_of, with_intervals
from bugsda.data.schedule.period_names import in_order, period_keys
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.selection import Selection
from bugsda.data.strata import label
from bugsda.data.study import Study
from bugsda.data.times import date_text
from bugsda.errors import InputError, listing

MOST_PERIODS = 200
CALENDAR = {"year": "%Y", "month": "%Y-%m", "week": "%G-W%V", "day": "%Y-%m-%d"}  # from coarse to fine


class Division(NamedTuple):
    """The occasions of a schedule, divided into periods."""

    period: Array  # (occasions,): each one's, from 0
    names: list[str]  # of the periods


def with_periods(
    study: Study, schedule: Schedule, selection: Selection, roles: Roles, config: OpenConfig
) -> tuple[Schedule, Periods]:
    """Return the sampled occasions, each with its period, and the periods.

    A log's periods begin with the first that was sampled.
    """
    if not study.has_order or study.layout == "removals":
        raise InputError(
            f"{study.animals.name} has layout {study.layout}, and an open model needs the capture histories of animals "
            "that were released. Give it those, or remove the section `open`."
        )
    schedule = schedule.only_sampled()
    _refuse_disorder(schedule)
    division = _divide(schedule, study, config, has_period_table=selection.periods is not None)
    skipped = division.period.min() if study.records else 0
    schedule = replace(schedule, period=division.period - skipped)
    of_occasion = schedule.grid(schedule.period, fill=-1, K=study.K)
    periods = Periods(of_occasion, intervals=np.zeros(0), names=division.names[skipped:], unit="")
    _refuse_size(periods)
    if selection.periods is not None:
        schedule = with_period_table(schedule, selection.periods, roles, periods.names)
    periods = with_intervals(periods, schedule, config, skipped=skipped, account=selection.captures.account)
    return schedule, _named_by_dates(periods, schedule)


def _divide(schedule: Schedule, study: Study, config: OpenConfig, *, has_period_table: bool) -> Division:
    """Return the periods, in whichever way the config gives them."""
    intervals_have_zeros = 0 in config.intervals
    ways = {"open.period": config.period, "open.gap": config.gap, "the zeros in open.intervals": intervals_have_zeros}
    given = [way for way, value in ways.items() if value]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} each say what the periods are. Keep one.")
    if config.gap:
        return _by_gaps(schedule, config.gap)
    words = [name.casefold() for name in config.period]
    if words and set(words) <= set(CALENDAR) and not any(map(schedule.table.find, words)) and schedule.dated_by:
        return _by_calendar(schedule, words)
    if config.period:
        return _by_columns(schedule, config, has_period_table)
    one_each = _one_for_each_occasion(schedule, study)
    return _joined_by_zeros(one_each, np.array(config.intervals)) if intervals_have_zeros else one_each


def _by_gaps(schedule: Schedule, gap: float) -> Division:
    """Return periods that each start after more than `gap` days without trapping."""
    days = _every_day(schedule, "open.gap")
    distinct = np.unique(days)
    return _starting_on(distinct[np.diff(distinct, prepend=-np.inf) > gap], days)


def _by_calendar(schedule: Schedule, words: list[str]) -> Division:
    """Return a period for each year, month, week or day, whichever is the finest of these words."""
    finest = max(words, key=list(CALENDAR).index)
    spans = [date_text(day, CALENDAR[finest]) for day in _every_day(schedule, "open.period")]
    names, period = np.unique(spans, return_inverse=True)
    return Division(period, names.tolist())


def _by_columns(schedule: Schedule, config: OpenConfig, has_period_table: bool) -> Division:
    """Return the periods that the columns of open.period name. open.time may be a column of a table of periods."""
    table = schedule.table
    columns = [column_for(schedule, name, "open.period") for name in config.period]
    keys = period_keys(table, columns)
    times = schedule.label if schedule.are_days else None
    if config.time and (table.find(config.time) or not has_period_table):
        times = times_of(schedule, config.time).values
    # Where a stratum has all the periods, the order of its occasions is the order of those.
    sequences = {tuple(pd.unique(own)) for _, own in pd.Series(keys).groupby(schedule.stratum)}
    longest = max(sorted(sequences), key=len)
    if times is None and len(longest) == len(set(keys)):
        order = list(longest)
    else:
        date_order = schedule.config.date_order
        order = in_order(table, columns, stratum=schedule.stratum, times=times, date_order=date_order, is_log=False)
    division = Division(pd.Index(order).get_indexer(keys), list(map(label, order)))
    _refuse_mixed_periods(schedule, division, times, column=columns[-1], time_column=config.time)
    return division


def _refuse_mixed_periods(
    schedule: Schedule, division: Division, times: Array | None, *, column: str, time_column: str | None
) -> None:
    """Refuse a stratum whose occasions go back to an earlier period, or whose periods overlap in time."""
    period, names = division
    follows_in_stratum = np.diff(schedule.stratum, prepend=-1) == 0
    step = np.where(follows_in_stratum, np.diff(period, prepend=0), 0)  # in periods, from the occasion before
    if (step < 0).any():
        row = np.argmax(step < 0)
        where = "elsewhere" if times is None else "in time"
        raise InputError(
            f"{schedule.table.where(row, column)}: period '{names[period[row]]}' follows '{names[period[row - 1]]}' in "
            f"stratum '{schedule.stratum_name(row)}', but comes before it {where}. Correct it, or give open.period all "
            "the columns that tell the periods apart, such as [year, month]."
        )
    if times is None:
        return
    by_period = pd.Series(times).groupby([schedule.stratum, period])
    begins = by_period.transform("min")
    previous_ends = by_period.transform("max").shift()
    overlaps = (step > 0) & (begins <= previous_ends).to_numpy()
    if overlaps.any():
        row = np.argmax(overlaps)
        raise InputError(
            f"{schedule.table.where(row, column)}: period '{names[period[row]]}' does not begin after "
            f"'{names[period[row - 1]]}' has ended, by {time_column or 'the dates'}. Look for a slip in the periods or "
            "the times."
        )


def _one_for_each_occasion(schedule: Schedule, study: Study) -> Division:
    """Return a period for each occasion. A log's follow its labels; in a table of histories, they are the columns."""
    if schedule.are_days:
        by_date = _one_for_each_date(schedule)
        if study.records or (by_date.period == schedule.k).all():
            return by_date
    elif study.records and (schedule.label != schedule.k + 1).any():
        labels, period = np.unique(schedule.label, return_inverse=True)
        return Division(period, [f"{number:.0f}" for number in labels])
    columns = pd.DataFrame({"k": schedule.k, "label": schedule.label}).drop_duplicates().sort_values("k")
    each_has_one_label = not schedule.are_days and columns["k"].tolist() == list(range(study.K))
    numbers = columns["label"] if each_has_one_label else range(1, study.K + 1)
    return Division(schedule.k, [f"{number:.0f}" for number in numbers])


def _one_for_each_date(schedule: Schedule) -> Division:
    """Return a period for each date. Strata that were visited a few days apart share one."""
    days = _every_day(schedule, "open")
    steps = np.diff(days)[np.diff(schedule.stratum) == 0]
    reach = np.median(steps) / 2 if len(steps) else 0
    starts: list[float] = []
    visited: set[int] = set()  # the strata of the latest period
    for day, strata in pd.Series(schedule.stratum).groupby(days):
        if not starts or day - starts[-1] > reach or visited & set(strata):
            starts.append(day)
            visited.clear()
        visited.update(strata)
    return _starting_on(np.array(starts), days)


def _joined_by_zeros(one_each: Division, intervals: Array) -> Division:
    """Return periods in which occasions with an interval of 0 between them are one, as in MARK."""
    K = len(one_each.names)
    if len(intervals) != K - 1:
        raise InputError(
            "open.intervals has zeros, so it gives the time from each occasion to the next, as in MARK. The "
            f"{K} occasions need {K - 1} of those, and it has {len(intervals)}."
        )
    period_of_occasion = np.append(0, np.cumsum(intervals > 0))
    T = period_of_occasion[-1] + 1
    return Division(period_of_occasion[one_each.period], [str(t + 1) for t in range(T)])


def _every_day(schedule: Schedule, needed_by: str) -> Array:
    """Return each occasion's day. One that caught nothing in a stratum is placed by its date in the others."""
    days = pd.Series(schedule.days(needed_by))
    if not schedule.are_days:
        days = days.fillna(days.groupby([schedule.within, schedule.label]).transform("median").round())
    if days.isna().any():
        row = np.argmax(days.isna())
        raise InputError(
            f"{schedule.table.name} has no date for occasion {schedule.k[row] + 1} of stratum "
            f"'{schedule.stratum_name(row)}'. An open model needs them all: list them in an "
            "occasions table (data.occasions)."
        )
    return days.to_numpy()


def _starting_on(starts: Array, days: Array) -> Division:
    """Return the periods that start on these days, for occasions on `days`."""
    return Division(np.searchsorted(starts, days, "right") - 1, list(map(date_text, starts)))


def _named_by_dates(periods: Periods, schedule: Schedule) -> Periods:
    """Return the periods, named by their first dates if they are only numbered and those are all known."""
    if not (periods.are_numbered and len(schedule.date_readings) == 1):
        return periods
    first_days = pd.Series(schedule.date_readings[0]).groupby(schedule.period).min().dropna()
    if len(first_days) != len(periods):
        return periods
    return replace(periods, names=list(map(date_text, first_days)))


def _refuse_disorder(schedule: Schedule) -> None:
    """Refuse dates, or years in the headings, that do not rise with each stratum's occasions in any reading."""
    readings = schedule.date_readings
    if not readings and schedule.when == ["year"] and not schedule.within.any():
        readings = [schedule.label]
    out_of_order = list(map(schedule.out_of_order, readings))
    if out_of_order and all(rows.any() for rows in out_of_order):
        row = np.argmax(min(out_of_order, key=np.sum))
        column = (schedule.dated_by or schedule.when)[-1]
        raise InputError(
            f"{schedule.table.where(row, column)}: occasion {schedule.k[row] + 1} of stratum "
            f"'{schedule.stratum_name(row)}' is dated before an earlier one. Correct the dates, or put the occasions "
            "in the order of time."
        )


def _refuse_size(periods: Periods) -> None:
    fewest = 2 if periods.is_robust else 3
    if len(periods) < fewest:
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
