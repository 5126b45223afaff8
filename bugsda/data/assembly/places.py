"""The trap of each capture."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data.mask import coordinates
from bugsda.data.schedule.visits import Visits
from bugsda.data.space import Space, distances, one_place
from bugsda.data.study import MAX_FREQUENCY
from bugsda.data.table import canonical, loosely
from bugsda.data.times import date_text
from bugsda.errors import Problems, suggestion


def _by_name(space: Space, log: Visits, stratum: Array) -> Array:
    table = log.table
    column = log.roles.where[0]
    problems = Problems()
    table.refuse(table.missing(column), column, "names no trap. Fill it in; a spatial model needs every capture's.")
    names = table.each(column, canonical)
    s, place = np.nonzero(space.row >= 0)
    known = np.array(space.names, object)[space.row[s, place]]
    found = pd.MultiIndex.from_arrays([s, known]).get_indexer(pd.MultiIndex.from_arrays([stratum, names]))
    for row in np.flatnonzero(found < 0):
        own = known[s == stratum[row]] if problems.total < 15 else []
        alike = [name for name in own if loosely(name) == loosely(names[row])]
        hint = f"It differs from '{alike[0]}' only in case, spacing or zeros." if alike else ""
        where = f" for stratum '{log.strata.labels[stratum[row]]}'" if log.roles.traps_key else ""
        problems.add(
            f"{table.where(row, column)}: trap '{names[row][:60]}' is not in {space.traps.name}{where}. "
            f"{hint or suggestion(names[row], own, 'It lists')} Correct it, or add the trap there."
        )
    problems.raise_any()
    return place[found]


def _by_location(space: Space, log: Visits, config: DataConfig, stratum: Array, k: Array) -> Array:
    """Of two traps at one point, it is the one that was set."""
    table = log.table
    columns = log.roles.where
    problems = Problems()
    xy = coordinates(table, columns, config)
    place = np.zeros(len(table), int)
    for s, rows in pd.Series(stratum).groupby(stratum).indices.items():
        traps = space.xy[space.row[s][space.row[s] >= 0]]
        gaps = distances(xy[rows], traps)
        place[rows] = np.argmin(gaps + 1e-6 * (space.effort[s, k[rows], : len(traps)] == 0), axis=1)
        for row in rows[gaps.min(axis=1) > one_place(space.spacing)]:
            nearest = space.row[s, place[row]]
            problems.add(
                f"{table.where(row, ', '.join(columns))}: there is no trap at {xy[row, 0] / config.metres:.10g}, "
                f"{xy[row, 1] / config.metres:.10g}. The nearest in {space.traps.name} is '{space.names[nearest]}', "
                f"{np.hypot(*(xy[row] - space.xy[nearest])):,.3g} m away. Correct it, or add the trap there."
            )
    problems.raise_any()
    return place


def with_captures(space: Space, log: Visits, config: DataConfig, k: Array, tags: Array) -> Space:
    """`k` is each capture's occasion."""
    table = log.table
    roles = log.roles
    problems = Problems()
    stratum = log.captures["stratum"].to_numpy()
    place = _by_name(space, log, stratum) if len(roles.where) == 1 else _by_location(space, log, config, stratum, k)
    for row in np.flatnonzero(space.effort[stratum, k, place] == 0):
        trap = space.row[stratum[row], place[row]]
        when = date_text(log.captures["label"][row]) if log.clock.are_days else f"occasion {k[row] + 1}"
        source = f"its {'dates' if roles.deployment else 'usage'} in {space.traps.where(trap)}"
        problems.add(
            f"{table.where(row)}: animal '{tags[row]}' of stratum '{log.strata.labels[stratum[row]]}' is caught in "
            f"trap '{space.names[trap]}' on {when}, when that trap was not set, by "
            f"{log.selection.operation.name if log.selection.operation else source}. Correct one of them."
        )
    problems.raise_any()
    times = table.counts(roles.frequency, MAX_FREQUENCY) if roles.frequency else np.ones(len(table), int)
    return replace(space, place=place, occasion=k, times=times)
