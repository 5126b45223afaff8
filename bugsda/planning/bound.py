"""Whether the data bound N from above, judged by the profile likelihood at a far larger N."""

import numpy as np

from bugsda.arrays import Array, expit, nudges, softmax
from bugsda.draws import Draws, thinned
from bugsda.model import Description
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.planning.ceiling import far_above, missed_at

LEAST_DROP = 1.92  # in the log likelihood, which ends a 95% profile interval
STEP = 1e-5


def _held(theta: Draws) -> Draws:
    """Return one draw with the value at which each node is held, unless it is free."""
    held = {node: values.mean(axis=0, keepdims=True) for node, values in theta.items()}
    if Node.A in theta:
        held[Node.A] = np.median(theta[Node.A], keepdims=True)
    return held


def _free(model: Description, theta: Draws, held: Draws) -> Draws:
    """Return the draws of the nodes that vary, with the shares as logs, and with beta adjusted to the held a."""
    nodes = [*model.observation_regressions, Node.BETA, Node.SHARE, Node.SHARE_SLOPE]
    free = {node: theta[node] for node in nodes if node in theta}
    if Node.SHARE in free:
        free[Node.SHARE] = np.log(free[Node.SHARE])
    if Node.A in theta:
        free[Node.BETA] = free[Node.BETA] + np.log(theta[Node.A] / held[Node.A]) * model.abundance.level_direction
    return free


class _Profile:
    """The likelihood as the coefficients and the categories' shares vary.

    They are centre + root w, where the posterior draws standardise w, which is (points, coordinates). Heterogeneity
    stays at its posterior mean, since a class that is never caught is always possible.
    """

    def __init__(self, likelihood: Likelihood, theta: Draws) -> None:
        self.likelihood = likelihood
        self.model = likelihood.model
        self.held = _held(theta)
        free = _free(self.model, theta, self.held)
        self.free_nodes = list(free)
        self.ends = np.cumsum([values.shape[1] for values in free.values()])  # of each node's coordinates

        values = np.hstack(list(free.values()))
        self.centre = values.mean(axis=0)
        sd = values.std(axis=0) + 1e-9
        scaled = (values - self.centre) / sd
        correlation = scaled.T @ scaled / len(values)
        self.root = sd[:, None] * np.linalg.cholesky(correlation + 1e-6 * np.eye(len(sd)))
        self.draws = np.linalg.solve(self.root, (values - self.centre).T).T  # as w

    def _theta(self, w: Array) -> Draws:
        theta = {node: np.repeat(values, len(w), axis=0) for node, values in self.held.items()}
        free = np.split(self.centre + w @ self.root.T, self.ends[:-1], axis=1)
        for node, values in zip(self.free_nodes, free, strict=True):
            theta[node] = softmax(values) if node == Node.SHARE else values
        for block in self.model.parameters.constant_chances:
            theta[block.node] = expit(theta[block.intercept_of])
        return theta

    def log_N(self, w: Array) -> Array:
        return np.log(self.model.study.n + missed_at(self.likelihood, self._theta(w)))

    def height(self, w: Array) -> Array:
        """Return the log likelihood at each point, with the priors that the user meant to inform it."""
        theta = self._theta(w)
        total = self.likelihood.by_stratum(theta, self.model.abundance.log_lambda(theta)).sum(axis=1)
        parameters = self.model.parameters
        coefficients = [block for node, block in parameters.blocks.items() if node in self.model.regressions]
        for block in parameters.constant_chances + coefficients:
            for values, prior in zip(block.as_in_priors(theta[block.node]).T, block.priors, strict=True):
                if not prior.is_vague:
                    outside = values - np.clip(values, *prior.support)
                    total += prior.log_kernel(values) - 1e5 * outside**2
        return total

    def peak(self, start: Array, least_N: float) -> float:
        """Return the greatest height with at least this N."""
        from scipy.optimize import minimize

        def cost_and_gradient(w: Array) -> tuple[float, Array]:
            near = w + nudges(len(w), STEP)
            shortfall = np.maximum(np.log(least_N) - self.log_N(near), 0)
            costs = 20 * shortfall**2 - self.height(near)
            if not np.isfinite(costs).all():
                return 1e30, 0 * w
            return costs[0], (costs[1:] - costs[0]) / STEP

        found = minimize(cost_and_gradient, start, jac=True, method="BFGS", options={"gtol": 1e-3, "maxiter": 300})
        return float(-found.fun)


def unruled_N(likelihood: Likelihood, theta: Draws, presses_on_M: bool) -> int | None:
    """Return an N far above the posterior's that the data cannot rule out, if there is one."""
    theta = thinned(theta, 400)
    low, middle = np.quantile(likelihood.detected(theta), [0.025, 0.5], axis=0)
    if not presses_on_M and (low > 0.7 * middle).all():  # a flat likelihood would have left the posterior a long tail
        return None
    far = far_above(likelihood.model.study.n, np.median(theta[Node.N_STRATUM].sum(axis=1)))
    with np.errstate(all="ignore"):
        profile = _Profile(likelihood, theta)
        best = profile.peak(start=np.zeros(len(profile.centre)), least_N=1)
        draw_with_most_N = profile.draws[np.argmax(profile.log_N(profile.draws))]
        best_at_far = profile.peak(start=draw_with_most_N, least_N=far)
    return far if best - best_at_far < LEAST_DROP else None
