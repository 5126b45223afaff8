"""Checks on the numbers caught in each stratum: the paper's, and two that draw the DCM's noise afresh."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws, batches, thinned
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.model.priors import CV_PRIOR
from bugsda.model.review import Check
from bugsda.planning.catches import Catches
from bugsda.planning.sensitivity import effect_names
from bugsda.seeds import Purpose, generator

MOST_DRAWS = 4000
FRESH_DRAWS = 1000
MOST_COUNTS = 4_000_000  # strata times draws, down to FRESH_DRAWS
ENOUGH_FOR_A_PAIR = 12  # strata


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
    theta = thinned(theta, max(FRESH_DRAWS, min(MOST_DRAWS, MOST_COUNTS // model.study.S)))
    for part in batches(theta, len(model.abundance.X)):
        size, detected = np.exp(model.abundance.log_lambda(part)) * part.get(Node.ETA, 1), likelihood.detected(part)
        if M is None:
            catch = model.abundance.by_stratum(size * detected)
            counts = rng.poisson(catch)
        else:
            shares = model.abundance.shares(part, size)
            catch = model.abundance.by_stratum(np.minimum(part[Node.PSI], 1 - 1e-9) * shares * detected)
            counts = rng.multinomial(M, np.column_stack([catch, 1 - catch.sum(axis=1)]))[:, :-1]
        observed.append(pearson(model.study.caught, catch))
        simulated.append(pearson(counts, catch))
    return Check(np.concatenate(observed), np.concatenate(simulated))


@dataclass
class EmptyCheck:
    p: float
    expected: float  # the number of empty strata


def check_empty(likelihood: Likelihood, theta: Draws, seed: int) -> EmptyCheck | None:
    """Too many empty strata: outright, or against those that caught under half of their mean.

    A small `a` can mimic the first, but only with nearly empty strata too, and widely spread catches in the rest.
    """
    model, rng = likelihood.model, generator(seed, Purpose.CHECKS, 3)
    if model.study.caught.all():
        return None
    theta = thinned(theta, FRESH_DRAWS)
    rate = np.exp(model.abundance.log_lambda(theta)) * likelihood.detected(theta)
    noise = rng.gamma(theta[Node.A], size=rate.shape) if model.abundance.dcm else 1
    counts = np.vstack([model.study.caught, rng.poisson(np.minimum(model.abundance.by_stratum(rate * noise), 1e15))])
    mean = np.median(model.abundance.by_stratum(rate) * theta.get(Node.A, 1), axis=0)
    empty, few = (counts == 0).sum(axis=1), (counts <= mean / 2).sum(axis=1)
    p = min((statistic[1:] >= statistic[0]).mean() for statistic in (empty, (empty + 0.5) / (few + 1)))
    comparable = model.study.S - empty >= 4
    if model.abundance.dcm and comparable[0] and empty[0] >= max(2, np.median(empty)):
        scatter = np.ma.masked_where(counts == 0, np.log(np.maximum(counts, 1) / mean))[comparable].var(axis=1)
        p = min(p, (scatter <= scatter[0]).mean())
    return EmptyCheck(float(p), float(empty[1:].mean()))


@dataclass
class Outlier:
    """The stratum, or pair, that the others predict worst, and the coefficient that it moves most."""

    strata: Array
    p: float  # that any of so many strata is as far out
    expected: Array
    effect: str
    with_it: float
    without_it: float
    shift: float  # in SDs


def find_outlier(model: Model, approximation: Approximation, likelihood: Likelihood) -> Outlier | None:
    """The most suspect strata are left out in turn, and together, since two can hide each other.

    Under either family, the others' own spread is allowed for.
    """
    catches = Catches(approximation, likelihood)
    names = model.parameters.blocks[Node.BETA].names
    effects = np.flatnonzero(np.isin(names, effect_names(model)))
    if (S := model.study.S) < 4 or not len(effects) or not catches.affordable or not model.observation.knows_cells:
        return None
    own_prior = model.parameters.blocks[Node.A].priors[0] if model.abundance.dcm else None

    def chance(strata: Array) -> float:
        return min(catches.surprise(catches.fit(CV_PRIOR, without=strata), strata, 20).max() * S * len(strata) ** 2, 1)

    with np.errstate(all="ignore"):
        pair = np.argsort(catches.surprise(catches.fit(CV_PRIOR), np.arange(S), 1))[:2]
        suspects = [pair[:1], pair[1:], *[pair] * (S >= ENOUGH_FOR_A_PAIR)]
        p, strata = min(((chance(strata), strata) for strata in suspects), key=lambda found: found[0])
        whole, rest = catches.fit(own_prior), catches.fit(own_prior, without=strata)
        shifts = np.abs(whole.mean - rest.mean) / np.sqrt(rest.variance)
        expected = np.exp(catches.Z[strata] @ rest.mean + catches.offset[strata])
    j = effects[np.argmax(shifts[effects])]
    return Outlier(strata, p, expected, names[j], whole.mean[j], rest.mean[j], shifts[j])
