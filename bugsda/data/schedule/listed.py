"""The schedule that an occasions table lists, or the strata's columns of effort."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.roles import Roles
from bugsda.data.schedule.period_names import Restarts
from bugsda.data.schedule.table import Schedule
from bugsda.data.strata import Strata
from bugsda.data.table import Table, text_array
from bugsda.data.times import read_clock
from bugsda.errors import InputError


def _without_effort(table: Table, column: str) -> Array:
    effort = table.numbers(column)
    table.refuse(effort < 0, column, "is no effort (data.effort). Write 0 where there was no trapping.")
    if unknown := int(np.isnan(effort).sum()):
        table.account.guess(
            f"{unknown} NA in '{column}' are read as no effort, so as not sampled. Fill in any that were."
        )
    return ~(effort > 0)


def _columns_of(occasions: pd.DataFrame, are_days: bool, restarts: Restarts, histories: int) -> Array:
    """Each occasion's column in the histories. Numbers that start at 1, or that count the columns of a wide table,
    keep their gaps. Anything else is ranked within its stratum."""
    if restarts.columns:
        every = pd.MultiIndex.from_frame(restarts.every_occasion(occasions))
        return every.get_indexer(pd.MultiIndex.from_frame(occasions[["within", "label"]]))
    labels = occasions["label"].to_numpy(int)
    rank = occasions.groupby("stratum")["label"].rank().to_numpy(int) - 1
    from_one = labels.min() == 1 and labels.max() <= min(2 * rank.max() + 1, MAX_OCCASIONS)
    if not are_days and (from_one or 1 <= labels.min() <= labels.max() <= histories):
        return labels - 1
    return rank


def _limited(schedule: Schedule, counts: Array | None, by_stratum: bool) -> Schedule:
    """With the first n_occasions of each stratum sampled. That number may count those without effort, or not."""
    schedule.refuse_idle_strata(f"{schedule.table.name} lists no occasion with effort for stratum {{}}")
    if counts is None:
        return schedule
    active = np.bincount(schedule.stratum, schedule.sampled)
    counted = schedule.sampled | (active != counts)[schedule.stratum]
    have = np.bincount(schedule.stratum, counted).astype(int)
    for s in np.flatnonzero(have != counts if by_stratum else have < counts)[:1]:
        raise InputError(
            f"{schedule.table.name} lists {have[s]} occasions for stratum '{schedule.strata.labels[s]}', "
            f"but n_occasions says {counts[s]}. Make them agree."
        )
    number = pd.Series(counted).groupby(schedule.stratum).cumsum().to_numpy()
    return replace(schedule, sampled=schedule.sampled & (number <= counts[schedule.stratum]))


def from_table(table: Table, strata: Strata, roles: Roles, config: DataConfig, restarts: Restarts) -> Schedule:
    """Without the stratum's key, every stratum had every occasion of the table."""
    if not len(table):
        raise InputError(f"{table.name} lists no occasion for stratum '{strata.labels[0]}'. Add its rows.")
    clock = read_clock(table, roles.occasions_when, config.date_order)
    stratum = strata.locate(table, roles.occasions_key) if roles.occasions_key else 0
    occasions = pd.DataFrame({"stratum": stratum, "within": restarts.rank(table), "label": clock.values(table)})
    complaint = "is listed twice. Keep one row for each occasion, or add the stratum's key column or open.period."
    table.refuse(occasions.duplicated().to_numpy(), roles.occasions_when[-1], complaint)
    occasions["k"] = _columns_of(occasions, clock.are_days, restarts, len(roles.history))
    table.refuse(occasions["k"].to_numpy() < 0, roles.occasions_when[-1], "is no occasion's number. Count from 1.")
    occasions["listed_row"] = np.arange(len(table))
    occasions["idle"] = False
    if column := roles.occasions_effort:
        occasions["idle"] = _without_effort(table, column)
        table.account.leave_out(int(occasions["idle"].sum()), f"no effort, by '{column}'")
    if not roles.occasions_key:
        occasions = occasions.drop(columns="stratum").merge(pd.Series(range(len(strata.keys)), name="stratum"), "cross")
    rows = {name: values.to_numpy() for name, values in occasions.sort_values(["stratum", "k"]).items()}
    known = {"table": table.take(rows["listed_row"]), "listed": table, "sampled": ~rows["idle"]}
    schedule = Schedule.of(
        strata, config, table.name, when=roles.occasions_when, are_days=clock.are_days, **rows, **known
    )
    return _limited(schedule, strata.stated_occasions(config), bool(roles.occasions_key))


def from_effort_columns(strata: Strata, roles: Roles, config: DataConfig) -> Schedule:
    """The strata's effort1, effort2, ... are an occasions table with one column of effort."""
    columns = [strata.table.need(column, "data.effort") for column in roles.effort_by_occasion]
    idle = np.column_stack([_without_effort(strata.table, column) for column in columns]).ravel()
    schedule = Schedule.counted(strata, config, strata.table.name, np.full(len(strata.keys), len(columns)))
    table = strata.table.stacked(columns, str(config.effort)).with_columns({"occasion": text_array(schedule.k + 1)})
    schedule = replace(schedule, table=table, listed=table, listed_row=np.arange(len(table)), sampled=~idle, idle=idle)
    return _limited(schedule, strata.stated_occasions(config), by_stratum=True)
