"""The schedule against the captures: strata and occasions that were inferred, empty stretches, and long spans."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.assembly import Assembled
from bugsda.data.roles.layouts import date_parts
from bugsda.data.study import Study
from bugsda.data.table import Table
from bugsda.data.times import date_readings
from bugsda.data.verify.doubt import Doubt, Reading
from bugsda.errors import listing

CLOSED_DAYS = 60  # the longest that a population is taken to be closed without a warning
CAMERA_DAYS = 120  # a spatial survey up to this long is usual, for animals that live long and range widely
SELDOM_NONE = 3  # animals expected, from which a catch of none has a chance of under 5%


class Stretch(NamedTuple):
    stratum: int
    first: int  # occasions, from 0
    last: int
    expected: float  # captures


def unseen_strata(reading: Reading, found: Assembled) -> Iterator[Doubt]:
    """Where every stratum caught many, it is unlikely that another caught none."""
    study = found.study
    if study.S > 1 and not found.schedule.strata.complete:
        yield Doubt(
            "There is no strata table, so strata without captures cannot be seen, which biases abundance "
            "upward. If any trapped stratum caught nothing, list all strata in data.strata.",
            harmless=study.caught.min() >= 2 * SELDOM_NONE,
        )


def _empty_stretch(study: Study) -> Stretch | None:
    """The run of sampled occasions with no capture that chance explains least, unless chance explains it."""
    caught = study.caught_by_occasion  # (strata, occasions)
    effort = study.sampled * (study.space.effort.sum(axis=2) if study.space else 1.0)
    expected = effort * (caught.sum(axis=1) / effort.sum(axis=1))[:, None]
    # Less is expected of an occasion on which the other strata caught few too.
    elsewhere = caught.sum(axis=0) / np.maximum(expected.sum(axis=0) - expected, 1e-9)
    expected *= np.where(caught.any(axis=0), np.minimum(elsewhere, 1), 1)
    so_far = np.cumsum(expected, axis=1)
    running = so_far - np.maximum.accumulate(np.where(caught > 0, so_far, 0), axis=1)
    s, last = np.unravel_index(np.argmax(running), running.shape)
    if running[s, last] < 5 + np.log(study.sampled.sum()):
        return None
    empty = study.sampled[s] & (np.arange(study.K) > np.flatnonzero(caught[s, :last]).max(initial=-1))
    return Stretch(int(s), int(np.argmax(empty)), int(last), running[s, last])


def inferred(reading: Reading, found: Assembled) -> Iterator[Doubt]:
    """Inferred occasions matter if some caught nothing against all odds, or if a stratum may have fewer than the
    others only because it caught less. Dates of traps that serve several strata are inferred for each of them too."""
    study = found.study
    schedule = found.schedule
    roles = reading.roles
    is_shared = bool(roles.deployment or roles.operation_usage) and len(roles.traps_key) < len(roles.stratum)
    if not (schedule.assumed or (is_shared and not schedule.listed)):
        return
    said = ""
    if stretch := _empty_stretch(study):
        ends = listing(dict.fromkeys([stretch.first + 1, stretch.last + 1])).replace(", ", " to ")
        said = (
            f"Stratum '{study.labels[stretch.stratum]}' caught nothing on occasion {ends}, where about "
            f"{stretch.expected:.0f} captures were to be expected."
        )
    if schedule.assumed:
        occasions = study.sampled.sum(axis=1)
        is_sparse = np.bincount(study.stratum, study.times_caught, study.S) < SELDOM_NONE * occasions
        may_lack_some = (is_sparse & (occasions < occasions.max())).any()
        cure = " If it was not trapped then, only an occasions table with the stratum's key can say so." if said else ""
        yield Doubt(f"{schedule.assumed} {said}{cure}".strip(), harmless=not (stretch or may_lack_some))
    elif stretch:
        yield Doubt(
            f"{said} All the dates in {schedule.table.name} count for it. If each stratum had its own, give that file "
            f"the columns {listing(reading.config.stratum)}.",
            "empty_occasions",
        )


def listed_too_long(reading: Reading, found: Assembled) -> Iterator[Doubt]:
    """An occasions table that is really the month's weather lists days before and after the trapping."""
    study = found.study
    listed = reading.selection.occasions
    caught = np.flatnonzero((study.y == 1).any(axis=0))
    share = (caught[-1] - caught[0] + 1) / study.sampled.any(axis=0).sum()
    if listed and reading.is_log and study.K >= 8 and share <= 0.5 and study.n * np.log10(share) < -4:
        yield Doubt(
            f"{listed.name} lists {study.K} occasions, which all count as sampled, but every capture falls on numbers "
            f"{caught[0] + 1} to {caught[-1] + 1}. List only those with trapping, or mark the rest with data.effort.",
            "empty_occasions",
        )


def _dates(reading: Reading, found: Assembled) -> Iterator[tuple[Table, list[str], Array]]:
    """Everything that dates the trapping: a table, its columns, and each row's stratum."""
    study = found.study
    roles = reading.roles
    schedule = found.schedule.take(found.schedule.sampled)
    table = study.records or study.animals
    stratum = study.stratum if study.record_animal is None else study.stratum[study.record_animal]
    for columns in filter(None, [roles.occasion, *([c] for c in reading.unused_dates), date_parts(reading.unused())]):
        yield table, columns, stratum
    if schedule.dated_by:
        yield schedule.table, schedule.dated_by, schedule.stratum
    if len(roles.history) == study.K > 1:
        texts = [headings.date_in(roles.history[k]) for k in schedule.k]
        yield Table.of(table.name, {"its headings": texts}), ["its headings"], schedule.stratum


def spans(readings: list[Array], groups: list[Array]) -> pd.Series | None:
    """The days from the first date of each group to its last, in the reading of the dates that makes them fewest."""
    grouped = (pd.Series(days).groupby(groups) for days in readings)
    return min(((days.max() - days.min()).fillna(0) for days in grouped), key=np.max, default=None)


def long_span(reading: Reading, found: Assembled) -> Iterator[Doubt]:
    study = found.study
    for table, columns, stratum in () if study.periods else _dates(reading, found):
        days = spans(date_readings(table, columns, reading.config.date_order), [stratum])
        if days is not None and days.max() > CLOSED_DAYS:
            long = [study.labels[s] for s in days.index[days > CLOSED_DAYS]]
            yield Doubt(
                f"{table.name}: the dates ({listing(columns)}) span up to {days.max():.0f} days, in stratum "
                f"{listing(long, 5)}. A stratum is taken to be a closed population, and births, deaths and movement "
                "inflate N. Add the season or session to data.stratum, or choose one with data.filter. To follow the "
                "animals from one to the next, fit an open model.",
                "long_span",
                harmless=bool(study.space) and days.max() <= CAMERA_DAYS,
            )
            return


CHECKS = (unseen_strata, inferred, listed_too_long, long_span)
