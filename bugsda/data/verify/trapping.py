"""The assembled study against what the files say of the trapping: its recaptures, its deaths, and what was left out."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.assembly.gaps import any_in_stratum
from bugsda.data.strata import constant_within, joined, label
from bugsda.data.study import NOT_AT_RISK, Study
from bugsda.data.table import Table, folded, has_code, mapped, to_flag
from bugsda.data.verify.doubt import Doubt, Reading, or_set_aside
from bugsda.errors import as_yaml, listing, suggestion

_RELEASED = "alive|released|survived"
_DEAD = re.compile(r"(?i).*\b(dead|died|death|killed|mort(ality)?|euthani[sz]ed|removed|collected)\b.*")


def _rows(study: Study) -> tuple[Table, Array]:
    """The finest table of captures, and each row's animal."""
    if study.records is None or study.record_animal is None:
        return study.animals, np.arange(study.n)
    return study.records, study.record_animal


def no_recaptures(reading: Reading, study: Study) -> Iterator[Doubt]:
    released = not (study.is_removal or reading.roles.all_removed or study.layout == "removals")
    if released and not study.periods and study.has_order and study.K > 1 and study.times_caught.max() == 1:
        key = "data.layout: removals" if study.layout == "long" else "data.deaths: all"
        yield Doubt(
            f"{reading.table.name} has no recaptures, and is read as if every animal was released. "
            f"If these are removal data, set {key}.",
            "no_recaptures",
        )


def live_dead(reading: Reading, study: Study) -> Iterator[Doubt]:
    """MARK's pairs LD: no animal is first seen in a D, and each 1 in a D is the animal's last."""
    if (
        not reading.roles.history
        or study.layout in ("counts", "removals")
        or study.K % 2
        or study.K < 4
        or study.n < 20
    ):
        return
    hits = study.y == 1
    so_far = np.cumsum(hits, axis=1)
    is_first = (hits & (so_far == 1))[:, 1::2]
    is_last = (hits & (so_far == so_far[:, -1:]))[:, 1::2]
    if (
        len(np.unique(hits[is_last.any(axis=1)], axis=0)) >= 3
        and not is_first.any()
        and (is_last == hits[:, 1::2]).all()
    ):
        yield Doubt(
            f"{reading.table.name} looks like MARK's live-dead histories (LDLD...): every 1 in an even column is that "
            "animal's last, and never its first. Dead recoveries and known fates are not fitted. Keep the odd columns "
            "alone, if those are live captures.",
            "live_dead",
            sure=True,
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
        by_occasion = (
            roles.occasion and fails.any() and constant_within(fails, table.groups(roles.stratum + reading.when))
        )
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


CHECKS = (no_recaptures, live_dead, deaths, filters)
