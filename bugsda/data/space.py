"""Where the traps stood, where each capture was made, and where the habitat is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.data.table import Table


@dataclass(eq=False)
class Habitat:
    """Equal square cells."""

    corner: Array  # the x and y of the lower left corner of cell (0, 0)
    side: float
    cells: Array  # (cells, 2): each one's column and row, from 0

    @property
    def midpoints(self) -> Array:
        return self.corner + (self.cells + 0.5) * self.side


@dataclass
class Space:
    traps: Table  # a row for each trap, or for each stratum and trap
    names: list[str]  # of those rows
    xy: Array
    usage: Array  # (rows, occasions)
    row: Array  # (strata, places): the rows of a stratum's traps from west to east, and then -1
    # For each of the study's records:
    place: Array
    occasion: Array
    times: Array  # the detections that it stands for
    habitats: list[Habitat]  # none without a mask
    habitat: Array  # each stratum's

    @cached_property
    def filled(self) -> Array:
        """As `row`, with the stratum's first trap standing in the places that it lacks."""
        return np.where(self.row >= 0, self.row, self.row[:, :1])

    @cached_property
    def location(self) -> Array:
        """(strata, places, 2)."""
        return self.xy[self.filled]

    @cached_property
    def effort(self) -> Array:
        """(strata, occasions, places): the usage, which is 0 where there is no trap."""
        return (self.usage[self.filled] * (self.row >= 0)[..., None]).swapaxes(1, 2)

    @cached_property
    def spacing(self) -> float:
        return trap_spacing([self.xy[rows[rows >= 0]] for rows in np.unique(self.row, axis=0)])


def distances(a: Array, b: Array) -> Array:
    """(a's points, b's points)."""
    return np.sqrt((a[:, None, 0] - b[:, 0]) ** 2 + (a[:, None, 1] - b[:, 1]) ** 2)


def to_nearest(points: Array, others: Array, rank: int = 1) -> Array:
    from scipy.spatial import KDTree

    return KDTree(others).query(points, [rank])[0][:, 0]


def trap_spacing(arrays: list[Array]) -> float:
    """The median distance from a trap to the next one in its array; infinite if every array is one point."""
    points = [np.unique(xy, axis=0) for xy in arrays]
    gaps = np.concatenate([to_nearest(xy, xy, 2) for xy in points])
    return float(np.median(gaps[np.isfinite(gaps)])) if np.isfinite(gaps).any() else np.inf


def moves(animal: Array, occasion: Array, xy: Array) -> tuple[Array, Array]:
    """The distances between each animal's successive captures, with the capture that ends each."""
    order = np.lexsort((occasion, animal))
    again = animal[order[1:]] == animal[order[:-1]]
    return np.hypot(*np.diff(xy[order], axis=0).T)[again], order[1:][again]
