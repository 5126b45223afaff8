"""Columns which show that one stratum pools several populations."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bugsda.data import headings
from bugsda.data.roles.periods import ONE_OCCASION, PERIOD_LIKE, occasions_start_again, tells_repeats_apart
from bugsda.data.strata import constant_within
from bugsda.data.table import folded
from bugsda.data.times import are_years
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside, values_in
from bugsda.errors import as_yaml, listing

MOST_LEVELS = 500  # of a column that groups the animals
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


def _holds_sessions(reading: Reading, column: str) -> bool:
    """Whether the column holds years, or values in each of which a log's occasions start again."""
    table = reading.table
    roles = reading.roles
    if headings.means(column, f"{headings.TRAIT}|{headings.TRAP}") or len(table.distinct(column)) > MOST_LEVELS:
        return False
    cells = table.coded(column)[0]
    if column in reading.unused_dates or (roles.where and constant_within(cells, reading.groups(roles.where))):
        return False
    numbers = numbers_in(table, column)
    is_year = are_years(numbers) and np.ptp(numbers) <= 50
    if not reading.is_log or constant_within(cells, reading.groups(roles.tag)):
        return is_year and not reading.periods  # in an open study, that is the year of birth or of marking
    return is_year or occasions_start_again(table, column, roles, reading.when)


def _session_columns(reading: Reading) -> list[str]:
    """The unused columns that hold seasons or sessions, by their headings or their contents."""
    return [c for c in reading.unused() if headings.means(c, PERIOD_LIKE) or _holds_sessions(reading, c)]


def _varies_on_an_occasion(reading: Reading, column: str) -> bool:
    known = ~reading.table.missing(column)
    when = reading.when
    return bool(when) and not constant_within(reading.table.coded(column)[0][known], reading.groups(when)[known])


def _pools_sessions(reading: Reading, column: str) -> bool:
    """A year or a season must not vary in a stratum. A month or a week may, but not on one and the same occasion."""
    if headings.means(column, headings.SEASON) or not headings.means(column, PERIOD_LIKE):
        return reading.varies_in_a_stratum(column)
    return _varies_on_an_occasion(reading, column)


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
        if _looks_like_a_trait(reading, column) or _holds_sessions(reading, column):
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


def sessions(reading: Reading) -> Iterator[Doubt]:
    """In a closed or spatial study."""
    table, roles = reading.table, reading.roles
    for column in [] if reading.periods else _session_columns(reading):
        is_said = not roles.stratum and column in reading.unused(headings.STRATUM)[:1]  # by `groupings`
        if not is_said and _pools_sessions(reading, column):
            yield Doubt(
                f"{table.name}: column '{column}' varies within a stratum ({listing(values_in(table, column), 4)}), "
                f"which should be one closed population. Set data.stratum: {as_yaml([*roles.stratum, column])}, "
                f"or choose one with data.filter. {or_set_aside(column)}"
            )
    if headings.meaning(roles.occasion[:1], headings.DATE_PARTS[2]):
        for column in reading.unused(headings.DATE_PARTS[1]):
            if reading.varies_in_a_stratum(column):
                yield Doubt(
                    f"{table.name}: '{roles.occasion[0]}' is read as the occasion's number, but column '{column}' "
                    f"varies too. If they are a date, set data.occasion: [year, month, day]. {or_set_aside(column)}"
                )


def periods(reading: Reading) -> Iterator[Doubt]:
    """In an open study, a column that looks like the period and is not read as it."""
    config, roles, listed = reading.periods, reading.roles, reading.selection.occasions
    if not config:
        return
    named = [name.casefold() for name in config.period]
    for column in _session_columns(reading) if reading.is_log else ():
        if _varies_on_an_occasion(reading, column):
            cures = (
                [f"Give {listed.name} that column too, with a row for each occasion of each period."] if listed else []
            )
            if column.casefold() not in named:
                cures.append(
                    f"Set open.period: {as_yaml([column, *config.period])}{', and remove open.gap' * bool(config.gap)}."
                )
            yield Doubt(
                f"{reading.table.name}: column '{column}' varies on one occasion, so the occasions seem to start "
                f"again with it. {' '.join(cures)} {or_set_aside(column)}",
                sure=headings.means(column, f"{headings.SEASON}|{headings.SESSION}"),
            )
            return
    if named or config.gap or 0 in config.intervals or not (listed or reading.is_log):
        return
    table, key = (listed, roles.occasions_key + roles.occasions_when) if listed else (reading.table, roles.occasion)
    for column in reading.unused(headings.PERIOD, table):
        within = roles.occasions_key if listed else []
        if len(table.distinct(column)) > 1 and table.groups([*within, column]).max() < table.groups(key).max():
            yield Doubt(
                f"{table.name}: each occasion is taken for a period, but column '{column}' groups them. For the robust "
                f"design, set open.period: {as_yaml(column)}. {or_set_aside(column)}"
            )
            return


def finer_occasions(reading: Reading) -> Iterator[Doubt]:
    """A column that counts from 1 within a log's occasions. In a closed study, the occasions may count within it."""
    table = reading.table
    roles = reading.roles
    config = reading.periods
    if not reading.is_log or roles.where:
        return
    for column in (column for column in reading.unused() if len(table.distinct(column)) <= 31):
        if headings.means(column, f"{headings.TRAP}|{headings.TRAIT}") or column in _session_columns(reading):
            continue
        if numbers_in(table, column).min() == 1 and tells_repeats_apart(table, column, roles, reading.when):
            occasion = roles.occasion[-1]
            cure = f"If each of its values is a session, set data.stratum: {as_yaml([*roles.stratum, column])}."
            if config:
                period = config.period if occasion == ONE_OCCASION else [occasion]
                cure = (
                    f"If it numbers the occasions of a robust design, set data.occasion: {as_yaml(column)} and "
                    f"open.period: {as_yaml(period)}; if the periods, open.period: {as_yaml(column)}."
                )
            yield Doubt(
                f"{table.name}: many animals are caught more than once on an occasion, which counts once, and column "
                f"'{column}' tells those captures apart. {cure} {or_set_aside(column)}"
            )
            return


def finer_dates(reading: Reading) -> Iterator[Doubt]:
    """An open study whose only occasions are its periods, though their dates would give the robust design."""
    table = reading.table
    config = reading.periods
    if not (
        config and config.period and reading.is_log and len(set(reading.when) - {ONE_OCCASION}) == len(config.period)
    ):
        return
    visits = [*reading.roles.tag, *reading.when]
    for column in reading.unused_dates:
        if reading.groups([*visits, column]).max() - reading.groups(visits).max() >= max(5, 0.1 * len(table)):
            yield Doubt(
                f"{table.name}: each period is one occasion, though column '{column}' shows many animals caught on "
                f"several of its dates. For the robust design, set data.occasion: {as_yaml(column)}. "
                f"{or_set_aside(column)}",
                harmless=True,
            )
            return


CHECKS = (species, periods, finer_occasions, finer_dates, groupings, sessions)
