"""Which of a file's first rows is its header, and whether it has one.

`head` is those first rows, as clean cells, and `known` the headings that are likely, in lower case.
"""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from bugsda.data.table import LOGICAL, is_mark, is_missing, to_number
from bugsda.data.times import is_date


def is_text(cell: str) -> bool:
    """Return whether the cell is no number, NA, date or capture history."""
    return np.isnan(to_number(cell)) and not (is_missing(cell) or is_date(cell) or re.fullmatch(r"[01.]+", cell))


def _has_known_heading(cells: list[str], known: set[str]) -> bool:
    return any(cell.casefold() in known for cell in cells)


def _filled(cells: list[str]) -> int:
    """Return the number of cells that are not empty."""
    return sum(map(bool, cells))


def _is_mostly_numbers(cells: list[str]) -> bool:
    return sum(not np.isnan(to_number(cell)) for cell in cells) > _filled(cells) / 2


def _numbers_its_columns(cells: list[str]) -> bool:
    """Return whether a row's numbers count upward, as the headings 1, 2, 3 or 2001, 2002 do."""
    numbers = [to_number(cell) for cell in cells if cell and not is_text(cell)]
    counts_upward = len(numbers) > 1 and all(later == earlier + 1 for earlier, later in pairwise(numbers))
    if not counts_upward or 1 < numbers[0] < 1900:
        return False
    digits = "".join(f"{number:.0f}" for number in numbers)
    return not set(digits) <= set("01")  # 0, 1 could as well be a history


def _ends_as_history(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if not filled or _numbers_its_columns(cells) or any(re.fullmatch(r"(?i)y[._]?0*1", cell) for cell in filled):
        return False
    last = filled[-1]
    return is_missing(last) or last.casefold() in LOGICAL or bool(re.fullmatch(r"[01][01.]*", last))


def _is_like(cell: str, column: tuple[str, ...]) -> bool:
    """Return whether the cell could be one more of the column's."""
    if is_text(cell):
        return any(map(is_text, column))
    if is_date(cell):
        return any(map(is_date, column))
    return is_mark(cell) or not all(map(is_mark, column))


def is_data(head: list[list[str]], at: int, known: set[str]) -> bool:
    """Return whether this row is no header: it ends as a capture history does, or is like the rows below it."""
    cells = head[at]
    if _ends_as_history(cells):
        words = [cell for cell in cells if len(cell) > 1 and is_text(cell)]
        return not _has_known_heading(words, known)
    below = [row for row in head[at + 1 :] if len(row) == len(cells)]
    if not below or _has_known_heading(cells, known) or _numbers_its_columns(cells):
        return False
    is_all_text = all(is_text(cell) or not cell for cell in cells)
    return not is_all_text and all(map(_is_like, cells, zip(*below, strict=True)))


def _row_with_known_heading(head: list[list[str]], known: set[str], usual: int) -> int | None:
    """Return the first full row with a known heading above the data, or else the fullest such row."""
    widths = Counter(map(len, head))
    candidates = []
    for at, cells in enumerate(head):
        rows_it_could_head = widths[len(cells)] + widths[len(cells) + 1]  # row names may add a cell
        fits = rows_it_could_head > (len(head) - at) / 2 and _filled(cells) >= min(usual, 2)
        if fits and _has_known_heading(cells, known):
            if _filled(cells) >= usual - 1:
                return at
            candidates.append(at)
        elif _is_mostly_numbers(cells):
            break
    return max(candidates, key=lambda at: _filled(head[at]), default=None)


def _header_is_above(head: list[list[str]], at: int, known: set[str], usual: int) -> bool:
    """Return whether the row above the first full one is a header that lacks some headings.

    Above all it may lack that of R's row names, whose cell is empty or left out.
    """
    above = head[at - 1]
    cells = head[at]
    if _has_known_heading(cells, known):
        return False
    over_row_names = len(above) == len(cells) and not above[0] and all(above[1 : _filled(cells)]) and any(above)
    nearly_full = len(above) in (len(cells), len(cells) - 1) and 2 * _filled(above) > usual
    return over_row_names or (nearly_full and is_data(head, at, known))


def first_row_below_titles(head: list[list[str]], known: set[str]) -> int:
    """Return the row at which the table begins. A row that holds data is never taken for a title."""
    usual = sorted(map(_filled, head))[len(head) // 2]  # the median number of filled cells
    named = _row_with_known_heading(head, known, usual)
    if named is not None:
        return named
    first_full = next(at for at, cells in enumerate(head) if _filled(cells) >= usual or _ends_as_history(cells))
    if first_full > 0 and _header_is_above(head, first_full, known, usual):
        return first_full - 1
    return first_full
