"""How many animals a row stands for: columns of counts that go unread, and counts that are none."""

from collections.abc import Iterator

import numpy as np

from bugsda.data import headings
from bugsda.data.strata import constant_within
from bugsda.data.table import to_number
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside
from bugsda.errors import as_yaml

_COUNTS = rf"{headings.COUNT}|individuals|animals|.*(count(?!r?y)|freq).*"


def _could_count(reading: Reading, column: str) -> bool:
    table = reading.table
    keys = reading.roles.stratum + reading.when
    several = np.nanmax(numbers_in(table, column), initial=0) > 1
    return bool(
        several and headings.holds_counts(table, [column]) and not headings.numbers_the_rows(table, column, keys)
    )


def in_a_log(reading: Reading) -> Iterator[Doubt]:
    """Counts by site and pass look like a log in which every animal is always caught."""
    table = reading.table
    for column in headings.meaning(table.account.unused, _COUNTS) if reading.is_log else ():
        tag = reading.roles.tag[-1]
        varies = not constant_within(table.columns[column], reading.groups([tag]))
        if varies and reading.rows_filled >= 0.9 and _could_count(reading, column):
            yield Doubt(
                f"{table.name}: '{tag}' is read as the tag, and every animal is then caught every time. If it is the "
                f"site, and '{column}' counts removals, set data.layout: removals and data.stratum: {as_yaml(tag)}. "
                + or_set_aside(column)
            )


def beside_tags(reading: Reading) -> Iterator[Doubt]:
    table, roles = reading.table, reading.roles
    if roles.frequency and roles.tag and roles.history and not reading.config.frequency:
        yield Doubt(
            f"{table.name}: column '{roles.frequency}' is read as the number of animals that each row stands for, "
            f"though the rows have tags. Set data.frequency: {roles.frequency} if it is, or data.frequency: none.",
            sure=bool(np.min(numbers_in(table, roles.frequency)) >= 100),
        )


def unread(reading: Reading) -> Iterator[Doubt]:
    """A column named as counts are; or any whole numbers, where the rows list each history or pass just once."""
    table, roles = reading.table, reading.roles
    has_its_own = roles.frequency or reading.config.frequency or (roles.layout == "removals" and roles.history)
    if has_its_own or reading.is_log or (roles.tag and roles.history):
        return
    once = 1 < len(table) == reading.groups(roles.history or roles.occasion).max() + 1
    if roles.layout in ("wide", "history", "mark"):
        K = len(roles.history) if roles.layout == "wide" else len(table.columns[roles.history[0]][0])
        once = once and len(table) >= max(4, 0.6 * (2 ** min(K, 30) - 1) * (reading.stratum.max() + 1))
    for column in reading.unused(".*" if once else _COUNTS):
        measured = headings.means(column, headings.TRAIT) and not headings.means(column, headings.TAG)
        if measured or not _could_count(reading, column):
            continue
        if roles.history and (numbers_in(table, column) == headings.ones_in(table, roles.history)).all():
            continue  # the times caught
        yield Doubt(
            f"{table.name}: each row is read as one animal. If column '{column}' counts the animals of a "
            f"row, set data.frequency: {as_yaml(column)}; if no column does, data.frequency: none.",
            sure=bool(once and roles.occasion),
        )
        return


def merged(reading: Reading) -> Iterator[Doubt]:
    table, roles = reading.table, reading.roles
    for column in [roles.frequency] if roles.frequency else roles.history if roles.layout == "removals" else []:
        again = np.isin(table.lines, table.filled.get(column, [])) & (table.each(column, to_number, float) > 0)
        if again.any():
            yield Doubt(
                f"{table.where(np.argmax(again), column)}: this count is merged over several cells, and would be "
                "counted in each. Unmerge them, and write each cell's own count.",
                sure=True,
            )
            return


def blanks(reading: Reading) -> Iterator[Doubt]:
    """In removals, an NA count is a pass that was not made, and a row without a count is one animal."""
    table, roles, missed = reading.table, reading.roles, reading.selection.missed
    if roles.layout != "removals" or not roles.occasion:
        return
    if roles.frequency:
        sizes = [*roles.tag, *headings.meaning(missed.columns, headings.MEASURED)]
        measured = missed.missing(roles.frequency) & np.any([~missed.missing(column) for column in sizes], axis=0)
        if measured.any():
            yield Doubt(
                f"{missed.where(np.argmax(measured), roles.frequency)}: this row describes an animal, but its count is "
                "NA, which means that the pass was not made. Write 1 for a single animal.",
                sure=True,
            )
        return
    traits = [c for c in headings.meaning(table.columns, headings.TRAIT) if table.missing(c).mean() < 0.5]
    passes = reading.groups(roles.occasion)
    empty = (np.bincount(passes)[passes] == 1) & np.all([table.missing(column) for column in traits], axis=0)
    if traits and empty.any():
        yield Doubt(
            f"{table.where(np.argmax(empty))}: this is the only row of its pass and has no '{traits[0]}', "
            f"but counts as an animal. If such rows mark empty passes, "
            f"set data.exclude: {{{as_yaml(traits[0])}: ''}}.",
            "blank_rows",
        )


CHECKS = (merged, blanks, in_a_log, beside_tags, unread)
