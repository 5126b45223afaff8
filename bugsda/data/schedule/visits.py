"""The rows of a log or of removals, each of which belongs to one occasion, and their places in the schedule."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data.conditions import Condition
from bugsda.data.roles import Roles
from bugsda.data.schedule.period_names import Restarts
from bugsda.data.schedule.table import Schedule
from bugsda.data.selection import Selection
from bugsda.data.strata import Strata
from bugsda.data.table import Table, to_number
from bugsda.data.times import Clock, read_clock
from bugsda.errors import InputError, as_yaml


def among(visits: pd.DataFrame, others: pd.DataFrame) -> Array:
    return pd.MultiIndex.from_frame(visits).isin(pd.MultiIndex.from_frame(others))


def log_clock(table: Table, roles: Roles, config: DataConfig) -> Clock:
    for name in roles.occasion:
        complaint = f"names no occasion. Fill it in, or leave such rows out with data.exclude: {{{as_yaml(name)}: ''}}."
        table.refuse(table.missing(name), name, complaint)
    return read_clock(table, roles.occasion, config.date_order)


@dataclass
class Visits:
    """A visit is a row's `stratum`, `within` and `label`, as the schedule has them."""

    selection: Selection
    roles: Roles
    strata: Strata
    clock: Clock
    restarts: Restarts

    def __post_init__(self) -> None:
        self.table = self.selection.captures
        self.column = self.roles.occasion[-1]
        labels = self.clock.values(self.table)
        self.negative = (labels < 0) & (self.roles.layout == "secr")  # secr's mark of a death
        self.captures = self.of(self.table).assign(
            stratum=self.strata.locate(self.table, self.roles.stratum), label=np.where(self.negative, -labels, labels)
        )
        self.conditions = [condition for condition in self.selection.conditions if condition.scope == "occasions"]
        if column := self.roles.effort:
            complaint = "is no effort, in a row with a capture (data.effort). Correct one of them."
            self.table.refuse(self.table.each(column, to_number, float) <= 0, column, complaint)

    def of(self, table: Table) -> pd.DataFrame:
        """The visits of rows that are not checked, since they hold no capture. Stratum -1 marks a senseless one."""
        label = np.nan_to_num(np.abs(self.clock.values(table)))
        within = self.restarts.rank(table)
        stratum = np.where((label >= 1) & (within >= 0), self.strata.search(table, self.roles.stratum), -1)
        return pd.DataFrame({"stratum": stratum, "within": within, "label": label})

    def distinct(self, table: Table) -> pd.DataFrame:
        """The visits of such rows, each once, and without the senseless ones."""
        if not len(table):
            return self.captures[:0]
        visits = self.of(table)
        return visits[visits["stratum"] >= 0].drop_duplicates()

    @cached_property
    def trapped(self) -> pd.DataFrame:
        """The distinct visits on which some row shows trapping."""
        shown = [self.captures, self.distinct(self.selection.empty), self.distinct(self.selection.others)]
        return pd.concat(shown).drop_duplicates()

    def untrapped(self, table: Table) -> pd.DataFrame:
        """The distinct visits of these rows on which no row shows trapping."""
        visits = self.distinct(table)
        return visits[~among(visits, self.trapped)] if len(visits) else visits

    @cached_property
    def filtered_out(self) -> pd.DataFrame:
        """The numbered occasions that a filter on some other column took whole, as one on the year does."""
        rows = self.selection.filtered
        gone = self.distinct(rows)
        is_whole = not self.clock.are_days and len(rows) >= 3 * len(gone) and len(self.untrapped(rows)) == len(gone)
        has_rows_left = gone["stratum"].isin(self.captures["stratum"])  # any other may just have caught none
        return gone[has_rows_left & is_whole]

    def rows_in(self, schedule: Schedule, visits: pd.DataFrame) -> Array:
        return schedule.find(visits, self.clock.are_days, self.table.name)

    def _passes(self, condition: Condition, schedule: Schedule) -> Array:
        """Which occasions pass a condition on their own column, however it is spelt, or on the occasions table."""
        if [self.table.find(condition.name)] != self.roles.occasion:
            return condition.passes_in(schedule.table) if schedule.listed else np.ones(len(schedule), bool)
        if self.clock.are_days and (schedule.config.occasion_length or 1) > 1:
            raise InputError(f"{condition} would take single days from longer occasions. Remove data.occasion_length.")
        labels = schedule.labels_as(self.clock.are_days, self.table.name)
        is_named = np.isin(labels, [self.clock.read(value) for value in condition.values])
        return (is_named == (condition.key == "filter")) | np.isnan(labels)

    def without_idle(self, schedule: Schedule) -> Schedule:
        """Dates without effort are no occasions at all. Numbered occasions keep their numbers."""
        if not schedule.idle.any():
            return schedule
        is_idle = np.append(schedule.idle, False)[self.rows_in(schedule, self.captures)]
        complaint = f"has a capture, but no effort in {schedule.table.name} (data.effort). Correct one of them."
        self.table.refuse(is_idle, self.column, complaint)
        return schedule.closed_up(schedule.idle) if schedule.are_days else schedule

    def filtered(self, schedule: Schedule, missed: pd.DataFrame) -> Schedule:
        """Without the occasions that the filters take, and those whose only rows are `missed`, with no trapping."""
        wanted = np.ones(len(schedule), bool)
        for condition in self.conditions:
            passes = self._passes(condition, schedule)
            if schedule.listed:
                gone = np.unique(schedule.listed_row[wanted & ~passes & ~schedule.idle])
                schedule.listed.account.leave_out(len(gone), str(condition))
            wanted &= passes
        if self.restarts.columns and not schedule.listed:
            schedule = schedule.closed_up(~wanted)
            wanted = wanted[wanted]
        wanted &= ~np.isin(np.arange(len(schedule)), self.rows_in(schedule, pd.concat([missed, self.filtered_out])))
        schedule = replace(schedule, sampled=schedule.sampled & wanted)
        return schedule.take(schedule.k <= schedule.k[schedule.sampled].max(initial=0))

    def placed(self, schedule: Schedule) -> Array:
        """Each capture's row of the schedule."""
        row = self.rows_in(schedule, self.captures)
        if schedule.listed:
            self.table.refuse(
                row < 0, self.column, f"is not listed for its stratum in {schedule.table.name}. Add it there."
            )
        sources = "n_occasions or the occasions table"
        if self.roles.traps_usage or self.roles.deployment or self.roles.operation_usage:
            sources = f"the traps' usage or dates, {sources}"
        count = "" if self.clock.are_days else ", which count from 1"
        complaint = f"is not one of its stratum's occasions{count}. Correct it, or {sources}."
        self.table.refuse(~np.append(schedule.sampled, False)[row], self.column, complaint)
        schedule.refuse_idle_strata(f"{self.table.name} leaves stratum {{}} no occasion that was sampled")
        return row
