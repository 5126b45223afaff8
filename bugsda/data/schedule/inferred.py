"""The schedule that a log's own rows show, with n_occasions if that is given, where no table lists the occasions.

Throughout, `counts` is (strata,): each one's n_occasions, if that is given. `missed` are the visits whose rows record
no trapping.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.schedule.inferred_dates import STATE_THEM, from_dates
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.schedule.visits import Visits
from bugsda.data.table import mapped
from bugsda.errors import InputError, listing

USUAL_CATCH = 12  # animals on an occasion, from which one with none is in doubt


def from_log(log: Visits, config: DataConfig, *, counts: Array | None, missed: pd.DataFrame, is_open: bool) -> Schedule:
    if log.clock.are_days:
        return from_dates(log, config, counts=counts, missed=missed, is_open=is_open)
    labels = log.captures["label"].to_numpy()
    log.table.refuse(labels < 0, log.column, "is no occasion's number. If it marks a death, set data.layout: secr.")
    log.table.refuse(labels < 1, log.column, "is not an occasion number. Number them from 1.")
    if log.restarts.columns:
        return _numbered_within_periods(log, config, counts)
    if is_open and _numbers_are_names(log, counts):
        return _named_by_numbers(log, config, counts)
    if counts is None:
        return _numbered_from_one(log, config, missed)
    return Schedule.counted(log.strata, config, source=log.table.name, counts=counts)


def _numbered_from_one(log: Visits, config: DataConfig, missed: pd.DataFrame) -> Schedule:
    """Return occasions 1 to the highest number for every stratum.

    In files that can show an empty occasion, each stratum ends at its own highest number.
    """
    table = log.table
    complaint = f"is beyond the limit of {MAX_OCCASIONS} occasions. Number them from 1, or format them as dates."
    table.refuse(log.captures["label"].to_numpy() > MAX_OCCASIONS, log.column, complaint)
    highest = log.trapped.query(f"label <= {MAX_OCCASIONS}").groupby("stratum")["label"].max().astype(int)
    K = int(highest.max())
    _refuse_other_numbering(log, K)
    counts = np.full(len(log.strata.keys), K)
    records_zeros = bool(log.roles.caught or log.roles.frequency)
    if records_zeros or log.roles.layout == "secr":
        counts[highest.index] = highest
    schedule = Schedule.counted(log.strata, config, source=table.name, counts=counts)
    recorded = pd.concat([log.trapped, missed]).drop_duplicates()
    records_every_occasion = records_zeros and (recorded["label"] <= K).sum() == len(counts) * K
    if records_every_occasion:
        return schedule
    if counts.min() < K:
        assumed = (
            f"each stratum is taken to have had 1 to its own highest number in {table.name} ({counts.min()} to {K}). "
            f"{STATE_THEM} if any later ones caught nothing."
        )
    else:
        assumed = (
            f"every stratum is taken to have had 1 to {K}, the highest number in {table.name}. {STATE_THEM} if some "
            "had fewer, or the last ones caught nothing."
        )
    return replace(schedule, assumed=f"The occasions were inferred: {assumed}")


def _refuse_other_numbering(log: Visits, K: int) -> None:
    """Refuse numbers that start far from 1, or that run on from one stratum to the next, unless a filter did that."""
    busy_strata = log.captures.groupby("stratum")["label"].agg(["min", "max", "size"]).query("size >= 10")
    run_on = len(busy_strata) > 1 and busy_strata["min"].max() > busy_strata["max"].min()
    is_filtered = any(condition.key == "filter" for condition in log.conditions)
    if (run_on or _lowest_number(log) > max(3, K / 2)) and not is_filtered:
        labels = log.captures["label"].to_numpy()
        raise InputError(
            f"{log.table.where(np.argmax(labels), log.column)}: occasions such as '{labels.max():.0f}' do not seem to "
            "count from 1 within each stratum. List those that each stratum had in an occasions table (data.occasions)."
        )


def _lowest_number(log: Visits) -> float:
    """Return the lowest number of an occasion, before any filter took it."""
    return float(pd.concat([log.trapped, log.filtered_out])["label"].min())


def _numbers_are_names(log: Visits, counts: Array | None) -> bool:
    """Return whether an open study's numbers are names, such as years or censuses 216 to 223, and not counts from 1."""
    lowest = _lowest_number(log)
    highest = log.trapped["label"].max()
    if counts is not None:
        return bool(lowest > 1 and highest > counts.max())
    expected_before_lowest = (lowest - 1) * len(log.captures) / (highest - lowest + 1)  # captures
    return bool(lowest > max(3, highest / 2) or expected_before_lowest >= USUAL_CATCH)


def _numbered_within_periods(log: Visits, config: DataConfig, counts: Array | None) -> Schedule:
    """Return occasions whose numbers start again in each period. n_occasions is the number in each, or in all."""
    seen = log.trapped.drop_duplicates(["within", "label"])
    highest = int(seen["label"].max())
    T = len(log.restarts.keys)
    stated = 0 if counts is None else int(counts.max())
    per_period = 0  # unless n_occasions gives it
    if highest <= stated < len(seen):
        per_period = stated
    elif stated == highest * T:
        per_period = highest
    occasions = log.restarts.every_occasion(seen, per_period)
    if counts is not None:
        is_explained = per_period or stated == len(occasions)
        if np.ptp(counts) or not is_explained:
            raise _unplaced(log, f"{T} periods of up to {highest} occasions")
    described = f"each period's occasions up to its highest number in {log.table.name}"
    return _same_in_every_stratum(log, config, occasions, counts, described)


def _named_by_numbers(log: Visits, config: DataConfig, counts: Array | None) -> Schedule:
    """Return an occasion for each number in the log. Any other was not sampled, unless n_occasions counts it."""
    labels = np.unique(log.trapped["label"])
    names = listing(labels.astype(int), 8)
    if counts is not None and not (log.conditions or len(log.filtered_out)) and (counts != len(labels)).any():
        if (counts != np.ptp(labels) + 1).any():
            raise _unplaced(log, f"captures on {len(labels)} occasions ({names})")
        labels = np.arange(labels[0], labels[-1] + 1)
    occasions = pd.DataFrame({"within": 0, "label": labels})
    schedule = _same_in_every_stratum(log, config, occasions, counts, f"all that {log.table.name} has ({names})")
    return schedule.with_columns({log.column: mapped(schedule.label, "{:.0f}".format)})


def _same_in_every_stratum(
    log: Visits, config: DataConfig, occasions: pd.DataFrame, counts: Array | None, described: str
) -> Schedule:
    """Return a schedule in which every stratum had all these occasions, each of which has a `within` and a `label`."""
    S = len(log.strata.keys)
    K = len(occasions)
    schedule = Schedule.counted(
        log.strata,
        config,
        source=log.table.name,
        counts=np.full(S, K),
        within=np.tile(occasions["within"].to_numpy(), S),
        label=np.tile(occasions["label"].to_numpy(), S),
    )
    records_every_occasion = len(log.selection.empty) and len(log.trapped) == K * log.trapped["stratum"].nunique()
    if counts is not None or records_every_occasion:
        return schedule
    assumed = (
        f"The occasions were inferred: every stratum is taken to have had {described}. If so, confirm it with "
        f"data.n_occasions: {K}. If not, list them in an occasions table (data.occasions)."
    )
    return replace(schedule, assumed=assumed)


def _unplaced(log: Visits, found: str) -> InputError:
    return InputError(
        f"{log.table.name} has {found}, and n_occasions does not say which occasions each stratum had. List them, "
        "those that caught nothing too, in an occasions table (data.occasions)."
    )
