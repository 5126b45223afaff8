"""A normal approximation to the posterior with no ceiling, at the mode that planning/mode.py finds.

It picks M, disperses the initial values and sets the collapsed form's coordinates. It affects how fast
the chains mix, never what they converge to.
"""

import numpy as np

from bugsda.arrays import Array
from bugsda.model import Model
from bugsda.model.approximation import Approximation, Effects
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.parameters import Guess
from bugsda.planning.mode import Mode, find_mode, start_from_guess, start_from_mode
from bugsda.planning.objective import Objective

SIGMA_SPREAD = 0.3  # the SD given to the coordinate of a random effects' SD, for which the search has no curvature


def approximate(model: Model, near: Approximation | None = None) -> Approximation:
    """Return the normal approximation.

    `near` is that of the same model under other priors, and the search then starts at its mode. That shortens the
    search, and where the posterior is nearly flat it also affects where the search stops.
    """
    rough = model.likelihood(model.observation.quadrature.rough)
    return approximate_from(rough, model.observation.first_guess(), near)


def approximate_from(
    likelihood: Likelihood, first_guess: dict[str, Guess], near: Approximation | None = None
) -> Approximation:
    """Return the normal approximation at the mode, which is sought from this first guess."""
    objective = Objective(likelihood)
    with np.errstate(all="ignore"):
        start = start_from_mode(objective, near) if near else start_from_guess(objective, first_guess)
        mode = find_mode(objective, start)

    # The nonlinear coordinates and beta are both in x and among the model's coordinates v.
    parameters = objective.parameters
    in_x = np.concatenate([np.arange(objective.d), objective.beta])
    in_v = np.concatenate([np.arange(objective.d), parameters.positions[Node.BETA]])
    covariance = SIGMA_SPREAD**2 * np.eye(parameters.size)
    covariance[np.ix_(in_v, in_v)] = mode.covariance[np.ix_(in_x, in_x)]
    root = _cholesky(covariance)

    effects = {}
    for predictor in objective.sigma:
        at = objective.effects[predictor]
        covariance_with_v = np.zeros((parameters.size, len(at)))
        covariance_with_v[in_v] = mode.covariance[np.ix_(in_x, at)]
        effects[predictor] = _effects(objective, predictor, mode, slope=np.linalg.solve(root, covariance_with_v).T)
    centre = objective.coordinates(mode.x[None])[0]
    return Approximation(likelihood.model, centre, root, effects)


def _cholesky(covariance: Array) -> Array:
    """Return the lower triangular root, by way of the correlations, since the scales can differ widely."""
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / scale / scale[:, None]
    return scale[:, None] * np.linalg.cholesky(correlation + 1e-13 * np.eye(len(scale)))


def _effects(objective: Objective, predictor: str, mode: Mode, slope: Array) -> Effects:
    """Return a predictor's random effects given w. `slope` is their regression on w, (effects, coordinates)."""
    if predictor != ABUNDANCE:  # these ignore the later coordinates, which spares JAGS its work when those move
        slope = slope[:, : objective.parameters.observation_size]
    at = objective.effects[predictor]
    variance_given_w = np.maximum(np.diag(mode.covariance)[at] - (slope**2).sum(axis=1), 1e-12)
    prior_precision = objective.prior_sd(predictor) ** -2.0
    information = np.maximum(1 / variance_given_w - prior_precision, 0)
    precision = information + prior_precision
    return Effects(objective.owner[predictor], information, precision * mode.x[at], precision[:, None] * slope)
