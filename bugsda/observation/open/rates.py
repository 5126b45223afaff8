"""The regressions on recruitment and survival.

    log(lambda[s, t] / interval[t - 1]) = X[s, t] . recruitment + offset + random effects
    logit(phi[s, t, c])                 = W[s, t, c] . survival + offset + random effects

lambda is the number expected to enter stratum s in a period t after the first. phi is the chance that an animal with
the combination c of categories survives one unit of time after period t, so it reaches the next period with the chance
phi ^ interval[t].
"""

from dataclasses import dataclass
from typing import NamedTuple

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


@dataclass
class Survival:
    """The regression of logit(survival over one unit of time).

    Its design has a row for each distinct mix of a stratum and the period that an interval starts from.
    """

    encoder: Encoder
    names: list[str]
    W: Array  # (rows, combinations, coefficients)
    offset: Array  # (rows, combinations)
    levels: Array  # (rows, groupings): positions among the random effects
    row: Array  # (strata, periods - 1)
    groupings: list[Grouping]

    @property
    def constant(self) -> bool:
        """Whether it is one chance, phi ~ U(0, 1), in place of a regression."""
        return self.names == [INTERCEPT] and not (self.groupings or self.encoder.formula.offsets)

    @property
    def node(self) -> str:
        """The node that has its parameters."""
        return PHI if self.constant else SURVIVAL

    @property
    def design(self) -> Array:
        """W as a matrix, (rows * combinations, coefficients)."""
        return self.W.reshape(-1, len(self.names))

    def log_chance(self, theta: Draws) -> Array:
        """Return the log chance of surviving one unit of time, (draws, rows, combinations)."""
        logit = np.tensordot(theta[SURVIVAL], self.W, (1, 2)) + self.offset
        if self.groupings:
            logit += theta[Node.effects(SURVIVAL)][:, self.levels].sum(axis=-1)[..., None]
        return -softplus(-logit)


class Design(NamedTuple):
    """A formula's columns, for each row of a table and each combination of the animals' categories."""

    names: list[str]
    W: Array  # (rows, combinations, coefficients)
    offset: Array  # (rows, combinations)


def with_recruitment(first: Abundance, study: Study, formula: Formula) -> OpenAbundance:
    """Return abundance in every period of entry, from the regression for the first and the formula for the others."""
    assert study.periods is not None
    later = np.arange(1, len(study.periods))
    table = period_table(study, formula, later)
    encoder = encoder_for(formula, table)
    names, X, offset = encode_strata(encoder, table)
    if reason := collinearity(names, X):
        raise formula.error(reason)
    recruitment = Abundance(
        family=first.family,
        free=False,
        encoder=encoder,
        names=names,
        X=X,
        offset=offset + np.tile(np.log(study.periods.intervals), study.S),
        groupings=_groupings(study, table, encoder),
    )
    return OpenAbundance.of(first, recruitment)


def build_survival(study: Study, formula: Formula, individuals: Individuals) -> Survival:
    """Return the regression on survival, or refuse its formula."""
    assert study.periods is not None
    of_animals = animal_columns(study, formula)
    for name in of_animals:
        if name in individuals.continuous:
            raise formula.error(
                f"'{name}' is a continuous covariate of the animals, and survival takes only categories. Cut it into "
                "classes."
            )
    all_but_last = np.arange(len(study.periods) - 1)
    table = period_table(study, formula, all_but_last, of_animals)
    encoder = encoder_for(formula, table, study.animals)
    for variable in formula.variables():
        if variable.names() and set(variable.names()) <= set(of_animals):
            encoder.value(variable, individuals.value)  # so that scale() learns from the animals
    names, W, offset = encode_rows(encoder, table, individuals)
    if reason := collinearity(names, W.reshape(-1, len(names))):
        raise formula.error(reason)

    groupings = _groupings(study, table, encoder)
    levels = level_index(groupings, len(table))
    rows = distinct_rows(W, offset, levels)
    return Survival(
        encoder=encoder,
        names=names,
        W=W[rows.first],
        offset=offset[rows.first],
        levels=levels[rows.first],
        row=rows.which.reshape(study.S, -1),
        groupings=groupings,
    )


def _groupings(study: Study, table: Table, encoder: Encoder) -> list[Grouping]:
    """Return a formula's random effects, on a table with a row for each interval in each stratum."""
    labels = np.repeat(study.labels, len(table) // study.S).tolist()
    return read_groupings(table, labels, encoder, encoder.formula.groups)


def animal_columns(study: Study, formula: Formula) -> list[str]:
    """Return the formula's names that are columns of the animals, and not of the strata or the occasions."""
    coarser = [table for table in (study.strata, study.occasions) if table is not None]
    names = [name for name in formula.names() if name not in WORDS and study.animals.find(name)]
    return [name for name in names if not any(table.find(name) for table in coarser)]


def encode_rows(encoder: Encoder, table: Table, individuals: Individuals) -> Design:
    """Return the design of a formula that may use both the table's columns and the animals' categories."""
    of_rows = strata_frame(encoder, table)
    shape = (len(table), len(individuals.combinations))

    def frame(name: str, as_factor: bool) -> Value:
        if name in individuals.categorical:
            return individuals.combination_value(name, as_factor)[None, :]
        return of_rows(name, as_factor)[:, None]

    for variable, is_undefined in encoder.undefined(frame, shape).items():
        rows = np.flatnonzero(is_undefined.any(axis=1))
        if len(rows):
            raise encoder.formula.error(f"{variable} has no finite value at {table.where(rows[0])}.")
    names, W, _ = encoder.matrix(frame, shape)
    return Design(names, W, encoder.offset(frame, shape))
