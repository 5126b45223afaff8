"""The sums of spatial/terms.py laid out for JAGS, in four layers: sources, terms, groups and integrals.

Each item of a layer is worked out once, in just those cells that the next layer needs. A group is the terms of an
integral, which many integrals can share. In JAGS a layer is one long vector, with its items' cells end to end.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bugsda.arrays import Array
from bugsda.observation.spatial.grid import FieldGrid, LayoutGrid, Window
from bugsda.observation.spatial.terms import Footprint, Integral, Source, Term, Terms, captures_in

# Captures of one animal. With more, its terms could underflow beside those of the cells that other animals need.
MOST_SHARING = 150
Item = TypeVar("Item", bound=Hashable)


class Group(NamedTuple):
    """The terms of some integrals."""

    terms: Terms
    only_for: Footprint  # if no other may share it

    @classmethod
    def of(cls, integral: Integral) -> "Group":
        is_long = captures_in(integral.footprint) > MOST_SHARING
        return cls(integral.terms, integral.footprint if is_long else ())


class Placed(NamedTuple, Generic[Item]):
    """An item on one layout, with one sigma."""

    grid: LayoutGrid
    scale: int
    item: Item
    is_symmetric: bool  # if so, the first cell of each orbit stands for all of them

    def standing_for(self, cell: Array) -> Array:
        cells = self.grid.cells
        return cells.first[cells.orbit[cell]] if self.is_symmetric else cell


class Layer(Generic[Item]):
    """Items in the order in which they are first needed, each with all the cells where it is."""

    def __init__(self, needs: Iterable[tuple[Placed[Item], Array]]) -> None:
        wanted = defaultdict(list)
        for placed, cell in needs:
            wanted[placed].append(placed.standing_for(cell))
        self.cells = {placed: np.unique(np.concatenate(cells)) for placed, cells in wanted.items()}
        self.sizes = np.array([len(cells) for cells in self.cells.values()])
        self.numbers = {placed: number for number, placed in enumerate(self.cells)}

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def positions(self, placed: Placed[Item], cell: Array) -> Array:
        """Return where the layer's vector has this item in these cells."""
        return self.starts[self.numbers[placed]] + np.searchsorted(self.cells[placed], placed.standing_for(cell))


def terms_of(group: Placed[Group]) -> list[tuple[Placed[Term], int]]:
    """Return the group's terms, each with the times that it counts."""
    return [(Placed(group.grid, group.scale, term, term.is_symmetric), times) for term, times in group.item.terms]


def sources_of(term: Placed[Term]) -> list[Placed[Source]]:
    """Return the source of each of the term's parts."""
    return [Placed(term.grid, term.scale, part.source, part.source.is_sum) for part in term.item.parts]


class Summed(NamedTuple):
    """An integral, with its group and its window."""

    integral: Integral
    group: Placed[Group]
    window: Window


class Layers:
    """All that these fields' integrals need.

    Single traps come before sums, terms are in the order of their kinds, and the groups of long records come last.
    """

    def __init__(self, fields: list[FieldGrid], wanted: Array) -> None:
        """`wanted` numbers the integrals that are needed, where all the fields' are laid end to end."""
        every = [(own, integral, window) for own in fields for integral, window in own]
        self.integrals = []
        for own, integral, window in (every[number] for number in wanted):
            is_symmetric = all(term.is_symmetric for term, _ in integral.terms)
            group = Placed(own.grid, own.field.scale, Group.of(integral), is_symmetric)
            self.integrals.append(Summed(integral, group, window))
        groups = [(summed.group, summed.window.cell) for summed in self.integrals]
        self.groups = Layer(sorted(groups, key=lambda need: bool(need[0].item.only_for)))

        terms = [(term, cell) for group, cell in self.groups.cells.items() for term, _ in terms_of(group)]
        self.terms = Layer(sorted(terms, key=lambda need: need[0].item.kind))

        sources = [(source, cell) for term, cell in self.terms.cells.items() for source in sources_of(term)]
        self.sources = Layer(sorted(sources, key=lambda need: need[0].item.is_sum))
