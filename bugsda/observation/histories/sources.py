"""Finding a column of the detection formula among the study's tables."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Study, Table
from bugsda.data.table import mapped
from bugsda.errors import suggestion
from bugsda.formulas.columns import Factor, Value, complete_column, level_name, numbers_of, read_column
from bugsda.formulas.syntax import Formula


def home_of(name: str, study: Study, formula: Formula, tables: dict[str, Table], words: Iterable[str]) -> str:
    """Return the role of the first of the tables that has this column. `words` are the names that need none."""
    homes = [role for role, table in tables.items() if table.find(name)]
    if not homes:
        known = [*words, *(column for table in tables.values() for column in table.columns)]
        raise formula.error(f"no data file has a column '{name}'. {suggestion(name, known, 'There are')}")
    home, *others = homes
    if home == "strata":
        for role in others:
            _refuse_disagreement(name, study, formula, _rows_in_strata(study, role))
    return home


class RowsInStrata(NamedTuple):
    """The rows of a table that is finer than the strata's, each with a stratum that uses it."""

    table: Table
    row: Array
    stratum: Array


def _rows_in_strata(study: Study, role: str) -> RowsInStrata:
    if role == "animals":
        return RowsInStrata(study.animals, np.arange(study.n), study.stratum)
    if study.space and role == "traps":
        stratum, trap = np.nonzero(study.space.row >= 0)
        return RowsInStrata(study.space.traps, study.space.row[stratum, trap], stratum)
    assert study.occasions is not None and study.occasion_row is not None
    stratum, k = np.nonzero(study.sampled)
    return RowsInStrata(study.occasions, study.occasion_row[stratum, k], stratum)


def _refuse_disagreement(name: str, study: Study, formula: Formula, finer: RowsInStrata) -> None:
    """Refuse a column of the strata that is repeated in a finer table, unless it says the same there."""

    def spellings(table: Table) -> Array:
        return mapped(table.columns[table.need(name, "")], level_name)

    if (spellings(study.strata)[finer.stratum] != spellings(finer.table)[finer.row]).any():
        raise formula.error(
            f"{study.strata.name} and {finer.table.name} both have '{name}', with different values. Rename one."
        )


def occasion_values(study: Study, name: str, as_factor: bool) -> Value:
    """Return (strata, occasions): a column of the occasions table, with NaN where there was no such occasion.

    If all the strata share the table's rows, the first axis has length 1.
    """
    table = study.occasions
    rows = study.occasion_row
    assert table is not None and rows is not None
    column = table.need(name, "")
    complete_column(table.take(np.unique(rows[rows >= 0])), column, as_factor)  # refuses a gap in the rows in use
    value = read_column(table, column, as_factor)
    if ((rows == rows.max(axis=0)) | (rows < 0)).all():
        rows = rows.max(axis=0, keepdims=True)
    numbers = np.append(numbers_of(value), np.nan)[rows]  # row -1 is the NaN
    return Factor(numbers, value.levels) if isinstance(value, Factor) else numbers
