"""The third step: which rows and strata belong to the study, by the config and by what the rows say."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import FILES
from bugsda.data import headings
from bugsda.data.conditions import Condition, keyed_tables, read_conditions
from bugsda.data.formats import Files
from bugsda.data.formats.secr import NO_ANIMAL
from bugsda.data.per_animal import one_value
from bugsda.data.roles import Covariates, Roles
from bugsda.data.roles.choosing import OF_ANIMALS
from bugsda.data.strata import joined
from bugsda.data.table import Table, has_code, is_missing, to_flag, to_number
from bugsda.data.times import read_clock
from bugsda.data.without_traps import without_traps
from bugsda.errors import InputError, listing


@dataclass
class Selection:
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
        parts = [self.captures, self.empty, self.others]
        if len(self.empty) + len(self.others) == 0:
            return self.captures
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


def _without_strata(table: Table, key: list[str], conditions: list[Condition]) -> Table:
    for condition in conditions if key else ():
        if len(condition.removed):
            table = table.without(pd.Series(joined(table, key)).isin(condition.removed).to_numpy(), str(condition))
    return table


def _rows_without_animals(table: Table, roles: Roles) -> tuple[dict[str, Array], dict[str, Array]]:
    """By reason: the rows that record no trapping, and those that record no capture."""
    missed, empty = {}, {}
    if roles.layout == "secr":
        empty[f"secr's {NO_ANIMAL} for no captures"] = table.columns["id"] == NO_ANIMAL
    if column := roles.caught:
        empty[f"not caught, by '{column}'"] = table.each(column, to_flag, float) == 0
        missed[f"NA in '{column}'"] = table.missing(column)
    if column := roles.frequency:
        empty["a count of 0"] = table.each(column, to_number, float) == 0
        missed[f"NA in '{column}'"] = table.missing(column)
    if not roles.occasion:
        return {}, empty
    if column := roles.effort:
        no_animal = np.any([*missed.values(), *empty.values(), *map(table.missing, roles.tag)], axis=0)
        no_effort = table.each(column, to_number, float) == 0
        missed = {f"no effort, by '{column}'": no_animal & no_effort} | missed
    return missed, empty


def _animals_passing(
    condition: Condition, table: Table, roles: Roles, config: DataConfig, covariates: Covariates
) -> Array:
    """In a log, a trait such as sex is the animal's, also on the rows that leave it blank."""
    column, passes = table.need(condition.name, str(condition)), condition.passes_in(table)
    rule = next((config.per_animal[name] for name, columns in roles.per_animal.items() if columns == [column]), None)
    lasting = rule or headings.means(column, headings.LASTING) or covariates.get(condition.name) in OF_ANIMALS
    if roles.layout not in ("long", "secr") or not lasting or column in roles.tag:
        return passes
    untagged = table.missing(roles.tag[-1])
    animal = table.groups(roles.tag, pd.factorize(joined(table, roles.stratum))[0])
    animal[untagged] = animal.max() + 1 + np.arange(untagged.sum())
    if rule:
        order = read_clock(table, roles.occasion, config.date_order).values(table) if rule == "first" else animal
        return condition.passes(one_value(table, [column], animal, np.abs(order), rule))[animal]
    known = ~table.missing(column)
    some_pass, some_fail = (np.bincount(animal, known & rows)[animal] > 0 for rows in (passes, ~passes))
    split = some_pass & known & ~passes
    # Many tags under two species are each species' own numbers. A few are animals whose species was mistaken.
    own_numbers = headings.means(column, headings.SPECIES) and 4 * len(set(animal[split])) > len(set(animal[some_pass]))
    if split.any() and not own_numbers:
        condition.split_at = table.where(np.argmax(split), column)
    return np.where(known | (some_pass == some_fail), passes, some_pass)


def _names_a_stratum(table: Table, key: list[str]) -> Array:
    named = np.ones(len(table), bool)
    for column in key:
        named &= ~table.each(column, lambda c: is_missing(c) or headings.means(c, headings.TOTAL), bool)
    return named


def select(files: Files, roles: Roles, config: DataConfig, covariates: Covariates) -> Selection:
    conditions = read_conditions(files, roles, config, covariates)
    tables = {role: _without_strata(*keyed, conditions) for role, keyed in keyed_tables(files, roles).items()}
    table = tables["captures"]
    kept = np.ones(len(table), bool)

    def part(rows: Array) -> Table:
        return table if rows.all() else table.take(np.flatnonzero(rows))

    def leave_out(reasons: dict[str, Array]) -> Array:
        """Each row counts under the first reason that applies. Returns those that were left out now."""
        before = kept.copy()
        for reason, rows in reasons.items():
            part(kept).without(rows[kept], reason)
            kept[rows] = False
        return before & ~kept

    filtered = leave_out({str(c): ~c.passes_in(table) for c in conditions if c.scope in ("rows", "occasions")})
    leave_out(without_traps(tables, roles, conditions))
    on_animals = {str(c): np.zeros(len(table), bool) for c in conditions if c.scope == "animals"}
    for condition in (condition for condition in conditions if condition.scope == "animals" and kept.any()):
        on_animals[str(condition)][kept] = ~_animals_passing(condition, part(kept), roles, config, covariates)
    others = leave_out(on_animals)
    emptied = any(not len(tables[role]) for role in tables.keys() - {"captures", "occasions"})
    if conditions and ((config.captures and not kept.any()) or emptied):
        raise InputError(f"{table.name}: no row is left by {listing(conditions)}. Loosen it.")
    listed = kept | _names_a_stratum(table, roles.stratum)
    no_trapping, no_capture = _rows_without_animals(table, roles)
    missed, empty = leave_out(no_trapping), leave_out(no_capture)
    for untrapped in no_trapping.values():  # whichever animals such a row would have been for
        missed = missed | (others & untrapped)
        others = others & ~untrapped
    design = {role: tables.get(role) for role in FILES[1:]}
    design["periods"] = None
    if roles.occasions_period:
        design |= {"periods": tables["occasions"], "occasions": None}
    return Selection(
        part(kept),
        part(listed),
        part(empty),
        part(others),
        part(missed),
        part(filtered),
        conditions=conditions,
        **design,
    )
