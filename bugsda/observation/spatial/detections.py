"""The captures as the detector records them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Study
from bugsda.data.space import Space, moves
from bugsda.errors import Problems

MULTI, PROXIMITY, COUNT = "multi", "proximity", "count"


@dataclass
class Detections:
    """One for each animal, occasion and trap, in that order."""

    animal: Array
    occasion: Array
    place: Array
    times: Array
    xy: Array

    @cached_property
    def moves(self) -> tuple[Array, Array]:
        """The distances between successive ones, and whose they are."""
        distance, end = moves(self.animal, self.occasion, self.xy)
        return distance, self.animal[end]

    @cached_property
    def is_here_again(self) -> Array:
        """Whether the animal had been caught in this trap before."""
        first = np.unique(self.animal * (self.place.max() + 1) + self.place, return_index=True)[1]
        return ~np.isin(np.arange(len(self.animal)), first)

    def middles(self) -> Array:
        """(animals, 2): the mean of each one's locations."""
        return (
            np.column_stack([np.bincount(self.animal, along) for along in self.xy.T])
            / np.bincount(self.animal)[:, None]
        )

    def pooled_sd(self) -> float:
        """Of the locations about their animals' means, along one axis."""
        squares = ((self.xy - self.middles()[self.animal]) ** 2).sum()
        return float(np.sqrt(squares / (2 * max(len(self.animal) - self.animal.max() - 1, 1))))


def read_detections(study: Study, space: Space, detector: str) -> Detections:
    """Only a count detector tells one capture in a trap on an occasion from several."""
    assert study.records is not None and study.record_animal is not None
    records = np.column_stack([study.record_animal, space.occasion, space.place])
    keys, first, group = np.unique(records, axis=0, return_index=True, return_inverse=True)
    problems = Problems()
    for at in np.flatnonzero((keys[1:, :2] == keys[:-1, :2]).all(axis=1)) if detector == MULTI else ():
        rows = np.sort(first[at : at + 2])
        traps = [space.names[space.row[study.stratum[keys[at, 0]], space.place[row]]] for row in rows]
        problems.add(
            f"{study.records.where(rows[1])}: this animal is in two traps on occasion {keys[at, 1] + 1}: '{traps[1]}', "
            f"and '{traps[0]}' on line {study.records.lines[rows[0]]}. A multi-catch trap holds it. Correct one row, "
            "or for cameras and hair snares set space.detector: proximity."
        )
    problems.raise_any()
    times = np.bincount(group.ravel(), space.times).astype(int) if detector == COUNT else np.ones(len(keys), int)
    return Detections(keys[:, 0], keys[:, 1], keys[:, 2], times, study.capture_points[first])
