"""The assembled study against what the files say of the trapping: its recaptures, its deaths, and what was left out."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.assembly.gaps import any_in_stratum
from bugsda.data.conditions import Condition
from bugsda.data.strata import constant_within, joined, label
from bugsda.data.study import NOT_AT_RISK, Study
from bugsda.data.table import Table, folded, has_code, mapped, to_flag
from bugsda.data.verify.doubt import Doubt, Reading, or_set_aside
from bugsda.errors import as_yaml, listing, suggestion

_RELEASED = "alive|released|survived"
_DEAD = re.compile(r"(?i).*\b(dead|died|death|killed|mort(ality)?|euthani[sz]ed|removed|collected)\b.*")


def no_recaptures(reading: Reading, study: Study) -> Iterator[Doubt]:
    are_released = not (study.is_removal or reading.roles.all_removed or study.layout == "removals")
    if are_released and not study.periods and study.has_order and study.K > 1 and study.times_caught.max() == 1:
        key = "data.layout: removals" if study.layout == "long" else "data.deaths: all"
        yield Doubt(
            f"{reading.table.name} has no recaptures, and is read as if every animal was released. "
            f"If these are removal data, set {key}.",
            "no_recaptures",
        )


def live_dead(reading: Reading, study: Study) -> Iterator[Doubt]:
    """Refuse MARK's pairs LD, in which no animal is first seen in a D, and each 1 in a D is the animal's last."""
    has_histories = reading.roles.history and study.layout not in ("counts", "removals")
    could_tell = study.K % 2 == 0 and study.K >= 4 and study.n >= 20
    if not (has_histories and could_tell):
        return
    caught = study.y == 1
    times_so_far = np.cumsum(caught, axis=1)
    in_d = caught[:, 1::2]  # (animals, pairs)
    is_first = in_d & (times_so_far[:, 1::2] == 1)
    is_last = in_d & (times_so_far[:, 1::2] == times_so_far[:, -1:])
    histories_ending_in_d = np.unique(caught[is_last.any(axis=1)], axis=0)
    if len(histories_ending_in_d) >= 3 and not is_first.any() and (is_last == in_d).all():
        yield Doubt(
            f"{reading.table.name} looks like MARK's live-dead histories (LDLD...): every 1 in an even column is that "
            "animal's last, and never its first. Dead recoveries and known fates are not fitted. Keep the odd columns "
            "alone, if those are live captures.",
            "live_dead",
            sure=True,
        )


def unread_deaths(reading: Reading, study: Study) -> Iterator[Doubt]:
    """Doubt deaths that the study does not have, of animals that it goes on counting as not caught."""
    table, animal = _finest_rows(study)
    last_at_risk = study.K - 1 - np.argmax(study.y[:, ::-1] != NOT_AT_RISK, axis=1)  # (animals,)
    ends_uncaught = study.y[np.arange(study.n), last_at_risk] == 0
    counts_as_released = ends_uncaught[animal] & study.has_order  # (rows,)
    stated_codes = {}
    if isinstance(reading.config.deaths, dict):
        stated_codes = {table.need(name, ""): codes for name, codes in reading.config.deaths.items()}
    for column in [*stated_codes, *reading.unused(f"{headings.DEATHS}|{headings.FATE}|{_RELEASED}")]:
        cells = table.columns[column]
        codes = stated_codes.get(column, [])
        is_unread = _says_dead(cells, column) & counts_as_released
        if is_unread.any():
            yield _unread_death(table, column, is_unread, codes)
        elif codes and not has_code(reading.files.captures, column, codes).any():
            hint = suggestion(codes[0], pd.unique(cells), "It holds")
            yield Doubt(
                f"{table.name}, column '{column}': no row has '{codes[0]}' (data.deaths). {hint}", "death_codes"
            )


def _finest_rows(study: Study) -> tuple[Table, Array]:
    """Return the finest table of captures, and each row's animal."""
    if study.records is None or study.record_animal is None:
        return study.animals, np.arange(study.n)
    return study.records, study.record_animal


def _says_dead(cells: Array, column: str) -> Array:
    def says_dead(cell: str) -> bool:
        if headings.means(column, headings.DEATHS) and to_flag(cell) == 1:
            return True
        if headings.means(column, _RELEASED):
            return to_flag(cell) == 0
        return bool(_DEAD.fullmatch(cell)) or (headings.means(column, "fate|disposition") and folded(cell) == "d")

    return mapped(cells, says_dead, bool)


def _unread_death(table: Table, column: str, is_unread: Array, stated_codes: list[str]) -> Doubt:
    codes = [*stated_codes, *pd.unique(table.columns[column][is_unread])][:10]
    is_flag = all(to_flag(code) == 1 for code in codes)
    setting = as_yaml(column) if is_flag else f"{{{as_yaml(column)}: {as_yaml(codes)}}}"
    text = (
        f"{table.where(np.argmax(is_unread), column)}: this animal counts as released. If it was not, set "
        f"data.deaths: {setting}."
    )
    return Doubt(text, "death_codes") if stated_codes else Doubt(f"{text} {or_set_aside(column)}")


def filters(reading: Reading, study: Study) -> Iterator[Doubt]:
    """Doubt a condition that matches nothing, that splits an animal's rows, or that empties strata or occasions."""
    for condition in reading.selection.conditions:
        for value in condition.absent():
            if value:
                hint = suggestion(value, condition.held, "It holds")
                yield Doubt(f"{condition}: no row has '{value}', so it leaves nothing out. {hint}", "filters")
        if condition.split_at:
            yield Doubt(
                f"{condition.split_at}: {condition} leaves this row out, but keeps others with its tag, which loses "
                f"recaptures. Set data.per_animal: {{{as_yaml(condition.name)}: majority}} if they are one animal, or "
                f"data.id: {as_yaml([condition.name, *reading.roles.tag])} if they share a number.",
                "filters",
            )
        if condition.scope == "rows":
            yield from _emptied_by(condition, reading, study)


def _emptied_by(condition: Condition, reading: Reading, study: Study) -> Iterator[Doubt]:
    """Doubt what a condition on something other than the animals has emptied, since it may never have been trapped."""
    table = reading.files.captures
    roles = reading.roles
    keys = joined(table, roles.stratum)
    is_gone = condition.fails("captures")
    emptied_keys = set(keys[is_gone]) - set(keys[~is_gone])
    emptied_strata = set(map(label, emptied_keys)) & set(study.labels)
    if emptied_strata:
        yield Doubt(
            f"{table.name}: {condition} leaves no row in stratum {listing(sorted(emptied_strata), 5)}, which then "
            f"counts as trapped with no captures. If it was not trapped, add '{condition.name}' to data.stratum or to "
            "the strata table, or use data.exclude.",
            "filters",
        )
    elif roles.occasion and is_gone.any():
        takes_whole_occasions = constant_within(is_gone, table.groups(roles.stratum + reading.occasion_key))
        if takes_whole_occasions and (study.sampled & ~any_in_stratum(study.y == 1, study.stratum, study.S)).any():
            yield Doubt(
                f"{table.name}: {condition} leaves out whole occasions, and some that still count as sampled have no "
                f"captures. Put '{condition.name}' in the occasions table too, or filter on the occasion itself.",
                "filters",
            )
