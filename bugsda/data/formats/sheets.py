"""From a file's rows to a `Table`: its titles, its header and its columns."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import chain, pairwise

import numpy as np
import pandas as pd

from bugsda.data.account import FileAccount, Use
from bugsda.data.formats.delimited import ROWS_SEARCHED_FOR_HEADER, Row, has_stray_quote, no_collection, text_rows
from bugsda.data.formats.source import Source
from bugsda.data.formats.workbook import Merge, fill_merged, join_tiers, workbook_rows
from bugsda.data.table import LOGICAL, Table, clean, is_mark, is_missing, to_number
from bugsda.data.times import is_date
from bugsda.errors import InputError, Problems

MAX_CELLS = 50_000_000
UNNAMED = "(column {})"


@no_collection()
def read_table(source: Source, known: Iterable[str], headerless: bool = False) -> Table:
    """Read a table whose header is likely to hold one of the `known` column names."""
    account, name, words = source.new_account(), str(source.path), {word.casefold() for word in known}
    merges: list[Merge] = []
    if source.is_workbook:
        title, rows, merges = workbook_rows(source, account)
        name, delimiter = f"{name} (sheet '{title}')", "xlsx"
    else:
        delimiter, rows = text_rows(source.text, name, words)
    if not rows:
        raise InputError(f"{name} is empty. It needs a header and a row of data.")
    head = [[clean(cell) for cell in cells] for _, cells in rows[:ROWS_SEARCHED_FOR_HEADER]]
    at = _header_row(head, set() if headerless else words)
    for line, cells in rows[:at]:
        account.notes.append(f"{account.name}, line {line}: read as a title: {' '.join(cells).strip()[:60]}")
    if filled := fill_merged(rows[at:], merges):
        account.notes.append(f"{account.name}: {sum(map(len, filled.values()))} merged cells were filled.")
    if headerless or _is_data(head[at], head[at + 1 :], words):
        header, body = [""] * len(head[at]), rows[at:]
    else:
        header, body = join_tiers([clean(cell) for cell in rows[at][1]], rows[at][0], rows[at + 1 :], merges)
    account.rows = len(body)
    if any(map(_is_text, header)):
        headings = rows[at][1]
        body = [row for row in body if row[1] != headings]
        account.leave_out(account.rows - len(body), "the header again")
    if not body:
        raise InputError(f"{name} has a header but no rows of data.")
    if _has_bare_row_names(source, delimiter, header, body):
        header = ["", *header]
        account.guess("each row has one cell more than the header, and its first is taken for R's row name.")
    _refuse_ragged(source, name, delimiter, header, body)
    table = _table(name, header, body, delimiter, account)
    table.filled = {header[at]: lines for at, lines in filled.items() if at < len(header)}
    return table


def has_no_header(table: Table) -> bool:
    return list(table.columns) == [UNNAMED.format(at + 1) for at in range(len(table.columns))]


def _is_text(cell: str) -> bool:
    return np.isnan(to_number(cell)) and not (is_missing(cell) or is_date(cell) or re.fullmatch(r"[01.]+", cell))


def _numbers_its_columns(cells: list[str]) -> bool:
    """Whether a row's numbers count upward, as the headings 1, 2, 3 or 2001, 2002 do."""
    numbers = [to_number(cell) for cell in cells if not _is_text(cell) and cell]
    rising = len(numbers) > 1 and all(b == a + 1 for a, b in pairwise(numbers))
    return rising and not 1 < numbers[0] < 1900 and any(set(f"{number:.0f}") - set("01") for number in numbers)


