"""What each NA in a history means: the animal was removed, or the occasion was not sampled."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.data.assembly.histories import Histories, OtherAnimals
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.strata import Strata
from bugsda.data.study import NOT_AT_RISK
from bugsda.errors import InputError, Problems, listing


def after_last_capture(y: Array) -> Array:
    """Return (animals, occasions): whether each cell of the histories comes after the animal's last capture."""
    return np.cumsum((y == 1)[:, ::-1], axis=1)[:, ::-1] == 0


def any_in_stratum(marks: Array, stratum: Array, S: int) -> Array:
    """Return (S, occasions): whether `marks` (animals, occasions) is true for any animal of each stratum."""
    found = np.zeros((S, marks.shape[1]), bool)
    rows, ks = np.nonzero(marks)
    found[stratum[rows], ks] = True
    return found


class Resolved(NamedTuple):
    """Histories whose NAs have been explained."""

    y: Array  # (animals, occasions), with NOT_AT_RISK wherever it applies
    sampled: Array  # (strata, occasions)
    warnings: list[str]


@dataclass
class _Gaps:
    """What the histories themselves show of the removals and of the sampling."""

    histories: Histories
    stratum: Array  # (animals,)
    labels: list[str]  # of the strata
    # Each of these is (animals, occasions):
    after_removal: Array
    unexplained: Array  # an NA that follows no removal
    # Each of these is (strata, occasions):
    skipped: Array  # some history has such an NA, or the layout shows that there was no sampling
    recorded: Array  # some animal that was still there has a 0 or a 1
    witnessed: Array  # it is recorded, or one of the animals that are left out has a 0 or a 1

    def refuse(self, cells: Array, complaint: str) -> None:
        """Refuse each history's first of these (animals, occasions) cells. `complaint` has {k} and {stratum}."""
        problems = Problems()
        for row in np.flatnonzero(cells.any(axis=1)):
            k = int(np.argmax(cells[row]))
            text = complaint.format(k=k + 1, stratum=self.labels[self.stratum[row]])
            problems.add(f"{self.histories.table.where(row, self.histories.columns[k])}: {text}")
        problems.raise_any()

    def refuse_unexplained(self, sampled: Array) -> None:
        """Refuse an NA that follows no removal, on one of the `sampled` (strata, occasions)."""
        self.refuse(
            self.unexplained & sampled[self.stratum],
            "NA on occasion {k}, but stratum '{stratum}' was sampled then. Write 0 if the animal was not caught. "
            "NA is for an occasion that the whole stratum missed, or runs from a removal's capture to the end.",
        )

    def resolved(self, sampled: Array, warnings: list[str]) -> Resolved:
        not_at_risk = self.after_removal | ~sampled[self.stratum]
        return Resolved(np.where(not_at_risk, NOT_AT_RISK, self.histories.y).astype(np.int8), sampled, warnings)

    def strata_with(self, cells: Array) -> str:
        """Return the names of the strata that have any of these (strata, occasions) cells."""
        return listing(np.array(self.labels)[cells.any(axis=1)], 5)


def resolve_gaps(
    histories: Histories,
    stratum: Array,
    strata: Strata,
    *,
    schedule: Schedule | None,
    by_stratum: bool,
    others: OtherAnimals | None,
) -> Resolved:
    """Return the histories with their NAs explained, and the occasions that were sampled.

    `schedule` is what n_occasions or an occasions table states, and `by_stratum` says whether that lists each stratum's
    own occasions. The `others`, which are left out, show the sampling too.
    """
    gaps = _find_gaps(histories, stratum, strata, others)
    return _by_histories_alone(gaps) if schedule is None else _by_schedule(gaps, schedule, by_stratum)


def _after_removal(y: Array, removed: Array | bool) -> Array:
    """Return the cells after a removal: one that the file states, or NAs that run from a capture to the end."""
    after = after_last_capture(y)
    ends_in_gaps = (y == NOT_AT_RISK).all(axis=1, where=after)
    return after & (removed | ends_in_gaps)[:, None]


def _find_gaps(histories: Histories, stratum: Array, strata: Strata, others: OtherAnimals | None) -> _Gaps:
    y = histories.y
    S = len(strata.keys)
    is_gap = y == NOT_AT_RISK
    after_removal = _after_removal(y, histories.removed)
    unexplained = is_gap & ~after_removal
    skipped = any_in_stratum(unexplained, stratum, S) if histories.unsampled is None else histories.unsampled
    recorded = any_in_stratum(~is_gap & ~after_removal, stratum, S)
    witnessed = recorded
    if others is not None and others.y.shape[1] == y.shape[1]:
        witnessed = recorded | any_in_stratum(others.y != NOT_AT_RISK, others.stratum, S)
        theirs_unexplained = (others.y == NOT_AT_RISK) & ~_after_removal(others.y, removed=False)
        skipped = skipped | (any_in_stratum(theirs_unexplained, others.stratum, S) & ~witnessed)
    return _Gaps(
        histories=histories,
        stratum=stratum,
        labels=strata.labels,
        after_removal=after_removal,
        unexplained=unexplained,
        skipped=skipped,
        recorded=recorded,
        witnessed=witnessed,
    )


