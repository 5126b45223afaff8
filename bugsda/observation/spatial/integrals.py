"""Integrals over the activity centre, as sums over the cells of a grid.

With the factors of factors.py, the integral for an animal that was caught is

    the sum over cells c of  share[c] x (the product of its captures' kernels at c) x (that of its factors at c)

where share[c] is the cell's part of the state space. For an animal never caught, 1 - (the product of its factors) is
summed instead. That is the chance of any capture, which is 0 beyond the grid's reach.

Values in cells are (draws, cells), and each integral has its own cells.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, quick_exp
from bugsda.observation.spatial.factors import ChanceFactor, Exposure, Integral
from bugsda.observation.spatial.grid import DetectionParameters, LayoutGrid, SummedCells
from bugsda.observation.spatial.pooling import PooledUsage
from bugsda.observation.spatial.records import IntegralSet
from bugsda.observation.spatial.trap_sums import CACHED, sums_over_traps

MOST_HELD = 5_000_000  # numbers, for a whole set of integrals
COMMON = 4  # integrals, from which a factor that they share is worked out once for the whole set


class Integrand(NamedTuple):
    """What an integral sums, divided by a scale that keeps it from underflowing."""

    values: Array  # (draws, cells)
    log_scale: Array  # (draws,)


class Shared(NamedTuple):
    """What the integrals of a set have in common, each as (draws, distinct cells that any of them needs)."""

    sums: dict[Exposure, Array]  # over the traps
    minus_logs: dict[ChanceFactor, Array]  # of the common factors


class GridIntegrals:
    """A set of integrals on one grid, each with the cells that it is summed over."""

    def __init__(
        self, of: IntegralSet, grid: LayoutGrid, pooled_usages: list[PooledUsage], summed_cells: list[SummedCells]
    ) -> None:
        self._set = of
        self._pooled_usages = pooled_usages
        self.integrals = of.integrals
        self.sigma_row = of.sigma_row
        self.grid = grid
        self.summed_cells = summed_cells
        self._precision = grid.precision(sum(len(cells.cell) for cells in summed_cells))

        image_of = grid.cells.image_of
        is_needed = np.zeros(len(grid.cells.distinct), bool)
        for cells in summed_cells:
            is_needed[image_of[cells.cell]] = True
        self._shared_cells = grid.cells.distinct[is_needed]  # `Shared` is worked out in these alone
        self._shared_position = (np.cumsum(is_needed) - 1)[image_of]  # (cells,): of each one's image among them

    def __iter__(self) -> Iterator[tuple[Integral, SummedCells]]:
        return zip(self.integrals, self.summed_cells, strict=True)

    def over(self, summed_cells: list[SummedCells]) -> "GridIntegrals":
        """Return the same integrals, summed over other cells."""
        return GridIntegrals(self._set, self.grid, self._pooled_usages, summed_cells)

    def log_integrals(self, at: DetectionParameters) -> Array:
        """Return the log of each integral, as (draws, integrals)."""
        logs = [
            np.log(integrand.values @ cells.share) + integrand.log_scale
            for cells, integrand in zip(self.summed_cells, self._integrands(at), strict=True)
        ]
        return np.column_stack(logs)

    def centre_chances(self, at: DetectionParameters) -> Iterator[Array]:
        """Yield each cell's part in each integral, as (draws, cells): the chance that the animal's centre is there."""
        for cells, (values, _) in zip(self.summed_cells, self._integrands(at), strict=True):
            yield values * cells.share / (values @ cells.share)[:, None]

    def _integrands(self, at: DetectionParameters) -> Iterator[Integrand]:
        shared = self._shared(at)
        for integral, cells in self:
            logs = self._log_product(integral, cells.cell, at, shared)
            if integral.captures:
                top = np.maximum(logs.max(axis=1), -1e300)
                logs -= top[:, None]
                yield Integrand(quick_exp(logs, self._precision), log_scale=top)
            else:
                yield Integrand(-np.expm1(logs) + 1e-300, log_scale=np.zeros(len(logs)))

    def _log_product(self, integral: Integral, cell: Array, at: DetectionParameters, shared: Shared) -> Array:
        """Return the log of the product of the captures' kernels and the factors, as (draws, cells)."""
        position = self._shared_position[cell]
        traps = integral.traps
        distance = self.grid.powered_distance(cell, traps)

        def exposure_in_cells(exposure: Exposure) -> Array:
            if exposure.is_sum:
                return shared.sums[exposure].take(position, axis=1, mode="clip")
            return quick_exp(np.outer(-at.steepness, distance[:, traps.index(exposure.number)]), self._precision)

        total = np.outer(-at.steepness, distance @ integral.times)
        exposures: dict[Exposure, Array] = {}
        for factor, power in integral.factors:
            if factor in shared.minus_logs:
                minus_log = shared.minus_logs[factor].take(position, axis=1, mode="clip")
            else:
                new = {summand.exposure for summand in factor.summands} - exposures.keys()
                exposures |= {exposure: exposure_in_cells(exposure) for exposure in new}
                minus_log = factor.minus_log(exposures, at.multiple, self._precision)
            total -= minus_log if power == 1 else power * minus_log
        return total

    # The rest is for speed: what the integrals have in common is worked out once.

    def _shared(self, at: DetectionParameters) -> Shared:
        usages = [self._pooled_usages[exposure.number] for exposure in self._summed_exposures]
        by_usage = sums_over_traps(self.grid, self._shared_cells, usages, at).swapaxes(0, 1)
        sums = dict(zip(self._summed_exposures, np.ascontiguousarray(by_usage), strict=True))
        return Shared(sums, {factor: factor.minus_log(sums, at.multiple, float) for factor in self._common_factors})

    @cached_property
    def _summed_exposures(self) -> list[Exposure]:
        return sorted({exposure for integral in self.integrals for exposure in integral.summed_exposures})

    @cached_property
    def _common_factors(self) -> list[ChanceFactor]:
        uses = Counter(factor for integral in self.integrals for factor, _ in integral.factors)
        return [factor for factor, count in uses.items() if count >= COMMON and factor.is_symmetric]

    @property
    def draws_at_a_time(self) -> int:
        """The number that keeps one integral's arrays in the cache, if enough to share the work on its distances."""
        mean_cells = np.mean([len(cells.cell) for cells in self.summed_cells])
        shared_numbers = len(self._shared_cells) * (len(self._summed_exposures) + len(self._common_factors))
        return max(1, int(min(max(CACHED / 2 / mean_cells, 25), MOST_HELD / shared_numbers)))
