"""The likelihood of a closed population in each stratum, in NumPy.

The paper is Royle, Converse and Link, "Data Augmentation for Hierarchical Capture-recapture Models". Its section 3.1
has N[s] ~ Poisson(lambda[s]) animals in stratum s, and its section 4 a history y[i] for each. The n[s] animals that
were caught each left a record: a history, and any covariates. With N[s] summed out, the stratum's likelihood is

    lambda[s]^n[s] exp(-lambda[s] detected[s]) / n[s]!  *  prod over its caught animals i of Pr(record i)

    detected[s] = 1 - Pr(a history of zeros in stratum s, with no covariate recorded)

The first factor, and the DCM's in its place, are `Likelihood.counts` in model/likelihood.py. This file gives the
rest, which is all made of the chances of records, as records.py works them out:

    detected       (draws, strata)    detected[s]
    records        (draws, strata)    the logarithm of the product
    given_caught   (draws, animals)   log Pr(y[i] | i was caught, and its recorded covariates), to compare models
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows, group_sum, softmax
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws, batches, draw_count
from bugsda.model import Description
from bugsda.model.individuals import Individuals
from bugsda.model.likelihood import Likelihood, Rule
from bugsda.model.nodes import Node
from bugsda.observation.closed.records import KnownCovariates, Records, distinct_records, log_chance
from bugsda.observation.histories.detection import Detection
from bugsda.observation.histories.pairs import Pairs, distinct_pairs
from bugsda.observation.histories.tallies import Tally, tally


def _complement(log_p: Array) -> Array:
    """Return 1 - p, kept above 0 so that it has a logarithm."""
    return np.maximum(-np.expm1(log_p), 1e-300)


@dataclass
class Unclassified:
    """The animals caught with a category unrecorded, in groups that have one stratum and one record."""

    stratum: Array  # (groups,)
    animals: Array  # (groups,): how many
    allowed: Array  # (groups, combinations): True for those that they may have
    records: Records  # as they would be with the categories recorded: an animal for each True in `allowed`


class ClosedLikelihood(Likelihood):
    """The chances of the study's capture histories, at one quadrature rule."""

    def __init__(self, model: Description, rule: Rule, detection: Detection) -> None:
        super().__init__(model, rule)
        self.detection = detection

    # The histories and records that the likelihood is made of.

    @cached_property
    def histories(self) -> Tally:
        """The history of each animal caught."""
        study = self.model.study
        return tally(self.detection.rows_of(study.y, study.stratum), study.y)

    @cached_property
    def never_caught(self) -> Tally:
        """The all-zero history of each stratum."""
        study = self.model.study
        y = np.where(study.sampled, 0, NOT_AT_RISK)
        return tally(self.detection.rows_of(y, np.arange(study.S)), y)

    @property
    def covariates(self) -> KnownCovariates:
        """What was recorded of each animal caught."""
        return self._known_in(self.model.individuals)

    def _known_in(self, individuals: Individuals) -> KnownCovariates:
        setting = individuals.settings.of_stratum[self.model.study.stratum]
        return KnownCovariates(individuals.allowed, individuals.x, setting)

    def _nothing_known(self, stratum: Array) -> KnownCovariates:
        """Return the covariates of an animal in each of these strata, of which nothing was recorded."""
        individuals = self.model.individuals
        return KnownCovariates(
            allowed=np.ones((len(stratum), len(individuals.combinations)), bool),
            x=np.full((len(stratum), len(individuals.continuous)), np.nan),
            setting=individuals.settings.of_stratum[stratum],
        )

    @cached_property
    def seen(self) -> Records:
        """The records of the animals caught."""
        return distinct_records(self.histories, self.covariates, self.rule)

    @cached_property
    def unseen(self) -> Records:
        """The record of an animal of each stratum that was never caught, and so has no covariate recorded."""
        return distinct_records(self.never_caught, self._nothing_known(np.arange(self.model.study.S)), self.rule)

    def _in_each_allowed_combination(self, tallies: Tally, covariates: KnownCovariates) -> Records:
        """Return these animals' records as if their categories were known: one for each True in `allowed`, in turn."""
        animal, combination = np.nonzero(covariates.allowed)
        only_that = combination[:, None] == np.arange(len(self.model.individuals.combinations))
        classified = KnownCovariates(only_that, covariates.x[animal], covariates.setting[animal])
        return distinct_records(tallies[animal], classified, self.rule)

    def in_each_combination(self, tallies: Tally, stratum: Array) -> Records:
        """Return each history's record in its stratum, in each combination in turn, with nothing else recorded."""
        return self._in_each_allowed_combination(tallies, self._nothing_known(stratum))

    # Their chances.

    def log_chance(self, records: Records, theta: Draws) -> Array:
        """Return (draws, distinct records): log Pr(record)."""
        detection = self.detection
        width = records.working_size(detection, self.rule) + detection.offset.size * len(detection.bases)
        return np.concatenate([log_chance(records, detection, part, self.rule) for part in batches(theta, width)])

    def log_chance_by_animal(self, records: Records, theta: Draws) -> Array:
        """Return (draws, animals): log Pr(record), for each animal that the records were made from."""
        return self.log_chance(records, theta)[:, records.of_animal]

    def detected(self, theta: Draws) -> Array:
        return _complement(self.log_chance(self.unseen, theta))[:, self.regime]

    @cached_property
    def _records_in_strata(self) -> Pairs:
        return distinct_pairs(self.seen.of_animal, self.model.study.stratum)

    def records(self, theta: Draws) -> Array:
        record, stratum, pair_of_animal = self._records_in_strata
        animals = np.bincount(pair_of_animal)
        sums = [
            group_sum(self.log_chance(self.seen, part)[:, record] * animals, stratum, self.model.study.S)
            for part in batches(theta, len(record))
        ]
        return np.concatenate(sums)

    @property
    def regime(self) -> Array:
        return self.unseen.of_animal

    @cached_property
    def information(self) -> Array:
        study = self.model.study
        trials = np.bincount(study.stratum, (study.y >= 0).sum(axis=1), study.S)
        return trials / 4  # each has p (1 - p) on the logit scale

    def given_caught(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        caught_with_all = self._log_caught_with(self.covariates)

        def log_history(theta: Draws) -> Array:
            """Return log Pr(history | caught, covariates)."""
            return self.log_chance_by_animal(self.seen, theta) - caught_with_all(theta)

        if not scored:
            return log_history
        only_scored = self.model.individuals.knowing_only(scored)
        caught_with_scored = self._log_caught_with(self._known_in(only_scored))
        log_constant = only_scored.log_constant

        def log_history_and_scored(theta: Draws) -> Array:
            """Return that, plus log Pr(scored covariates | caught)."""
            log_caught = np.log(self.detected(theta)[:, self.model.study.stratum])
            return log_history(theta) + (caught_with_scored(theta) - log_caught + log_constant)

        return log_history_and_scored

    def _log_caught_with(self, covariates: KnownCovariates) -> Callable[[Draws], Array]:
        """Return a function for (draws, animals): the log chance of each one's covariates, and of any capture.

        That chance is Pr(covariates) - Pr(covariates, a history of zeros). The first is of a record with no trials.
        """
        zeros = self.never_caught[self.model.study.stratum]
        no_trials = Tally(zeros.row, np.zeros_like(zeros.trials), zeros.hits)
        missed = distinct_records(zeros, covariates, self.rule)
        untrapped = distinct_records(no_trials, covariates, self.rule)

        def log_caught(theta: Draws) -> Array:
            log_missed = self.log_chance_by_animal(missed, theta)
            log_covariates = self.log_chance_by_animal(untrapped, theta)
            return log_covariates + np.log(_complement(log_missed - log_covariates))

        return log_caught

    # How N[s] divides among the combinations of categories.

    def by_combination(self, theta: Draws, rng: np.random.Generator) -> Iterator[Array]:
        study = self.model.study
        individuals = self.model.individuals
        combinations = len(individuals.combinations)
        known = individuals.categories_known
        classified = group_sum(1 * individuals.allowed[known], study.stratum[known], study.S, axis=0)
        unseen = self.in_each_combination(self.never_caught, np.arange(study.S))
        unclassified = self._unclassified()
        groups = len(unclassified.stratum) if unclassified else 0

        for part in batches(theta, (study.S + groups) * combinations):
            missed = (part[Node.N_STRATUM] - study.caught).ravel()
            log_odds = self.log_chance_by_animal(unseen, part).reshape(-1, combinations)
            counts = classified + rng.multinomial(missed, softmax(log_odds)).reshape(-1, study.S, combinations)
            if unclassified:
                counts += self._draw_combinations(unclassified, part, rng)
            yield counts

    def _unclassified(self) -> Unclassified | None:
        study = self.model.study
        individuals = self.model.individuals
        animals = np.flatnonzero(~individuals.categories_known)
        if not len(animals):
            return None
        groups = distinct_rows(
            study.stratum[animals], study.y[animals], individuals.allowed[animals], individuals.x[animals]
        )
        first = animals[groups.first]
        return Unclassified(
            stratum=study.stratum[first],
            animals=np.bincount(groups.which),
            allowed=individuals.allowed[first],
            records=self._in_each_allowed_combination(self.histories[first], self.covariates[first]),
        )

    def _draw_combinations(self, unclassified: Unclassified, theta: Draws, rng: np.random.Generator) -> Array:
        """Return (draws, strata, combinations): a draw of how many of these animals have each, given their records."""
        draws = draw_count(theta)
        groups, combinations = unclassified.allowed.shape
        log_odds = np.full((draws, groups, combinations), -np.inf)
        log_odds[:, unclassified.allowed] = self.log_chance_by_animal(unclassified.records, theta)
        counts = rng.multinomial(np.tile(unclassified.animals, draws), softmax(log_odds.reshape(-1, combinations)))
        return group_sum(counts.reshape(log_odds.shape), unclassified.stratum, self.model.study.S, axis=1)
