"""The schedule that a log's own rows show, with n_occasions if that is given, where no table lists the occasions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array, padded_rows
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.schedule.table import Schedule
from bugsda.data.schedule.visits import Visits
from bugsda.data.table import mapped
from bugsda.data.times import date_text
from bugsda.errors import InputError, listing

USUAL_CATCH = 12  # animals on an occasion, from which one with none is in doubt
_STATE_THEM = "Give data.n_occasions or an occasions table (data.occasions)"


def _from_one(log: Visits, config: DataConfig, missed: pd.DataFrame) -> Schedule:
    """Every stratum had 1 to the highest number; or to its own highest, in files that can show an empty occasion."""
    table = log.table
    labels = log.captures["label"].to_numpy()
    complaint = f"is beyond the limit of {MAX_OCCASIONS} occasions. Number them from 1, or format them as dates."
    table.refuse(labels > MAX_OCCASIONS, log.column, complaint)
    highest = log.trapped.query(f"label <= {MAX_OCCASIONS}").groupby("stratum")["label"].max().astype(int)
    K = int(highest.max())
    busy = log.captures.groupby("stratum")["label"].agg(["min", "max", "size"]).query("size >= 10")
    follow_on = len(busy) > 1 and busy["min"].max() > busy["max"].min()
    if (follow_on or _lowest(log) > max(3, K / 2)) and not any(c.key == "filter" for c in log.conditions):
        raise InputError(
            f"{table.where(np.argmax(labels), log.column)}: occasions such as '{labels.max():.0f}' do not seem to "
            "count from 1 within each stratum. List those that each stratum had in an occasions table (data.occasions)."
        )
    counts = np.full(len(log.strata.keys), K)
    records_zeros = bool(log.roles.caught or log.roles.frequency)
    if records_zeros or log.roles.layout == "secr":
        counts[highest.index] = highest
    schedule = Schedule.counted(log.strata, config, table.name, counts)
    recorded = pd.concat([log.trapped, missed]).drop_duplicates()
    if records_zeros and (recorded["label"] <= K).sum() == len(counts) * K:
        return schedule
    had = (
        f"every stratum is taken to have had 1 to {K}, the highest number in {table.name}. {_STATE_THEM} if some had "
        "fewer, or the last ones caught nothing."
    )
    if counts.min() < K:
        had = (
            f"each stratum is taken to have had 1 to its own highest number in {table.name} ({counts.min()} to {K}). "
            f"{_STATE_THEM} if any later ones caught nothing."
        )
    return replace(schedule, assumed=f"The occasions were inferred: {had}")


def _lowest(log: Visits) -> float:
    """The lowest number of an occasion, before any filter took it."""
    return float(pd.concat([log.trapped, log.filtered_out])["label"].min())


def _starts_late(log: Visits, counts: Array | None) -> bool:
    """Whether an open study's numbers are names, such as years or censuses 216 to 223, and do not count from 1."""
    lowest = _lowest(log)
    highest = log.trapped["label"].max()
    if counts is not None:
        return bool(lowest > 1 and highest > counts.max())
    missing_captures = (lowest - 1) * len(log.captures) / (highest - lowest + 1)
    return bool(lowest > max(3, highest / 2) or missing_captures >= USUAL_CATCH)


def _shared(log: Visits, config: DataConfig, occasions: pd.DataFrame, counts: Array | None, had: str) -> Schedule:
    """Every stratum had all these occasions, each of which has a `within` and a `label`."""
    S = len(log.strata.keys)
    K = len(occasions)
    known = {name: np.tile(occasions[name].to_numpy(), S) for name in ("within", "label")}
    schedule = Schedule.counted(log.strata, config, log.table.name, np.full(S, K), **known)
    if counts is not None or (len(log.selection.empty) and len(log.trapped) == K * log.trapped["stratum"].nunique()):
        return schedule
    assumed = (
        f"The occasions were inferred: every stratum is taken to have had {had}. If so, confirm it with "
        f"data.n_occasions: {K}. If not, list them in an occasions table (data.occasions)."
    )
    return replace(schedule, assumed=assumed)


def _unplaced(log: Visits, found: str) -> InputError:
    return InputError(
        f"{log.table.name} has {found}, and n_occasions does not say which occasions each stratum had. List them, "
        "those that caught nothing too, in an occasions table (data.occasions)."
    )


def _within_periods(log: Visits, config: DataConfig, counts: Array | None) -> Schedule:
    """n_occasions is then the number in each period, or in all."""
    seen = log.trapped.drop_duplicates(["within", "label"])
    most = int(seen["label"].max())
    periods = len(log.restarts.keys)
    stated = 0 if counts is None else int(counts.max())
    each = 0  # the occasions in every period, if n_occasions gives that
    if most <= stated < len(seen):
        each = stated
    elif stated == most * periods:
        each = most
    occasions = log.restarts.every_occasion(seen, each)
    if counts is not None and (np.ptp(counts) or not (each or stated == len(occasions))):
        raise _unplaced(log, f"{periods} periods of up to {most} occasions")
    had = f"each period's occasions up to its highest number in {log.table.name}"
    return _shared(log, config, occasions, counts, had)


