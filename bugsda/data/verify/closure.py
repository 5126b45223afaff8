"""Strata, and an open study's periods, whose dates span too long for the population to be closed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.assembly import Assembled
from bugsda.data.periods import Periods
from bugsda.data.roles.layouts import date_parts
from bugsda.data.table import Table
from bugsda.data.times import date_readings
from bugsda.data.verify.doubt import Doubt, Reading
from bugsda.errors import listing

CLOSED_DAYS = 60  # the longest that a population is taken to be closed without a warning
CAMERA_DAYS = 120  # a spatial survey up to this long is usual, for animals that live long and range widely


class _Dates(NamedTuple):
    """Columns that may date the trapping."""

    table: Table
    columns: list[str]  # a date, or its year, month and day
    stratum: Array  # (rows,)


def long_strata(reading: Reading, assembled: Assembled) -> Iterator[Doubt]:
    study = assembled.study
    if study.periods:
        return
    for table, columns, stratum in _all_dates(reading, assembled):
        days = _long_spans(date_readings(table, columns, reading.config.date_order), [stratum])
        if len(days):
            names = [study.labels[s] for s in days.index]
            yield Doubt(
                f"{table.name}: the dates ({listing(columns)}) span up to {days.max():.0f} days, in stratum "
                f"{listing(names, 5)}. A stratum is taken to be a closed population, and births, deaths and movement "
                "inflate N. Add the season or session to data.stratum, or choose one with data.filter. To follow the "
                "animals from one to the next, fit an open model.",
                "long_span",
                harmless=bool(study.space) and days.max() <= CAMERA_DAYS,
            )
            return


def long_periods(reading: Reading, assembled: Assembled, periods: Periods) -> Iterator[Doubt]:
    schedule = assembled.schedule
    days = _long_spans(schedule.date_readings, [schedule.period, schedule.stratum])
    if len(days):
        t, _ = days.idxmax()
        yield Doubt(
            f"{schedule.table.name}: the dates of period '{periods.names[t]}' span {days.max():.0f} "
            "days. The population is taken to be closed within a period, and births, deaths and movement inflate N. "
            "Make shorter periods with open.period or open.gap.",
            "long_span",
        )


def _long_spans(readings: list[Array], groups: list[Array]) -> pd.Series:
    """Return, by group, the days from its first date to its last, where they are more than CLOSED_DAYS.

    Of the readings of the dates, it takes the one that makes the longest span shortest.
    """
    spans = []
    for days in readings:
        by_group = pd.Series(days).groupby(groups)
        spans.append((by_group.max() - by_group.min()).fillna(0))
    shortest = min(spans, key=np.max, default=pd.Series(dtype=float))
    return shortest[shortest > CLOSED_DAYS]


def _all_dates(reading: Reading, assembled: Assembled) -> Iterator[_Dates]:
    """Yield everything that may date the trapping: in the captures, in the schedule, and in the histories' headings."""
    study = assembled.study
    roles = reading.roles
    table = study.records or study.animals
    stratum = study.stratum if study.record_animal is None else study.stratum[study.record_animal]
    unused_dates = [[column] for column in reading.unused_dates]
    for columns in (roles.occasion, *unused_dates, date_parts(reading.unused())):
        if columns:
            yield _Dates(table, columns, stratum)
    schedule = assembled.schedule.only_sampled()
    if schedule.dated_by:
        yield _Dates(schedule.table, schedule.dated_by, schedule.stratum)
    if len(roles.history) == study.K > 1:
        texts = [headings.date_in(roles.history[k]) for k in schedule.k]
        yield _Dates(Table.of(table.name, {"its headings": texts}), ["its headings"], schedule.stratum)
