"""The chances that ecologists quote: of capture, of recapture, and of being caught at all."""

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.draws import Draws, batches, thinned
from bugsda.model.nodes import Node
from bugsda.observation.closed.likelihood import ClosedLikelihood
from bugsda.observation.histories.detection import CAUGHT_EARLIER, CAUGHT_LAST, NAIVE
from bugsda.observation.histories.groups import groups_of
from bugsda.observation.histories.quadrature import mixture_nodes
from bugsda.observation.histories.tallies import Tally
from bugsda.results.diagnostics import describe

MOST_TERMS = 30_000_000  # of the integrals, over all the draws that are used
LEAST_DRAWS = 400


def _averages(
    likelihood: ClosedLikelihood, theta: Draws, tallies: Tally, stratum: Array, weights: Array, marks: Array
) -> Array:
    """(draws, groups): the chance of a capture in these trials, over the animals of each group.

    `weights` is (groups, trials) and `marks` is (groups, combinations). A stratum counts by its share of the animals.
    """
    individuals, integrals = likelihood.model.individuals, likelihood.each_combination(tallies, stratum)
    size = integrals.size * len(mixture_nodes(likelihood.detection, likelihood.rule)[0]) + len(integrals.of_history)
    found = []
    for part in batches(thinned(theta, max(LEAST_DRAWS, MOST_TERMS // size)), len(integrals.of_history)):
        pi = part[Node.PI][:, stratum, None]
        missed = pi * np.exp(likelihood.log_chance(integrals, part))[:, integrals.of_history].reshape(
            len(pi), len(stratum), -1
        )
        animals = pi * individuals.shares(part)[:, individuals.settings.of_stratum[stratum]]
        found.append(1 - (weights @ missed * marks).sum(axis=-1) / (weights @ animals * marks).sum(axis=-1))
    return np.concatenate(found)


def chance_table(likelihood: ClosedLikelihood, theta: Draws) -> pd.DataFrame:
    model, detection, rows = likelihood.model, likelihood.detection, []
    study, words, groups = model.study, detection.behaviour, groups_of(model, detection.encoder.formula.names())
    states = {"capture": NAIVE} | ({} if study.is_removal else {"recapture": CAUGHT_EARLIER})
    if "caught_last" in words:
        states["recapture on the next occasion"] = CAUGHT_LAST
    for chance, state in [*states.items(), ("caught at all", None)]:
        if state is None:
            s, tallies = np.arange(study.S), likelihood.never_caught
            weights: dict[str, Array] = {
                group: 1.0 * strata for group, (strata, occasions, _) in groups.items() if occasions.all()
            }
        else:
            behaviour = state != NAIVE and bool(words)
            s, k = np.nonzero(study.sampled & (np.cumsum(study.sampled, axis=1) > behaviour))
            pairs, pair = np.unique(detection.row[s, k, state] * study.S + s, return_inverse=True)
            weights = {name: np.bincount(pair, 1.0 * g[0][s] * g[1][k]) for name, g in groups.items()}
            row, s = pairs[:, None] // study.S, pairs % study.S
            tallies = Tally(row, np.ones_like(row), np.zeros_like(row))
        names = [name for name, weight in weights.items() if weight.any()]
        marks = np.array([groups[name][2] for name in names])
        draws = _averages(likelihood, theta, tallies, s, np.array([weights[name] for name in names]), marks)
        rows.append(pd.DataFrame({"chance": chance, "group": names, **describe(draws)}))
    return pd.concat(rows, ignore_index=True)
