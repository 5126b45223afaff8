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
    """Return whether the column holds whole numbers, some above 1, that do not just number the rows."""
    table = reading.table
    keys = reading.roles.stratum + reading.occasion_key
    exceeds_one = np.nanmax(numbers_in(table, column), initial=0) > 1
    if not (exceeds_one and headings.holds_counts(table, [column])):
        return False
    return not headings.numbers_the_rows(table, column, keys)


def in_a_log(reading: Reading) -> Iterator[Doubt]:
    """Doubt counts by site and pass, which look like a log in which every animal is always caught."""
    if not reading.is_log:
        return
    table = reading.table
    tag = reading.roles.tag[-1]
    for column in headings.meaning(table.account.unused, _COUNTS):
        varies = not constant_within(table.columns[column], reading.groups([tag]))
        if varies and reading.share_with_rows >= 0.9 and _could_count(reading, column):
            yield Doubt(
                f"{table.name}: '{tag}' is read as the tag, and every animal is then caught every time. If it is the "
                f"site, and '{column}' counts removals, set data.layout: removals and data.stratum: {as_yaml(tag)}. "
                f"{or_set_aside(column)}"
            )


def beside_tags(reading: Reading) -> Iterator[Doubt]:
    """Doubt a column that is guessed to count the animals of histories that have tags."""
    table = reading.table
    roles = reading.roles
    if roles.frequency and roles.tag and roles.history and not reading.config.frequency:
        yield Doubt(
            f"{table.name}: column '{roles.frequency}' is read as the number of animals that each row stands for, "
            f"though the rows have tags. Set data.frequency: {roles.frequency} if it is, or data.frequency: none.",
            sure=bool(np.min(numbers_in(table, roles.frequency)) >= 100),
        )


def unread(reading: Reading) -> Iterator[Doubt]:
    """Doubt a column named as counts are; or any whole numbers, where the rows list each history or pass just once."""
    roles = reading.roles
    has_counts = roles.frequency or reading.config.frequency or (roles.layout == "removals" and roles.history)
    if has_counts or reading.is_log or (roles.tag and roles.history):
        return
    is_tally = _is_tally(reading)
    for column in reading.unused(".*" if is_tally else _COUNTS):
        if _could_count_animals(reading, column):
            yield Doubt(
                f"{reading.table.name}: each row is read as one animal. If column '{column}' counts the animals of a "
                f"row, set data.frequency: {as_yaml(column)}; if no column does, data.frequency: none.",
                sure=bool(is_tally and roles.occasion),
            )
            return


def _is_tally(reading: Reading) -> bool:
    """Return whether the rows list each pass just once; or each history, and most of those that there could be."""
    table = reading.table
    roles = reading.roles
    lists_each_once = 1 < len(table) == reading.count(roles.history or roles.occasion)
    if roles.layout not in ("wide", "history", "mark"):
        return lists_each_once
    K = len(roles.history) if roles.layout == "wide" else len(table.columns[roles.history[0]][0])
    possible_histories = 2 ** min(K, 30) - 1
    S = reading.stratum.max() + 1
    return lists_each_once and len(table) >= max(4, 0.6 * possible_histories * S)


def _could_count_animals(reading: Reading, column: str) -> bool:
    """Return whether the column holds counts that are neither a trait nor the times caught."""
    table = reading.table
    history = reading.roles.history
    is_trait = headings.means(column, headings.TRAIT) and not headings.means(column, headings.TAG)
    if is_trait or not _could_count(reading, column):
        return False
    is_times_caught = history and (numbers_in(table, column) == headings.ones_in(table, history)).all()
    return not is_times_caught


def merged_cells(reading: Reading) -> Iterator[Doubt]:
    """Refuse a count in a spreadsheet's merged cell."""
    table = reading.table
    roles = reading.roles
    if roles.frequency:
        count_columns = [roles.frequency]
    elif roles.layout == "removals":
        count_columns = roles.history
    else:
        return
    for column in count_columns:
        is_copy = np.isin(table.lines, table.filled.get(column, []))
        counts_again = is_copy & (table.each(column, to_number, float) > 0)
        if counts_again.any():
            yield Doubt(
                f"{table.where(np.argmax(counts_again), column)}: this count is merged over several cells, and would "
                "be counted in each. Unmerge them, and write each cell's own count.",
                sure=True,
            )
            return


def animals_without_counts(reading: Reading) -> Iterator[Doubt]:
    """Refuse a row of removals that describes an animal and has an NA count, which is a pass that was not made."""
    roles = reading.roles
    missed = reading.selection.missed
    if not (roles.layout == "removals" and roles.occasion and roles.frequency):
        return
    of_an_animal = [*roles.tag, *headings.meaning(missed.columns, headings.MEASURED)]
    describes_an_animal = np.any([~missed.missing(column) for column in of_an_animal], axis=0)
    wrong = missed.missing(roles.frequency) & describes_an_animal
    if wrong.any():
        yield Doubt(
            f"{missed.where(np.argmax(wrong), roles.frequency)}: this row describes an animal, but its count is "
            "NA, which means that the pass was not made. Write 1 for a single animal.",
            sure=True,
        )


def blank_rows(reading: Reading) -> Iterator[Doubt]:
    """Doubt a row that may mark an empty pass, in removals that have no counts, where each row is one animal."""
    table = reading.table
    roles = reading.roles
    if roles.layout != "removals" or not roles.occasion or roles.frequency:
        return
    traits = headings.meaning(table.columns, headings.TRAIT)
    usual_traits = [column for column in traits if table.missing(column).mean() < 0.5]
    if not usual_traits:
        return
    pass_of_row = reading.groups(roles.occasion)
    is_alone = np.bincount(pass_of_row)[pass_of_row] == 1
    is_blank = np.all([table.missing(column) for column in usual_traits], axis=0)
    if (is_alone & is_blank).any():
        yield Doubt(
            f"{table.where(np.argmax(is_alone & is_blank))}: this is the only row of its pass and has no "
            f"'{usual_traits[0]}', but counts as an animal. If such rows mark empty passes, "
            f"set data.exclude: {{{as_yaml(usual_traits[0])}: ''}}.",
            "blank_rows",
        )
