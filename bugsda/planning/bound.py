"""Whether the data bound N from above, judged by the profile likelihood at a far larger N."""

import numpy as np

from bugsda.arrays import Array, expit, nudges, softmax
from bugsda.draws import Draws, thinned
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.planning.ceiling import far_above

LEAST_DROP = 1.92  # in the log likelihood, which ends a 95% profile interval
STEP = 1e-5


class _Profile:
    """The coefficients and categories' shares vary, in coordinates that the posterior draws standardise.

    Heterogeneity stays at its posterior mean, since a class that is never caught is always possible.
    """

    def __init__(self, likelihood: Likelihood, theta: Draws) -> None:
        self.likelihood, self.model = likelihood, likelihood.model
        self.fixed = {node: values.mean(axis=0, keepdims=True) for node, values in theta.items()}
        free = [*self.model.observation_regressions, Node.BETA, Node.SHARE, Node.SHARE_SLOPE]
        parts = {node: np.log(theta[node]) if node == Node.SHARE else theta[node] for node in free if node in theta}
        if Node.A in theta:
            self.fixed[Node.A] = np.median(theta[Node.A], keepdims=True)
            parts[Node.BETA] = (
                parts[Node.BETA] + np.log(theta[Node.A] / self.fixed[Node.A]) * self.model.abundance.level_direction
            )
        self.ends = dict(zip(parts, np.cumsum([part.shape[1] for part in parts.values()]), strict=True))
        values = np.hstack(list(parts.values()))
        self.centre, sd = values.mean(axis=0), values.std(axis=0) + 1e-9
        scaled = (values - self.centre) / sd
        self.root = sd[:, None] * np.linalg.cholesky(scaled.T @ scaled / len(values) + 1e-6 * np.eye(len(sd)))
        self.draws = np.linalg.solve(self.root, (values - self.centre).T).T

    def _theta(self, w: Array) -> Draws:
        parts = np.split(self.centre + w @ self.root.T, list(self.ends.values())[:-1], axis=1)
        theta = {node: np.repeat(values, len(w), axis=0) for node, values in self.fixed.items()}
        theta |= {
            node: softmax(part) if node == Node.SHARE else part for node, part in zip(self.ends, parts, strict=True)
        }
        return theta | {b.node: expit(theta[b.intercept_of]) for b in self.model.parameters.constant_chances}

    def log_N(self, w: Array) -> Array:
        size, detected = self.likelihood.expected_sizes(self._theta(w))
        return np.log(self.model.study.n + (size * (1 - detected)).sum(axis=1))

    def height(self, w: Array) -> Array:
        """The log likelihood, with the priors that the user meant to inform it."""
        theta = self._theta(w)
        total = self.likelihood.by_stratum(theta, self.model.abundance.log_lambda(theta)).sum(axis=1)
        parameters = self.model.parameters
        coefficients = [block for node, block in parameters.blocks.items() if node in self.model.regressions]
        for block in parameters.constant_chances + coefficients:
            for values, prior in zip(block.as_in_priors(theta[block.node]).T, block.priors, strict=True):
                if not prior.is_vague:
                    total += prior.log_kernel(values) - 1e5 * (values - np.clip(values, *prior.support)) ** 2
        return total

    def peak(self, start: Array, least_N: float) -> float:
        """The greatest height with at least this N."""
        from scipy.optimize import minimize

        def cost(w: Array) -> tuple[float, Array]:
            near = w + nudges(len(w), STEP)
            costs = 20 * np.maximum(np.log(least_N) - self.log_N(near), 0) ** 2 - self.height(near)
            return (costs[0], (costs[1:] - costs[0]) / STEP) if np.isfinite(costs).all() else (1e30, 0 * w)

        found = minimize(cost, start, jac=True, method="BFGS", options={"gtol": 1e-3, "maxiter": 300})
        return float(-found.fun)


def unruled_N(likelihood: Likelihood, theta: Draws, pressed: bool) -> int | None:
    """An N far above the posterior's that the data cannot rule out, if there is one."""
    theta = thinned(theta, 400)
    low, middle = np.quantile(likelihood.detected(theta), [0.025, 0.5], axis=0)
    if not pressed and (low > 0.7 * middle).all():  # a flat likelihood would have left the posterior a long tail
        return None
    far = far_above(likelihood.model.study.n, np.median(theta[Node.N_STRATUM].sum(axis=1)))
    with np.errstate(all="ignore"):
        profile = _Profile(likelihood, theta)
        best = profile.peak(np.zeros(len(profile.centre)), 1)
        height = profile.peak(profile.draws[np.argmax(profile.log_N(profile.draws))], far)
    return far if best - height < LEAST_DROP else None
