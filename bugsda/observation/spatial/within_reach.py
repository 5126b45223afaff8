"""The ground within the traps' reach. The fit checks simulate only its animals, since no others are ever caught."""

import numpy as np

from bugsda.arrays import Array
from bugsda.observation.spatial.records import DistinctRecords

CELLS = 4  # along the reach, where there is no mask


class WithinReach:
    """Equal cells that cover all of the state space that is within `reach` metres of a trap."""

    def __init__(self, distinct: DistinctRecords, reach: float) -> None:
        self._layout = distinct.layout
        self._cells = []
        for layout in distinct.layouts:
            side = layout.habitat.side if layout.habitat else reach / CELLS
            self._cells.append(layout.cells(side, reach + side))
        shares = np.array([cells.share.sum() for cells in self._cells])
        self.share = np.minimum(shares, 1)[distinct.layout]  # (strata,): of each one's state space

    def draw(self, stratum: Array, rng: np.random.Generator) -> Array:
        """Return a uniform point on this ground in each of these strata, measured from its corner, as (points, 2)."""
        points = rng.random((len(stratum), 2))
        layout = self._layout[stratum]
        for number, cells in enumerate(self._cells):
            own = np.flatnonzero(layout == number)
            cell = rng.integers(len(cells.index), size=len(own))
            points[own] = (cells.index[cell] + points[own]) * cells.step
        return points
