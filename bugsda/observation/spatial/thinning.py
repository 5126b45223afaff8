"""Thinning a sum to a few weighted parts that give the whole of it, over a range of parameters.

Across the posterior, an animal's integrand changes in only a few ways. So non-negative least squares can find about
as many cells that sum it just as well (empirical cubature). Likewise the log chances of hundreds of records change in
only a few tens of ways, so about as many records can stand for them all. quadrature.py checks both.
"""

import numpy as np

from bugsda.arrays import Array
from bugsda.observation.spatial.grid import Detectability, FieldGrid, Window

# The SD, against 1, of the least way of changing that is matched. An error for the animals never caught counts n times.
ACCURACY = 1e-4
UNSEEN_ACCURACY = 1e-6
RECORD_ACCURACY = 3e-4


def _fewer(ways: Array, weights: Array) -> Array:
    """Return weights, of which most are 0, that have these weights' sums along the `ways`: (ways, parts)."""
    from scipy.optimize import nnls

    if len(ways) >= 0.75 * len(weights):
        return weights
    try:
        fewer, _ = nnls(ways, ways @ weights)
    except RuntimeError:  # it did not converge
        return weights
    return fewer


def _factors(parts: Array, accuracy: float) -> Array:
    """Return a factor for each cell's share. `parts` is (draws, cells), and each row adds up to 1."""
    mass = parts.mean(axis=0) + 1e-300
    ratios = parts / mass
    values, vectors = np.linalg.eigh(parts @ ratios.T / len(parts))
    counts = values > accuracy**2
    ways = (vectors[:, counts] / np.sqrt(values[counts])).T @ ratios
    return _fewer(ways, mass) / mass


def thinned_records(log_chance: Array, times: Array) -> Array:
    """Return how many times each record is to count. `log_chance` is (draws, records)."""
    _, sds, ways = np.linalg.svd(log_chance / np.sqrt(len(log_chance)), full_matrices=False)
    ways = ways[sds > RECORD_ACCURACY]
    if 2 * len(ways) > len(log_chance):  # too few draws to show all the ways
        return times
    return _fewer(ways, times)


def thinned_field(whole: FieldGrid, at: Detectability, level: int) -> FieldGrid:
    """Return the field with windows that suit these draws. Each level adds a digit of accuracy."""
    windows = []
    for (integral, window), parts in zip(whole, whole.parts(at), strict=True):
        accuracy = ACCURACY / 10 ** (level - 1) if integral.footprint else UNSEEN_ACCURACY
        factors = _factors(parts, accuracy)
        kept = np.flatnonzero(factors)
        windows.append(Window(window.cell[kept], window.share[kept] * factors[kept]))
    return FieldGrid(whole.field, whole.grid, whole.profiles, windows)
