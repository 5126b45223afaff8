"""Effect curves: expected abundance as one covariate varies."""

from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import thinned
from bugsda.errors import InputError
from bugsda.formulas.columns import Factor, read_column
from bugsda.formulas.strata import encode_strata
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.results.level import without_ceiling
from bugsda.run import Run

MOST_CURVES = 6
MOST_LEVELS = 30


@dataclass
class Curve:
    column: str
    values: Array  # numbers, or the levels' names
    band: Array  # the 2.5%, 50% and 97.5% quantiles at each value


def effect_curves(run: Run) -> list[Curve]:
    """Each value is given to every stratum in turn, and their expected abundances are averaged."""
    abundance, strata = run.model.abundance.parts[Node.BETA], run.model.study.strata
    theta = without_ceiling(run.model, thinned(run.draws.theta, 1000), run.M, run.seed)
    beta, formula, curves = theta[Node.BETA][:, : len(abundance.names)], abundance.encoder.formula, []
    rows = np.unique(np.linspace(0, len(strata) - 1, 200).astype(int))
    effects = theta[Node.effects(ABUNDANCE)][:, abundance.levels[rows]].sum(axis=-1) if abundance.groupings else 0
    for name in list(dict.fromkeys(name for variable in formula.variables() for name in variable.names()))[
        :MOST_CURVES
    ]:
        column = strata.need(name, formula.key)
        seen = read_column(strata, column, name in abundance.encoder.factors)
        if isinstance(seen, Factor):
            values = np.array(seen.levels[:MOST_LEVELS])
        else:
            values = (
                np.array([f"{x:g}" for x in np.unique(seen)])
                if len(set(seen)) < 3
                else np.linspace(seen.min(), seen.max(), 25)
            )
        means = []
        try:
            for value in values:
                table = strata.take(rows)
                table = replace(
                    table, columns=table.columns | {column: np.full(len(rows), str(value), object)}, delimiter=","
                )
                _, X, offset = encode_strata(abundance.encoder, table)
                means.append((theta.get(Node.A, 1) * np.exp(beta @ X.T + offset + effects)).mean(axis=1))
        except InputError:  # the formula is undefined between the observed values, as 1/x is at 0
            continue
        curves.append(Curve(name, values, np.quantile(means, [0.025, 0.5, 0.975], axis=1)))
    return curves
