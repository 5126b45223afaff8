"""A table of text cells that remembers where each came from."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.account import FileAccount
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
_THOUSANDS = r"[+-]?[1-9]\d{0,2}%s\d{3}"


def clean(cell: str) -> str:
    if cell.isascii():
        return cell.strip(" \t\n")
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip(" \t\n\u200b\ufeff")


def is_missing(cell: str) -> bool:
    return cell in _MISSING


def to_number(cell: str) -> float:
    """The cell's value, with a point or a comma as the decimal mark; NaN if it is no finite number."""
    cell = cell.replace("\u2212", "-")
    if _NUMBER.fullmatch(cell):
        value = float(cell.replace(",", "."))
        return value if np.isfinite(value) else np.nan
    return LOGICAL.get(cell.casefold(), np.nan)


def to_flag(cell: str) -> float:
    """As `to_number`, with yes and no as 1 and 0."""
    return _YES_NO.get(cell.casefold(), to_number(cell))


def is_mark(cell: str) -> bool:
    """Whether the cell could be one occasion of a history."""
    return is_missing(cell) or to_number(cell) in (0, 1)


def is_history(cell: str) -> bool:
    return bool(re.fullmatch(r"'?[01.-]{2,}", cell)) and canonical(cell) not in ("0", "1", "-1")


def canonical(cell: str) -> str:
    """One spelling for 2001 and 2001.0. Leading zeros are kept: 007 is not 7."""
    whole = _WHOLE.fullmatch(cell)
    return (whole[1] or whole[2]) if whole else cell


def folded(cell: str) -> str:
    """A name without its case, spacing, width and final full stop. Two that fold alike are surely one."""
    return "".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".")


