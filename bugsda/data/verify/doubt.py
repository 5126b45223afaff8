"""What a check is given, and what it finds."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig, schema
from bugsda.data.formats import Files
from bugsda.data.headings import meaning
from bugsda.data.roles import Roles
from bugsda.data.selection import Selection
from bugsda.data.strata import joined
from bugsda.data.table import Table


@dataclass
class Doubt:
    text: str
    name: schema.Doubt | None = None  # for data.accept; a doubt about a column is settled by data.unused instead
    sure: bool = False


@dataclass
class Reading:
    config: DataConfig
    files: Files
    roles: Roles
    selection: Selection

    @property
    def table(self) -> Table:
        """The rows of captures that were kept."""
        return self.selection.captures

    @property
    def is_log(self) -> bool:
        return self.roles.layout in ("long", "secr")

    @cached_property
    def stratum(self) -> Array:
        """A number for each kept row's stratum."""
        return pd.factorize(joined(self.table, self.roles.stratum))[0]

    def unused(self, pattern: str = ".*", table: Table | None = None) -> list[str]:
        return meaning((self.table if table is None else table).account.unused, pattern)

    def groups(self, columns: list[str]) -> Array:
        """A number for each combination of the stratum and these columns."""
        return self.table.groups(columns, self.stratum)


def or_set_aside(column: str) -> str:
    return f"If it is not needed, set data.unused: [{column}]."
