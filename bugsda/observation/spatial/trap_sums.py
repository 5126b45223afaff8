"""Sums of the kernel over all the traps, which are most of the likelihood's work, arranged for speed.

`PooledUsage` says what each sum is. Every function here returns (draws, pooled usages, cells).
"""

from collections.abc import Iterator

import numpy as np

from bugsda.arrays import Array
from bugsda.observation.spatial.grid import DetectionParameters, LayoutGrid
from bugsda.observation.spatial.pooling import PooledUsage

CACHED = 150_000  # numbers in a working array that stays in the processor's cache


def sums_over_traps(grid: LayoutGrid, cell: Array, usages: list[PooledUsage], at: DetectionParameters) -> Array:
    """Return the exposure of a centre in each of these cells to all the traps, under each of these usages."""
    if grid.setup.is_logit_by_trap:
        return _sums_of_logs(grid, cell, usages, at)
    traps = len(grid.layout.traps)
    effort = np.array([usage.by_trap(traps) for usage in usages])
    baseline = at.baseline[:, [usage.baseline[:traps] for usage in usages]]
    trap_weight = effort * (baseline / baseline[..., :1])  # (draws, usages, traps)
    return _sums_of_kernels(grid, cell, trap_weight, at.steepness)


def _in_turns(draws: int, width: int) -> Iterator[slice]:
    """Split the draws so that a working array with `width` numbers for each stays in the cache."""
    step = max(CACHED // width, 1)
    return (slice(start, start + step) for start in range(0, draws, step))


def _sums_of_kernels(grid: LayoutGrid, cell: Array, trap_weight: Array, steepness: Array) -> Array:
    """Return the sums of trap_weight x kernel.

    The half-normal kernel is a product of one in x and one in y, which saves work if the cells fill most of their
    rows and columns.
    """
    x, column = np.unique(grid.cells.xy[cell, 0], return_inverse=True)
    y, row = np.unique(grid.cells.xy[cell, 1], return_inverse=True)
    draws, usages, _ = trap_weight.shape
    sums = np.empty((draws, usages, len(cell)))
    if grid.setup.kernel.power != 2 or len(x) * len(y) > 20 * len(cell):
        distance = grid.powered_distance(cell).T
        for some in _in_turns(draws, distance.size):
            sums[some] = trap_weight[some] @ grid.kernel(steepness[some], distance)
        return sums
    squares_x = np.subtract.outer(x, grid.layout.traps[:, 0]) ** 2 / 2  # (columns, traps)
    squares_y = np.subtract.outer(grid.layout.traps[:, 1], y) ** 2 / 2  # (traps, rows)
    for some in _in_turns(draws, squares_x.size * usages):
        along_x = np.exp(np.multiply.outer(-steepness[some], squares_x))[:, None] * trap_weight[some, :, None]
        along_y = np.exp(np.multiply.outer(-steepness[some], squares_y))[:, None]
        sums[some] = (along_x @ along_y)[:, :, column, row]
    return sums


def _sums_of_logs(grid: LayoutGrid, cell: Array, usages: list[PooledUsage], at: DetectionParameters) -> Array:
    """Return the sums of log(1 + w), which proximity detectors need under the logit link."""
    distance = grid.powered_distance(cell).T
    draws = len(at.steepness)
    sums = np.empty((draws, len(usages), len(cell)))
    for some in _in_turns(draws, distance.size):
        kernel = grid.kernel(at.steepness[some], distance)  # (draws, traps, cells)
        for number, usage in enumerate(usages):
            baseline = at.baseline[some][:, usage.baseline]  # (draws, traps)
            w = kernel[:, usage.trap] * (usage.effort * baseline[:, usage.trap])[..., None]
            sums[some, number] = usage.occasions @ np.log1p(w) / baseline[:, :1]
    return sums
