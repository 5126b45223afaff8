"""What a check is given, and what it finds."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig, schema
from bugsda.data.formats import Files
from bugsda.data.headings import DATE, meaning
from bugsda.data.roles import Roles
from bugsda.data.selection import Selection
from bugsda.data.strata import constant_within, joined
from bugsda.data.table import Table, folded, is_missing, to_number
from bugsda.data.times import holds_dates
from bugsda.errors import as_yaml


@dataclass
class Doubt:
    text: str
    name: schema.Doubt | None = None  # for data.accept; a doubt about a column is settled by data.unused instead
    sure: bool = False  # whether it is refused
    harmless: bool = False  # whether it leaves the answer as it is, and so does not fail the verdict


@dataclass
class Reading:
    config: DataConfig
    files: Files
    roles: Roles
    selection: Selection
    periods: OpenConfig | None
    area_unit: str  # space.unit
    _groups: dict[tuple[str, ...], Array] = field(default_factory=dict)

    @property
    def table(self) -> Table:
        """The rows of captures that were kept."""
        return self.selection.captures

    @property
    def is_log(self) -> bool:
        return self.roles.layout in ("long", "secr")

    @cached_property
    def when(self) -> list[str]:
        """The columns that tell a log's occasions apart: those of the period, if they are read, and its own."""
        named = map(self.table.find, self.periods.period) if self.periods and self.roles.occasion else ()
        return [column for column in named if column and column not in self.unused()] + self.roles.occasion

    @cached_property
    def stratum(self) -> Array:
        """A number for each kept row's stratum."""
        return pd.factorize(joined(self.table, self.roles.stratum))[0]

    @cached_property
    def rows_filled(self) -> float:
        """The share of its stratum's occasions on which an animal of a log has a row; 0 with only one occasion."""
        animals, occasions = (
            np.bincount(self.stratum[np.unique(self.groups(columns), return_index=True)[1]])
            for columns in (self.roles.tag, self.when)
        )
        cells = self.groups([*self.roles.tag, *self.when]).max() + 1
        return float(cells / (animals @ occasions)) if occasions.max() > 1 else 0.0

    def unused(self, pattern: str = ".*", table: Table | None = None) -> list[str]:
        """A filter only narrows a column down, so one that has no other role is unused as well."""
        columns, aside = (self.table if table is None else table).account.columns, self.config.unused
        filtered = [c for c, use in columns.items() if set(use.role.split(", ")) <= {"filter", "exclude"}]
        filtered = [column for column in filtered if column.casefold() not in map(str.casefold, aside)]
        return meaning((c for c, use in columns.items() if use.chosen_by is None or c in filtered), pattern)

    @cached_property
    def unused_dates(self) -> list[str]:
        """The unused columns that may date the captures. A date of birth is the same at each of an animal's."""
        table = self.table
        dated = [column for column in self.unused() if self.is_log and holds_dates(table, column)]
        changing = [
            column for column in dated if not constant_within(table.coded(column)[0], self.groups(self.roles.tag))
        ]
        return list(dict.fromkeys(self.unused(DATE) + changing))

    def groups(self, columns: list[str]) -> Array:
        """A number for each combination of the stratum and these columns."""
        if (key := tuple(columns)) not in self._groups:
            self._groups[key] = self.table.groups(columns, self.stratum)
        return self._groups[key]

    def varies_in_a_stratum(self, column: str) -> bool:
        known = ~self.table.missing(column)
        return not constant_within(self.table.each(column, folded)[known], self.stratum[known])


def values_in(table: Table, column: str) -> list[str]:
    return [cell for cell in table.distinct(column) if not is_missing(cell)]


def numbers_in(table: Table, column: str) -> Array:
    """NaN throughout, unless every cell is a number or NA."""
    values = table.each(column, to_number, float)
    return values if (np.isfinite(values) | table.missing(column)).all() else np.full(len(table), np.nan)


def or_set_aside(column: str) -> str:
    return f"If it is not needed, set data.unused: {as_yaml([column])}."
