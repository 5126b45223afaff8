"""A normal approximation to the posterior, which planning/laplace.py finds."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.model.description import Description
from bugsda.model.nodes import Node


@dataclass
class Effects:
    """Random effects given the coordinates w: variance = 1 / (information + 1 / sigma^2), and
    mean = variance * (pull + slope w). This follows the data where they are rich and the prior where not."""

    owner: Array
    information: Array
    pull: Array
    slope: Array

    def values(self, sigma: Array, w: Array, noise: Array | float) -> Array:
        variance = 1 / (self.information + sigma[:, self.owner] ** -2.0)
        return variance * (self.pull + w[:, : self.slope.shape[1]] @ self.slope.T) + np.sqrt(variance) * noise


@dataclass
class Approximation:
    """The coordinates are centre + root w, where w is near a standard normal. `root` is lower triangular."""

    model: Description
    centre: Array
    root: Array
    effects: dict[str, Effects]

    def theta(self, w: Array, rng: np.random.Generator | None = None) -> Draws:
        """Without `rng`, the random effects are at their means."""
        theta = self.model.parameters.natural(self.centre + w @ self.root.T)
        for predictor, effects in self.effects.items():
            noise = rng.standard_normal((len(w), len(effects.owner))) if rng else 0.0
            theta[Node.effects(predictor)] = effects.values(theta[Node.sigma(predictor)], w, noise)
        return theta

    @property
    def mode(self) -> Draws:
        return self.theta(np.zeros((1, len(self.centre))))

    def sample(self, draws: int, width: float = 1.0) -> Draws:
        """The same draws on every call, so that what is chosen from them does not depend on the seed."""
        rng = np.random.default_rng(0)
        return self.theta(width * rng.standard_normal((draws, len(self.centre))), rng)
