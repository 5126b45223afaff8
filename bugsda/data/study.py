"""The one representation of a capture-recapture study, whatever layout it came in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bugsda.arrays import Array, group_sum
from bugsda.data.account import Account
from bugsda.data.periods import Periods
from bugsda.data.space import Space
from bugsda.data.table import Table
from bugsda.text import counted

NOT_AT_RISK = -1
MAX_FREQUENCY = 1_000_000
MAX_ANIMALS = 5_000_000
MAX_HISTORY_CELLS = 200_000_000


@dataclass
class Study:
    """The strata, the occasions on which each was trapped, and the animals caught, with their covariates."""

    layout: str
    strata: Table  # a row for each stratum
    labels: list[str]  # of the strata
    sampled: Array  # (strata, occasions): was the stratum trapped then?
    animals: Table  # a row for each animal, with its own columns
    stratum: Array  # (animals,): each one's stratum, from 0
    y: Array  # (animals, occasions): 1, 0 or NOT_AT_RISK
    occasions: Table | None = None
    occasion_row: Array | None = None  # (strata, occasions): the row of `occasions`, or -1
    records: Table | None = None  # a row for each capture, where the layout has them
    record_animal: Array | None = None  # (records,): each one's animal, from 0
    space: Space | None = None  # in a spatial study
    periods: Periods | None = None  # in an open study
    not_released: Array | None = None  # (animals,): those so marked, which `y` cannot show on their last occasion
    warnings: list[str] = field(default_factory=list)
    harmless: list[str] = field(default_factory=list)  # those of the warnings that could not change the answer
    account: Account = field(default_factory=Account)
    misread: str | None = None  # why an earlier release's reading is in doubt

    @property
    def n(self) -> int:
        """The number of animals caught."""
        return len(self.y)

    @property
    def S(self) -> int:
        """The number of strata."""
        return len(self.labels)

    @property
    def K(self) -> int:
        """The number of occasions."""
        return self.sampled.shape[1]

    @property
    def traps(self) -> Table | None:
        return self.space.traps if self.space else None

    @property
    def has_order(self) -> bool:
        """Whether the occasions of the captures are known, and not only their number."""
        return self.layout != "counts"

    @property
    def doubts(self) -> list[str]:
        """The warnings, after any reason to doubt an earlier release's reading."""
        if self.misread:
            return [self.misread, *self.warnings]
        return list(self.warnings)

    @property
    def size(self) -> str:
        """The study's size in words."""
        captures = self.space.times.sum() if self.space else self.times_caught.sum()
        strata = counted(self.S, "stratum", "strata")
        occasions = self.sampled.any(axis=0).sum()
        return f"{self.n:,} animals, {captures:,} captures, {strata} and {occasions} occasions"

    @cached_property
    def capture_points(self) -> Array:
        """The x and y of each capture of a spatial study, (records, 2)."""
        assert self.space is not None
        return self.space.location[self.stratum[self.record_animal], self.space.place]

    @property
    def has_two_traps_at_once(self) -> bool:
        """Whether some animal of a spatial study was in two traps on one occasion."""
        if not self.space or self.record_animal is None:
            return False
        visits = np.unique([self.record_animal, self.space.occasion, self.space.place], axis=1)
        return bool(visits.shape[1] > self.times_caught.sum())

    @cached_property
    def _trails(self) -> list[bytes]:
        """Each animal's history, and in a spatial study its traps, whatever the order of the file."""
        trails = list(map(bytes, self.y))
        if self.space and self.record_animal is not None:
            records = np.column_stack([self.space.occasion, self.capture_points, self.space.times])
            for at in np.lexsort(records.T):
                trails[self.record_animal[at]] += records[at].tobytes()
        return trails

    def _covariate_data(self, name: str) -> list[Any]:
        """Return the covariate's cells in the coarsest table that has it, with `occasion_row` where that applies."""
        for table in (self.strata, self.occasions, self.traps, self.records or self.animals):
            if table is None:
                continue
            if column := table.find(name):
                rows = self.occasion_row if table is self.occasions else None
                return [table.columns[column], rows]
        return []

    def _model_data(self, covariates: Mapping[str, str]) -> list[Any]:
        """Return all that a model with these covariates takes from the study."""
        parts: list[Any] = [self.has_order, self.labels, self.sampled, self.stratum, self.y]
        if space := self.space:
            parts += [space.location, space.effort, space.place, space.occasion, space.times, space.habitat]
            parts += [habitat.midpoints for habitat in space.habitats]
        if periods := self.periods:
            parts += [periods.of_occasion, periods.intervals, self.not_released]
        for name, section in covariates.items():
            if section != "totals":
                parts += self._covariate_data(name)
        return parts

    def same_as(self, other: "Study", covariates: Mapping[str, str]) -> bool:
        """Return whether a model that uses these covariates has the same data, in the same order, from either."""
        ours = self._model_data(covariates)
        theirs = other._model_data(covariates)
        return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))

    @property
    def captures(self) -> tuple[object, ...]:
        """A value that is equal for two studies of the same captures, whatever their files' order and covariates."""
        animals = sorted(zip(np.array(self.labels)[self.stratum], self._trails, strict=True))
        design = list(map(bytes, self.sampled))
        if space := self.space:
            for s, rows in enumerate(space.row):
                traps = rows[rows >= 0]
                design[s] += space.xy[traps].tobytes() + space.usage[traps].tobytes()
        return self.has_order, dict(zip(self.labels, design, strict=True)), animals

    @cached_property
    def animal_order(self) -> Array:
        """An order of the animals that does not depend on the order of the file."""
        if self.space:
            return np.array(sorted(range(self.n), key=self._trails.__getitem__))
        return np.lexsort(self.y.T)

    def with_animals(self, animals: Table) -> "Study":
        """Return the design with stand-ins for animals, of which only the columns mean anything."""
        n = len(animals)
        return replace(
            self, animals=animals, stratum=np.zeros(n, int), y=np.ones((n, self.K), np.int8), not_released=None
        )

    @cached_property
    def caught(self) -> Array:
        """The number of animals caught in each stratum."""
        return np.bincount(self.stratum, minlength=self.S)

    @property
    def caught_by_occasion(self) -> Array:
        """The number of animals caught in each stratum on each occasion, (strata, occasions)."""
        was_caught = (self.y == 1).astype(int)
        return group_sum(was_caught, self.stratum, self.S, axis=0)

    @cached_property
    def times_caught(self) -> Array:
        """The number of occasions on which each animal was caught."""
        return (self.y == 1).sum(axis=1)

    @cached_property
    def removed(self) -> Array:
        """Whether each animal was taken out before its stratum's last occasion."""
        return ((self.y == NOT_AT_RISK) & self.sampled[self.stratum]).any(axis=1)

    @cached_property
    def is_removal(self) -> bool:
        """Whether no animal was ever released to be caught again."""
        was_caught = self.y == 1
        earlier_captures = np.cumsum(was_caught, axis=1) - was_caught
        at_risk_again = (earlier_captures > 0) & (self.y != NOT_AT_RISK)
        return bool(self.removed.any() and not at_risk_again.any())
