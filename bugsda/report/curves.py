"""Effect curves: expected abundance as one covariate varies."""

from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Table
from bugsda.draws import thinned
from bugsda.errors import InputError
from bugsda.formulas.columns import Factor, Value, read_column
from bugsda.formulas.strata import encode_strata
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.results.level import without_ceiling
from bugsda.run import Run

MOST_CURVES = 6
MOST_LEVELS = 30
MOST_DRAWS = 1000
MOST_STRATA = 200
POINTS = 25  # along a continuous covariate


@dataclass
class Curve:
    """Expected abundance at each value of one covariate."""

    column: str
    values: Array  # numbers, or the levels' names
    band: Array  # (3, values): the 2.5%, 50% and 97.5% quantiles


class _Expectation:
    """Expected abundance, averaged over an even sample of the strata, in an even sample of the draws."""

    def __init__(self, run: Run) -> None:
        abundance = run.model.abundance.parts[Node.BETA]
        strata = run.model.study.strata
        theta = without_ceiling(run.model, thinned(run.draws.theta, MOST_DRAWS), run.M, run.seed)
        rows = np.unique(np.linspace(0, len(strata) - 1, MOST_STRATA).astype(int))
        self.encoder = abundance.encoder
        self.strata = strata.take(rows)
        self.beta = theta[Node.BETA][:, : len(abundance.names)]  # (draws, coefficients)
        self.mean_eta = theta.get(Node.A, 1)  # (draws, 1) in the DCM, where eta ~ gamma(a, 1)
        self.random_effects: Array | int = 0  # (draws, strata), if there are any
        if abundance.groupings:
            self.random_effects = theta[Node.effects(ABUNDANCE)][:, abundance.levels[rows]].sum(axis=-1)

    def at(self, column: str, value: object) -> Array:
        """Return it in each draw, if every stratum had this value in this column."""
        _, X, offset = encode_strata(self.encoder, _with_constant(self.strata, column, value))
        expected = self.mean_eta * np.exp(self.beta @ X.T + offset + self.random_effects)
        return expected.mean(axis=1)


def effect_curves(run: Run) -> list[Curve]:
    """Return a curve for each of the first covariates in the formula for abundance."""
    expectation = _Expectation(run)
    encoder = expectation.encoder
    strata = run.model.study.strata
    names = [name for variable in encoder.formula.variables() for name in variable.names()]
    covariates = list(dict.fromkeys(names))
    curves = []
    for name in covariates[:MOST_CURVES]:
        column = strata.need(name, encoder.formula.key)
        values = _values_to_show(read_column(strata, column, as_factor=name in encoder.factors))
        try:
            means = [expectation.at(column, value) for value in values]  # (values, draws)
        except InputError:  # the formula is undefined between the observed values, as 1/x is at 0
            continue
        curves.append(Curve(name, values, np.quantile(means, [0.025, 0.5, 0.975], axis=1)))
    return curves


def _values_to_show(observed: Value) -> Array:
    """Return a factor's levels, or points across a covariate's range. One with just two values is shown as levels."""
    if isinstance(observed, Factor):
        return np.array(observed.levels[:MOST_LEVELS])
    if len(set(observed)) < 3:
        return np.array([f"{number:g}" for number in np.unique(observed)])
    return np.linspace(observed.min(), observed.max(), POINTS)


def _with_constant(table: Table, column: str, value: object) -> Table:
    """Return the table with this value in every row of the column."""
    cells = np.full(len(table), str(value), object)
    return replace(table, columns=table.columns | {column: cells}, delimiter=",")
