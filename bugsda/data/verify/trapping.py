"""The assembled study against what the files say of the trapping: its length, its deaths, and what was left out."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.assembly.fates import has_code
from bugsda.data.assembly.gaps import any_in_stratum
from bugsda.data.assembly.intervals import CLOSED_DAYS
from bugsda.data.roles.layouts import date_parts
from bugsda.data.strata import constant_within, joined, label
from bugsda.data.study import NOT_AT_RISK, Study
from bugsda.data.table import Table, folded, mapped, to_flag
from bugsda.data.times import date_readings
from bugsda.data.verify.doubt import Doubt, Reading, or_set_aside
from bugsda.errors import as_yaml, listing, suggestion

USUAL_CATCH = 12  # animals in a period, from which a period with none is in doubt
_RELEASED = "alive|released|survived"
_DEAD = re.compile(r"(?i).*\b(dead|died|death|killed|mort(ality)?|euthani[sz]ed|removed|collected)\b.*")


def _rows(study: Study) -> tuple[Table, Array]:
    """The finest table of captures, and each row's animal."""
    if study.records is None or study.record_animal is None:
        return study.animals, np.arange(study.n)
    return study.records, study.record_animal


def _dates(reading: Reading, study: Study) -> Iterator[tuple[Table, list[str], Array]]:
    """Everything that dates the trapping: a table, its columns, and each row's stratum."""
    roles, (table, animal) = reading.roles, _rows(study)
    if study.occasions is not None and study.occasion_row is not None:
        rows = study.occasions.take(study.occasion_row[study.sampled])
        for columns in filter(None, [roles.occasions_when, *([c] for c in reading.unused(headings.DATE, rows))]):
            yield rows, columns, np.nonzero(study.sampled)[0]
    unused = [*([column] for column in reading.unused(headings.DATE)), date_parts(reading.unused())]
    for columns in filter(None, [roles.occasion, *unused]):
        yield table, columns, study.stratum[animal]
    if len(roles.history) == study.K > 1:
        s, k = np.nonzero(study.sampled)
        yield (
            Table.of(table.name, {"its headings": [roles.history[at].removeprefix("X") for at in k]}),
            ["its headings"],
            s,
        )


def span(reading: Reading, study: Study) -> Iterator[Doubt]:
    """Dates that could be read in two orders get the benefit of the doubt."""
    for table, columns, stratum in () if study.periods else _dates(reading, study):
        readings = (
            pd.Series(days).groupby(stratum) for days in date_readings(table, columns, reading.config.date_order)
        )
        spans = min(((days.max() - days.min()).fillna(0) for days in readings), key=np.max, default=None)
        if spans is not None and spans.max() > CLOSED_DAYS:
            long = [study.labels[s] for s in spans.index[spans > CLOSED_DAYS]]
            yield Doubt(
                f"{table.name}: the dates ({listing(columns)}) span up to {spans.max():.0f} days, in stratum "
                f"{listing(long, 5)}. A stratum is taken to be a closed population, and births, deaths and movement "
                "inflate N. Add the season or session to data.stratum, or choose one with data.filter. To follow the "
                "animals from one to the next, fit an open model.",
                "long_span",
            )
            return


def no_recaptures(reading: Reading, study: Study) -> Iterator[Doubt]:
    released = not (study.is_removal or reading.roles.all_removed or study.layout == "removals")
    if released and not study.periods and study.has_order and study.K > 1 and study.times_caught.max() == 1:
        key = "data.layout: removals" if study.layout == "long" else "data.deaths: all"
        yield Doubt(
            f"{reading.table.name} has no recaptures, and is read as if every animal was released. "
            f"If these are removal data, set {key}.",
            "no_recaptures",
        )


def empty_occasions(reading: Reading, study: Study) -> Iterator[Doubt]:
    """An occasions table that is really the month's weather lists days before and after the trapping."""
    caught = np.flatnonzero((study.y == 1).any(axis=0))
    share, listed = (caught[-1] - caught[0] + 1) / study.K, reading.selection.occasions
    if listed and reading.is_log and study.K >= 8 and share <= 0.5 and study.n * np.log10(share) < -4:
        yield Doubt(
            f"{listed.name} lists {study.K} occasions, which all count as sampled, but every capture falls on numbers "
            f"{caught[0] + 1} to {caught[-1] + 1}. List only those with trapping, or mark the rest with data.effort.",
            "empty_occasions",
        )


