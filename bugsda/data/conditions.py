"""data.filter and data.exclude: which rows each entry matches, and what it thereby picks."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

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
    key: str  # filter or exclude
    name: str
    values: list[str]
    cells: dict[str, Array] = field(default_factory=dict)  # its column, in each table that has it
    scope: Scope = "rows"
    removed: Array = field(default_factory=lambda: np.zeros(0, object))  # the keys of the strata that go
    split_at: str | None = None  # a row that it leaves out, of an animal whose other rows it keeps

    def __str__(self) -> str:
        return f"data.{self.key} on '{self.name}'"

    @cached_property
    def held(self) -> list[str]:
        return sorted({cell for cells in self.cells.values() for cell in pd.unique(cells)})

    def absent(self) -> list[str]:
        """The values that no row has."""
        return [
            v for v in self.values if v not in self.held and not (is_missing(v) and any(map(is_missing, self.held)))
        ]

    def fails(self, role: str) -> Array:
        """The rows that it leaves out of a whole table."""
        return self._fails(self.cells[role])

    def passes_in(self, table: Table) -> Array:
        return self.passes(table.columns[table.need(self.name, str(self))])

    def passes(self, cells: Array) -> Array:
        return ~self._fails(mapped(cells, canonical))

    def _fails(self, cells: Array) -> Array:
        """An empty value, or an NA that the files spell otherwise, means any NA."""
        any_missing = any(value == "" or (is_missing(value) and value not in self.held) for value in self.values)
        matches = mapped(cells, lambda cell: cell in self.values or (any_missing and is_missing(cell)), bool)
        return matches == (self.key == "exclude")


def keyed_tables(files: Files, roles: Roles) -> dict[str, tuple[Table, list[str]]]:
    """Each table with its stratum columns. MARK's groups stand in for a strata table."""
    keys = {"captures": roles.stratum, "strata": roles.strata_key, "occasions": roles.occasions_key}
    keys |= {"traps": roles.traps_key, "operation": roles.operation_key, "mask": roles.mask_key}
    tables = {role: (table, keys[role]) for role, table in files.tables.items()}
    return tables | ({"strata": (files.groups, roles.stratum)} if files.groups and not files.strata else {})


def _find_cells(condition: Condition, files: Files, roles: Roles) -> None:
    """Where no table has a column `stratum`, that word means the strata's names, as in north_2021."""
    key, name, tables, problems = condition.key, condition.name, keyed_tables(files, roles), Problems()
    is_label = name == "stratum" or (name.casefold() == "session" and roles.layout == "secr")
    by_label = is_label and not any(table.find(name) for table, _ in tables.values())
    wanted = {loosely(value) for value in condition.values if not is_missing(value)}
    tables.pop("operation", None)  # its rows follow the traps
    for role, (table, keys) in tables.items():
        if by_label and keys:
            condition.cells[role] = mapped(joined(table, keys), label)
        elif column := table.find(name):
            cells = condition.cells[role] = table.each(column, canonical)
            table.account.use([column], key, "config")
            if column not in roles.tag:  # 007 is not 7
                near = mapped(cells, lambda cell: loosely(cell) in wanted and cell not in condition.values, bool)
                complaint = f"differs from data.{key} only in case or spacing. Spell it alike, or list it there too."
                table.complain(problems, near, column, complaint)
    problems.raise_any()
    if not set(condition.cells) - {"occasions"}:
        hint = " A column of the occasions table alone cannot be filtered on." if condition.cells else ""
        files.captures.need(name, f"data.{key}.{hint}".removesuffix("."))
    for value in condition.absent() if key == "filter" else ():
        where, hint = tables[next(iter(condition.cells))][0].name, suggestion(value, condition.held, "It holds")
        problems.add(f"{where}, column '{name}': no row has '{value}' (data.filter). {hint}")
    problems.raise_any()


def _removed_strata(condition: Condition, files: Files, roles: Roles) -> Array | None:
    """The keys of the strata that fail a condition on their key or covariate; None if it is on neither."""
    tables, cells, table = keyed_tables(files, roles), condition.cells, files.captures
    keys = {role: joined(*tables[role]) for role in cells}
    column = table.find(condition.name)
    if column in roles.stratum or (column is None and "captures" in cells):
        return np.concatenate([keys[role][condition.fails(role)] for role in cells if tables[role][1]])
    if column is None:
        return keys["strata"][condition.fails("strata")] if "strata" in cells else None
    if "strata" in cells and set(pd.unique(cells["captures"])) & set(cells["strata"]):  # else they share only a name
        removed = keys["strata"][condition.fails("strata")]
        listed, goes = (pd.Series(keys["captures"]).isin(among).to_numpy() for among in (keys["strata"], removed))
        complaint = f"disagrees with {tables['strata'][0].name}, so {condition} is unclear. Correct it, or rename one."
        table.refuse(listed & ~table.missing(column) & (goes != condition.fails("captures")), column, complaint)
        return removed
    could_be = (
        "strata" not in tables and roles.stratum and column not in roles.occasion and not _is_trait(column, roles)
    )
    if not (could_be and constant_within(cells["captures"], keys["captures"])):
        return None
    if len(removed := pd.unique(keys["captures"][condition.fails("captures")])):
        table.account.guess(
            f"column '{column}' has one value in each stratum, so data.{condition.key} removes whole strata: "
            f"{listing(map(label, removed), 5)}. To keep them with no captures, list all strata in data.strata."
        )
    return removed


def _is_trait(column: str, roles: Roles) -> bool:
    return column in (*roles.tag, *roles.history) or headings.means(column, _OF_THE_ANIMAL)


def read_conditions(files: Files, roles: Roles, config: DataConfig, covariates: Covariates) -> list[Condition]:
    """A design has no captures, so only the entries on its strata, traps and mask apply to it."""
    conditions = [
        Condition(key, name, [canonical(value) for value in values])
        for key, entries in (("filter", config.filter), ("exclude", config.exclude))
        for name, values in entries.items()
        if config.captures or any(table.find(name) for table in (files.strata, files.traps, files.mask) if table)
    ]
    for condition in conditions:
        _find_cells(condition, files, roles)
        column = files.captures.find(condition.name) or ""
        if (removed := _removed_strata(condition, files, roles)) is not None:
            condition.scope, condition.removed = "strata", removed
        elif [column] == roles.occasion or (roles.occasion and roles.occasions_when and "occasions" in condition.cells):
            condition.scope = "occasions"
        elif not column or ("traps" in condition.cells and not _is_trait(column, roles)):
            condition.scope = "traps" if "traps" in condition.cells else "mask"
        elif (
            _is_trait(column, roles)
            or covariates.get(condition.name) in OF_ANIMALS
            or condition.name in config.per_animal
        ):
            condition.scope = "animals"
    return conditions
