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

STEPS = 30
GRID = 101
LEAST_SPREAD = 0.1  # the CV of weights that are worth the noise of resampling; less moves no mean by as many SDs


def has_level(model: Model) -> bool:
    """Whether some change in beta scales every stratum alike."""
    return np.allclose(model.abundance.X @ model.abundance.level_direction, 1)


def _log_density(prior: Prior, x: Array) -> Array:
    return np.where(np.clip(x, *prior.support) == x, prior.log_kernel(x), -np.inf)


def _log_prior(model: Model, theta: Draws, rise: Array) -> Array:
    """Of each draw, with `rise` added to its level. The draws are on the last axis."""
    if psi_prior := model.parameters.psi:  # a flat one goes on being flat beyond psi = 1
        return rise if psi_prior.is_vague else rise + _log_density(psi_prior, theta[Node.PSI][:, 0] * np.exp(rise))
    parts = zip(
        model.parameters.blocks[Node.BETA].priors, theta[Node.BETA].T, model.abundance.level_direction, strict=True
    )
    return sum((_log_density(prior, beta + rise * along) for prior, beta, along in parts if along), np.zeros(()))


def _is_informed(model: Model) -> bool:
    priors = compress(model.parameters.blocks[Node.BETA].priors, model.abundance.level_direction)
    return not all(prior.is_vague for prior in ([model.parameters.psi] if model.parameters.psi else priors))


def _resampled(model: Model, theta: Draws, M: int, rng: np.random.Generator) -> Draws:
    """A draw's weight is the chance of its N with no ceiling over that with M, each with the level integrated out."""
    from scipy.special import gammaln

    N, psi = theta[Node.N_STRATUM].sum(axis=1), theta[Node.PSI][:, 0]
    rise = np.linspace(-1, 1, GRID)[:, None] * (np.abs(np.log(N / (M * psi))) + 5 / np.sqrt(N))
    shared, psi = _log_prior(model, theta, rise) + N * rise, psi * np.exp(rise)
    binomial = np.where(psi < 1, (M - N) * np.log1p(-psi), -np.inf) - gammaln(M - N + 1) - N * np.log(M)
    weights = softmax(log_sum_exp((shared - M * psi).T) - log_sum_exp((shared + binomial).T))
    if len(N) * weights.std() < LEAST_SPREAD:
        return theta
    evenly = (np.arange(len(N)) + rng.random()) / len(N)
    return select_draws(theta, np.searchsorted(np.cumsum(weights)[:-1], evenly))


def without_ceiling(model: Model, theta: Draws, M: int | None, seed: int) -> Draws:
    """The gamma is proposed, and the level's own prior accepts or refuses it, in a few Metropolis steps."""
    if M is None or not has_level(model):
        return theta
    rng = generator(seed, Purpose.LEVEL)
    with np.errstate(all="ignore"):
        theta = _resampled(model, theta, M, rng) if _is_informed(model) else theta
        N, psi = theta[Node.N_STRATUM].sum(axis=1), theta[Node.PSI][:, 0]
        rise = np.zeros(len(N))
        for _ in range(STEPS):
            proposal = np.log(rng.gamma(N) / (M * psi))
            gain = _log_prior(model, theta, proposal) - _log_prior(model, theta, rise)
            rise = np.where(-rng.exponential(size=len(N)) < gain, proposal, rise)
    return theta | {Node.BETA: theta[Node.BETA] + rise[:, None] * model.abundance.level_direction}
