"""Thinning each window to a few cells whose weights give the whole window's sums, over a range of parameters.

Across the posterior, an animal's integrand changes in only a few ways. So non-negative least squares can find about
as many cells that sum it just as well (empirical cubature). JAGS then has a twentieth of the work.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bugsda.arrays import Array, log_sum_runs
from bugsda.observation.spatial.grid import FieldGrid, LayoutGrid, Window

# The SD, against 1, of the least way of changing that is matched. An error for the animals never caught counts n times.
ACCURACY, UNSEEN_ACCURACY = 1e-4, 1e-6
MOST_ROWS = 120  # of integrands, for the animals never caught


def _factors(parts: Array, accuracy: float) -> Array:
    """For each cell's share; most are 0. `parts` is (integrands, cells), and each row adds up to 1."""
    from scipy.optimize import nnls

    mass = parts.mean(axis=0) + 1e-300
    ratios = parts / mass
    values, vectors = np.linalg.eigh(parts @ ratios.T / len(parts))
    ways = (vectors / np.sqrt(np.maximum(values, 1e-300)))[:, values > accuracy**2].T @ ratios
    with suppress(RuntimeError):  # it did not converge
        return nnls(ways, ways @ mass)[0] / mass if 2 * len(ways) < len(mass) else np.ones(len(mass))
    return np.ones(len(mass))


def thinned_windows(whole: FieldGrid, log_pairs: Array, level: int) -> list[Window]:
    """`log_pairs` are the whole windows' integrands, at draws that span the range. Each level adds a digit."""
    starts, totals = whole.pairs[0], log_sum_runs(log_pairs, whole.pairs[0])
    integrals, windows = defaultdict(list), []
    for at, integral in enumerate(whole.field.integrals):
        integrals[integral.footprint].append(at)
    for spot, window in enumerate(whole.windows):
        own, rows = integrals[spot], []
        each = len(log_pairs) // min(len(own), 4)  # a window's integrals share the draws out
        for number, at in enumerate(own):
            draws = np.arange(number * each, (number + 1) * each) % len(log_pairs)
            rows.append(log_pairs[draws, starts[at] : starts[at] + len(window.cell)] - totals[draws, at, None])
        factors = _factors(np.exp(np.vstack(rows)), ACCURACY / 10 ** (level - 1))
        kept = np.flatnonzero(factors)
        windows.append(Window(window.cell[kept], window.distance[kept], window.least, (window.share * factors)[kept]))
    return windows


def thinned_shares(grid: LayoutGrid, caught: Array) -> Array:
    """For the orbits, with the same sums of `caught`, which is (integrands, orbits)."""
    share = grid.cells.orbit_share
    parts = caught[np.random.default_rng(0).permutation(len(caught))[:MOST_ROWS]] * share + 1e-300
    return share * _factors(parts / parts.sum(axis=1, keepdims=True), UNSEEN_ACCURACY)


def thinned_grid(grid: LayoutGrid, share: Array, windows: list[Window]) -> LayoutGrid:
    """With only the orbits that have such a share, or that these windows need."""
    cells = grid.cells
    kept = np.unique(np.concatenate([np.flatnonzero(share), *(cells.orbit[window.cell] for window in windows)]))
    orbit = np.searchsorted(kept, cells.orbit)
    return replace(grid, cells=replace(cells, orbit=orbit, first=cells.first[kept], orbit_share=share[kept]))
