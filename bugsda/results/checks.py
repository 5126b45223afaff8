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
from bugsda.planning.estimates import effect_names
from bugsda.seeds import Purpose, generator

MOST_DRAWS = 4000
FRESH_DRAWS = 1000
MOST_COUNTS = 4_000_000  # strata times draws, down to FRESH_DRAWS
ENOUGH_FOR_A_PAIR = 12  # strata


def _pearson(counts: Array, weights: Array) -> Array:
    """Return Pearson's statistic for each row of counts, against their total shared out by the weights."""
    expected = counts.sum(axis=-1, keepdims=True) * weights / weights.sum(axis=-1, keepdims=True)
    return ((counts - expected) ** 2 / np.maximum(expected, 1e-300)).sum(axis=-1)


def _replicate_catches(
    likelihood: Likelihood, theta: Draws, M: int | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return what each stratum's expected catch is proportional to, and a new catch. Both are (draws, strata)."""
    abundance = likelihood.model.abundance
    size = np.exp(abundance.log_lambda(theta)) * theta.get(Node.ETA, 1)
    detected = likelihood.detected(theta)
    if M is None:
        expected = abundance.by_stratum(size * detected)
        return expected, rng.poisson(expected)
    psi = np.minimum(theta[Node.PSI], 1 - 1e-9)
    chance = abundance.by_stratum(psi * abundance.shares(theta, size) * detected)  # for one of the M rows
    with_uncaught = np.column_stack([chance, 1 - chance.sum(axis=1)])
    return chance, rng.multinomial(M, with_uncaught)[:, :-1]


def check_strata(likelihood: Likelihood, theta: Draws, M: int | None, seed: int) -> Check | None:
    """Return Pearson's statistic on n[s], with pi[s] weighted by the chance of being caught. It needs two strata."""
    model = likelihood.model
    if model.study.S < 2:
        return None
    rng = generator(seed, Purpose.CHECKS, 0)
    theta = thinned(theta, max(FRESH_DRAWS, min(MOST_DRAWS, MOST_COUNTS // model.study.S)))
    observed = []
    simulated = []
    for batch in batches(theta, len(model.abundance.X)):
        weights, counts = _replicate_catches(likelihood, batch, M, rng)
        observed.append(_pearson(model.study.caught, weights))
        simulated.append(_pearson(counts, weights))
    return Check(np.concatenate(observed), np.concatenate(simulated))


@dataclass
class EmptyCheck:
    """How the strata that caught nothing compare with those of populations drawn afresh."""

    p: float
    expected: float  # the number of empty strata


def _share_as_large(statistic: Array) -> float:
    """Return the share of the replicates that are at least as large as the data's, which comes first."""
    return (statistic[1:] >= statistic[0]).mean()


def _share_as_little_scattered(counts: Array, mean: Array) -> float:
    """Return the share of the rows whose nonzero catches scatter as little about their means as the first row's."""
    log_ratio = np.ma.masked_where(counts == 0, np.log(np.maximum(counts, 1) / mean))
    scatter = log_ratio.var(axis=1)
    return (scatter <= scatter[0]).mean()


def check_empty(likelihood: Likelihood, theta: Draws, seed: int) -> EmptyCheck | None:
    """Return the test for too many empty strata: outright, or against those that caught under half of their mean.

    A small `a` can mimic the first, but only with nearly empty strata too, and widely spread catches in the rest.
    """
    study = likelihood.model.study
    abundance = likelihood.model.abundance
    if study.caught.all():
        return None
    rng = generator(seed, Purpose.CHECKS, 3)
    theta = thinned(theta, FRESH_DRAWS)
    rate = np.exp(abundance.log_lambda(theta)) * likelihood.detected(theta)
    noise = rng.gamma(theta[Node.A], size=rate.shape) if abundance.dcm else 1
    replicates = rng.poisson(np.minimum(abundance.by_stratum(rate * noise), 1e15))
    counts = np.vstack([study.caught, replicates])  # (1 + draws, strata)
    mean = np.median(abundance.by_stratum(rate) * theta.get(Node.A, 1), axis=0)

    empty = (counts == 0).sum(axis=1)
    nearly_empty = (counts <= mean / 2).sum(axis=1)
    p = min(_share_as_large(empty), _share_as_large((empty + 0.5) / (nearly_empty + 1)))
    has_scatter = study.S - empty >= 4
    if abundance.dcm and has_scatter[0] and empty[0] >= max(2, np.median(empty)):
        p = min(p, _share_as_little_scattered(counts[has_scatter], mean))
    return EmptyCheck(float(p), expected=float(empty[1:].mean()))


@dataclass
class Outlier:
    """The stratum, or pair, that the others predict worst, and the coefficient that it moves most."""

    strata: Array
    p: float  # that any of so many strata is as far out
    expected: Array  # their catches, as the others predict them
    effect: str
    with_it: float
    without_it: float
    shift: float  # in SDs


def _oddest_strata(catches: Catches, S: int) -> tuple[Array, float]:
    """Return the stratum or pair that the others predict worst, and the chance that any is as far out.

    The two most suspect are left out in turn, and together, since they can hide each other. Under either family, the
    others' own spread is allowed for.
    """
    pair = np.argsort(catches.surprise(catches.fit(CV_PRIOR), np.arange(S), order=1))[:2]
    suspects = [pair[:1], pair[1:]]
    if S >= ENOUGH_FOR_A_PAIR:
        suspects.append(pair)
    chances = []
    for strata in suspects:
        surprise = catches.surprise(catches.fit(CV_PRIOR, without=strata), strata, order=20)
        chances.append(min(surprise.max() * S * len(strata) ** 2, 1))
    least = min(chances)
    return suspects[chances.index(least)], least


def find_outlier(model: Model, approximation: Approximation, likelihood: Likelihood) -> Outlier | None:
    """Return the oddest stratum or pair, however odd, or None if the study cannot be tested for one."""
    catches = Catches(approximation, likelihood)
    names = model.parameters.blocks[Node.BETA].names
    effects = np.flatnonzero(np.isin(names, effect_names(model)))
    if model.study.S < 4 or not len(effects) or not catches.affordable or not model.observation.knows_cells:
        return None
    a_prior = model.parameters.blocks[Node.A].priors[0] if model.abundance.dcm else None
    with np.errstate(all="ignore"):
        strata, p = _oddest_strata(catches, model.study.S)
        whole = catches.fit(a_prior)
        rest = catches.fit(a_prior, without=strata)
        shifts = np.abs(whole.mean - rest.mean) / np.sqrt(rest.variance)
        expected = np.exp(catches.Z[strata] @ rest.mean + catches.offset[strata])
    j = effects[np.argmax(shifts[effects])]
    return Outlier(
        strata, p, expected, effect=names[j], with_it=whole.mean[j], without_it=rest.mean[j], shift=shifts[j]
    )
