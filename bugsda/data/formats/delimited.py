"""From delimited text to rows of cells."""

import csv
import gc
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import NamedTuple

from bugsda.data.table import clean
from bugsda.errors import InputError

Row = tuple[int, list[str]]  # the line number and the cells; a plain tuple, since a file may have millions

ROWS_SEARCHED_FOR_HEADER = 30


class Delimited(NamedTuple):
    """A text's rows, and the delimiter that split them."""

    delimiter: str
    rows: list[Row]


def split(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not blank. As the delimiter, a space stands for any run of spaces and tabs."""
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        if "".join(cells).strip():
            yield line, cells
        line = reader.line_num + 1


@contextmanager
def no_collection() -> Iterator[None]:
    """Pause Python's collector, which would search the rows so far again and again, and so double the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def text_rows(text: str, name: str, known: set[str]) -> Delimited:
    """Return the rows, split at the delimiter that a first line such as Excel's sep=; declares, or else the likeliest.

    `known` has the headings that are likely, in lower case.
    """
    try:
        if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):
            delimiter = declared[1]
            text = text[declared.end() :]
        else:
            delimiter = _likeliest_delimiter(text[:200_000], known)
        rows = list(split(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as a table ({error}). Look for an unclosed quote.") from None
    if '"' in text and rows:
        _refuse_swallowed_rows(name, text, rows, delimiter)
    return Delimited(delimiter, rows)


def has_stray_quote(line: str, delimiter: str) -> bool:
    """Return whether a quotation mark stands where it neither wraps a cell nor is doubled inside one."""
    edge = r"\s" if delimiter == " " else re.escape(delimiter)
    quoted_cell = rf'(?:^|(?<={edge})) *"(?:[^"]|"")*" *(?={edge}|$)'
    return '"' in re.sub(quoted_cell, "", line)


def _refuse_swallowed_rows(name: str, text: str, rows: list[Row], delimiter: str) -> None:
    """Refuse an unclosed quote, as in a column of notes, that takes the rows below it along."""
    spread = [(line, cells) for line, cells in rows if "\n" in "".join(cells)]
    if not spread:
        return
    lines = text.split("\n")
    usual_width, _ = Counter(len(cells) for _, cells in rows).most_common(1)[0]
    delimiters_in_a_row = max(1, usual_width - 1)
    for line, cells in spread:
        breaks = "".join(cells).count("\n")
        own_lines = lines[line - 1 : line + breaks]
        if sum(own.count(delimiter) >= delimiters_in_a_row for own in own_lines) > 1:
            raise InputError(f"{name}, line {line}: a quote opens here and runs over later rows. Close it.")


class _Merit(NamedTuple):
    """How well a delimiter splits a text. Merits compare by the first field, and then by the second."""

    shows_known_heading: bool
    share_alike: float  # of the rows, that have the commonest width of several cells


def _merit(text: str, delimiter: str, known: set[str]) -> _Merit:
    try:
        rows = [cells for _, cells in islice(split(text, delimiter), 200)]
    except csv.Error:
        return _Merit(shows_known_heading=False, share_alike=0.0)
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    head = [cells for cells in rows[:ROWS_SEARCHED_FOR_HEADER] if len(cells) > 1]
    return _Merit(
        shows_known_heading=any(clean(cell).casefold() in known for cell in chain.from_iterable(head)),
        share_alike=max(widths.values(), default=0) / max(len(rows), 1),
    )


def _spaces_do_better(spaces: _Merit, other: _Merit) -> bool:
    if other.shows_known_heading or spaces.share_alike < 0.25:
        return False
    if other.share_alike > 0.5:
        # A heading such as "tag id" holds a known word, so a delimiter that splits every line alike is not outdone.
        return spaces.shows_known_heading and other.share_alike < 1
    return spaces.shows_known_heading or spaces.share_alike >= 0.5


def _likeliest_delimiter(text: str, known: set[str]) -> str:
    """Return the delimiter that lays a known heading bare, or else gives most lines one width of several cells."""
    merits = {delimiter: _merit(text, delimiter, known) for delimiter in "\t;,|"}
    best = max(merits, key=merits.__getitem__)
    return " " if _spaces_do_better(_merit(text, " ", known), merits[best]) else best
