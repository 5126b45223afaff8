"""The one representation of a capture-recapture study, whatever layout it came in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, group_sum
from bugsda.data.account import Account
from bugsda.data.periods import Periods
from bugsda.data.space import Space
from bugsda.data.table import Table

NOT_AT_RISK = -1
MAX_FREQUENCY = 1_000_000
MAX_ANIMALS = 5_000_000
MAX_HISTORY_CELLS = 200_000_000


@dataclass
class Study:
    layout: str
    strata: Table  # a row for each stratum
    labels: list[str]
    sampled: Array  # (strata, occasions): was the stratum trapped then?
    animals: Table  # a row for each animal, with its own columns
    stratum: Array  # each animal's stratum, from 0
    y: Array  # (animals, occasions): 1, 0 or NOT_AT_RISK
    occasions: Table | None = None
    occasion_row: Array | None = None  # (strata, occasions): the row of `occasions`, or -1
    records: Table | None = None  # a row for each capture, where the layout has them
    record_animal: Array | None = None
    space: Space | None = None  # in a spatial study
    periods: Periods | None = None  # in an open study
    not_released: Array | None = None  # the animals so marked, which `y` cannot show on their last occasion
    warnings: list[str] = field(default_factory=list)
    harmless: list[str] = field(default_factory=list)  # those of the warnings that could not change the answer
    account: Account = field(default_factory=Account)
    misread: str | None = None  # why an earlier release's reading is in doubt

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def S(self) -> int:
        return len(self.labels)

    @property
    def K(self) -> int:
        return self.sampled.shape[1]

    @property
    def traps(self) -> Table | None:
        return self.space.traps if self.space else None

    @property
    def has_order(self) -> bool:
        """False when only the number of captures is known, not the occasions they fell on."""
        return self.layout != "counts"

    @property
    def doubts(self) -> list[str]:
        return [*filter(None, [self.misread]), *self.warnings]

    @property
    def size(self) -> str:
        strata, occasions = "1 stratum" if self.S == 1 else f"{self.S:,} strata", self.sampled.any(axis=0).sum()
        captures = self.space.times.sum() if self.space else self.times_caught.sum()
        return f"{self.n:,} animals, {captures:,} captures, {strata} and {occasions} occasions"

    @cached_property
    def capture_points(self) -> Array:
        """(records, 2): where each was made, in a spatial study."""
        assert self.space is not None
        return self.space.location[self.stratum[self.record_animal], self.space.place]

    @property
    def has_two_traps_at_once(self) -> bool:
        """Whether some animal of a spatial study was in two on one occasion."""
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

    def same_as(self, other: "Study", covariates: Mapping[str, str]) -> bool:
        """Whether a model that uses these covariates has the same data, in the same order, from either."""

        def content(study: Study) -> list[object]:
            parts: list[object] = [study.has_order, study.labels, study.sampled, study.stratum, study.y]
            if space := study.space:
                parts += [space.location, space.effort, space.place, space.occasion, space.times, space.habitat]
                parts += [habitat.midpoints for habitat in space.habitats]
            if periods := study.periods:
                parts += [periods.of_occasion, periods.intervals, study.not_released]
            for name in (name for name, where in covariates.items() if where != "totals"):
                for table in (study.strata, study.occasions, study.traps, study.records or study.animals):
                    if table is not None and (column := table.find(name)):
                        parts += [table.columns[column], study.occasion_row if table is study.occasions else None]
                        break
            return parts

        ours, theirs = content(self), content(other)
        return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))  # type: ignore[arg-type]

    @property
    def captures(self) -> tuple[object, ...]:
        """Equal for two studies of the same captures, whatever the order of their files and their covariates."""
        animals = sorted(zip(np.array(self.labels)[self.stratum], self._trails, strict=True))
        design = list(map(bytes, self.sampled))
        for s, rows in enumerate(self.space.row if self.space else ()):
            assert self.space is not None
            design[s] += self.space.xy[rows[rows >= 0]].tobytes() + self.space.usage[rows[rows >= 0]].tobytes()
        return self.has_order, dict(zip(self.labels, design, strict=True)), animals

    @cached_property
    def animal_order(self) -> Array:
        """One that does not depend on the order of the file."""
        return np.array(sorted(range(self.n), key=self._trails.__getitem__)) if self.space else np.lexsort(self.y.T)

    def with_animals(self, animals: Table) -> "Study":
        """A design with stand-ins for animals, of which only the columns mean anything."""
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
        """(strata, occasions): the number of animals caught on each."""
        was_caught = (self.y == 1).astype(int)
        return group_sum(was_caught, self.stratum, self.S, axis=0)

    @cached_property
    def times_caught(self) -> Array:
        return (self.y == 1).sum(axis=1)

    @cached_property
    def removed(self) -> Array:
        """The animals taken out before their stratum's last occasion."""
        return ((self.y == NOT_AT_RISK) & self.sampled[self.stratum]).any(axis=1)

    @cached_property
    def is_removal(self) -> bool:
        """Whether no animal was ever released to be caught again."""
        earlier = np.cumsum(self.y == 1, axis=1) - (self.y == 1)
        return bool(self.removed.any() and not ((earlier > 0) & (self.y != NOT_AT_RISK)).any())
