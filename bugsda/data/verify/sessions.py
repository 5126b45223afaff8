"""Unused columns which show that a stratum pools several sessions, or an occasion several nights."""

from collections.abc import Iterator

import numpy as np

from bugsda.config import OpenConfig
from bugsda.data import headings
from bugsda.data.roles.periods import ONE_OCCASION, PERIOD_LIKE, occasions_start_again, tells_repeats_apart
from bugsda.data.strata import constant_within
from bugsda.data.times import are_years
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside, values_in
from bugsda.errors import as_yaml, listing

MOST_LEVELS = 500  # of a column that groups the captures


def holds_sessions(reading: Reading, column: str) -> bool:
    """Return whether the column holds years, or values in each of which a log's occasions start again."""
    table = reading.table
    if headings.means(column, f"{headings.TRAIT}|{headings.TRAP}") or len(table.distinct(column)) > MOST_LEVELS:
        return False
    if column in reading.unused_dates or reading.follows_the_traps(column):
        return False
    numbers = numbers_in(table, column)
    is_year = are_years(numbers) and np.ptp(numbers) <= 50
    if not reading.is_log or constant_within(reading.codes(column), reading.animal):
        return is_year and not reading.periods  # in an open study, that is the year of birth or of marking
    return is_year or occasions_start_again(table, column, reading.roles, reading.occasion_key)


def _session_columns(reading: Reading) -> list[str]:
    """Return the unused columns that hold seasons or sessions, by their headings or their contents."""
    unused = reading.unused()
    return [column for column in unused if headings.means(column, PERIOD_LIKE) or holds_sessions(reading, column)]


def _varies_on_an_occasion(reading: Reading, column: str) -> bool:
    if not reading.occasion_key:
        return False
    known = ~reading.table.missing(column)
    return not constant_within(reading.codes(column)[known], reading.groups(reading.occasion_key)[known])


def pooled_sessions(reading: Reading) -> Iterator[Doubt]:
    """Doubt a stratum of a closed or spatial study that holds several seasons or sessions."""
    if reading.periods:
        return
    table = reading.table
    stratum_key = reading.roles.stratum
    for column in _session_columns(reading):
        is_said_by_pooling = not stratum_key and column in reading.unused(headings.STRATUM)[:1]
        if not is_said_by_pooling and _pools_sessions(reading, column):
            yield Doubt(
                f"{table.name}: column '{column}' varies within a stratum ({listing(values_in(table, column), 4)}), "
                f"which should be one closed population. Set data.stratum: {as_yaml([*stratum_key, column])}, "
                f"or choose one with data.filter. {or_set_aside(column)}"
            )


def _pools_sessions(reading: Reading, column: str) -> bool:
    """Return whether a year or a season varies in a stratum, or a month or a week on one and the same occasion."""
    if headings.means(column, headings.SEASON) or not headings.means(column, PERIOD_LIKE):
        return reading.varies_in_a_stratum(column)
    return _varies_on_an_occasion(reading, column)


def day_without_month(reading: Reading) -> Iterator[Doubt]:
    """Doubt a day of the month that is read as the occasion's number, while the month varies too."""
    occasion = reading.roles.occasion
    _, month, day = headings.DATE_PARTS
    if not (occasion and headings.means(occasion[0], day)):
        return
    for column in reading.unused(month):
        if reading.varies_in_a_stratum(column):
            yield Doubt(
                f"{reading.table.name}: '{occasion[0]}' is read as the occasion's number, but column '{column}' "
                f"varies too. If they are a date, set data.occasion: [year, month, day]. {or_set_aside(column)}"
            )


def unread_periods(reading: Reading) -> Iterator[Doubt]:
    """Doubt a column of an open study that looks like the period, and is not read as it."""
    config = reading.periods
    if config and (doubt := _restarting_occasions(reading, config) or _grouped_occasions(reading, config)):
        yield doubt


