"""From a CSV, TSV, whitespace or xlsx file to a `Table`: the delimiter, the header and the rows."""

import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from bugsda.data.table import LOGICAL, Table, is_missing, mapped, to_number
from bugsda.errors import InputError, Problems, listing, suggestion
from bugsda.files import MAX_FILE_BYTES, decode, read_bytes

Row = tuple[int, list[str]]  # the line number and the cells

ROWS_SEARCHED_FOR_HEADER = 30
MAX_CELLS = 50_000_000
UNNAMED = "(column {})"


def read_table(path: Path, known: Iterable[str], sheet: str | None = None) -> Table:
    """Read a table whose header is likely to hold one of the `known` column names."""
    content, words = read_bytes(path), {word.casefold() for word in known}
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or protected Excel file. Save it as plain .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        delimiter = "xlsx"
        name, rows = _workbook_rows(content, path, sheet)
    else:
        name = str(path)
        delimiter, rows = _text_rows(decode(content, path), name, words)
    if not rows:
        raise InputError(f"{name} is empty. It needs a header and a row of data.")
    at = _header_row(rows, words)
    notes = [f"{name}, line {line}: read as a title: {' '.join(cells).strip()[:60]}" for line, cells in rows[:at]]
    header = [_clean(cell) for cell in rows[at][1]]
    if _is_data(header):
        header, body = [""] * len(header), rows[at:]
    else:
        body = rows[at + 1 :]
    if not body:
        raise InputError(f"{name} has a header but no rows of data.")
    if delimiter == " " and all(len(cells) == len(header) + 1 for _, cells in body):
        header = ["", *header]  # R's write.table gives row names no heading
    return Table(name, _columns(name, header, body), np.array([line for line, _ in body]), delimiter, notes)


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip(" \t\n\u200b\ufeff")


