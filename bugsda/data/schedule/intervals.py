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
from bugsda.data.schedule.table import Schedule
from bugsda.data.times import read_times
from bugsda.errors import InputError, listing


class Times(NamedTuple):
    values: Array  # of each occasion
    are_days: bool


def column_for(schedule: Schedule, name: str, key: str) -> str:
    if not (schedule.listed or schedule.table.find(name)):
        raise InputError(
            f"{key} names the column '{name}', but {schedule.table.name} has none, and there is no occasions table. "
            "Correct it, or give data.occasions a file with a row for each occasion, and the columns occasion and "
            f"{name}."
        )
    return schedule.table.need(name, key)


def times_of(schedule: Schedule, name: str | None) -> Times:
    """The times that open.time names. Without it, or as `date`, they are the dates, whatever columns hold them."""
    if name is None or (name.casefold() == "date" and not schedule.table.find(name)):
        return Times(schedule.days("open.time"), True)
    return Times(*read_times(schedule.table, column_for(schedule, name, "open.time"), schedule.config.date_order))


def steps_between(times: Array, period: Array, count: int) -> Array:
    """(intervals,): from the mean time of each period to that of the next."""
    return np.diff(pd.Series(times).groupby(period).mean().reindex(range(count)).to_numpy())


def are_timed(schedule: Schedule, config: OpenConfig) -> bool:
    """Whether the occasions' times give the intervals: those of open.time, or the dates that made the periods."""
    return not config.intervals and bool(config.time or config.gap or not all(map(schedule.table.find, config.period)))


def _given(config: OpenConfig, names: list[str], skipped: int) -> Array:
    """They may include those of the first periods, which a filter has `skipped`."""
    intervals = np.array([step for step in config.intervals if step > 0])
    if len(intervals) == skipped + len(names) - 1:
        return intervals[skipped:]
    if len(intervals) not in (1, len(names) - 1):
        raise InputError(
            f"open.intervals has {len(intervals)} values, and the {len(names)} periods ({listing(names, 6)}) have "
            f"{len(names) - 1} intervals between them. Correct it, or open.period."
        )
    return np.resize(intervals, len(names) - 1)


def _in_unit(periods: Periods, steps: Array, are_days: bool, config: OpenConfig, account: FileAccount) -> Periods:
    unit = config.unit
    if isinstance(unit, float):
        return replace(
            periods, intervals=steps / unit, unit=f"{unit:g} days" if are_days else f"{unit:g} of {config.time}"
        )
    if not are_days:
        if unit and unit != (config.time or "").casefold():
            raise InputError(
                f"open.unit is {unit}, but '{config.time}' holds numbers and not dates. Give open.unit as a number "
                "in that column's own unit, such as 30 for months of 30 days."
            )
        return replace(periods, intervals=steps, unit=f"1 {unit}" if unit else f"1 of {config.time}")
    if unit is None:
        unit = min(DAYS, key=lambda word: abs(np.log(np.median(steps) / DAYS[word])))
        account.guess(
            f"survival and recruitment are for one {unit}, the nearest to the intervals. open.unit settles it."
        )
    return replace(periods, intervals=steps / DAYS[unit], unit=f"1 {unit}")


def _by_names(periods: Periods, config: OpenConfig, account: FileAccount) -> Periods:
    """Each interval is 1, unless the periods' names are years or months that are unevenly spaced."""
    named = calendar_steps(periods.names, config.period)
    if named and named.is_sure and config.unit:
        return _in_unit(periods, named.steps * DAYS[named.unit], True, config, account)
    if config.unit:
        raise InputError("open.unit is the unit for open.time. Set that too, or remove it.")
    if not (named and named.is_sure and np.ptp(named.steps)):
        return replace(periods, intervals=np.ones(len(periods) - 1))
    account.guess(
        f"the periods are unevenly spaced, so their {named.unit}s give the times between them. "
        f"open.intervals: [{', '.join(f'{step:g}' for step in named.steps)}] settles it."
    )
    return replace(periods, intervals=named.steps, unit=f"1 {named.unit}")


def read_intervals(
    schedule: Schedule, periods: Periods, skipped: int, config: OpenConfig, account: FileAccount
) -> Periods:
    """The periods with their intervals, and the unit of those if it is known."""
    if config.intervals and config.time:
        raise InputError("open.intervals and open.time each give the times between the periods. Keep one.")
    if config.intervals and config.unit:
        raise InputError("open.unit is the unit for open.time, and open.intervals have their own. Remove it.")
    if config.intervals:
        return replace(periods, intervals=_given(config, periods.names, skipped))
    if not are_timed(schedule, config):
        return _by_names(periods, config, account)
    times = times_of(schedule, config.time)
    steps = steps_between(times.values, schedule.period, len(periods))
    for t in np.flatnonzero(~(steps > 0))[:1]:
        raise InputError(
            f"{schedule.table.name}: '{config.time}' (open.time) does not rise from period '{periods.names[t]}' to "
            f"'{periods.names[t + 1]}'. Fill it in or correct it; if these are one period, say so with open.period."
        )
    return _in_unit(periods, steps, times.are_days, config, account)
