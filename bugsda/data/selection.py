"""The third step: which rows and strata belong to the study, by the config and by what the rows say."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.conditions import Condition, KeyedTable, keyed_tables, read_conditions
from bugsda.data.formats import Files
from bugsda.data.formats.secr import NO_ANIMAL
from bugsda.data.per_animal import one_value
from bugsda.data.roles import Covariates, Roles
from bugsda.data.roles.choosing import OF_ANIMALS
from bugsda.data.strata import joined
from bugsda.data.table import Table, has_code, is_missing, to_flag, to_number
from bugsda.data.times import read_clock
from bugsda.data.trap_conditions import leave_out_traps
from bugsda.errors import InputError, listing


@dataclass
class Selection:
    """The rows of the captures file, sorted by what they show, and what is left of the other files."""

    captures: Table  # the rows that hold the study's animals
    listing: Table  # all the rows of the study's strata
    empty: Table  # rows that record trapping and no capture
    others: Table  # captures of animals that are left out, which show trapping too
    missed: Table  # rows that record no trapping
    filtered: Table  # rows that a filter on the occasions, or on neither them nor the animals, left out
    strata: Table | None
    occasions: Table | None
    periods: Table | None  # data.occasions, if it has a row for each period
    traps: Table | None
    operation: Table | None
    mask: Table | None
    conditions: list[Condition]

    @cached_property
    def trapping(self) -> Table:
        """All the rows that show trapping."""
        if len(self.empty) + len(self.others) == 0:
            return self.captures
        parts = [self.captures, self.empty, self.others]
        columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in self.captures.columns}
        return replace(self.captures, columns=columns, lines=np.concatenate([part.lines for part in parts]))


def blank_missing_codes(files: Files, config: DataConfig) -> None:
    """Write NA for the codes of data.missing, in every table that has their column."""
    for name, codes in config.missing.items():
        tables = [table for table in files.tables.values() if table.find(name)] or [files.captures]
        for table in tables:
            column = table.need(name, "data.missing")
            is_missing_code = has_code(table, column, codes)
            table.columns[column] = np.where(is_missing_code, "NA", table.columns[column])
            table.account.notes.append(
                f"{table.account.name}: {is_missing_code.sum()} cells of '{column}' are read as NA."
            )


def _without_strata(keyed: KeyedTable, conditions: list[Condition]) -> Table:
    """Return the table less the rows of the strata that the conditions remove."""
    table = keyed.table
    for condition in conditions:
        if keyed.key and len(condition.removed):
            goes = pd.Series(joined(table, keyed.key)).isin(condition.removed).to_numpy()
            table = table.without(goes, str(condition))
    return table


class _WithoutAnimals(NamedTuple):
    """The rows of the captures that hold no animal. Each reason has an array of (rows,) that is true in them."""

    no_trapping: dict[str, Array]
    no_capture: dict[str, Array]


def _rows_without_animals(table: Table, roles: Roles) -> _WithoutAnimals:
    no_trapping = {}
    no_capture = {}
    if roles.layout == "secr":
        no_capture[f"secr's {NO_ANIMAL} for no captures"] = table.columns["id"] == NO_ANIMAL
    if column := roles.caught:
        no_capture[f"not caught, by '{column}'"] = table.each(column, to_flag, float) == 0
        no_trapping[f"NA in '{column}'"] = table.missing(column)
    if column := roles.frequency:
        no_capture["a count of 0"] = table.each(column, to_number, float) == 0
        no_trapping[f"NA in '{column}'"] = table.missing(column)
    if not roles.occasion:
        return _WithoutAnimals({}, no_capture)
    if column := roles.effort:
        no_animal = np.any([*no_trapping.values(), *no_capture.values(), *map(table.missing, roles.tag)], axis=0)
        no_effort = table.each(column, to_number, float) == 0
        no_trapping = {f"no effort, by '{column}'": no_animal & no_effort} | no_trapping
    return _WithoutAnimals(no_trapping, no_capture)


def _animal_of_rows(table: Table, roles: Roles) -> Array:
    """Return a number for the animal in each row of a log. Each row without a tag is an animal of its own."""
    stratum, _ = pd.factorize(joined(table, roles.stratum))
    animal = table.groups(roles.tag, within=stratum)
    untagged = table.missing(roles.tag[-1])
    animal[untagged] = animal.max() + 1 + np.arange(untagged.sum())
    return animal


def _with_blanks_following(condition: Condition, table: Table, column: str, animal: Array, passes: Array) -> Array:
    """Return which rows pass, if one that leaves the trait blank goes with its animal's other rows, where they agree.

    An animal whose rows do not agree is noted in the condition's `split_at`.
    """
    known = ~table.missing(column)
    some_pass = np.bincount(animal, known & passes)[animal] > 0
    some_fail = np.bincount(animal, known & ~passes)[animal] > 0
    split = some_pass & known & ~passes
    # Many tags under two species are each species' own numbers. A few are animals whose species was mistaken.
    own_numbers = headings.means(column, headings.SPECIES) and 4 * len(set(animal[split])) > len(set(animal[some_pass]))
    if split.any() and not own_numbers:
        condition.split_at = table.where(np.argmax(split), column)
    return np.where(known | (some_pass == some_fail), passes, some_pass)


def _animals_passing(
    condition: Condition, table: Table, roles: Roles, config: DataConfig, covariates: Covariates
) -> Array:
    """Return which rows pass. In a log, a trait such as sex is the animal's, also on the rows that leave it blank."""
    column = table.need(condition.name, str(condition))
    passes = condition.passes_in(table)
    rule = next((config.per_animal[name] for name, columns in roles.per_animal.items() if columns == [column]), None)
    lasting = rule or headings.means(column, headings.LASTING) or covariates.get(condition.name) in OF_ANIMALS
    if roles.layout not in ("long", "secr") or not lasting or column in roles.tag:
        return passes
    animal = _animal_of_rows(table, roles)
    if not rule:
        return _with_blanks_following(condition, table, column, animal, passes)
    order = animal  # only the rule `first` heeds it
    if rule == "first":
        order = np.abs(read_clock(table, roles.occasion, config.date_order).values(table))  # secr's deaths are negative
    return condition.passes(one_value(table, [column], animal, order, rule))[animal]


