"""The schedule that an occasions table lists, or the strata's columns of effort."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.roles import Roles
from bugsda.data.schedule.restarts import Restarts
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.strata import Strata
from bugsda.data.table import Table, text_array
from bugsda.data.times import read_clock
from bugsda.errors import InputError


def from_table(table: Table, strata: Strata, roles: Roles, config: DataConfig, restarts: Restarts) -> Schedule:
    """Return the schedule of an occasions table. Without the stratum's key, every stratum had all its occasions."""
    if not len(table):
        raise InputError(f"{table.name} lists no occasion for stratum '{strata.labels[0]}'. Add its rows.")
    clock = read_clock(table, roles.occasions_when, config.date_order)
    stratum = strata.locate(table, roles.occasions_key) if roles.occasions_key else 0
    occasions = pd.DataFrame({"stratum": stratum, "within": restarts.rank(table), "label": clock.values(table)})
    complaint = "is listed twice. Keep one row for each occasion, or add the stratum's key column or open.period."
    table.refuse(occasions.duplicated().to_numpy(), roles.occasions_when[-1], complaint)
    occasions["k"] = _history_columns(occasions, restarts, are_days=clock.are_days, wide_columns=len(roles.history))
    table.refuse(occasions["k"].to_numpy() < 0, roles.occasions_when[-1], "is no occasion's number. Count from 1.")
    occasions["listed_row"] = np.arange(len(table))
    occasions["idle"] = False
    if roles.occasions_effort:
        occasions["idle"] = _has_no_effort(table, roles.occasions_effort)
        table.account.leave_out(int(occasions["idle"].sum()), f"no effort, by '{roles.occasions_effort}'")
    if not roles.occasions_key:
        every_stratum = pd.Series(range(len(strata.keys)), name="stratum")
        occasions = occasions.drop(columns="stratum").merge(every_stratum, "cross")
    occasions = occasions.sort_values(["stratum", "k"])
    listed_row = occasions["listed_row"].to_numpy()
    idle = occasions["idle"].to_numpy()
    schedule = Schedule.of(
        strata,
        config,
        source=table.name,
        table=table.take(listed_row),
        stratum=occasions["stratum"].to_numpy(),
        k=occasions["k"].to_numpy(),
        label=occasions["label"].to_numpy(),
        within=occasions["within"].to_numpy(),
        sampled=~idle,
        idle=idle,
        listed_row=listed_row,
        listed=table,
        when=roles.occasions_when,
        are_days=clock.are_days,
    )
    return _limited(schedule, strata.stated_occasions(config), by_stratum=bool(roles.occasions_key))


def from_effort_columns(strata: Strata, roles: Roles, config: DataConfig) -> Schedule:
    """Return the schedule of the strata's effort1, effort2, ..., read as an occasions table with a column of effort."""
    columns = [strata.table.need(column, "data.effort") for column in roles.effort_by_occasion]
    idle = np.column_stack([_has_no_effort(strata.table, column) for column in columns]).ravel()
    counts = np.full(len(strata.keys), len(columns))
    schedule = Schedule.counted(strata, config, source=strata.table.name, counts=counts, sampled=~idle, idle=idle)
    table = strata.table.stacked(columns, str(config.effort)).with_columns({"occasion": text_array(schedule.k + 1)})
    schedule = replace(schedule, table=table, listed=table, listed_row=np.arange(len(table)))
    return _limited(schedule, strata.stated_occasions(config), by_stratum=True)


def _has_no_effort(table: Table, column: str) -> Array:
    effort = table.numbers(column)
    table.refuse(effort < 0, column, "is no effort (data.effort). Write 0 where there was no trapping.")
    unknown = int(np.isnan(effort).sum())
    if unknown:
        table.account.guess(
            f"{unknown} NA in '{column}' are read as no effort, so as not sampled. Fill in any that were."
        )
    return ~(effort > 0)


def _history_columns(occasions: pd.DataFrame, restarts: Restarts, *, are_days: bool, wide_columns: int) -> Array:
    """Return each occasion's column in the histories, from 0.

    Numbers that start at 1, or that count the columns of a wide table, keep their gaps. Anything else is ranked within
    its stratum.
    """
    if restarts.columns:
        every_occasion = pd.MultiIndex.from_frame(restarts.every_occasion(occasions))
        return every_occasion.get_indexer(pd.MultiIndex.from_frame(occasions[["within", "label"]]))
    labels = occasions["label"].to_numpy(int)
    rank = occasions.groupby("stratum")["label"].rank().to_numpy(int) - 1
    start_at_one = labels.min() == 1 and labels.max() <= min(2 * rank.max() + 1, MAX_OCCASIONS)
    count_the_columns = labels.min() >= 1 and labels.max() <= wide_columns
    if not are_days and (start_at_one or count_the_columns):
        return labels - 1
    return rank


def _limited(schedule: Schedule, counts: Array | None, *, by_stratum: bool) -> Schedule:
    """Return the schedule with only the first n_occasions of each stratum sampled.

    `counts` (strata,) is n_occasions, which may count the occasions without effort, or not. A table that lists the
    occasions `by_stratum` must have just that many, and any other at least that many.
    """
    schedule.refuse_unsampled_strata(f"{schedule.table.name} lists no occasion with effort for stratum {{}}")
    if counts is None:
        return schedule
    counts_idle_too = np.bincount(schedule.stratum, schedule.sampled) != counts  # (strata,)
    is_counted = schedule.sampled | counts_idle_too[schedule.stratum]
    listed = np.bincount(schedule.stratum, is_counted).astype(int)
    disagrees = listed != counts if by_stratum else listed < counts
    if disagrees.any():
        s = np.argmax(disagrees)
        raise InputError(
            f"{schedule.table.name} lists {listed[s]} occasions for stratum '{schedule.strata.labels[s]}', "
            f"but n_occasions says {counts[s]}. Make them agree."
        )
    number = pd.Series(is_counted).groupby(schedule.stratum).cumsum().to_numpy()
    return replace(schedule, sampled=schedule.sampled & (number <= counts[schedule.stratum]))
