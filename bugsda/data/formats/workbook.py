"""From a sheet of an xlsx workbook to rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice, repeat
from typing import Any, NamedTuple

from bugsda.data.account import FileAccount
from bugsda.data.formats.delimited import ROWS_SEARCHED_FOR_HEADER, Row
from bugsda.data.formats.source import Source
from bugsda.data.table import UNSAVED
from bugsda.errors import InputError, listing, suggestion
from bugsda.files import MAX_FILE_BYTES

_NOTES = re.compile(
    r"(?i)[\W_\d]*(read[ _-]?me|meta[ _-]?data|(data )?dictionary|code ?book|about|legend|instructions?|description"
    r"|documentation|notes?|info(rmation)?|key|cover|contents)([\W_]+(first|sheet|page))?[\W_\d]*"
)
_NEVER_CALCULATED = 124519  # the calcId that XlsxWriter and openpyxl give a workbook


@dataclass
class Merge:
    """A merged range, by line numbers and by column positions from 0, the ends included."""

    top: int
    bottom: int
    left: int
    right: int


class Sheet(NamedTuple):
    """The contents of one sheet."""

    title: str
    rows: list[Row]  # those that are not blank, all of one width
    merges: list[Merge]


def read_sheet(source: Source, account: FileAccount) -> Sheet:
    """Return the sheet that the config names, or else the only one that holds a table."""
    path = source.path
    if not source.content.startswith(b"PK"):
        raise InputError(f"{path} is an old or protected Excel file. Save it as plain .xlsx or CSV.")
    try:
        archive = zipfile.ZipFile(io.BytesIO(source.content))
        if sum(part.file_size for part in archive.infolist()) > 5 * MAX_FILE_BYTES:
            raise InputError(f"{path} unpacks to more than 1 GB. Save the sheet you need as CSV.")
        with warnings.catch_warnings(action="ignore"):
            sheets = _sheets(source, values=True)
            title = _sheet_title(sheets, source, account)
            page = sheets[title]
            grid = [list(map(_cell_text, row)) for row in page.iter_rows()]
            # openpyxl's fast reader leaves out merged ranges, and gives either formulas or their values.
            xml = archive.read(page._worksheet_path)
            if re.search(rb"<(\w+:)?f[ >/]", xml):
                _mark_unsaved(grid, values=page, formulas=_sheets(source, values=False)[title])
            merges = _merges(xml)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for damaged files
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
    rows = [(line, cells) for line, cells in enumerate(grid, 1) if "".join(cells).strip()]
    width = max((len(cells) for _, cells in rows), default=0)
    for _, cells in rows:
        cells.extend(repeat("", width - len(cells)))
    return Sheet(title, rows, merges)


def _sheets(source: Source, values: bool) -> dict[str, Any]:
    """Return openpyxl's sheets by title, with either the formulas' saved values or the formulas themselves."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(source.content), read_only=True, data_only=values)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs record a wrong size
    return {page.title: page for page in book.worksheets}


def _merges(xml: bytes) -> list[Merge]:
    from openpyxl.utils import range_boundaries

    ranges = re.findall(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)", xml)
    corners = (range_boundaries(found.decode()) for found in ranges)
    return [Merge(top=top, bottom=bottom, left=left - 1, right=right - 1) for left, top, right, bottom in corners]


class _Formula(NamedTuple):
    """A cell that holds a formula."""

    row: int  # from 0
    column: int
    text: str
    saved: Any  # openpyxl's cell, with the value that was saved for it


def _formulas_in(values: Any, formulas: Any) -> list[_Formula]:
    found = []
    for row, (saved_cells, cells) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True)):
        for column, (saved, cell) in enumerate(zip(saved_cells, cells, strict=True)):
            if cell.data_type == "f":
                text = getattr(cell.value, "text", cell.value)  # an array formula is an object
                found.append(_Formula(row, column, str(text), saved))
    return found


