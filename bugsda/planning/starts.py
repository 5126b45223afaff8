"""Dispersed starting points that every prior, and psi < 1, allows."""

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.errors import InputError
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node

DISPERSION = 2.0


def _into_bounds(approximation: Approximation, w: Array) -> Array:
    """Move each coefficient inside its prior's bounds, leaving the other coordinates as they are."""
    parameters = approximation.model.parameters
    theta, change = approximation.theta(w), np.zeros(parameters.size)
    for node, block in parameters.blocks.items():
        if block.kind == "linear":
            low, high = np.array([prior.support for prior in block.priors]).T
            margin = 0.02 * np.minimum(high - low, 1)
            change[parameters.positions[node]] = np.clip(theta[node][0], low + margin, high - margin) - theta[node][0]
    return w + np.linalg.solve(approximation.root, change)


def _classes_fit(approximation: Approximation, theta: Draws) -> bool:
    return all(
        theta[block.intercept_of][0, 0] + theta[block.node][0, -1] < block.priors[0].support[1]
        for block in approximation.model.parameters.rising
    )


def draw_start(
    approximation: Approximation,
    likelihood: Likelihood,
    M: int | None,
    rng: np.random.Generator,
    dispersion: float = DISPERSION,
) -> tuple[Array, Draws]:
    """The coordinates w and the parameters, with `size`, each stratum's expected abundance."""
    model = approximation.model
    level = np.zeros(model.parameters.size)
    level[model.parameters.positions[Node.BETA]] = model.abundance.level_direction
    rise = np.linalg.solve(approximation.root, level)  # the move in w that multiplies all abundance by e
    low, high = model.parameters.psi.support if model.parameters.psi else (0.0, 1.0)
    for attempt in range(60):
        w = rng.normal(0, dispersion * 0.93**attempt, (1, model.parameters.size))
        least = max(low, min(model.study.n / M, 0.9 * high)) if M else 0.0
        target = least + (high - least) * rng.uniform(0.3, 0.9)
        with np.errstate(all="ignore"):
            for _ in range(40):
                w = _into_bounds(approximation, w)
                theta = approximation.theta(w)
                theta[Node.SIZE], detected = likelihood.expected_sizes(theta)
                psi = theta[Node.SIZE].sum() / M if M else 0.5
                if not np.isfinite(psi) or low < psi < high - 0.01 * (high - least):
                    break
                w = w + rise * np.log(target / psi)
        # Extreme points are where JAGS's arithmetic underflows.
        caught = model.abundance.by_stratum(detected).min()  # a late cell has no chance, if trapping ended before it
        moderate = theta[Node.SIZE].min() > 1e-100 and caught > 1e-9 and theta.get(Node.A, np.ones(1)).min() > 1e-3
        if low < psi < high and moderate and _classes_fit(approximation, theta):
            return w[0], theta
    raise InputError(
        "No starting point suits both the priors and M: the expected total abundance must stay below M. "
        "Raise augmentation.M, widen the priors, or put the covariates on a moderate scale with scale()."
    )
