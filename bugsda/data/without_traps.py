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
    """Missing coordinates are refused later."""
    return np.nan_to_num(np.column_stack([table.each(column, to_number, float) for column in columns]))


def _captures_in(gone: Array, traps: Table, captures: Table, roles: Roles) -> Array:
    found = np.zeros(len(captures), bool)
    key = [column for column in map(captures.find, roles.traps_key) if column]
    own_key, their_key = joined(traps, roles.traps_key if key else []), joined(captures, key)
    for stratum in pd.unique(own_key[gone]) if roles.where else ():
        rows, own = their_key == stratum, own_key == stratum
        if len(roles.where) == 1:
            names = traps.each(roles.traps_name, canonical)
            left_out = set(names[own & gone]) - set(names[own & ~gone])
            found[rows] = pd.Series(captures.each(roles.where[0], canonical)[rows]).isin(left_out)
        else:
            at, xy = _points(captures, roles.where)[rows], _points(traps, roles.traps_xy)
            found[rows] = to_nearest(at, xy[own & gone]) < (
                to_nearest(at, xy[own & ~gone]) if (own & ~gone).any() else np.inf
            )
    return found


def without_traps(tables: dict[str, Table], roles: Roles, conditions: list[Condition]) -> dict[str, Array]:
    """Takes rows from the traps and the mask in `tables`. Returns the captures that must go too, by reason."""
    captures, reasons = tables["captures"], {}
    for condition in conditions:
        if condition.scope == "mask":
            tables["mask"] = tables["mask"].without(~condition.passes_in(tables["mask"]), str(condition))
        elif condition.scope == "traps" or (
            condition.scope == "rows" and [captures.find(condition.name)] == roles.where
        ):
            traps = tables["traps"]
            gone = ~condition.passes(traps.columns[traps.find(condition.name) or roles.traps_name])
            reasons[str(condition)] = _captures_in(gone, traps, captures, roles)
            if captures.find(condition.name):
                reasons[str(condition)] |= ~condition.passes_in(captures) & ~captures.missing(
                    captures.need(condition.name, "")
                )
            tables["traps"] = traps.without(gone, str(condition))
    return reasons
