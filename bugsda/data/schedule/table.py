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
from bugsda.data.times import date_readings, holds_dates, read_clock
from bugsda.errors import InputError, as_yaml


@dataclass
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
    are_days: bool = False
    covariates: list[str] = field(default_factory=list)  # the columns that another table than `listed` gave the model
    assumed: str | None = None  # what was inferred, where no file states the occasions

    @classmethod
    def of(cls, strata: Strata, config: DataConfig, name: str, stratum: Array, k: Array, **known: Any) -> "Schedule":
        """Occasions that were all sampled and are labelled 1, 2, 3 and so on, unless `known` says otherwise."""
        if k.max() >= MAX_OCCASIONS:
            raise InputError(
                f"{name} has {k.max() + 1:,} occasions; the limit is {MAX_OCCASIONS}. Pool them; data.occasion_length "
                "does that for dates."
            )
        zeros = np.zeros(len(k), int)
        plain = cls(strata, config, Table(name, {}, zeros), stratum, k, k + 1.0, zeros, k >= 0, k < 0, zeros, zeros)
        return replace(plain, **known)

    @classmethod
    def counted(cls, strata: Strata, config: DataConfig, name: str, counts: Array, **known: Any) -> "Schedule":
        """As `of`, with the first so many occasions in each stratum."""
        stratum, k = np.nonzero(np.arange(counts.max()) < counts[:, None])
        return cls.of(strata, config, name, stratum, k, **known)

    def __len__(self) -> int:
        return len(self.k)

    @property
    def K(self) -> int:
        """The number of columns that the histories need."""
        return int(self.k.max()) + 1

    def take(self, wanted: Array) -> "Schedule":
        """The rows where `wanted` is true, each in the column that it had."""
        arrays: dict[str, Any] = {
            name: getattr(self, name)[wanted]
            for name in ("stratum", "k", "label", "within", "sampled", "idle", "period", "listed_row")
        }
        return replace(self, table=self.table.take(np.flatnonzero(wanted)), **arrays)

    def closed_up(self, gone: Array) -> "Schedule":
        """As if the occasions that are `gone` had never been listed."""
        left = self.take(~gone)
        return replace(left, k=pd.Series(left.k).groupby(left.stratum).cumcount().to_numpy())

    def grid(self, values: Array, fill: float, K: int | None = None) -> Array:
        """(strata, occasions): these values of the rows, with `fill` where a stratum has no such occasion."""
        grid = np.full((len(self.strata.keys), max(self.K, K or 0)), fill, values.dtype)
        grid[self.stratum, self.k] = values
        return grid[:, :K]

    def labels_as(self, are_days: bool, asker: str) -> Array:
        """The labels as another file has them. Numbered occasions can be found by their dates, but not the reverse."""
        if are_days == self.are_days:
            return self.label
        if not (are_days and self.dated_by):
            raise InputError(
                f"{asker} and {self.table.name} give occasions one as dates and one as numbers. "
                "Use the same in both; data.occasion names the column."
            )
        return self.days(asker)

    def find(self, visits: pd.DataFrame, are_days: bool, asker: str) -> Array:
        """The row of each visit, which has a `stratum`, a `within` and a `label`; -1 if there is none."""
        if not len(visits):
            return np.zeros(0, int)
        labels = self.labels_as(are_days, asker)
        length = (self.config.occasion_length or 1) if are_days else 1
        row, day = np.nonzero(np.isfinite(labels)[:, None] & np.ones(length, bool))
        index = pd.MultiIndex.from_arrays([self.stratum[row], self.within[row], labels[row] + day])
        complaint = (
            f"shares a day with an earlier occasion, so the dates in {asker} cannot be placed. List the first day of "
            "each occasion, no closer than data.occasion_length, or name the column of their numbers in data.occasion."
        )
        if index.has_duplicates:
            self.table.refuse(np.arange(len(self)) == row[index.duplicated()][0], self.dated_by[-1], complaint)
        return np.append(row, -1)[index.get_indexer(pd.MultiIndex.from_frame(visits[["stratum", "within", "label"]]))]

    def refuse_idle_strata(self, complaint: str) -> None:
        """`complaint` has {} for the name of a stratum in which no occasion was sampled."""
        for s in np.setdiff1d(np.arange(len(self.strata.keys)), self.stratum[self.sampled])[:1]:
            label = self.strata.labels[s]
            raise InputError(
                f"{complaint.replace('{}', repr(label))}. Correct that, or leave the stratum out with data.exclude: "
                f"{{stratum: {as_yaml(label)}}}."
            )

    def out_of_order(self, times: Array) -> Array:
        """Whether each occasion's time is before that of an earlier one in its stratum."""
        return times < pd.Series(times).groupby(self.stratum).cummax().to_numpy()

    @cached_property
    def dated_by(self) -> list[str]:
        """The columns that hold the dates, if any do. Under an unknown heading, they must rise with the occasions."""
        aside = [name.casefold() for name in self.config.unused]
        columns = [column for column in self.table.columns if column.casefold() not in aside]
        known = [self.when, *([column] for column in columns if means(column, DATE))]
        unknown = [*([column] for column in columns if holds_dates(self.table, column)), date_parts(columns)]
        for choice in filter(None, known + unknown):
            readings = date_readings(self.table, choice, self.config.date_order)
            if any(choice in known or not self.out_of_order(days).any() for days in readings):
                return choice
        return []

    @cached_property
    def readings(self) -> list[Array]:
        """The days, in each order of day and month that could be meant."""
        return date_readings(self.table, self.dated_by, self.config.date_order) if self.dated_by else []

    def days(self, key: str) -> Array:
        """Each occasion's day, for the `key` that needs it. It is NaN where the date is unknown."""
        if self.are_days:
            return self.label
        if not self.dated_by:
            raise InputError(
                f"{key} needs the occasions' dates. Put a column `date` in the occasions table or the log."
            )
        known = self.table.take(np.flatnonzero(~self.table.missing(self.dated_by[-1])))
        return read_clock(known, self.dated_by, self.config.date_order).values(self.table)
