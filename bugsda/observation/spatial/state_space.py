"""Each stratum's state space, and the grids that sum over it."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from bugsda.arrays import Array
from bugsda.data.space import Habitat, Space, to_nearest

# The ways to lay a rectangle on itself: whether x and y change places, and whether each is then reversed.
Turn = tuple[bool, bool, bool]
TURNS: list[Turn] = list(product((False, True), repeat=3))  # type: ignore[arg-type]


def turned(turn: Turn, points: Array, far: Array) -> Array:
    """`far` is the rectangle's upper right corner, and the lower left is 0."""
    points = points[..., ::-1] if turn[0] else points
    return np.where(turn[1:], far - points, points)


def turned_back(turn: Turn, points: Array, far: Array) -> Array:
    points = np.where(turn[1:], far - points, points)
    return points[..., ::-1] if turn[0] else points


@dataclass
class StateSpaces:
    corner: Array  # (strata, 2): the lower left of the rectangle that holds each
    size: Array  # its width and height
    habitat: list[Habitat | None]

    @classmethod
    def of(cls, space: Space, buffer: float) -> "StateSpaces":
        if space.habitats:
            own = [space.habitats[at] for at in space.habitat]
            size = np.array([(habitat.cells.max(axis=0) + 1) * habitat.side for habitat in space.habitats])
            return cls(np.array([habitat.corner for habitat in own]), size[space.habitat], list(own))
        low, high = space.location.min(axis=1), space.location.max(axis=1)
        return cls(low - buffer, (high - low + 2 * buffer).round(6), [None] * len(low))

    @property
    def area(self) -> Array:
        """In square metres."""
        return np.array(
            [len(h.cells) * h.side**2 if h else w * t for h, (w, t) in zip(self.habitat, self.size, strict=True)]
        )

    def draw(self, stratum: Array, rng: np.random.Generator) -> Array:
        """A uniform point in each of these strata, from its corner."""
        within = rng.random((len(stratum), 2))
        points = within * self.size[stratum]
        for s, habitat in enumerate(self.habitat):
            if habitat:
                own = np.flatnonzero(stratum == s)
                points[own] = (
                    habitat.cells[rng.integers(len(habitat.cells), size=len(own))] + within[own]
                ) * habitat.side
        return points


@dataclass
class Cells:
    """A grid's cells near the traps. Those that a symmetry of the layout lays on each other form an orbit."""

    index: Array  # (cells, 2): the column and row
    step: Array
    share: Array  # of the state space
    orbit: Array
    first: Array  # each orbit's first cell
    orbit_share: Array  # of the state space, in the sum for an animal never caught

    @cached_property
    def xy(self) -> Array:
        return (self.index + 0.5) * self.step


@dataclass
class Layout:
    """The traps and state space that some strata share, with its lower left corner at 0."""

    traps: Array  # (traps, 2)
    size: Array
    habitat: Habitat | None
    area: float
    symmetries: dict[Turn, Array]  # the turns that change nothing, each with the trap that it takes each trap to

    def lattice(self, spacing: float) -> tuple[Array, Array, float]:
        """The cells' width and height, their number along each axis, and how many lie along a cell of the mask."""
        if self.habitat is None:
            counts = np.ceil(self.size / spacing - 1e-9).astype(int)
            return self.size / counts, counts, 1
        side = self.habitat.side
        parts = math.ceil(side / spacing - 1e-9) if spacing < side else 1 / (spacing // side)
        return np.full(2, side / parts), np.ceil(self.size / side * parts - 1e-9).astype(int), parts

    def most_cells(self, spacing: float, reach: float) -> float:
        step = self.lattice(spacing)[0]
        boxes = len(self.traps) * np.prod(2 * reach / step + 2)
        return float(min(np.prod(np.minimum(self.size, np.ptp(self.traps, axis=0) + 2 * reach) / step + 1), boxes))

    def _near(self, step: Array, counts: Array, reach: float) -> Array:
        """The cells whose midpoints are within reach of a trap, by rows."""
        low = np.clip((self.traps - reach) // step, 0, counts - 1).astype(int)
        high = np.clip((self.traps + reach) // step, 0, counts - 1).astype(int) + 1
        if np.prod(high.max(axis=0) - low.min(axis=0)) < np.prod(high - low, axis=1).sum():
            low, high = low.min(axis=0)[None], high.max(axis=0)[None]
        boxes = [
            np.add.outer(np.arange(a[1], b[1]) * counts[0], np.arange(a[0], b[0]))
            for a, b in zip(low, high, strict=True)
        ]
        index = np.column_stack(np.divmod(np.unique(np.concatenate(boxes, axis=None)), counts[0])[::-1])
        return index[to_nearest((index + 0.5) * step, self.traps).round(6) <= reach]

    def cells(self, spacing: float, reach: float) -> Cells:
        """Centres further than `reach` from every trap count as never caught. A mask's cells are split or merged."""
        step, counts, parts = self.lattice(spacing)
        if self.habitat:  # a trap may lie outside it
            reach += to_nearest(self.traps, (self.habitat.cells + 0.5) * self.habitat.side).min()
        index = self._near(step, counts, max(reach, np.hypot(*step)))
        area = np.full(len(index), np.prod(step))
        if self.habitat:
            split, merged = max(round(parts), 1), max(round(1 / parts), 1)
            codes, times = np.unique(self.habitat.cells // merged @ [1, counts[0]], return_counts=True)
            wanted = index // split @ [1, counts[0]]
            at = np.searchsorted(codes, wanted).clip(max=len(codes) - 1)
            index, area = index[codes[at] == wanted], (area * times[at] / merged**2)[codes[at] == wanted]
        images = [turned(turn, index, counts - 1) @ [1, counts[0]] for turn in self.symmetries]
        _, first, orbit = np.unique(np.min(images, axis=0), return_index=True, return_inverse=True)
        return Cells(index, step, area / self.area, orbit, first, np.bincount(orbit, area) / self.area)


def symmetries(traps: Array, size: Array, kind: Array) -> dict[Turn, Array]:
    """The turns that take each trap to one of its own kind."""
    found, order = {TURNS[0]: np.arange(len(traps))}, np.lexsort((kind, *traps.round(4).T))
    for turn in TURNS[1:] if size[0] == size[1] else TURNS[1:4]:
        images = turned(turn, traps, size)
        image_order = np.lexsort((kind, *images.round(4).T))
        if np.abs(images[image_order] - traps[order]).max() < 1e-5 and (kind[image_order] == kind[order]).all():
            found[turn] = order[np.argsort(image_order)]
    return found
