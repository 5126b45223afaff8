"""Thinning a sum to a few weighted parts that give the whole of it, over a range of parameters. It is only for speed.

Across the posterior, an animal's integrand changes in only a few directions. So non-negative least squares can find
about as many cells that sum it just as well (empirical cubature). Likewise the log chances of hundreds of records
change in only a few tens of directions, so about as many records can stand for them all. quadrature.py checks both.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.model.likelihood import Rule
from bugsda.observation.spatial.grid import DetectionParameters, SummedCells
from bugsda.observation.spatial.integrals import GridIntegrals
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.records import DistinctRecords, Options

# The SD, against 1, of the least direction that is matched. An error for the animals never caught counts n times.
ACCURACY = 1e-4
UNSEEN_ACCURACY = 1e-6
RECORD_ACCURACY = 3e-4
RECORD_LEVEL = 8  # of the draws that records are thinned for, which are cheap once the cells are thinned


class ThinnedLikelihood(SpatialLikelihood):
    """The likelihood on one grid, with its cells thinned. If the rule has `few_records`, JAGS's records are too.

    `draws_for` gives the draws that these must suit, and gives more of them for a higher level.
    """

    def __init__(
        self, model: Description, rule: Rule, distinct: DistinctRecords, draws_for: Callable[[int], Draws]
    ) -> None:
        super().__init__(model, rule, distinct)
        self._draws_for = draws_for

    @property
    def whole(self) -> SpatialLikelihood:
        return SpatialLikelihood(self.model, self.rule, self.distinct)

    @cached_property
    def record_times(self) -> Array:
        times = self.whole.record_times
        if not self.rule.get("few_records"):
            return times
        return _thinned_records(self.log_records(self._draws_for(RECORD_LEVEL)), times)

    def _on_grid(self, options: Options) -> Iterator[GridIntegrals]:
        level = self.rule["thinned"]
        at = self._detection_parameters(self._draws_for(level))
        for whole in super()._on_grid(options):
            yield _thinned_cells(whole, at.select(whole.sigma_row), level)


def _fewer(directions: Array, weights: Array) -> Array:
    """Return weights, of which most are 0, that have these weights' sums along the directions: (directions, parts)."""
    from scipy.optimize import nnls

    if len(directions) >= 0.75 * len(weights):
        return weights
    try:
        fewer, _ = nnls(directions, directions @ weights)
    except RuntimeError:  # it did not converge
        return weights
    return fewer


def _share_multipliers(chances: Array, accuracy: float) -> Array:
    """Return a multiplier for each cell's share. `chances` is (draws, cells), and each row adds up to 1."""
    mass = chances.mean(axis=0) + 1e-300
    ratios = chances / mass
    variances, vectors = np.linalg.eigh(chances @ ratios.T / len(chances))
    is_matched = variances > accuracy**2
    directions = (vectors[:, is_matched] / np.sqrt(variances[is_matched])).T @ ratios
    return _fewer(directions, mass) / mass


def _thinned_cells(whole: GridIntegrals, at: DetectionParameters, level: int) -> GridIntegrals:
    """Return the integrals over a few cells that suit these draws. Each level adds a digit of accuracy."""
    thinned = []
    for (integral, cells), chances in zip(whole, whole.centre_chances(at), strict=True):
        accuracy = ACCURACY / 10 ** (level - 1) if integral.captures else UNSEEN_ACCURACY
        multipliers = _share_multipliers(chances, accuracy)
        kept = np.flatnonzero(multipliers)
        thinned.append(SummedCells(cells.cell[kept], cells.share[kept] * multipliers[kept]))
    return whole.over(thinned)


def _thinned_records(log_chance: Array, times: Array) -> Array:
    """Return how many times each record is to count. `log_chance` is (draws, records)."""
    _, sds, directions = np.linalg.svd(log_chance / np.sqrt(len(log_chance)), full_matrices=False)
    directions = directions[sds > RECORD_ACCURACY]
    if 2 * len(directions) > len(log_chance):  # too few draws to show all the directions
        return times
    return _fewer(directions, times)
