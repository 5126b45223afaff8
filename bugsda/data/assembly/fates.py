"""Which rows say that their animal was not released."""

import numpy as np

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data.roles import Roles
from bugsda.data.table import Table, has_code, to_flag
from bugsda.errors import as_yaml

_WORDS = {"dead": 1.0, "alive": 0.0}


def deaths(table: Table, roles: Roles, config: DataConfig) -> Array:
    """Return (rows,): whether each says that its animal died, or was removed."""
    column = roles.deaths
    if column is None:
        return np.full(len(table), roles.all_removed)
    if isinstance(config.deaths, dict):
        return has_code(table, column, *config.deaths.values())
    marks = table.each(column, lambda cell: _WORDS.get(cell.casefold(), to_flag(cell)), float)
    table.refuse(
        ~np.isin(marks, (0, 1)) & ~table.missing(column),
        column,
        "should be 1, TRUE or yes for a death, and 0, FALSE, no or empty otherwise. "
        f"For other codes, write data.deaths: {{{as_yaml(column)}: [the codes for a death]}}.",
    )
    return marks == 1
