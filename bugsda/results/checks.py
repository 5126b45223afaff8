"""Posterior predictive checks: the paper's on the numbers caught, and one on capture frequencies."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array, Draws, batches, spread
from bugsda.model import Model
from bugsda.model.likelihood import Likelihood
from bugsda.model.population import draw_population, loss_on_capture
from bugsda.seeds import Purpose, generator

MOST_DRAWS = 4000
MOST_POPULATIONS = 400
MOST_SIMULATED_ANIMALS = 5_000_000


@dataclass
class Check:
    observed: Array  # the fit statistic in each draw
    simulated: Array

    @property
    def p(self) -> float:
        tied = np.isclose(self.simulated, self.observed, rtol=1e-9)
        return float(np.where(tied, 0.5, self.simulated > self.observed).mean())


@dataclass
class FrequencyCheck(Check):
    what: str
    counts: Array  # of animals, by frequency from 1
    replicates: Array


def pearson(counts: Array, weights: Array) -> Array:
    """For each row, the counts against their total shared out by the weights."""
    expected = counts.sum(axis=-1, keepdims=True) * weights / weights.sum(axis=-1, keepdims=True)
    return ((counts - expected) ** 2 / np.maximum(expected, 1e-300)).sum(axis=-1)


def check_strata(likelihood: Likelihood, theta: Draws, M: int | None, seed: int) -> Check | None:
    """Pearson's statistic on n[s], with pi[s] weighted by the chance of being caught. It needs two strata."""
    model, rng = likelihood.model, generator(seed, Purpose.CHECKS, 0)
    if model.study.S < 2:
        return None
    observed, simulated = [], []
    for part in batches(spread(theta, MOST_DRAWS), model.study.S):
        detected = likelihood.detected(part)
        if M is None:
            catch = np.exp(model.abundance.log_lambda(part)) * part.get("eta", 1) * detected
            counts = rng.poisson(catch)
        else:
            catch = np.minimum(part["psi"], 1 - 1e-9) * part["pi"] * detected
            counts = rng.multinomial(M, np.column_stack([catch, 1 - catch.sum(axis=1)]))[:, :-1]
        observed.append(pearson(model.study.caught, catch))
        simulated.append(pearson(counts, catch))
    return Check(np.concatenate(observed), np.concatenate(simulated))


def _frequency(model: Model, y: Array) -> Array:
    """Times caught; or in a removal study, where that is always 1, the pass. 0 if never caught."""
    hit = y == 1
    return hit.any(axis=1) * (hit.argmax(axis=1) + 1) if model.study.is_removal else hit.sum(axis=1)


def check_frequencies(model: Model, theta: Draws, seed: int) -> FrequencyCheck | None:
    """The Freeman-Tukey distance of the animals' capture frequencies from those of re-trapped populations."""
    study, rng = model.study, generator(seed, Purpose.CHECKS, 1)
    size = int(theta["N_stratum"].sum(axis=1).mean())
    if study.K < 3 or size > MOST_SIMULATED_ANIMALS:
        return None
    tallies = []
    chosen = spread(theta, int(np.clip(MOST_SIMULATED_ANIMALS // size, 50, MOST_POPULATIONS)))
    for part in batches(chosen, size + model.detection.offset.size):
        population = draw_population(model, part, part["N_stratum"], loss_on_capture(model), rng)
        cells = population.draw * (study.K + 1) + _frequency(model, population.y)
        tallies.append(np.bincount(cells, minlength=len(part["pi"]) * (study.K + 1)).reshape(-1, study.K + 1)[:, 1:])
    replicates = np.concatenate(tallies)
    counts = np.bincount(_frequency(model, study.y), minlength=study.K + 1)[1:]
    share = replicates.sum(axis=0) / max(replicates.sum(), 1)

    def distance(tally: Array) -> Array:
        return ((np.sqrt(tally) - np.sqrt(tally.sum(axis=-1, keepdims=True) * share)) ** 2).sum(axis=-1)

    what = "pass of capture" if study.is_removal else "times caught"
    return FrequencyCheck(np.full(len(replicates), distance(counts)), distance(replicates), what, counts, replicates)
