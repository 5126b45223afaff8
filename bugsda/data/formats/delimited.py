"""From delimited text to rows of cells."""

import csv
import gc
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from bugsda.data.table import clean
from bugsda.errors import InputError

Row = tuple[int, list[str]]  # the line number and the cells

ROWS_SEARCHED_FOR_HEADER = 30


def split(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank. A space stands for any run of spaces and tabs."""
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
    """Python's collector would otherwise search the rows so far again and again, which doubles the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def text_rows(text: str, name: str, known: set[str]) -> tuple[str, list[Row]]:
    """The delimiter and the rows."""
    try:
        if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):
            delimiter, text = declared[1], text[declared.end() :]
        else:
            delimiter = _delimiter(text[:200_000], known)
        rows = list(split(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as a table ({error}). Look for an unclosed quote.") from None
    if '"' in text and rows:
        _refuse_swallowed_rows(name, text, rows, delimiter)
    return delimiter, rows


def has_stray_quote(line: str, delimiter: str) -> bool:
    """Whether a quotation mark stands where it neither wraps a cell nor is doubled inside one."""
    edge = r"\s" if delimiter == " " else re.escape(delimiter)
    return '"' in re.sub(rf'(?:^|(?<={edge})) *"(?:[^"]|"")*" *(?={edge}|$)', "", line)


def _refuse_swallowed_rows(name: str, text: str, rows: list[Row], delimiter: str) -> None:
    """An unclosed quote in a notes column would otherwise take the rows below it along."""
    spread = [(line, breaks) for line, cells in rows if (breaks := "".join(cells).count("\n"))]
    if not spread:
        return
    lines = text.split("\n")
    marks = max(1, Counter(len(cells) for _, cells in rows).most_common(1)[0][0] - 1)
    for line, breaks in spread:
        if sum(part.count(delimiter) >= marks for part in lines[line - 1 : line + breaks]) > 1:
            raise InputError(f"{name}, line {line}: a quote opens here and runs over later rows. Close it.")


def _delimiter(text: str, known: set[str]) -> str:
    """The separator that lays a known heading bare, or else gives most lines one width of several cells."""

    def merit(delimiter: str) -> tuple[bool, float]:
        try:
            rows = [cells for _, cells in islice(split(text, delimiter), 200)]
        except csv.Error:
            return False, 0.0
        several = Counter(len(cells) for cells in rows if len(cells) > 1)
        share = max(several.values(), default=0) / max(len(rows), 1)
        head = [cells for cells in rows[:ROWS_SEARCHED_FOR_HEADER] if len(cells) > 1]
        named = any(clean(cell).casefold() in known for cells in head for cell in cells)
        return named, share

    merits = {delimiter: merit(delimiter) for delimiter in "\t;,| "}
    best = max("\t;,|", key=merits.__getitem__)
    (named, share), (spaces_named, spaces_share) = merits[best], merits[" "]
    # A heading such as "tag id" holds a known word, so a delimiter that splits every line alike is not outdone.
    by_spaces = spaces_named and share < 1 if share > 0.5 else spaces_named or spaces_share >= 0.5
    return " " if by_spaces and not named and spaces_share >= 0.25 else best
