"""The regression on log(sigma), the scale of the kernel."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.config import Config
from bugsda.data import Study
from bugsda.draws import Draws
from bugsda.errors import suggestion
from bugsda.formulas.columns import Grouping, Value, complete_column, level_index, logical_columns
from bugsda.formulas.design import INTERCEPT, Encoder, collinearity
from bugsda.formulas.strata import read_groupings
from bugsda.formulas.syntax import Formula, parse_formula
from bugsda.model.individuals import Individuals
from bugsda.model.nodes import Node

LOG_SIGMA = "log_sigma"  # its coefficients' node, and its name among the predictors that take random effects
_TAKES = "It takes columns of the strata, categories of the animals such as sex, and (1 | stratum)."


@dataclass
class Scale:
    """The design of log(sigma), with a row for each distinct mix of stratum and combination of categories."""

    encoder: Encoder
    names: list[str]
    V: Array  # (rows, coefficients)
    offset: Array  # (rows,)
    levels: Array  # (rows, groupings): positions among the random effects
    row: Array  # (strata, combinations): the row of each
    groupings: list[Grouping]

    @property
    def is_constant(self) -> bool:
        return self.names == [INTERCEPT] and not (self.groupings or self.encoder.formula.offsets)

    def sigma(self, theta: Draws) -> Array:
        """Return sigma in metres, as (draws, rows)."""
        log = theta[LOG_SIGMA] @ self.V.T + self.offset
        if self.groupings:
            log = log + theta[Node.effects(LOG_SIGMA)][:, self.levels].sum(axis=-1)
        return np.exp(np.clip(log, -100, 100))


def scale_formula(config: Config) -> Formula:
    return parse_formula(config.space.sigma, "space.sigma")


def animal_columns(formula: Formula, study: Study) -> dict[str, Formula]:
    """Return the formula's columns that describe the animals, as `read_individuals` takes them."""
    if ("individual",) in formula.groups:
        raise formula.error(f"sigma has no random effect for each animal. {_TAKES}")
    others = [name for name in formula.names() if not study.strata.find(name)]
    for name in others:
        varies_within_animal = any(table and table.find(name) for table in (study.occasions, study.traps))
        if varies_within_animal or not study.animals.find(name):
            hint = suggestion(name, [*study.strata.columns, *study.animals.columns], "There are")
            raise formula.error(f"'{name}' is no column of the strata or the animals. {_TAKES} {hint}")
    return dict.fromkeys(others, formula)


def build_scale(formula: Formula, study: Study, individuals: Individuals) -> Scale:
    def frame(name: str, as_factor: bool) -> Value:
        """Return a column on the axes (strata, combinations)."""
        if column := study.strata.find(name):
            return complete_column(study.strata, column, as_factor)[:, None]
        if name in individuals.continuous:
            raise formula.error(f"'{name}' is continuous. {_TAKES} Cut it into classes, or write factor({name}).")
        return individuals.combination_value(name, as_factor)[None, :]

    encoder = Encoder(formula, logical_columns(formula.names(), study.strata, study.animals))
    shape = (study.S, len(individuals.combinations))
    for variable, is_undefined in encoder.undefined(frame, shape).items():
        if is_undefined.any():
            label = study.labels[np.argmax(is_undefined.any(axis=1))]
            raise formula.error(f"{variable} has no finite value in stratum '{label}'.")
    names, V, _ = encoder.matrix(frame, shape)
    V = V.reshape(-1, len(names))
    offset = encoder.offset(frame, shape).ravel()
    if reason := collinearity(names, V):
        raise formula.error(reason)
    groupings = read_groupings(study.strata, study.labels, encoder, formula.groups)
    levels = np.repeat(level_index(groupings, study.S), len(individuals.combinations), axis=0)
    first, which = distinct_rows(V, offset, levels)
    return Scale(encoder, names, V[first], offset[first], levels[first], row=which.reshape(shape), groupings=groupings)
