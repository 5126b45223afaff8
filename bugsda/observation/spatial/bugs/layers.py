"""The integrals laid out for JAGS, in four layers: exposures, factors, products of factors, and integrals.

factors.py says what the first two are. Many integrals have the same product of factors, and many products the same
factor. So each item of a layer is worked out once, in just those cells that the next layer needs. In JAGS a layer is
one long vector, with its items' cells end to end.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bugsda.arrays import Array
from bugsda.observation.spatial.factors import CapturesByTrap, ChanceFactor, Exposure, Factors, Integral
from bugsda.observation.spatial.grid import LayoutGrid, SummedCells
from bugsda.observation.spatial.integrals import GridIntegrals

# Captures of one animal. With more, its product could underflow beside those of the cells that other animals need.
MOST_SHARING = 150
Item = TypeVar("Item", bound=Hashable)


class Product(NamedTuple):
    """The product of the factors of some integrals."""

    factors: Factors
    only_for: CapturesByTrap  # the captures of a record so long that no other may share it; otherwise none

    @classmethod
    def of(cls, integral: Integral) -> "Product":
        is_long = sum(integral.times) > MOST_SHARING
        return cls(integral.factors, integral.captures if is_long else ())


class OnGrid(NamedTuple, Generic[Item]):
    """An item on one layout's grid, with one sigma."""

    grid: LayoutGrid
    sigma_row: int
    item: Item
    is_symmetric: bool  # if so, a distinct cell stands for all its mirror images

    def standing_for(self, cell: Array) -> Array:
        """Return the cells in which the item is worked out, for its values in these."""
        cells = self.grid.cells
        return cells.distinct[cells.image_of[cell]] if self.is_symmetric else cell


class Need(NamedTuple, Generic[Item]):
    """An item, and some cells in which the next layer needs it."""

    of: OnGrid[Item]
    cell: Array


class Layer(Generic[Item]):
    """Items in the order in which they are first needed, each with all the cells where it is."""

    def __init__(self, needs: Iterable[Need[Item]]) -> None:
        wanted = defaultdict(list)
        for item, cell in needs:
            wanted[item].append(item.standing_for(cell))
        self.cells = {item: np.unique(np.concatenate(cells)) for item, cells in wanted.items()}
        self.sizes = np.array([len(cells) for cells in self.cells.values()])
        self.numbers = {item: number for number, item in enumerate(self.cells)}

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def positions(self, item: OnGrid[Item], cell: Array) -> Array:
        """Return where the layer's vector has this item in these cells."""
        return self.starts[self.numbers[item]] + np.searchsorted(self.cells[item], item.standing_for(cell))


def factors_of(product: OnGrid[Product]) -> list[tuple[OnGrid[ChanceFactor], int]]:
    """Return the product's factors, each with its power."""
    return [
        (OnGrid(product.grid, product.sigma_row, factor, factor.is_symmetric), power)
        for factor, power in product.item.factors
    ]


def exposures_of(factor: OnGrid[ChanceFactor]) -> list[OnGrid[Exposure]]:
    """Return the exposure of each of the factor's summands."""
    return [
        OnGrid(factor.grid, factor.sigma_row, summand.exposure, is_symmetric=summand.exposure.is_sum)
        for summand in factor.item.summands
    ]


class LaidOut(NamedTuple):
    """An integral, with its product of factors and its cells."""

    integral: Integral
    product: OnGrid[Product]
    cells: SummedCells


class Layers:
    """All that some integrals need.

    Single traps come before sums, factors are in the order of their outcomes, and long records' products come last.
    """

    def __init__(self, sets: list[GridIntegrals], wanted: Array) -> None:
        """`wanted` numbers the integrals that are needed, where those of all the sets are laid end to end."""
        every = [(own, integral, cells) for own in sets for integral, cells in own]
        self.integrals = []
        for number in wanted:
            own, integral, cells = every[number]
            is_symmetric = all(factor.is_symmetric for factor, _ in integral.factors)
            product = OnGrid(own.grid, own.sigma_row, Product.of(integral), is_symmetric)
            self.integrals.append(LaidOut(integral, product, cells))

        products = [Need(laid_out.product, laid_out.cells.cell) for laid_out in self.integrals]
        self.products = Layer(sorted(products, key=lambda need: bool(need.of.item.only_for)))

        factors = []
        for product, cell in self.products.cells.items():
            factors += [Need(factor, cell) for factor, _ in factors_of(product)]
        self.factors = Layer(sorted(factors, key=lambda need: need.of.item.outcome))

        exposures = []
        for factor, cell in self.factors.cells.items():
            exposures += [Need(exposure, cell) for exposure in exposures_of(factor)]
        self.exposures = Layer(sorted(exposures, key=lambda need: need.of.item.is_sum))
