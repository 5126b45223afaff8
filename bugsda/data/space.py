"""Where the traps stood, where each capture was made, and where the habitat is."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.data.headings import with_stem
from bugsda.data.table import Table
from bugsda.errors import InputError


@dataclass(eq=False)
class Habitat:
    """A mask: the equal square cells in which animals may have their activity centres."""

    corner: Array  # the x and y of the lower left corner of cell (0, 0)
    side: float
    cells: Array  # (cells, 2): each one's column and row, from 0

    @property
    def midpoints(self) -> Array:
        """The x and y of the middle of each cell, (cells, 2)."""
        return self.corner + (self.cells + 0.5) * self.side


@dataclass
class Space:
    """The traps of a spatial study, the trap of each capture, and the habitat.

    A place is a trap's position among its stratum's, from west to east.
    """

    traps: Table  # a row for each trap, or for each stratum and trap
    names: list[str]  # of those rows
    xy: Array  # (rows, 2), in metres
    usage: Array  # (rows, occasions)
    row: Array  # (strata, places): the rows of a stratum's traps from west to east, and then -1
    # Each of these three is (records,).
    place: Array
    occasion: Array
    times: Array  # the detections that it stands for
    habitats: list[Habitat]  # none without a mask
    habitat: Array  # (strata,): which of the habitats each has

    @cached_property
    def filled(self) -> Array:
        """The array `row`, with a stratum's first trap standing in the places that it lacks."""
        return np.where(self.row >= 0, self.row, self.row[:, :1])

    @cached_property
    def location(self) -> Array:
        """The x and y of each stratum's traps, (strata, places, 2)."""
        return self.xy[self.filled]

    @cached_property
    def effort(self) -> Array:
        """The usage, (strata, occasions, places). It is 0 where there is no trap."""
        has_trap = self.row >= 0
        return (self.usage[self.filled] * has_trap[..., None]).swapaxes(1, 2)

    def by_occasion(self, name: str) -> Table | None:
        """Return a covariate that has a column for each occasion, such as lure.1 to lure.10, or one if it is constant.

        The table has a row for each trap and occasion, in that order. There is none if no such columns exist.
        """
        columns = with_stem(self.traps.columns, name)
        K = self.usage.shape[1]
        if not columns:
            return None
        if len(columns) == 1:
            columns *= K
        if len(columns) != K:
            raise InputError(
                f"{self.traps.name} has {len(columns)} columns for '{name}' ({columns[0]} to {columns[-1]}), and the "
                f"study has {K} occasions. Give it one for each."
            )
        table = self.traps.stacked(columns, name)
        missing = table.missing(name)
        is_set = self.usage.ravel() > 0
        if (missing & is_set).any():
            at = np.argmax(missing & is_set)
            raise InputError(f"{table.where(at, columns[at % K])}: this trap was set, so it needs a value. Fill it in.")
        # Where a trap was not set any value does, so a gap takes the value of the first one that was.
        rows = np.where(missing, np.argmax(is_set), np.arange(len(table)))
        return table.take(rows)

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbouring traps."""
        return trap_spacing([self.xy[rows[rows >= 0]] for rows in np.unique(self.row, axis=0)])


def distances(a: Array, b: Array) -> Array:
    """Return the distance from each point of `a` to each of `b`, (a's points, b's points)."""
    return np.sqrt((a[:, None, 0] - b[:, 0]) ** 2 + (a[:, None, 1] - b[:, 1]) ** 2)


def to_nearest(points: Array, others: Array, rank: int = 1) -> Array:
    """Return each point's distance to the nearest of `others`, or with a rank of 2 to the second nearest."""
    from scipy.spatial import KDTree

    distance, _ = KDTree(others).query(points, [rank])
    return distance[:, 0]


def trap_spacing(arrays: list[Array]) -> float:
    """Return the median distance from a trap to the next one in its array; infinite if every array is one point."""
    points = [np.unique(xy, axis=0) for xy in arrays]
    gaps = np.concatenate([to_nearest(xy, xy, rank=2) for xy in points])
    gaps = gaps[np.isfinite(gaps)]
    return float(np.median(gaps)) if len(gaps) else np.inf


def one_place(spacing: float) -> float:
    """Return how far apart two fixes of one trap may lie: 5% of the spacing, and from 1 to 50 m where that allows."""
    return min(max(1, 0.05 * spacing), 0.3 * spacing, 50)


class Moves(NamedTuple):
    """The moves between each animal's successive captures."""

    distance: Array  # (moves,)
    end: Array  # (moves,): the capture that ends each


def moves(animal: Array, occasion: Array, xy: Array) -> Moves:
    """Return the moves that these captures show. `animal` and `occasion` are (captures,), and `xy` is (captures, 2)."""
    order = np.lexsort((occasion, animal))
    same_animal = animal[order[1:]] == animal[order[:-1]]
    dx, dy = np.diff(xy[order], axis=0).T
    return Moves(distance=np.hypot(dx, dy)[same_animal], end=order[1:][same_animal])
