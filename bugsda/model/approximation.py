"""A normal approximation to the posterior, which planning/laplace.py finds."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.model.description import Description
from bugsda.model.nodes import Node


@dataclass
class Effects:
    """A normal guess at the posterior of one predictor's random effects, given the coordinates w.

        variance = 1 / (information + 1 / sigma^2)
        mean = variance * (pull + slope w)

    This follows the data where they are rich, and the prior where they are not.
    """

    owner: Array  # (levels,): the grouping that each belongs to
    information: Array  # (levels,)
    pull: Array  # (levels,)
    slope: Array  # (levels, the first few coordinates)

    def values(self, sigma: Array, w: Array, noise: Array | float) -> Array:
        """Return (draws, levels): the effects at `noise` SDs from their means."""
        variance = 1 / (self.information + sigma[:, self.owner] ** -2.0)
        reached = w[:, : self.slope.shape[1]]
        mean = variance * (self.pull + reached @ self.slope.T)
        return mean + np.sqrt(variance) * noise


@dataclass
class Approximation:
    """A normal approximation, in which the coordinates are centre + root w, and w is a standard normal."""

    model: Description
    centre: Array  # (coordinates,): the mode
    root: Array  # (coordinates, coordinates): the lower triangular root of the covariance
    effects: dict[str, Effects]  # by predictor

    def theta(self, w: Array, rng: np.random.Generator | None = None) -> Draws:
        """Return the parameters at w, which is (draws, coordinates).

        Without `rng`, the random effects are at their means.
        """
        theta = self.model.parameters.natural(self.centre + w @ self.root.T)
        for predictor, effects in self.effects.items():
            noise = rng.standard_normal((len(w), len(effects.owner))) if rng else 0.0
            theta[Node.effects(predictor)] = effects.values(theta[Node.sigma(predictor)], w, noise)
        return theta

    @property
    def mode(self) -> Draws:
        return self.theta(np.zeros((1, len(self.centre))))

    def sample(self, draws: int, width: float = 1.0) -> Draws:
        """Return draws that are the same on every call, so that no choice made from them depends on the seed."""
        rng = np.random.default_rng(0)
        return self.theta(width * rng.standard_normal((draws, len(self.centre))), rng)
