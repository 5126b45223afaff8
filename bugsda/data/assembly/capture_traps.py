"""The trap of each capture, as its position among its stratum's traps from west to east."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data.assembly.log import tags_of
from bugsda.data.mask import coordinates
from bugsda.data.schedule.traps import traps_of
from bugsda.data.schedule.visits import Visits
from bugsda.data.space import Space, distances, one_place
from bugsda.data.study import MAX_FREQUENCY
from bugsda.data.table import canonical, loosely
from bugsda.data.times import date_text
from bugsda.errors import Problems, suggestion

_MOST_HINTS = 15  # each costs a search of the traps' names


def with_captures(space: Space, log: Visits, config: DataConfig, k: Array) -> Space:
    """Return the space with the trap of each capture. `k` (captures,) is each one's occasion."""
    roles = log.roles
    position = _position_by_name(space, log) if len(roles.where) == 1 else _position_by_location(space, log, config, k)
    _refuse_traps_not_set(space, log, k, position)
    times = log.table.counts(roles.frequency, MAX_FREQUENCY) if roles.frequency else np.ones(len(log.table), int)
    return replace(space, place=position, occasion=k, times=times)


def _position_by_name(space: Space, log: Visits) -> Array:
    table = log.table
    column = log.roles.where[0]
    stratum = log.stratum
    table.refuse(table.missing(column), column, "names no trap. Fill it in; a spatial model needs every capture's.")
    names = table.each(column, canonical)
    trap_stratum, trap_position = np.nonzero(space.row >= 0)
    trap_names = np.array(space.names, object)[space.row[trap_stratum, trap_position]]
    known = pd.MultiIndex.from_arrays([trap_stratum, trap_names])
    found = known.get_indexer(pd.MultiIndex.from_arrays([stratum, names]))
    problems = Problems()
    for row in np.flatnonzero(found < 0):
        choices = list(trap_names[trap_stratum == stratum[row]]) if problems.total < _MOST_HINTS else []
        searched = space.traps.name
        if log.roles.traps_key:
            searched += f" for stratum '{log.strata.labels[stratum[row]]}'"
        problems.add(
            f"{table.where(row, column)}: trap '{names[row][:60]}' is not in {searched}. "
            f"{_hint(names[row], choices)} Correct it, or add the trap there."
        )
    problems.raise_any()
    return trap_position[found]


def _hint(name: str, choices: list[str]) -> str:
    for choice in choices:
        if loosely(choice) == loosely(name):
            return f"It differs from '{choice}' only in case, spacing or zeros."
    return suggestion(name, choices, "It lists")


def _position_by_location(space: Space, log: Visits, config: DataConfig, k: Array) -> Array:
    """Return the position of the trap nearest to each capture. Of two at one point, it is the one that was set."""
    table = log.table
    columns = log.roles.where
    xy = coordinates(table, columns, config)
    position = np.zeros(len(table), int)
    problems = Problems()
    for s, rows in pd.Series(log.stratum).groupby(log.stratum).indices.items():
        traps = traps_of(space, s)
        distance = distances(xy[rows], space.xy[traps])  # (captures, traps)
        is_unset = space.effort[s, k[rows], : len(traps)] == 0
        position[rows] = np.argmin(distance + 1e-6 * is_unset, axis=1)
        for row in rows[distance.min(axis=1) > one_place(space.spacing)]:
            nearest = traps[position[row]]
            x, y = xy[row] / config.metres
            problems.add(
                f"{table.where(row, ', '.join(columns))}: there is no trap at {x:.10g}, {y:.10g}. The nearest in "
                f"{space.traps.name} is '{space.names[nearest]}', {np.hypot(*(xy[row] - space.xy[nearest])):,.3g} m "
                "away. Correct it, or add the trap there."
            )
    problems.raise_any()
    return position


def _refuse_traps_not_set(space: Space, log: Visits, k: Array, position: Array) -> None:
    stratum = log.stratum
    tags = tags_of(log.table, log.roles)
    problems = Problems()
    for row in np.flatnonzero(space.effort[stratum, k, position] == 0):
        trap = space.row[stratum[row], position[row]]
        when = date_text(log.captures["label"][row]) if log.clock.are_days else f"occasion {k[row] + 1}"
        if log.selection.operation:
            source = log.selection.operation.name
        elif log.roles.deployment:
            source = f"its dates in {space.traps.where(trap)}"
        else:
            source = f"its usage in {space.traps.where(trap)}"
        problems.add(
            f"{log.table.where(row)}: animal '{tags[row]}' of stratum '{log.strata.labels[stratum[row]]}' is caught in "
            f"trap '{space.names[trap]}' on {when}, when that trap was not set, by {source}. Correct one of them."
        )
    problems.raise_any()
