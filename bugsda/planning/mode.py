"""The search for the posterior's mode, by Newton's method. The random effects' SDs are updated between its steps.

Where the axes are many, most steps carry the Hessian on by BFGS. It is measured again at the mode.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.errors import InputError
from bugsda.model.approximation import Approximation
from bugsda.model.individuals import Individuals
from bugsda.model.nodes import Node
from bugsda.model.parameters import Guess, to_coordinate
from bugsda.planning.derivatives import Derivatives, count_axes
from bugsda.planning.objective import Objective
from bugsda.planning.quadratic import Quadratic

MOST_HESSIANS = 80
MANY_AXES = 12  # from which the differences in every pair cost far more than the gradient does
MOST_DRIFT = 0.1  # from where the Hessian was measured to the mode, in SDs or on a linear predictor's scale
LEAST_TRUSTED = 0.1  # the share of its length below which a step shows that its Hessian was out of date


class Start(NamedTuple):
    """Where the search begins."""

    x: Array  # (size,)
    basis: Array  # (d, d): each column is a small step in the nonlinear coordinates
    least_steps: int  # that bring the basis to the posterior's scale


class Mode(NamedTuple):
    """Where the search ends."""

    x: Array  # (size,)
    covariance: Array  # (size, size)


def _covariate_guesses(individuals: Individuals) -> dict[str, Guess]:
    guesses = {}
    if individuals.odds_terms:
        reach = np.abs(individuals.odds_design).max(axis=0)
        guesses[Node.SHARE_SLOPE] = Guess(0 * reach, steps=0.3 / reach)
    if individuals.continuous:
        reach = np.abs(individuals.mean_design).max(axis=0)
        sd = np.nanstd(individuals.x, axis=0)
        coefficients = np.zeros((len(sd), len(reach)))
        coefficients[:, 0] = np.nanmean(individuals.x, axis=0)
        guesses[Node.X_MEAN] = Guess(coefficients.ravel(), steps=np.outer(0.1 * sd, 1 / reach).ravel())
        guesses[Node.X_SD] = Guess(sd)
    return guesses


def _first_beta(objective: Objective) -> Array:
    """Return coefficients under which there are half as many animals again as were caught."""
    abundance = objective.model.abundance
    # A vague prior is centred away from 0 only to undo the unit of time, so the search is the same in any unit.
    is_vague = [prior.is_vague for prior in objective.parameters.blocks[Node.BETA].priors]
    origin = np.where(is_vague, objective.beta_centre, 0)
    level = np.log(1.5 * objective.model.study.n / np.exp(abundance.X @ origin + abundance.offset).sum())
    return origin + level * abundance.level_direction


def start_from_guess(objective: Objective, first_guess: dict[str, Guess]) -> Start:
    """Return a start at the observation model's first guess, with guesses for the other parameters."""
    parameters = objective.parameters
    x = np.zeros(objective.size)
    steps = np.full(objective.d, 0.3)
    guesses = first_guess | _covariate_guesses(objective.model.individuals) | {Node.A: Guess([5.0])}
    for node, guess in guesses.items():
        if node not in parameters.blocks:
            continue
        block = parameters.blocks[node]
        at = parameters.positions[node]
        values = block.as_in_priors(np.array([guess.values], float))[0]
        x[at] = list(map(to_coordinate, block.priors, values)) if block.kind == "bounded" else values
        steps[at] = guess.steps
    x[objective.beta] = _first_beta(objective)
    return Start(x, np.diag(steps), least_steps=2)


def start_from_mode(objective: Objective, near: Approximation) -> Start:
    """Return a start at the mode of the same model under other priors, and give the objective that mode's SDs."""
    d = objective.d
    mode = near.mode
    x = np.zeros(objective.size)
    x[:d] = near.centre[:d]
    x[objective.beta] = near.centre[objective.parameters.positions[Node.BETA]]
    for predictor in objective.sigma:
        x[objective.effects[predictor]] = mode[Node.effects(predictor)][0]
        objective.sigma[predictor] = mode[Node.sigma(predictor)][0]
    return Start(x, near.root[:d, :d], least_steps=1)


