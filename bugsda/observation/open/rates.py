"""The regressions on recruitment and survival."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array, distinct_rows, softplus
from bugsda.data import Study, Table
from bugsda.draws import Draws
from bugsda.formulas.columns import Grouping, Value, level_index
from bugsda.formulas.design import INTERCEPT, Encoder, collinearity
from bugsda.formulas.strata import encode_strata, read_groupings, strata_frame
from bugsda.formulas.syntax import Formula
from bugsda.model.abundance import Abundance
from bugsda.model.individuals import Individuals
from bugsda.model.nodes import Node
from bugsda.model.recruitment import OpenAbundance
from bugsda.observation.open.covariates import WORDS, encoder_for, period_table

SURVIVAL = "survival"  # the node of its coefficients, and its name among the linear predictors
PHI = "phi"  # constant survival


def with_recruitment(first: Abundance, study: Study, formula: Formula) -> OpenAbundance:
    assert study.periods is not None
    later = np.arange(1, len(study.periods))
    table = period_table(study, formula, later)
    names, X, offset = encode_strata(encoder := encoder_for(formula, table), table)
    if reason := collinearity(names, X):
        raise formula.error(reason)
    groupings = read_groupings(table, np.repeat(study.labels, len(later)).tolist(), encoder, formula.groups)
    offset = offset + np.tile(np.log(study.periods.intervals), study.S)
    return OpenAbundance.of(first, Abundance(first.family, False, encoder, names, X, offset, groupings))


def animal_columns(study: Study, formula: Formula) -> list[str]:
    coarser = [table for table in (study.strata, study.occasions) if table is not None]
    names = (name for name in formula.names() if name not in WORDS and study.animals.find(name))
    return [name for name in names if not any(table.find(name) for table in coarser)]


def encode_rows(encoder: Encoder, table: Table, individuals: Individuals) -> tuple[list[str], Array, Array]:
    """The column names, (rows, combinations, coefficients), and the offset."""
    of_rows, shape = strata_frame(encoder, table), (len(table), len(individuals.combinations))

    def frame(name: str, as_factor: bool) -> Value:
        if name in individuals.categorical:
            return individuals.combination_value(name, as_factor)[None, :]
        return of_rows(name, as_factor)[:, None]

    for variable, cells in encoder.undefined(frame, shape).items():
        for row in np.flatnonzero(cells.any(axis=1))[:1]:
            raise encoder.formula.error(f"{variable} has no finite value at {table.where(row)}.")
    names, W, _ = encoder.matrix(frame, shape)
    return names, W, encoder.offset(frame, shape)


@dataclass
class Survival:
    """logit(survival over one unit of time), on a row for each distinct mix of a stratum and a period left."""

    encoder: Encoder
    names: list[str]
    W: Array  # (rows, combinations, coefficients)
    offset: Array  # (rows, combinations)
    levels: Array  # (rows, groupings): positions among the random effects
    row: Array  # (strata, periods - 1)
    groupings: list[Grouping]

    @property
    def constant(self) -> bool:
        """phi ~ U(0, 1), in place of a regression."""
        return self.names == [INTERCEPT] and not (self.groupings or self.encoder.formula.offsets)

    @property
    def node(self) -> str:
        """The node that has its parameters."""
        return PHI if self.constant else SURVIVAL

    def log_chance(self, theta: Draws) -> Array:
        """(draws, rows, combinations)."""
        logit = np.tensordot(theta[SURVIVAL], self.W, (1, 2)) + self.offset
        if self.groupings:
            logit += theta[Node.effects(SURVIVAL)][:, self.levels].sum(axis=-1)[..., None]
        return -softplus(-logit)


def build_survival(study: Study, formula: Formula, individuals: Individuals) -> Survival:
    assert study.periods is not None
    own, left = animal_columns(study, formula), np.arange(len(study.periods) - 1)
    for name in (name for name in own if name in individuals.continuous):
        raise formula.error(
            f"'{name}' is a continuous covariate of the animals, and survival takes only categories. Cut it into "
            "classes."
        )
    table = period_table(study, formula, left, own)
    encoder = encoder_for(formula, table, study.animals)
    for variable in (v for v in formula.variables() if v.names() and set(v.names()) <= set(own)):
        encoder.value(variable, individuals.value)  # so that scale() learns from the animals
    names, W, offset = encode_rows(encoder, table, individuals)
    if reason := collinearity(names, W.reshape(-1, len(names))):
        raise formula.error(reason)
    groupings = read_groupings(table, np.repeat(study.labels, len(left)).tolist(), encoder, formula.groups)
    levels = level_index(groupings, len(table))
    first, row = distinct_rows(W, offset, levels)
    return Survival(encoder, names, W[first], offset[first], levels[first], row.reshape(study.S, -1), groupings)
