"""data.filter and data.exclude: which rows each entry matches, and what it thereby picks."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.formats import Files
from bugsda.data.roles import Covariates, Roles
from bugsda.data.roles.choosing import OF_ANIMALS
from bugsda.data.strata import constant_within, joined, label
from bugsda.data.table import Table, canonical, is_missing, loosely, mapped
from bugsda.errors import Problems, listing, suggestion

# What a condition picks: strata, which then go; occasions, which then were not sampled; animals by a trait, whose
# rows still show when trapping was done; traps, with their captures; cells of the mask; or rows by something else.
Scope = Literal["strata", "occasions", "animals", "traps", "mask", "rows"]
_OF_THE_ANIMAL = f"{headings.TRAIT}|{headings.CAUGHT}|{headings.COUNT}|(remark|note|comment)s?"


@dataclass
class Condition:
    """One entry of data.filter or data.exclude: a column's name and the values to keep or to leave out."""

    key: str  # filter or exclude
    name: str
    values: list[str]
    cells: dict[str, Array] = field(default_factory=dict)  # its column, by the role of each table that has it
    scope: Scope = "rows"
    removed: Array = field(default_factory=lambda: np.zeros(0, object))  # the keys of the strata that go
    split_at: str | None = None  # a row that it leaves out, of an animal whose other rows it keeps

    def __str__(self) -> str:
        return f"data.{self.key} on '{self.name}'"

    @cached_property
    def held(self) -> list[str]:
        """The values that its column has in any table."""
        return sorted({cell for cells in self.cells.values() for cell in pd.unique(cells)})

    def absent(self) -> list[str]:
        """Return its values that no row has. One spelling of NA stands for another."""
        absent = [value for value in self.values if value not in self.held]
        if any(map(is_missing, self.held)):
            return [value for value in absent if not is_missing(value)]
        return absent

    def fails(self, role: str) -> Array:
        """Return whether it leaves out each row of the whole table that has this role."""
        return self._fails(self.cells[role])

    def passes_in(self, table: Table) -> Array:
        """Return whether it keeps each row of the table."""
        return self.passes(table.columns[table.need(self.name, str(self))])

    def passes(self, cells: Array) -> Array:
        """Return whether it keeps each of these cells."""
        return ~self._fails(mapped(cells, canonical))

    def _fails(self, cells: Array) -> Array:
        # An empty value, or an NA that the files spell otherwise, means any NA.
        any_missing = any(value == "" or (is_missing(value) and value not in self.held) for value in self.values)
        matches = mapped(cells, lambda cell: cell in self.values or (any_missing and is_missing(cell)), bool)
        return matches if self.key == "exclude" else ~matches


class KeyedTable(NamedTuple):
    """A table, and its columns that name the stratum."""

    table: Table
    key: list[str]

    def row_keys(self) -> Array:
        """Return the key of each row's stratum."""
        return joined(self.table, self.key)


def keyed_tables(files: Files, roles: Roles) -> dict[str, KeyedTable]:
    """Return each table by its role. MARK's groups stand in for a strata table."""
    keys = {
        "captures": roles.stratum,
        "strata": roles.strata_key,
        "occasions": roles.occasions_key,
        "traps": roles.traps_key,
        "operation": roles.operation_key,
        "mask": roles.mask_key,
    }
    tables = {role: KeyedTable(table, keys[role]) for role, table in files.tables.items()}
    if files.groups and not files.strata:
        tables["strata"] = KeyedTable(files.groups, roles.stratum)
    return tables


def _means_labels(name: str, tables: dict[str, KeyedTable], roles: Roles) -> bool:
    """Return whether the name means the strata's labels, as `stratum` does where no table has such a column."""
    is_word_for_strata = name == "stratum" or (name.casefold() == "session" and roles.layout == "secr")
    return is_word_for_strata and not any(keyed.table.find(name) for keyed in tables.values())


def _complain_of_near_misses(condition: Condition, table: Table, column: str, problems: Problems) -> None:
    wanted = {loosely(value) for value in condition.values if not is_missing(value)}

    def is_near_miss(cell: str) -> bool:
        cell = canonical(cell)
        return loosely(cell) in wanted and cell not in condition.values

    complaint = f"differs from data.{condition.key} only in case or spacing. Spell it alike, or list it there too."
    table.complain(problems, table.each(column, is_near_miss, bool), column, complaint)


def _find_cells(condition: Condition, tables: dict[str, KeyedTable], roles: Roles) -> None:
    """Fill in the condition's `cells`."""
    by_label = _means_labels(condition.name, tables, roles)
    problems = Problems()
    for role, keyed in tables.items():
        table = keyed.table
        if role == "operation":  # its rows follow the traps
            continue
        if by_label and keyed.key:
            condition.cells[role] = mapped(keyed.row_keys(), label)
        elif column := table.find(condition.name):
            condition.cells[role] = table.each(column, canonical)
            table.account.use([column], condition.key, "config")
            if column not in roles.tag:  # 007 is not 7
                _complain_of_near_misses(condition, table, column, problems)
    problems.raise_any()


