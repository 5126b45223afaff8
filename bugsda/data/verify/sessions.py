"""Unused columns which show that a stratum pools several sessions, or an occasion several nights."""

from collections.abc import Iterator

import numpy as np

from bugsda.data import headings
from bugsda.data.roles.periods import ONE_OCCASION, PERIOD_LIKE, occasions_start_again, tells_repeats_apart
from bugsda.data.strata import constant_within
from bugsda.data.times import are_years
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside, values_in
from bugsda.errors import as_yaml, listing

MOST_LEVELS = 500  # of a column that groups the captures


def holds_sessions(reading: Reading, column: str) -> bool:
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
    return [c for c in reading.unused() if headings.means(c, PERIOD_LIKE) or holds_sessions(reading, c)]


def _varies_on_an_occasion(reading: Reading, column: str) -> bool:
    known = ~reading.table.missing(column)
    when = reading.when
    return bool(when) and not constant_within(reading.table.coded(column)[0][known], reading.groups(when)[known])


def _pools_sessions(reading: Reading, column: str) -> bool:
    """A year or a season must not vary in a stratum. A month or a week may, but not on one and the same occasion."""
    if headings.means(column, headings.SEASON) or not headings.means(column, PERIOD_LIKE):
        return reading.varies_in_a_stratum(column)
    return _varies_on_an_occasion(reading, column)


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


CHECKS = (periods, finer_occasions, finer_dates, sessions)
