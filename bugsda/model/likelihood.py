"""The likelihood in NumPy, with everything latent summed out and no ceiling on N."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.draws import Draws
from bugsda.model.description import Description
from bugsda.model.nodes import Node

Rule = dict[str, Any]  # the numbers that set the quadrature, such as its order on each axis


class Likelihood(ABC):
    """An observation model gives the chances of capture, and abundance gives the rest."""

    def __init__(self, model: Description, rule: Rule) -> None:
        self.model, self.rule = model, rule

    @property
    @abstractmethod
    def regime(self) -> Array:
        """Each stratum's trapping regime. Strata share one if an animal's chance of being caught is the same."""

    @property
    def information(self) -> Array | None:
        """For each stratum, the most Fisher information that its records can hold on a random effect of its own.

        None if a grid as fine as that would take too long, so that the effect's mode is sought instead.
        """
        return None

    @abstractmethod
    def detected(self, theta: Draws) -> Array:
        """(draws, cells): the chance that an animal is caught at all."""

    @abstractmethod
    def records(self, theta: Draws) -> Array:
        """(draws, strata): the log chances of what was recorded of each stratum's caught animals, added up."""

    @abstractmethod
    def given_caught(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        """A function for (draws, animals): the log chance of each record, given that the animal was caught.

        It is also given the recorded individual covariates, so that models which use different ones can be
        compared. The covariates in `scored` are then scored too.
        """

    @abstractmethod
    def by_combination(self, theta: Draws, rng: np.random.Generator) -> Iterator[Array]:
        """Batches of (draws, strata, combinations of categories): a draw of how N[s] divides among them."""

    @property
    def collapsed_bytes(self) -> float:
        """About what JAGS needs for the collapsed form's arrays, if that is enough to count."""
        return 0.0

    @cached_property
    def pools(self) -> tuple[Array, Array]:
        """Strata with the same covariates and regime form a pool: each one's first stratum, and each stratum's pool."""
        abundance = self.model.abundance
        return distinct_rows(abundance.X, abundance.offset, abundance.levels, self.regime)

    def counts(self, theta: Draws, log_lambda: Array, detected: Array) -> Array:
        """The Poisson or negative binomial log chance of n[s], less log(detected^n / n!)."""
        n, rate = self.model.study.caught, np.exp(log_lambda) * detected
        return (
            negative_binomial(n, theta[Node.A], log_lambda, rate) if self.model.abundance.dcm else n * log_lambda - rate
        )

    def by_stratum(self, theta: Draws, log_lambda: Array) -> Array:
        """(draws, strata): the log likelihood of each stratum's animals."""
        return self.counts(theta, log_lambda, self.detected(theta)) + self.records(theta)

    def as_sampled(self, theta: Draws) -> Array:
        """(draws,): the whole study's log likelihood, as the collapsed form's BUGS code works it out."""
        return self.by_stratum(theta, self.model.abundance.log_lambda(theta)).sum(axis=1)

    def expected_sizes(self, theta: Draws) -> tuple[Array, Array]:
        """(draws, cells): eta * lambda at its mean given the data, and the chance of being caught."""
        model = self.model
        size, detected = np.exp(model.abundance.log_lambda(theta)), self.detected(theta)
        if model.abundance.dcm:
            size = size * (theta[Node.A] + model.study.caught) / (1 + size * detected)
        return size, detected

    def catches(self, theta: Draws) -> tuple[Array, Array]:
        """At one draw: the animals caught that belong to each cell, and how surely, from 0 to 1."""
        return self.model.study.caught, np.ones(self.model.study.S)

    def of_strata(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        """Where a stratum has several cells, a function for (draws, strata): the log chance of its number caught and
        their records, with eta integrated out. The covariates count as in `given_caught`."""
        raise NotImplementedError

    def completed(self, theta: Draws, rng: np.random.Generator) -> Draws:
        """With whatever else is drawn after JAGS, given the parameters and N[s]."""
        return theta

    def draw_missed(self, theta: Draws, size: Array, M: int | None, rng: np.random.Generator) -> Array:
        """(draws, cells): the animals never caught, given each cell's eta * lambda."""
        missed = size * (1 - self.detected(theta))
        if M is None:
            return rng.poisson(missed)
        cells = np.column_stack([missed, np.maximum(M - size.sum(axis=1), 0)])
        return rng.multinomial(M - self.model.study.n, cells / cells.sum(axis=1, keepdims=True))[:, :-1]


def negative_binomial(n: Array, a: Array, log_lambda: Array, rate: Array) -> Array:
    """The log chance of n, which is Poisson(eta * rate), less log((rate / lambda)^n / n!)."""
    from scipy.special import gammaln

    return gammaln(a + n) - gammaln(a) + n * log_lambda - (a + n) * np.log1p(rate)
