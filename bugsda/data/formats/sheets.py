"""From a file's rows to a `Table`: its titles, its header and its columns."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from bugsda.data.account import FileAccount
from bugsda.data.formats.delimited import ROWS_SEARCHED_FOR_HEADER, Row, has_stray_quote, no_collection, text_rows
from bugsda.data.formats.header import first_row_below_titles, is_data, is_text
from bugsda.data.formats.source import Source
from bugsda.data.formats.workbook import Merge, fill_merged, join_tiers, read_sheet
from bugsda.data.table import Coded, Table, clean
from bugsda.errors import InputError, Problems

MAX_CELLS = 50_000_000
UNNAMED = "(column {})"


@dataclass
class _RawTable:
    """A file's header and the rows below it, before those are known to be of one width."""

    source: Source
    name: str
    delimiter: str
    header: list[str]  # all are empty if the file has none
    body: list[Row]

    @property
    def width(self) -> int:
        """The number of columns, up to the last that has a heading."""
        return max((at + 1 for at, heading in enumerate(self.header) if heading), default=len(self.header))


@no_collection()
def read_table(source: Source, known: Iterable[str], headerless: bool = False) -> Table:
    """Read a table whose header is likely to hold one of the `known` column names."""
    account = source.new_account()
    words = {word.casefold() for word in known}
    name = str(source.path)
    merges: list[Merge] = []
    if source.is_workbook:
        title, rows, merges = read_sheet(source, account)
        name = f"{name} (sheet '{title}')"
        delimiter = "xlsx"
    else:
        delimiter, rows = text_rows(source.text, name, words)
    if not rows:
        raise InputError(f"{name} is empty. It needs a header and a row of data.")

    head = [list(map(clean, cells)) for _, cells in rows[:ROWS_SEARCHED_FOR_HEADER]]
    start = first_row_below_titles(head, set() if headerless else words)
    for line, cells in rows[:start]:
        account.notes.append(f"{account.name}, line {line}: read as a title: {' '.join(cells).strip()[:60]}")
    rows = rows[start:]
    filled = fill_merged(rows, merges)
    if filled:
        account.notes.append(f"{account.name}: {sum(map(len, filled.values()))} merged cells were filled.")

    if headerless or is_data(head, start, words):
        header = ["" for _ in head[start]]
        body = rows
        account.rows = len(body)
    else:
        header, body = _header_and_body(rows, merges, account)
    raw = _RawTable(source, name=name, delimiter=delimiter, header=header, body=body)
    _check(raw, account)
    table = _table(raw, account)
    table.filled = {raw.header[at]: lines for at, lines in filled.items() if at < len(raw.header)}
    return table


def has_no_header(table: Table) -> bool:
    return list(table.columns) == [UNNAMED.format(at + 1) for at in range(len(table.columns))]


def _header_and_body(rows: list[Row], merges: list[Merge], account: FileAccount) -> tuple[list[str], list[Row]]:
    """Return the headings that the first row gives, and the rows below it, less any that repeat it."""
    line, first_cells = rows[0]
    header, body = join_tiers(list(map(clean, first_cells)), line, rows[1:], merges)
    account.rows = len(body)
    if any(map(is_text, header)):
        body = [(line, cells) for line, cells in body if cells != first_cells]
        account.leave_out(account.rows - len(body), "the header again")
    return header, body


def _has_bare_row_names(raw: _RawTable) -> bool:
    """Return whether each row begins with a row name, to which R's write.table gives no heading.

    With commas, only their quotes tell them from a stray cell.
    """
    if not all(len(cells) == len(raw.header) + 1 for _, cells in raw.body):
        return False
    if raw.delimiter == " ":
        return True
    first_line, _ = raw.body[0]
    quoted = raw.source.text.split("\n", first_line)[first_line - 1].startswith('"')
    distinct = len({cells[0] for _, cells in raw.body}) == len(raw.body)
    return (quoted or raw.delimiter == "\t") and distinct and any(cells[-1].strip() for _, cells in raw.body)


def _advice_on_ragged_row(raw: _RawTable, cells: list[str], text_of_line: str) -> str:
    if raw.source.is_workbook:
        return "Give every column a heading, and move anything beside the table to another sheet."
    if has_stray_quote(text_of_line, raw.delimiter):
        return 'A stray quotation mark has split or joined cells. Remove it, or double it ("") inside quotes.'
    if len(cells) == 1 < raw.width:
        return "Remove it if it is a note. Otherwise give it a cell for each column."
    if len(cells) > raw.width:
        return "Give every column a heading, and put quotes round a cell that holds the delimiter."
    return "Give every row a cell for each column, NA if it has no value."


def _refuse_ragged(raw: _RawTable) -> None:
    """Refuse rows with too few cells, or with anything written beyond the last heading."""
    width = raw.width
    uneven = [(line, cells) for line, cells in raw.body if len(cells) != width]
    ragged = [(line, cells) for line, cells in uneven if len(cells) < width or "".join(cells[width:]).strip()]
    if not ragged:
        return
    lines = [] if raw.source.is_workbook else raw.source.text.split("\n")
    first = "the header" if any(raw.header) else "the first row"
    problems = Problems()
    for line, cells in ragged:
        advice = _advice_on_ragged_row(raw, cells, lines[line - 1] if lines else "")
        shown = ",".join(cells)[:60]
        problems.add(f"{raw.name}, line {line}: {len(cells)} cells where {first} has {width} ('{shown}'). {advice}")
    problems.raise_any()


def _check(raw: _RawTable, account: FileAccount) -> None:
    """Give any bare row names an empty heading, and refuse rows that make no table."""
    if not raw.body:
        raise InputError(f"{raw.name} has a header but no rows of data.")
    if _has_bare_row_names(raw):
        raw.header = ["", *raw.header]
        account.guess("each row has one cell more than the header, and its first is taken for R's row name.")
    _refuse_ragged(raw)
    if raw.width * len(raw.body) > MAX_CELLS:
        raise InputError(f"{raw.name} has more than {MAX_CELLS:,} cells. Remove the columns that are not needed.")


def _column_name(heading: str, at: int, table: Table) -> str:
    """Return the heading, with the column's number if it is empty or the table already has it."""
    unnamed = UNNAMED.format(at + 1)
    if heading in table.columns:
        return f"{heading} {unnamed}"
    return heading or unnamed


def _table(raw: _RawTable, account: FileAccount) -> Table:
    """Return the rows as columns of clean cells. Beside headed columns, one with no heading and no cells is dropped."""
    width = raw.width
    has_header = any(raw.header)
    repeated = {heading: times for heading, times in Counter(raw.header).items() if heading and times > 1}
    lines = np.array([line for line, _ in raw.body])
    table = Table(raw.name, {}, lines, delimiter=raw.delimiter, repeated=repeated, account=account)
    grid = np.fromiter(chain.from_iterable(cells[:width] for _, cells in raw.body), object).reshape(len(lines), width)
    for at, heading in enumerate(raw.header[:width]):
        column = Coded(*pd.factorize(grid[:, at])).rewritten(clean)
        if heading or any(column.distinct) or not has_header:
            table.add_coded(_column_name(heading, at, table), column)
    account.set_columns(table.columns)
    return table
