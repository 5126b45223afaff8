"""A mask's midpoints as cells of habitat."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array, distinct_rows
from bugsda.config import DataConfig
from bugsda.data.roles import Roles
from bugsda.data.space import Habitat, to_nearest
from bugsda.data.strata import Strata
from bugsda.data.table import Table
from bugsda.errors import InputError

SLACK = 0.15  # of a cell's side, for coordinates that were rounded
_NEEDED = "A mask lists the midpoints of equal square cells, in rows and columns along x and y."


def coordinates(table: Table, columns: list[str], config: DataConfig) -> Array:
    """Return each row's x and y in metres, (rows, 2)."""
    for column in columns:
        table.refuse(table.missing(column), column, "is a missing coordinate. Fill it in, or remove the row.")
    xy = np.column_stack([table.numbers(column) for column in columns])
    return xy if config.metres == 1 else (xy * config.metres).round(6)


def _refuse_repeats(table: Table, points: Array, column: str) -> None:
    table.refuse(pd.DataFrame(points).duplicated().to_numpy(), column, "repeats an earlier cell. Remove the row.")


def _usual_gap(along: Array, nearest: float) -> float | None:
    """Return the usual gap between the columns or the rows, whose points may differ a little in this coordinate.

    `nearest` is the usual distance from a point to the next. There is no gap if all lie in one column or row.
    """
    gaps = np.diff(np.unique(along))
    gaps = gaps[gaps > 0.75 * nearest]
    if not len(gaps):
        return None
    lower_quartile = np.quantile(gaps, 0.25, method="lower")
    is_usual = np.abs(gaps / lower_quartile - 1) < 0.25
    return float(gaps[is_usual].mean())


def _rough_side(table: Table, xy: Array) -> float:
    """Return the side of a cell, from the gaps along x and along y, which must agree."""
    nearest = float(np.median(to_nearest(xy, xy, rank=2)))
    gaps = [_usual_gap(along, nearest) for along in xy.T]
    sides = [gap for gap in gaps if gap]
    if not sides:
        raise InputError(f"{table.name}: its points form no rows and columns, so the cells' size is unknown. {_NEEDED}")
    if abs(sides[-1] / sides[0] - 1) > SLACK / 2:
        raise InputError(
            f"{table.name}: its points are {sides[0]:.4g} m apart along x, and {sides[-1]:.4g} m along y. {_NEEDED}"
        )
    return float(np.mean(sides))


class _Grid(NamedTuple):
    """A grid of square cells."""

    anchor: Array  # the x and y of the middle of cell (0, 0)
    side: float

    def position(self, xy: Array) -> Array:
        """Return each point's column and row, which are whole numbers in the middle of a cell."""
        return (xy - self.anchor) / self.side


def _least_squares_grid(xy: Array, cells: Array) -> _Grid:
    """Return the grid that best puts these points in these cells, so that their rounding averages out."""
    steps = cells - cells.mean(axis=0)
    metres = xy - xy.mean(axis=0)
    slope = (steps * metres).sum() / (steps**2).sum()
    side = float(f"{slope:.10g}")
    return _Grid(anchor=(xy - side * cells).mean(axis=0), side=side)


def _habitat(table: Table, columns: list[str], config: DataConfig) -> Habitat:
    xy = coordinates(table, columns, config)
    _refuse_repeats(table, xy, columns[0])
    grid = _Grid(side=_rough_side(table, xy), anchor=np.quantile(xy, 0.5, axis=0, method="lower"))
    cells = grid.position(xy).round()
    fits = (np.abs(grid.position(xy) - cells) < SLACK).all(axis=1)
    if fits.sum() > 1:
        grid = _least_squares_grid(xy[fits], cells[fits])
    is_off = np.abs(grid.position(xy) - cells) > SLACK
    for column, off in zip(columns, is_off.T, strict=True):
        table.refuse(off, column, f"is off the grid of {grid.side:.4g} m cells that the other points form. {_NEEDED}")
    _refuse_repeats(table, cells, columns[0])
    lowest = cells.min(axis=0)
    return Habitat(corner=grid.anchor + (lowest - 0.5) * grid.side, side=grid.side, cells=(cells - lowest).astype(int))


class Habitats(NamedTuple):
    """A study's habitats, which strata may share."""

    distinct: list[Habitat]  # none without a mask
    of_stratum: Array  # (strata,): which of them each has


def read_habitats(table: Table | None, roles: Roles, config: DataConfig, strata: Strata) -> Habitats:
    if table is None:
        return Habitats([], np.zeros(len(strata.keys), int))
    rows = strata.served_by(table, roles.mask_key, "cell")
    sharing = distinct_rows(np.array([own[0] for own in rows]))  # strata with one first row have all their rows alike
    habitats = [_habitat(table.take(rows[s]), roles.mask_xy, config) for s in sharing.first]
    return Habitats(habitats, sharing.which)
