"""The names that files give to periods, and the order and the times that they stand for."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.headings import MONTH, meaning
from bugsda.data.strata import joined, keys_of, label
from bugsda.data.table import Table, canonical, loosely, to_number
from bugsda.data.times import are_years, date_readings, month_of, read_clock
from bugsda.errors import InputError, listing

_WORD = re.compile(r"[^\W\d_]{3,}")


class CalendarSteps(NamedTuple):
    """The years or months between periods that are named by them."""

    steps: Array  # (intervals,)
    unit: str  # year or month
    is_sure: bool  # false if a number beside the year could be a session's as well as a month's


def period_keys(table: Table, columns: list[str]) -> Array:
    """Return each row's period. A slip in one cell would make a period of its own, so names must be written alike."""
    keys = keys_of(table, columns, "period")
    for column in columns:
        is_number = np.isfinite(table.each(column, to_number, float))
        complaint = "is not a number, as most of the periods are. Write them all alike."
        table.refuse(~is_number & (is_number.mean() > 0.5), column, complaint)
        cells = table.each(column, canonical)
        usual_spelling: dict[str, str] = {}
        for cell, _ in Counter(cells).most_common():
            usual_spelling.setdefault(loosely(cell), cell)
        complaint = "differs from another period's name only in case, spacing or zeros. Spell them alike."
        table.refuse(~is_number & ~np.isin(cells, list(usual_spelling.values())), column, complaint)
    return keys


def calendar_steps(names: list[str], columns: list[str]) -> CalendarSteps | None:
    """Return the steps between periods that are named by years or months. `columns` are those that gave the names."""
    numbers = _numbers_in(names)
    if numbers is None or numbers.shape[1] not in (1, 2):
        return None
    is_pair = numbers.shape[1] == 2
    years = numbers[:, 0]
    months = numbers[:, -1]
    has_year = are_years(years)
    has_month = ((months >= 1) & (months <= 12)).all()
    is_written_as_month = _with_months_numbered(names) != names or all(re.fullmatch(r"\d{4}-\d\d", n) for n in names)
    is_surely_month = is_written_as_month or bool(meaning(columns, MONTH))
    if is_pair and has_year and has_month:
        found = CalendarSteps(np.diff(12 * years + months), "month", is_sure=is_surely_month)
    elif not is_pair and has_year:
        found = CalendarSteps(np.diff(years), "year", is_sure=True)
    elif not is_pair and has_month and is_surely_month:
        found = CalendarSteps(np.diff(months) % 12, "month", is_sure=True)
    else:
        return None
    return found if (found.steps > 0).all() else None


def in_order(
    table: Table, columns: list[str], *, stratum: Array, times: Array | None, date_order: str | None, is_log: bool
) -> list[str]:
    """Return the periods' keys from first to last: by their times or their numbers, or as an occasions table has them.

    `stratum` and `times` have a value for each row. A log may be sorted in any way. But rows that run 11, 12, 1, 2 show
    that the numbers do not give the order.
    """
    keys = joined(table, columns)
    if times is None:
        times = _as_days(table, columns, date_order)
    if times is not None:
        mean_times = pd.Series(times).groupby(keys).mean()
        if not mean_times.isna().any():
            return list(mean_times.sort_values(kind="stable").index)
    codes, names = pd.factorize(keys)
    goes_back = (pd.Series(codes).groupby(stratum).diff() < 0).any()
    as_listed = None if goes_back else list(names)
    by_numbers = _sorted_by_numbers(list(names))
    if by_numbers and not _is_rotation(as_listed, by_numbers):
        return by_numbers
    if as_listed and not is_log:
        return as_listed
    raise InputError(
        f"{table.name}: the order of the periods ({listing(map(label, names), 6)}) is not clear from "
        f"{listing(map(repr, columns))}. Number them in order, name a column of their dates or times with open.time, "
        "or list the occasions in order in an occasions table."
    )


def _as_days(table: Table, columns: list[str], date_order: str | None) -> Array | None:
    """Return each row's day, if the periods are named by dates in one column."""
    readings = date_readings(table, columns, date_order) if len(columns) == 1 else []
    if not readings:
        return None
    return readings[0] if len(readings) == 1 else read_clock(table, columns, date_order).values(table)


def _is_rotation(names: list[str] | None, of: list[str]) -> bool:
    return any(names == of[start:] + of[:start] for start in range(1, len(of)))


def _sorted_by_numbers(names: list[str]) -> list[str] | None:
    """Return the names in order, if they differ only in one number or month, or in that and a year."""
    numbers = _numbers_in(names)
    if numbers is None:
        return None
    varying = [column for column in numbers.T if np.ptp(column)]
    if not varying or sum(not are_years(column) for column in varying) > 1:
        return None
    return [names[i] for i in np.lexsort(varying[::-1])]


def _numbers_in(names: list[str]) -> Array | None:
    """Return (names, numbers), if the names differ in nothing else. A month's name is its number; years come first."""
    numbered = _with_months_numbered(names)
    patterns = {re.sub(r"\d+", "0", name) for name in numbered}
    if len(patterns) > 1:
        return None
    numbers = np.array([list(map(float, re.findall(r"\d+", name))) for name in numbered])
    years_first = np.argsort([not are_years(column) for column in numbers.T], kind="stable")
    return numbers[:, years_first]


def _with_months_numbered(names: list[str]) -> list[str]:
    """Return names such as June 2019 and 201906 as 2019-06, and June as 06. A word that all have is no month."""
    differ_in_words = len({tuple(_WORD.findall(name)) for name in names}) > 1
    if differ_in_words:
        return list(map(_with_month_word_numbered, names))
    return [re.sub(r"^((?:19|20)\d\d)(\d\d)$", r"\1-\2", name) for name in names]


def _with_month_word_numbered(name: str) -> str:
    readings = [month_of(word.casefold()) for word in _WORD.findall(name)]
    months = [month for month in readings if month]
    if len(months) != 1:
        return name
    return "-".join([*re.findall(r"\d+", name), f"{months[0]:02}"])
