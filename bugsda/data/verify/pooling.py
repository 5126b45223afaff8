"""Columns which show that one stratum pools several species or plots."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bugsda.data import headings
from bugsda.data.roles.periods import PERIOD_LIKE
from bugsda.data.strata import constant_within
from bugsda.data.table import folded
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside, values_in
from bugsda.data.verify.sessions import MOST_LEVELS, holds_sessions
from bugsda.errors import as_yaml, listing

LEAST_RECAPTURES = 10  # for it to mean something that none of them crosses a grouping
_CODES_OF_A_TRAIT = (
    r"(ad|juv|jeune|jung|j[oó]v|sub|imm|young|old|yearl|cub|calf|chick|nestl)\w*|[ajsyfm]|sa|yes|no|true|false"
)


def species(reading: Reading) -> Iterator[Doubt]:
    """Doubt species that are pooled, and tags that stand under two of them."""
    table = reading.table
    roles = reading.roles
    for column in headings.meaning(table.account.columns, headings.SPECIES):
        if not reading.varies_in_a_stratum(column):
            continue
        if column in reading.unused() and "filter" not in table.account.columns[column].role:
            names = values_in(table, column)
            yield Doubt(
                f"{table.name}: column '{column}' is not used, so {len(names)} species are pooled "
                f"({listing(names, 5)}). Choose with data.filter: {{{as_yaml(column)}: {as_yaml(names[0])}}}, "
                f"or pool them on purpose with data.unused: {as_yaml([column])}."
            )
        is_settled = column in roles.tag or column in roles.per_animal
        if reading.is_log and not is_settled and reading.varies_within(column, reading.animal):
            yield Doubt(
                f"{table.name}: some tags stand under two species in column '{column}', and count as one "
                f"animal. If the species share numbers, set data.id: {as_yaml([column, *roles.tag])}.",
                "shared_tags",
            )


def groupings(reading: Reading) -> Iterator[Doubt]:
    """Doubt the first unused column that shows several plots, or species, in one stratum."""
    for column in reading.unused():
        if doubt := _as_stratum_key(reading, column) or _as_pooled_groups(reading, column):
            yield doubt
            return


def _as_stratum_key(reading: Reading, column: str) -> Doubt | None:
    """Return a doubt if no stratum is named. A heading such as plot is then sign enough."""
    table = reading.table
    if reading.roles.stratum or not headings.means(column, headings.STRATUM):
        return None
    may_be_the_period = reading.periods and headings.means(column, PERIOD_LIKE)
    if may_be_the_period or len(values_in(table, column)) <= 1:
        return None
    return Doubt(
        f"{table.name} has no column 'stratum', so all animals form one stratum. "
        f"If '{column}' tells the strata apart, set data.stratum: {as_yaml(column)}. {or_set_aside(column)}"
    )


def _as_pooled_groups(reading: Reading, column: str) -> Doubt | None:
    if not _divides_a_stratum(reading, column):
        return None
    table = reading.table
    levels = values_in(table, column)
    are_plots = headings.means(column, headings.STRATUM) or _looks_like_plots(reading, column)
    are_numbers = np.isfinite(numbers_in(table, column)).any()
    if are_numbers and not are_plots and not 2 < len(levels) <= 8:
        return None  # two numbers may code a sex, and many be a measure
    return Doubt(
        f"{table.name}: column '{column}' divides a stratum into groups that no animal crosses "
        f"({listing(levels, 4)}), and these are pooled. If they are plots, set data.stratum: "
        f"{as_yaml([*reading.roles.stratum, column])}; if species, choose one with data.filter. {or_set_aside(column)}",
        harmless=not are_plots,
    )


def _divides_a_stratum(reading: Reading, column: str) -> bool:
    """Return whether the column divides a stratum into groups that are neither times, traps nor a trait.

    A heading such as plot is sign enough where no recaptures could speak against it. In a spatial study, the traps
    already tell the plots apart.
    """
    if headings.means(column, f"{PERIOD_LIKE}|{headings.TRAP}") or len(reading.table.distinct(column)) > MOST_LEVELS:
        return False
    if _looks_like_a_trait(reading, column) or holds_sessions(reading, column):
        return False
    if reading.is_log:
        divides = _is_uncrossed(reading, column)
    else:
        divides = headings.means(column, headings.STRATUM) and reading.varies_in_a_stratum(column)
    return divides and not reading.follows_the_traps(column)


def _is_uncrossed(reading: Reading, column: str) -> bool:
    """Return whether the column divides a stratum into groups of several animals, which no recapture crosses."""
    known = ~reading.table.missing(column)
    if (~known).mean() > 0.1:
        return False
    animal = reading.animal[known]
    animals = len(np.unique(animal))
    groups = len(np.unique(reading.groups([column])[known]))
    recaptures = known.sum() - animals
    is_telling = recaptures >= LEAST_RECAPTURES and animals >= 3 * groups
    return is_telling and constant_within(reading.codes(column)[known], animal) and reading.varies_in_a_stratum(column)


def _looks_like_plots(reading: Reading, column: str) -> bool:
    """Return whether the groups have names such as P1 and P2, or their own runs of tags, or their own dates.

    That tells plots from sex and age, which no animal crosses either.
    """
    table = reading.table
    levels = [folded(level) for level in values_in(table, column)]
    stems = {re.sub(r"\d+$|(?<=\w{3})[a-z]$", "", level) for level in levels}
    if len(stems) == 1 and "" not in stems:
        return True
    group = reading.codes(column)
    first = reading.first_rows(reading.roles.tag)
    tags = pd.Series(table.columns[reading.roles.tag[-1]][first])
    in_order_of_tags = first[np.lexsort([tags, tags.str.len(), reading.stratum[first]])]
    changes_of_group = np.count_nonzero(np.diff(group[in_order_of_tags]))
    have_own_tags = changes_of_group < reading.count([column])
    return bool(have_own_tags or constant_within(group, reading.groups(reading.occasion_key)))


def _looks_like_a_trait(reading: Reading, column: str) -> bool:
    levels = {folded(level) for level in values_in(reading.table, column)}
    is_sex = any(set(pair) <= levels for pair in headings.SEXES) and len(levels) < 5
    is_coded = all(re.fullmatch(_CODES_OF_A_TRAIT, level) for level in levels - {"u", "?"}) or levels == {"0", "1"}
    return is_sex or is_coded or headings.means(column, f"{headings.TRAIT}|(remark|note|comment)s?")
