"""Columns that nothing uses, and that look as if they would change the study."""

from collections.abc import Iterator

import numpy as np

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.roles.layouts import repeats
from bugsda.data.strata import constant_within
from bugsda.data.table import Table, folded, is_missing, to_flag, to_number
from bugsda.data.verify.doubt import Doubt, Reading, or_set_aside
from bugsda.errors import listing

EFFORT_RATIO = 2  # of the greatest to the least, from which it should be in the model


def _values(table: Table, column: str) -> list[str]:
    return [cell for cell in table.distinct(column) if not is_missing(cell)]


def _varies_in_a_stratum(reading: Reading, column: str) -> bool:
    known = ~reading.table.missing(column)
    return not constant_within(reading.table.each(column, folded)[known], reading.stratum[known])


def _numbers(table: Table, column: str) -> Array:
    """NaN throughout, unless every cell is a number or NA."""
    values = table.each(column, to_number, float)
    return values if (np.isfinite(values) | table.missing(column)).all() else np.full(len(table), np.nan)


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
            cure = f"set data.layout: history and data.history: {columns[0]}. {or_set_aside(columns[0])}"
            yield Doubt(f"{start} column '{columns[0]}' is not used. If it holds the histories, {cure}")
        elif (ones > 0).mean() > 0.9 and ones.max() > 1 and any(_varies_in_a_stratum(reading, c) for c in columns):
            names = f"[{', '.join(columns)}]"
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


def _is_a_grid(reading: Reading) -> bool:
    """Whether nearly every animal has a row for every occasion of its stratum."""
    roles = reading.roles
    animals, occasions = (
        np.bincount(reading.stratum[np.unique(reading.groups(columns), return_index=True)[1]])
        for columns in (roles.tag, roles.occasion)
    )
    cells = reading.groups([*roles.tag, *roles.occasion]).max() + 1
    return bool(occasions.max() > 1 and animals.sum() > 4 and cells >= 0.9 * (animals @ occasions))


def caught_flags(reading: Reading) -> Iterator[Doubt]:
    """Every row of a log counts as a capture, so a column that says otherwise must not go unread."""
    table, roles = reading.table, reading.roles
    if not roles.occasion or roles.caught or roles.frequency:
        return
    for column in reading.unused():
        cells, named = table.columns[column], headings.means(column, f"{headings.CAUGHT}|{headings.COUNT}")
        values = {to_flag(cell) for cell in _values(table, column)[:1000]}
        if not (values == {0, 1} or (named and len(values) > 1 and 0 in values)):
            continue
        # A flag of captures differs among an animal's rows, and among the animals of one occasion.
        in_grid = reading.is_log and _is_a_grid(reading)
        in_grid = in_grid and not any(constant_within(cells, reading.groups(by)) for by in (roles.tag, roles.occasion))
        if named or in_grid:
            cure = f"data.caught: {column}" if values == {0, 1} else f"data.exclude: {{{column}: 0}}"
            yield Doubt(
                f"{table.name}: every row is read as a capture, but column '{column}' seems to say that some are not. "
                f"If so, set {cure}. {or_set_aside(column)}",
                sure=named and in_grid,
            )


def frequencies(reading: Reading) -> Iterator[Doubt]:
    table, roles = reading.table, reading.roles
    if roles.frequency and roles.tag and roles.history and not reading.config.frequency:
        yield Doubt(
            f"{table.name}: column '{roles.frequency}' is read as the number of animals that each row stands for, "
            f"though the rows have tags. Set data.frequency: {roles.frequency} if it is, or data.frequency: none.",
            sure=bool(np.min(_numbers(table, roles.frequency)) >= 100),
        )
    if roles.frequency or reading.is_log or (roles.layout == "removals" and roles.history) or reading.config.frequency:
        return
    # Where no two rows have the same history or pass, each row probably stands for several animals.
    if (
        len(table) > 1
        and not (roles.tag and roles.history)
        and reading.groups(roles.history or roles.occasion).max() + 1 == len(table)
    ):
        for column in reading.unused(".*" if roles.occasion else headings.COUNT):
            values = _numbers(table, column)
            measured = headings.means(column, headings.TRAIT) and not headings.means(column, headings.TAG)
            if not measured and np.nanmax(values, initial=0) > 1 and headings.holds_counts(table, [column]):
                yield Doubt(
                    f"{table.name}: each row is read as one animal. If column '{column}' counts the animals of a "
                    f"row, set data.frequency: {column}; if no column does, data.frequency: none.",
                    sure=bool(roles.occasion),
                )
                return


