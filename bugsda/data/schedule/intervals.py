"""The times between an open study's periods."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.choices import DAYS
from bugsda.config import OpenConfig
from bugsda.data.account import FileAccount
from bugsda.data.periods import Periods
from bugsda.data.schedule.period_names import calendar_steps
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.times import read_times
from bugsda.errors import InputError, listing


class Times(NamedTuple):
    """When each occasion of a schedule was, in days or in a column's own unit."""

    values: Array  # (occasions,)
    are_days: bool


def column_for(schedule: Schedule, name: str, key: str) -> str:
    """Return the column of the schedule that a config key names."""
    if not (schedule.listed or schedule.table.find(name)):
        raise InputError(
            f"{key} names the column '{name}', but {schedule.table.name} has none, and there is no occasions table. "
            "Correct it, or give data.occasions a file with a row for each occasion, and the columns occasion and "
            f"{name}."
        )
    return schedule.table.need(name, key)


def times_of(schedule: Schedule, name: str | None) -> Times:
    """Return the times that open.time names. Without it, or as `date`, they are the dates, in whatever columns."""
    if name is None or (name.casefold() == "date" and not schedule.table.find(name)):
        return Times(schedule.days("open.time"), are_days=True)
    column = column_for(schedule, name, "open.time")
    values, are_days = read_times(schedule.table, column, schedule.config.date_order)
    return Times(values, are_days)


def steps_between(times: Array, period: Array, T: int) -> Array:
    """Return (T - 1,): the step from the mean time of each of the T periods to that of the next."""
    return np.diff(pd.Series(times).groupby(period).mean().reindex(range(T)).to_numpy())


def are_timed(schedule: Schedule, config: OpenConfig) -> bool:
    """Return whether the intervals come from the times of open.time, or from the dates that made the periods."""
    if config.intervals:
        return False
    if config.time or config.gap:
        return True
    return not all(map(schedule.table.find, config.period))  # a word such as month, which groups the dates


def as_intervals_key(steps: Array) -> str:
    """Return the steps as a user can type them into the config."""
    return f"open.intervals: [{', '.join(f'{step:g}' for step in steps)}]"


def with_intervals(
    periods: Periods, schedule: Schedule, config: OpenConfig, *, skipped: int, account: FileAccount
) -> Periods:
    """Return the periods with their intervals, and the unit of those if it is known.

    `skipped` counts the periods that a filter took from the start.
    """
    if config.intervals and config.time:
        raise InputError("open.intervals and open.time each give the times between the periods. Keep one.")
    if config.intervals and config.unit:
        raise InputError("open.unit is the unit for open.time, and open.intervals have their own. Remove it.")
    if config.intervals:
        return replace(periods, intervals=_stated_intervals(config, periods.names, skipped))
    if are_timed(schedule, config):
        return _by_times(periods, schedule, config, account)
    return _by_names(periods, config, account)


def _stated_intervals(config: OpenConfig, names: list[str], skipped: int) -> Array:
    """Return open.intervals, one for each interval. They may include those of the periods that were `skipped`."""
    intervals = np.array([step for step in config.intervals if step > 0])
    needed = len(names) - 1
    if len(intervals) == skipped + needed:
        return intervals[skipped:]
    if len(intervals) not in (1, needed):
        raise InputError(
            f"open.intervals has {len(intervals)} values, and the {len(names)} periods ({listing(names, 6)}) have "
            f"{needed} intervals between them. Correct it, or open.period."
        )
    return np.resize(intervals, needed)


def _by_times(periods: Periods, schedule: Schedule, config: OpenConfig, account: FileAccount) -> Periods:
    times = times_of(schedule, config.time)
    steps = steps_between(times.values, schedule.period, len(periods))
    rises = steps > 0
    if not rises.all():
        t = np.argmin(rises)
        raise InputError(
            f"{schedule.table.name}: '{config.time}' (open.time) does not rise from period '{periods.names[t]}' to "
            f"'{periods.names[t + 1]}'. Fill it in or correct it; if these are one period, say so with open.period."
        )
    if times.are_days:
        return _from_days(periods, steps, config, account)
    return _from_numbers(periods, steps, config)


def _by_names(periods: Periods, config: OpenConfig, account: FileAccount) -> Periods:
    """Return the periods with intervals of 1, unless their names are years or months that are unevenly spaced."""
    calendar = calendar_steps(periods.names, config.period)
    if calendar and calendar.is_sure:
        if config.unit:
            return _from_days(periods, calendar.steps * DAYS[calendar.unit], config, account)
        if np.ptp(calendar.steps):
            account.guess(
                f"the periods are unevenly spaced, so their {calendar.unit}s give the times between them. "
                f"{as_intervals_key(calendar.steps)} settles it."
            )
            return replace(periods, intervals=calendar.steps, unit=f"1 {calendar.unit}")
    if config.unit:
        raise InputError("open.unit is the unit for open.time. Set that too, or remove it.")
    return replace(periods, intervals=np.ones(len(periods) - 1))


def _from_days(periods: Periods, days: Array, config: OpenConfig, account: FileAccount) -> Periods:
    """Return the periods with intervals of so many days, in open.unit or else in the unit that is nearest to them."""
    unit = config.unit
    if isinstance(unit, float):
        return replace(periods, intervals=days / unit, unit=f"{unit:g} days")
    if unit is None:
        unit = min(DAYS, key=lambda word: abs(np.log(np.median(days) / DAYS[word])))
        account.guess(
            f"survival and recruitment are for one {unit}, the nearest to the intervals. open.unit settles it."
        )
    return replace(periods, intervals=days / DAYS[unit], unit=f"1 {unit}")


def _from_numbers(periods: Periods, steps: Array, config: OpenConfig) -> Periods:
    """Return the periods with intervals that are steps in the numbers of open.time."""
    unit = config.unit
    if isinstance(unit, float):
        return replace(periods, intervals=steps / unit, unit=f"{unit:g} of {config.time}")
    if not unit:
        return replace(periods, intervals=steps, unit=f"1 of {config.time}")
    if unit != (config.time or "").casefold():
        raise InputError(
            f"open.unit is {unit}, but '{config.time}' holds numbers and not dates. Give open.unit as a number "
            "in that column's own unit, such as 30 for months of 30 days."
        )
    return replace(periods, intervals=steps, unit=f"1 {unit}")
