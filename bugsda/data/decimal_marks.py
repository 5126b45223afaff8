"""Numbers such as 1,234 and 1.234, whose mark could be a decimal mark or a thousands separator."""

import re
from collections.abc import Iterable

from bugsda.arrays import Array

_THOUSANDS_WITH_COMMA = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_THOUSANDS_WITH_POINT = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def _has_decimal_commas(columns: Iterable[Array]) -> bool:
    """Return whether some cell has a comma that can only be a decimal mark, as 0,5 has."""
    return any(
        re.fullmatch(r"-?\d+,\d+", cell) and not _THOUSANDS_WITH_COMMA.fullmatch(cell)
        for cells in columns
        for cell in set(cells)
    )


def _all_match(pattern: re.Pattern[str], cells: set[str]) -> bool:
    """Return whether there are cells, and all of them match."""
    return bool(cells) and all(map(pattern.fullmatch, cells))


def ambiguous_numbers(cells: Array, all_columns: Iterable[Array], delimiter: str) -> set[str]:
    """Return those of one column's cells whose mark the rest of the file does not settle."""
    with_comma = {cell for cell in cells if "," in cell}
    with_point = {cell for cell in cells if "." in cell and cell != "."}
    if with_comma and with_point:
        return with_comma
    if delimiter != ";" and _all_match(_THOUSANDS_WITH_COMMA, with_comma) and not _has_decimal_commas(all_columns):
        return with_comma
    if _all_match(_THOUSANDS_WITH_POINT, with_point) and _has_decimal_commas(all_columns):
        return with_point
    return set()
