"""Columns which show that one stratum pools several populations."""

from collections.abc import Iterator

from bugsda.data import headings
from bugsda.data.strata import constant_within
from bugsda.data.table import folded
from bugsda.data.verify.doubt import Doubt, Reading, or_set_aside, values_in
from bugsda.errors import as_yaml, listing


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


def _pools_sessions(reading: Reading, column: str) -> bool:
    """A year or a season must not vary in a stratum. A month or a week may, but not on one and the same occasion."""
    if headings.means(column, headings.SEASON):
        return reading.varies_in_a_stratum(column)
    known, when = ~reading.table.missing(column), reading.roles.occasion
    return bool(when) and not constant_within(reading.table.columns[column][known], reading.groups(when)[known])


def strata(reading: Reading) -> Iterator[Doubt]:
    table, roles = reading.table, reading.roles
    named = [table.find(name) for name in reading.periods.period] if reading.periods else []
    likely = [c for c in reading.unused(headings.STRATUM) if c not in named and len(values_in(table, c)) > 1]
    keys = [] if roles.stratum else likely[:1]
    for column in keys:
        yield Doubt(
            f"{table.name} has no column 'stratum', so all animals form one stratum. "
            f"If '{column}' tells the strata apart, set data.stratum: {as_yaml(column)}. {or_set_aside(column)}"
        )
    for column in reading.unused(f"{headings.SEASON}|{headings.SESSION}"):
        if column not in keys and not reading.periods and _pools_sessions(reading, column):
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
    for column in reading.unused(f"{headings.SEASON}|{headings.SESSION}") if reading.is_log else ():
        known = ~reading.table.missing(column)
        if not constant_within(reading.table.columns[column][known], reading.groups(roles.occasion)[known]):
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
                sure=True,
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


CHECKS = (species, periods, strata)