def _split(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        if "".join(cells).strip():
            yield line, cells
        line = reader.line_num + 1


def _text_rows(text: str, name: str, known: set[str]) -> tuple[str, list[Row]]:
    try:
        if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):
            delimiter, text = declared[1], text[declared.end() :]
        else:
            delimiter = _delimiter(text[:200_000], known)
        rows = list(_split(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as a table ({error}). Look for an unclosed quote.") from None
    if '"' in text:
        _refuse_swallowed_rows(name, rows, delimiter)
    return delimiter, rows


def _refuse_swallowed_rows(name: str, rows: list[Row], delimiter: str) -> None:
    """An unclosed quote in a notes column would otherwise take the rows below it along."""
    for line, cells in rows:
        for cell in cells:
            if "\n" in cell and any(part.count(delimiter) >= max(2, len(cells) - 1) for part in cell.split("\n")):
                raise InputError(f"{name}, line {line}: a quote opens here and runs over later rows. Close it.")


def _delimiter(text: str, known: set[str]) -> str:
    """The separator that lays a known heading bare, or else gives most lines one width of several cells."""

    def merit(delimiter: str) -> tuple[bool, float]:
        try:
            rows = [cells for _, cells in islice(_split(text, delimiter), 200)]
        except csv.Error:
            return False, 0.0
        several = Counter(len(cells) for cells in rows if len(cells) > 1)
        share = max(several.values(), default=0) / max(len(rows), 1)
        head = [cells for cells in rows[:ROWS_SEARCHED_FOR_HEADER] if len(cells) > 1]
        named = any(_clean(cell).casefold() in known for cells in head for cell in cells)
        return named, share

    merits = {delimiter: merit(delimiter) for delimiter in "\t;,| "}
    best = max("\t;,|", key=merits.__getitem__)
    (named, share), (spaces_named, spaces_share) = merits[best], merits[" "]
    by_spaces = spaces_named if share > 0.5 else spaces_named or spaces_share >= 0.5
    return " " if by_spaces and not named and spaces_share >= 0.25 else best


def _workbook_rows(content: bytes, path: Path, sheet: str | None) -> tuple[str, list[Row]]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 5 * MAX_FILE_BYTES:
            raise InputError(f"{path} unpacks to more than 1 GB. Save the sheet you need as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {page.title: page for page in book.worksheets}
            for page in sheets.values():
                page.reset_dimensions()  # some programs record a wrong size
            title = _sheet_title(sheets, sheet, path)
            grid = [[_cell_text(cell) for cell in row] for row in sheets[title].iter_rows()]
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for damaged files
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
    rows = [(line, cells) for line, cells in enumerate(grid, 1) if "".join(cells).strip()]
    width = max((len(cells) for _, cells in rows), default=0)
    return f"{path} (sheet '{title}')", [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _sheet_title(sheets: dict[str, Any], wanted: str | None, path: Path) -> str:
    if wanted is None:
        used = [title for title, page in sheets.items() if any(any(row) for row in page.values)]
        if len(used) > 1:
            raise InputError(
                f"{path} has several sheets: {listing(used)}. "
                "Name one with data.sheet, data.strata_sheet or data.occasions_sheet."
            )
        return (used or list(sheets))[0]
    for title in sheets:
        if title.strip().casefold() == wanted.strip().casefold():
            return title
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return list(sheets)[int(wanted) - 1]
    raise InputError(f"{path} has no sheet '{wanted}'. {suggestion(wanted, sheets, 'Its sheets are')}")


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")  # shown with leading zeros
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else str(value)


def _is_data(cells: list[str]) -> bool:
    """Whether a row ends as a capture history does, and so is not a header."""
    filled = [_clean(cell) for cell in cells if cell.strip()]
    if not filled or any(re.fullmatch(r"(?i)y[._]?0*1", cell) for cell in filled):
        return False
    last = filled[-1]
    return is_missing(last) or last.casefold() in LOGICAL or bool(re.fullmatch(r"[01][01.]*", last))


def _header_row(rows: list[Row], known: set[str]) -> int:
    """Skip titles. A row that holds data is never taken for one."""
    head = [[_clean(cell) for cell in cells] for _, cells in rows[:ROWS_SEARCHED_FOR_HEADER]]
    filled = [sum(map(bool, cells)) for cells in head]
    usual = sorted(filled)[len(filled) // 2]
    widths = Counter(map(len, head))
    for at, cells in enumerate(head):
        fits = widths[len(cells)] + widths[len(cells) + 1] > (len(head) - at) / 2
        if fits and filled[at] >= min(usual, 2) and known & {cell.casefold() for cell in cells}:
            return at
        if filled[at] and sum(not np.isnan(to_number(cell)) for cell in cells) > filled[at] / 2:
            break
    return next(at for at, cells in enumerate(head) if filled[at] >= usual or _is_data(cells))


def _columns(name: str, header: list[str], body: list[Row]) -> dict[str, Any]:
    named = max((at + 1 for at, cell in enumerate(header) if cell), default=len(header))
    if named * len(body) > MAX_CELLS:
        raise InputError(f"{name} has more than {MAX_CELLS:,} cells. Remove the columns that are not needed.")
    problems = Problems()
    for line, cells in body:
        if len(cells) < named or (len(cells) > named and "".join(cells[named:]).strip()):
            problems.add(
                f"{name}, line {line}: {len(cells)} cells where the header has {named} "
                f"('{','.join(cells)[:60]}'). Give every row a cell for each column, NA if it has no value."
            )
    for column, times in Counter(filter(None, header)).items():
        if times > 1:
            problems.add(f"{name}: the header has column '{column}' {times} times. Rename or remove one.")
    problems.raise_any()
    columns = {}
    for at, heading in enumerate(header[:named]):
        values = mapped(np.array([cells[at] for _, cells in body], dtype=object), _clean)
        if heading or (values != "").any() or not any(header):
            columns[heading or UNNAMED.format(at + 1)] = values
    return columns
