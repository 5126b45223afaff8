"""A table of text cells that remembers where each came from."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.errors import InputError, Problems, suggestion

MISSING = frozenset({"", "na", ".", "-", "n/a", "#n/a", "nan", "null", "<na>", "\u2013", "\u2014"})
LOGICAL = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = r"[+-]?[1-9]\d{0,2}%s\d{3}"


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def to_number(cell: str) -> float:
    """The cell's value, with a point or a comma as the decimal mark; NaN if it is no finite number."""
    cell = cell.replace("\u2212", "-")
    if _NUMBER.fullmatch(cell):
        value = float(cell.replace(",", "."))
        return value if np.isfinite(value) else np.nan
    return LOGICAL.get(cell.casefold(), np.nan)


def canonical(cell: str) -> str:
    """One spelling for 2001 and 2001.0. Leading zeros are kept: 007 is not 7."""
    whole = re.fullmatch(r"(-?\d+)[.,]0{1,2}|(-?\d+)\.0+", cell)
    return (whole[1] or whole[2]) if whole else cell


def folded(cell: str) -> str:
    """A name without its case, spacing, width and final full stop. Two that fold alike are surely one."""
    return "".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".")


def loosely(cell: str) -> str:
    """What is left of a name without its case, spacing and leading zeros, to find near misses."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"[\s_-]+", "", folded(cell)))


def mapped(cells: Array, function: Callable[[str], Any], dtype: Any = object) -> Array:
    """`function` of each cell, worked out once for each distinct cell."""
    codes, distinct = pd.factorize(cells)
    return np.array([function(cell) for cell in distinct], dtype=dtype)[codes]


def text_array(cells: Iterable[Any]) -> Array:
    return np.array([str(cell) for cell in cells], dtype=object)


@dataclass
class Table:
    name: str
    columns: dict[str, Array]
    lines: Array
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, name: str, columns: dict[str, Iterable[Any]]) -> "Table":
        cells = {column: text_array(values) for column, values in columns.items()}
        return cls(name, cells, np.arange(len(next(iter(cells.values())))) + 2)

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *names: str) -> str | None:
        """The first of `names` that is a column, in whatever case the header has it."""
        for name in names:
            if name in self.columns:
                return name
            alike = [column for column in self.columns if column.casefold() == name.casefold()]
            if len(alike) > 1:
                raise InputError(f"{self.name}: '{name}' could be any of {', '.join(alike)}. Rename one.")
            if alike:
                return alike[0]
        return None

    def need(self, name: str, purpose: str) -> str:
        column = self.find(name)
        if column is None:
            hint = suggestion(name, self.columns, "Its columns are")
            raise InputError(f"{self.name} has no column '{name}', needed for {purpose}. {hint}")
        return column

    def where(self, row: int | np.integer, column: str | None = None) -> str:
        return f"{self.name}, line {self.lines[row]}" + (f", column '{column}'" if column else "")

    def take(self, rows: Array) -> "Table":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def missing(self, column: str) -> Array:
        return mapped(self.columns[column], is_missing, bool)

    def complain(self, problems: Problems, rows: Array, column: str, complaint: str) -> None:
        """Add a problem for each row where `rows` is true, quoting the cell."""
        for row in np.flatnonzero(rows):
            problems.add(f"{self.where(row, column)}: '{self.columns[column][row][:60]}' {complaint}")

    def refuse(self, rows: Array, column: str, complaint: str) -> None:
        problems = Problems()
        self.complain(problems, rows, column, complaint)
        problems.raise_any()

    def numbers(self, column: str) -> Array:
        """The column as numbers, NaN where it is missing."""
        cells = self.columns[column]
        values = mapped(cells, to_number, float)
        self.refuse(
            np.isnan(values) & ~self.missing(column),
            column,
            "is not a number. Write digits alone, without units or thousands separators.",
        )
        doubtful = self._doubtful_marks(column)
        if doubtful:
            self.refuse(
                mapped(cells, doubtful.__contains__, bool),
                column,
                "could have a decimal mark or a thousands separator. "
                "Save the column with a decimal point and no thousands separator.",
            )
        return values

    def _doubtful_marks(self, column: str) -> set[str]:
        """Cells such as 1,234 that the rest of the file does not settle."""
        cells = set(self.columns[column])
        commas, points = ({cell for cell in cells if mark in cell and cell != "."} for mark in ",.")
        if commas and points:
            return commas
        if commas and self.delimiter != ";":
            grouped = all(re.fullmatch(_THOUSANDS % ",", cell) for cell in commas)
            return commas if grouped and not self._has_decimal_commas() else set()
        grouped = all(re.fullmatch(_THOUSANDS % r"\.", cell) for cell in points)
        return points if points and grouped and self._has_decimal_commas() else set()

    def _has_decimal_commas(self) -> bool:
        return any(
            re.fullmatch(r"-?\d+,\d+", cell) and not re.fullmatch(_THOUSANDS % ",", cell)
            for cells in self.columns.values()
            for cell in set(cells)
        )

    def counts(self, column: str, most: int, signed: bool = False) -> Array:
        """The column as whole numbers up to `most`, none missing."""
        values = self.numbers(column)
        least = -most if signed else 0
        wrong = ~((values >= least) & (values <= most) & (values == np.round(values)))
        self.refuse(wrong, column, f"should be a whole number from {least:,} to {most:,}.")
        return values.astype(int)
