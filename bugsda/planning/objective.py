"""The log posterior that the search for the mode climbs:

    sum over strata of log L[s]  +  log prior(nonlinear coordinates)  -  sum(residuals^2) / 2,

where the residuals are beta and the random effects, standardised by their normal priors. It is a function of

    x = (the nonlinear coordinates, the observation model's random effects, beta, abundance's random effects).

All but the first part of x enter the likelihood through linear predictors, and so through only a few `Direction`s.
The random effects' SDs are not in x, since the joint mode would put them at 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.formulas.columns import level_marks, level_owner, level_sets
from bugsda.model import Description
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.parameters import to_coordinate

FIRST_SIGMA = 0.5


@dataclass
class Direction:
    """A move of a linear predictor, which each stratum feels through one row of Z."""

    predictor: str
    moved: Array  # a mask of its random effects that move, or for abundance of its cells
    columns: Array  # positions in x
    Z: Array  # (strata, columns)


def _abundance_directions(model: Description, start: int) -> list[Direction]:
    """Return a direction for each period of entry. Beta begins at `start` in x, and the random effects follow it."""
    abundance = model.abundance
    Z = np.hstack([abundance.X, *level_marks(model.parameters.predictors[ABUNDANCE])])
    columns = start + np.arange(Z.shape[1])
    T = abundance.periods
    period_of_cell = np.arange(model.study.S * T) % T
    return [Direction(ABUNDANCE, period_of_cell == t, columns, Z[t::T]) for t in range(T)]


def _observation_directions(likelihood: Likelihood, predictor: str, start: int) -> list[Direction]:
    """Return one direction for the whole predictor, unless it differs among a stratum's periods.

    Its random effects begin at `start` in x.
    """
    model = likelihood.model
    groupings = model.parameters.predictors[predictor]
    owner = level_owner(groupings)
    effects = np.arange(len(owner))
    if groupings and likelihood.effects_are_by_stratum:  # its first grouping reaches every stratum once
        return [Direction(predictor, owner == 0, start + effects, np.hstack(level_marks(groupings)))]
    directions = []
    for term, grouping in enumerate(groupings):
        for level in level_sets(grouping.level.reshape(model.study.S, -1)):
            codes = np.unique(level[level >= 0])
            own = np.flatnonzero(owner == term)[codes]
            directions.append(Direction(predictor, np.isin(effects, own), start + own, level[:, None] == codes))
    return directions


class Terms(NamedTuple):
    """The objective's terms at some points, apart from the residuals."""

    strata: Array  # (points, strata): the log likelihoods
    log_prior: Array  # (points,): that of the nonlinear coordinates
    theta: Draws


class Objective:
    """The log posterior given the random effects' SDs, and where each parameter is in x."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.model = model = likelihood.model
        self.parameters = model.parameters
        self.d = self.parameters.nonlinear_size
        self.size = self.d  # of x
        self.directions: list[Direction] = []
        self.effects: dict[str, Array] = {}  # the positions in x of each predictor's random effects
        self.owner: dict[str, Array] = {}  # the grouping of each of those effects
        for predictor, groupings in self.parameters.predictors.items():
            if predictor == ABUNDANCE:
                self.directions += _abundance_directions(model, self.size)
                self.beta = self._append(len(model.abundance.names))
            else:
                self.directions += _observation_directions(likelihood, predictor, self.size)
            self.owner[predictor] = level_owner(groupings)
            self.effects[predictor] = self._append(len(self.owner[predictor]))

        # The SD in each grouping, for the predictors that have any. The search changes them between its steps.
        self.sigma = {predictor: np.full(len(own), FIRST_SIGMA) for predictor, own in model.groupings.items()}
        beta_priors = self.parameters.blocks[Node.BETA].priors
        self.beta_centre, self.beta_spread = np.array([prior.centre_and_spread for prior in beta_priors]).T

    def _append(self, count: int) -> Array:
        """Lengthen x by so many elements, and return their positions."""
        positions = self.size + np.arange(count)
        self.size += count
        return positions

    def prior_sd(self, predictor: str) -> Array:
        """Return the SD of each of this predictor's random effects."""
        return self.sigma[predictor][self.owner[predictor]]

    def coordinates(self, x: Array) -> Array:
        """Return the model's own coordinates, (points, coordinates), from (points, size)."""
        positions = self.parameters.positions
        v = np.zeros((len(x), self.parameters.size))
        v[:, : self.d] = x[:, : self.d]
        v[:, positions[Node.BETA]] = x[:, self.beta]
        for predictor, sigma in self.sigma.items():
            node = Node.sigma(predictor)
            v[:, positions[node]] = list(map(to_coordinate, self.parameters.blocks[node].priors, sigma))
        return v

    def terms(self, x: Array, added: Array) -> Terms:
        """Return the terms at (points, size), with (points, directions) added to the linear predictors."""
        v = self.coordinates(x)
        theta = self.parameters.natural(v)
        theta |= {Node.effects(predictor): x[:, at] for predictor, at in self.effects.items()}
        log_lambda = self.model.abundance.log_lambda(theta)
        for distance, direction in zip(added.T, self.directions, strict=True):
            moving = log_lambda if direction.predictor == ABUNDANCE else theta[Node.effects(direction.predictor)]
            moving[:, direction.moved] += distance[:, None]
        strata = self.likelihood.by_stratum(theta, log_lambda)
        return Terms(strata, self.parameters.smooth_log_prior(v, theta), theta)

    def residuals(self, x: Array, theta: Draws) -> Array:
        """Return (points, beta and the random effects), standardised by their normal priors."""
        beta = (theta[Node.BETA] - self.beta_centre) / self.beta_spread
        effects = [x[:, self.effects[predictor]] / self.prior_sd(predictor) for predictor in self.sigma]
        return np.hstack([beta, *effects])

    def height(self, x: Array) -> Array:
        """Return the log posterior at each of (points, size), or -inf where it cannot be evaluated."""
        terms = self.terms(x, added=np.zeros((len(x), len(self.directions))))
        total = terms.strata.sum(axis=1) + terms.log_prior - 0.5 * (self.residuals(x, terms.theta) ** 2).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)
