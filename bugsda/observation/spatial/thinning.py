"""Thinning each window to a few cells whose weights give the whole window's sum, over a range of parameters.

Across the posterior, an animal's integrand changes in only a few ways. So non-negative least squares can find about
as many cells that sum it just as well (empirical cubature). JAGS then has a twentieth of the work.
"""

import numpy as np

from bugsda.arrays import Array
from bugsda.observation.spatial.grid import Detectability, FieldGrid, Window

# The SD, against 1, of the least way of changing that is matched. An error for the animals never caught counts n times.
ACCURACY = 1e-4
UNSEEN_ACCURACY = 1e-6


def _factors(parts: Array, accuracy: float) -> Array:
    """Return a factor for each cell's share, of which most are 0. `parts` is (draws, cells), and each row adds to 1."""
    from scipy.optimize import nnls

    mass = parts.mean(axis=0) + 1e-300
    ratios = parts / mass
    values, vectors = np.linalg.eigh(parts @ ratios.T / len(parts))
    counts = values > accuracy**2
    ways = (vectors[:, counts] / np.sqrt(values[counts])).T @ ratios
    if 2 * len(ways) >= len(mass):
        return np.ones(len(mass))
    try:
        weights, _ = nnls(ways, ways @ mass)
    except RuntimeError:  # it did not converge
        return np.ones(len(mass))
    return weights / mass


def thinned_field(whole: FieldGrid, at: Detectability, level: int) -> FieldGrid:
    """Return the field with windows that suit these draws. Each level adds a digit of accuracy."""
    windows = []
    for (integral, window), parts in zip(whole, whole.parts(at), strict=True):
        accuracy = ACCURACY / 10 ** (level - 1) if integral.footprint else UNSEEN_ACCURACY
        factors = _factors(parts.T, accuracy)
        kept = np.flatnonzero(factors)
        windows.append(Window(window.cell[kept], window.share[kept] * factors[kept]))
    return FieldGrid(whole.field, whole.grid, whole.profiles, windows)