def loosely(cell: str) -> str:
    """What is left of a name without its case, spacing and leading zeros, to find near misses.

    A minus sign stays, and so does a break between two numbers: a0_12 is not a1_2.
    """
    if cell.isascii() and cell.isalnum():  # most tags, which are many
        return _LEADING_ZEROS.sub("", cell.lower())
    sign = "-" if re.match(r"-\d", cell) else ""
    parts = folded(_BETWEEN_NUMBERS.sub("|", cell))
    return sign + _LEADING_ZEROS.sub("", parts.replace("_", "").replace("-", ""))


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
    repeated: dict[str, int] = field(default_factory=dict)  # headings that stand more than once, and how often
    account: FileAccount = field(default_factory=FileAccount)
    filled: dict[str, list[int]] = field(default_factory=dict)  # the lines whose cells repeat a merged one
    files: Array | None = None  # each row's file, where several were stacked
    _coded: dict[str, tuple[Array, Array, Array]] = field(default_factory=dict, init=False, repr=False)
    _rewritten: dict[tuple[str, object], tuple[Array, "Table"]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, name: str, columns: dict[str, Iterable[Any]]) -> "Table":
        cells = {column: text_array(values) for column, values in columns.items()}
        return cls(name, cells, np.arange(len(next(iter(cells.values())))) + 2)

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *names: str) -> str | None:
        """The first of `names` that is a column, in whatever case the header has it."""
        for name in names:
            alike = [name] if name in self.columns else [c for c in self.columns if c.casefold() == name.casefold()]
            if len(alike) > 1:
                raise InputError(f"{self.name}: '{name}' could be any of {', '.join(alike)}. Rename one.")
            if alike and (times := self.repeated.get(alike[0])):
                raise InputError(
                    f"{self.name}: the header has column '{alike[0]}' {times} times. Rename or remove one."
                )
            if alike:
                return alike[0]
        return None

    def find_all(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that are columns, in the order given and as the header has them."""
        return [column for name in names if (column := self.find(name))]

    def row_names(self) -> str | None:
        """The first column, if it is what R or pandas writes or reads back as row names."""
        first = next(iter(self.columns), None)
        named = first in ("(column 1)", "X", "...1", "Unnamed: 0", "rownames", "Row.names") and len(self.columns) > 1
        return first if first and named and len(set(self.columns[first])) == len(self) else None

    def need(self, name: str, purpose: str) -> str:
        column = self.find(name)
        if column is None:
            hint = suggestion(name, self.columns, "Its columns are")
            raise InputError(f"{self.name} has no column '{name}', needed for {purpose}. {hint}")
        return column

    def where(self, row: int | np.integer, column: str | None = None) -> str:
        name = self.name if self.files is None else self.files[row]
        return f"{name}, line {self.lines[row]}" + (f", column '{column}'" if column else "")

    def take(self, rows: Array) -> "Table":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        files = None if self.files is None else self.files[rows]
        taken = replace(self, columns=columns, lines=self.lines[rows], files=files)
        for name, (cells, codes, distinct) in self._coded.items():
            if self.columns.get(name) is cells:
                taken.remember(name, codes[rows], distinct)
        return taken

    def remember(self, column: str, codes: Array, cells: Array) -> None:
        """Note that the column is `cells[codes]`, where no cell repeats. That saves `coded` from comparing texts."""
        own, used = pd.factorize(codes)
        self._coded[column] = self.columns[column], own, cells[used]

    def with_columns(self, columns: dict[str, Array]) -> "Table":
        return replace(self, columns=self.columns | columns)

    def stacked(self, columns: list[str], name: str) -> "Table":
        """A table of one column, which has the first row's cells of these columns, then the second's, and so on."""
        cells = np.column_stack([self.columns[column] for column in columns]).ravel()
        rows = replace(self, columns={}).take(np.repeat(np.arange(len(self)), len(columns)))
        return rows.with_columns({name: cells})

    def without(self, rows: Array, reason: str) -> "Table":
        """The table less the rows where `rows` is true, which its account then lists under `reason`."""
        if not rows.any():
            return self
        lines = self.lines if self.files is None else np.arange(len(self))
        gone = pd.unique(lines[rows])
        self.account.leave_out(int((~np.isin(gone, lines[~rows])).sum()), reason)
        return self.take(np.flatnonzero(~rows))

    def coded(self, column: str) -> tuple[Array, Array]:
        """Each row's place among the column's distinct cells, and those. Many checks ask, so it is kept."""
        cells = self.columns[column]
        if column not in self._coded or self._coded[column][0] is not cells:
            codes, distinct = pd.factorize(cells)
            self._coded[column] = cells, codes, distinct
        return self._coded[column][1:]

    def distinct(self, column: str) -> Array:
        return self.coded(column)[1]

    def each(self, column: str, function: Callable[[str], Any], dtype: Any = object) -> Array:
        """As `mapped`, for a column."""
        codes, distinct = self.coded(column)
        return np.fromiter(map(function, distinct), dtype, len(distinct))[codes]

    def rewritten(self, column: str, function: Callable[[str], str]) -> "Table":
        """A table of that one column, with `function` of each cell. It is kept, as `coded` is."""
        cells = self.columns[column]
        if (column, function) not in self._rewritten or self._rewritten[column, function][0] is not cells:
            self._rewritten[column, function] = cells, replace(self, columns={column: self.each(column, function)})
        return self._rewritten[column, function][1]

    def missing(self, column: str) -> Array:
        return self.each(column, _MISSING.__contains__, bool)

    def groups(self, columns: list[str], within: Array | None = None) -> Array:
        """A number from 0 for each combination of these columns' cells, within the groups given."""
        codes = np.zeros(len(self), int) if within is None else within
        for column in columns:
            own, distinct = self.coded(column)
            codes = pd.factorize(codes * len(distinct) + own)[0]
        return codes

    def complain(self, problems: Problems, rows: Array, column: str, complaint: str) -> None:
        """Add a problem for each row where `rows` is true, quoting the cell."""
        for row in np.flatnonzero(rows):
            problems.add(f"{self.where(row, column)}: '{self.columns[column][row][:60]}' {complaint}")

    def refuse(self, rows: Array, column: str, complaint: str) -> None:
        problems = Problems()
        self.complain(problems, rows, column, complaint)
        problems.raise_any()

    def refuse_errors(self, column: str) -> None:
        """A spreadsheet's error value is no datum, and neither is a formula that it never worked out."""
        cells = self.columns[column]
        text = "".join(self.distinct(column))
        suspects: list[str] = list(self.distinct(column)) if "#" in text or "Err:" in text else []
        if unsaved := [cell for cell in suspects if cell.startswith(UNSAVED)]:
            raise InputError(
                f"{self.where(np.argmax(cells == unsaved[0]), column)}: the formula {unsaved[0].removeprefix(UNSAVED)} "
                "was saved without its value. Open the workbook in Excel or LibreOffice, recalculate, and save it."
            )
        if errors := set(filter(_ERROR.fullmatch, suspects)):
            complaint = "is a spreadsheet's error value. Mend the cell, or write NA."
            self.refuse(mapped(cells, errors.__contains__, bool), column, complaint)

    def numbers(self, column: str) -> Array:
        """The column as numbers, NaN where it is missing."""
        self.refuse_errors(column)
        cells = self.columns[column]
        values = self.each(column, to_number, float)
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
        cells = set(self.distinct(column))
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

    def counts(self, column: str, most: int, signed: bool = False, hint: str = "") -> Array:
        """The column as whole numbers up to `most`, none missing."""
        values = self.numbers(column)
        least = -most if signed else 0
        wrong = ~((values >= least) & (values <= most) & (values == np.round(values)))
        self.refuse(wrong, column, f"should be a whole number from {least:,} to {most:,}. {hint}".strip())
        return values.astype(int)


def has_code(table: Table, column: str, codes: list[str]) -> Array:
    """Whether each row's cell is one of these, whatever its case and spacing."""
    wanted = {folded(canonical(code)) for code in codes}
    return table.each(column, lambda cell: folded(canonical(cell)) in wanted, bool)
