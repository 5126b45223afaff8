"""Unused columns that look as if they say what a row is: a history, a caught flag, a count or a tag."""

from collections.abc import Iterator

import numpy as np

from bugsda.data import headings
from bugsda.data.roles.layouts import repeats
from bugsda.data.strata import constant_within
from bugsda.data.table import is_missing, to_flag, to_number
from bugsda.data.verify.doubt import Doubt, Reading, or_set_aside
from bugsda.errors import as_yaml, listing


def histories(reading: Reading) -> Iterator[Doubt]:
    """Doubt unused columns that look like capture histories."""
    table = reading.table
    roles = reading.roles
    read_as = f"{table.name} is read as layout {roles.layout}"
    for columns in _history_like(reading):
        captures = headings.ones_in(table, columns)  # (rows,)
        if roles.layout in ("wide", "history") and (captures == headings.ones_in(table, roles.history)).all():
            continue  # the same histories, written twice
        if len(columns) == 1:
            yield Doubt(
                f"{read_as}, and column '{columns[0]}' is not used. If it holds the histories, set data.layout: "
                f"history and data.history: {as_yaml(columns[0])}. {or_set_aside(columns[0])}"
            )
        elif (captures > 0).mean() > 0.9 and captures.max() > 1 and any(map(reading.varies_in_a_stratum, columns)):
            names = as_yaml(columns)
            yield Doubt(
                f"{read_as}, and columns {listing(columns, 6)} are not used. If they hold the histories, set "
                f"data.layout: wide and data.occasion_columns: {names}. If not, set data.unused: {names}."
            )


def _history_like(reading: Reading) -> list[list[str]]:
    """Return the sets of unused columns that could hold histories: runs of flags, and single columns of strings."""
    table = reading.table
    unused = reading.unused()
    found = [run.columns for run in headings.history_like(table, unused)]
    # A log in which no tag repeats may be a wide table, whatever the headings of its flags.
    if reading.is_log and not found and not repeats(table, reading.roles.tag[-1], reading.roles.stratum):
        flags = headings.flag_columns(table, unused)
        if len(flags) > 1:
            found.append(flags)
    return found + [[column] for column in headings.history_strings(table, unused)]


def lost_occasions(reading: Reading) -> Iterator[Doubt]:
    """Refuse histories with no capture by their cause, if that is an occasion whose heading is unlike the others."""
    table = reading.table
    if reading.roles.layout != "wide":
        return
    is_empty = headings.ones_in(table, reading.roles.history) == 0
    if not is_empty.any():
        return
    for column in headings.flag_columns(table, reading.unused()):
        if (table.each(column, to_number, float)[is_empty] == 1).all():
            yield Doubt(
                f"{table.where(np.argmax(is_empty))}: this history has no capture, but every such row has a 1 in "
                f"column '{column}'. If that is an occasion, list them all in data.occasion_columns; if not, list "
                "only animals that were caught.",
                sure=True,
            )
            return


def unnamed_fields(reading: Reading) -> Iterator[Doubt]:
    """Doubt data.covariates in secr's format. It names the last fields, which is wrong if the rest are meant."""
    table = reading.table
    names = reading.config.covariates
    if reading.roles.layout != "secr" or list(table.columns)[-1] not in names:
        return
    unnamed = reading.unused(r"column\d+")
    if unnamed:
        yield Doubt(
            f"{table.name}: data.covariates names the last fields ({listing(names)}), but leaves {len(unnamed)} before "
            "them unnamed. Name every field after the detector there, in their order."
        )


def caught_flags(reading: Reading) -> Iterator[Doubt]:
    """Doubt a column that says that some rows of a log are no captures, since every row counts as one."""
    table = reading.table
    roles = reading.roles
    if not roles.occasion or roles.caught or roles.frequency:
        return
    unused = reading.unused()
    for column in unused:
        if doubt := _as_caught_flag(reading, column):
            yield doubt
            return
    if reading.is_log and len(table) >= 20 and unused and reading.share_with_rows == 1:
        yield Doubt(
            f"{table.name}: every animal has a row for every occasion, and each row is read as a capture. If one of "
            f"{listing(unused, 6)} says which are, keep those with data.filter or data.exclude.",
            "always_caught",
        )


def _as_caught_flag(reading: Reading, column: str) -> Doubt | None:
    table = reading.table
    if headings.means(column, r"recap.*|new.*|.*\d"):
        return None
    is_named = headings.means(column, f"{headings.CAUGHT}|{headings.COUNT}")
    values = {to_flag(cell) for cell in table.distinct(column)[:1000] if not is_missing(cell)}
    is_flag = values == {0, 1}
    is_count_with_zeros = is_named and len(values) > 1 and 0 in values
    if not (is_flag or is_count_with_zeros):
        return None
    varies_as_captures_do = _varies_as_captures_do(reading, column)
    if not (is_named or varies_as_captures_do):
        return None
    cure = f"data.caught: {as_yaml(column)}" if is_flag else f"data.exclude: {{{as_yaml(column)}: 0}}"
    return Doubt(
        f"{table.name}: every row is read as a capture, but column '{column}' seems to say that some are not. "
        f"If so, set {cure}. {or_set_aside(column)}",
        sure=varies_as_captures_do and (is_named or headings.means(column, "y")),
    )


def _varies_as_captures_do(reading: Reading, column: str) -> bool:
    """Return whether nearly every animal has a row on every occasion, and the column differs along both."""
    if not (reading.is_log and len(reading.table) >= 10 and reading.share_with_rows >= 0.9):
        return False
    cells = reading.table.columns[column]
    occasion = reading.groups(reading.occasion_key)
    return not constant_within(cells, reading.animal) and not constant_within(cells, occasion)


def better_tags(reading: Reading) -> Iterator[Doubt]:
    """Doubt an unused column that is headed as a tag, repeats, and would give other animals."""
    table = reading.table
    roles = reading.roles
    if roles.layout == "removals":
        return
    for column in reading.unused(headings.TAG):
        if not repeats(table, column, roles.stratum):
            continue
        animals = reading.count(roles.tag) if roles.tag else len(table)
        animals_by_column = reading.count([column])
        each_row_is_an_animal = animals == len(table)
        if reading.is_log:
            if each_row_is_an_animal or animals_by_column >= 2 * animals or _cuts_across_tags(reading, column):
                yield Doubt(
                    f"{table.name}: '{roles.tag[-1]}' is read as the tag and gives {animals} animals, where column "
                    f"'{column}' would give {animals_by_column}. If that is the tag, "
                    f"set data.id: {as_yaml(column)}. {or_set_aside(column)}"
                )
        elif each_row_is_an_animal and 2 * animals_by_column > len(table):
            yield Doubt(
                f"{table.name}: each row is read as one animal, but column '{column}' repeats within a stratum. If it "
                f"is the tag, join those rows, and set data.id: {as_yaml(column)}. {or_set_aside(column)}"
            )


def _cuts_across_tags(reading: Reading, column: str) -> bool:
    """Return whether the column is a rival to the tag. A second tag, or a new one after a loss, keeps to one animal."""
    tag = reading.roles.tag
    known = ~reading.table.missing(column)
    pairs = len(np.unique(reading.groups([*tag, column])[known]))
    values = len(np.unique(reading.groups([column])[known]))
    return pairs > 1.2 * values and 3 * values > reading.count(tag)
