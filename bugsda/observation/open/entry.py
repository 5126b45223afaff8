"""Summing over the caught animals' periods of entry, and integrating over the DCM's eta."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array, group_sum
from bugsda.model.likelihood import negative_binomial
from bugsda.observation.open.lives import TINY

ROUGH_STEPS, FINE_STEPS = 8, 40


@dataclass
class Entries:
    """A kind is a record in a stratum. Arrays of cells are (draws, strata, periods)."""

    stratum: Array  # of each kind, rising
    times: Array
    chance: Array  # (draws, kinds, periods): of the record by period of entry, over its scale
    log_scale: Array
    detected: Array  # of each cell

    def __getitem__(self, draws: Array) -> "Entries":
        return Entries(self.stratum, self.times, self.chance[draws], self.log_scale[draws], self.detected[draws])

    def log_rates(self, size: Array) -> Array:
        """(draws, kinds): the log of the number expected."""
        return np.log(np.einsum("dkt,dkt->dk", self.chance, size[:, self.stratum]) + TINY) + self.log_scale

    def records(self, size: Array) -> Array:
        return group_sum(self.log_rates(size) * self.times, self.stratum, size.shape[1])

    def shares(self, size: Array) -> Array:
        """(draws, kinds, periods): the chance of each period of entry, given the record."""
        shares = self.chance * size[:, self.stratum]
        return shares / (shares.sum(axis=-1, keepdims=True) + TINY)

    def caught(self, size: Array, power: int = 1) -> Array:
        """The animals caught that belong to each cell; or the sum of that power of their shares in it."""
        return group_sum(self.shares(size) ** power * self.times[:, None], self.stratum, size.shape[1], axis=1)

    def likely_sizes(self, rate: Array, a: Array, steps: int = ROUGH_STEPS) -> Array:
        """eta * lambda at the mode of log(eta), by expectation and maximisation."""
        size, each = a[..., None] * rate, rate / (1 + rate * self.detected)
        for _ in range(steps):
            size = (a[..., None] + self.caught(size)) * each
        return size

    def log_likelihood(self, log_lambda: Array, a: Array | None, is_fine: bool = False) -> Array:
        """(draws, strata). Under the DCM it is a bound that is exact if every animal's entry is certain; `is_fine`
        adds Laplace's correction for the doubt about them."""
        rate = np.exp(log_lambda)
        if a is None:
            return self.records(rate) - (rate * self.detected).sum(axis=-1)
        size = self.likely_sizes(rate, a, FINE_STEPS if is_fine else ROUGH_STEPS)
        caught = self.caught(size)
        cells = negative_binomial(caught, a[..., None], log_lambda, rate * self.detected) - caught * np.log(size + TINY)
        total = self.records(size) + cells.sum(axis=-1)
        if is_fine:
            shares = self.shares(size) * np.sqrt(self.times)[:, None]
            for s in np.unique(self.stratum):
                own = shares[:, self.stratum == s]
                bends = a + np.maximum(np.linalg.eigvalsh(own.swapaxes(1, 2) @ own), 0)
                total[:, s] += (_log_width(bends) - _log_width(a + caught[:, s])).sum(axis=-1)
        return total


def _log_width(bend: Array) -> Array:
    """The integral over the peak of a log-gamma density with this curvature. Laplace's method has a normal there."""
    from scipy.special import gammaln

    return gammaln(bend) - bend * np.log(bend) + bend
