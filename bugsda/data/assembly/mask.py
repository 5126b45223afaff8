"""A mask's midpoints as cells of habitat."""

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.roles import Roles
from bugsda.data.space import Habitat
from bugsda.data.strata import Strata
from bugsda.data.table import Table
from bugsda.errors import InputError

SLACK = 0.1  # of a cell's side, for coordinates that were rounded
_NEEDED = "A mask lists the midpoints of equal square cells, in rows and columns along x and y."


def coordinates(table: Table, columns: list[str]) -> Array:
    for column in columns:
        table.refuse(table.missing(column), column, "is a missing coordinate. Fill it in, or remove the row.")
    return np.column_stack([table.numbers(column) for column in columns])


def _usual_gap(along: Array, across: Array) -> tuple[float, int] | None:
    """The usual distance to the next point in the same line, and a point that has it."""
    order = np.lexsort((along, across.round(3)))
    gaps = np.where(np.diff(across.round(3)[order]) == 0, np.diff(along[order]), 0)
    if not (gaps > 0).any():
        return None
    usual = np.abs(gaps / np.quantile(gaps[gaps > 0], 0.25, method="lower") - 1) < SLACK
    return float(gaps[usual].mean()), int(order[np.argmax(usual)])


def _habitat(table: Table, columns: list[str]) -> Habitat:
    xy = coordinates(table, columns)
    gaps = [gap for gap in (_usual_gap(*xy.T), _usual_gap(*xy.T[::-1])) if gap]
    if not gaps:
        raise InputError(f"{table.name}: no two points share an x or a y, so the cells' size is unknown. {_NEEDED}")
    (side, anchor), other = gaps[0], gaps[-1][0]
    if abs(other / side - 1) > SLACK / 5:
        raise InputError(f"{table.name}: its points are {side:g} m apart along x, and {other:g} m along y. {_NEEDED}")
    steps = (xy - xy[anchor]) / side
    for column, off in zip(columns, np.abs(steps - steps.round()).T > SLACK, strict=True):
        table.refuse(off, column, f"is off the grid of {side:g} m cells that the other points form. {_NEEDED}")
    cells = steps.round().astype(int)
    table.refuse(pd.DataFrame(cells).duplicated().to_numpy(), columns[0], "repeats an earlier cell. Remove the row.")
    return Habitat(xy[anchor] + (cells.min(axis=0) - 0.5) * side, side, cells - cells.min(axis=0))


def read_habitats(table: Table | None, roles: Roles, strata: Strata) -> tuple[list[Habitat], Array]:
    """The habitats, and each stratum's."""
    S = len(strata.keys)
    if table is None or not roles.mask_key:
        return [] if table is None else [_habitat(table, roles.mask_xy)], np.zeros(S, int)
    rows = pd.Series(np.arange(len(table))).groupby(strata.locate(table, roles.mask_key)).indices
    for s in (s for s in range(S) if s not in rows):
        raise InputError(f"{table.name} has no cell for stratum '{strata.labels[s]}'. Add its rows.")
    return [_habitat(table.take(rows[s]), roles.mask_xy) for s in range(S)], np.arange(S)
