"""The schedule that the dates of a log show, with n_occasions if that is given, where no table lists the occasions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array, padded_rows
from bugsda.config import DataConfig
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.schedule.visits import Visits
from bugsda.errors import InputError, listing

STATE_THEM = "Give data.n_occasions or an occasions table (data.occasions)"


def from_dates(
    log: Visits, config: DataConfig, *, counts: Array | None, missed: pd.DataFrame, is_open: bool
) -> Schedule:
    """Return each stratum's own dates. One that caught nothing is given those of the stratum that has most.

    `counts` (strata,) is each one's n_occasions, and `missed` are the visits whose rows record no trapping.
    """
    seen = _days_seen(log, config.occasion_length or 1, counts, is_open)
    longest = max(seen.values(), key=len)
    times_missed = missed["stratum"].value_counts()
    days = []
    for s in range(len(log.strata.keys)):
        if counts is None:
            days.append(seen.get(s, longest))
        elif s in seen:
            days.append(_fitted_to_count(log, s, seen[s], count=counts[s], missed=times_missed.get(s, 0)))
        else:
            days.append(_fitted_to_count(log, s, longest[: counts[s]], count=counts[s], missed=0))
    column = log.column if len(log.roles.occasion) == 1 else "date"
    lengths = np.array(list(map(len, days)))
    schedule = Schedule.counted(log.strata, config, source=log.table.name, counts=lengths, are_days=True, when=[column])
    labels = padded_rows(days, np.nan)[schedule.stratum, schedule.k]
    assumed = _what_was_assumed(log, days, strata_seen=list(seen), are_counted=counts is not None)
    return replace(schedule, label=labels, assumed=assumed).with_dates(labels, column)


def _days_seen(log: Visits, length: int, counts: Array | None, is_open: bool) -> dict[int, Array]:
    """Return, by stratum, the first days of the occasions that its rows show, each of which lasts `length` days.

    Longer occasions follow on without a break, unless the study is open.
    """
    all_days = np.unique(log.trapped["label"])
    seen = {s: np.unique(labels) for s, labels in log.trapped.groupby("stratum")["label"]}
    if length == 1:
        had_every_date = is_open and counts is not None and (counts == len(all_days)).all()
        return dict.fromkeys(seen, all_days) if had_every_date else seen
    if is_open:
        return {s: np.unique(days - (days - all_days[0]) % length) for s, days in seen.items()}
    return {s: np.arange(days[0], days[-1] + 1, length) for s, days in seen.items()}


def _fitted_to_count(log: Visits, s: int, days: Array, *, count: int, missed: int) -> Array:
    """Return the days of stratum `s`, which had `count` occasions, of which so many were `missed`."""
    if len(days) > count:  # the animals that are left out may have been trapped for longer
        of_captures = log.captures["label"][log.captures["stratum"] == s]
        days = np.unique(of_captures)
        if len(days) > count:
            raise InputError(
                f"{log.table.where(of_captures.idxmax())}: stratum '{log.strata.labels[s]}' has {len(days)} dates, but "
                f"n_occasions is {count}. Correct one of them."
            )
    if not len(days):
        return np.full(count, np.nan)
    return _spread_out(days, max(len(days), count - missed))


def _spread_out(days: Array, count: int) -> Array:
    """Return the days of `count` occasions, with NaN for those that caught nothing.

    Those lie in the gaps between evenly spaced dates, or else at the end.
    """
    k = np.arange(len(days))
    if len(days) < count:
        elapsed = days - days[0]
        for step in (1, np.gcd.reduce(elapsed.astype(int))):
            if np.ptp(days) < step * count:
                k = (elapsed // step).astype(int)
                break
    spread = np.full(count, np.nan)
    spread[k] = days
    return spread


def _what_was_assumed(log: Visits, days: list[Array], *, strata_seen: list[int], are_counted: bool) -> str | None:
    """Return what the user should be told of each stratum's `days`, if anything."""
    records_every_occasion = len(log.selection.empty) and len(strata_seen) == len(days)
    if not (are_counted or records_every_occasion):
        fewest = min(map(len, days))
        most = max(map(len, days))
        span = f"{fewest} to {most}" if fewest < most else str(most)
        return (
            f"The occasions were inferred from the dates with captures ({span} a stratum), "
            f"so a date that caught nothing is missed, which biases detection upward. {STATE_THEM}."
        )
    undated = [log.strata.labels[s] for s in strata_seen if np.isnan(days[s]).any()]
    if undated:
        return (
            f"The place of the occasions that caught nothing was inferred in {listing(undated, 5)}: in the gaps "
            "between evenly spaced dates, else at the end. List the dates in an occasions table to be sure."
        )
    return None
