"""A field's sums on one grid, in NumPy. The collapsed form's BUGS code works from the same arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, log_sum_runs, padded_rows, quick_exp
from bugsda.data.space import distances
from bugsda.observation.spatial.own_terms import OwnTerms, gain
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.state_space import Cells, Layout
from bugsda.observation.spatial.trials import GAIN, Field

MOST_WHOLE = 3_000_000  # footprints times cells


@dataclass
class Window:
    """The cells where an animal with one footprint may have its centre."""

    cell: Array
    distance: Array  # the sum of its captures' powered distances, less the least such sum
    least: float
    share: Array  # of the state space, that each stands for


@dataclass(eq=False)
class LayoutGrid:
    setup: Setup
    layout: Layout
    cells: Cells
    reach: float

    @cached_property
    def xy(self) -> Array:
        return self.cells.xy

    @cached_property
    def lines(self) -> list[tuple[Array, Array]]:
        """Along x and y: the distinct coordinates of the orbits' first cells, and each orbit's among them."""
        return [np.unique(along, return_inverse=True) for along in self.xy[self.cells.first].T]

    @cached_property
    def _distance(self) -> Array:
        return self.setup.powered(distances(self.xy[self.cells.first], self.layout.traps))

    def to_trap(self, trap: int, cell: Array) -> Array:
        return self.setup.powered(np.sqrt(((self.xy[cell] - self.layout.traps[trap]) ** 2).sum(axis=1)))

    def windows(self, field: Field) -> list[Window]:
        traps = {trap: at for at, trap in enumerate({trap for footprint in field.footprints for trap, _ in footprint})}
        to_trap, found = self.setup.powered(distances(self.layout.traps[list(traps)], self.xy)), []
        farthest = self.setup.powered(np.array(self.reach))
        for footprint in field.footprints:
            distance = np.dot([times for _, times in footprint], to_trap[[traps[trap] for trap, _ in footprint]])
            least = distance.min()
            cell = np.flatnonzero(distance <= least + farthest)
            found.append(Window(cell, distance[cell] - least, least, self.cells.share[cell]))
        return found

    def kernel(self, steepness: Array) -> Array:
        """(draws, orbits, traps)."""
        return quick_exp(np.multiply.outer(-steepness, self._distance), self._distance.size)

    def sums(self, steepness: Array, profiles: Array) -> Array:
        """(draws, profiles, orbits). The half-normal kernel is a product of one in x and one in y."""
        (x, column), (y, row) = self.lines
        if self.setup.kernel.power != 2 or len(x) * len(y) > 20 * len(column):
            return profiles @ self.kernel(steepness).swapaxes(1, 2)
        along_x, along_y = (
            np.exp(np.multiply.outer(-steepness / 2, np.subtract.outer(line, traps) ** 2))[:, None]
            for line, traps in zip((x, y), self.layout.traps.T, strict=True)
        )
        return ((along_x * profiles[:, :, None]) @ along_y.swapaxes(2, 3))[:, :, column, row]


class FieldGrid:
    """Its methods take 1 / sigma^power, all the rates, and the field's own profiles, for some draws."""

    def __init__(self, field: Field, grid: LayoutGrid, windows: list[Window] | None = None) -> None:
        """`windows` are thinned ones, in place of the whole."""
        self._is_thinned = bool(windows)
        if windows:
            self.windows = windows
        self.field, self.grid, self.setup, self.orbits = field, grid, grid.setup, len(grid.cells.first)
        self.footprints = list(field.footprints)
        self.situation_profile, self.situation_rate = np.array(list(field.situations)).T
        self.group_term = padded_rows([[term for term, _ in group] for group in field.groups], 0)
        self.group_times = padded_rows([[times for _, times in group] for group in field.groups], 0)

    @cached_property
    def windows(self) -> list[Window]:
        return self.grid.windows(self.field)

    def pieces(self, kept: int = 1) -> Iterator[tuple[list[int], "FieldGrid"]]:
        """Each with the numbers of its integrals. A large field's are made anew each time, to spare the memory.

        `kept` is how many numbers the caller will keep for each cell of each window.
        """
        spots, cells = len(self.footprints), len(self.grid.cells.index) * (1 + kept // 10)
        if self._is_thinned or spots * cells < MOST_WHOLE:
            yield list(range(len(self.field.integrals))), self
            return
        for start in range(0, spots, step := max(MOST_WHOLE // 2 // cells, 1)):
            numbers, piece = self.field.piece(range(start, start + step))
            yield numbers, FieldGrid(piece, self.grid)

    def _log_rest(self, steepness: Array, rates: Array, profiles: Array, unseen: bool) -> tuple[Array, Array]:
        """(draws, groups, orbits): the sums of their terms. Also the profiles' sums of kernels."""
        situations, groups = self.field.unseen if unseen else (None, None)
        level, profile = rates[:, self.situation_rate[:situations], None], self.situation_profile[:situations]
        terms, sums = np.zeros((len(rates), len(profile), 2, self.orbits)), np.zeros((len(rates), 0))
        if self.setup.is_logit_by_trap:
            kernel = self.grid.kernel(steepness)
            for at, own in enumerate(profile):
                terms[:, at, 0] = -np.log1p(kernel * (level[:, at] * profiles[:, own])[:, None]).sum(axis=2)
        else:
            sums = self.grid.sums(steepness, profiles)
            terms[:, :, 0] = -self.setup.hazard(weight := level * sums[:, profile])
            if (self.group_term[:groups] % 2 == GAIN).any():
                terms[:, :, 1] = gain(weight)
        in_order, total = terms.reshape(len(rates), -1, self.orbits), np.zeros(1)
        for term, times in zip(self.group_term[:groups].T, self.group_times[:groups].T, strict=True):
            total = total + times[:, None] * in_order[:, term]
        return total, sums

    def caught(self, steepness: Array, rates: Array, profiles: Array) -> Array:
        """(draws, groups never caught, orbits): the chance of any capture."""
        return -np.expm1(self._log_rest(steepness, rates, profiles, True)[0])

    def detected(self, steepness: Array, rates: Array, profiles: Array) -> Array:
        return self.caught(steepness, rates, profiles) @ self.grid.cells.orbit_share

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array, Array]:
        """The integrals' windows, end to end: where each starts, and the cells, distances and places in `_log_rest`."""
        own = [self.windows[integral.footprint] for integral in self.field.integrals]
        lengths, cell = np.array([len(window.cell) for window in own]), np.concatenate([window.cell for window in own])
        group = np.repeat([integral.group for integral in self.field.integrals], lengths)
        distance = np.concatenate([window.distance for window in own])
        return np.cumsum(lengths) - lengths, cell, distance, group * self.orbits + self.grid.cells.orbit[cell]

    @cached_property
    def _log_share(self) -> Array | float:
        shares = np.concatenate([self.windows[integral.footprint].share for integral in self.field.integrals])
        return np.log(shares if np.ptp(shares) else shares[0])

    @cached_property
    def _own(self) -> OwnTerms:
        cells = [window.cell for window in self.windows]
        return OwnTerms(self.setup, self.field, cells, self.grid.cells.orbit, self.orbits, self.grid.to_trap)

    def log_pairs(self, steepness: Array, rates: Array, profiles: Array) -> Array:
        """(draws, pairs): the integrands, less the captures' rates and each footprint's least distance."""
        _, _, distance, place = self.pairs
        rest, sums = self._log_rest(steepness, rates, profiles, False)
        total = rest.reshape(len(rates), -1).take(place, axis=1, mode="clip")
        total += self._log_share
        total -= np.multiply.outer(steepness, distance)
        return total + self._own(steepness, rates, sums) if self.field.weights else total

    @cached_property
    def least(self) -> Array:
        return np.array([self.windows[integral.footprint].least for integral in self.field.integrals])

    def log_integrals(self, steepness: Array, rates: Array, profiles: Array) -> Array:
        return log_sum_runs(self.log_pairs(steepness, rates, profiles), self.pairs[0]) - np.outer(steepness, self.least)

    def width(self, unseen: bool) -> int:
        """Of the working arrays for one draw."""
        situations, groups = self.field.unseen if unseen else (len(self.field.situations), len(self.field.groups))
        width = self.orbits * (len(self.grid.layout.traps) + 2 * situations + groups)
        own = self._own.size if self.field.weights and not unseen else 0
        return width if unseen else width + len(self.pairs[1]) + own
