"""The names that files give to periods, and the order that they stand for."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.strata import joined, keys_of, label
from bugsda.data.table import Table, canonical, loosely, to_number
from bugsda.data.times import date_readings, read_clock
from bugsda.errors import InputError, listing

_MONTH = re.compile(
    r"(?i)(?<![a-z])(?:(jan)(?:uary)?|(feb)(?:ruary)?|(mar)(?:ch)?|(apr)(?:il)?|(may)|(june?)|(july?)|(aug)(?:ust)?|"
    r"(sep)(?:t|tember)?|(oct)(?:ober)?|(nov)(?:ember)?|(dec)(?:ember)?)(?![a-z])"
)


def period_keys(table: Table, columns: list[str]) -> Array:
    """Each row's period. A slip in one cell would make a period of its own, so names must be written alike."""
    keys = keys_of(table, columns, "period")
    for column in columns:
        is_number = np.isfinite(table.each(column, to_number, float))
        complaint = "is not a number, as most of the periods are. Write them all alike."
        table.refuse(~is_number & (is_number.mean() > 0.5), column, complaint)
        cells = table.each(column, canonical)
        usual = {loosely(cell): cell for cell, _ in Counter(cells).most_common()[::-1]}
        complaint = "differs from another period's name only in case, spacing or zeros. Spell them alike."
        table.refuse(~is_number & ~np.isin(cells, list(usual.values())), column, complaint)
    return keys


def _by_numbers(names: list[str]) -> list[str] | None:
    """If they differ only in one number or month, or in that and a year."""
    numbered = [_MONTH.sub(lambda month: f" {month.lastindex} ", name) for name in names]
    if len({re.sub(r"\d+", "", name) for name in numbered}) > 1:
        return None
    numbers = np.array([list(map(float, re.findall(r"\d+", name))) for name in numbered])
    numbers = numbers[:, np.ptp(numbers, axis=0) > 0]
    is_year = ((numbers >= 1800) & (numbers < 2200)).all(axis=0)
    if numbers.shape[1] > 1 and (~is_year).sum() > 1:
        return None
    return [names[at] for at in np.lexsort(numbers[:, np.argsort(is_year)].T)] if numbers.size else None


def in_order(
    table: Table, columns: list[str], stratum: Array, time: Array | None, date_order: str | None, is_log: bool
) -> list[str]:
    """The periods' keys from first to last: by their times or their numbers, or as an occasions table has them.

    A log may be sorted in any way. But rows that run 11, 12, 1, 2 show that the numbers do not give the order.
    """
    keys = joined(table, columns)
    if time is None and len(columns) == 1 and len(days := date_readings(table, columns, date_order)):
        time = days[0] if len(days) == 1 else read_clock(table, columns, date_order).values(table)
    if time is not None and not (times := pd.Series(time).groupby(keys).mean()).isna().any():
        return list(times.sort_values(kind="stable").index)
    codes, names = pd.factorize(keys)
    as_listed = None if (pd.Series(codes).groupby(stratum).diff() < 0).any() else list(names)
    numbered = _by_numbers(list(names))
    if numbered and not any(as_listed == numbered[at:] + numbered[:at] for at in range(1, len(names))):
        return numbered
    if as_listed and not is_log:
        return as_listed
    raise InputError(
        f"{table.name}: the order of the periods ({listing(map(label, names), 6)}) is not clear from "
        f"{listing(map(repr, columns))}. Number them in order, name a column of their dates or times with open.time, "
        "or list the occasions in order in an occasions table."
    )
