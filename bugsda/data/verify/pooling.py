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
    table, roles = reading.table, reading.roles
    for column in headings.meaning(table.account.columns, headings.SPECIES):
        if not reading.varies_in_a_stratum(column):
            continue
        names = values_in(table, column)
        if column in reading.unused() and "filter" not in table.account.columns[column].role:
            yield Doubt(
                f"{table.name}: column '{column}' is not used, so {len(names)} species are pooled "
                f"({listing(names, 5)}). Choose with data.filter: {{{as_yaml(column)}: {as_yaml(names[0])}}}, "
                "or pool them on purpose "
                f"with data.unused: {as_yaml([column])}."
            )
        if reading.is_log and column not in roles.tag and column not in roles.per_animal:
            known = ~table.missing(column)
            if not constant_within(table.each(column, folded)[known], reading.groups(roles.tag)[known]):
                yield Doubt(
                    f"{table.name}: some tags stand under two species in column '{column}', and count as one "
                    f"animal. If the species share numbers, set data.id: {as_yaml([column, *roles.tag])}.",
                    "shared_tags",
                )


def _is_uncrossed(reading: Reading, column: str) -> bool:
    """Whether the column divides a stratum into groups of several animals, and no recapture is in another group."""
    table, roles = reading.table, reading.roles
    if table.missing(column).mean() > 0.1:
        return False
    known = ~table.missing(column)
    animal = reading.groups(roles.tag)[known]
    animals = len(np.unique(animal))
    groups = len(np.unique(reading.groups([column])[known]))
    is_telling = known.sum() - animals >= LEAST_RECAPTURES and animals >= 3 * groups
    return is_telling and constant_within(table.coded(column)[0][known], animal) and reading.varies_in_a_stratum(column)


def _looks_like_places(reading: Reading, column: str) -> bool:
    """Sex and age are crossed by no animal either. Places have names such as P1 and P2, or their own dates or tags."""
    table, roles = reading.table, reading.roles
    levels = [folded(level) for level in values_in(table, column)]
    stems = {re.sub(r"\d+$|(?<=\w{3})[a-z]$", "", level) for level in levels}
    if len(stems) == 1 and "" not in stems:
        return True
    group = table.coded(column)[0]
    first = np.unique(reading.groups(roles.tag), return_index=True)[1]
    tags = pd.Series(table.columns[roles.tag[-1]][first])
    in_order = group[first][np.lexsort([tags, tags.str.len(), reading.stratum[first]])]
    own_tags = np.count_nonzero(np.diff(in_order)) < reading.groups([column]).max() + 1
    return bool(own_tags or constant_within(group, reading.groups(reading.when)))


def _looks_like_a_trait(reading: Reading, column: str) -> bool:
    levels = {folded(level) for level in values_in(reading.table, column)}
    is_sex = any(set(pair) <= levels for pair in headings.SEXES) and len(levels) < 5
    is_coded = all(re.fullmatch(_CODES_OF_A_TRAIT, level) for level in levels - {"u", "?"}) or levels == {"0", "1"}
    return is_sex or is_coded or headings.means(column, f"{headings.TRAIT}|(remark|note|comment)s?")


def groupings(reading: Reading) -> Iterator[Doubt]:
    """Several plots, or species, in one stratum. A heading such as plot is sign enough where no stratum is named, or
    where no recaptures could speak against it. In a spatial study, the traps already tell the plots apart."""
    table, roles = reading.table, reading.roles
    for column in reading.unused():
        is_named = headings.means(column, headings.STRATUM)
        is_period = reading.periods and headings.means(column, PERIOD_LIKE)
        if is_named and not roles.stratum and len(values_in(table, column)) > 1 and not is_period:
            yield Doubt(
                f"{table.name} has no column 'stratum', so all animals form one stratum. "
                f"If '{column}' tells the strata apart, set data.stratum: {as_yaml(column)}. {or_set_aside(column)}"
            )
            return
        if headings.means(column, f"{PERIOD_LIKE}|{headings.TRAP}") or len(table.distinct(column)) > MOST_LEVELS:
            continue
        if _looks_like_a_trait(reading, column) or holds_sessions(reading, column):
            continue
        if not (_is_uncrossed(reading, column) if reading.is_log else is_named and reading.varies_in_a_stratum(column)):
            continue
        if roles.where and constant_within(table.coded(column)[0], reading.groups(roles.where)):
            continue
        levels = values_in(table, column)
        are_places = is_named or _looks_like_places(reading, column)
        are_numbers = np.isfinite(numbers_in(table, column)).any()
        if are_places or not are_numbers or 2 < len(levels) <= 8:  # two numbers may code a sex, and many be a measure
            yield Doubt(
                f"{table.name}: column '{column}' divides a stratum into groups that no animal crosses "
                f"({listing(levels, 4)}), and these are pooled. If they are plots, set data.stratum: "
                f"{as_yaml([*roles.stratum, column])}; if species, choose one with data.filter. {or_set_aside(column)}",
                harmless=not are_places,
            )
            return


CHECKS = (species, groupings)
