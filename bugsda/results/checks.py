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
    tallies: dict[str, Array]  # animals by a mark from 1 to K: the data's row first, then each simulation's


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


def _marks(model: Model, y: Array) -> dict[str, Array]:
    """What animals are counted by, as far as the design shows it. An animal never caught has 0."""
    hit, marks = y == 1, {}
    if not model.study.is_removal:
        marks["times caught"] = hit.sum(axis=1)
    if model.study.has_order:
        marks["occasion of first capture"] = hit.any(axis=1) * (hit.argmax(axis=1) + 1)
    return marks


def _distances(tallies: Array) -> Array:
    """The Freeman-Tukey distance of each row from the shape of all but the first, in SDs of theirs."""
    share = tallies[1:].sum(axis=0) / max(tallies[1:].sum(), 1)
    distance = ((np.sqrt(tallies) - np.sqrt(tallies.sum(axis=1, keepdims=True) * share)) ** 2).sum(axis=1)
    return (distance - distance[1:].mean()) / max(distance[1:].std(), 1e-9)


def check_frequencies(model: Model, theta: Draws, seed: int) -> FrequencyCheck | None:
    """The animals by times caught, which shows heterogeneity, and by first capture, which shows behaviour
    and time, against populations trapped anew. The statistic is the worse of the two distances."""
    study, rng = model.study, generator(seed, Purpose.CHECKS, 1)
    size, width = int(theta["N_stratum"].sum(axis=1).mean()), study.K + 1
    if study.K < 3 or size > MOST_SIMULATED_ANIMALS:
        return None
    rows = {what: [np.bincount(marks, minlength=width)[None]] for what, marks in _marks(model, study.y).items()}
    chosen = spread(theta, int(np.clip(MOST_SIMULATED_ANIMALS // size, 50, MOST_POPULATIONS)))
    for part in batches(chosen, size + model.detection.offset.size):
        population = draw_population(model, part, part["N_stratum"], loss_on_capture(model), rng)
        for what, marks in _marks(model, population.y).items():
            cells = np.bincount(population.draw * width + marks, minlength=len(part["pi"]) * width)
            rows[what].append(cells.reshape(-1, width))
    tallies = {what: np.concatenate(parts)[:, 1:] for what, parts in rows.items()}
    worst = np.max([_distances(tally) for tally in tallies.values()], axis=0)
    return FrequencyCheck(np.full(len(worst) - 1, worst[0]), worst[1:], tallies)
