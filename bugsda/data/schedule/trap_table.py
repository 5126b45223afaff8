"""From the table of traps to each stratum's traps, with their usage."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array, padded_rows
from bugsda.config import DataConfig
from bugsda.config.schema import AREA_SEARCHES
from bugsda.data.mask import coordinates, read_habitats
from bugsda.data.roles import Roles
from bugsda.data.schedule.traps import Traps
from bugsda.data.schedule.usage import Usage, from_columns, from_deployments, from_one_column, from_operation
from bugsda.data.schedule.visits import Visits
from bugsda.data.selection import Selection
from bugsda.data.space import Space, one_place, trap_spacing
from bugsda.data.strata import Strata, joined
from bugsda.data.table import Table, canonical
from bugsda.errors import InputError

MAX_TRAPS = 5000  # in one stratum


@dataclass
class _TrapRows:
    """Rows of the table of traps, with what was read from each."""

    table: Table
    xy: Array  # (rows, 2), in metres
    usage: Usage | None

    def take(self, rows: Array) -> "_TrapRows":
        return _TrapRows(self.table.take(rows), self.xy[rows], self.usage.take(rows) if self.usage else None)


def read_traps(
    selection: Selection, roles: Roles, config: DataConfig, strata: Strata, *, log: Visits | None, stated_K: int
) -> Traps | None:
    """Return the traps of a spatial study.

    `stated_K` is the greatest number of occasions, if the config or an occasions table gives it, and else 0.
    """
    if selection.traps is None:
        return None
    traps = _one_row_for_each_trap(selection.traps, roles, config, strata, log=log, stated_K=stated_K)
    by_stratum = strata.served_by(traps.table, roles.traps_key, "trap")  # each stratum's rows
    sizes = list(map(len, by_stratum))
    if max(sizes) > MAX_TRAPS:
        raise InputError(
            f"{traps.table.name} has {max(sizes):,} traps in one stratum; the limit is {MAX_TRAPS:,}. Split it."
        )
    if selection.operation or (traps.usage and not traps.usage.is_by_occasion):
        # The effort then depends on the stratum's own occasions, so no two strata share a row.
        traps = traps.take(np.concatenate(by_stratum))
        by_stratum = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    usage = traps.usage
    if selection.operation:
        usage = from_operation(selection.operation, roles, traps.table, np.repeat(strata.labels, sizes))
    if usage and log and not (log.clock.are_days or roles.deployment or config.occasion_length):
        usage = replace(usage, days=None)  # the captures' numbers count the columns, whatever heads those
    row = padded_rows([_from_west_to_east(rows, traps.xy) for rows in by_stratum], -1)
    if usage and len(roles.traps_usage) == 1:
        _refuse_short_usage(traps.table, roles.traps_usage[0], usage, row)
    habitats, habitat = read_habitats(selection.mask, roles, config, strata)
    no_captures = np.zeros(0, int)
    space = Space(
        traps=traps.table,
        names=list(traps.table.each(roles.traps_name, canonical)),
        xy=traps.xy,
        usage=np.ones((len(traps.table), 1)),
        row=row,
        place=no_captures,
        occasion=no_captures,
        times=no_captures,
        habitats=habitats,
        habitat=habitat,
    )
    return Traps(space, usage)


def _from_west_to_east(rows: Array, xy: Array) -> Array:
    """Return the rows sorted by x, and then by y."""
    x, y = xy[rows].T
    return rows[np.lexsort([y, x])]


def _one_row_for_each_trap(
    table: Table, roles: Roles, config: DataConfig, strata: Strata, *, log: Visits | None, stated_K: int
) -> _TrapRows:
    table.refuse(table.missing(roles.traps_name), roles.traps_name, "names no trap. Fill it in, or remove the row.")
    xy = coordinates(table, roles.traps_xy, config)
    trap, _ = pd.factorize(joined(table, [*roles.traps_key, roles.traps_name]))
    if roles.deployment:
        usage = from_deployments(table, roles, config, _captures_by_trap(log, roles))
        first = _first_rows(table, roles, xy, trap)
        return _TrapRows(table.take(first), xy[first], usage.merged(trap))
    rows = _TrapRows(table, xy, _usage_in_table(table, roles, log, stated_K))
    _refuse_repeats(table, roles, xy, trap, several_strata=len(strata.keys) > 1)
    return rows


def _captures_by_trap(log: Visits | None, roles: Roles) -> pd.DataFrame:
    """Return each capture's `trap` and `label`, if spells out of action need them and the log names its traps."""
    if log and roles.out_of_action and len(roles.where) == 1:
        return pd.DataFrame({"trap": log.table.each(roles.where[0], canonical), "label": log.captures["label"]})
    return pd.DataFrame({"trap": [], "label": []})


def _usage_in_table(table: Table, roles: Roles, log: Visits | None, stated_K: int) -> Usage | None:
    if not roles.traps_usage:
        return None
    if len(roles.traps_usage) > 1:
        return from_columns(table, roles.traps_usage)
    least_K = stated_K or 1
    if log and not stated_K:
        labels = log.captures["label"]
        least_K = labels.nunique() if log.clock.are_days else int(labels.max())
    return from_one_column(table, roles.traps_usage[0], least_K=least_K, one_occasion=stated_K == 1)


def _first_rows(table: Table, roles: Roles, xy: Array, trap: Array) -> Array:
    """Return the first row of each trap. It may have a row for each deployment or camera, and those must agree."""
    _, first = np.unique(trap, return_index=True)
    from_first = np.hypot(*(xy - xy[first][trap]).T)
    table.refuse(
        from_first > one_place(trap_spacing([xy[first]])),
        roles.traps_name,
        "stands elsewhere on an earlier line. Give each place its own name, or add the stratum's key column.",
    )
    covariates = [column for column, use in table.account.columns.items() if use.role.endswith("covariate")]
    for column in covariates:
        cells = table.columns[column]
        table.refuse(cells != cells[first][trap], column, "differs from this trap's earlier row. It takes one value.")
    return first


def _refuse_repeats(table: Table, roles: Roles, xy: Array, trap: Array, *, several_strata: bool) -> None:
    points_per_trap = pd.DataFrame(xy).assign(trap=trap).drop_duplicates()["trap"].value_counts()
    if points_per_trap.min() > 1 and (np.diff(trap) >= 0).all():
        name = table.columns[roles.traps_name][0]
        raise InputError(f"{table.name}: '{name}' stands at several points in turn, as corners do. {AREA_SEARCHES}")
    complaint = "is listed twice. Keep one row for each trap"
    complaint += ", or add the stratum's key column." if several_strata else "."
    table.refuse(pd.Series(trap).duplicated().to_numpy(), roles.traps_name, complaint)


def _refuse_short_usage(table: Table, column: str, usage: Usage, row: Array) -> None:
    """Refuse a usage that is shorter than another of its stratum. `row` is (strata, positions), as in `Space`."""
    is_trap = row >= 0
    longest = np.where(is_trap, usage.lengths[row], 0).max(axis=1, keepdims=True)
    short_rows = row[is_trap & (usage.lengths[row] < longest)]
    table.refuse(
        np.isin(np.arange(len(table)), short_rows),
        column,
        "gives fewer occasions than other traps of its stratum. Write 0 where the trap was not set. If Excel took "
        "leading zeros away, format the column as text and enter it again.",
    )
