"""The regression on the numbers caught alone, with detection held at the mode.

It is quick enough to refit under other priors or without some strata. The coefficients get a normal approximation at
each point of a grid over the DCM's a, whose own posterior is far from normal when there are few strata.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bugsda.arrays import Array, normal_nodes, softmax
from bugsda.draws import Draws
from bugsda.formulas.columns import level_marks, level_owner
from bugsda.model import Description
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood, negative_binomial
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.priors import Prior

GRID = 30  # values of a
POISSON = 1e7  # a negative binomial of this shape stands in for it
MOST_WORK = 5e6  # strata times coefficients squared


@dataclass
class CatchFit:
    """A mixture of normal approximations, one for each a. Its coefficients include the random effects."""

    a: Array  # (grid,)
    log_weight: Array  # (grid,), up to a constant
    centre: Array  # (grid, coefficients), on the scale of log(a * lambda)
    covariance: Array  # (grid, coefficients, coefficients)

    @cached_property
    def weight(self) -> Array:
        return softmax(np.nan_to_num(self.log_weight, nan=-1e9))

    @property
    def mean(self) -> Array:
        return self.weight @ self.centre

    @property
    def variance(self) -> Array:
        within = np.diagonal(self.covariance, axis1=1, axis2=2)
        return self.weight @ (within + (self.centre - self.mean) ** 2)


def _normal_priors(model: Description, mode: Draws) -> Array:
    """Return (2, coefficients): the prior means and SDs of beta and then of the random effects."""
    of_beta = [prior.centre_and_spread for prior in model.parameters.blocks[Node.BETA].priors]
    of_effects = [(0, mode[Node.sigma(ABUNDANCE)][0, term]) for term in level_owner(model.abundance.groupings)]
    return np.array(of_beta + of_effects).T


def _mean_catch(log_mean: Array) -> Array:
    return np.exp(np.clip(log_mean, -300, 300))


class Catches:
    """The regression n ~ negative binomial(mean mu, shape a), where log(mu) = Z b + offset.

    Z is (cells, coefficients), b is beta and the random effects, and the offset holds the log chance of being caught.
    """

    def __init__(self, approximation: Approximation, likelihood: Likelihood) -> None:
        abundance = approximation.model.abundance
        mode = approximation.mode
        self.n, _ = likelihood.catches(mode)
        self.Z = np.hstack([abundance.X, *level_marks(abundance.groupings)])
        self.offset = abundance.offset + np.log(likelihood.detected(mode)[0])
        self.prior_mean, self.prior_sd = _normal_priors(approximation.model, mode)

        # Under the DCM the mean catch holds a, so b is beta with log(a) added along this direction.
        self.a_direction = np.zeros(self.Z.shape[1])
        if abundance.dcm:
            self.a_direction[: len(abundance.names)] = abundance.level_direction
        at_mode = np.append(mode[Node.BETA], mode.get(Node.effects(ABUNDANCE), []))
        self.start = at_mode + self.a_direction * np.log(mode.get(Node.A, 1)).item()

    @property
    def affordable(self) -> bool:
        return self.Z.size * self.Z.shape[1] < MOST_WORK

    def at(self, a: Array, without: ArrayLike = ()) -> CatchFit:
        """Return the fit at each a, by Newton's method, without some strata. Its weights are marginal likelihoods."""
        kept = ~np.isin(np.arange(len(self.n)), without)
        Z = self.Z[kept]
        n = self.n[kept]
        offset = self.offset[kept]
        shape = a[:, None]
        prior_mean = self.prior_mean + np.log(shape) * self.a_direction

        b = np.tile(self.start, (len(a), 1))
        for _ in range(50):
            mu = _mean_catch(b @ Z.T + offset)
            # The first and the negative second derivative of `negative_binomial` in log(mu), each (grid, cells).
            slope = (n - mu) * shape / (shape + mu)
            curvature = (n + shape) * shape / (shape + mu) * mu / (shape + mu)
            gradient = slope @ Z - (b - prior_mean) / self.prior_sd**2
            hessian = (Z.T * curvature[:, None, :]) @ Z + np.diag(self.prior_sd**-2.0)
            covariance = np.linalg.inv(hessian)
            step = (covariance @ gradient[..., None])[..., 0]
            if (step * gradient).sum(axis=1).max() < 1e-4:
                break
            largest_change = np.abs(step @ Z.T).max(axis=1, keepdims=True)  # in any log(mu)
            b = b + step / np.maximum(largest_change, 1)

        log_likelihood = negative_binomial(n, shape, np.log(mu / shape), mu / shape).sum(axis=1)
        _, log_determinant = np.linalg.slogdet(hessian)
        penalty = (((b - prior_mean) / self.prior_sd) ** 2).sum(axis=1) + log_determinant
        return CatchFit(a, log_weight=log_likelihood - penalty / 2, centre=b, covariance=covariance)

    def fit(self, prior: Prior | None, without: ArrayLike = ()) -> CatchFit:
        """Return the fit under this prior on a, or with no prior the Poisson regression."""
        if prior is None:
            return self.at(np.array([POISSON]), without)
        low, high = np.log(np.clip(prior.support, 1e-3, POISSON))
        for _ in range(2):  # the second grid covers what the first found likely
            edges = np.linspace(low, high, GRID + 1)
            fit = self.at(np.exp((edges[1:] + edges[:-1]) / 2), without)
            log_weight = np.nan_to_num(fit.log_weight + prior.log_kernel(fit.a) + np.log(fit.a), nan=-1e9)
            likely = np.flatnonzero(log_weight > log_weight.max() - 12)
            low = edges[max(likely[0] - 1, 0)]
            high = edges[min(likely[-1] + 2, GRID)]
        return replace(fit, log_weight=log_weight)

    def surprise(self, fit: CatchFit, strata: Array, order: int) -> Array:
        """Return the two-sided chance of a catch as extreme as each of these strata's, with fresh noise.

        The coefficients' uncertainty is integrated by quadrature of this order; 1 ignores it.
        """
        from scipy.special import betainc

        Z = self.Z[strata]
        n = self.n[strata]
        a = fit.a[:, None]
        centre = fit.centre @ Z.T + self.offset[strata]  # of log(mu), (grid, strata)
        sd = np.sqrt(np.abs((Z @ fit.covariance * Z).sum(axis=-1)))
        at_most = np.zeros(len(n))
        at_least = np.zeros(len(n))
        for node, weight in zip(*normal_nodes(order), strict=True):
            mu = _mean_catch(centre + sd * node)
            at_most += weight * fit.weight @ betainc(a, n + 1, a / (a + mu))
            at_least += weight * fit.weight @ np.where(n > 0, betainc(np.maximum(n, 1), a, mu / (a + mu)), 1)
        return np.minimum(2 * np.minimum(at_most, at_least), 1)
