"""The overall level of abundance, without the narrowing that a finite M gives it.

Under a vague prior on the level, M changes only the expected total given N: it is M times a beta variable, where with
no ceiling it is a gamma. Drawing that gamma for each draw gives the posterior with no ceiling, as long as N does not
press against M. An informative prior lets M narrow the other parameters too, so the draws are first resampled.
"""

from itertools import compress

import numpy as np

from bugsda.arrays import Array, log_sum_exp, softmax
from bugsda.draws import Draws, select_draws
from bugsda.model import Model
from bugsda.model.nodes import Node
from bugsda.model.priors import Prior
from bugsda.seeds import Purpose, generator

METROPOLIS_STEPS = 30
GRID = 101  # points at which the level is integrated out
LEAST_SPREAD = 0.1  # the CV of weights that are worth the noise of resampling; less moves no mean by as many SDs


def has_level(model: Model) -> bool:
    """Return whether some change in beta scales every stratum alike."""
    return np.allclose(model.abundance.X @ model.abundance.level_direction, 1)


def _log_density(prior: Prior, x: Array) -> Array:
    return np.where(np.clip(x, *prior.support) == x, prior.log_kernel(x), -np.inf)


def _log_prior(model: Model, theta: Draws, rise: Array) -> Array:
    """Return the log prior of each draw with `rise` added to its level. The draws are on the last axis."""
    if psi_prior := model.parameters.psi:
        if psi_prior.is_vague:  # a flat one goes on being flat beyond psi = 1
            return rise
        return rise + _log_density(psi_prior, theta[Node.PSI][:, 0] * np.exp(rise))
    priors = model.parameters.blocks[Node.BETA].priors
    total = np.zeros(())
    for prior, beta, along in zip(priors, theta[Node.BETA].T, model.abundance.level_direction, strict=True):
        if along:
            total = total + _log_density(prior, beta + rise * along)
    return total


def _is_informed(model: Model) -> bool:
    """Return whether the level has a prior that is not vague."""
    if model.parameters.psi:
        return not model.parameters.psi.is_vague
    priors = compress(model.parameters.blocks[Node.BETA].priors, model.abundance.level_direction)
    return not all(prior.is_vague for prior in priors)


def _weights(model: Model, theta: Draws, M: int) -> Array:
    """Return each draw's weight: the chance of its N with no ceiling over that with M, the level integrated out."""
    from scipy.special import gammaln

    N = theta[Node.N_STRATUM].sum(axis=1)
    drawn_psi = theta[Node.PSI][:, 0]
    reach = np.abs(np.log(N / (M * drawn_psi))) + 5 / np.sqrt(N)
    rise = np.linspace(-1, 1, GRID)[:, None] * reach  # (grid, draws)
    psi = drawn_psi * np.exp(rise)

    # The log chances of N, as the part that they share and the rest of each.
    shared = _log_prior(model, theta, rise) + N * rise
    poisson = -M * psi
    binomial = np.where(psi < 1, (M - N) * np.log1p(-psi), -np.inf) - gammaln(M - N + 1) - N * np.log(M)
    return softmax(log_sum_exp((shared + poisson).T) - log_sum_exp((shared + binomial).T))


def _resampled(theta: Draws, weights: Array, rng: np.random.Generator) -> Draws:
    """Return a systematic resample, unless the weights are nearly equal."""
    count = len(weights)
    if count * weights.std() < LEAST_SPREAD:
        return theta
    evenly = (np.arange(count) + rng.random()) / count
    return select_draws(theta, np.searchsorted(np.cumsum(weights)[:-1], evenly))


def _draw_rise(model: Model, theta: Draws, M: int, rng: np.random.Generator) -> Array:
    """Return what to add to each draw's level. The gamma is proposed, and the level's prior accepts or refuses it."""
    N = theta[Node.N_STRATUM].sum(axis=1)
    psi = theta[Node.PSI][:, 0]
    rise = np.zeros(len(N))
    for _ in range(METROPOLIS_STEPS):
        proposal = np.log(rng.gamma(N) / (M * psi))
        gain = _log_prior(model, theta, proposal) - _log_prior(model, theta, rise)
        log_uniform = -rng.exponential(size=len(N))
        rise = np.where(log_uniform < gain, proposal, rise)
    return rise


def without_ceiling(model: Model, theta: Draws, M: int | None, seed: int) -> Draws:
    """Return the draws with beta as it would be with no ceiling."""
    if M is None or not has_level(model):
        return theta
    rng = generator(seed, Purpose.LEVEL)
    with np.errstate(all="ignore"):
        if _is_informed(model):
            theta = _resampled(theta, _weights(model, theta, M), rng)
        rise = _draw_rise(model, theta, M, rng)
    return theta | {Node.BETA: theta[Node.BETA] + rise[:, None] * model.abundance.level_direction}
