"""Cells of text and how they are read, and the `Table` of them that remembers where each came from."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.account import FileAccount
from bugsda.data.decimal_marks import ambiguous_numbers
from bugsda.errors import InputError, Problems, suggestion

_MISSING = frozenset(  # in every mixture of cases, so that a look-up is all that a cell costs
    "".join(letters)
    for word in ("", "na", ".", "-", "n/a", "#n/a", "nan", "null", "<na>", "\u2013", "\u2014")
    for letters in product(*zip(word, word.upper(), strict=True))
)
LOGICAL = {"true": 1.0, "false": 0.0}
UNSAVED = "#FORMULA "  # stands before a workbook's formula that was saved without its value
_ERROR = re.compile(r"#(REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!|FIELD!|#{3,})|Err:\d{3}")
_YES_NO = {"yes": 1.0, "y": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "f": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"(-?\d+)[.,]0{1,2}|(-?\d+)\.0+")
_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
_BETWEEN_NUMBERS = re.compile(r"(?<=\d)[\s_-]+(?=\d)")
_HEADINGS_OF_ROW_NAMES = ("(column 1)", "X", "...1", "Unnamed: 0", "rownames", "Row.names")


def clean(cell: str) -> str:
    """Return the cell without the spaces round it, and with one spelling for each accented letter."""
    if cell.isascii():
        return cell.strip(" \t\n")
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip(" \t\n\u200b\ufeff")


def is_missing(cell: str) -> bool:
    return cell in _MISSING


def to_number(cell: str) -> float:
    """Return the cell's value, with a point or a comma as the decimal mark; NaN if it is no finite number."""
    cell = cell.replace("\u2212", "-")
    if _NUMBER.fullmatch(cell):
        value = float(cell.replace(",", "."))
        return value if np.isfinite(value) else np.nan
    return LOGICAL.get(cell.casefold(), np.nan)


def to_flag(cell: str) -> float:
    """Return the cell's value as `to_number` does, with yes and no as 1 and 0."""
    return _YES_NO.get(cell.casefold(), to_number(cell))


def is_mark(cell: str) -> bool:
    """Return whether the cell could be one occasion of a history."""
    return is_missing(cell) or to_number(cell) in (0, 1)


def is_history(cell: str) -> bool:
    """Return whether the cell could be a whole history, such as 01.1. A number such as 1.0 is none."""
    return bool(re.fullmatch(r"'?[01.-]{2,}", cell)) and canonical(cell) not in ("0", "1", "-1")


def canonical(cell: str) -> str:
    """Return one spelling for 2001 and 2001.0. Leading zeros are kept: 007 is not 7."""
    whole = _WHOLE.fullmatch(cell)
    return (whole[1] or whole[2]) if whole else cell


def folded(cell: str) -> str:
    """Return a name without its case, spacing, width and final full stop. Two that fold alike are surely one."""
    return "".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".")


def loosely(cell: str) -> str:
    """Return what is left of a name without its case, spacing and leading zeros, to find near misses.

    A minus sign stays, and so does a break between two numbers: a0_12 is not a1_2.
    """
    if cell.isascii() and cell.isalnum():  # most tags, which are many
        return _LEADING_ZEROS.sub("", cell.lower())
    sign = "-" if re.match(r"-\d", cell) else ""
    parts = folded(_BETWEEN_NUMBERS.sub("|", cell))
    return sign + _LEADING_ZEROS.sub("", parts.replace("_", "").replace("-", ""))


def mapped(cells: Array, function: Callable[[str], Any], dtype: Any = object) -> Array:
    """Return `function` of each cell, worked out once for each distinct cell."""
    codes, distinct = pd.factorize(cells)
    return np.array([function(cell) for cell in distinct], dtype=dtype)[codes]


def text_array(cells: Iterable[Any]) -> Array:
    return np.array([str(cell) for cell in cells], dtype=object)


class Coded(NamedTuple):
    """A column as its distinct cells, so that a function is worked out only once for each. It is `distinct[codes]`."""

    codes: Array  # (rows,)
    distinct: Array  # in order of first appearance

    def cell(self, row: int) -> str:
        return self.distinct[self.codes[row]]

    def each(self, function: Callable[[str], Any], dtype: Any = object) -> Array:
        """Return `function` of each row's cell."""
        return np.fromiter(map(function, self.distinct), dtype, len(self.distinct))[self.codes]

    def take(self, rows: Array) -> "Coded":
        codes, used = pd.factorize(self.codes[rows])
        return Coded(codes, self.distinct[used])

    def rewritten(self, rewrite: Callable[[str], str]) -> "Coded":
        """Return the column that has `rewrite` of each cell."""
        codes, distinct = pd.factorize(text_array(map(rewrite, self.distinct)))
        return Coded(codes[self.codes], distinct)