def _restarting_occasions(reading: Reading, config: OpenConfig) -> Doubt | None:
    """Return a doubt if a column of sessions varies on one occasion of a log."""
    if not reading.is_log:
        return None
    column = next((column for column in _session_columns(reading) if _varies_on_an_occasion(reading, column)), None)
    if column is None:
        return None
    cures = []
    if listed := reading.selection.occasions:
        cures.append(f"Give {listed.name} that column too, with a row for each occasion of each period.")
    if column.casefold() not in map(str.casefold, config.period):
        cure = f"Set open.period: {as_yaml([column, *config.period])}"
        cures.append(f"{cure}, and remove open.gap." if config.gap else f"{cure}.")
    return Doubt(
        f"{reading.table.name}: column '{column}' varies on one occasion, so the occasions seem to start "
        f"again with it. {' '.join(cures)} {or_set_aside(column)}",
        sure=headings.means(column, f"{headings.SEASON}|{headings.SESSION}"),
    )


def _grouped_occasions(reading: Reading, config: OpenConfig) -> Doubt | None:
    """Return a doubt if each occasion is taken for a period, though a column that is headed as one groups them."""
    if config.period or config.gap or 0 in config.intervals:
        return None
    roles = reading.roles
    if reading.selection.occasions:
        table = reading.selection.occasions
        stratum_key = roles.occasions_key
        when = roles.occasions_when
    elif reading.is_log:
        table = reading.table
        stratum_key = []
        when = roles.occasion
    else:
        return None
    for column in reading.unused(headings.PERIOD, table):
        is_coarser = table.groups([*stratum_key, column]).max() < table.groups(stratum_key + when).max()
        if len(table.distinct(column)) > 1 and is_coarser:
            return Doubt(
                f"{table.name}: each occasion is taken for a period, but column '{column}' groups them. For the robust "
                f"design, set open.period: {as_yaml(column)}. {or_set_aside(column)}"
            )
    return None


def finer_occasions(reading: Reading) -> Iterator[Doubt]:
    """Doubt a column that counts from 1 within a log's occasions. In a closed study, they may count within it."""
    table = reading.table
    roles = reading.roles
    if not reading.is_log or roles.where:
        return
    few_valued = [column for column in reading.unused() if len(table.distinct(column)) <= 31]
    candidates = [column for column in few_valued if not headings.means(column, f"{headings.TRAP}|{headings.TRAIT}")]
    if not candidates:
        return
    session_columns = _session_columns(reading)
    for column in candidates:
        counts_from_one = column not in session_columns and numbers_in(table, column).min() == 1
        if counts_from_one and tells_repeats_apart(table, column, roles, reading.occasion_key):
            yield Doubt(
                f"{table.name}: many animals are caught more than once on an occasion, which counts once, and column "
                f"'{column}' tells those captures apart. {_how_to_use_finer(reading, column)} {or_set_aside(column)}"
            )
            return


def _how_to_use_finer(reading: Reading, column: str) -> str:
    roles = reading.roles
    if not reading.periods:
        return f"If each of its values is a session, set data.stratum: {as_yaml([*roles.stratum, column])}."
    occasion = roles.occasion[-1]
    period = reading.periods.period if occasion == ONE_OCCASION else [occasion]
    return (
        f"If it numbers the occasions of a robust design, set data.occasion: {as_yaml(column)} and "
        f"open.period: {as_yaml(period)}; if the periods, open.period: {as_yaml(column)}."
    )


def finer_dates(reading: Reading) -> Iterator[Doubt]:
    """Doubt an open study whose only occasions are its periods, though their dates would give the robust design."""
    table = reading.table
    config = reading.periods
    if not (config and config.period and reading.is_log):
        return
    occasions_are_periods = len(set(reading.occasion_key) - {ONE_OCCASION}) == len(config.period)
    if not occasions_are_periods:
        return
    capture_key = [*reading.roles.tag, *reading.occasion_key]
    for column in reading.unused_dates:
        captures_gained = reading.count([*capture_key, column]) - reading.count(capture_key)
        if captures_gained >= max(5, 0.1 * len(table)):
            yield Doubt(
                f"{table.name}: each period is one occasion, though column '{column}' shows many animals caught on "
                f"several of its dates. For the robust design, set data.occasion: {as_yaml(column)}. "
                f"{or_set_aside(column)}",
                harmless=True,
            )
            return
