"""The occasions table, and what the files and the config state of when each stratum was sampled."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.roles import Roles
from bugsda.data.strata import Strata
from bugsda.data.table import Table, text_array
from bugsda.data.times import read_clock
from bugsda.errors import InputError, as_yaml


def widened(grid: Array, width: int, fill: int) -> Array:
    return np.pad(grid, ((0, 0), (0, max(0, width - grid.shape[1]))), constant_values=fill)


@dataclass
class Occasions:
    table: Table
    row: Array  # (strata, occasions): the table's row, or -1
    idle: Array  # the same, for the rows that had no effort, which `row` leaves out
    values: Array  # each row's number or day
    are_days: bool
    by_stratum: bool

    def closed_up(self) -> "Occasions":
        """As if the idle dates had never been listed. Numbered occasions keep their numbers."""
        if not self.are_days:
            return self
        row = np.take_along_axis(self.row, np.argsort(self.row < 0, axis=1, kind="stable"), axis=1)
        return replace(self, row=row[:, : (row >= 0).sum(axis=1).max()], idle=self.idle[:, :0])

    def positions(self, rows: Array, stratum: Array, values: Array) -> Array:
        """Where each stratum and value stands in `rows`, which is `row` or `idle`; -1 if nowhere."""
        s, k = np.nonzero(rows >= 0)
        listed = pd.MultiIndex.from_arrays([s, self.values[rows[s, k]]])
        return np.append(k, -1)[listed.get_indexer(pd.MultiIndex.from_arrays([stratum, values]))]


@dataclass
class Design:
    strata: Strata
    counts: Array | None  # each stratum's n_occasions
    occasions: Occasions | None

    @cached_property
    def stated(self) -> Array | None:
        """Which occasions each stratum was trapped on, where `n_occasions` or the occasions table says."""
        counts, occasions = self.counts, self.occasions
        if occasions is None:
            return None if counts is None else np.arange(counts.max()) < counts[:, None]
        active = occasions.row >= 0
        if counts is None:
            return active
        # n_occasions may count the occasions without effort, or not.
        listed = active | widened(occasions.idle >= 0, active.shape[1], False)
        listed = np.where((active.sum(axis=1) == counts)[:, None], active, listed)
        have = listed.sum(axis=1)
        for s in np.flatnonzero(have != counts if occasions.by_stratum else have < counts)[:1]:
            raise InputError(
                f"{occasions.table.name} lists {have[s]} occasions for stratum '{self.strata.labels[s]}', "
                f"but n_occasions says {counts[s]}. Make them agree."
            )
        return active & (np.cumsum(listed, axis=1) <= counts[:, None])

    def closed_up(self) -> "Design":
        if self.occasions is None or not self.occasions.are_days:
            return self
        assert self.stated is not None
        return Design(self.strata, None if self.counts is None else self.stated.sum(axis=1), self.occasions.closed_up())


def _without_effort(table: Table, column: str) -> Array:
    effort = table.numbers(column)
    table.refuse(effort < 0, column, "is no effort (data.effort). Write 0 where there was no trapping.")
    if unknown := int(np.isnan(effort).sum()):
        table.account.guess(
            f"{unknown} NA in '{column}' are read as no effort, so as not sampled. Fill in any that were."
        )
    return ~(effort > 0)


def _placed(table: Table, roles: Roles, stratum: Array | None, values: Array, are_days: bool, S: int) -> Array:
    """(strata, occasions): the table's row, or -1. Without `stratum`, every stratum had every occasion."""
    column = roles.occasions_when[-1]
    frame = pd.DataFrame({"stratum": 0 if stratum is None else stratum, "value": values})
    complaint = "is listed twice. Keep one row for each occasion, or add the stratum's key column."
    table.refuse(frame.duplicated().to_numpy(), column, complaint)
    # Numbers that start at 1, or that count a wide table's columns, keep their gaps. Anything else is ranked.
    position = frame.groupby("stratum")["value"].rank().to_numpy().astype(int) - 1
    from_one = values.min() == 1 and values.max() <= min(2 * position.max() + 1, MAX_OCCASIONS)
    if not are_days and (from_one or 1 <= values.min() <= values.max() <= len(roles.history)):
        position = values - 1
    table.refuse(position >= MAX_OCCASIONS, column, f"is beyond the limit of {MAX_OCCASIONS} occasions.")
    row = np.full((S, position.max() + 1), -1)
    row[slice(None) if stratum is None else stratum, position] = np.arange(len(table))
    return row


def _occasions(table: Table, row: Array, idle: Array, values: Array, are_days: bool, by_stratum: bool) -> Occasions:
    unsampled = np.append(idle, False)[row]
    return Occasions(table, np.where(unsampled, -1, row), np.where(unsampled, row, -1), values, are_days, by_stratum)


def _listed_occasions(table: Table, roles: Roles, config: DataConfig, strata: Strata) -> Occasions:
    if not len(table):
        raise InputError(f"{table.name} lists no occasion for stratum '{strata.labels[0]}'. Add its rows.")
    clock = read_clock(table, roles.occasions_when, config.date_order)
    values = clock.values(table).astype(int)
    stratum = strata.locate(table, roles.occasions_key) if roles.occasions_key else None
    row = _placed(table, roles, stratum, values, clock.are_days, len(strata.keys))
    idle = np.zeros(len(table), bool)
    if column := roles.occasions_effort:
        idle = _without_effort(table, column)
        table.account.leave_out(int(idle.sum()), f"no effort, by '{column}'")
    return _occasions(table, row, idle, values, clock.are_days, stratum is not None)


def _efforts_as_occasions(roles: Roles, name: str, strata: Strata) -> Occasions:
    """The strata's columns effort1, effort2, ... as an occasions table with one column of effort."""
    columns = [strata.table.need(column, "data.effort") for column in roles.effort_by_occasion]
    S, K = len(strata.keys), len(columns)
    idle = np.column_stack([_without_effort(strata.table, column) for column in columns]).ravel()
    cells = np.column_stack([strata.table.columns[column] for column in columns]).ravel()
    values = np.tile(np.arange(K) + 1, S)
    table = strata.table.take(np.repeat(np.arange(S), K))
    table.columns = {"occasion": text_array(values), name: cells}
    return _occasions(table, np.arange(S * K).reshape(S, K), idle, values, False, True)


def read_design(strata: Strata, table: Table | None, roles: Roles, config: DataConfig) -> Design:
    occasions = None if table is None else _listed_occasions(table, roles, config, strata)
    if roles.effort_by_occasion:
        occasions = _efforts_as_occasions(roles, str(config.effort), strata)
    for s in np.flatnonzero((occasions.row < 0).all(axis=1))[:1] if occasions else ():
        assert occasions is not None
        raise InputError(
            f"{occasions.table.name} lists no occasion{' with effort' * bool(config.effort)} for stratum "
            f"'{strata.labels[s]}'. Add its rows, "
            f"or leave it out with data.exclude: {{stratum: {as_yaml(strata.labels[s])}}}."
        )
    return Design(strata, strata.stated_occasions(config), occasions)
