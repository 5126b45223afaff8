"""The captures as the detector records them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Study
from bugsda.data.space import Space, moves
from bugsda.errors import Problems

MULTI = "multi"
PROXIMITY = "proximity"
COUNT = "count"


class Moves(NamedTuple):
    """The steps between an animal's successive detections, with those of length 0."""

    distance: Array  # (moves,), in metres
    animal: Array  # (moves,)


@dataclass
class Detections:
    """A row for each animal, occasion and trap with any detection, sorted in that order."""

    animal: Array
    occasion: Array
    trap: Array  # its number among the stratum's traps, from west to east
    times: Array
    xy: Array  # (rows, 2): where the trap stood

    def by_animal(self, animals: int) -> list[slice]:
        """Return the rows of each of so many animals."""
        bounds = np.searchsorted(self.animal, np.arange(animals + 1))
        return [slice(start, stop) for start, stop in pairwise(bounds)]

    @cached_property
    def moves(self) -> Moves:
        distance, end = moves(self.animal, self.occasion, self.xy)
        return Moves(distance, self.animal[end])

    def mean_locations(self) -> Array:
        """Return the mean of each animal's locations, as (animals, 2)."""
        sums = np.column_stack([np.bincount(self.animal, along) for along in self.xy.T])
        return sums / np.bincount(self.animal)[:, None]

    def pooled_sd(self) -> float:
        """Return the SD of the locations about their animals' means, along one axis."""
        squares = ((self.xy - self.mean_locations()[self.animal]) ** 2).sum()
        degrees_of_freedom = max(len(self.animal) - self.animal.max() - 1, 1)
        return float(np.sqrt(squares / (2 * degrees_of_freedom)))


def read_detections(study: Study, space: Space, detector: str) -> Detections:
    """Return the study's detections. Only a count detector tells one in a trap on an occasion from several."""
    assert study.record_animal is not None
    records = np.column_stack([study.record_animal, space.occasion, space.place])
    distinct, first_row, which = np.unique(records, axis=0, return_index=True, return_inverse=True)
    animal, occasion, trap = distinct.T
    times = np.bincount(which.ravel(), space.times).astype(int) if detector == COUNT else np.ones(len(distinct), int)
    detections = Detections(animal, occasion, trap, times, xy=study.capture_points[first_row])
    if detector == MULTI:
        _refuse_two_traps_at_once(study, space, detections, first_row)
    return detections


def _refuse_two_traps_at_once(study: Study, space: Space, detections: Detections, first_row: Array) -> None:
    """Refuse an animal in two traps on one occasion. `first_row` has each detection's row of the study's records."""
    assert study.records is not None
    problems = Problems()
    for at in np.flatnonzero((np.diff(detections.animal) == 0) & (np.diff(detections.occasion) == 0)):
        earlier, later = np.sort(first_row[at : at + 2])
        trap_rows = space.row[study.stratum[detections.animal[at]]]
        earlier_trap, later_trap = (space.names[trap_rows[space.place[row]]] for row in (earlier, later))
        problems.add(
            f"{study.records.where(later)}: this animal is in two traps on occasion {detections.occasion[at] + 1}: "
            f"'{later_trap}', and '{earlier_trap}' on line {study.records.lines[earlier]}. A multi-catch trap holds "
            "it. Correct one row, or for cameras and hair snares set space.detector: proximity."
        )
    problems.raise_any()
