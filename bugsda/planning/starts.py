"""Dispersed starting points that every prior, and psi < 1, allows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.errors import InputError
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node

DISPERSION = 2.0  # in SDs
SHRINKAGE = 0.93  # of the dispersion, after each attempt that fails
MOST_ATTEMPTS = 60
MOST_ADJUSTMENTS = 40  # of the level of abundance, in one attempt


class StartingPoint(NamedTuple):
    """Where a chain starts."""

    w: Array  # (coordinates,)
    theta: Draws  # one draw of the parameters, with `size`, each cell's expected abundance


class _Candidate(NamedTuple):
    """A starting point that has yet to be judged."""

    w: Array  # (1, coordinates)
    theta: Draws
    detected: Array  # (1, cells)
    psi: float


@dataclass
class _Starter:
    """What adjusts and judges the candidates for one model and M."""

    approximation: Approximation
    likelihood: Likelihood
    M: int | None

    @cached_property
    def _rise(self) -> Array:
        """The move in w that multiplies all abundance by e."""
        model = self.approximation.model
        level = np.zeros(model.parameters.size)
        level[model.parameters.positions[Node.BETA]] = model.abundance.level_direction
        return np.linalg.solve(self.approximation.root, level)

    @property
    def _psi_support(self) -> tuple[float, float]:
        prior = self.approximation.model.parameters.psi
        return prior.support if prior else (0.0, 1.0)

    def _into_bounds(self, w: Array) -> Array:
        """Return w with each coefficient inside its prior's bounds, and the other coordinates as they were."""
        parameters = self.approximation.model.parameters
        theta = self.approximation.theta(w)
        change = np.zeros(parameters.size)
        for node, block in parameters.blocks.items():
            if block.kind == "linear":
                low, high = np.array([prior.support for prior in block.priors]).T
                margin = 0.02 * np.minimum(high - low, 1)
                values = theta[node][0]
                change[parameters.positions[node]] = np.clip(values, low + margin, high - margin) - values
        return w + np.linalg.solve(self.approximation.root, change)

    def adjusted(self, w: Array, rng: np.random.Generator) -> _Candidate:
        """Return the candidate at w, with its level of abundance moved until psi is allowed, if that can be done."""
        low, high = self._psi_support
        least = 0.0
        if self.M:
            least = max(low, min(self.approximation.model.study.n / self.M, 0.9 * high))
        target = least + (high - least) * rng.uniform(0.3, 0.9)
        with np.errstate(all="ignore"):
            for _ in range(MOST_ADJUSTMENTS):
                w = self._into_bounds(w)
                theta = self.approximation.theta(w)
                theta[Node.SIZE], detected = self.likelihood.expected_sizes(theta)
                psi = theta[Node.SIZE].sum() / self.M if self.M else 0.5
                if not np.isfinite(psi) or low < psi < high - 0.01 * (high - least):
                    break
                w = w + self._rise * np.log(target / psi)
        return _Candidate(w, theta, detected, psi)

    def allows(self, candidate: _Candidate) -> bool:
        low, high = self._psi_support
        return self._is_moderate(candidate) and low < candidate.psi < high and self._classes_fit(candidate.theta)

    def _is_moderate(self, candidate: _Candidate) -> bool:
        """Return whether it keeps away from the extremes, where JAGS's arithmetic underflows."""
        # Cells are summed, since a late one has no chance if trapping ended before it.
        detected = self.approximation.model.abundance.by_stratum(candidate.detected)
        a = candidate.theta.get(Node.A, np.ones(1))
        return candidate.theta[Node.SIZE].min() > 1e-100 and detected.min() > 1e-9 and a.min() > 1e-3

    def _classes_fit(self, theta: Draws) -> bool:
        """Return whether the most catchable latent class is within the bounds of its prior."""
        for block in self.approximation.model.parameters.rising:
            _, top = block.priors[0].support
            if not theta[block.intercept_of][0, 0] + theta[block.node][0, -1] < top:
                return False
        return True


def draw_start(
    approximation: Approximation,
    likelihood: Likelihood,
    M: int | None,
    rng: np.random.Generator,
    dispersion: float = DISPERSION,
) -> StartingPoint:
    """Return a random point about `dispersion` SDs from the mode in each coordinate, or nearer if it must be."""
    starter = _Starter(approximation, likelihood, M)
    for attempt in range(MOST_ATTEMPTS):
        w = rng.normal(0, dispersion * SHRINKAGE**attempt, (1, approximation.model.parameters.size))
        candidate = starter.adjusted(w, rng)
        if starter.allows(candidate):
            return StartingPoint(candidate.w[0], candidate.theta)
    raise InputError(
        "No starting point suits both the priors and M: the expected total abundance must stay below M. "
        "Raise augmentation.M, widen the priors, or put the covariates on a moderate scale with scale()."
    )
