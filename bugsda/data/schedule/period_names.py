"""The names that files give to periods, and the order and the times that they stand for."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.data.headings import MONTH, meaning
from bugsda.data.roles import Roles
from bugsda.data.selection import Selection
from bugsda.data.strata import constant_within, joined, keys_of, label
from bugsda.data.table import Table, canonical, loosely, to_number
from bugsda.data.times import are_years, date_readings, month_of, read_clock, read_times
from bugsda.errors import InputError, listing

_WORD = re.compile(r"[^\W\d_]{3,}")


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


def _with_months_numbered(names: list[str]) -> list[str]:
    """Names such as June 2019 and 201906 as 2019-06, and June as 06. A word that all have is no month."""
    are_worded = len({tuple(_WORD.findall(name)) for name in names}) > 1

    def numbered(name: str) -> str:
        if not are_worded:
            return re.sub(r"^((?:19|20)\d\d)(\d\d)$", r"\1-\2", name)
        months = list(filter(None, (month_of(word.casefold()) for word in _WORD.findall(name))))
        numbers = re.findall(r"\d+", name)
        return "-".join([*numbers, f"{months[0]:02}"]) if len(months) == 1 else name

    return list(map(numbered, names))


def _numbers_in(names: list[str]) -> Array | None:
    """(names, numbers), with a month's name as its number and any years first, if the names differ in nothing else."""
    numbered = _with_months_numbered(names)
    if len({re.sub(r"\d+", "0", name) for name in numbered}) > 1:
        return None
    numbers = np.array([list(map(float, re.findall(r"\d+", name))) for name in numbered])
    return numbers[:, np.argsort([not are_years(column) for column in numbers.T], kind="stable")]


def _by_numbers(names: list[str]) -> list[str] | None:
    """The names in order, if they differ only in one number or month, or in that and a year."""
    if (numbers := _numbers_in(names)) is None:
        return None
    varying = [column for column in numbers.T if np.ptp(column)]
    if not varying or sum(not are_years(column) for column in varying) > 1:
        return None
    return [names[at] for at in np.lexsort(varying[::-1])]


class Steps(NamedTuple):
    steps: Array  # (intervals,)
    unit: str
    is_sure: bool  # false if a number beside the year could be a session's as well as a month's


def calendar_steps(names: list[str], columns: list[str]) -> Steps | None:
    """The years or months between periods that are named by them. `columns` are those that gave the names."""
    numbers = _numbers_in(names)
    if numbers is None or numbers.shape[1] not in (1, 2):
        return None
    has_year = are_years(numbers[:, 0])
    has_month = ((numbers[:, -1] >= 1) & (numbers[:, -1] <= 12)).all()
    is_written = _with_months_numbered(names) != names or all(re.fullmatch(r"\d{4}-\d\d", name) for name in names)
    is_sure = is_written or bool(meaning(columns, MONTH))
    found = None
    if numbers.shape[1] == 2 and has_year and has_month:
        found = Steps(np.diff(12 * numbers[:, 0] + numbers[:, 1]), "month", is_sure)
    elif numbers.shape[1] == 1 and has_year:
        found = Steps(np.diff(numbers[:, 0]), "year", True)
    elif numbers.shape[1] == 1 and has_month and is_sure:
        found = Steps(np.diff(numbers[:, 0]) % 12, "month", True)
    return found if found and (found.steps > 0).all() else None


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


@dataclass
class Restarts:
    """The periods in which the occasions' numbers start again. There are none if the numbers run through the study."""

    columns: list[str] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)  # in the order of time

    def rank(self, table: Table) -> Array:
        """Each row's period from 0, or -1."""
        if not self.columns:
            return np.zeros(len(table), int)
        columns = [table.need(name, "the period, since the occasions are numbered within it") for name in self.columns]
        return pd.Index(self.keys).get_indexer(joined(table, columns))

    def every_occasion(self, seen: pd.DataFrame, each: int = 0) -> pd.DataFrame:
        """The `within` and `label` of those that were seen, and of those that caught nothing.

        Small numbers count from 1, up to `each` if that is more.
        """
        rows = []
        for within, labels in seen.query("label >= 1").groupby("within")["label"].unique().items():
            is_counted = labels.max() <= max(10, 2 * len(labels) + 2)
            numbers = np.arange(max(labels.max(), each)) + 1.0 if is_counted else np.sort(labels)
            rows += [(within, number) for number in numbers]
        return pd.DataFrame(rows, columns=["within", "label"])


def find_restarts(selection: Selection, roles: Roles, config: DataConfig, periods: OpenConfig | None) -> Restarts:
    """By the occasions table, or else by the log. A table of periods may give their order."""
    table = selection.occasions or (selection.trapping if periods and roles.occasion else None)
    if not (table and periods and periods.period and all(map(table.find, periods.period))):
        return Restarts()
    key = roles.occasions_key if selection.occasions else roles.stratum
    clock = read_clock(
        selection.occasions or selection.captures, roles.occasions_when or roles.occasion, config.date_order
    )
    labels = np.abs(clock.values(table))
    if clock.are_days or not (labels >= 1).any():
        return Restarts()
    table = table.take(np.flatnonzero(labels >= 1))
    keys = period_keys(table, [table.need(name, "") for name in periods.period])
    numbers = pd.Series(labels[labels >= 1]).groupby(keys)
    is_a_slip = np.ptp(numbers.median()) >= numbers.nunique().max()
    if is_a_slip or constant_within(keys, table.groups(key + clock.columns)):
        return Restarts()
    source = table
    if selection.periods and set(keys) <= set(joined(selection.periods, roles.occasions_period)):
        source = selection.periods
        key = roles.occasions_key
    column = source.find(periods.time or "")
    time = read_times(source, column, config.date_order)[0] if column else None
    columns = [source.need(name, "open.period") for name in periods.period]
    is_log = source is table and not selection.occasions
    order = in_order(source, columns, joined(source, key), time, config.date_order, is_log)
    return Restarts(periods.period, [name for name in order if name in numbers.groups])
