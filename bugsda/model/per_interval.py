"""Survival's coefficients for one unit of time, from those for an interval, and back."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array, softplus


@dataclass
class PerInterval:
    """Says that a block's priors and coordinates are for survival over an interval, and its node for one unit of time.

    A regression for the interval and one for the unit cannot agree everywhere. These agree on the `anchors`, which are
    rows of the design. That is on all of them, if the formula has a coefficient for each.
    """

    interval: float
    anchors: Array  # (anchors, coefficients). A coefficient whose own prior is per unit has a column of zeros

    @property
    def from_anchors(self) -> Array:
        """The matrix that gives the coefficients from the anchors' logits, (coefficients, anchors)."""
        return np.linalg.pinv(self.anchors)

    @property
    def is_per_unit(self) -> Array:
        """Whether each coefficient is left as it is, (coefficients,)."""
        return np.asarray(~self.anchors.any(axis=0))

    def coefficients(self, values: Array, power: float) -> Array:
        """Return the coefficients under which survival is raised to this power, (draws, coefficients)."""
        logits = _logit_of_power(values @ self.anchors.T, power)
        return np.where(self.is_per_unit, values, logits @ self.from_anchors.T)


def _logit_of_power(logit: Array, power: float) -> Array:
    """Return logit(ilogit(logit) ^ power), kept below where the chance would round to 1."""
    log_chance = -softplus(-logit) * power
    return log_chance - np.log(np.maximum(-np.expm1(log_chance), 1e-16))
