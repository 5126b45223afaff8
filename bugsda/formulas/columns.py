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
    """A categorical covariate."""

    codes: Array  # positions among the levels; floats, so that NaN can mark a missing value
    levels: list[str]

    def __getitem__(self, index: object) -> "Factor":
        return Factor(self.codes[index], self.levels)  # type: ignore[call-overload]


Value = Array | Factor


def numbers_of(value: Value) -> Array:
    return value.codes if isinstance(value, Factor) else value


def sorted_levels(levels: set[str]) -> list[str]:
    """Return the levels in numerical order if all are numbers, and otherwise in alphabetical order."""
    if all(np.isfinite(to_number(level)) for level in levels):
        return sorted(levels, key=lambda level: (to_number(level), level))
    return sorted(levels, key=lambda level: (level.casefold(), level))


def level_name(cell: str) -> str:
    """Return one spelling for TRUE and 1, for 2.0 and 2, and for 0,5 and 0.5."""
    if cell.casefold() in LOGICAL:
        return f"{LOGICAL[cell.casefold()]:.0f}"
    return canonical(cell).replace(",", ".") if np.isfinite(to_number(cell)) else cell


def logical_columns(names: list[str], *tables: Table | None) -> frozenset[str]:
    """Return the names whose column holds only TRUE and FALSE, in the first of the tables that has it."""

    def is_logical(name: str) -> bool:
        for table in tables:
            if table is None:
                continue
            if column := table.find(name):
                cells = {cell.casefold() for cell in table.distinct(column) if not is_missing(cell)}
                return bool(cells) and cells <= LOGICAL.keys()
        return False

    return frozenset(filter(is_logical, names))


def read_column(table: Table, column: str, as_factor: bool) -> Value:
    """Return numbers if the column holds them, else a factor. A mixture is refused, since it is usually a typo."""
    if as_factor:
        return _read_factor(table, column)
    missing = table.missing(column)
    cells = table.columns[column]
    starts_as_number = mapped(cells, lambda cell: bool(re.match(r"[^\w]{0,2}\d", cell)), bool)  # as <5 and 3 g do
    is_number = np.isfinite(mapped(cells, to_number, float))
    is_meant_as_numbers = is_number.any() or (starts_as_number | missing).all()
    if not is_meant_as_numbers:
        return _read_factor(table, column)
    table.refuse(
        ~is_number & ~missing,
        column,
        f"is not a number. Correct it, or write factor({column}) if the column holds categories.",
    )
    return table.numbers(column)


def _read_factor(table: Table, column: str) -> Factor:
    """Return the column as a factor, and refuse levels that look like two spellings of one."""
    missing = table.missing(column)
    names = mapped(table.columns[column], level_name)
    levels = sorted_levels(set(names[~missing]))
    first_spelling: dict[str, str] = {}
    for level in levels:
        other = first_spelling.setdefault(folded(level), level)
        if other != level:
            row = int(np.argmax(names == level))
            raise InputError(
                f"{table.where(row, column)}: '{level}' differs from '{other}' "
                "only in case, spacing or a full stop. Spell them alike, or rename one."
            )
    return Factor(np.where(missing, np.nan, pd.Index(levels).get_indexer(names)), levels)


def refuse_missing(table: Table, column: str) -> None:
    table.refuse(table.missing(column), column, "is a missing covariate value. Fill it in, or leave the term out.")


def complete_column(table: Table, column: str, as_factor: bool) -> Value:
    """Read a column that may have no missing value."""
    refuse_missing(table, column)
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
    """Return the grouping by these columns. `labels` names each row's stratum, for a table with no such column."""
    levels_by_column = []
    for name in columns:
        if name == "stratum" and not table.find(name):
            levels_by_column.append(labels)
        else:
            column = table.need(name, f"(1 | {':'.join(columns)})")
            factor = complete_column(table, column, as_factor=True)
            assert isinstance(factor, Factor)
            levels_by_column.append([factor.levels[int(code)] for code in factor.codes])
    names = [":".join(row) for row in zip(*levels_by_column, strict=True)]
    levels = sorted_levels(set(names))
    return Grouping(columns, levels, pd.Index(levels).get_indexer(names))


def level_index(groupings: list[Grouping], S: int) -> Array:
    """Return (strata, groupings): positions in the vector that holds all the groupings' effects end to end."""
    positions = []
    start = 0
    for grouping in groupings:
        positions.append(start + np.maximum(grouping.level, 0))
        start += len(grouping.levels)
    return np.array(positions, int).reshape(-1, S).T


def level_owner(groupings: list[Grouping]) -> Array:
    """Return the grouping that each effect belongs to, in the vector that holds them all end to end."""
    return np.repeat(np.arange(len(groupings)), [len(grouping.levels) for grouping in groupings])


def level_marks(groupings: list[Grouping]) -> list[Array]:
    """Return the design matrix of each grouping's effects, which is (strata, levels)."""
    return [grouping.level[:, None] == np.arange(len(grouping.levels)) for grouping in groupings]


def level_sets(level: Array) -> list[Array]:
    """Split the levels of (strata, periods) into sets, so that no stratum has two levels in one set.

    Each set is (strata,): the stratum's level in it, or -1.
    """
    sets: list[Array] = []
    for code in np.unique(level[level >= 0]):
        strata = (level == code).any(axis=1)
        with_room = next((each for each in sets if (each[strata] < 0).all()), None)
        if with_room is None:
            with_room = np.full(len(level), -1)
            sets.append(with_room)
        with_room[strata] = code
    return sets
