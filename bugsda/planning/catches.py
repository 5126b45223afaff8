"""The regression on the numbers caught alone, with detection held at the mode.

It is quick enough to refit under other priors or without some strata. The coefficients get a normal approximation at
each point of a grid over the DCM's a, whose own posterior is far from normal when there are few strata.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bugsda.arrays import Array, normal_nodes, softmax
from bugsda.formulas.columns import level_marks, level_owner
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood, negative_binomial
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.priors import Prior

GRID = 30
POISSON = 1e7  # a negative binomial of this shape stands in for it
MOST_WORK = 5e6  # strata times coefficients squared


@dataclass
class CatchFit:
    a: Array
    log_weight: Array  # of each a, up to a constant
    centre: Array  # (grid, coefficients and random effects), on the scale of log(a * lambda)
    covariance: Array

    @cached_property
    def weight(self) -> Array:
        return softmax(np.nan_to_num(self.log_weight, nan=-1e9))

    @property
    def mean(self) -> Array:
        return self.weight @ self.centre

    @property
    def variance(self) -> Array:
        return self.weight @ (np.diagonal(self.covariance, axis1=1, axis2=2) + (self.centre - self.mean) ** 2)


class Catches:
    def __init__(self, approximation: Approximation, likelihood: Likelihood) -> None:
        self.model, mode = approximation.model, approximation.mode
        abundance, self.n = self.model.abundance, likelihood.catches(mode)[0]
        self.Z = np.hstack([abundance.X, *level_marks(abundance.groupings)])
        self.offset = abundance.offset + np.log(likelihood.detected(mode)[0])
        priors = [prior.centre_and_spread for prior in self.model.parameters.blocks[Node.BETA].priors]
        priors += [(0, mode[Node.sigma(ABUNDANCE)][0, term]) for term in level_owner(abundance.groupings)]
        self.prior_mean, self.prior_sd = np.array(priors).T
        self.level = np.pad(abundance.level_direction, (0, len(priors) - len(abundance.names))) * abundance.dcm
        self.start = (
            np.append(mode[Node.BETA], mode.get(Node.effects(ABUNDANCE), []))
            + self.level * np.log(mode.get(Node.A, 1)).item()
        )

    @property
    def affordable(self) -> bool:
        return self.Z.size * self.Z.shape[1] < MOST_WORK

    def at(self, a: Array, without: ArrayLike = ()) -> CatchFit:
        """Newton's method for each a. The weights are the marginal likelihoods."""
        kept = ~np.isin(np.arange(len(self.n)), without)
        Z, n, offset, shape = self.Z[kept], self.n[kept], self.offset[kept], a[:, None]
        b, prior_mean = np.tile(self.start, (len(a), 1)), self.prior_mean + np.log(shape) * self.level
        for _ in range(50):
            mu = np.exp(np.clip(b @ Z.T + offset, -300, 300))
            bend = (n + shape) * shape / (shape + mu) * mu / (shape + mu)
            hessian = (Z.T * bend[:, None, :]) @ Z + np.diag(self.prior_sd**-2.0)
            gradient = ((n - mu) * shape / (shape + mu)) @ Z - (b - prior_mean) / self.prior_sd**2
            covariance = np.linalg.inv(hessian)
            step = (covariance @ gradient[..., None])[..., 0]
            if (step * gradient).sum(axis=1).max() < 1e-4:
                break
            b = b + step / np.maximum(np.abs(step @ Z.T).max(axis=1, keepdims=True), 1)
        terms = negative_binomial(n, shape, np.log(mu / shape), mu / shape)
        penalty = (((b - prior_mean) / self.prior_sd) ** 2).sum(axis=1) + np.linalg.slogdet(hessian)[1]
        return CatchFit(a, terms.sum(axis=1) - penalty / 2, b, covariance)

    def fit(self, prior: Prior | None, without: ArrayLike = ()) -> CatchFit:
        """Under this prior on a, or as a Poisson regression. A second grid covers what the first found likely."""
        if prior is None:
            return self.at(np.array([POISSON]), without)
        low, high = np.log(np.clip(prior.support, 1e-3, POISSON))
        for _ in range(2):
            edges = np.linspace(low, high, GRID + 1)
            fit = self.at(np.exp((edges[1:] + edges[:-1]) / 2), without)
            log_weight = np.nan_to_num(fit.log_weight + prior.log_kernel(fit.a) + np.log(fit.a), nan=-1e9)
            likely = np.flatnonzero(log_weight > log_weight.max() - 12)
            low, high = edges[max(likely[0] - 1, 0)], edges[min(likely[-1] + 2, GRID)]
        return replace(fit, log_weight=log_weight)

    def surprise(self, fit: CatchFit, strata: Array, order: int) -> Array:
        """The two-sided chance of a catch as extreme as each stratum's, with fresh noise.

        The coefficients' uncertainty is integrated by quadrature of this order; 1 ignores it.
        """
        from scipy.special import betainc

        Z, n, a = self.Z[strata], self.n[strata], fit.a[:, None]
        centre, sd = fit.centre @ Z.T + self.offset[strata], np.sqrt(np.abs((Z @ fit.covariance * Z).sum(axis=-1)))
        below, above = np.zeros((2, len(n)))
        for node, weight in zip(*normal_nodes(order), strict=True):
            mu = np.exp(np.clip(centre + sd * node, -300, 300))
            below += weight * fit.weight @ betainc(a, n + 1, a / (a + mu))
            above += weight * fit.weight @ np.where(n > 0, betainc(np.maximum(n, 1), a, mu / (a + mu)), 1)
        return np.minimum(2 * np.minimum(below, above), 1)
