"""The integrands of terms.py on a grid of centres, in NumPy."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, quick_exp
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.state_space import Cells, Layout
from bugsda.observation.spatial.terms import TINY, Footprint, Integral, Kind, Profile, Source, Term, captures_in
from bugsda.observation.spatial.trials import Field

CACHED = 150_000  # numbers in a working array that stays in the processor's cache
MOST_HELD = 5_000_000  # numbers, for a whole field
NARROWEST_AT = 4  # captures, beyond which an animal's window shrinks no further
COMMON = 4  # integrals, from which a term that they share is worked out once for the whole field
SINGLE_FROM = 3000  # numbers for each draw, under which single precision is never used


@dataclass
class Window:
    """The cells that one integral is summed over."""

    cell: Array
    share: Array  # of the state space, that each stands for


@dataclass
class Detectability:
    """The parameters that the integrands depend on. The kernel is exp(-steepness x powered distance)."""

    steepness: Array  # (draws, scales), or (draws,) for one field
    baseline: Array  # (draws, baselines)
    multiple: Array  # (draws, multiples)

    def of(self, field: Field, draws: Array | slice = slice(None)) -> "Detectability":
        """Return those of one field, at these draws."""
        return Detectability(self.steepness[draws, field.scale], self.baseline[draws], self.multiple[draws])


@dataclass(eq=False)
class LayoutGrid:
    """A layout with the cells of its grid."""

    setup: Setup
    layout: Layout
    cells: Cells
    reach: float
    animals: int  # that were caught on this layout

    @cached_property
    def _coordinates(self) -> Array:
        """(2, cells): the midpoints' x and y."""
        return np.ascontiguousarray(self.cells.xy.T)

    def distance(self, cell: Array | slice, place: Array | list[int] | slice = slice(None)) -> Array:
        """Return the powered distances from these cells to these traps, as (cells, traps)."""
        x, y = self._coordinates
        trap_x, trap_y = self.layout.traps[place].T
        squares = np.subtract.outer(trap_x, x[cell]) ** 2 + np.subtract.outer(trap_y, y[cell]) ** 2
        power = self.setup.kernel.power
        return (squares ** (power / 2) / power).T

    def windows(self, field: Field) -> list[Window]:
        """Return each integral's cells: those where its captures' kernels are within reach of their highest product.

        Many captures make that product narrow, but the traps that did not catch the animal can then hold its centre
        far from there, so the window shrinks no further. An animal never caught has the first cell of every orbit.
        """
        footprints = dict.fromkeys(integral.footprint for integral in field.integrals)
        places = {place for footprint in footprints for place, _ in footprint}
        to_trap = {place: self.distance(slice(None), [place])[:, 0] for place in places}
        farthest = self.setup.powered(np.array(self.reach))
        found: dict[Footprint, Window] = {(): Window(self.cells.first, self.cells.orbit_share)}
        for footprint in filter(None, footprints):
            distance = sum(times * to_trap[place] for place, times in footprint)
            limit = np.min(distance) + farthest * max(1, captures_in(footprint) / NARROWEST_AT)
            cell = np.flatnonzero(distance <= limit).astype(np.int32)
            found[footprint] = Window(cell, self.cells.share[cell])
        return [found[integral.footprint] for integral in field.integrals]

    def precision(self, numbers: int) -> type:
        """Return the precision in which to take exp and log of so many numbers for each draw.

        Single precision is four times as fast. But animals share its errors, which the search for the mode cannot
        bear, so the more animals there are, the more numbers it takes for those errors to cancel.
        """
        return np.float32 if numbers > max(SINGLE_FROM, (self.animals / 4) ** 2) else float

    def kernel(self, steepness: Array, distance: Array) -> Array:
        """Return the kernel at these powered distances, with the draws on a new first axis."""
        return quick_exp(np.multiply.outer(-steepness, distance), self.precision(distance.size))

    def kernel_sums(self, cell: Array, steepness: Array, usage: Array) -> Array:
        """Return the kernels summed over the traps, as (draws, profiles, cells).

        `usage` weights them, and is (draws, profiles, traps). The half-normal kernel is a product of one in x and one
        in y, which saves work if the cells fill most of their rows and columns.
        """
        x, column = np.unique(self.cells.xy[cell, 0], return_inverse=True)
        y, row = np.unique(self.cells.xy[cell, 1], return_inverse=True)
        sums = np.empty((*usage.shape[:2], len(cell)))
        if self.setup.kernel.power != 2 or len(x) * len(y) > 20 * len(cell):
            distance = self.distance(cell).T
            for some in _in_turns(len(steepness), distance.size):
                sums[some] = usage[some] @ self.kernel(steepness[some], distance)
            return sums
        squares_x = np.subtract.outer(x, self.layout.traps[:, 0]) ** 2 / 2
        squares_y = np.subtract.outer(self.layout.traps[:, 1], y) ** 2 / 2
        for some in _in_turns(len(steepness), squares_x.size * usage.shape[1]):
            along_x = np.exp(np.multiply.outer(-steepness[some], squares_x))[:, None] * usage[some, :, None]
            along_y = np.exp(np.multiply.outer(-steepness[some], squares_y))[:, None]
            sums[some] = (along_x @ along_y)[:, :, column, row]
        return sums


