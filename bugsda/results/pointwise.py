"""The log likelihood of each unit that `compare` leaves out: a stratum, or in a single stratum an animal.

    (draws, strata):   log of the integral of p(n[s], its records | theta, u) p(u | theta) du
    (draws, animals):  log p(its record | theta, it was caught)

Here u is all that belongs to the stratum alone: N[s], eta, and its "own" random effects, whose levels have no other
stratum.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from bugsda.arrays import Array, group_sum
from bugsda.draws import Draws, batches
from bugsda.formulas.columns import Grouping, level_index, level_owner, level_sets
from bugsda.model import Model
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.results.normal_integrals import grid, log_mean_about_mode, log_mean_on_grids


@dataclass
class _OwnEffects:
    """Random effects of one grouping, of which each stratum has at most one and shares it with no other."""

    node: str
    position: Array  # (strata,): of its effect in the node, or -1 if it has none
    sigma: Array  # (draws, 1)

    @property
    def has_one(self) -> Array:
        return self.position >= 0

    def drawn(self, theta: Draws) -> Array:
        """Return (draws, strata), with 0 for a stratum that has none."""
        return theta[self.node][:, self.position] * self.has_one

    def set_to(self, values: Array, theta: Draws) -> Draws:
        """Return a copy of the draws with these effects at `values`, which is (draws, strata)."""
        effects = theta[self.node].copy()
        effects[:, self.position[self.has_one]] = values[:, self.has_one]
        return theta | {self.node: effects}


class _OwnSum:
    """The sum of a stratum's own effects on one linear predictor, which is all that the likelihood feels of them."""

    def __init__(self, theta: Draws, predictor: str, groupings: list[Grouping], S: int) -> None:
        self.parts = []
        variance = np.zeros((len(theta[Node.BETA]), S))
        total = np.zeros_like(variance)
        for term, level in enumerate(level_index(groupings, S).T):
            is_own = np.bincount(level)[level] == 1
            sigma = theta[Node.sigma(predictor)][:, [term]]
            part = _OwnEffects(Node.effects(predictor), np.where(is_own, level, -1), sigma)
            self.parts.append(part)
            total += part.drawn(theta)
            variance += sigma**2 * is_own
        self.sd = np.sqrt(variance)  # (draws, strata)
        self.drawn_z = total / np.sqrt(np.maximum(variance, 1e-300))  # the sum as JAGS drew it, in SDs

    def zeroed(self, theta: Draws) -> Draws:
        """Return a copy of the draws with each of these effects at 0."""
        for part in self.parts:
            theta = part.set_to(np.zeros_like(self.sd), theta)
        return theta

    def set_to(self, z: Array, theta: Draws) -> Draws:
        """Return a copy of the draws with the sum at z SDs, of which each effect has its share of the variance."""
        for part in self.parts:
            theta = part.set_to(z * (part.sigma**2 / np.maximum(self.sd, 1e-300)), theta)
        return theta


def _own_by_period(theta: Draws, predictor: str, groupings: list[Grouping], S: int) -> list[_OwnEffects]:
    """Return a predictor's own effects where a stratum may have one in each period, in as many sets as that takes."""
    sets = []
    for term, grouping in enumerate(groupings):
        level = grouping.level.reshape(S, -1)
        strata_with_level = np.bincount(np.concatenate([np.unique(row[row >= 0]) for row in level]))
        first = np.argmax(level_owner(groupings) == term)
        sigma = theta[Node.sigma(predictor)][:, [term]]
        for own in level_sets(np.where(strata_with_level[level] == 1, level, -1)):
            sets.append(_OwnEffects(Node.effects(predictor), np.where(own >= 0, own + first, -1), sigma))
    return sets


@dataclass
class Pointwise:
    """The log likelihoods of one model's strata and animals."""

    model: Model
    likelihood: Likelihood
    scored: Collection[str] = ()  # the individual covariates that count; see `Likelihood.given_caught`

    @cached_property
    def _given_caught(self) -> Callable[[Draws], Array]:
        return self.likelihood.given_caught(self.scored)

    def animals(self, theta: Draws) -> Array:
        """Return (draws, animals): the log chance of each record, given that the animal was caught."""
        return self._given_caught(theta)

    def strata(self, theta: Draws) -> Array:
        """Return (draws, strata): the log chance of n[s] and its records, with its own latent terms integrated out."""
        if self.model.observation.knows_cells:
            return self._strata_of_one_cell(theta)
        return self._strata_with_periods(theta)

    def _strata_of_one_cell(self, theta: Draws) -> Array:
        """Return `strata`, from an integral with an axis for each linear predictor that has own effects."""
        model = self.model
        S = model.study.S
        sums = [_OwnSum(theta, predictor, groupings, S) for predictor, groupings in model.observation.groupings.items()]
        of_abundance = _OwnSum(theta, ABUNDANCE, model.abundance.groupings, S)
        for own in [*sums, of_abundance]:
            theta = own.zeroed(theta)
        axes = [own for own in sums if own.sd.any()]

        def log_chance(point: Sequence[Array]) -> Array:
            moved = theta
            for own, z in zip(axes, point, strict=True):
                moved = own.set_to(z, moved)
            return self._given_detection(moved, of_abundance.sd)

        information = self.likelihood.information
        if information is None:
            return log_mean_about_mode(log_chance, start=np.array([own.drawn_z for own in axes]))
        return log_mean_on_grids(log_chance, [grid(own.sd, information) for own in axes])

    def _given_detection(self, theta: Draws, abundance_sd: Array) -> Array:
        """Return `strata` given the observation model's effects. `theta` has abundance's own effects at 0."""
        study = self.model.study
        log_lambda = self.model.abundance.log_lambda(theta)
        detected = self.likelihood.detected(theta)

        def of_counts(point: Sequence[Array]) -> Array:
            return self.likelihood.counts(theta, log_lambda + point[0] * abundance_sd, detected)

        counts = log_mean_on_grids(of_counts, [grid(abundance_sd, information=study.caught)])
        records = [group_sum(self.animals(batch), study.stratum, study.S) for batch in batches(theta, study.n)]
        return counts + np.concatenate(records) + study.caught * np.log(detected) - gammaln(study.caught + 1)

    def _strata_with_periods(self, theta: Draws) -> Array:
        """Return `strata`, from an integral with an axis for each own effect that a stratum has in any period."""
        of_strata = self.likelihood.of_strata(self.scored)
        axes = []
        for predictor, groupings in self.model.groupings.items():
            axes += _own_by_period(theta, predictor, groupings, self.model.study.S)

        def log_chance(point: Sequence[Array]) -> Array:
            moved = theta
            for own, z in zip(axes, point, strict=True):
                moved = own.set_to(z * own.sigma, moved)
            return of_strata(moved)

        return log_mean_about_mode(log_chance, start=np.array([own.drawn(theta) / own.sigma for own in axes]))