def _names_a_stratum(table: Table, key: list[str]) -> Array:
    """Return whether each row names a stratum, as a row of totals does not."""

    def is_name(cell: str) -> bool:
        return not (is_missing(cell) or headings.means(cell, headings.TOTAL))

    named = np.ones(len(table), bool)
    for column in key:
        named &= table.each(column, is_name, bool)
    return named


class _Sieve:
    """A table from which rows are left out in turn. Every array has an entry for each row of the whole table."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.kept = np.ones(len(table), bool)

    def part(self, rows: Array) -> Table:
        return self.table if rows.all() else self.table.take(np.flatnonzero(rows))

    def leave_out(self, reasons: dict[str, Array]) -> Array:
        """Leave out rows, each under the first reason that applies. Return those that had been kept until then."""
        before = self.kept.copy()
        for reason, rows in reasons.items():
            self.part(self.kept).without(rows[self.kept], reason)  # for its entry in the account
            self.kept[rows] = False
        return before & ~self.kept


def _failing_animals(
    conditions: list[Condition], sieve: _Sieve, roles: Roles, config: DataConfig, covariates: Covariates
) -> dict[str, Array]:
    """Return the rows that each condition on the animals leaves out, of those that are still kept."""
    reasons = {}
    for condition in conditions:
        if condition.scope == "animals" and sieve.kept.any():
            fails = np.zeros(len(sieve.table), bool)
            fails[sieve.kept] = ~_animals_passing(condition, sieve.part(sieve.kept), roles, config, covariates)
            reasons[str(condition)] = fails
    return reasons


def _refuse_nothing_left(
    tables: dict[str, Table], kept: Array, conditions: list[Condition], config: DataConfig
) -> None:
    no_captures = config.captures and not kept.any()
    no_design = any(len(tables[role]) == 0 for role in tables.keys() - {"captures", "occasions"})
    if conditions and (no_captures or no_design):
        raise InputError(f"{tables['captures'].name}: no row is left by {listing(conditions)}. Loosen it.")


def select(files: Files, roles: Roles, config: DataConfig, covariates: Covariates) -> Selection:
    conditions = read_conditions(files, roles, config, covariates)
    tables = {role: _without_strata(keyed, conditions) for role, keyed in keyed_tables(files, roles).items()}
    captures = tables["captures"]
    sieve = _Sieve(captures)

    on_rows = [condition for condition in conditions if condition.scope in ("rows", "occasions")]
    filtered = sieve.leave_out({str(condition): ~condition.passes_in(captures) for condition in on_rows})
    sieve.leave_out(leave_out_traps(tables, roles, conditions))
    others = sieve.leave_out(_failing_animals(conditions, sieve, roles, config, covariates))
    _refuse_nothing_left(tables, sieve.kept, conditions, config)
    listed = sieve.kept | _names_a_stratum(captures, roles.stratum)

    without_animals = _rows_without_animals(captures, roles)
    missed = sieve.leave_out(without_animals.no_trapping)
    empty = sieve.leave_out(without_animals.no_capture)
    for untrapped in without_animals.no_trapping.values():  # whichever animals such a row would have been for
        missed = missed | (others & untrapped)
        others = others & ~untrapped

    return Selection(
        captures=sieve.part(sieve.kept),
        listing=sieve.part(listed),
        empty=sieve.part(empty),
        others=sieve.part(others),
        missed=sieve.part(missed),
        filtered=sieve.part(filtered),
        strata=tables.get("strata"),
        occasions=None if roles.occasions_period else tables.get("occasions"),
        periods=tables["occasions"] if roles.occasions_period else None,
        traps=tables.get("traps"),
        operation=tables.get("operation"),
        mask=tables.get("mask"),
        conditions=conditions,
    )
