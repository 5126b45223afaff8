"""The traps of data.trap_grid, under the names that the captures give their stakes."""

import re
from string import ascii_uppercase
from typing import NamedTuple

from bugsda.arrays import Array
from bugsda.config.schema import TrapGrid
from bugsda.data.table import Table, canonical, text_array


class _Stake(NamedTuple):
    """A position on the grid, from 0."""

    row: int
    column: int

    def is_on(self, grid: TrapGrid) -> bool:
        return 0 <= self.row < grid.rows and 0 <= self.column < grid.columns


def _two_part_stake(name: str) -> _Stake | None:
    """Return the position of a stake such as B7, 7b or 2-7. A letter is the row."""
    if match := re.fullmatch(r"(\d{1,3})[-_ .,:/](\d{1,3})", name):
        row, column = match.groups()
        return _Stake(int(row) - 1, int(column) - 1)
    if re.fullmatch(r"[A-Za-z][-_ .]?\d{1,3}|\d{1,3}[-_ .]?[A-Za-z]", name):
        letter = re.sub("[^A-Z]", "", name.upper())
        number = re.sub(r"\D", "", name)
        return _Stake(ascii_uppercase.index(letter), int(number) - 1)
    return None


def _numbered_stakes(grid: TrapGrid, names: list[str], captures: Table, column: str) -> dict[str, _Stake]:
    """Return the position of each numbered stake. Numbers beyond the grid's are such as 11 to 77."""
    numbers = {name: int(name) for name in names if name.isdecimal()}
    could_be_digits = all(11 <= number <= 99 and number % 10 for number in numbers.values())
    if could_be_digits and max(numbers.values(), default=0) > grid.rows * grid.columns:
        how = "a row's digit and a column's"
        stakes = {name: _Stake(*divmod(number - 11, 10)) for name, number in numbers.items()}
    else:
        how = "running row by row from 1"
        stakes = {name: _Stake(*divmod(number - 1, grid.columns)) for name, number in numbers.items()}
    captures.account.guess(
        f"the stakes in column '{column}' are read as {how}. If they ran otherwise, list them in data.traps."
    )
    return stakes


def _names_on_grid(grid: TrapGrid, stakes: dict[str, _Stake]) -> dict[_Stake, str]:
    """Return the first name for each position. The letters are the columns if more of the stakes then fit."""
    turned = {name: _Stake(stake.column, stake.row) for name, stake in stakes.items()}
    if sum(stake.is_on(grid) for stake in turned.values()) > sum(stake.is_on(grid) for stake in stakes.values()):
        stakes = turned
    names: dict[_Stake, str] = {}
    for name, stake in stakes.items():
        names.setdefault(stake, name)
    return names


def stake_names(grid: TrapGrid, captures: Table, column: str) -> Array:
    """Return a name for each trap, row by row. A capture at a stake that is not on the grid is refused later."""
    names = [canonical(cell) for cell in captures.distinct(column)]
    positions = [_Stake(*divmod(at, grid.columns)) for at in range(grid.rows * grid.columns)]
    stakes = {name: stake for name in names if (stake := _two_part_stake(name))}
    if 2 * len(stakes) >= len(names):
        stand_ins = [f"row {stake.row + 1}, column {stake.column + 1}" for stake in positions]
    else:
        stakes = _numbered_stakes(grid, names, captures, column)
        stand_ins = [str(at + 1) for at in range(len(positions))]
    # A trap that caught nothing has a stand-in for a name, in brackets if the captures mean another trap by that.
    stand_ins = [f"({name})" if name in stakes else name for name in stand_ins]
    named = _names_on_grid(grid, stakes)
    return text_array(named.get(stake, stand_in) for stake, stand_in in zip(positions, stand_ins, strict=True))