def _in_turns(draws: int, width: int) -> Iterator[slice]:
    """Split the draws so that a working array with `width` numbers for each stays in the cache."""
    step = max(CACHED // width, 1)
    return (slice(start, start + step) for start in range(0, draws, step))


def _term(term: Term, sources: Mapping[Source, Array], multiple: Array, precision: type) -> Array:
    """Return minus a term's values as (draws, cells), from those of its sources."""
    weight, *others = (sources[part.source] * multiple[:, part.multiple, None] for part in term.parts)
    for other in others:
        weight += other
    if term.kind == Kind.HAZARD:
        return weight
    weight = np.clip(weight, TINY, 1e30, out=weight).astype(precision, copy=False)
    if term.kind == Kind.LOGIT:
        return np.log(1 + weight)
    half = np.tanh(weight / 2)  # 1 - exp(-W) is 2 half / (1 + half), which keeps its digits near 0
    return np.log((1 + half) * weight / (2 * half))


class FieldGrid:
    """A field's integrals, each with its window on one grid."""

    def __init__(self, field: Field, grid: LayoutGrid, profiles: list[Profile], windows: list[Window]) -> None:
        self.field = field
        self.grid = grid
        self.profiles = profiles
        self.windows = windows
        self.precision = grid.precision(sum(len(window.cell) for window in windows))

        cells = grid.cells
        is_needed = np.zeros(len(cells.first), bool)
        for window in windows:
            is_needed[cells.orbit[window.cell]] = True
        self._firsts = cells.first[is_needed]  # the sums over traps are worked out in these cells alone
        self._position = (np.cumsum(is_needed) - 1)[cells.orbit]  # of each cell's image among them

    def __iter__(self) -> Iterator[tuple[Integral, Window]]:
        return zip(self.field.integrals, self.windows, strict=True)

    @cached_property
    def _uses(self) -> Counter[Term]:
        return Counter(term for integral in self.field.integrals for term, _ in integral.terms)

    @cached_property
    def _summed(self) -> list[Source]:
        return sorted({part.source for term in self._uses for part in term.parts if part.source.is_sum})

    @cached_property
    def _common(self) -> list[Term]:
        return [term for term, uses in self._uses.items() if uses >= COMMON and term.is_symmetric]

    @property
    def draws_at_a_time(self) -> int:
        """So many keep a window's arrays in the cache, if they are enough to share the work on its distances."""
        window = np.mean([len(window.cell) for window in self.windows])
        whole_field = len(self._firsts) * (len(self._summed) + len(self._common))
        return max(1, int(min(max(CACHED / 2 / window, 25), MOST_HELD / whole_field)))

    def _logit_sums(self, at: Detectability, profiles: list[Profile]) -> Array:
        """Return the sums of `Profile` for proximity detectors under the logit link, as (draws, profiles, cells)."""
        distance = self.grid.distance(self._firsts).T
        sums = np.empty((len(at.steepness), len(profiles), len(self._firsts)))
        for some in _in_turns(len(at.steepness), distance.size):
            kernel = self.grid.kernel(at.steepness[some], distance)
            for number, profile in enumerate(profiles):
                baseline = at.baseline[some][:, profile.baseline]  # (draws, places)
                weight = kernel[:, profile.place] * (profile.effort * baseline[:, profile.place])[..., None]
                sums[some, number] = profile.occasions @ np.log1p(weight) / baseline[:, :1]
        return sums

    def _sums(self, at: Detectability) -> dict[Source, Array]:
        """Return the sum over each profile, as (draws, orbits)."""
        profiles = [self.profiles[source.number] for source in self._summed]
        if self.grid.setup.is_logit_by_trap:
            sums = self._logit_sums(at, profiles)
        else:
            traps = len(self.grid.layout.traps)
            usage = np.array([profile.usage(traps) for profile in profiles])
            baseline = at.baseline[:, [profile.baseline[:traps] for profile in profiles]]
            sums = self.grid.kernel_sums(self._firsts, at.steepness, usage * (baseline / baseline[..., :1]))
        return dict(zip(self._summed, np.ascontiguousarray(sums.swapaxes(0, 1)), strict=True))

    def log_integrands(self, at: Detectability) -> Iterator[Array]:
        """Yield each integral's log integrand over its window, as (draws, cells)."""
        sums = self._sums(at)
        common = {term: _term(term, sums, at.multiple, float) for term in self._common}
        for integral, window in self:
            position = self._position[window.cell]
            places = [place for place, _ in integral.footprint]
            distance = self.grid.distance(window.cell, places)
            total = np.outer(-at.steepness, distance @ [times for _, times in integral.footprint])
            sources: dict[Source, Array] = {}
            for term, times in integral.terms:
                if term in common:
                    values = common[term].take(position, axis=1, mode="clip")
                else:
                    for source in {part.source for part in term.parts} - sources.keys():
                        if source.is_sum:
                            sources[source] = sums[source].take(position, axis=1, mode="clip")
                        else:
                            log_kernel = np.outer(-at.steepness, distance[:, places.index(source.number)])
                            sources[source] = quick_exp(log_kernel, self.precision)
                    values = _term(term, sources, at.multiple, self.precision)
                total -= values if times == 1 else times * values
            yield total

    def integrands(self, at: Detectability) -> Iterator[tuple[Array, Array]]:
        """Yield what each integral sums, as (draws, cells), over a scale; and the log of that scale, as (draws,).

        For an animal never caught, the chance of any capture is summed, since it is 0 beyond the grid's reach.
        """
        for integral, logs in zip(self.field.integrals, self.log_integrands(at), strict=True):
            if integral.footprint:
                top = np.maximum(logs.max(axis=1), -1e300)
                logs -= top[:, None]
                yield quick_exp(logs, self.precision), top
            else:
                yield -np.expm1(logs) + 1e-300, np.zeros(len(logs))

    def log_integrals(self, at: Detectability) -> Array:
        """Return (draws, integrals)."""
        pairs = zip(self.windows, self.integrands(at), strict=True)
        return np.column_stack([np.log(values @ window.share) + log_scale for window, (values, log_scale) in pairs])

    def parts(self, at: Detectability) -> Iterator[Array]:
        """Yield each cell's part in each integral, as (draws, cells). Its rows add up to 1."""
        for window, (values, _) in zip(self.windows, self.integrands(at), strict=True):
            yield values * window.share / (values @ window.share)[:, None]
