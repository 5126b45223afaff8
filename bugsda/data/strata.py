"""The strata table, and matching other tables' rows to it."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.table import Table, canonical, folded, loosely, text_array
from bugsda.errors import InputError, Problems, as_yaml, listing, suggestion
from bugsda.text import natural_key

WHOLE_STUDY = "all"
_JOIN = "\x1f"


def label(key: str) -> str:
    return key.replace(_JOIN, "_")


def joined(table: Table, columns: list[str]) -> Array:
    """Each row's key, unchecked."""
    if not columns:
        return np.full(len(table), WHOLE_STUDY, dtype=object)
    return reduce(lambda a, b: a + _JOIN + b, (table.each(c, canonical) for c in columns))


def keys_of(table: Table, columns: list[str], what: str = "stratum") -> Array:
    problems = Problems()
    for column in columns:
        table.complain(problems, table.missing(column), column, f"names no {what}. Fill it in on every row.")
    problems.raise_any()
    return joined(table, columns)


def constant_within(cells: Array, groups: Array) -> bool:
    """Whether the rows of each group agree."""
    _, first, group = np.unique(pd.factorize(groups)[0], return_index=True, return_inverse=True)
    return bool((cells[first][group] == cells).all())


def natural_order(names: Array) -> list[int]:
    """The order that puts plot2 before plot10."""
    return sorted(range(len(names)), key=lambda at: natural_key(str(names[at])))


@dataclass
class Strata:
    table: Table
    keys: Array
    complete: bool = True  # whether the files would show a stratum that caught nothing

    @property
    def labels(self) -> list[str]:
        return [label(key) for key in self.keys]

    def search(self, table: Table, columns: list[str]) -> Array:
        """The stratum of each row of another table, or -1."""
        return pd.Index(self.keys).get_indexer(joined(table, columns)) if columns else np.zeros(len(table), int)

    def locate(self, table: Table, columns: list[str]) -> Array:
        """The stratum of each row of another table, which must name only these."""
        if not columns:
            if len(self.keys) > 1:
                raise InputError(
                    f"{table.name} has no column 'stratum', but {self.table.name} lists {len(self.keys)} "
                    f"strata. Name the key column with data.stratum. Its columns are: {', '.join(table.columns)}."
                )
            return np.zeros(len(table), int)
        keys = keys_of(table, columns)
        found = pd.Index(self.keys).get_indexer(keys)
        problems = Problems()
        alike = {loosely(key): key for key in self.keys} if (found < 0).any() else {}
        for row, key in pd.Series(keys)[found < 0].drop_duplicates().items():
            if loosely(key) in alike:
                hint = f"It differs from '{label(alike[loosely(key)])}' only in case, spacing or zeros."
            else:
                hint = suggestion(label(key), self.labels, "It lists") if problems.total < 15 else ""
            problems.add(
                f"{table.where(row, ', '.join(columns))}: stratum '{label(key)}' is not in {self.table.name}. "
                f"{hint} Correct it, or add the stratum there."
            )
        problems.raise_any()
        return found

    def served_by(self, table: Table, columns: list[str], what: str) -> list[Array]:
        """Each stratum's rows of a table that may have only some of the key's columns, or none."""
        S, is_whole = len(self.keys), len(columns) == self.keys[0].count(_JOIN) + 1
        if not columns:
            return [np.arange(len(table))] * S
        own = (
            np.arange(S)
            if is_whole
            else joined(self.table, [self.table.need(column, "the stratum") for column in columns])
        )
        theirs = self.locate(table, columns) if is_whole else keys_of(table, columns)
        rows = pd.Series(theirs).groupby(theirs).indices
        for s in (s for s in range(S) if own[s] not in rows):
            raise InputError(
                f"{table.name} lists no {what} for stratum '{self.labels[s]}'. Add its rows, or leave it out with "
                f"data.exclude: {{stratum: {as_yaml(self.labels[s])}}}."
            )
        if spare := rows.keys() - set(own):
            table.account.leave_out(sum(len(rows[key]) for key in spare), "of no stratum")
            table.account.guess(
                f"the rows of {listing(sorted(map(label, spare)), 5)} belong to no stratum, and are left out."
            )
        return [rows[key] for key in own]

    def stated_occasions(self, config: DataConfig) -> Array | None:
        """Each stratum's number of occasions, where the config or the strata table gives it."""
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
    keys = keys_of(table, columns)
    problems = Problems()
    first: dict[str, int] = {}
    for row, key in enumerate(keys):
        if first.setdefault(label(key), row) != row:
            problems.add(
                f"{table.where(row, columns[0])}: stratum '{label(key)}' is also on line "
                f"{table.lines[first[label(key)]]}. Keep one row for each stratum, or give data.stratum "
                "all the columns that tell them apart, such as [unit, year]."
            )
    problems.raise_any()
    return Strata(table, keys)


def strata_seen_in(table: Table, columns: list[str], complete: bool) -> Strata:
    """The strata that a captures file names. One that is `complete`, with the empty ones, keeps its order."""
    keys = keys_of(table, columns)
    rows = pd.Series(keys).drop_duplicates().index.to_numpy()
    if not complete:
        rows = rows[natural_order(keys[rows])]
    spelt: dict[str, int] = {}
    problems = Problems()
    for row in rows:
        other = spelt.setdefault(folded(keys[row].replace(_JOIN, "|")), row)
        if other != row:
            problems.add(
                f"{table.where(row, columns[0])}: stratum '{label(keys[row])}' differs from "
                f"'{label(keys[other])}' on line {table.lines[other]} only in case or spacing. "
                "Spell them alike, or list both in a strata table (data.strata)."
            )
    problems.raise_any()
    seen = table.take(rows)
    code = pd.Index(keys[rows]).get_indexer(keys)
    seen.columns = {
        name: cells
        for name, cells in seen.columns.items()
        if name in columns or (cells[code] == table.columns[name]).all()
    }
    if not columns:
        seen.columns["stratum"] = text_array([WHOLE_STUDY])
    return Strata(seen, keys[rows], complete)
