"""The likelihood of spatial capture histories (Borchers and Efford 2008), with the centres summed over a grid.

An animal's activity centre s is uniform over its stratum's state space A. So

    Pr(record) = 1 / |A| x the integral over A of Pr(record | s) ds
    detected   = 1 / |A| x the integral over A of (1 - Pr(no capture | s)) ds

and |A| x detected is the effective sampling area. With lambda = density x |A|, a stratum in which n animals were
caught has under the Poisson family the likelihood

    exp(-lambda x detected) x lambda^n / n! x the product of Pr(record) over those animals.

`Likelihood.counts` has the part in lambda, and this file gives it `detected` and `records`. factors.py has
Pr(record | s), and integrals.py the integrals. Where an animal's traits, such as its sex, are not all known, both
chances are summed over the options for them, each weighted by its own chance.

The arrays' axes are

    draws           of the parameters, always first
    strata, animals those of the study
    records         the distinct records of the animals caught; records.py finds them
    unseen options  an animal never caught in one stratum, with one option for its traits
    seen options    one of the records, with one option for its animal's traits
"""

import math
from collections.abc import Callable, Collection, Iterator
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows, group_sum, log_sum_runs, softmax
from bugsda.draws import Draws, batches
from bugsda.errors import InputError
from bugsda.machine import usable_memory
from bugsda.model import Description
from bugsda.model.individuals import Individuals
from bugsda.model.likelihood import Likelihood, Rule
from bugsda.model.nodes import Node
from bugsda.observation.spatial.grid import DetectionParameters, LayoutGrid
from bugsda.observation.spatial.integrals import GridIntegrals
from bugsda.observation.spatial.memory import grid_bytes, jags_bytes
from bugsda.observation.spatial.records import DistinctRecords, Options, Uncaught

OfIntegrals = Callable[[GridIntegrals, DetectionParameters], Array]  # whose result is (draws, ..., integrals)


