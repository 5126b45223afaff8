"""Abundance in an open population, where a cell is a stratum and a period of entry."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.model.abundance import Abundance
from bugsda.model.nodes import ABUNDANCE, Node

RECRUITMENT = "recruitment"


@dataclass
class OpenAbundance(Abundance):
    """Cells run through the periods within each stratum. The first has the regression on abundance, and the others
    that on recruitment."""

    regressions: dict[str, Abundance] = field(default_factory=dict)

    @classmethod
    def of(cls, first: Abundance, later: Abundance) -> "OpenAbundance":
        """`later` has a row for each stratum and each period but the first."""
        S, width = len(first.X), len(first.names)
        is_first = np.arange(S + len(later.X)) % (1 + len(later.X) // S) == 0

        def in_cells(of_first: Array | int, of_later: Array | int) -> Array:
            values = np.empty(len(is_first), np.result_type(of_first, of_later))
            values[is_first], values[~is_first] = of_first, of_later
            return values

        X = np.zeros((len(is_first), width + len(later.names)))
        X[is_first, :width], X[~is_first, width:] = first.X, later.X
        groupings = [replace(g, level=in_cells(g.level, -1)) for g in first.groupings]
        groupings += [replace(g, level=in_cells(-1, g.level), family=RECRUITMENT) for g in later.groupings]
        design = first.names + later.names, X, in_cells(first.offset, later.offset), groupings
        return cls(first.family, False, first.encoder, *design, regressions={Node.BETA: first, RECRUITMENT: later})

    @property
    def periods(self) -> int:
        return len(self.X) // len(self.regressions[Node.BETA].X)

    @property
    def parts(self) -> dict[str, Abundance]:
        return self.regressions

    @property
    def has_offset(self) -> bool:
        return bool(self.offset.any())

    @property
    def gives_density(self) -> bool:
        return False

    def by_stratum(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], -1, self.periods).sum(axis=-1)

    def shares(self, theta: Draws, size: Array) -> Array:
        return size / size.sum(axis=1, keepdims=True)

    @cached_property
    def level_direction(self) -> Array:
        return np.concatenate([part.level_direction for part in self.parts.values()])

    @cached_property
    def applies(self) -> Array:
        """(cells, groupings): 1 where the cell has an effect of that grouping."""
        return np.array([g.level >= 0 for g in self.groupings], float).reshape(-1, len(self.X)).T

    def log_lambda(self, theta: Draws) -> Array:
        linear = theta[Node.BETA] @ self.X.T + self.offset
        if self.groupings:
            linear = linear + (theta[Node.effects(ABUNDANCE)][:, self.levels] * self.applies).sum(axis=-1)
        return linear
