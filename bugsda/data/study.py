"""The one representation of a capture-recapture study, whatever layout it came in."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.data.table import Table

NOT_AT_RISK = -1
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
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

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
    def has_order(self) -> bool:
        """False when only the number of captures is known, not the occasions they fell on."""
        return self.layout != "counts"

    @cached_property
    def caught(self) -> Array:
        """The number of animals caught in each stratum."""
        return np.bincount(self.stratum, minlength=self.S)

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
