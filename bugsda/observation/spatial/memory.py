"""Rough estimates of the memory that a grid of activity centres needs."""

import numpy as np

from bugsda.model.likelihood import Rule
from bugsda.observation.spatial.grid import NARROWEST_AT
from bugsda.observation.spatial.integrals import GridIntegrals
from bugsda.observation.spatial.records import DistinctRecords

# About the most that JAGS needs in each cell of an integral: for a summand of a factor, and for each trap summed in it.
SUMMAND_BYTES = 5000.0
TRAP_BYTES = 100.0


def grid_bytes(distinct: DistinctRecords, rule: Rule) -> float:
    """Return about the most that a grid and its integrals need in NumPy, before any array is made."""
    grid_cells = [layout.most_cells(rule["spacing"], rule["reach"]) for layout in distinct.layouts]
    cells_if_caught_once = np.pi * (rule["reach"] / rule["spacing"] + 1) ** 2
    total = 0.0
    for layout, cells in zip(distinct.layouts, grid_cells, strict=True):
        total += cells * (16 * len(layout.traps) / len(layout.symmetries) + 100)
    for own in distinct.seen.sets:
        for integral in own.integrals:
            captures = min(sum(integral.times), NARROWEST_AT)
            cells = cells_if_caught_once / captures ** (2 / distinct.setup.kernel.power)
            total += 90 * min(grid_cells[own.layout], cells)
    return total


def jags_bytes(sets: list[GridIntegrals]) -> float:
    """Return about the most that these integrals need in the collapsed form."""
    total = 0.0
    for own in sets:
        traps = 0 if own.grid.setup.sums_depend_on_sigma_alone else len(own.grid.layout.traps)
        for integral, cells in own:
            summands = sum(len(factor.summands) for factor, _ in integral.factors)
            total += len(cells.cell) * summands * (SUMMAND_BYTES + TRAP_BYTES * traps)
    return total