def _by_histories_alone(gaps: _Gaps) -> Resolved:
    sampled = ~gaps.skipped
    warnings = []
    rests_on_gaps = gaps.histories.unsampled is None
    some_stratum_shows_nothing = not gaps.witnessed.any(axis=1).all()
    if rests_on_gaps and gaps.skipped.any() and some_stratum_shows_nothing:
        sampled_nowhere = gaps.skipped.any(axis=0) & ~gaps.witnessed.any(axis=0)  # (occasions,)
        sampled = sampled & ~sampled_nowhere
        warnings.append(
            "Some strata missed occasions, and those with no captures are taken to have had all of them. "
            "Give n_occasions or an occasions table to say otherwise."
        )
    gaps.refuse_unexplained(sampled | gaps.recorded)
    if rests_on_gaps and not sampled.all():
        # In a study that releases animals, a stratum whose animals all end in NA may have ended early.
        some_removed = any_in_stratum(gaps.after_removal, gaps.stratum, len(gaps.labels))
        may_have_ended = some_removed & sampled & ~gaps.witnessed
        if may_have_ended.any():
            warnings.append(
                f"Every animal in {gaps.strata_with(may_have_ended)} ends in NA right after a capture, "
                "which is read as removal. If trapping ended early there, say so with n_occasions."
            )
    return gaps.resolved(sampled, warnings)


def _by_schedule(gaps: _Gaps, schedule: Schedule, by_stratum: bool) -> Resolved:
    histories = gaps.histories
    caught = histories.y == 1
    stated = _stated_occasions(gaps, schedule, by_stratum)
    idle = schedule.grid(schedule.idle, fill=False, K=caught.shape[1])
    sampled = stated & ~idle
    gaps.refuse(
        caught & idle[gaps.stratum],
        "a capture on occasion {k}, for which data.effort gives stratum '{stratum}' no effort. Correct one.",
    )
    gaps.refuse(
        caught & ~sampled[gaps.stratum],
        "a capture on occasion {k}, when n_occasions or the occasions table says that stratum "
        "'{stratum}' was not sampled. Correct one of them.",
    )
    if histories.unsampled is not None:
        lacks_a_pass = (histories.unsampled & sampled).any(axis=1)
        if lacks_a_pass.any():
            name = gaps.labels[np.argmax(lacks_a_pass)]
            raise InputError(f"{histories.table.name}: stratum '{name}' has NA for a pass that n_occasions counts.")
    gaps.refuse_unexplained(sampled)
    warnings = []
    spare_zeros = gaps.recorded & ~sampled & ~idle
    if spare_zeros.any():
        warnings.append(
            f"{histories.table.name} has zeros on occasions that were not sampled, by n_occasions or the occasions "
            f"table, in {gaps.strata_with(spare_zeros)}. They are read as NA."
        )
    return gaps.resolved(sampled, warnings)


def _stated_occasions(gaps: _Gaps, schedule: Schedule, by_stratum: bool) -> Array:
    """Return (strata, occasions): those that the schedule has as sampled.

    Unless it lists each stratum's own, the histories' NAs say which ones a stratum left out.
    """
    K = gaps.histories.y.shape[1]
    has_no_column = schedule.sampled & (schedule.k >= K)
    if has_no_column.any():
        s = schedule.stratum[np.argmax(has_no_column)]
        raise InputError(
            f"{gaps.histories.table.name} has {K} occasions, but n_occasions or the occasions table gives stratum "
            f"'{gaps.labels[s]}' {schedule.sampled[schedule.stratum == s].sum()}. Make them agree; an "
            "occasion that caught nothing is all 0."
        )
    stated = schedule.sampled_grid(K)
    if by_stratum:
        return stated
    by_histories = ~gaps.skipped | gaps.recorded
    counts = schedule.strata.stated_occasions(schedule.config)
    if counts is None:
        return stated & by_histories
    agrees_with_count = by_histories.sum(axis=1) == counts  # (strata,)
    if schedule.listed:
        by_histories &= schedule.grid(np.ones(len(schedule), bool), fill=False, K=K)
    return np.where(agrees_with_count[:, None], by_histories, stated)
