"""What data.filter and data.exclude take from the traps and the mask. A trap that goes takes its captures along."""

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.conditions import Condition
from bugsda.data.roles import Roles
from bugsda.data.space import to_nearest
from bugsda.data.strata import joined
from bugsda.data.table import Table, canonical, to_number


def _points(table: Table, columns: list[str]) -> Array:
    """Return the coordinates, (rows, 2). Missing ones are 0 here, and are refused later."""
    return np.nan_to_num(np.column_stack([table.each(column, to_number, float) for column in columns]))


def _named_traps_go(captures: Table, rows: Array, traps: Table, going: Array, staying: Array, roles: Roles) -> Array:
    """Return whether each of these rows of the captures names a trap that goes, and none that stays."""
    names = traps.each(roles.traps_name, canonical)
    left_out = set(names[going]) - set(names[staying])
    caught_in = captures.each(roles.where[0], canonical)[rows]
    return pd.Series(caught_in).isin(left_out).to_numpy()


def _nearest_traps_go(captures: Table, rows: Array, traps: Table, going: Array, staying: Array, roles: Roles) -> Array:
    """Return whether each of these rows of the captures lies nearer to a trap that goes than to any that stays."""
    caught_at = _points(captures, roles.where)[rows]
    xy = _points(traps, roles.traps_xy)
    to_going = to_nearest(caught_at, xy[going])
    to_staying = to_nearest(caught_at, xy[staying]) if staying.any() else np.inf
    return to_going < to_staying


def _captures_in(goes: Array, traps: Table, captures: Table, roles: Roles) -> Array:
    """Return whether each capture was made in a trap that goes. `goes` has an entry for each row of the traps."""
    found = np.zeros(len(captures), bool)
    captures_key = captures.find_all(roles.traps_key)
    stratum_of_trap = joined(traps, roles.traps_key if captures_key else [])
    stratum_of_capture = joined(captures, captures_key)
    if not roles.where:
        return found
    their_traps_go = _named_traps_go if len(roles.where) == 1 else _nearest_traps_go
    for stratum in pd.unique(stratum_of_trap[goes]):
        rows = stratum_of_capture == stratum
        own = stratum_of_trap == stratum
        found[rows] = their_traps_go(captures, rows, traps, going=own & goes, staying=own & ~goes, roles=roles)
    return found


def _picks_traps(condition: Condition, captures: Table, roles: Roles) -> bool:
    if condition.scope == "rows":
        return [captures.find(condition.name)] == roles.where
    return condition.scope == "traps"


def leave_out_traps(tables: dict[str, Table], roles: Roles, conditions: list[Condition]) -> dict[str, Array]:
    """Take rows from the traps and the mask in `tables`. Return the captures that must go too, by reason."""
    captures = tables["captures"]
    reasons = {}
    for condition in conditions:
        reason = str(condition)
        if condition.scope == "mask":
            mask = tables["mask"]
            tables["mask"] = mask.without(~condition.passes_in(mask), reason)
        elif _picks_traps(condition, captures, roles):
            traps = tables["traps"]
            goes = ~condition.passes(traps.columns[traps.find(condition.name) or roles.traps_name])
            reasons[reason] = _captures_in(goes, traps, captures, roles)
            if column := captures.find(condition.name):
                reasons[reason] |= ~condition.passes_in(captures) & ~captures.missing(column)
            tables["traps"] = traps.without(goes, reason)
    return reasons