def _named(log: Visits, config: DataConfig, counts: Array | None) -> Schedule:
    """A number that no row has was not sampled, unless n_occasions counts it."""
    labels = np.unique(log.trapped["label"])
    names = listing(labels.astype(int), 8)
    if counts is not None and not (log.conditions or len(log.filtered_out)) and (counts != len(labels)).any():
        if (counts != np.ptp(labels) + 1).any():
            raise _unplaced(log, f"captures on {len(labels)} occasions ({names})")
        labels = np.arange(labels[0], labels[-1] + 1)
    occasions = pd.DataFrame({"within": 0, "label": labels})
    schedule = _shared(log, config, occasions, counts, f"all that {log.table.name} has ({names})")
    return replace(schedule, table=schedule.table.with_columns({log.column: mapped(schedule.label, "{:.0f}".format)}))


def on_days(schedule: Schedule, days: Array, column: str = "date") -> Schedule:
    """With the first day of each occasion as its date."""
    dates = pd.Series(days).map(date_text, na_action="ignore").fillna("NA").to_numpy(object)
    return replace(schedule, table=schedule.table.with_columns({column: dates}))


def _spread_out(dates: Array, count: int) -> Array:
    """So many occasions, with NaN for those that caught nothing: in the gaps between evenly spaced dates, else last."""
    place = np.arange(len(dates))
    for step in (1, np.gcd.reduce((dates - dates[0]).astype(int))) if len(dates) < count else ():
        if np.ptp(dates) < step * count:
            place = ((dates - dates[0]) // step).astype(int)
            break
    days = np.full(count, np.nan)
    days[place] = dates
    return days


def _own_days(log: Visits, s: int, dates: Array, count: int | None, missed: int) -> Array:
    """The days of a stratum that had `count` occasions, of which so many were `missed`."""
    if count is None:
        return dates
    if len(dates) > count:  # the animals that are left out may have been trapped for longer
        own = log.captures["label"][log.captures["stratum"] == s]
        if (dates := np.unique(own)).size > count:
            raise InputError(
                f"{log.table.where(own.idxmax())}: stratum '{log.strata.labels[s]}' has {len(dates)} dates, but "
                f"n_occasions is {count}. Correct one of them."
            )
    return _spread_out(dates, max(len(dates), count - missed)) if len(dates) else np.full(count, np.nan)


def _days_seen(log: Visits, length: int, counts: Array | None, is_open: bool) -> dict[int, Array]:
    """By stratum, the first days of the occasions that its rows show, each of which lasts `length` days.

    Longer occasions follow on without a break, unless the study is open.
    """
    everywhere = np.unique(log.trapped["label"])
    seen = {s: np.unique(labels) for s, labels in log.trapped.groupby("stratum")["label"]}
    if length == 1:
        had_every_date = is_open and counts is not None and (counts == len(everywhere)).all()
        return dict.fromkeys(seen, everywhere) if had_every_date else seen
    if is_open:
        return {s: np.unique(dates - (dates - everywhere[0]) % length) for s, dates in seen.items()}
    return {s: np.arange(dates[0], dates[-1] + 1, length) for s, dates in seen.items()}


def _dated(log: Visits, config: DataConfig, counts: Array | None, missed: pd.DataFrame, is_open: bool) -> Schedule:
    """Each stratum had its own dates. One that caught nothing is given those of the one that has most."""
    seen = _days_seen(log, config.occasion_length or 1, counts, is_open)
    most = max(seen.values(), key=len)
    skipped = missed["stratum"].value_counts()
    days = []
    for s in range(len(log.strata.keys)):
        count = None if counts is None else counts[s]
        if s in seen:
            days.append(_own_days(log, s, seen[s], count, skipped.get(s, 0)))
        else:
            days.append(_own_days(log, s, most[:count], count, 0))
    lengths = np.array(list(map(len, days)))
    column = log.column if len(log.roles.occasion) == 1 else "date"
    schedule = Schedule.counted(log.strata, config, log.table.name, lengths, are_days=True, when=[column])
    labels = padded_rows(days, np.nan)[schedule.stratum, schedule.k]
    assumed = None
    if counts is None and not (len(log.selection.empty) and len(seen) == len(days)):
        span = f"{lengths.min()} to {lengths.max()}" if np.ptp(lengths) else lengths[0]
        assumed = (
            f"The occasions were inferred from the dates with captures ({span} a stratum), "
            f"so a date that caught nothing is missed, which biases detection upward. {_STATE_THEM}."
        )
    elif undated := [log.strata.labels[s] for s in seen if np.isnan(days[s]).any()]:
        assumed = (
            f"The place of the occasions that caught nothing was inferred in {listing(undated, 5)}: in the gaps "
            "between evenly spaced dates, else at the end. List the dates in an occasions table to be sure."
        )
    return on_days(replace(schedule, label=labels, assumed=assumed), labels, column)


def from_log(log: Visits, config: DataConfig, counts: Array | None, missed: pd.DataFrame, is_open: bool) -> Schedule:
    """`counts` are each stratum's n_occasions, and `missed` the visits whose rows record no trapping."""
    if log.clock.are_days:
        return _dated(log, config, counts, missed, is_open)
    labels = log.captures["label"].to_numpy()
    log.table.refuse(labels < 0, log.column, "is no occasion's number. If it marks a death, set data.layout: secr.")
    log.table.refuse(labels < 1, log.column, "is not an occasion number. Number them from 1.")
    if log.restarts.columns:
        return _within_periods(log, config, counts)
    if is_open and _starts_late(log, counts):
        return _named(log, config, counts)
    if counts is None:
        return _from_one(log, config, missed)
    return Schedule.counted(log.strata, config, log.table.name, counts)
