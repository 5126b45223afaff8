"""The traps of data.trap_grid, under the names that the captures give their stakes."""

import re
from string import ascii_uppercase

import numpy as np

from bugsda.arrays import Array
from bugsda.config.schema import TrapGrid
from bugsda.data.table import Table, canonical, text_array


def _row_and_column(name: str) -> tuple[int, int] | None:
    """The two parts from 0 of a stake such as B7, 7b or 2-7. A letter is the row."""
    if match := re.fullmatch(r"(\d{1,3})[-_ .,:/](\d{1,3})", name):
        return int(match[1]) - 1, int(match[2]) - 1
    if re.fullmatch(r"[A-Za-z][-_ .]?\d{1,3}|\d{1,3}[-_ .]?[A-Za-z]", name):
        letter = re.sub("[^A-Z]", "", name.upper())
        return ascii_uppercase.index(letter), int(re.sub(r"\D", "", name)) - 1
    return None


def _numbered(grid: TrapGrid, names: list[str]) -> tuple[dict[str, tuple[int, int]], str]:
    """Each numbered stake's row and column, and how they were read. Numbers beyond the grid's are such as 11 to 77."""
    numbers = {name: int(name) for name in names if name.isdecimal()}
    by_digits = all(11 <= number <= 99 and number % 10 for number in numbers.values())
    if by_digits and max(numbers.values(), default=0) > grid.rows * grid.columns:
        return {name: divmod(number - 11, 10) for name, number in numbers.items()}, "a row's digit and a column's"
    return {name: divmod(number - 1, grid.columns) for name, number in numbers.items()}, "running row by row from 1"


def stake_names(grid: TrapGrid, captures: Table, column: str) -> Array:
    """A name for each trap, row by row. A capture at a stake that is not on the grid is refused later."""
    names = [canonical(cell) for cell in captures.distinct(column)]
    stakes = {name: stake for name in names if (stake := _row_and_column(name))}
    if 2 * len(stakes) < len(names):
        stakes, how = _numbered(grid, names)
        captures.account.guess(
            f"the stakes in column '{column}' are read as {how}. If they ran otherwise, list them in data.traps."
        )
        plain = [str(number + 1) for number in range(grid.rows * grid.columns)]
    else:
        plain = [f"row {row + 1}, column {at + 1}" for row in range(grid.rows) for at in range(grid.columns)]
    at = np.array(list(stakes.values()), int).reshape(-1, 2)

    def on_grid(places: Array) -> Array:
        return np.asarray(((places >= 0) & (places < (grid.rows, grid.columns))).all(axis=1))

    if on_grid(at[:, ::-1]).sum() > on_grid(at).sum():  # the letters are the columns
        at = at[:, ::-1]
    traps = text_array(f"({name})" if name in stakes else name for name in plain)
    for name, (row, place), fits in reversed(list(zip(stakes, at, on_grid(at), strict=True))):
        if fits:
            traps[row * grid.columns + place] = name
    return traps
