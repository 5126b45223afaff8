"""The times between an open study's periods, and what the dates say against them."""

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.choices import DAYS
from bugsda.config import OpenConfig
from bugsda.data.account import FileAccount
from bugsda.data.assembly.calendar import Calendar
from bugsda.data.headings import TIME, meaning
from bugsda.data.table import to_number
from bugsda.errors import InputError, as_yaml, listing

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
        if unit and unit != (config.time or "").casefold():
            raise InputError(
                f"open.unit is {unit}, but '{config.time}' holds numbers and not dates. Give open.unit as a number "
                "in that column's own unit, such as 30 for months of 30 days."
            )
        return 1.0, f"1 {unit}" if unit else f"1 of {config.time}"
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


def _is_uneven(steps: Array) -> bool:
    steps = steps[np.isfinite(steps)]
    return bool(len(steps) and 0 < UNEVEN * steps.min() < steps.max())


def _bouts(calendar: Calendar, period: Array, names: list[str]) -> list[str]:
    """If each night of a robust design is taken for a period."""
    readings = [_steps(days, period, len(names)) for days in calendar.readings]
    if not readings or not all(np.median(steps) <= 2 and steps.max() >= 7 for steps in readings):
        return []
    return [
        f"{calendar.table.name}: each date is taken for a period, but they come in runs. For the robust design, group "
        f"them with open.gap: {readings[0][readings[0] >= 7].min() // 2:.0f} (days); to keep them apart, set "
        "open.period: day."
    ]


def _uneven(calendar: Calendar, period: Array, names: list[str]) -> list[str]:
    """By the dates, a column of times or the periods' names. Dates that could be read in two orders get the benefit
    of the doubt."""
    table, said = calendar.table, "and each interval is taken to be 1, which misstates survival and recruitment."
    if dated := [_steps(days, period, len(names)) for days in calendar.readings]:
        column = calendar.dated_by[0] if len(calendar.dated_by) == 1 else "date"
        return [
            f"{table.name}: the dates are unevenly spaced ({_shown(dated[0])} days between periods), {said} "
            f"Set open.time: {as_yaml(column)}, or give open.intervals."
        ] * all(map(_is_uneven, dated))
    if _is_uneven(steps := np.diff(list(map(to_number, names)))):
        return [
            f"The periods are unevenly spaced, in the order {listing(names, 8)}, {said} If those are their times, set "
            f"open.intervals: [{', '.join(f'{step:g}' for step in steps)}]. If that order is wrong, number them in "
            "order."
        ]
    for column in meaning(table.columns, TIME):
        if _is_uneven(steps := _steps(table.each(column, to_number, float), period, len(names))):
            return [
                f"{table.name}: the periods are unevenly spaced by column '{column}' ({_shown(steps)} apart), {said} "
                f"Set open.time: {as_yaml(column)}, or give open.intervals."
            ]
    return []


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
    warnings += [] if config.period or config.gap or config.intervals else _bouts(calendar, period, names)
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
