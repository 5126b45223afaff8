"""Each stratum's state space: the ground on which its animals' activity centres may lie."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array
from bugsda.data.space import Habitat, Space


@dataclass
class StateSpaces:
    """For each stratum, a habitat mask, or else the traps' bounding rectangle with a buffer."""

    corner: Array  # (strata, 2): the lower left of the rectangle that holds each
    size: Array  # (strata, 2): its width and height
    habitat: list[Habitat | None]

    @classmethod
    def of(cls, space: Space, buffer: float) -> "StateSpaces":
        if space.habitats:
            corners = np.array([habitat.corner for habitat in space.habitats])
            sizes = np.array([(habitat.cells.max(axis=0) + 1) * habitat.side for habitat in space.habitats])
            return cls(corners[space.habitat], sizes[space.habitat], [space.habitats[at] for at in space.habitat])
        low = space.location.min(axis=1)
        high = space.location.max(axis=1)
        return cls(low - buffer, (high - low + 2 * buffer).round(6), [None for _ in low])

    @property
    def area(self) -> Array:
        """The area of each, in square metres."""
        area = self.size.prod(axis=1)
        for s, habitat in enumerate(self.habitat):
            if habitat:
                area[s] = len(habitat.cells) * habitat.side**2
        return area

    def draw(self, stratum: Array, rng: np.random.Generator) -> Array:
        """Return a uniform point in each of these strata, measured from its corner, as (points, 2)."""
        within = rng.random((len(stratum), 2))
        points = within * self.size[stratum]
        for s, habitat in enumerate(self.habitat):
            if habitat:
                own = np.flatnonzero(stratum == s)
                cell = rng.integers(len(habitat.cells), size=len(own))
                points[own] = (habitat.cells[cell] + within[own]) * habitat.side
        return points
