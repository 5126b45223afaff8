"""A layout's grid of activity centres: the distances to the traps, and the cells that each integral is summed over.

The kernel at distance d is exp(-(d / sigma)^power / power). It is written exp(-steepness x powered distance), where
steepness is sigma^-power and the powered distance is d^power / power, since the second does not change between draws.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, quick_exp
from bugsda.observation.spatial.factors import CapturesByTrap, Integral
from bugsda.observation.spatial.layout import Cells, Layout
from bugsda.observation.spatial.setup import Setup

NARROWEST_AT = 4  # captures, beyond which the ground that an animal is summed over shrinks no further
SINGLE_FROM = 3000  # numbers for each draw, under which single precision is never used


@dataclass
class SummedCells:
    """The cells that one integral is summed over."""

    cell: Array  # (cells,): their numbers in the grid
    share: Array  # (cells,): of the state space, that each stands for


@dataclass
class DetectionParameters:
    """The parameters that the chance of a record given its centre depends on."""

    steepness: Array  # (draws, rows of sigma's design), or (draws,) once a row is selected
    baseline: Array  # (draws, baselines)
    multiple: Array  # (draws, multiples)

    def select(self, sigma_row: int, draws: Array | slice = slice(None)) -> "DetectionParameters":
        """Return those of one row of sigma's design, at these draws."""
        return DetectionParameters(self.steepness[draws, sigma_row], self.baseline[draws], self.multiple[draws])


@dataclass(eq=False)
class LayoutGrid:
    """A layout with the cells of its grid."""

    setup: Setup
    layout: Layout
    cells: Cells
    reach: float  # in metres
    animals: int  # that were caught on this layout

    @cached_property
    def _coordinates(self) -> Array:
        """The midpoints' x and y, as (2, cells)."""
        return np.ascontiguousarray(self.cells.xy.T)

    def powered_distance(self, cell: Array | slice, trap: Array | list[int] | slice = slice(None)) -> Array:
        """Return the powered distances from these cells to these traps, as (cells, traps)."""
        x, y = self._coordinates
        trap_x, trap_y = self.layout.traps[trap].T
        squares = np.subtract.outer(trap_x, x[cell]) ** 2 + np.subtract.outer(trap_y, y[cell]) ** 2
        power = self.setup.kernel.power
        return (squares ** (power / 2) / power).T

    def kernel(self, steepness: Array, distance: Array) -> Array:
        """Return the kernel at these powered distances, with the draws on a new first axis."""
        return quick_exp(np.multiply.outer(-steepness, distance), self.precision(distance.size))

    def summed_cells(self, integrals: list[Integral]) -> list[SummedCells]:
        """Return each integral's cells: those where its captures' kernels are within reach of their highest product.

        Many captures make that product narrow, but the traps that did not catch the animal can then hold its centre
        far from there, so the cells stop getting fewer. An animal never caught has all the distinct cells.
        """
        traps = {trap for integral in integrals for trap in integral.traps}
        to_trap = {trap: self.powered_distance(slice(None), [trap])[:, 0] for trap in traps}
        farthest = self.setup.powered(np.array(self.reach))
        found: dict[CapturesByTrap, SummedCells] = {(): SummedCells(self.cells.distinct, self.cells.distinct_share)}
        for integral in integrals:
            if integral.captures not in found:
                distance = sum(times * to_trap[trap] for trap, times in integral.captures)
                limit = np.min(distance) + farthest * max(1, sum(integral.times) / NARROWEST_AT)
                cell = np.flatnonzero(distance <= limit).astype(np.int32)
                found[integral.captures] = SummedCells(cell, self.cells.share[cell])
        return [found[integral.captures] for integral in integrals]

    def precision(self, numbers: int) -> type:
        """Return the precision in which to take exp and log of so many numbers for each draw.

        Single precision is four times as fast. But animals share its errors, which the search for the mode cannot
        bear, so the more animals there are, the more numbers it takes for those errors to cancel.
        """
        return np.float32 if numbers > max(SINGLE_FROM, (self.animals / 4) ** 2) else float