class SpatialLikelihood(Likelihood):
    """The likelihood on one grid, with no integral thinned."""

    def __init__(self, model: Description, rule: Rule, distinct: DistinctRecords) -> None:
        super().__init__(model, rule)
        self.distinct = distinct
        self.setup = distinct.setup
        self.traits = distinct.traits
        # `traits` has the unseen options, and then the seen ones.
        self.unseen = slice(len(distinct.unseen.each))
        self.seen = slice(len(distinct.unseen.each), None)

    def too_large(self, needed: float, have: float) -> str:
        return (
            f"The grid of activity centres needs about {needed / 1e9:,.1f} GB, and this job has {have / 1e9:.1f} GB. "
            "Raise space.spacing to about half of sigma, or leave it at auto; and check that the coordinates are "
            "metres."
        )

    # ---- The chance of any capture ----

    def detected(self, theta: Draws) -> Array:
        starts = self.traits.starts[: self.model.study.S]
        by_batch = []
        for batch in self.batches(theta):
            weighted = self.option_detected(batch) * self.unseen_weight(batch)
            by_batch.append(np.add.reduceat(weighted, starts, axis=1))
        return np.concatenate(by_batch).clip(1e-300, 1)

    def option_detected(self, theta: Draws) -> Array:
        """Return the chance of any capture, as (draws, unseen options)."""
        log_integrals = self._by_integral(GridIntegrals.log_integrals, theta, self.unseen_integrals)
        return np.exp(log_integrals)[:, self.distinct.unseen.integral]

    def unseen_weight(self, theta: Draws) -> Array:
        """Return the chance that an animal of the stratum has the option's traits, as (draws, unseen options)."""
        return np.exp(self.traits.log_weight(theta)[:, self.unseen])

    @cached_property
    def regime(self) -> Array:
        integrals = self.distinct.unseen.integral.reshape(self.model.study.S, -1)
        return distinct_rows(integrals, self.model.individuals.settings.of_stratum).which

    # ---- The chances of the records ----

    def log_options(self, theta: Draws) -> Array:
        """Return the log chance of the traits and the record together, as (draws, seen options)."""
        hits = self.distinct.seen.hits
        log_traits = self.traits.log_weight(theta)[:, self.seen]
        log_baselines = (self._log_baseline(theta)[:, hits.baseline] * hits.amount).sum(axis=-1)
        constant = [option.constant for option in self.distinct.seen.each]
        return log_traits + log_baselines + constant + self.by_seen_option(GridIntegrals.log_integrals, theta)

    def log_records(self, theta: Draws) -> Array:
        """Return log Pr(record), as (draws, records)."""
        by_batch = [log_sum_runs(self.log_options(batch), self._first_option) for batch in self.batches(theta)]
        return np.concatenate(by_batch)

    def _log_animals(self, theta: Draws) -> Array:
        """Return log Pr(record), as (draws, animals)."""
        return self.log_records(theta)[:, self._record_of_animal]

    def records(self, theta: Draws) -> Array:
        study = self.model.study
        by_batch = [group_sum(self._log_animals(batch), study.stratum, study.S) for batch in self.batches(theta)]
        return np.concatenate(by_batch)

    def as_sampled(self, theta: Draws) -> Array:
        counts = self.counts(theta, self.model.abundance.log_lambda(theta), self.detected(theta))
        return counts.sum(axis=1) + self.log_records(theta) @ self.record_times

    @cached_property
    def record_times(self) -> Array:
        """How many times each record counts in JAGS, as (records,)."""
        return np.bincount(self._record_of_animal)

    @property
    def _record_of_animal(self) -> Array:
        return self.distinct.of_animal - self.model.study.S

    @property
    def record_of_option(self) -> Array:
        """The record of each seen option."""
        return self.traits.owner[self.seen] - self.model.study.S

    @cached_property
    def _first_option(self) -> Array:
        """The first seen option of each record."""
        return self.traits.starts[self.model.study.S :] - self.seen.start

    # ---- Given what was recorded ----

    def option_chances(self, theta: Draws) -> Array:
        """Return the chance of the traits given the record, as (draws, seen options)."""
        log_options = self.log_options(theta)
        log_records = log_sum_runs(log_options, self._first_option)
        return np.exp(log_options - log_records[:, self.record_of_option])

    def given_caught(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        individuals = self.model.individuals
        caught_with_all = self._caught_with(individuals)
        if not scored:
            return lambda theta: self._log_animals(theta) - caught_with_all(theta)
        only_scored = individuals.knowing_only(scored)
        caught_with_scored = self._caught_with(only_scored)

        def log_chance(theta: Draws) -> Array:
            log_record = self._log_animals(theta) - caught_with_all(theta)
            log_covariates = caught_with_scored(theta) - self._log_caught(theta) + only_scored.log_constant
            return log_record + log_covariates

        return log_chance

    def _log_caught(self, theta: Draws) -> Array:
        """Return the log chance of any capture in each animal's stratum, as (draws, animals)."""
        return np.log(self.detected(theta)[:, self.model.study.stratum])

    def _caught_with(self, individuals: Individuals) -> Callable[[Draws], Array]:
        """Return a function for (draws, animals): the log chance of the covariates these know, and of any capture."""
        if not individuals:
            return self._log_caught
        stratum = self.model.study.stratum
        first, which = distinct_rows(stratum, individuals.allowed, individuals.x)
        uncaught = Uncaught(stratum[first], individuals.allowed[first], individuals.x[first])
        own = SpatialLikelihood(self.model, self.rule, DistinctRecords(self.setup, uncaught))

        def log_chance(theta: Draws) -> Array:
            log_options = np.log(np.maximum(own.option_detected(theta), 1e-300)) + own.traits.log_weight(theta)
            return log_sum_runs(log_options, own.traits.starts)[:, which]

        return log_chance

    def by_combination(self, theta: Draws, rng: np.random.Generator) -> Iterator[Array]:
        study = self.model.study
        individuals = self.model.individuals
        is_known = individuals.categories_known
        unsure = np.flatnonzero(~is_known)
        recorded = group_sum(individuals.allowed[is_known].astype(int), study.stratum[is_known], study.S, axis=0)
        for batch in self.batches(theta):
            missed = np.maximum(1 - self.option_detected(batch), 1e-12) * self.unseen_weight(batch)
            odds = self._sum_by_combination(missed, self.unseen, study.S)
            counts = recorded + rng.multinomial(batch[Node.N_STRATUM] - study.caught, softmax(np.log(odds)))
            if len(unsure):
                odds = self._sum_by_combination(self.option_chances(batch), self.seen, len(self.distinct.records))
                odds = odds[:, self.distinct.of_animal[unsure]]
                drawn = rng.multinomial(1, odds / odds.sum(axis=-1, keepdims=True))
                counts += group_sum(drawn, study.stratum[unsure], study.S, axis=1)
            yield counts

    def _sum_by_combination(self, values: Array, options: slice, owners: int) -> Array:
        """Return the sums of these options' values, as (draws, owners in `traits`, combinations)."""
        combinations = len(self.model.individuals.combinations)
        group = self.traits.owner[options] * combinations + self.traits.combination[options]
        return group_sum(values, group, owners * combinations).reshape(-1, owners, combinations)

    # ---- The integrals on the grid ----

    @property
    def whole(self) -> "SpatialLikelihood":
        """The same likelihood with no integral thinned."""
        return self

    @cached_property
    def unseen_integrals(self) -> list[GridIntegrals]:
        return list(self._on_grid(self.distinct.unseen))

    @cached_property
    def seen_integrals(self) -> list[GridIntegrals]:
        return list(self._on_grid(self.distinct.seen))

    def _on_grid(self, options: Options) -> Iterator[GridIntegrals]:
        """Yield each set of these options' integrals, with their cells."""
        for own in options.sets:
            grid = self._grids[own.layout]
            yield GridIntegrals(own, grid, self.distinct.pooling.pooled_usages, grid.summed_cells(own.integrals))

    @cached_property
    def _grids(self) -> list[LayoutGrid]:
        needed = grid_bytes(self.distinct, self.rule)
        if needed > usable_memory():
            raise InputError(self.too_large(needed, usable_memory()))
        spacing = self.rule["spacing"]
        reach = self.rule["reach"]
        caught = np.bincount(self.distinct.layout, self.model.study.caught).astype(int)
        return [
            LayoutGrid(self.setup, layout, layout.cells(spacing, reach), reach, animals)
            for layout, animals in zip(self.distinct.layouts, caught, strict=True)
        ]

    def _log_baseline(self, theta: Draws) -> Array:
        """Return the log of each baseline that the records need, as (draws, baselines)."""
        baselines = self.distinct.baselines
        return self.traits.log_baseline(theta, baselines.row, baselines.option)

    def _detection_parameters(self, theta: Draws) -> DetectionParameters:
        multiples = self.distinct.multiples
        baseline = np.exp(np.clip(self._log_baseline(theta), -300, 300))
        return DetectionParameters(
            steepness=self.setup.scale.sigma(theta) ** -self.setup.kernel.power,
            baseline=baseline,
            multiple=np.einsum("dmb,mb->dm", baseline[:, multiples.baseline], multiples.amount),
        )

    def by_seen_option(self, function: OfIntegrals, theta: Draws) -> Array:
        """Return the function of each option's integral, as (draws, ..., seen options)."""
        return self._by_integral(function, theta, self.seen_integrals)[..., self.distinct.seen.integral]

    def _by_integral(self, function: OfIntegrals, theta: Draws, sets: list[GridIntegrals]) -> Array:
        """Return the function of all these sets' integrals, as (draws, ..., integrals)."""
        at = self._detection_parameters(theta)
        draws = distinct_rows(at.steepness, at.baseline)  # the search for the mode repeats many
        by_set = []
        for own in sets:
            turns = np.array_split(draws.first, math.ceil(len(draws.first) / own.draws_at_a_time))
            by_set.append(np.concatenate([function(own, at.select(own.sigma_row, some)) for some in turns]))
        return np.concatenate(by_set, axis=-1)[draws.which]

    def batches(self, theta: Draws) -> list[Draws]:
        """Split the draws so that the arrays by option and by baseline stay small."""
        width = len(self.traits.owner) + self.distinct.multiples.baseline.size + self.setup.detection.offset.size
        return batches(theta, width)

    @cached_property
    def collapsed_bytes(self) -> float:
        return jags_bytes(self.unseen_integrals + self.seen_integrals)
