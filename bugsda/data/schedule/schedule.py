"""When each stratum was trapped. Every source of occasions fills this in, and everything else reads it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.headings import DATE, means
from bugsda.data.roles.layouts import date_parts
from bugsda.data.strata import Strata
from bugsda.data.table import Table
from bugsda.data.times import date_readings, date_text, holds_dates, read_clock
from bugsda.errors import InputError, as_yaml

_ARRAYS = ("stratum", "k", "label", "within", "sampled", "idle", "period", "listed_row")


@dataclass(kw_only=True)
class Schedule:
    """A row for each stratum and occasion, by stratum and then in the order of time. Each array is (rows,)."""

    strata: Strata
    config: DataConfig
    table: Table  # what the files say of each occasion: its date, period, effort and covariates
    stratum: Array
    k: Array  # its column in the capture histories, from 0
    label: Array  # its number or its first day in the files; NaN if it caught nothing and its date is unknown
    within: Array  # the period from 0 that the label counts within; 0 unless the numbers start again in each
    sampled: Array
    idle: Array  # whether it is listed with no effort
    period: Array  # from 0 in an open study, and -1 where it was not sampled
    listed_row: Array  # its row in `listed`
    listed: Table | None = None  # the occasions table
    when: list[str] = field(default_factory=list)  # the columns of `table` that hold the labels
    are_days: bool = False  # whether the labels are days
    covariates: list[str] = field(default_factory=list)  # the columns that another table than `listed` gave the model
    assumed: str | None = None  # what was inferred, where no file states the occasions

    @classmethod
    def of(
        cls, strata: Strata, config: DataConfig, *, source: str, stratum: Array, k: Array, **known: Any
    ) -> "Schedule":
        """Return occasions that were all sampled and are labelled 1, 2, 3 and so on, unless `known` says otherwise.

        `source` names the file that they come from, for messages.
        """
        if k.max() >= MAX_OCCASIONS:
            raise InputError(
                f"{source} has {k.max() + 1:,} occasions; the limit is {MAX_OCCASIONS}. Pool them; "
                "data.occasion_length does that for dates."
            )
        zeros = np.zeros(len(k), int)
        plain = cls(
            strata=strata,
            config=config,
            table=Table(source, columns={}, lines=zeros),
            stratum=stratum,
            k=k,
            label=k + 1.0,
            within=zeros,
            sampled=np.ones(len(k), bool),
            idle=np.zeros(len(k), bool),
            period=zeros,
            listed_row=zeros,
        )
        return replace(plain, **known)

    @classmethod
    def counted(cls, strata: Strata, config: DataConfig, *, source: str, counts: Array, **known: Any) -> "Schedule":
        """Return a schedule as `of` does, in which each stratum has its first `counts` (strata,) occasions."""
        stratum, k = np.nonzero(np.arange(counts.max()) < counts[:, None])
        return cls.of(strata, config, source=source, stratum=stratum, k=k, **known)

    def __len__(self) -> int:
        return len(self.k)

    @property
    def K(self) -> int:
        """The number of columns that the histories need."""
        return int(self.k.max()) + 1

    @property
    def days_per_occasion(self) -> int:
        return self.config.occasion_length or 1

    def stratum_name(self, row: int | np.integer) -> str:
        return self.strata.labels[self.stratum[row]]

    def take(self, wanted: Array) -> "Schedule":
        """Return the rows where `wanted` is true, each in the column that it had."""
        arrays: dict[str, Any] = {name: getattr(self, name)[wanted] for name in _ARRAYS}
        return replace(self, table=self.table.take(np.flatnonzero(wanted)), **arrays)

    def only_sampled(self) -> "Schedule":
        return self.take(self.sampled)

    def closed_up(self, gone: Array) -> "Schedule":
        """Return the schedule as it would be if the occasions that are `gone` had never been listed."""
        left = self.take(~gone)
        return replace(left, k=pd.Series(left.k).groupby(left.stratum).cumcount().to_numpy())

    def with_columns(self, columns: dict[str, Array]) -> "Schedule":
        return replace(self, table=self.table.with_columns(columns))

    def with_dates(self, days: Array, column: str = "date") -> "Schedule":
        """Return the schedule with a column of dates, from the first day of each occasion."""
        dates = pd.Series(days).map(date_text, na_action="ignore").fillna("NA").to_numpy(object)
        return self.with_columns({column: dates})

    def grid(self, values: Array, fill: float, K: int | None = None) -> Array:
        """Return the rows' values as (strata, occasions), with `fill` where a stratum has no such occasion."""
        grid = np.full((len(self.strata.keys), max(self.K, K or 0)), fill, values.dtype)
        grid[self.stratum, self.k] = values
        return grid[:, :K]

    def sampled_grid(self, K: int | None = None) -> Array:
        """Return (strata, occasions): whether each was sampled."""
        return self.grid(self.sampled, fill=False, K=K)

    def labels_as(self, are_days: bool, other_file: str) -> Array:
        """Return the labels as another file has them.

        Numbered occasions can be found by their dates, but not the reverse.
        """
        if are_days == self.are_days:
            return self.label
        if not (are_days and self.dated_by):
            raise InputError(
                f"{other_file} and {self.table.name} give occasions one as dates and one as numbers. "
                "Use the same in both; data.occasion names the column."
            )
        return self.days(other_file)

    def find(self, visits: pd.DataFrame, are_days: bool, other_file: str) -> Array:
        """Return the row of each visit, which has a `stratum`, a `within` and a `label`; -1 if there is none."""
        if not len(visits):
            return np.zeros(0, int)
        labels = self.labels_as(are_days, other_file)
        length = self.days_per_occasion if are_days else 1
        # The index has an entry for each day of each occasion whose label is known.
        row, day = np.nonzero(np.isfinite(labels)[:, None] & np.ones(length, bool))
        index = pd.MultiIndex.from_arrays([self.stratum[row], self.within[row], labels[row] + day])
        if index.has_duplicates:
            first_overlap = row[index.duplicated()][0]
            self.table.refuse(
                np.arange(len(self)) == first_overlap,
                self.dated_by[-1],
                f"shares a day with an earlier occasion, so the dates in {other_file} cannot be placed. List the first "
                "day of each occasion, no closer than data.occasion_length, or name the column of their numbers in "
                "data.occasion.",
            )
        entry = index.get_indexer(pd.MultiIndex.from_frame(visits[["stratum", "within", "label"]]))
        return np.append(row, -1)[entry]

    def refuse_unsampled_strata(self, complaint: str) -> None:
        """Refuse a stratum in which no occasion was sampled. `complaint` has {} for its name."""
        unsampled = np.setdiff1d(np.arange(len(self.strata.keys)), self.stratum[self.sampled])
        if len(unsampled):
            name = self.strata.labels[unsampled[0]]
            raise InputError(
                f"{complaint.replace('{}', repr(name))}. Correct that, or leave the stratum out with data.exclude: "
                f"{{stratum: {as_yaml(name)}}}."
            )

    def out_of_order(self, times: Array) -> Array:
        """Return whether each occasion's time is before that of an earlier one in its stratum."""
        return times < pd.Series(times).groupby(self.stratum).cummax().to_numpy()

    @cached_property
    def dated_by(self) -> list[str]:
        """The columns that hold the dates, if any do. Under an unknown heading, they must rise with the occasions."""
        set_aside = [name.casefold() for name in self.config.unused]
        columns = [column for column in self.table.columns if column.casefold() not in set_aside]
        by_heading = [self.when, *([column] for column in columns if means(column, DATE))]
        by_content = [*([column] for column in columns if holds_dates(self.table, column)), date_parts(columns)]
        for choice in by_heading + by_content:
            if not choice:
                continue
            readings = date_readings(self.table, choice, self.config.date_order)
            if any(choice in by_heading or not self.out_of_order(days).any() for days in readings):
                return choice
        return []

    @cached_property
    def date_readings(self) -> list[Array]:
        """The occasions' days, in each order of day and month that could be meant."""
        return date_readings(self.table, self.dated_by, self.config.date_order) if self.dated_by else []

    def days(self, needed_by: str) -> Array:
        """Return each occasion's day, or NaN where its date is unknown. A refusal names what they are `needed_by`."""
        if self.are_days:
            return self.label
        if not self.dated_by:
            raise InputError(
                f"{needed_by} needs the occasions' dates. Put a column `date` in the occasions table or the log."
            )
        dated = self.table.take(np.flatnonzero(~self.table.missing(self.dated_by[-1])))
        return read_clock(dated, self.dated_by, self.config.date_order).values(self.table)
