"""A layout is the traps and the state space that some strata share. This file finds them, and cuts them into cells."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.data.space import Habitat, to_nearest
from bugsda.observation.spatial.pooling import Numbered
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.symmetry import Symmetry, no_symmetry, symmetries_of


@dataclass
class Cells:
    """The cells of a grid that are near the traps.

    Some are mirror images of each other under the layout's symmetries. The first of each such set is a distinct cell.
    """

    index: Array  # (cells, 2): the column and row
    step: Array  # (2,): a cell's width and height
    share: Array  # (cells,): of the state space
    distinct: Array  # (distinct cells,): their numbers among the cells
    image_of: Array  # (cells,): which of the distinct cells each is an image of
    distinct_share: Array  # (distinct cells,): of the state space, with all its images

    @cached_property
    def xy(self) -> Array:
        """The midpoints, as (cells, 2)."""
        return (self.index + 0.5) * self.step


class Lattice(NamedTuple):
    """Equal cells that cover a layout's rectangle."""

    step: Array  # (2,): a cell's width and height
    counts: Array  # (2,): the columns and the rows
    per_mask_cell: float  # how many lie along one cell of the mask; under 1 where those are merged

    def number(self, index: Array) -> Array:
        """Return the numbers, row by row, of the cells with these columns and rows."""
        return index @ [1, self.counts[0]]


@dataclass
class Layout:
    """The traps and state space that some strata share, with its lower left corner at 0."""

    traps: Array  # (traps, 2)
    size: Array  # (2,): the width and height
    habitat: Habitat | None
    area: float
    symmetries: dict[Symmetry, Array]  # those that change nothing, each with the trap that it takes each trap to

    def lattice(self, spacing: float) -> Lattice:
        """Return the lattice with cells no wider than this. A mask's cells are split or merged."""
        if self.habitat is None:
            counts = np.ceil(self.size / spacing - 1e-9).astype(int)
            return Lattice(self.size / counts, counts, per_mask_cell=1)
        side = self.habitat.side
        per_mask_cell = math.ceil(side / spacing - 1e-9) if spacing < side else 1 / (spacing // side)
        counts = np.ceil(self.size / side * per_mask_cell - 1e-9).astype(int)
        return Lattice(np.full(2, side / per_mask_cell), counts, per_mask_cell)

    def most_cells(self, spacing: float, reach: float) -> float:
        """Return a bound on the number of `cells`, without making them."""
        step = self.lattice(spacing).step
        in_one_box = np.prod(np.minimum(self.size, np.ptp(self.traps, axis=0) + 2 * reach) / step + 1)
        in_a_box_for_each_trap = len(self.traps) * np.prod(2 * reach / step + 2)
        return float(min(in_one_box, in_a_box_for_each_trap))

    def cells(self, spacing: float, reach: float) -> Cells:
        """Return the cells within `reach` of a trap. An animal whose centre is further off counts as never caught."""
        lattice = self.lattice(spacing)
        if self.habitat:  # a trap may lie outside it
            reach += to_nearest(self.traps, (self.habitat.cells + 0.5) * self.habitat.side).min()
        index = self._near_traps(lattice, max(reach, np.hypot(*lattice.step)))
        area = np.full(len(index), np.prod(lattice.step))
        if self.habitat:
            index, area = _in_habitat(self.habitat, lattice, index, area)
        images = [lattice.number(symmetry.image(index, lattice.counts - 1)) for symmetry in self.symmetries]
        _, distinct, image_of = np.unique(np.min(images, axis=0), return_index=True, return_inverse=True)
        return Cells(
            index=index,
            step=lattice.step,
            share=area / self.area,
            distinct=distinct,
            image_of=image_of,
            distinct_share=np.bincount(image_of, area) / self.area,
        )

    def _near_traps(self, lattice: Lattice, reach: float) -> Array:
        """Return the column and row of each cell whose midpoint is within reach of a trap, row by row.

        They are sought in a box round each trap, or in one round all the traps if that has fewer cells.
        """
        step, counts, _ = lattice
        low = np.clip((self.traps - reach) // step, 0, counts - 1).astype(int)
        high = np.clip((self.traps + reach) // step, 0, counts - 1).astype(int) + 1
        if np.prod(high.max(axis=0) - low.min(axis=0)) < np.prod(high - low, axis=1).sum():
            low = low.min(axis=0, keepdims=True)
            high = high.max(axis=0, keepdims=True)
        boxes = [
            np.add.outer(np.arange(bottom, top) * counts[0], np.arange(left, right))
            for (left, bottom), (right, top) in zip(low, high, strict=True)
        ]
        row, column = np.divmod(np.unique(np.concatenate(boxes, axis=None)), counts[0])
        index = np.column_stack([column, row])
        return index[to_nearest((index + 0.5) * step, self.traps).round(6) <= reach]


def _in_habitat(habitat: Habitat, lattice: Lattice, index: Array, area: Array) -> tuple[Array, Array]:
    """Return those of these cells that hold any habitat, and the area of it in each."""
    split = max(round(lattice.per_mask_cell), 1)
    merged = max(round(1 / lattice.per_mask_cell), 1)
    # Both are numbered on whichever is the coarser, the mask or the lattice.
    with_habitat, mask_cells = np.unique(lattice.number(habitat.cells // merged), return_counts=True)
    wanted = lattice.number(index // split)
    at = np.searchsorted(with_habitat, wanted).clip(max=len(with_habitat) - 1)
    is_habitat = with_habitat[at] == wanted
    return index[is_habitat], (area * mask_cells[at] / merged**2)[is_habitat]


def _trap_kinds(setup: Setup, s: int, traps: int) -> Array:
    """Return a number for each of a stratum's traps, which is the same for those alike in usage and in design."""
    rows = setup.rows[s][..., :traps]
    designs = rows.reshape(-1, rows.shape[-1]).T if rows.shape[-1] > 1 else np.zeros(traps)
    return distinct_rows(setup.space.effort[s, :, :traps].T, designs).which


def distinct_layouts(setup: Setup) -> tuple[list[Layout], Array]:
    """Return the distinct layouts, and the number of each stratum's."""
    spaces = setup.state_spaces
    area = spaces.area
    layouts: list[Layout] = []
    numbers = Numbered[Hashable]()
    of_stratum = np.zeros(setup.study.S, int)
    known = {}  # the symmetries, which are slow to find
    for s, habitat in enumerate(spaces.habitat):
        count = int((setup.space.row[s] >= 0).sum())
        traps = (setup.space.location[s, :count] - spaces.corner[s]).round(6)
        kind = _trap_kinds(setup, s, count)
        key = traps.tobytes(), kind.tobytes(), habitat
        if key not in known:
            known[key] = no_symmetry(count) if habitat else symmetries_of(traps, spaces.size[s], kind)
        of_stratum[s] = numbers[traps.tobytes(), tuple(known[key]), habitat]
        if of_stratum[s] == len(layouts):
            layouts.append(Layout(traps, spaces.size[s], habitat, area[s], symmetries=known[key]))
    return layouts, of_stratum
