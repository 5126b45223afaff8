"""Where the traps stood, where each capture was made, and where the habitat is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.data.headings import with_stem
from bugsda.data.table import Table
from bugsda.errors import InputError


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

    def by_occasion(self, name: str) -> Table | None:
        """A covariate that has a column for each occasion, such as lure.1 to lure.10, or only one if it is constant.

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
        for at in np.flatnonzero(missing & is_set)[:1]:
            raise InputError(f"{table.where(at, columns[at % K])}: this trap was set, so it needs a value. Fill it in.")
        # Where a trap was not set any value does, so a gap takes the value of the first one that was.
        rows = np.where(missing, np.argmax(is_set), np.arange(len(table)))
        return table.take(rows)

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


def one_place(spacing: float) -> float:
    """How far apart two fixes of one trap may lie: 5% of the traps' spacing, and from 1 to 50 m where that allows."""
    return min(max(1, 0.05 * spacing), 0.3 * spacing, 50)


def moves(animal: Array, occasion: Array, xy: Array) -> tuple[Array, Array]:
    """The distances between each animal's successive captures, with the capture that ends each."""
    order = np.lexsort((occasion, animal))
    again = animal[order[1:]] == animal[order[:-1]]
    return np.hypot(*np.diff(xy[order], axis=0).T)[again], order[1:][again]
