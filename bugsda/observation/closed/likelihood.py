"""The chances of capture histories, in NumPy."""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows, group_sum, softmax
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws, batches, draw_count
from bugsda.model import Description
from bugsda.model.likelihood import Likelihood, Rule
from bugsda.model.nodes import Node
from bugsda.observation.closed.integrals import Integrals, build_integrals, log_chance
from bugsda.observation.histories.detection import Detection
from bugsda.observation.histories.quadrature import mixture_nodes
from bugsda.observation.histories.tallies import Tally, tally


class ClosedLikelihood(Likelihood):
    def __init__(self, model: Description, rule: Rule, detection: Detection) -> None:
        super().__init__(model, rule)
        self.detection = detection

    @cached_property
    def never_caught(self) -> Tally:
        """The all-zero history of each stratum."""
        study = self.model.study
        y = np.where(study.sampled, 0, NOT_AT_RISK)
        return tally(self.detection.rows_of(y, np.arange(study.S)), y)

    @cached_property
    def histories(self) -> Tally:
        study = self.model.study
        return tally(self.detection.rows_of(study.y, study.stratum), study.y)

    def integrals(self, tallies: Tally, animals: Array | slice = slice(None)) -> Integrals:
        """Integrals for some of the caught animals, with their covariates."""
        individuals = self.model.individuals
        setting = individuals.settings.of_stratum[self.model.study.stratum[animals]]
        return build_integrals(
            tallies[animals], individuals.allowed[animals], individuals.x[animals], setting, self.rule
        )

    def each_combination(self, tallies: Tally, stratum: Array) -> Integrals:
        """Each history in its stratum, for each combination in turn, with no continuous covariate known."""
        individuals, P = self.model.individuals, len(self.model.individuals.combinations)
        history, combination = np.divmod(np.arange(len(stratum) * P), P)
        x = np.full((len(history), len(individuals.continuous)), np.nan)
        setting = individuals.settings.of_stratum[stratum[history]]
        return build_integrals(tallies[history], combination[:, None] == np.arange(P), x, setting, self.rule)

    @cached_property
    def seen(self) -> Integrals:
        return self.integrals(self.histories)

    @cached_property
    def unseen(self) -> Integrals:
        """An animal of each stratum, never caught and so with no covariate known."""
        individuals, S = self.model.individuals, self.model.study.S
        allowed = np.ones((S, len(individuals.combinations)), bool)
        x = np.full((S, len(individuals.continuous)), np.nan)
        return build_integrals(self.never_caught, allowed, x, individuals.settings.of_stratum, self.rule)

    def log_chance(self, integrals: Integrals, theta: Draws) -> Array:
        detection, components = self.detection, len(mixture_nodes(self.detection, self.rule)[0])
        width = integrals.size * components + detection.offset.size * len(detection.bases)
        return np.concatenate([log_chance(integrals, detection, part, self.rule) for part in batches(theta, width)])

    def detected(self, theta: Draws) -> Array:
        return np.maximum(-np.expm1(self.log_chance(self.unseen, theta)), 1e-300)[:, self.unseen.of_history]

    def records(self, theta: Draws) -> Array:
        study, integrals = self.model.study, self.seen
        pairs, times = np.unique(integrals.of_history * study.S + study.stratum, return_counts=True)
        parts = batches(theta, len(pairs))
        return np.concatenate(
            [
                group_sum(self.log_chance(integrals, p)[:, pairs // study.S] * times, pairs % study.S, study.S)
                for p in parts
            ]
        )

    @property
    def regime(self) -> Array:
        return self.unseen.of_history

    @cached_property
    def information(self) -> Array:
        study = self.model.study
        return np.bincount(study.stratum, (study.y >= 0).sum(axis=1), study.S) / 4

    def given_caught(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        individuals, stratum = self.model.individuals, self.model.study.stratum
        zeros = self.never_caught[stratum]
        missed_or_anyhow = zeros, Tally(zeros.row, 0 * zeros.trials, zeros.hits)
        given_all = [self.integrals(tallies) for tallies in missed_or_anyhow]

        def caught(pair: list[Integrals], theta: Draws) -> Array:
            """The log chance of the covariates that these integrals know, and of any capture."""
            missed, anyhow = (self.log_chance(each, theta)[:, each.of_history] for each in pair)
            return anyhow + np.log(np.maximum(-np.expm1(missed - anyhow), 1e-300))

        def histories(theta: Draws) -> Array:
            return self.log_chance(self.seen, theta)[:, self.seen.of_history] - caught(given_all, theta)

        if not scored:
            return histories
        part = individuals.knowing_only(scored)
        known = part.allowed, part.x, individuals.settings.of_stratum[stratum], self.rule
        given_scored = [build_integrals(tallies, *known) for tallies in missed_or_anyhow]
        constant = part.log_constant
        return lambda theta: (
            histories(theta) + (caught(given_scored, theta) - np.log(self.detected(theta)[:, stratum]) + constant)
        )

    def by_combination(self, theta: Draws, rng: np.random.Generator) -> Iterator[Array]:
        study, individuals = self.model.study, self.model.individuals
        P, known = len(individuals.combinations), individuals.categories_known
        recorded = group_sum(1 * individuals.allowed[known], study.stratum[known], study.S, axis=0)
        unseen = self.each_combination(self.never_caught, np.arange(study.S))

        # The animals caught with a category unrecorded, alike ones together, and each combination that they may have.
        unsure = np.flatnonzero(~known)
        first, alike = distinct_rows(
            study.stratum[unsure], study.y[unsure], individuals.allowed[unsure], individuals.x[unsure]
        )
        owner, combination = np.nonzero(individuals.allowed[unsure[first]])
        animal = unsure[first][owner]
        if len(unsure):
            setting = individuals.settings.of_stratum[study.stratum[animal]]
            one_combination = combination[:, None] == np.arange(P)
            gaps = build_integrals(self.histories[animal], one_combination, individuals.x[animal], setting, self.rule)

        for part in batches(theta, (study.S + len(first)) * P):
            odds = self.log_chance(unseen, part)[:, unseen.of_history].reshape(-1, P)
            missed = rng.multinomial((part[Node.N_STRATUM] - study.caught).ravel(), softmax(odds))
            counts = recorded + missed.reshape(-1, study.S, P)
            if len(unsure):
                odds = np.full((draw_count(part), len(first), P), -np.inf)
                odds[:, owner, combination] = self.log_chance(gaps, part)[:, gaps.of_history]
                placed = rng.multinomial(np.tile(np.bincount(alike), len(odds)), softmax(odds.reshape(-1, P)))
                counts += group_sum(placed.reshape(odds.shape), study.stratum[unsure[first]], study.S, axis=1)
            yield counts
