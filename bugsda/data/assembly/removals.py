"""Removal data: a row for each stratum with a count for each pass, or a row for each pass or animal."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.assembly.gaps import any_in_stratum
from bugsda.data.assembly.histories import Histories, refuse_oversize
from bugsda.data.roles import Roles
from bugsda.data.schedule.visits import Visits
from bugsda.data.selection import Selection
from bugsda.data.strata import Strata, constant_within
from bugsda.data.study import MAX_FREQUENCY, NOT_AT_RISK, Study
from bugsda.data.table import Table
from bugsda.errors import InputError

_SPLITS = f"{headings.LASTING}|{headings.MEASURED}|{headings.FATE}"


def _refuse_repeats(table: Table, groups: Array, counts: list[str], column: str, what: str) -> None:
    """Counts may be split by species, sex or size, or by a column that the config names. Other repeats are mistakes."""
    again = pd.Series(groups).duplicated().to_numpy()
    if not again.any():
        return
    uses = table.account.columns
    splitting = [name for name in uses if name not in counts and not constant_within(table.columns[name], groups)]
    if any(headings.means(name, _SPLITS) or uses[name].chosen_by == "config" for name in splitting):
        return
    hint = "Add the counts up, or remove the copy."
    if free := [name for name in splitting if name in table.account.unused]:
        hint = f"If '{free[0]}' tells them apart, add it to data.stratum; to add them up, list it in data.unused."
    table.refuse(again, column, f"repeats a {what}. Removals need one row for each. {hint}")


def by_stratum(selection: Selection, roles: Roles, strata: Strata) -> Histories:
    table, columns, S = selection.captures, roles.history, len(strata.keys)
    refuse_oversize(table, len(table), len(columns))
    stratum = strata.locate(table, roles.stratum)

    def gaps(rows: Table) -> Array:
        return np.column_stack([rows.missing(column) for column in columns])

    blank = gaps(table)
    filled = replace(table, columns={c: np.where(blank[:, k], "0", table.columns[c]) for k, c in enumerate(columns)})
    counts = np.column_stack([filled.counts(column, MAX_FREQUENCY) for column in columns])
    table.refuse(
        np.asarray(blank.all(axis=1)), columns[0], "starts a row with no counts. Remove it, or use data.exclude."
    )
    by_animal = (counts.sum(axis=1) == 1).all() and len(set(stratum)) < len(table)
    if not by_animal:
        _refuse_repeats(table, stratum, columns, (roles.stratum or columns)[0], "stratum")

    # A stratum whose rows were all left out caught none of these animals, on the passes that those rows show.
    listed = strata.search(selection.listing, roles.stratum)
    recorded = any_in_stratum(~blank | ((np.cumsum(counts, axis=1) > 0) & by_animal), stratum, S)
    elsewhere = any_in_stratum(~gaps(selection.listing)[listed >= 0], listed[listed >= 0], S)
    recorded = np.where(recorded.any(axis=1, keepdims=True), recorded, elsewhere | by_animal)
    for s in np.flatnonzero(~recorded.any(axis=1))[:1]:
        raise InputError(
            f"{table.name} has no row for stratum '{strata.labels[s]}'. Add it, with zeros if it was empty."
        )
    for k, column in enumerate(columns if not by_animal else []):
        complaint = "is NA, on a pass that another row of its stratum counts. Write 0 if none were caught."
        table.refuse(blank[:, k] & recorded[stratum, k], column, complaint)
    rows, passes = np.nonzero(counts)
    y = np.where(recorded[stratum[rows]], np.arange(len(columns)) == passes[:, None], NOT_AT_RISK).astype(np.int8)
    return Histories(table.take(rows), y, columns, np.ones(len(rows), bool), ~recorded).repeated(counts[rows, passes])


def by_row(log: Visits, k: Array, sampled: Array) -> Study:
    """`k` is each row's pass, and `sampled` is (strata, passes)."""
    table = log.table
    roles = log.roles
    strata = log.strata
    stratum = log.captures["stratum"].to_numpy()
    counts = table.counts(roles.frequency, MAX_FREQUENCY) if roles.frequency else np.ones(len(table), int)
    if roles.frequency and (counts > 1).mean() > 0.5:
        _refuse_repeats(table, stratum * sampled.shape[1] + k, [roles.frequency], log.column, "stratum's pass")
    refuse_oversize(table, int(counts.sum()), sampled.shape[1])
    rows, passes = np.repeat(np.arange(len(table)), counts), np.arange(sampled.shape[1])
    at_risk = sampled[stratum[rows]] & (passes <= k[rows, None])
    y = np.where(at_risk, passes == k[rows, None], NOT_AT_RISK).astype(np.int8)
    return Study("removals", strata.table, strata.labels, sampled, table.take(rows), stratum[rows], y)
