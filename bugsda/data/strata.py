"""The strata table, and matching other tables' rows to it.

A stratum's key is its cells in the columns of data.stratum, joined into one text.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.table import Table, canonical, folded, loosely, text_array
from bugsda.errors import MOST_PROBLEMS_SHOWN, InputError, Problems, as_yaml, listing, suggestion
from bugsda.text import natural_key

WHOLE_STUDY = "all"
_JOIN = "\x1f"


def label(key: str) -> str:
    """Return the key as users see it, such as north_2021."""
    return key.replace(_JOIN, "_")


def joined(table: Table, columns: list[str]) -> Array:
    """Return each row's key, unchecked."""
    if not columns:
        return np.full(len(table), WHOLE_STUDY, dtype=object)
    parts = (table.each(column, canonical) for column in columns)
    return reduce(lambda keys, part: keys + _JOIN + part, parts)


def keys_of(table: Table, columns: list[str], what: str = "stratum") -> Array:
    """Return each row's key, and refuse a row that lacks a part of it."""
    problems = Problems()
    for column in columns:
        table.complain(problems, table.missing(column), column, f"names no {what}. Fill it in on every row.")
    problems.raise_any()
    return joined(table, columns)


def constant_within(cells: Array, groups: Array) -> bool:
    """Return whether the rows of each group agree."""
    codes, _ = pd.factorize(groups)
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)
    return bool((cells[first][group] == cells).all())


def natural_order(names: Array) -> list[int]:
    """Return the order that puts plot2 before plot10."""
    return sorted(range(len(names)), key=lambda at: natural_key(str(names[at])))


@dataclass
class Strata:
    """A study's strata, in their order."""

    table: Table  # a row for each stratum
    keys: Array  # (strata,)
    complete: bool = True  # whether the files would show a stratum that caught nothing

    @property
    def labels(self) -> list[str]:
        return [label(key) for key in self.keys]

    def search(self, table: Table, columns: list[str]) -> Array:
        """Return the stratum of each row of another table, or -1."""
        if not columns:
            return np.zeros(len(table), int)
        return pd.Index(self.keys).get_indexer(joined(table, columns))

    def locate(self, table: Table, columns: list[str]) -> Array:
        """Return the stratum of each row of another table, which must name only these strata."""
        if not columns:
            if len(self.keys) > 1:
                raise InputError(
                    f"{table.name} has no column 'stratum', but {self.table.name} lists {len(self.keys)} "
                    f"strata. Name the key column with data.stratum. Its columns are: {', '.join(table.columns)}."
                )
            return np.zeros(len(table), int)
        keys = keys_of(table, columns)
        stratum = pd.Index(self.keys).get_indexer(keys)
        if (stratum < 0).any():
            self._refuse_unknown(table, columns, pd.Series(keys)[stratum < 0].drop_duplicates())
        return stratum

    def _refuse_unknown(self, table: Table, columns: list[str], unknown: pd.Series) -> None:
        """Refuse these keys, each of which is indexed by its first row in the table."""
        problems = Problems()
        alike = {loosely(key): key for key in self.keys}
        for row, key in unknown.items():
            hint = ""
            if loosely(key) in alike:
                hint = f"It differs from '{label(alike[loosely(key)])}' only in case, spacing or zeros."
            elif problems.total < MOST_PROBLEMS_SHOWN:  # a suggestion is slow to find
                hint = suggestion(label(key), self.labels, "It lists")
            problems.add(
                f"{table.where(row, ', '.join(columns))}: stratum '{label(key)}' is not in {self.table.name}. "
                f"{hint} Correct it, or add the stratum there."
            )
        problems.raise_any()

    def served_by(self, table: Table, columns: list[str], what: str) -> list[Array]:
        """Return each stratum's rows of a table that may have only some of the key's columns, or none.

        `what` is the word for one of its rows, such as trap.
        """
        S = len(self.keys)
        has_whole_key = len(columns) == self.keys[0].count(_JOIN) + 1
        if not columns:
            return [np.arange(len(table))] * S
        if has_whole_key:
            of_strata = np.arange(S)
            of_rows = self.locate(table, columns)
        else:
            of_strata = joined(self.table, [self.table.need(column, "the stratum") for column in columns])
            of_rows = keys_of(table, columns)
        rows = pd.Series(of_rows).groupby(of_rows).indices
        for s, key in enumerate(of_strata):
            if key not in rows:
                raise InputError(
                    f"{table.name} lists no {what} for stratum '{self.labels[s]}'. Add its rows, or leave it out with "
                    f"data.exclude: {{stratum: {as_yaml(self.labels[s])}}}."
                )
        if spare := rows.keys() - set(of_strata):
            table.account.leave_out(sum(len(rows[key]) for key in spare), "of no stratum")
            table.account.guess(
                f"the rows of {listing(sorted(map(label, spare)), 5)} belong to no stratum, and are left out."
            )
        return [rows[key] for key in of_strata]

    def stated_occasions(self, config: DataConfig) -> Array | None:
        """Return each stratum's number of occasions, where the config or the strata table gives it."""
        if isinstance(config.n_occasions, int):
            return np.full(len(self.keys), config.n_occasions)
        name = config.n_occasions
        column = self.table.need(name, "data.n_occasions") if name else self.table.find("n_occasions")
        if column is None:
            return None
        stated = self.table.counts(column, MAX_OCCASIONS)
        self.table.refuse(stated == 0, column, "occasions: leave the stratum out; `predict` covers unsampled ones.")
        return stated


def listed_strata(table: Table, columns: list[str]) -> Strata:
    """Return the strata of a strata table, which must have one row for each."""
    keys = keys_of(table, columns)
    problems = Problems()
    first_rows: dict[str, int] = {}
    for row, name in enumerate(map(label, keys)):
        first = first_rows.setdefault(name, row)
        if first != row:
            problems.add(
                f"{table.where(row, columns[0])}: stratum '{name}' is also on line "
                f"{table.lines[first]}. Keep one row for each stratum, or give data.stratum "
                "all the columns that tell them apart, such as [unit, year]."
            )
    problems.raise_any()
    return Strata(table, keys)


def _refuse_two_spellings(table: Table, columns: list[str], keys: Array, rows: Array) -> None:
    """Refuse strata that differ only in case or spacing. `rows` has one row of each."""
    first_rows: dict[str, int] = {}
    problems = Problems()
    for row in rows:
        first = first_rows.setdefault(folded(keys[row].replace(_JOIN, "|")), row)
        if first != row:
            problems.add(
                f"{table.where(row, columns[0])}: stratum '{label(keys[row])}' differs from "
                f"'{label(keys[first])}' on line {table.lines[first]} only in case or spacing. "
                "Spell them alike, or list both in a strata table (data.strata)."
            )
    problems.raise_any()


def strata_seen_in(table: Table, columns: list[str], complete: bool) -> Strata:
    """Return the strata that a captures file names, with those of its columns that have one value in each.

    A file that is `complete`, with the empty strata too, keeps its order.
    """
    keys = keys_of(table, columns)
    rows = pd.Series(keys).drop_duplicates().index.to_numpy()
    if not complete:
        rows = rows[natural_order(keys[rows])]
    _refuse_two_spellings(table, columns, keys, rows)
    seen = table.take(rows)
    stratum = pd.Index(keys[rows]).get_indexer(keys)
    seen.columns = {
        name: cells
        for name, cells in seen.columns.items()
        if name in columns or (cells[stratum] == table.columns[name]).all()
    }
    if not columns:
        seen.columns["stratum"] = text_array([WHOLE_STUDY])
    return Strata(seen, keys[rows], complete)
