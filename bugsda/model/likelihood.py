"""The likelihood in NumPy, with everything latent summed out and no ceiling on N.

Stratum s has N[s] ~ Poisson(lambda[s]) animals, each caught with the chance detected[s]. Summing over N[s] leaves

    log L[s] = n[s] log(lambda[s]) - lambda[s] detected[s] + records[s] - log(n[s]!),

where records[s] adds up the log chances of the n[s] caught animals' records. Under the DCM, lambda[s] is multiplied by
eta[s] ~ gamma(a, 1), and integrating that out makes n[s] negative binomial. See Royle, Converse and Link.

The parameters come as `theta`, with a row for each draw. A result is (draws, strata), or (draws, cells) if it is about
abundance: a cell is a stratum, or in an open model a stratum and a period of entry.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bugsda.arrays import Array, Distinct
from bugsda.draws import Draws
from bugsda.model.description import Description
from bugsda.model.nodes import Node

Rule = dict[str, Any]  # the numbers that set the quadrature, such as its order on each axis


class CellCatches(NamedTuple):
    """How the animals caught divide among the cells."""

    caught: Array  # (cells,)
    sureness: Array  # (cells,): from 0 to 1, how surely they belong there


class Likelihood(ABC):
    """A model's likelihood. An observation model's subclass gives the chances of capture, and abundance the rest."""

    effects_are_by_stratum = True  # False if a stratum may have several levels of one grouping, as by period

    def __init__(self, model: Description, rule: Rule) -> None:
        self.model = model
        self.rule = rule

    # What an observation model must give

    @property
    @abstractmethod
    def regime(self) -> Array:
        """(strata,): each one's trapping regime. Strata share one if an animal's chance of being caught is the same."""

    @abstractmethod
    def detected(self, theta: Draws) -> Array:
        """Return (draws, cells): the chance that an animal is caught at all."""

    @abstractmethod
    def records(self, theta: Draws) -> Array:
        """Return (draws, strata): the log chances of what was recorded of each stratum's caught animals, added up."""

    @abstractmethod
    def given_caught(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        """Return a function for (draws, animals): the log chance of each record, given that the animal was caught.

        It is also given the recorded individual covariates, so that models which use different ones can be
        compared. The covariates in `scored` are then scored too.
        """

    @abstractmethod
    def by_combination(self, theta: Draws, rng: np.random.Generator) -> Iterator[Array]:
        """Yield batches of (draws, strata, combinations of categories): a draw of how N[s] divides among them."""

    # What it may give

    @property
    def information(self) -> Array | None:
        """(strata,): the most Fisher information that a stratum's records can hold on a random effect of its own.

        It is None if a grid as fine as that would take too long, so that the effect's mode is sought instead.
        """
        return None

    @property
    def collapsed_bytes(self) -> float:
        """About what JAGS needs for the collapsed form's arrays, if that is enough to count."""
        return 0.0

    def too_large(self, needed: float, have: float) -> str:
        """Return the refusal for a job that has fewer bytes than those. This is asked only if they count."""
        raise NotImplementedError

    def catches(self, theta: Draws) -> CellCatches:
        """Return how the animals caught divide among the cells, at one draw."""
        return CellCatches(self.model.study.caught, np.ones(self.model.study.S))

    def of_strata(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        """Return a function for (draws, strata): the log chance of the number caught and their records.

        This is asked only where a stratum has several cells. It integrates eta out, and counts the covariates as
        `given_caught` does.
        """
        raise NotImplementedError

    def completed(self, theta: Draws, rng: np.random.Generator) -> Draws:
        """Return the draws with whatever else is drawn after JAGS, given the parameters and N[s]."""
        return theta

    # What follows from those

    @cached_property
    def pools(self) -> Distinct:
        """The strata, grouped into pools that have the same covariates and regime."""
        return self.model.abundance.alike(self.regime)

    def counts(self, theta: Draws, log_lambda: Array, detected: Array) -> Array:
        """Return (draws, strata): the Poisson or negative binomial log chance of n[s], less log(detected^n / n!)."""
        n = self.model.study.caught
        expected_catch = np.exp(log_lambda) * detected
        if self.model.abundance.dcm:
            return negative_binomial(n, theta[Node.A], log_lambda, expected_catch)
        return n * log_lambda - expected_catch

    def by_stratum(self, theta: Draws, log_lambda: Array) -> Array:
        """Return (draws, strata): the log likelihood of each stratum's animals."""
        return self.counts(theta, log_lambda, self.detected(theta)) + self.records(theta)

    def as_sampled(self, theta: Draws) -> Array:
        """Return (draws,): the whole study's log likelihood, as the collapsed form's BUGS code works it out."""
        return self.by_stratum(theta, self.model.abundance.log_lambda(theta)).sum(axis=1)

    def expected_sizes(self, theta: Draws) -> tuple[Array, Array]:
        """Return eta * lambda at its mean given the data, and the chance of being caught. Both are (draws, cells)."""
        size = np.exp(self.model.abundance.log_lambda(theta))
        detected = self.detected(theta)
        if self.model.abundance.dcm:
            size = size * (theta[Node.A] + self.model.study.caught) / (1 + size * detected)
        return size, detected

    def draw_missed(self, theta: Draws, size: Array, M: int | None, rng: np.random.Generator) -> Array:
        """Return (draws, cells): a draw of the animals never caught, given each cell's eta * lambda."""
        missed = size * (1 - self.detected(theta))
        if M is None:
            return rng.poisson(missed)
        unreal = np.maximum(M - size.sum(axis=1), 0)
        weights = np.column_stack([missed, unreal])
        padding = rng.multinomial(M - self.model.study.n, weights / weights.sum(axis=1, keepdims=True))
        return padding[:, :-1]


def negative_binomial(n: Array, a: Array, log_lambda: Array, rate: Array) -> Array:
    """Return the log chance of n, which is Poisson(eta * rate), less log((rate / lambda)^n / n!)."""
    from scipy.special import gammaln

    return gammaln(a + n) - gammaln(a) + n * log_lambda - (a + n) * np.log1p(rate)
