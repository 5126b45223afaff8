"""The times between an open study's periods, and what the dates say against them."""

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.choices import DAYS
from bugsda.config import OpenConfig
from bugsda.data.account import FileAccount
from bugsda.data.assembly.calendar import Calendar
from bugsda.data.table import to_number
from bugsda.errors import InputError, listing

CLOSED_DAYS = 60  # the longest that a population is taken to be closed without a warning
UNEVEN = 1.2  # the longest interval over the shortest; calendar months give 1.11
OUT_OF_STEP = 0.25  # of an interval, by which a stratum's own may differ from it


def _steps(times: Array, period: Array, count: int) -> Array:
    """Between the middles of the periods."""
    return np.diff(pd.Series(times).groupby(period).mean().reindex(range(count)).to_numpy())


def _shown(steps: Array) -> str:
    return listing((f"{step:.4g}" for step in steps), 8)


def _given(config: OpenConfig, names: list[str]) -> Array:
    intervals = np.array([step for step in config.intervals if step > 0])
    if len(intervals) not in (1, len(names) - 1):
        raise InputError(
            f"open.intervals has {len(intervals)} values, and the {len(names)} periods ({listing(names, 6)}) have "
            f"{len(names) - 1} intervals between them. Correct it, or open.period."
        )
    return np.resize(intervals, len(names) - 1)


def _unit(steps: Array, are_days: bool, config: OpenConfig, account: FileAccount) -> tuple[float, str]:
    """Its length in the times' own unit, and its name."""
    unit = config.unit
    if isinstance(unit, float):
        return unit, f"{unit:g} days" if are_days else f"{unit:g} of {config.time}"
    if not are_days:
        if unit:
            raise InputError(
                f"open.unit is {unit}, but '{config.time}' holds numbers and not dates. Give open.unit as a number "
                "in that column's own unit, such as 30 for months of 30 days."
            )
        return 1.0, f"1 of {config.time}"
    if unit is None:
        unit = min(DAYS, key=lambda word: abs(np.log(np.median(steps) / DAYS[word])))
        account.guess(
            f"survival and recruitment are for one {unit}, the nearest to the intervals. open.unit settles it."
        )
    return DAYS[unit], f"1 {unit}"


def _out_of_step(calendar: Calendar, times: Array, period: Array, names: list[str]) -> list[str]:
    steps, table = _steps(times, period, len(names)), calendar.table
    for rows in pd.Series(times).groupby(calendar.stratum).indices.values():
        own = _steps(times[rows], period[rows], len(names))
        for t in np.flatnonzero(np.abs(own - steps) > OUT_OF_STEP * steps)[:1]:
            return [
                f"{table.where(rows[np.argmax(period[rows] == t + 1)])}: this stratum had an interval of {own[t]:.4g} "
                f"before period '{names[t + 1]}', and all are given the mean of {steps[t]:.4g}. Make it a period of "
                "its own with open.period, or give open.intervals if the difference does not matter."
            ]
    return []


def _uneven(calendar: Calendar, period: Array, names: list[str]) -> list[str]:
    """Dates that could be read in two orders get the benefit of the doubt."""
    dated = [_steps(days, period, len(names)) for days in calendar.readings]
    numbers = np.array(list(map(to_number, names)))
    steps = [each[np.isfinite(each)] for each in dated or [np.diff(numbers)] * bool((np.diff(numbers) > 0).all())]
    steps = [each for each in steps if len(each) and each.min() > 0]
    if not steps or any(each.max() <= UNEVEN * each.min() for each in steps):
        return []
    if not dated:
        return [
            f"The periods ({listing(names, 8)}) are unevenly spaced, and each interval is taken to be 1. If those are "
            f"times, set open.intervals: [{', '.join(f'{step:g}' for step in steps[0])}]; if not, open.intervals: 1."
        ]
    bouts = " If runs of nights belong together, group them with open.gap, such as 10 (days)." * bool(
        steps[0].min() < 3
    )
    return [
        f"{calendar.table.name}: the dates are unevenly spaced ({_shown(steps[0])} days between periods), and each "
        f"interval is taken to be 1, which misstates survival and recruitment. Set open.time: "
        f"{calendar.dated_by[0] if len(calendar.dated_by) == 1 else 'date'}, or give open.intervals.{bouts}"
    ]


def _long_periods(calendar: Calendar, period: Array, names: list[str]) -> list[str]:
    grouped = (pd.Series(days).groupby([period, calendar.stratum]) for days in calendar.readings)
    spans = min(((days.max() - days.min()).fillna(0) for days in grouped), key=np.max, default=None)
    if spans is None or spans.max() <= CLOSED_DAYS:
        return []
    return [
        f"{calendar.table.name}: the dates of period '{names[spans.idxmax()[0]]}' span {spans.max():.0f} days. The "
        "population is taken to be closed within a period, and births, deaths and movement inflate N. Make shorter "
        "periods with open.period or open.gap. If it is right as it is, set data.accept: [long_span]."
    ]


def read_intervals(
    calendar: Calendar, period: Array, names: list[str], config: OpenConfig, account: FileAccount
) -> tuple[Array, str, list[str]]:
    """The intervals, their unit if it is known, and warnings. Periods that the dates made get their times too."""
    warnings = [] if "long_span" in calendar.accepted else _long_periods(calendar, period, names)
    from_dates = config.gap or not all(map(calendar.table.find, config.period))
    if config.intervals and config.time:
        raise InputError("open.intervals and open.time each give the times between the periods. Keep one.")
    if config.intervals or not (config.time or from_dates):
        if config.unit:
            raise InputError("open.unit is the unit for open.time. Set that too, or remove it.")
        if config.intervals:
            return _given(config, names), "", warnings
        return np.ones(len(names) - 1), "", warnings + _uneven(calendar, period, names)
    times, are_days = calendar.times(config.time) if config.time else (calendar.days("open"), True)
    steps = _steps(times, period, len(names))
    for t in np.flatnonzero(~(steps > 0))[:1]:
        raise InputError(
            f"{calendar.table.name}: '{config.time}' (open.time) does not rise from period '{names[t]}' to "
            f"'{names[t + 1]}'. Fill it in or correct it; if these are one period, say so with open.period."
        )
    length, unit = _unit(steps, are_days, config, account)
    return steps / length, unit, warnings + _out_of_step(calendar, times, period, names)
