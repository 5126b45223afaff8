"""A mask's midpoints as cells of habitat."""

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
    """(rows, 2), in metres."""
    for column in columns:
        table.refuse(table.missing(column), column, "is a missing coordinate. Fill it in, or remove the row.")
    xy = np.column_stack([table.numbers(column) for column in columns])
    return xy if config.metres == 1 else (xy * config.metres).round(6)


def _usual_gap(along: Array, nearest: float) -> float | None:
    """Between the columns or the rows, whose points may differ a little in this coordinate."""
    gaps = np.diff(np.unique(along))
    gaps = gaps[gaps > 0.75 * nearest]
    return float(gaps[np.abs(gaps / np.quantile(gaps, 0.25, method="lower") - 1) < 0.25].mean()) if len(gaps) else None


def _habitat(table: Table, columns: list[str], config: DataConfig) -> Habitat:
    xy = coordinates(table, columns, config)
    table.refuse(pd.DataFrame(xy).duplicated().to_numpy(), columns[0], "repeats an earlier cell. Remove the row.")
    nearest = float(np.median(to_nearest(xy, xy, 2)))
    sides = list(filter(None, (_usual_gap(along, nearest) for along in xy.T)))
    if not sides:
        raise InputError(f"{table.name}: its points form no rows and columns, so the cells' size is unknown. {_NEEDED}")
    if abs(sides[-1] / sides[0] - 1) > SLACK / 2:
        raise InputError(
            f"{table.name}: its points are {sides[0]:.4g} m apart along x, and {sides[-1]:.4g} m along y. {_NEEDED}"
        )
    side = float(np.mean(sides))
    anchor = np.quantile(xy, 0.5, axis=0, method="lower")
    cells = ((xy - anchor) / side).round()
    if (fits := (np.abs((xy - anchor) / side - cells) < SLACK).all(axis=1)).sum() > 1:  # so that rounding averages out
        steps, metres = (values[fits] - values[fits].mean(axis=0) for values in (cells, xy))
        side = float(f"{(steps * metres).sum() / (steps**2).sum():.10g}")
        anchor = (xy - side * cells)[fits].mean(axis=0)
    for column, off in zip(columns, np.abs((xy - anchor) / side - cells).T > SLACK, strict=True):
        table.refuse(off, column, f"is off the grid of {side:.4g} m cells that the other points form. {_NEEDED}")
    table.refuse(pd.DataFrame(cells).duplicated().to_numpy(), columns[0], "repeats an earlier cell. Remove the row.")
    return Habitat(anchor + (cells.min(axis=0) - 0.5) * side, side, (cells - cells.min(axis=0)).astype(int))


def read_habitats(table: Table | None, roles: Roles, config: DataConfig, strata: Strata) -> tuple[list[Habitat], Array]:
    """The habitats, and each stratum's."""
    if table is None:
        return [], np.zeros(len(strata.keys), int)
    rows = strata.served_by(table, roles.mask_key, "cell")
    first, habitat = distinct_rows(np.array([own[0] for own in rows]))
    return [_habitat(table.take(rows[s]), roles.mask_xy, config) for s in first], habitat
