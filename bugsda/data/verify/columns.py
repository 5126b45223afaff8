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
    table, roles = reading.table, reading.roles
    unused, start = reading.unused(), f"{table.name} is read as layout {roles.layout}, and"
    found = [run.columns for run in headings.history_like(table, unused)]
    if reading.is_log and not found and not repeats(table, roles.tag[-1], roles.stratum):
        found += [flags] if len(flags := headings.flag_columns(table, unused)) > 1 else []
    found += [[column] for column in headings.history_strings(table, unused)]
    for columns in found:
        ones = headings.ones_in(table, columns)
        if roles.layout in ("wide", "history") and (ones == headings.ones_in(table, roles.history)).all():
            continue  # the same histories, written twice
        if len(columns) == 1:
            cure = f"set data.layout: history and data.history: {as_yaml(columns[0])}. {or_set_aside(columns[0])}"
            yield Doubt(f"{start} column '{columns[0]}' is not used. If it holds the histories, {cure}")
        elif (ones > 0).mean() > 0.9 and ones.max() > 1 and any(reading.varies_in_a_stratum(c) for c in columns):
            names = as_yaml(columns)
            yield Doubt(
                f"{start} columns {listing(columns, 6)} are not used. If they hold the histories, set data.layout: "
                f"wide and data.occasion_columns: {names}. If not, set data.unused: {names}."
            )


def lost_occasions(reading: Reading) -> Iterator[Doubt]:
    """Histories with no capture are refused. The cause may be an occasion whose heading is unlike the others."""
    table, roles = reading.table, reading.roles
    if roles.layout == "wide" and (empty := headings.ones_in(table, roles.history) == 0).any():
        for column in headings.flag_columns(table, reading.unused()):
            if (table.each(column, to_number, float)[empty] == 1).all():
                yield Doubt(
                    f"{table.where(np.argmax(empty))}: this history has no capture, but every such row has a 1 in "
                    f"column '{column}'. If that is an occasion, list them all in data.occasion_columns; if not, list "
                    "only animals that were caught.",
                    sure=True,
                )
                return


def unnamed_fields(reading: Reading) -> Iterator[Doubt]:
    """In secr's format, data.covariates names the last fields, which is right only if the rest are not meant."""
    table, names = reading.table, reading.config.covariates
    if (
        reading.roles.layout == "secr"
        and list(table.columns)[-1] in names
        and (unnamed := reading.unused(r"column\d+"))
    ):
        yield Doubt(
            f"{table.name}: data.covariates names the last fields ({listing(names)}), but leaves {len(unnamed)} before "
            "them unnamed. Name every field after the detector there, in their order."
        )


def caught_flags(reading: Reading) -> Iterator[Doubt]:
    """Every row of a log counts as a capture, so a column that says otherwise must not go unread."""
    table, roles = reading.table, reading.roles
    if not roles.occasion or roles.caught or roles.frequency:
        return
    for column in (column for column in reading.unused() if not headings.means(column, r"recap.*|new.*|.*\d")):
        cells, named = table.columns[column], headings.means(column, f"{headings.CAUGHT}|{headings.COUNT}")
        values = {to_flag(cell) for cell in table.distinct(column)[:1000] if not is_missing(cell)}
        if not (values == {0, 1} or (named and len(values) > 1 and 0 in values)):
            continue
        # A flag of captures differs among an animal's rows, and among the animals of one occasion.
        in_grid = reading.is_log and len(table) >= 10 and reading.rows_filled >= 0.9
        in_grid = in_grid and not any(constant_within(cells, reading.groups(by)) for by in (roles.tag, reading.when))
        if named or in_grid:
            cure = f"data.caught: {as_yaml(column)}" if values == {0, 1} else f"data.exclude: {{{as_yaml(column)}: 0}}"
            yield Doubt(
                f"{table.name}: every row is read as a capture, but column '{column}' seems to say that some are not. "
                f"If so, set {cure}. {or_set_aside(column)}",
                sure=in_grid and (named or headings.means(column, "y")),
            )
            return
    if reading.is_log and len(table) >= 20 and reading.unused() and reading.rows_filled == 1:
        yield Doubt(
            f"{table.name}: every animal has a row for every occasion, and each row is read as a capture. If one of "
            f"{listing(reading.unused(), 6)} says which are, keep those with data.filter or data.exclude.",
            "always_caught",
        )


def better_tags(reading: Reading) -> Iterator[Doubt]:
    table, roles = reading.table, reading.roles
    if roles.layout == "removals" or not (candidates := reading.unused(headings.TAG)):
        return
    animals = reading.groups(roles.tag).max() + 1 if roles.tag else len(table)
    for column in candidates:
        others = reading.groups([column]).max() + 1
        if not repeats(table, column, roles.stratum):
            continue
        # A second tag, or a new one after a loss, still belongs to one animal. One that cuts across them is a rival.
        known = ~table.missing(column)
        pairs, values = (len(np.unique(reading.groups(by)[known])) for by in ([*roles.tag, column], [column]))
        crosses = pairs > 1.2 * values and 3 * values > animals
        if reading.is_log and (animals == len(table) or others >= 2 * animals or crosses):
            yield Doubt(
                f"{table.name}: '{roles.tag[-1]}' is read as the tag and gives {animals} animals, where column "
                f"'{column}' would give {others}. If that is the tag, "
                f"set data.id: {as_yaml(column)}. {or_set_aside(column)}"
            )
        elif not reading.is_log and animals == len(table) and 2 * others > len(table):
            yield Doubt(
                f"{table.name}: each row is read as one animal, but column '{column}' repeats within a stratum. If it "
                f"is the tag, join those rows, and set data.id: {as_yaml(column)}. {or_set_aside(column)}"
            )


CHECKS = (caught_flags, histories, lost_occasions, unnamed_fields, better_tags)
