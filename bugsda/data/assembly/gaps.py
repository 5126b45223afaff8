"""What each NA in a history means: the animal was removed, or the occasion was not sampled."""

import numpy as np

from bugsda.arrays import Array
from bugsda.data.assembly.histories import Histories
from bugsda.data.schedule.table import Schedule
from bugsda.data.strata import Strata
from bugsda.data.study import NOT_AT_RISK
from bugsda.errors import InputError, Problems, listing


def after_last_capture(y: Array) -> Array:
    return np.cumsum((y == 1)[:, ::-1], axis=1)[:, ::-1] == 0


def any_in_stratum(marks: Array, stratum: Array, S: int) -> Array:
    found = np.zeros((S, marks.shape[1]), bool)
    rows, ks = np.nonzero(marks)
    found[stratum[rows], ks] = True
    return found


def _gone(y: Array, removed: Array | bool) -> Array:
    """The cells after a removal: one that the file states, or NAs that run from a capture to the end."""
    late = after_last_capture(y)
    return late & (removed | (y == NOT_AT_RISK).all(axis=1, where=late))[:, None]


def _stated(schedule: Schedule, K: int, name: str, shown: Array, by_stratum: bool) -> Array:
    """(strata, occasions): those that the schedule has as sampled. Unless it lists each stratum's own, the histories'
    NAs say which ones a stratum left out; `shown` marks those."""
    for s in schedule.stratum[schedule.sampled & (schedule.k >= K)][:1]:
        raise InputError(
            f"{name} has {K} occasions, but n_occasions or the occasions table gives stratum "
            f"'{schedule.strata.labels[s]}' {schedule.sampled[schedule.stratum == s].sum()}. Make them agree; an "
            "occasion that caught nothing is all 0."
        )
    stated = schedule.grid(schedule.sampled, False, K)
    if by_stratum:
        return stated
    if (counts := schedule.strata.stated_occasions(schedule.config)) is None:
        return stated & ~shown
    possible = schedule.grid(schedule.k >= 0, False, K) if schedule.listed else True
    return np.where(((~shown).sum(axis=1) == counts)[:, None], ~shown & possible, stated)


def resolve_gaps(
    histories: Histories,
    stratum: Array,
    strata: Strata,
    schedule: Schedule | None,
    by_stratum: bool,
    others: tuple[Array, Array] | None,
) -> tuple[Array, Array, list[str]]:
    """The histories with NOT_AT_RISK wherever it applies, the sampled occasions, and warnings.

    `schedule` is what n_occasions or an occasions table states, and `by_stratum` whether that lists each stratum's own
    occasions. `others` are the histories and strata of animals that are left out,
    which show the sampling too.
    """
    table = histories.table
    y = histories.y
    blank = histories.blank
    labels = strata.labels
    S, K = len(labels), y.shape[1]
    gap, gone = y == NOT_AT_RISK, _gone(y, histories.removed)
    skipped = any_in_stratum(gap & ~gone, stratum, S) if blank is None else blank
    recorded = any_in_stratum(~gap & ~gone, stratum, S)
    witnessed = recorded
    if others is not None and others[0].shape[1] == K:
        theirs, where = others
        witnessed = recorded | any_in_stratum(theirs != NOT_AT_RISK, where, S)
        skipped = skipped | (any_in_stratum((theirs == NOT_AT_RISK) & ~_gone(theirs, False), where, S) & ~witnessed)
    problems = Problems()

    def complain(cells: Array, complaint: str) -> None:
        for row in np.flatnonzero(cells.any(axis=1)):
            k = int(np.argmax(cells[row]))
            text = complaint.format(k=k + 1, stratum=labels[stratum[row]])
            problems.add(f"{table.where(row, histories.columns[k])}: {text}")
        problems.raise_any()

    sampled, warnings = ~skipped, []
    if schedule is not None:
        stated = _stated(schedule, K, table.name, skipped & ~recorded, by_stratum)
        idle = schedule.grid(schedule.idle, False, K)
        complain(
            (y == 1) & idle[stratum],
            "a capture on occasion {k}, for which data.effort gives stratum '{stratum}' no effort. Correct one.",
        )
        sampled = stated & ~idle
        complain(
            (y == 1) & ~sampled[stratum],
            "a capture on occasion {k}, when n_occasions or the occasions table says that stratum "
            "'{stratum}' was not sampled. Correct one of them.",
        )
        if (ignored := (recorded & ~sampled & ~idle).any(axis=1)).any():
            warnings.append(
                f"{table.name} has zeros on occasions that were not sampled, by n_occasions or the occasions "
                f"table, in {listing(np.array(labels)[ignored], 5)}. They are read as NA."
            )
        for s in np.flatnonzero((blank & sampled).any(axis=1) if blank is not None else [])[:1]:
            raise InputError(f"{table.name}: stratum '{labels[s]}' has NA for a pass that n_occasions counts.")
    elif blank is None and skipped.any() and not witnessed.any(axis=1).all():
        sampled = sampled & ~(skipped.any(axis=0) & ~witnessed.any(axis=0))
        warnings.append(
            "Some strata missed occasions, and those with no captures are taken to have had all of them. "
            "Give n_occasions or an occasions table to say otherwise."
        )
    complain(
        gap & ~gone & (sampled | (recorded if schedule is None else False))[stratum],
        "NA on occasion {k}, but stratum '{stratum}' was sampled then. Write 0 if the animal was not caught. "
        "NA is for an occasion that the whole stratum missed, or runs from a removal's capture to the end.",
    )
    if schedule is None and blank is None:
        _doubt_short_strata(gone, stratum, witnessed, sampled, labels, warnings)
    return np.where(gone | ~sampled[stratum], NOT_AT_RISK, y).astype(np.int8), sampled, warnings


def _doubt_short_strata(
    gone: Array, stratum: Array, recorded: Array, sampled: Array, labels: list[str], warnings: list[str]
) -> None:
    """In a study that releases animals, a stratum whose animals all end in NA may have ended early."""
    doubtful = (any_in_stratum(gone, stratum, len(labels)) & sampled & ~recorded).any(axis=1)
    if doubtful.any() and not sampled.all():
        warnings.append(
            f"Every animal in {listing(np.array(labels)[doubtful], 5)} ends in NA right after a capture, "
            "which is read as removal. If trapping ended early there, say so with n_occasions."
        )