Rewrite = Callable[[str], str] | None


class _Kept(NamedTuple):
    """A coding that a table keeps. It holds only while the column is still the very array that it was made from."""

    source: Array
    coded: Coded


@dataclass
class Table:
    """Columns of text, with each row's line in its file. A table with no rows is false."""

    name: str
    columns: dict[str, Array]  # each is (rows,)
    lines: Array  # (rows,)
    delimiter: str = ","
    repeated: dict[str, int] = field(default_factory=dict)  # headings that stand more than once, and how often
    account: FileAccount = field(default_factory=FileAccount)
    filled: dict[str, list[int]] = field(default_factory=dict)  # the lines whose cells repeat a merged one
    files: Array | None = None  # each row's file, where several were stacked
    _kept: dict[tuple[str, Rewrite], _Kept] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, name: str, columns: dict[str, Iterable[Any]]) -> "Table":
        """Return a table of these values as text, as if from a file whose first line is the header."""
        cells = {column: text_array(values) for column, values in columns.items()}
        rows = len(next(iter(cells.values())))
        return cls(name, cells, lines=np.arange(rows) + 2)

    def __len__(self) -> int:
        return len(self.lines)

    # Finding columns

    def find(self, *names: str) -> str | None:
        """Return the first of `names` that is a column, in whatever case the header has it."""
        for name in names:
            alike = [name] if name in self.columns else [c for c in self.columns if c.casefold() == name.casefold()]
            if not alike:
                continue
            if len(alike) > 1:
                raise InputError(f"{self.name}: '{name}' could be any of {', '.join(alike)}. Rename one.")
            column = alike[0]
            if times := self.repeated.get(column):
                raise InputError(f"{self.name}: the header has column '{column}' {times} times. Rename or remove one.")
            return column
        return None

    def find_all(self, names: Iterable[str]) -> list[str]:
        """Return those of `names` that are columns, in the order given and as the header has them."""
        return [column for column in map(self.find, names) if column]

    def need(self, name: str, purpose: str) -> str:
        """Return the column as `find` does, and refuse a table that lacks it."""
        column = self.find(name)
        if column is None:
            hint = suggestion(name, self.columns, "Its columns are")
            raise InputError(f"{self.name} has no column '{name}', needed for {purpose}. {hint}")
        return column

    def row_names(self) -> str | None:
        """Return the first column, if it is what R or pandas writes or reads back as row names."""
        if len(self.columns) < 2:
            return None
        first = next(iter(self.columns))
        if first in _HEADINGS_OF_ROW_NAMES and len(set(self.columns[first])) == len(self):
            return first
        return None

    # Tables made from this one

    def take(self, rows: Array) -> "Table":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        files = None if self.files is None else self.files[rows]
        taken = replace(self, columns=columns, lines=self.lines[rows], files=files)
        for (column, rewrite), kept in self._kept.items():
            if self.columns.get(column) is kept.source:
                taken._kept[column, rewrite] = _Kept(columns[column], kept.coded.take(rows))
        return taken

    def without(self, rows: Array, reason: str) -> "Table":
        """Return the table less the rows where `rows` is true, which its account then lists under `reason`."""
        if not rows.any():
            return self
        # The account counts lines of the file, and a line that gave several rows goes only with the last of them.
        lines = self.lines if self.files is None else np.arange(len(self))
        is_gone = ~np.isin(pd.unique(lines[rows]), lines[~rows])
        self.account.leave_out(int(is_gone.sum()), reason)
        return self.take(np.flatnonzero(~rows))

    def with_columns(self, columns: dict[str, Array]) -> "Table":
        return replace(self, columns=self.columns | columns)

    def renamed(self, names: list[str]) -> "Table":
        """Return the table with these names for all its columns. The account takes the new names too."""
        self.account.set_columns(names)
        return replace(self, columns=dict(zip(names, self.columns.values(), strict=True)))

    def stacked(self, columns: list[str], name: str) -> "Table":
        """Return a table of one column: the first row's cells of these columns, then the second's, and so on."""
        cells = np.column_stack([self.columns[column] for column in columns]).ravel()
        rows = np.repeat(np.arange(len(self)), len(columns))
        return replace(self, columns={}).take(rows).with_columns({name: cells})

    # Each distinct cell once

    def add_coded(self, column: str, coded: Coded) -> None:
        """Add a column whose coding is known. That saves `coded` from comparing texts."""
        self.columns[column] = coded.distinct[coded.codes]
        self._kept[column, None] = _Kept(self.columns[column], coded)

    def coded(self, column: str, rewrite: Rewrite = None) -> Coded:
        """Return the column's coding, after any `rewrite` of each cell. Many checks ask, so it is kept."""
        cells = self.columns[column]
        kept = self._kept.get((column, rewrite))
        if kept is not None and kept.source is cells:
            return kept.coded
        coded = self.coded(column).rewritten(rewrite) if rewrite else Coded(*pd.factorize(cells))
        self._kept[column, rewrite] = _Kept(cells, coded)
        return coded

    def distinct(self, column: str) -> Array:
        return self.coded(column).distinct

    def each(self, column: str, function: Callable[[str], Any], dtype: Any = object) -> Array:
        """Return `function` of each of the column's cells."""
        return self.coded(column).each(function, dtype)

    def missing(self, column: str) -> Array:
        return self.each(column, _MISSING.__contains__, bool)

    def groups(self, columns: list[str], within: Array | None = None) -> Array:
        """Return each row's number from 0 for its combination of these columns' cells, within the groups given."""
        groups = np.zeros(len(self), int) if within is None else within
        for column in columns:
            codes, distinct = self.coded(column)
            groups, _ = pd.factorize(groups * len(distinct) + codes)
        return groups

    # Refusing cells

    def where(self, row: int | np.integer, column: str | None = None) -> str:
        """Return the file, the line and any column, as a message begins with them."""
        name = self.name if self.files is None else self.files[row]
        line = f"{name}, line {self.lines[row]}"
        return f"{line}, column '{column}'" if column else line

    def complain(self, problems: Problems, rows: Array, column: str, complaint: str) -> None:
        """Add a problem for each row where `rows` is true, quoting the cell."""
        for row in np.flatnonzero(rows):
            problems.add(f"{self.where(row, column)}: '{self.columns[column][row][:60]}' {complaint}")

    def refuse(self, rows: Array, column: str, complaint: str) -> None:
        """Raise an error if `rows` is true anywhere, quoting those cells."""
        problems = Problems()
        self.complain(problems, rows, column, complaint)
        problems.raise_any()

    def refuse_errors(self, column: str) -> None:
        """Refuse a spreadsheet's error values, and the formulas that it never worked out."""
        distinct = self.distinct(column)
        text = "".join(distinct)
        if "#" not in text and "Err:" not in text:
            return
        if unsaved := [cell for cell in distinct if cell.startswith(UNSAVED)]:
            row = np.argmax(self.columns[column] == unsaved[0])
            raise InputError(
                f"{self.where(row, column)}: the formula {unsaved[0].removeprefix(UNSAVED)} "
                "was saved without its value. Open the workbook in Excel or LibreOffice, recalculate, and save it."
            )
        is_error = self.each(column, lambda cell: bool(_ERROR.fullmatch(cell)), bool)
        self.refuse(is_error, column, "is a spreadsheet's error value. Mend the cell, or write NA.")

    # Numbers

    def numbers(self, column: str) -> Array:
        """Return the column as numbers, NaN where it is missing."""
        self.refuse_errors(column)
        values = self.each(column, to_number, float)
        self.refuse(
            np.isnan(values) & ~self.missing(column),
            column,
            "is not a number. Write digits alone, without units or thousands separators.",
        )
        if ambiguous := ambiguous_numbers(self.distinct(column), self.columns.values(), self.delimiter):
            self.refuse(
                self.each(column, ambiguous.__contains__, bool),
                column,
                "could have a decimal mark or a thousands separator. "
                "Save the column with a decimal point and no thousands separator.",
            )
        return values

    def counts(self, column: str, most: int, signed: bool = False, hint: str = "") -> Array:
        """Return the column as whole numbers up to `most`, none missing."""
        values = self.numbers(column)
        least = -most if signed else 0
        is_count = (values >= least) & (values <= most) & (values == np.round(values))
        self.refuse(~is_count, column, f"should be a whole number from {least:,} to {most:,}. {hint}".strip())
        return values.astype(int)


def has_code(table: Table, column: str, codes: list[str]) -> Array:
    """Return whether each row's cell is one of these, whatever its case and spacing."""
    wanted = {folded(canonical(code)) for code in codes}
    return table.each(column, lambda cell: folded(canonical(cell)) in wanted, bool)