def _refuse_unmatched(condition: Condition, tables: dict[str, KeyedTable]) -> None:
    """Refuse a condition with no column to act on, and a filter for a value that no row has."""
    captures = tables["captures"].table
    if not condition.cells:
        captures.need(condition.name, f"data.{condition.key}")
    elif list(condition.cells) == ["occasions"]:
        purpose = f"data.{condition.key}. A column of the occasions table alone cannot be filtered on"
        captures.need(condition.name, purpose)
    if condition.key != "filter":
        return
    problems = Problems()
    for value in condition.absent():
        table = tables[next(iter(condition.cells))].table
        hint = suggestion(value, condition.held, "It holds")
        problems.add(f"{table.name}, column '{condition.name}': no row has '{value}' (data.filter). {hint}")
    problems.raise_any()


def _is_trait(column: str, roles: Roles) -> bool:
    return column in (*roles.tag, *roles.history) or headings.means(column, _OF_THE_ANIMAL)


def _failing_keys(condition: Condition, tables: dict[str, KeyedTable], role: str) -> Array:
    """Return the stratum's key in each row of that table that the condition leaves out."""
    return tables[role].row_keys()[condition.fails(role)]


def _removed_by_both_tables(condition: Condition, tables: dict[str, KeyedTable], column: str) -> Array:
    """Return the keys of the strata that fail in the strata table, with which the captures' column must agree."""
    captures = tables["captures"].table
    strata = tables["strata"]
    removed = _failing_keys(condition, tables, "strata")
    keys = pd.Series(tables["captures"].row_keys())
    is_listed = keys.isin(strata.row_keys()).to_numpy()
    disagrees = keys.isin(removed).to_numpy() != condition.fails("captures")
    complaint = f"disagrees with {strata.table.name}, so {condition} is unclear. Correct it, or rename one."
    captures.refuse(is_listed & ~captures.missing(column) & disagrees, column, complaint)
    return removed


def _removed_by_captures(condition: Condition, captures: KeyedTable, column: str) -> Array | None:
    """Return the keys of the strata that fail, if the captures' column has one value in each stratum."""
    keys = captures.row_keys()
    if not constant_within(condition.cells["captures"], keys):
        return None
    removed = pd.unique(keys[condition.fails("captures")])
    if len(removed):
        captures.table.account.guess(
            f"column '{column}' has one value in each stratum, so data.{condition.key} removes whole strata: "
            f"{listing(map(label, removed), 5)}. To keep them with no captures, list all strata in data.strata."
        )
    return removed


def _removed_strata(condition: Condition, tables: dict[str, KeyedTable], roles: Roles) -> Array | None:
    """Return the keys of the strata that fail a condition on their key or covariate; None if it is on neither."""
    cells = condition.cells
    column = tables["captures"].table.find(condition.name)
    is_on_labels = column is None and "captures" in cells
    if column in roles.stratum or is_on_labels:
        return np.concatenate([_failing_keys(condition, tables, role) for role in cells if tables[role].key])
    if column is None:
        return _failing_keys(condition, tables, "strata") if "strata" in cells else None
    if "strata" in cells and set(pd.unique(cells["captures"])) & set(cells["strata"]):  # else they share only a name
        return _removed_by_both_tables(condition, tables, column)
    if "strata" in tables or not roles.stratum or column in roles.occasion or _is_trait(column, roles):
        return None
    return _removed_by_captures(condition, tables["captures"], column)


def _scope(condition: Condition, captures: Table, roles: Roles, config: DataConfig, covariates: Covariates) -> Scope:
    """Return what a condition picks, if it does not pick strata."""
    column = captures.find(condition.name) or ""
    in_occasions_table = roles.occasions_when and "occasions" in condition.cells
    if [column] == roles.occasion or (roles.occasion and in_occasions_table):
        return "occasions"
    is_trait = bool(column) and _is_trait(column, roles)
    if "traps" in condition.cells and not is_trait:
        return "traps"
    if not column:
        return "mask"
    if is_trait or covariates.get(condition.name) in OF_ANIMALS or condition.name in config.per_animal:
        return "animals"
    return "rows"


def _applies(name: str, files: Files, config: DataConfig) -> bool:
    """Return whether an entry applies. A design has no captures, so only those on its strata, traps and mask do."""
    if config.captures:
        return True
    return any(table.find(name) for table in (files.strata, files.traps, files.mask) if table)


def read_conditions(files: Files, roles: Roles, config: DataConfig, covariates: Covariates) -> list[Condition]:
    """Return the entries of data.filter and data.exclude, each with its cells and its scope."""
    conditions = []
    for key, entries in {"filter": config.filter, "exclude": config.exclude}.items():
        for name, values in entries.items():
            if _applies(name, files, config):
                conditions.append(Condition(key, name, [canonical(value) for value in values]))
    tables = keyed_tables(files, roles)
    for condition in conditions:
        _find_cells(condition, tables, roles)
        _refuse_unmatched(condition, tables)
        removed = _removed_strata(condition, tables, roles)
        if removed is None:
            condition.scope = _scope(condition, files.captures, roles, config, covariates)
        else:
            condition.scope = "strata"
            condition.removed = removed
    return conditions
