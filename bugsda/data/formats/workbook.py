"""From a sheet of an xlsx workbook to rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import Any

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


@dataclass
class Merge:
    """A merged range, by line numbers and by column positions from 0, the ends included."""

    top: int
    bottom: int
    left: int
    right: int


def workbook_rows(source: Source, account: FileAccount) -> tuple[str, list[Row], list[Merge]]:
    """The sheet's title, its rows, all of one width, and its merged ranges."""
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
            grid = [[_cell_text(cell) for cell in row] for row in sheets[title].iter_rows()]
            # openpyxl's fast reader leaves out merged ranges, and gives either formulas or their values.
            xml = archive.read(sheets[title]._worksheet_path)
            if re.search(rb"<(\w+:)?f[ >/]", xml):
                _mark_unsaved(grid, sheets[title], _sheets(source, values=False)[title])
            merges = _merges(xml)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for damaged files
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
    rows = [(line, cells) for line, cells in enumerate(grid, 1) if "".join(cells).strip()]
    width = max((len(cells) for _, cells in rows), default=0)
    return title, [(line, cells + [""] * (width - len(cells))) for line, cells in rows], merges


def _sheets(source: Source, values: bool) -> dict[str, Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(source.content), read_only=True, data_only=values)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs record a wrong size
    return {page.title: page for page in book.worksheets}


def _merges(xml: bytes) -> list[Merge]:
    from openpyxl.utils import range_boundaries

    ranges = re.findall(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)", xml)
    corners = (range_boundaries(found.decode()) for found in ranges)
    return [Merge(top, bottom, left - 1, right - 1) for left, top, right, bottom in corners]


def _mark_unsaved(grid: list[list[str]], values: Any, formulas: Any) -> None:
    """Programs that write formulas and cannot work them out store nothing, or 0 for every one."""
    found = [
        (cells, at, saved, getattr(cell.value, "text", cell.value))
        for cells, saved_row, row in zip(grid, values.iter_rows(), formulas.iter_rows(), strict=True)
        for at, (saved, cell) in enumerate(zip(saved_row, row, strict=True))
        if cell.data_type == "f"
    ]
    never_opened = getattr(formulas.parent.calculation, "calcId", None) == 124519  # XlsxWriter's and openpyxl's mark
    blind = never_opened and len(found) > 1 and all(saved.value == 0 for _, _, saved, _ in found)
    for cells, at, saved, formula in found:
        if blind or (saved.value is None and saved.data_type != "str"):  # "str" is a result of empty text
            cells[at] = f"{UNSAVED}{str(formula)[:60]}"


def _is_notes(title: str, page: Any) -> bool:
    """Named as notes are, or prose down one column."""
    rows = [[cell for cell in row if cell is not None] for row in islice(page.values, ROWS_SEARCHED_FOR_HEADER)]
    prose = any(len(str(cell).split()) >= 4 for row in rows for cell in row)
    alone = [len(row) == 1 and not re.fullmatch(r"[\d.]+", str(row[0])) for row in rows if row]
    return bool(_NOTES.fullmatch(title)) or (prose and sum(alone) > 0.8 * len(alone))


def _sheet_title(sheets: dict[str, Any], source: Source, account: FileAccount) -> str:
    if (wanted := source.sheet) is not None:
        for title in sheets:
            if title.strip().casefold() == wanted.strip().casefold():
                return title
        if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
            return list(sheets)[int(wanted) - 1]
        raise InputError(f"{source.path} has no sheet '{wanted}'. {suggestion(wanted, sheets, 'Its sheets are')}")
    used = [title for title, page in sheets.items() if any(any(row) for row in page.values)]
    if len(used) < 2:
        return (used or list(sheets))[0]
    tables = [title for title in used if not _is_notes(title, sheets[title])]
    way_out = f"Name one with data.{source.sheet_key}." if source.sheet_key else "Save the one you need by itself."
    if len(tables) != 1:
        raise InputError(f"{source.path} has several sheets: {listing(used)}. {way_out}")
    notes = listing(title for title in used if title != tables[0])
    settings = {source.sheet_key: tables[0]} if source.sheet_key else {}
    account.guess(f"sheet '{tables[0]}' is read, and the rest ({notes}) taken for notes. {way_out}", **settings)
    return tables[0]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")  # shown with leading zeros
        return str(int(Decimal(repr(value)))).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else str(value)


def fill_merged(rows: list[Row], merges: list[Merge]) -> dict[int, list[int]]:
    """Give every cell of a merged range its value. Returns the lines that were filled in each column."""
    by_line, filled = dict(rows) if merges else {}, defaultdict(list)
    for merge in (merge for merge in merges if merge.top in by_line and merge.left < len(by_line[merge.top])):
        value = by_line[merge.top][merge.left]
        for line in range(merge.top, min(merge.bottom, rows[-1][0]) + 1):
            cells = by_line.get(line, [])
            for at in range(merge.left + (line == merge.top), min(merge.right + 1, len(cells))):
                cells[at] = value
                filled[at].append(line)
    return filled


def join_tiers(header: list[str], line: int, body: list[Row], merges: list[Merge]) -> tuple[list[str], list[Row]]:
    """A header that is merged downward has two tiers, as "Night" over 1, 2 and 3."""
    if not (body and any(merge.top == line and merge.bottom >= body[0][0] for merge in merges)):
        return header, body
    tiers = zip(header, body[0][1], strict=True)
    return [" ".join(dict.fromkeys(filter(None, (upper, lower.strip())))) for upper, lower in tiers], body[1:]
