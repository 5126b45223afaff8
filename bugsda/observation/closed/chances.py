"""The chances that ecologists quote: of capture, of recapture, and of being caught at all."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.draws import Draws, batches, thinned
from bugsda.model.nodes import Node
from bugsda.observation.closed.likelihood import ClosedLikelihood
from bugsda.observation.histories.detection import CAUGHT_EARLIER, CAUGHT_LAST, NAIVE
from bugsda.observation.histories.groups import Group, groups_of
from bugsda.observation.histories.pairs import distinct_pairs
from bugsda.observation.histories.tallies import Tally
from bugsda.results.diagnostics import describe

MOST_TERMS = 30_000_000  # of the records' chances, over all the draws that are used
LEAST_DRAWS = 400


@dataclass
class Exposures:
    """The spells of trapping that a chance of capture is averaged over: single occasions, or whole studies."""

    missed: Tally  # each one's history, for an animal that it does not catch
    stratum: Array  # (exposures,)
    weights: dict[str, Array]  # by group, (exposures,): how many times each counts


def _single_occasions(likelihood: ClosedLikelihood, groups: dict[str, Group], state: int) -> Exposures:
    """Return the occasions on which an animal can be in this state. A stratum's alike ones are one exposure."""
    study = likelihood.model.study
    detection = likelihood.detection
    possible = study.sampled
    if state != NAIVE and detection.behaviour:
        possible = possible & (np.cumsum(study.sampled, axis=1) > 1)  # no first occasion has a recapture
    s, k = np.nonzero(possible)
    row, stratum, exposure = distinct_pairs(detection.row[s, k, state], s)
    row = row[:, None]
    return Exposures(
        missed=Tally(row, trials=np.ones_like(row), hits=np.zeros_like(row)),
        stratum=stratum,
        weights={name: np.bincount(exposure, 1.0 * g.strata[s] * g.occasions[k]) for name, g in groups.items()},
    )


def _all_occasions(likelihood: ClosedLikelihood, groups: dict[str, Group]) -> Exposures:
    """Return each stratum's whole study, for the groups that span all the occasions."""
    weights = {name: 1.0 * group.strata for name, group in groups.items() if group.occasions.all()}
    return Exposures(likelihood.never_caught, np.arange(likelihood.model.study.S), weights)


def _mean_chances(likelihood: ClosedLikelihood, theta: Draws, exposures: Exposures, groups: dict[str, Group]) -> Array:
    """Return (draws, groups): the chance of a capture, averaged over each group's exposures and animals.

    A stratum counts by its share of the animals.
    """
    individuals = likelihood.model.individuals
    stratum = exposures.stratum
    weights = np.array([exposures.weights[name] for name in groups])  # (groups, exposures)
    in_group = np.array([group.combinations for group in groups.values()])  # (groups, combinations)

    def group_totals(shares: Array) -> Array:
        """Return (draws, groups), from (draws, exposures, combinations)."""
        return (weights @ shares * in_group).sum(axis=-1)

    records = likelihood.in_each_combination(exposures.missed, stratum)
    terms = records.working_size(likelihood.detection, likelihood.rule) + len(records.of_animal)
    used = thinned(theta, max(LEAST_DRAWS, MOST_TERMS // terms))
    means = []
    for part in batches(used, len(records.of_animal)):
        pi = part[Node.PI][:, stratum, None]
        animals = pi * individuals.shares(part)[:, individuals.settings.of_stratum[stratum]]
        missed = pi * np.exp(likelihood.log_chance(records, part))[:, records.of_animal].reshape(animals.shape)
        means.append(1 - group_totals(missed) / group_totals(animals))
    return np.concatenate(means)


def chance_table(likelihood: ClosedLikelihood, theta: Draws) -> pd.DataFrame:
    """Return the posterior of each chance, with a row for each group that has it."""
    detection = likelihood.detection
    groups = groups_of(likelihood.model, detection.encoder.formula.names())
    chances = {"capture": _single_occasions(likelihood, groups, NAIVE)}
    if not likelihood.model.study.is_removal:
        chances["recapture"] = _single_occasions(likelihood, groups, CAUGHT_EARLIER)
    if "caught_last" in detection.behaviour:
        chances["recapture on the next occasion"] = _single_occasions(likelihood, groups, CAUGHT_LAST)
    chances["caught at all"] = _all_occasions(likelihood, groups)

    tables = []
    for chance, exposures in chances.items():
        exposed = {name: groups[name] for name, weight in exposures.weights.items() if weight.any()}
        draws = _mean_chances(likelihood, theta, exposures, exposed)
        tables.append(pd.DataFrame({"chance": chance, "group": list(exposed), **describe(draws)}))
    return pd.concat(tables, ignore_index=True)