def empty_periods(reading: Reading, study: Study) -> Iterator[Doubt]:
    """Zeros where a plot was not trapped would pass for a crash."""
    if not (periods := study.periods):
        return
    animal, k = np.nonzero(study.y == 1)
    caught, trapped = np.zeros(periods.occasions.shape), periods.occasions > 0
    animal, period = np.unique([animal, periods.of_occasion[study.stratum[animal], k]], axis=1)
    np.add.at(caught, (study.stratum[animal], period), 1)
    usual = caught.sum(axis=1) / np.maximum((caught > 0).sum(axis=1), 1)
    for s, t in np.argwhere(trapped & (caught == 0) & (usual[:, None] >= USUAL_CATCH))[:1]:
        yield Doubt(
            f"{reading.table.name}: stratum '{study.labels[s]}' counts as trapped in period '{periods.names[t]}' and "
            f"caught nothing, against {usual[s]:.0f} animals in its other periods. If it was not trapped, write NA "
            "there, or leave it out of an occasions table that lists each stratum's occasions.",
            "empty_occasions",
        )


def _deaths_in(cells: Array, column: str) -> Array:
    def says_dead(cell: str) -> bool:
        if headings.means(column, headings.DEATHS) and to_flag(cell) == 1:
            return True
        if headings.means(column, _RELEASED):
            return to_flag(cell) == 0
        return bool(_DEAD.fullmatch(cell)) or (headings.means(column, "fate|disposition") and folded(cell) == "d")

    return mapped(cells, says_dead, bool)


def deaths(reading: Reading, study: Study) -> Iterator[Doubt]:
    """Deaths that the study does not have, of animals that it goes on counting as not caught."""
    (table, animal), given = _rows(study), reading.config.deaths
    last = study.K - 1 - np.argmax(study.y[:, ::-1] != NOT_AT_RISK, axis=1)
    released = (study.y[np.arange(study.n), last] == 0)[animal] & study.has_order
    coded = {table.need(name, ""): codes for name, codes in given.items()} if isinstance(given, dict) else {}
    for column in [*coded, *reading.unused(f"{headings.DEATHS}|{headings.FATE}|{_RELEASED}")]:
        cells, codes = table.columns[column], coded.get(column, [])
        if (unread := _deaths_in(cells, column) & released).any():
            words = [*codes, *pd.unique(cells[unread])][:10]
            key = as_yaml(column) if all(to_flag(w) == 1 for w in words) else f"{{{as_yaml(column)}: {as_yaml(words)}}}"
            text = f"{table.where(np.argmax(unread), column)}: this animal counts as released. If it was not, set "
            text += f"data.deaths: {key}."
            yield Doubt(text, "death_codes") if codes else Doubt(f"{text} {or_set_aside(column)}")
        elif codes and not has_code(reading.files.captures, column, codes).any():
            hint = suggestion(codes[0], pd.unique(cells), "It holds")
            yield Doubt(
                f"{table.name}, column '{column}': no row has '{codes[0]}' (data.deaths). {hint}", "death_codes"
            )


def filters(reading: Reading, study: Study) -> Iterator[Doubt]:
    """A filter on something other than the animals may have emptied what was never trapped."""
    table, roles = reading.files.captures, reading.roles
    for condition in reading.selection.conditions:
        for value in filter(None, condition.absent()):
            hint = suggestion(value, condition.held, "It holds")
            yield Doubt(f"{condition}: no row has '{value}', so it leaves nothing out. {hint}", "filters")
        if condition.split_at:
            name = as_yaml(condition.name)
            yield Doubt(
                f"{condition.split_at}: {condition} leaves this row out, but keeps others with its tag, which loses "
                f"recaptures. Set data.per_animal: {{{name}: majority}} if they are one animal, or "
                f"data.id: {as_yaml([condition.name, *roles.tag])} if they share a number.",
                "filters",
            )
        if condition.scope != "rows":
            continue
        keys, fails = joined(table, roles.stratum), condition.fails("captures")
        when = roles.occasion if set(roles.occasion) <= set(table.columns) else []  # unless they were numbered through
        by_occasion = when and fails.any() and constant_within(fails, joined(table, roles.stratum + when))
        if emptied := set(map(label, set(keys[fails]) - set(keys[~fails]))) & set(study.labels):
            yield Doubt(
                f"{table.name}: {condition} leaves no row in stratum {listing(sorted(emptied), 5)}, which then counts "
                f"as trapped with no captures. If it was not trapped, add '{condition.name}' to data.stratum or to "
                "the strata table, or use data.exclude.",
                "filters",
            )
        elif by_occasion and (study.sampled & ~any_in_stratum(study.y == 1, study.stratum, study.S)).any():
            yield Doubt(
                f"{table.name}: {condition} leaves out whole occasions, and some that still count as sampled have no "
                f"captures. Put '{condition.name}' in the occasions table too, or filter on the occasion itself.",
                "filters",
            )


CHECKS = (span, no_recaptures, empty_occasions, empty_periods, deaths, filters)
