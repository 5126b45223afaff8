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


def by_stratum(selection: Selection, roles: Roles, strata: Strata) -> Histories:
    """Return a history for each animal of a table that has a column for each pass."""
    table = selection.captures
    columns = roles.history
    refuse_oversize(table, len(table), len(columns))
    stratum = strata.locate(table, roles.stratum)
    blank = _blank_cells(table, columns)
    with_zeros = {column: np.where(blank[:, k], "0", table.columns[column]) for k, column in enumerate(columns)}
    filled = replace(table, columns=with_zeros)
    counts = np.column_stack([filled.counts(column, MAX_FREQUENCY) for column in columns])  # (rows, passes)
    complaint = "starts a row with no counts. Remove it, or use data.exclude."
    table.refuse(np.asarray(blank.all(axis=1)), columns[0], complaint)

    rows_are_animals = (counts.sum(axis=1) == 1).all() and len(set(stratum)) < len(table)
    if rows_are_animals:
        # An animal's row may be blank after its removal. A stratum without rows had every pass.
        made = any_in_stratum(~blank | (np.cumsum(counts, axis=1) > 0), stratum, len(strata.keys))
        made[~made.any(axis=1)] = True
    else:
        _refuse_repeats(table, stratum, count_columns=columns, column=(roles.stratum or columns)[0], what="stratum")
        made = _passes_counted(selection, roles, strata, stratum, blank)
    rows, passes = np.nonzero(counts)
    is_capture = np.arange(len(columns)) == passes[:, None]
    y = np.where(made[stratum[rows]], is_capture, NOT_AT_RISK).astype(np.int8)
    histories = Histories(table.take(rows), y, columns, removed=np.ones(len(rows), bool), unsampled=~made)
    return histories.repeated(counts[rows, passes])


def _blank_cells(table: Table, columns: list[str]) -> Array:
    """Return (rows, passes): whether each count is NA."""
    return np.column_stack([table.missing(column) for column in columns])


def _passes_counted(selection: Selection, roles: Roles, strata: Strata, stratum: Array, blank: Array) -> Array:
    """Return (strata, passes): those that have a count. `stratum` and `blank` are of the rows that were kept."""
    table = selection.captures
    S = len(strata.keys)
    made = any_in_stratum(~blank, stratum, S)
    # A stratum whose rows were all left out caught none of these animals, on the passes that those rows show.
    listed_stratum = strata.search(selection.listing, roles.stratum)
    is_known = listed_stratum >= 0
    has_count = ~_blank_cells(selection.listing, roles.history)
    by_all_rows = any_in_stratum(has_count[is_known], listed_stratum[is_known], S)
    made = np.where(made.any(axis=1, keepdims=True), made, by_all_rows)
    has_no_row = ~made.any(axis=1)
    if has_no_row.any():
        name = strata.labels[np.argmax(has_no_row)]
        raise InputError(f"{table.name} has no row for stratum '{name}'. Add it, with zeros if it was empty.")
    complaint = "is NA, on a pass that another row of its stratum counts. Write 0 if none were caught."
    for k, column in enumerate(roles.history):
        table.refuse(blank[:, k] & made[stratum, k], column, complaint)
    return made


def by_row(log: Visits, k: Array, sampled: Array) -> Study:
    """Return the study of a table with a row for each pass or animal.

    `k` (rows,) is each row's pass, and `sampled` is (strata, passes).
    """
    table = log.table
    frequency = log.roles.frequency
    K = sampled.shape[1]
    counts = table.counts(frequency, MAX_FREQUENCY) if frequency else np.ones(len(table), int)
    if frequency and (counts > 1).mean() > 0.5:
        stratum_and_pass = np.ravel_multi_index((log.stratum, k), sampled.shape)
        _refuse_repeats(table, stratum_and_pass, count_columns=[frequency], column=log.column, what="stratum's pass")
    refuse_oversize(table, int(counts.sum()), K)
    rows = np.repeat(np.arange(len(table)), counts)  # (animals,)
    stratum = log.stratum[rows]
    caught_on = k[rows, None]
    passes = np.arange(K)
    at_risk = sampled[stratum] & (passes <= caught_on)
    return Study(
        layout="removals",
        strata=log.strata.table,
        labels=log.strata.labels,
        sampled=sampled,
        animals=table.take(rows),
        stratum=stratum,
        y=np.where(at_risk, passes == caught_on, NOT_AT_RISK).astype(np.int8),
    )


def _refuse_repeats(table: Table, groups: Array, *, count_columns: list[str], column: str, what: str) -> None:
    """Refuse a second row in any of the groups, each of which is a `what`. The message points to `column`.

    Counts may be split by species, sex or size, or by a column that the config names. Other repeats are mistakes.
    """
    is_repeat = pd.Series(groups).duplicated().to_numpy()
    if not is_repeat.any():
        return
    uses = table.account.columns
    others = [name for name in uses if name not in count_columns]
    splitting = [name for name in others if not constant_within(table.columns[name], groups)]
    if any(headings.means(name, _SPLITS) or uses[name].chosen_by == "config" for name in splitting):
        return
    unused = [name for name in splitting if name in table.account.unused]
    if unused:
        hint = f"If '{unused[0]}' tells them apart, add it to data.stratum; to add them up, list it in data.unused."
    else:
        hint = "Add the counts up, or remove the copy."
    table.refuse(is_repeat, column, f"repeats a {what}. Removals need one row for each. {hint}")
