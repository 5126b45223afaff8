"""An open study's periods against whatever dates its files hold, and against its catches."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.assembly import Assembled
from bugsda.data.periods import Periods
from bugsda.data.schedule.inferred import USUAL_CATCH
from bugsda.data.schedule.intervals import steps_between
from bugsda.data.times import date_readings, date_text
from bugsda.data.verify.doubt import Doubt, Reading, or_set_aside
from bugsda.errors import as_yaml

LONGEST_RUN = 14  # days


def period_of_captures(assembled: Assembled, periods: Periods) -> Array:
    """Return (captures,): the period of each row of a log."""
    study = assembled.study
    return periods.of_occasion[study.stratum[study.record_animal], assembled.occasion]


def days_between(assembled: Assembled, periods: Periods) -> list[Array]:
    """Return the days from each period to the next, (intervals,), in each reading of the dates."""
    schedule = assembled.schedule
    return [steps_between(days, schedule.period, len(periods)) for days in schedule.date_readings]


def overlapping(reading: Reading, assembled: Assembled, periods: Periods) -> Iterator[Doubt]:
    """Doubt nights that are numbered within trips, where nothing but the dates tells the trips apart."""
    table = assembled.study.records
    if not table:
        return
    for column in reading.unused_dates:
        period = period_of_captures(assembled, periods)
        readings = date_readings(table, [column], reading.config.date_order)
        if readings and all(_share_begun_early(days, reading.stratum, period) > 0.5 for days in readings):
            yield Doubt(
                f"{table.name}: by column '{column}', most periods begin before the one before has ended, so the "
                "occasions' numbers seem to start again. Name the column of the periods with open.period, or set "
                f"data.occasion: {as_yaml(column)} and open.gap. {or_set_aside(column)}"
            )
            return


def _share_begun_early(days: Array, stratum: Array, period: Array) -> float:
    """Return the share of the strata's later periods that begin before the last has ended. Arrays are (captures,)."""
    by_period = pd.Series(days).groupby([stratum, period])
    begins = by_period.quantile(0.1)
    previous_ends = by_period.quantile(0.9).groupby(level=0).shift()
    S = stratum.max() + 1
    return (begins < previous_ends).sum() / max(len(begins) - S, 1)


def runs_of_nights(reading: Reading, assembled: Assembled, periods: Periods) -> Iterator[Doubt]:
    """Doubt periods that are each one night of a robust design."""
    config = reading.periods
    if not config or config.period or config.gap or config.intervals:
        return
    readings = days_between(assembled, periods)
    if readings and all(np.median(steps) <= 2 and steps.max() >= 7 for steps in readings):
        steps = readings[0]
        gap = steps[steps >= 7].min() // 2
        yield Doubt(
            f"{assembled.schedule.table.name}: each date is taken for a period, but they come in runs. For the robust "
            f"design, group them with open.gap: {gap:.0f} (days); to keep them apart, set open.period: day."
        )


def cut_run(reading: Reading, assembled: Assembled, periods: Periods) -> Iterator[Doubt]:
    """Doubt a short run of nights that a month's, a week's or a year's end divides between two periods."""
    schedule = assembled.schedule
    if len(schedule.date_readings) != 1 or not periods.is_robust or not (reading.periods and reading.periods.period):
        return
    nights = pd.DataFrame({"stratum": schedule.stratum, "day": schedule.date_readings[0], "period": schedule.period})
    nights = nights.dropna()
    continues_a_run = nights.groupby("stratum")["day"].diff() <= 2
    run = (~continues_a_run).cumsum()
    runs = nights.groupby(run).agg(first=("day", "min"), last=("day", "max"), periods=("period", "nunique"))
    cut_runs = runs[(runs["periods"] == 2) & (runs["last"] - runs["first"] < LONGEST_RUN)]
    if len(cut_runs):
        cut = cut_runs.iloc[0]
        yield Doubt(
            f"{schedule.table.name}: open.period cuts the run of nights from {date_text(cut['first'])} to "
            f"{date_text(cut['last'])} in two, as a month's end does. Its parts count as an interval apart. To keep "
            "each run whole, set open.gap: 3 (days) in place of open.period.",
            "cut_run",
        )


def empty_periods(reading: Reading, assembled: Assembled, periods: Periods) -> Iterator[Doubt]:
    """Doubt a period that caught nothing. Zeros where a plot was not trapped would pass for a crash."""
    study = assembled.study
    animal, k = np.nonzero(study.y == 1)
    period = periods.of_occasion[study.stratum[animal], k]
    animal, period = np.unique([animal, period], axis=1)  # an animal counts once in a period
    caught = np.zeros(periods.occasions.shape)  # (strata, periods)
    np.add.at(caught, (study.stratum[animal], period), 1)
    usual = caught.sum(axis=1) / np.maximum((caught > 0).sum(axis=1), 1)  # (strata,)
    is_doubtful = (periods.occasions > 0) & (caught == 0) & (usual[:, None] >= USUAL_CATCH)
    if is_doubtful.any():
        s, t = np.argwhere(is_doubtful)[0]
        yield Doubt(
            f"{reading.table.name}: stratum '{study.labels[s]}' counts as trapped in period '{periods.names[t]}' and "
            f"caught nothing, against {usual[s]:.0f} animals in its other periods. If it was not trapped, write NA "
            "there, or leave it out of an occasions table that lists each stratum's occasions.",
            "empty_occasions",
        )