def _mark_unsaved(grid: list[list[str]], values: Any, formulas: Any) -> None:
    """Mark the formulas that have no value. Programs that cannot work them out store nothing, or 0 for every one."""
    found = _formulas_in(values, formulas)
    never_opened = getattr(formulas.parent.calculation, "calcId", None) == _NEVER_CALCULATED
    all_are_stand_ins = never_opened and len(found) > 1 and all(formula.saved.value == 0 for formula in found)
    for formula in found:
        has_no_value = formula.saved.value is None and formula.saved.data_type != "str"  # "str" is empty text
        if all_are_stand_ins or has_no_value:
            grid[formula.row][formula.column] = f"{UNSAVED}{formula.text[:60]}"


def _is_notes(title: str, page: Any) -> bool:
    """Return whether the sheet is named as notes are, or is prose down one column."""
    rows = [[str(cell) for cell in row if cell is not None] for row in islice(page.values, ROWS_SEARCHED_FOR_HEADER)]
    has_prose = any(len(cell.split()) >= 4 for row in rows for cell in row)
    is_lone_text = [len(row) == 1 and not re.fullmatch(r"[\d.]+", row[0]) for row in rows if row]
    return bool(_NOTES.fullmatch(title)) or (has_prose and sum(is_lone_text) > 0.8 * len(is_lone_text))


def _named_sheet(titles: list[str], wanted: str, source: Source) -> str:
    """Return the title of the sheet that the config gives by its title or by its number from 1."""
    for title in titles:
        if title.strip().casefold() == wanted.strip().casefold():
            return title
    if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise InputError(f"{source.path} has no sheet '{wanted}'. {suggestion(wanted, titles, 'Its sheets are')}")


def _sheet_title(sheets: dict[str, Any], source: Source, account: FileAccount) -> str:
    if source.sheet is not None:
        return _named_sheet(list(sheets), source.sheet, source)
    used = [title for title, page in sheets.items() if any(map(any, page.values))]
    if len(used) < 2:
        return (used or list(sheets))[0]
    tables = [title for title in used if not _is_notes(title, sheets[title])]
    way_out = f"Name one with data.{source.sheet_key}." if source.sheet_key else "Save the one you need by itself."
    if len(tables) != 1:
        raise InputError(f"{source.path} has several sheets: {listing(used)}. {way_out}")
    chosen = tables[0]
    notes = listing(title for title in used if title != chosen)
    settings = {source.sheet_key: chosen} if source.sheet_key else {}
    account.guess(f"sheet '{chosen}' is read, and the rest ({notes}) taken for notes. {way_out}", **settings)
    return chosen


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")  # shown with leading zeros
        return str(int(Decimal(repr(value)))).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else str(value)


def fill_merged(rows: list[Row], merges: list[Merge]) -> dict[int, list[int]]:
    """Give every cell of a merged range its value. Return the lines that were filled, by the column's position."""
    if not merges:
        return {}
    by_line = dict(rows)
    last_line, _ = rows[-1]
    filled = defaultdict(list)
    for merge in merges:
        top_cells = by_line.get(merge.top, [])
        if merge.left >= len(top_cells):
            continue
        value = top_cells[merge.left]
        for line in range(merge.top, min(merge.bottom, last_line) + 1):
            cells = by_line.get(line, [])
            first = merge.left + 1 if line == merge.top else merge.left
            for at in range(first, min(merge.right + 1, len(cells))):
                cells[at] = value
                filled[at].append(line)
    return filled


def _one_heading(upper: str, lower: str) -> str:
    if upper and lower and upper != lower:
        return f"{upper} {lower}"
    return upper or lower


def join_tiers(header: list[str], line: int, body: list[Row], merges: list[Merge]) -> tuple[list[str], list[Row]]:
    """Return the header on this line and the body. One that is merged downward has two tiers, as "Night" over 1, 2."""
    if not body:
        return header, body
    next_line, lower_tier = body[0]
    if not any(merge.top == line and merge.bottom >= next_line for merge in merges):
        return header, body
    return [_one_heading(upper, lower.strip()) for upper, lower in zip(header, lower_tier, strict=True)], body[1:]
