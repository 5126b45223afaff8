"""The schedule against the captures: strata and occasions that were inferred, and stretches that caught nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bugsda.data.assembly import Assembled
from bugsda.data.study import Study
from bugsda.data.verify.doubt import Doubt, Reading
from bugsda.errors import listing

SELDOM_NONE = 3  # animals expected, from which a catch of none has a chance of under 5%


class Stretch(NamedTuple):
    """A run of one stratum's occasions that caught nothing."""

    stratum: str
    first: int  # occasions, from 0
    last: int
    expected: float  # captures

    def __str__(self) -> str:
        occasions = f"{self.first + 1}" if self.first == self.last else f"{self.first + 1} to {self.last + 1}"
        return (
            f"Stratum '{self.stratum}' caught nothing on occasion {occasions}, where about {self.expected:.0f} "
            "captures were to be expected."
        )


def unseen_strata(reading: Reading, assembled: Assembled) -> Iterator[Doubt]:
    """Doubt strata that only the captures show. Where each caught many, it is unlikely that another caught none."""
    study = assembled.study
    if study.S > 1 and not assembled.schedule.strata.complete:
        yield Doubt(
            "There is no strata table, so strata without captures cannot be seen, which biases abundance "
            "upward. If any trapped stratum caught nothing, list all strata in data.strata.",
            harmless=study.caught.min() >= 2 * SELDOM_NONE,
        )


def inferred(reading: Reading, assembled: Assembled) -> Iterator[Doubt]:
    """Doubt occasions that were inferred.

    They matter if some caught nothing against all odds, or if a stratum may have fewer than the others only because it
    caught less.
    """
    study = assembled.study
    assumed = assembled.schedule.assumed
    if not assumed:
        return
    if stretch := _empty_stretch(study):
        cure = "If it was not trapped then, only an occasions table with the stratum's key can say so."
        yield Doubt(f"{assumed} {stretch} {cure}")
        return
    occasions = study.sampled.sum(axis=1)  # (strata,)
    captures = np.bincount(study.stratum, study.times_caught, study.S)
    may_lack_some = (captures < SELDOM_NONE * occasions) & (occasions < occasions.max())
    yield Doubt(assumed, harmless=not may_lack_some.any())


def shared_trap_dates(reading: Reading, assembled: Assembled) -> Iterator[Doubt]:
    """Doubt an empty stretch where the dates of traps that serve several strata give the occasions of each."""
    schedule = assembled.schedule
    roles = reading.roles
    are_shared = bool(roles.deployment or roles.operation_usage) and len(roles.traps_key) < len(roles.stratum)
    if not are_shared or schedule.assumed or schedule.listed:
        return
    if stretch := _empty_stretch(assembled.study):
        yield Doubt(
            f"{stretch} All the dates in {schedule.table.name} count for it. If each stratum had its own, give that "
            f"file the columns {listing(reading.config.stratum)}.",
            "empty_occasions",
        )


def _empty_stretch(study: Study) -> Stretch | None:
    """Return the run of sampled occasions with no capture that chance explains least, unless chance explains it."""
    caught = study.caught_by_occasion  # (strata, occasions), as the other arrays are
    effort = study.sampled * (study.space.effort.sum(axis=2) if study.space else 1.0)
    expected = effort * (caught.sum(axis=1) / effort.sum(axis=1))[:, None]
    # Less is expected of an occasion on which the other strata caught few too.
    success_elsewhere = caught.sum(axis=0) / np.maximum(expected.sum(axis=0) - expected, 1e-9)
    expected *= np.where(caught.any(axis=0), np.minimum(success_elsewhere, 1), 1)
    expected_so_far = np.cumsum(expected, axis=1)
    at_last_capture = np.maximum.accumulate(np.where(caught > 0, expected_so_far, 0), axis=1)
    since_last_capture = expected_so_far - at_last_capture
    s, last = np.unravel_index(np.argmax(since_last_capture), since_last_capture.shape)
    if since_last_capture[s, last] < 5 + np.log(study.sampled.sum()):
        return None
    last_capture = np.flatnonzero(caught[s, :last]).max(initial=-1)
    first = np.argmax(study.sampled[s] & (np.arange(study.K) > last_capture))
    return Stretch(study.labels[s], first=int(first), last=int(last), expected=since_last_capture[s, last])


def listed_too_long(reading: Reading, assembled: Assembled) -> Iterator[Doubt]:
    """Doubt an occasions table that lists days before and after the trapping, as one of the month's weather does."""
    study = assembled.study
    listed = reading.selection.occasions
    if not (listed and reading.is_log and study.K >= 8):
        return
    with_captures = np.flatnonzero((study.y == 1).any(axis=0))
    first = with_captures[0]
    last = with_captures[-1]
    share = (last - first + 1) / study.sampled.any(axis=0).sum()
    log10_chance = study.n * np.log10(share)  # that every animal would fall in that share of the occasions
    if share <= 0.5 and log10_chance < -4:
        yield Doubt(
            f"{listed.name} lists {study.K} occasions, which all count as sampled, but every capture falls on numbers "
            f"{first + 1} to {last + 1}. List only those with trapping, or mark the rest with data.effort.",
            "empty_occasions",
        )
