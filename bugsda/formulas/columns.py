"""A table's column as a covariate: numbers, or a factor."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.table import LOGICAL, Table, canonical, folded, is_missing, mapped, to_number
from bugsda.errors import InputError


@dataclass
class Factor:
    codes: Array  # floats, so that NaN can mark a missing value
    levels: list[str]

    def __getitem__(self, index: object) -> "Factor":
        return Factor(self.codes[index], self.levels)  # type: ignore[call-overload]


Value = Array | Factor


def numbers_of(value: Value) -> Array:
    return value.codes if isinstance(value, Factor) else value


def sorted_levels(levels: set[str]) -> list[str]:
    if all(np.isfinite(to_number(level)) for level in levels):
        return sorted(levels, key=lambda level: (to_number(level), level))
    return sorted(levels, key=lambda level: (level.casefold(), level))


def level_name(cell: str) -> str:
    """One spelling for TRUE and 1, for 2.0 and 2, and for 0,5 and 0.5."""
    if cell.casefold() in LOGICAL:
        return f"{LOGICAL[cell.casefold()]:.0f}"
    return canonical(cell).replace(",", ".") if np.isfinite(to_number(cell)) else cell


def logical_columns(names: list[str], *tables: Table | None) -> frozenset[str]:
    """Those that hold only TRUE and FALSE, in the first of the tables that has them."""

    def is_logical(name: str) -> bool:
        for table in tables:
            if table is not None and (column := table.find(name)):
                cells = {cell.casefold() for cell in table.distinct(column) if not is_missing(cell)}
                return bool(cells) and cells <= LOGICAL.keys()
        return False

    return frozenset(filter(is_logical, names))


def read_column(table: Table, column: str, as_factor: bool) -> Value:
    """Numbers if the column holds them, else a factor. A mixture is refused, since it is usually a typo."""
    missing = table.missing(column)
    cells = table.columns[column]
    if not as_factor:
        numeric = mapped(cells, lambda cell: bool(re.match(r"[^\w]{0,2}\d", cell)), bool)
        readable = np.isfinite(mapped(cells, to_number, float))
        if readable.any() or (numeric | missing).all():
            table.refuse(
                ~readable & ~missing,
                column,
                f"is not a number. Correct it, or write factor({column}) if the column holds categories.",
            )
            return table.numbers(column)
    names = mapped(cells, level_name)
    levels = sorted_levels(set(names[~missing]))
    spelt: dict[str, str] = {}
    for level in levels:
        if (other := spelt.setdefault(folded(level), level)) != level:
            raise InputError(
                f"{table.where(int(np.argmax(names == level)), column)}: '{level}' differs from '{other}' "
                "only in case, spacing or a full stop. Spell them alike, or rename one."
            )
    return Factor(np.where(missing, np.nan, pd.Index(levels).get_indexer(names)), levels)


def complete_column(table: Table, column: str, as_factor: bool) -> Value:
    table.refuse(table.missing(column), column, "is a missing covariate value. Fill it in, or leave the term out.")
    return read_column(table, column, as_factor)


@dataclass
class Grouping:
    """A random intercept: the level of each stratum, or of each of its periods or occasions, with -1 for none."""

    columns: tuple[str, ...]
    levels: list[str]
    level: Array
    family: str = ""  # names its SD and effects, where its linear predictor's name does not

    @property
    def name(self) -> str:
        return ":".join(self.columns)


def read_grouping(table: Table, columns: tuple[str, ...], labels: list[str]) -> Grouping:
    parts = []
    for name in columns:
        if name == "stratum" and not table.find(name):
            parts.append(labels)
        else:
            factor = complete_column(table, table.need(name, f"(1 | {':'.join(columns)})"), True)
            assert isinstance(factor, Factor)
            parts.append([factor.levels[int(code)] for code in factor.codes])
    names = [":".join(row) for row in zip(*parts, strict=True)]
    levels = sorted_levels(set(names))
    return Grouping(columns, levels, pd.Index(levels).get_indexer(names))


def level_index(groupings: list[Grouping], S: int) -> Array:
    """(strata, groupings): positions in the vector that holds all the groupings' effects end to end."""
    starts = np.cumsum([0, *(len(grouping.levels) for grouping in groupings)])
    return (
        np.array([np.maximum(g.level, 0) + start for g, start in zip(groupings, starts, strict=False)], int)
        .reshape(-1, S)
        .T
    )


def level_marks(groupings: list[Grouping]) -> list[Array]:
    """For each grouping, (strata, levels): the design matrix of its effects."""
    return [grouping.level[:, None] == np.arange(len(grouping.levels)) for grouping in groupings]


def level_sets(level: Array) -> list[Array]:
    """Split the levels of (strata, periods) so that no stratum has two in a set. Each gives a stratum's, or -1."""
    sets: list[Array] = []
    for code in np.unique(level[level >= 0]):
        strata = (level == code).any(axis=1)
        if (free := next((each for each in sets if (each[strata] < 0).all()), None)) is None:
            sets.append(free := np.full(len(level), -1))
        free[strata] = code
    return sets


def level_owner(groupings: list[Grouping]) -> Array:
    """The grouping that each effect of that vector belongs to."""
    return np.repeat(np.arange(len(groupings)), [len(grouping.levels) for grouping in groupings])