def _ends_as_history(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if not filled or _numbers_its_columns(cells) or any(re.fullmatch(r"(?i)y[._]?0*1", cell) for cell in filled):
        return False
    last = filled[-1]
    return is_missing(last) or last.casefold() in LOGICAL or bool(re.fullmatch(r"[01][01.]*", last))


def _is_data(cells: list[str], below: list[list[str]], known: set[str]) -> bool:
    """Whether a row is no header: it ends as a capture history does, or is like the rows below it."""
    if _ends_as_history(cells):
        return not any(len(cell) > 1 and cell.casefold() in known and _is_text(cell) for cell in cells)
    columns = list(zip(*(row for row in below if len(row) == len(cells)), strict=True))
    if not columns or known & {cell.casefold() for cell in cells} or _numbers_its_columns(cells):
        return False

    def alike(cell: str, column: tuple[str, ...]) -> bool:
        if _is_text(cell):
            return any(map(_is_text, column))
        if is_date(cell):
            return any(map(is_date, column))
        return is_mark(cell) or not all(map(is_mark, column))

    return all(map(alike, cells, columns)) and not all(_is_text(cell) or not cell for cell in cells)


def _header_row(head: list[list[str]], known: set[str]) -> int:
    """Skip titles. A row that holds data is never taken for one."""
    filled = [sum(map(bool, cells)) for cells in head]
    usual = sorted(filled)[len(filled) // 2]
    widths = Counter(map(len, head))
    named = []
    for at, cells in enumerate(head):
        fits = widths[len(cells)] + widths[len(cells) + 1] > (len(head) - at) / 2
        if fits and filled[at] >= min(usual, 2) and known & {cell.casefold() for cell in cells}:
            named.append(at)
            if filled[at] >= usual - 1:
                return at
        elif filled[at] and sum(not np.isnan(to_number(cell)) for cell in cells) > filled[at] / 2:
            break
    if named:
        return max(named, key=filled.__getitem__)
    at = next(at for at, cells in enumerate(head) if filled[at] >= usual or _ends_as_history(cells))
    if at == 0:
        return at
    # A header may lack headings: above all that of R's row names, whose cell is empty or left out.
    above, width = head[at - 1], len(head[at])
    over_row_names = len(above) == width and not above[0] and all(above[1 : filled[at]]) and filled[at - 1] > 0
    nearly_full = len(above) in (width, width - 1) and 2 * filled[at - 1] > usual
    is_header = over_row_names or (nearly_full and _is_data(head[at], head[at + 1 :], known))
    return at - 1 if is_header and not known & {cell.casefold() for cell in head[at]} else at


def _has_bare_row_names(source: Source, delimiter: str, header: list[str], body: list[Row]) -> bool:
    """R's write.table gives row names no heading. With commas, only their quotes tell them from a stray cell."""
    if not all(len(cells) == len(header) + 1 for _, cells in body):
        return False
    if delimiter == " ":
        return True
    quoted = source.text.split("\n", body[0][0])[body[0][0] - 1].startswith('"')
    distinct = len({cells[0] for _, cells in body}) == len(body)
    return (quoted or delimiter == "\t") and distinct and any(cells[-1].strip() for _, cells in body)


def _width(header: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(header) if cell), default=len(header))


def _refuse_ragged(source: Source, name: str, delimiter: str, header: list[str], body: list[Row]) -> None:
    width, problems = _width(header), Problems()
    uneven = [row for row in body if len(row[1]) != width]
    ragged = [(line, cells) for line, cells in uneven if len(cells) < width or "".join(cells[width:]).strip()]
    lines = source.text.split("\n") if ragged and not source.is_workbook else None
    for line, cells in ragged:
        if lines and has_stray_quote(lines[line - 1], delimiter):
            way_out = 'A stray quotation mark has split or joined cells. Remove it, or double it ("") inside quotes.'
        elif source.is_workbook:
            way_out = "Give every column a heading, and move anything beside the table to another sheet."
        elif len(cells) == 1 < width:
            way_out = "Remove it if it is a note. Otherwise give it a cell for each column."
        elif len(cells) > width:
            way_out = "Give every column a heading, and put quotes round a cell that holds the delimiter."
        else:
            way_out = "Give every row a cell for each column, NA if it has no value."
        first = "the header" if any(header) else "the first row"
        shown = ",".join(cells)[:60]
        problems.add(f"{name}, line {line}: {len(cells)} cells where {first} has {width} ('{shown}'). {way_out}")
    problems.raise_any()


def _table(name: str, header: list[str], body: list[Row], delimiter: str, account: FileAccount) -> Table:
    width = _width(header)
    if width * len(body) > MAX_CELLS:
        raise InputError(f"{name} has more than {MAX_CELLS:,} cells. Remove the columns that are not needed.")
    repeated = {heading: times for heading, times in Counter(filter(None, header)).items() if times > 1}
    table = Table(name, {}, np.array([line for line, _ in body]), delimiter, repeated, account)
    grid = np.fromiter(chain.from_iterable(cells[:width] for _, cells in body), object).reshape(len(body), width)
    for at, heading in enumerate(header[:width]):
        codes, raw = pd.factorize(grid[:, at])
        cleaned, cells = pd.factorize(np.array(list(map(clean, raw)), object))
        if heading or any(cells) or not any(header):
            unnamed = UNNAMED.format(at + 1)
            column = f"{heading} {unnamed}" if heading in table.columns else heading or unnamed
            table.columns[column] = cells[cleaned[codes]]
            table.remember(column, cleaned[codes], cells)
    account.columns = {column: Use() for column in table.columns}
    return table