def better_tags(reading: Reading) -> Iterator[Doubt]:
    table, roles = reading.table, reading.roles
    if roles.layout == "removals" or not (candidates := reading.unused(headings.TAG)):
        return
    animals = reading.groups(roles.tag).max() + 1 if roles.tag else len(table)
    for column in candidates:
        others = reading.groups([column]).max() + 1
        if not repeats(table, column, roles.stratum):
            continue
        if reading.is_log and (animals == len(table) or others >= 2 * animals):
            yield Doubt(
                f"{table.name}: '{roles.tag[-1]}' is read as the tag and gives {animals} animals, where column "
                f"'{column}' would give {others}. If that is the tag, set data.id: {column}. {or_set_aside(column)}"
            )
        elif not reading.is_log and animals == len(table) and 2 * others > len(table):
            yield Doubt(
                f"{table.name}: each row is read as one animal, but column '{column}' repeats within a stratum. If it "
                f"is the tag, join those rows, and set data.id: {column}. {or_set_aside(column)}"
            )


def species(reading: Reading) -> Iterator[Doubt]:
    table, roles = reading.table, reading.roles
    for column in headings.meaning(table.account.columns, headings.SPECIES):
        if not _varies_in_a_stratum(reading, column):
            continue
        names = _values(table, column)
        if column in table.account.unused:
            yield Doubt(
                f"{table.name}: column '{column}' is not used, so {len(names)} species are pooled "
                f"({listing(names, 5)}). Choose with data.filter: {{{column}: {names[0]}}}, or pool them on purpose "
                f"with data.unused: [{column}]."
            )
        if reading.is_log and column not in roles.tag and column not in roles.per_animal:
            known = ~table.missing(column)
            if not constant_within(table.each(column, folded)[known], reading.groups(roles.tag)[known]):
                yield Doubt(
                    f"{table.name}: some tags stand under more than one species in column '{column}', and count as one "
                    f"animal. If the species share numbers, set data.id: [{column}, {', '.join(roles.tag)}].",
                    "shared_tags",
                )


def strata(reading: Reading) -> Iterator[Doubt]:
    table, roles = reading.table, reading.roles
    keys = [] if roles.stratum else [c for c in reading.unused(headings.STRATUM) if len(_values(table, c)) > 1][:1]
    for column in keys:
        yield Doubt(
            f"{table.name} has no column 'stratum', so all animals form one stratum. "
            f"If '{column}' tells the strata apart, set data.stratum: {column}. {or_set_aside(column)}"
        )
    for column in reading.unused(headings.SEASON):
        if _varies_in_a_stratum(reading, column):
            yield Doubt(
                f"{table.name}: column '{column}' varies within a stratum ({listing(_values(table, column), 4)}), and "
                f"a stratum is one closed population. Set data.stratum: [{', '.join([*roles.stratum, column])}], or "
                f"choose one with data.filter. {or_set_aside(column)}"
            )
    if headings.meaning(roles.occasion[:1], headings.DATE_PARTS[2]):
        for column in reading.unused(headings.DATE_PARTS[1]):
            if _varies_in_a_stratum(reading, column):
                yield Doubt(
                    f"{table.name}: '{roles.occasion[0]}' is read as the occasion's number, but column '{column}' "
                    f"varies too. If they are a date, set data.occasion: [year, month, day]. {or_set_aside(column)}"
                )


def effort(reading: Reading) -> Iterator[Doubt]:
    """Also where a formula uses it, since an occasion with no effort is no occasion at all."""
    selection, roles = reading.selection, reading.roles
    if reading.config.effort:
        return
    found = []  # the table, the name for data.effort, and its columns
    for table in (selection.occasions, selection.listing if roles.occasion else None):
        names = headings.meaning(table.account.columns, headings.EFFORT) if table else []
        found += [(table, name, [name]) for name in names if table]
    by_stratum = selection.strata or selection.listing
    runs = headings.series_in(by_stratum.account.unused)
    found += [(by_stratum, run.stem, run.columns) for run in runs if headings.means(run.stem, headings.EFFORT)]
    for table, name, columns in found:
        values, use = (
            np.column_stack([_numbers(table, column) for column in columns]),
            table.account.columns[columns[0]],
        )
        least, most = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=0)
        if least == 0 and most > 0 and (use.role, use.chosen_by) != ("unused", "config"):
            yield Doubt(
                f"{table.where(np.argmax((values == 0).any(axis=1)))}: '{name}' is 0 here, but the occasion counts as "
                f"sampled, which biases detection. If no traps were set, set data.effort: {name}. {or_set_aside(name)}"
            )
        elif least > 0 and most >= EFFORT_RATIO * least and use.chosen_by is None:
            where = " (as a column of the occasions table)" if table is selection.listing and reading.is_log else ""
            yield Doubt(
                f"{table.name}: '{name}' runs from {least:g} to {most:g}, and is not used. If it is effort, set "
                f"data.effort: {name}, and put log({name}) in detection.formula{where}. {or_set_aside(name)}"
            )


CHECKS = (caught_flags, histories, lost_occasions, frequencies, better_tags, species, strata, effort)
