"""What the files say of when each sampled occasion was."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.assembly.numbering import Numbering
from bugsda.data.headings import DATE, meaning
from bugsda.data.study import Study
from bugsda.data.table import Table
from bugsda.data.times import date_readings, is_date, read_clock, read_times
from bugsda.errors import InputError


@dataclass
class Calendar:
    """Its arrays have an entry for each sampled occasion of each stratum."""

    stratum: Array
    k: Array
    table: Table  # with no columns, if the files say nothing
    when: list[str]  # the columns that give the occasion
    date_order: str | None
    accepted: Sequence[str]  # data.accept

    @classmethod
    def of(cls, study: Study, numbering: Numbering) -> "Calendar":
        (stratum, k), when = np.nonzero(study.sampled), numbering.when
        headings = [name.removeprefix("X") for name in numbering.roles.history]
        if study.occasions is not None and study.occasion_row is not None:
            table = study.occasions.take(study.occasion_row[study.sampled])
        elif len(headings) == study.K and all(map(is_date, headings)):
            table, when = Table(study.animals.name, {"date": np.array(headings, object)[k]}, 0 * k + 1), ["date"]
        elif len(headings) == study.K and all(years := [re.search(r"(?<!\d)(19|20)\d\d$", name) for name in headings]):
            cells = np.array([year and year[0] for year in years], object)
            table, when = Table(study.animals.name, {"year": cells[k]}, 0 * k + 1), ["year"]
        else:
            table = Table(study.animals.name, {}, 0 * k)
        return cls(stratum, k, table, when, numbering.config.date_order, numbering.config.accept)

    def column(self, name: str, key: str) -> str:
        if not self.table.columns:
            raise InputError(
                f"{key} names the column '{name}', but there is no occasions table. Give data.occasions a file with a "
                f"row for each occasion, and the columns occasion and {name}."
            )
        return self.table.need(name, key)

    @cached_property
    def dated_by(self) -> list[str]:
        """The columns that hold the occasions' dates, if any do."""
        choices = filter(None, [self.when, *([column] for column in meaning(self.table.columns, DATE))])
        return next((columns for columns in choices if date_readings(self.table, columns, self.date_order)), [])

    @cached_property
    def readings(self) -> list[Array]:
        """The days, in each order of day and month that could be meant."""
        return date_readings(self.table, self.dated_by, self.date_order) if self.dated_by else []

    def refuse_disorder(self, labels: list[str]) -> None:
        """The dates, or the years of the headings, must rise with each stratum's occasions."""
        readings = self.readings or [self.numbers] * (self.when == ["year"])
        earlier = [days < pd.Series(days).groupby(self.stratum).cummax().to_numpy() for days in readings]
        if earlier and all(rows.any() for rows in earlier):
            at = int(np.argmax(min(earlier, key=np.sum)))
            raise InputError(
                f"{self.table.where(at, (self.dated_by or self.when)[-1])}: occasion {self.k[at] + 1} of stratum "
                f"'{labels[self.stratum[at]]}' is dated before an earlier one. Correct the dates, or put the occasions "
                "in the order of time."
            )

    def days(self, key: str) -> Array:
        if not self.dated_by:
            raise InputError(
                f"{key} needs the occasions' dates. Put a column `date` in the occasions table or the log."
            )
        return read_clock(self.table, self.dated_by, self.date_order).values(self.table)

    @property
    def numbers(self) -> Array:
        """The occasions' own numbers, such as years, or else their places from 1."""
        if len(self.when) != 1 or self.table.missing(self.when[0]).any():
            return self.k + 1.0
        return np.abs(read_clock(self.table, self.when, self.date_order).values(self.table))

    def times(self, name: str) -> tuple[Array, bool]:
        """open.time, and whether it is in days. `date` means the dates, whatever columns hold them."""
        if name.casefold() == "date" and not self.table.find(name):
            return self.days("open.time"), True
        return read_times(self.table, self.column(name, "open.time"), self.date_order)
