"""The regression on abundance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, Distinct, distinct_rows
from bugsda.choices import FAMILIES, Family
from bugsda.config.schema import AbundanceConfig
from bugsda.data import Study
from bugsda.draws import Draws
from bugsda.errors import InputError
from bugsda.formulas.columns import Grouping, level_index, logical_columns
from bugsda.formulas.design import Encoder, collinearity
from bugsda.formulas.strata import encode_strata, read_groupings
from bugsda.formulas.syntax import parse_formula
from bugsda.model.nodes import ABUNDANCE, Node


@dataclass
class Abundance:
    """log(lambda) = X beta + offset + random intercepts.

    X has a row for each cell, which here is a stratum; model/recruitment.py adds the period of entry.
    With free psi, X keeps its intercept column: that coefficient is a function of psi, not a parameter.
    """

    family: Family
    free: bool  # whether psi takes the intercept's place
    encoder: Encoder
    names: list[str]  # of the columns of X
    X: Array  # (cells, coefficients)
    offset: Array  # (cells,)
    groupings: list[Grouping]
    area: Array | None = None  # of each stratum, if the formula is for density; `offset` then holds its log too
    unit: str = ""  # of that area

    @property
    def dcm(self) -> bool:
        return self.family.has_eta

    @property
    def has_offset(self) -> bool:
        return bool(self.encoder.formula.offsets) or self.area is not None

    @property
    def gives_density(self) -> bool:
        """Whether N[s] over the exponential of the offset is a density."""
        return self.has_offset

    @property
    def quantity(self) -> str:
        """What the formula is the log of."""
        return "abundance" if self.area is None else "density"

    @property
    def periods(self) -> int:
        """The number of cells in each stratum."""
        return 1

    @property
    def parts(self) -> dict[str, "Abundance"]:
        """Its regressions, by the name of their coefficients, which stand end to end in the node beta."""
        return {Node.BETA: self}

    @property
    def applies(self) -> Array | None:
        """(cells, groupings): 1 where the cell has an effect of that grouping; or None, if every cell has."""
        return None

    def alike(self, *also: Array) -> Distinct:
        """Group the cells that have the same lambda whatever the parameters, and the same values in `also`."""
        return distinct_rows(self.X, self.offset, self.levels, *also)

    def by_stratum(self, values: Array) -> Array:
        """Sum the cells along the last axis."""
        return values

    def shares(self, theta: Draws, size: Array) -> Array:
        """Return each cell's share of the animals, (draws, cells), given its eta * lambda."""
        return theta[Node.PI]

    def over(self, area: Array, unit: str) -> "Abundance":
        """Return the regression with its formula for density, where the strata have these areas."""
        return replace(self, offset=self.offset + np.log(area), area=area, unit=unit)

    @cached_property
    def levels(self) -> Array:
        """(cells, groupings): which of all the random effects each cell has."""
        return level_index(self.groupings, len(self.X))

    @cached_property
    def level_direction(self) -> Array:
        """The change in beta that adds 1 to every log(lambda), or comes nearest."""
        if self.encoder.formula.intercept:
            return np.eye(len(self.names))[0]
        return np.linalg.lstsq(self.X, np.ones(len(self.X)), rcond=None)[0].round(12)

    def log_lambda(self, theta: Draws) -> Array:
        """Return (draws, cells)."""
        linear = theta[Node.BETA] @ self.X.T + self.offset
        if not self.groupings:
            return linear
        effects = theta[Node.effects(ABUNDANCE)][:, self.levels]  # (draws, cells, groupings)
        if self.applies is not None:
            effects = effects * self.applies
        return linear + effects.sum(axis=-1)


def build_abundance(config: AbundanceConfig, study: Study, coding: type[Encoder]) -> Abundance:
    formula = parse_formula(config.formula, "abundance.formula")
    family = FAMILIES[config.family]
    free = config.psi == "free"
    if free and not formula.intercept:
        raise formula.error("psi: free takes the intercept's place. Keep the intercept, or set psi: constrained.")
    if family.has_eta and study.S == 1 and not study.periods:
        raise InputError("abundance.family dcm models variation among strata, and there is one. Use poisson.")
    encoder = coding(formula, logical_columns(formula.names(), study.strata))
    names, X, offset = encode_strata(encoder, study.strata)
    if reason := collinearity(names, X):
        raise formula.error(reason)
    groupings = read_groupings(study.strata, study.labels, encoder, formula.groups)
    return Abundance(family, free, encoder, names, X, offset, groupings)
