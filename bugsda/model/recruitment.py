"""Abundance in an open population, where a cell is a stratum and a period of entry."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.model.abundance import Abundance
from bugsda.model.nodes import Node

RECRUITMENT = "recruitment"
NO_LEVEL = -1  # of a cell that a grouping does not apply to


@dataclass
class OpenAbundance(Abundance):
    """The regressions on first abundance and on recruitment, as one.

    Cells run through the periods within each stratum. The first has the regression on abundance, and the others
    that on recruitment.
    """

    regressions: dict[str, Abundance] = field(default_factory=dict)

    @classmethod
    def of(cls, first: Abundance, later: Abundance) -> "OpenAbundance":
        """Join the two regressions. `later` has a row for each stratum and each period but the first."""
        S = len(first.X)
        T = 1 + len(later.X) // S
        is_first = np.arange(S * T) % T == 0

        def in_cells(of_first: Array | int, of_later: Array | int) -> Array:
            values = np.empty(S * T, np.result_type(of_first, of_later))
            values[is_first] = of_first
            values[~is_first] = of_later
            return values

        names = first.names + later.names
        X = np.zeros((S * T, len(names)))
        X[is_first, : len(first.names)] = first.X
        X[~is_first, len(first.names) :] = later.X
        groupings = [replace(own, level=in_cells(own.level, NO_LEVEL)) for own in first.groupings]
        groupings += [replace(own, level=in_cells(NO_LEVEL, own.level), family=RECRUITMENT) for own in later.groupings]
        return cls(
            family=first.family,
            free=False,
            encoder=first.encoder,
            names=names,
            X=X,
            offset=in_cells(first.offset, later.offset),
            groupings=groupings,
            regressions={Node.BETA: first, RECRUITMENT: later},
        )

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
        return np.array([own.level != NO_LEVEL for own in self.groupings], float).reshape(-1, len(self.X)).T
