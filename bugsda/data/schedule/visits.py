"""The rows of a log or of removals, each of which belongs to one occasion, and their rows of the schedule."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data.conditions import Condition
from bugsda.data.roles import Roles
from bugsda.data.schedule.restarts import Restarts
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.selection import Selection
from bugsda.data.strata import Strata
from bugsda.data.table import Table, to_number
from bugsda.data.times import Clock, read_clock
from bugsda.errors import InputError, as_yaml


def among(visits: pd.DataFrame, others: pd.DataFrame) -> Array:
    """Return whether each of the visits is one of the others."""
    return pd.MultiIndex.from_frame(visits).isin(pd.MultiIndex.from_frame(others))


def log_clock(table: Table, roles: Roles, config: DataConfig) -> Clock:
    """Return how the log writes its occasions. Every row must name one."""
    for name in roles.occasion:
        complaint = f"names no occasion. Fill it in, or leave such rows out with data.exclude: {{{as_yaml(name)}: ''}}."
        table.refuse(table.missing(name), name, complaint)
    return read_clock(table, roles.occasion, config.date_order)


@dataclass
class Visits:
    """A log, with the visit that each row was made on.

    A visit is a `stratum`, a `within` and a `label`, as the schedule has them. Visits are rows of a DataFrame.
    """

    selection: Selection
    roles: Roles
    strata: Strata
    clock: Clock
    restarts: Restarts

    def __post_init__(self) -> None:
        self.table = self.selection.captures
        self.column = self.roles.occasion[-1]  # the one that messages point to
        labels = self.clock.values(self.table)
        self.marked_dead = (labels < 0) & (self.roles.layout == "secr")  # secr marks a death by a negative occasion
        self.captures = self.of(self.table).assign(  # the visit of each row of `table`
            stratum=self.strata.locate(self.table, self.roles.stratum),
            label=np.where(self.marked_dead, -labels, labels),
        )
        self.conditions = [condition for condition in self.selection.conditions if condition.scope == "occasions"]
        if column := self.roles.effort:
            complaint = "is no effort, in a row with a capture (data.effort). Correct one of them."
            self.table.refuse(self.table.each(column, to_number, float) <= 0, column, complaint)

    @property
    def stratum(self) -> Array:
        """The stratum of each capture."""
        return self.captures["stratum"].to_numpy()

    def of(self, table: Table) -> pd.DataFrame:
        """Return the visits of rows that hold no capture, and so are not checked. Stratum -1 marks a senseless one."""
        label = np.nan_to_num(np.abs(self.clock.values(table)))
        within = self.restarts.rank(table)
        makes_sense = (label >= 1) & (within >= 0)
        stratum = np.where(makes_sense, self.strata.search(table, self.roles.stratum), -1)
        return pd.DataFrame({"stratum": stratum, "within": within, "label": label})

    def distinct(self, table: Table) -> pd.DataFrame:
        """Return the visits of such rows, each once, and without the senseless ones."""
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
        """Return the distinct visits of these rows on which no row shows trapping."""
        visits = self.distinct(table)
        return visits[~among(visits, self.trapped)] if len(visits) else visits

    @cached_property
    def filtered_out(self) -> pd.DataFrame:
        """The numbered occasions that a filter on some other column took whole, as one on the year does."""
        rows = self.selection.filtered
        gone = self.distinct(rows)
        took_many_rows_each = len(rows) >= 3 * len(gone)
        took_them_whole = not self.clock.are_days and took_many_rows_each and len(self.untrapped(rows)) == len(gone)
        stratum_has_rows_left = gone["stratum"].isin(self.captures["stratum"])  # any other may just have caught none
        return gone[stratum_has_rows_left & took_them_whole]

    def rows_in(self, schedule: Schedule, visits: pd.DataFrame) -> Array:
        """Return each visit's row of the schedule, or -1."""
        return schedule.find(visits, self.clock.are_days, self.table.name)

    def without_idle(self, schedule: Schedule) -> Schedule:
        """Return the schedule without its dates of no effort. Numbered occasions stay, and so keep their numbers."""
        if not schedule.idle.any():
            return schedule
        is_idle = np.append(schedule.idle, False)[self.rows_in(schedule, self.captures)]
        complaint = f"has a capture, but no effort in {schedule.table.name} (data.effort). Correct one of them."
        self.table.refuse(is_idle, self.column, complaint)
        return schedule.closed_up(schedule.idle) if schedule.are_days else schedule

    def filtered(self, schedule: Schedule, missed: pd.DataFrame) -> Schedule:
        """Return the schedule with no sampling on the occasions that the filters take, nor on those `missed`.

        It ends at the last occasion that any stratum still sampled.
        """
        wanted = np.ones(len(schedule), bool)
        for condition in self.conditions:
            passes = self._passes(condition, schedule)
            if schedule.listed:
                gone = np.unique(schedule.listed_row[wanted & ~passes & ~schedule.idle])
                schedule.listed.account.leave_out(len(gone), str(condition))
            wanted &= passes
        if self.restarts.columns and not schedule.listed:
            schedule = schedule.closed_up(~wanted)
            wanted = np.ones(len(schedule), bool)
        untrapped_rows = self.rows_in(schedule, pd.concat([missed, self.filtered_out]))
        wanted &= ~np.isin(np.arange(len(schedule)), untrapped_rows)
        schedule = replace(schedule, sampled=schedule.sampled & wanted)
        last_sampled = schedule.k[schedule.sampled].max(initial=0)
        return schedule.take(schedule.k <= last_sampled)

    def _passes(self, condition: Condition, schedule: Schedule) -> Array:
        """Return which occasions pass a condition on their own column, in any spelling, or on the occasions table."""
        is_on_own_column = [self.table.find(condition.name)] == self.roles.occasion
        if not is_on_own_column:
            return condition.passes_in(schedule.table) if schedule.listed else np.ones(len(schedule), bool)
        if self.clock.are_days and schedule.days_per_occasion > 1:
            raise InputError(f"{condition} would take single days from longer occasions. Remove data.occasion_length.")
        labels = schedule.labels_as(self.clock.are_days, self.table.name)
        is_named = np.isin(labels, [self.clock.read(value) for value in condition.values])
        passes = is_named if condition.key == "filter" else ~is_named
        return passes | np.isnan(labels)

    def capture_rows(self, schedule: Schedule) -> Array:
        """Return each capture's row of the schedule, which must be a sampled occasion."""
        row = self.rows_in(schedule, self.captures)
        if schedule.listed:
            complaint = f"is not listed for its stratum in {schedule.table.name}. Add it there."
            self.table.refuse(row < 0, self.column, complaint)
        occasions = "its stratum's occasions"
        if not self.clock.are_days:
            occasions += ", which count from 1"
        sources = "n_occasions or the occasions table"
        if self.roles.traps_usage or self.roles.deployment or self.roles.operation_usage:
            sources = f"the traps' usage or dates, {sources}"
        is_sampled = np.append(schedule.sampled, False)[row]
        self.table.refuse(~is_sampled, self.column, f"is not one of {occasions}. Correct it, or {sources}.")
        schedule.refuse_unsampled_strata(f"{self.table.name} leaves stratum {{}} no occasion that was sampled")
        return row