def _next_sigma(objective: Objective, x: Array, covariance: Array) -> dict[str, Array]:
    """Return the random effects' SDs, from their sum of squares and how many of them the data have decided."""
    following = {}
    for predictor, old in objective.sigma.items():
        at = objective.effects[predictor]
        owner = objective.owner[predictor]
        decided = np.bincount(owner, 1 - np.diag(covariance)[at] / old[owner] ** 2)
        squares = np.bincount(owner, x[at] ** 2) + old**2
        sigma = np.sqrt(squares / np.maximum(decided + 0.5, 0.5))
        low, high = np.array([prior.support for prior in objective.parameters.blocks[Node.sigma(predictor)].priors]).T
        following[predictor] = np.clip(np.clip(sigma, 0.02, 10), low, high)
    return following


def _sigma_is_settled(objective: Objective, x: Array, covariance: Array) -> bool:
    following = _next_sigma(objective, x, covariance)
    return all(np.abs(np.log(following[predictor] / old)).max() < 0.05 for predictor, old in objective.sigma.items())


def _best_length(objective: Objective, x: Array, move: Array) -> float:
    """Return the share of the move that climbs highest, of 1, 1/2, 1/4 and so on, and 0."""
    lengths = np.append(0.5 ** np.arange(14), 0)
    heights = objective.height(x + lengths[:, None] * move)
    return float(lengths[np.argmax(heights)])


def _check_finite(posterior: Quadratic) -> None:
    if not np.isfinite(posterior.hessian).all():
        raise InputError(
            "The likelihood cannot be evaluated near its peak. Put covariates on a moderate scale, "
            "as with scale(x), and check that the priors allow what the data show."
        )


def find_mode(objective: Objective, start: Start) -> Mode:
    """Return the mode and its covariance. The objective is left with the SDs that belong to them."""
    x, basis, least_steps = start
    d = objective.d
    axes = count_axes(objective)
    most_carried = axes // 4 if axes >= MANY_AXES else 0  # so many gradients cost half of a Hessian
    carried = 0  # the steps since the Hessian was measured
    drift = np.inf if most_carried else 0.0  # how far they have gone since it was measured in full
    measurements = 1
    data = Derivatives(objective, x, basis).of_terms(in_full=not most_carried)

    for steps_taken in count():
        prior = Derivatives(objective, x, basis).of_normal_priors()
        posterior = data + prior
        _check_finite(posterior)
        covariance = posterior.covariance()
        step = covariance @ posterior.gradient
        is_at_peak = steps_taken >= least_steps and posterior.gradient @ step < 0.01
        is_settled = is_at_peak and _sigma_is_settled(objective, x, covariance)
        if (is_settled and drift < MOST_DRIFT) or measurements == MOST_HESSIANS:
            break

        move = np.concatenate([basis @ step[:d], step[d:]])
        length = _best_length(objective, x, move)
        x = x + length * move
        objective.sigma = _next_sigma(objective, x, covariance)

        turn = posterior.principal_axes(d)  # so that the basis stays near one SD in each direction
        if carried < most_carried and length >= LEAST_TRUSTED and not is_settled:
            gradient, diagonal = Derivatives(objective, x, basis).gradient_and_diagonal()
            data = data.rescaled(diagonal).updated_by_bfgs(length * step, gradient, prior.hessian).turned(turn)
            carried += 1
            drift += length * np.abs(step).max()
        else:
            data = Derivatives(objective, x, basis @ turn).of_terms()
            carried = 0
            drift = 0.0
            measurements += 1
        basis = basis @ turn

    covariance[:d] = basis @ covariance[:d]
    covariance[:, :d] = covariance[:, :d] @ basis.T
    return Mode(x, covariance)
