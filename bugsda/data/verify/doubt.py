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
    """Something in the files that is wrong, or may be."""

    text: str
    name: schema.Doubt | None = None  # for data.accept; a doubt about a column is settled by data.unused instead
    sure: bool = False  # whether it is refused
    harmless: bool = False  # whether it leaves the answer as it is, and so does not fail the verdict


@dataclass
class Reading:
    """The files, and what was decided of their columns and rows. A column is the captures' unless a table is given."""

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
    def occasion_key(self) -> list[str]:
        """The columns that tell a log's occasions apart: those of the period, if they are read, and its own."""
        of_period = self.table.find_all(self.periods.period) if self.periods and self.roles.occasion else []
        return [column for column in of_period if column not in self.unused()] + self.roles.occasion

    @cached_property
    def stratum(self) -> Array:
        """A number for each kept row's stratum."""
        numbers, _ = pd.factorize(joined(self.table, self.roles.stratum))
        return numbers

    @property
    def animal(self) -> Array:
        """A number for each kept row's animal, by its stratum and its tag."""
        return self.groups(self.roles.tag)

    @cached_property
    def share_with_rows(self) -> float:
        """The share of its stratum's occasions on which an animal of a log has a row; 0 with only one occasion."""
        animals = np.bincount(self.stratum[self.first_rows(self.roles.tag)])  # (strata,)
        occasions = np.bincount(self.stratum[self.first_rows(self.occasion_key)])  # (strata,)
        with_rows = self.count([*self.roles.tag, *self.occasion_key])
        return float(with_rows / (animals @ occasions)) if occasions.max() > 1 else 0.0

    def unused(self, pattern: str = ".*", table: Table | None = None) -> list[str]:
        """Return the columns that nothing uses, that data.unused does not name, and whose headings mean `pattern`.

        A filter only narrows a column down, so one that has no other role is unused as well.
        """
        if table is None:
            table = self.table
        set_aside = [name.casefold() for name in self.config.unused]
        columns = []
        for column, use in table.account.columns.items():
            is_only_filtered = set(use.role.split(", ")) <= {"filter", "exclude"}
            if use.chosen_by is None or (is_only_filtered and column.casefold() not in set_aside):
                columns.append(column)
        return meaning(columns, pattern)

    @cached_property
    def unused_dates(self) -> list[str]:
        """The unused columns that may date the captures. A date of birth is the same at each of an animal's."""
        dated = [column for column in self.unused() if self.is_log and holds_dates(self.table, column)]
        changing = [column for column in dated if not constant_within(self.codes(column), self.animal)]
        return list(dict.fromkeys(self.unused(DATE) + changing))

    def codes(self, column: str) -> Array:
        """Return a number for each row's cell in the column."""
        codes, _ = self.table.coded(column)
        return codes

    def groups(self, columns: list[str]) -> Array:
        """Return a number from 0 for each row's combination of the stratum and these columns."""
        key = tuple(columns)
        if key not in self._groups:
            self._groups[key] = self.table.groups(columns, self.stratum)
        return self._groups[key]

    def count(self, columns: list[str]) -> int:
        """Return the number of combinations of the stratum and these columns."""
        return int(self.groups(columns).max()) + 1

    def first_rows(self, columns: list[str]) -> Array:
        """Return the first row of each combination of the stratum and these columns."""
        _, first = np.unique(self.groups(columns), return_index=True)
        return first

    def varies_within(self, column: str, groups: Array) -> bool:
        """Return whether the column differs within any of the rows' groups, by more than NAs, case and spacing."""
        known = ~self.table.missing(column)
        return not constant_within(self.table.each(column, folded)[known], groups[known])

    def varies_in_a_stratum(self, column: str) -> bool:
        return self.varies_within(column, self.stratum)

    def follows_the_traps(self, column: str) -> bool:
        """Return whether the study is spatial, and the column has one value at each trap."""
        return bool(self.roles.where) and constant_within(self.codes(column), self.groups(self.roles.where))


def values_in(table: Table, column: str) -> list[str]:
    """Return the column's distinct cells, other than NA."""
    return [cell for cell in table.distinct(column) if not is_missing(cell)]


def numbers_in(table: Table, column: str) -> Array:
    """Return the column as numbers. They are NaN throughout, unless every cell is a number or NA."""
    values = table.each(column, to_number, float)
    return values if (np.isfinite(values) | table.missing(column)).all() else np.full(len(table), np.nan)


def or_set_aside(column: str) -> str:
    """Return the sentence that ends a doubt about an unused column."""
    return f"If it is not needed, set data.unused: {as_yaml([column])}."
