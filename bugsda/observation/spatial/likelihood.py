"""The chances of spatial capture histories, with the centres summed over a grid.

A record's chance is the mean over the state space of its chance given the centre, which terms.py has. Where an animal's
categories are not known, it is summed over the options for them.
"""

import math
from collections.abc import Callable, Collection, Iterator
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows, group_sum, log_sum_runs, padded_rows, softmax
from bugsda.draws import Draws, batches
from bugsda.errors import InputError
from bugsda.machine import usable_memory
from bugsda.model import Description
from bugsda.model.individuals import Individuals
from bugsda.model.likelihood import Likelihood, Rule
from bugsda.model.nodes import Node
from bugsda.observation.spatial.grid import NARROWEST_AT, Detectability, FieldGrid, LayoutGrid
from bugsda.observation.spatial.terms import captures_in
from bugsda.observation.spatial.thinning import thinned_field, thinned_records
from bugsda.observation.spatial.trials import Options, Trials, Uncaught
from bugsda.planning.quadrature import too_large

# About the most that JAGS needs in each cell of a window: for a source of a term, and for each trap that it sums there.
SOURCE_BYTES = 5000.0
TRAP_BYTES = 100.0
RECORD_LEVEL = 8  # of the draws that records are thinned for, which are cheap once the windows are thinned
Method = Callable[[FieldGrid, Detectability], Array]  # whose result has the draws first and the integrals last


def grid_bytes(trials: Trials, rule: Rule) -> float:
    """Return about the most that a grid's cells and windows need, before any array is made."""
    cells = [layout.most_cells(rule["spacing"], rule["reach"]) for layout in trials.layouts]
    window = np.pi * (rule["reach"] / rule["spacing"] + 1) ** 2  # of an animal that was caught once
    total = 0.0
    for layout, count in zip(trials.layouts, cells, strict=True):
        total += count * (16 * len(layout.traps) / len(layout.symmetries) + 100)
    for field in trials.seen.fields:
        for integral in field.integrals:
            captures = min(captures_in(integral.footprint), NARROWEST_AT)
            total += 90 * min(cells[field.layout], window / captures ** (2 / trials.setup.kernel.power))
    return total


class SpatialLikelihood(Likelihood):
    """The likelihood on one grid, with every window whole."""

    def __init__(self, model: Description, rule: Rule, trials: Trials) -> None:
        super().__init__(model, rule)
        self.trials = trials
        self.setup = trials.setup
        self.traits = trials.traits
        self.unseen = len(trials.unseen.each)  # the options of the animals never caught, which come first in `traits`

    @property
    def whole(self) -> "SpatialLikelihood":
        """The same likelihood with no window thinned."""
        return self

    @cached_property
    def _grids(self) -> list[LayoutGrid]:
        if (needed := grid_bytes(self.trials, self.rule)) > usable_memory():
            raise InputError(too_large(needed, usable_memory()))
        spacing = self.rule["spacing"]
        reach = self.rule["reach"]
        caught = np.bincount(self.trials.layout, self.model.study.caught).astype(int)
        return [
            LayoutGrid(self.setup, layout, layout.cells(spacing, reach), reach, animals)
            for layout, animals in zip(self.trials.layouts, caught, strict=True)
        ]

    def fields_of(self, options: Options) -> Iterator[FieldGrid]:
        """Yield the fields of these options, with their windows."""
        for field in options.fields:
            grid = self._grids[field.layout]
            yield FieldGrid(field, grid, self.trials.baselines.profiles, grid.windows(field))

    @cached_property
    def unseen_fields(self) -> list[FieldGrid]:
        return list(self.fields_of(self.trials.unseen))

    @cached_property
    def seen_fields(self) -> list[FieldGrid]:
        return list(self.fields_of(self.trials.seen))

    @cached_property
    def baselines(self) -> Array:
        """(2, baselines): each one's row of the detection design, and its option."""
        return np.array(list(self.trials.baselines.numbers)).T

    @cached_property
    def multiples(self) -> tuple[Array, Array]:
        """(multiples, some width): the baselines that each adds up, and the effort that each of those counts by."""
        multiples = self.trials.baselines.multiples
        baseline = padded_rows([[baseline for baseline, _ in own] for own in multiples], 0)
        return baseline, padded_rows([[effort for _, effort in own] for own in multiples], 0.0)

    def _detectability(self, theta: Draws) -> Detectability:
        steepness = self.setup.scale.sigma(theta) ** -self.setup.kernel.power
        baseline = np.exp(np.clip(self.traits.log_baseline(theta, *self.baselines), -300, 300))
        added, effort = self.multiples
        return Detectability(steepness, baseline, np.einsum("dmb,mb->dm", baseline[:, added], effort))

    def _by_integral(self, method: Method, theta: Draws, fields: list[FieldGrid]) -> Array:
        """Return the method's results for all the fields, with the draws first and the integrals last."""
        at = self._detectability(theta)
        first, draw = distinct_rows(at.steepness, at.baseline)  # the search for the mode repeats many
        results = []
        for own in fields:
            turns = np.array_split(first, math.ceil(len(first) / own.draws_at_a_time))
            results.append(np.concatenate([method(own, at.of(own.field, draws)) for draws in turns]))
        return np.concatenate(results, axis=-1)[draw]

    def by_option(self, method: Method, theta: Draws) -> Array:
        """Return the method's results with the draws first, and last the options of the animals caught."""
        return self._by_integral(method, theta, self.seen_fields)[..., self.trials.seen.integral]

    def batches(self, theta: Draws) -> list[Draws]:
        added, _ = self.multiples
        return batches(theta, len(self.traits.owner) + added.size + self.setup.detection.offset.size)

    def option_detected(self, theta: Draws) -> Array:
        """(draws, options of the animals never caught): the chance of any capture."""
        log_chance = self._by_integral(FieldGrid.log_integrals, theta, self.unseen_fields)
        return np.exp(log_chance)[:, self.trials.unseen.integral]

    def detected(self, theta: Draws) -> Array:
        starts = self.traits.starts[: self.model.study.S]
        weighted = (
            self.option_detected(part) * np.exp(self.traits.log_weight(part)[:, : self.unseen])
            for part in self.batches(theta)
        )
        return np.concatenate([np.add.reduceat(part, starts, axis=1) for part in weighted]).clip(1e-300, 1)

    @cached_property
    def hits(self) -> tuple[Array, Array]:
        """(options of the animals caught, some width): the baselines of their captures, and how many were at each."""
        hits = [option.hits for option in self.trials.seen.each]
        return padded_rows([list(own) for own in hits], 0), padded_rows([list(own.values()) for own in hits], 0)

    @cached_property
    def seen_starts(self) -> Array:
        """Where each record of a caught animal starts among those options."""
        return self.traits.starts[self.model.study.S :] - self.unseen

    def log_options(self, theta: Draws) -> Array:
        """(draws, options of the animals caught): the log chance of each, with its record."""
        baseline, times = self.hits
        log_traits = self.traits.log_weight(theta)[:, self.unseen :]
        log_hits = (self.traits.log_baseline(theta, *self.baselines)[:, baseline] * times).sum(axis=-1)
        constant = [option.constant for option in self.trials.seen.each]
        return log_traits + log_hits + constant + self.by_option(FieldGrid.log_integrals, theta)

    def option_chances(self, theta: Draws) -> Array:
        """The same options' chances, given their records."""
        options = self.log_options(theta)
        record = self.traits.owner[self.unseen :] - self.model.study.S
        return np.exp(options - log_sum_runs(options, self.seen_starts)[:, record])

    def log_records(self, theta: Draws) -> Array:
        """(draws, distinct records of the animals caught): the log chance of each."""
        return np.concatenate([log_sum_runs(self.log_options(part), self.seen_starts) for part in self.batches(theta)])

    @cached_property
    def record_times(self) -> Array:
        """How many times each of those records counts in JAGS."""
        return np.bincount(self.trials.of_animal - self.model.study.S)

    def as_sampled(self, theta: Draws) -> Array:
        counts = self.counts(theta, self.model.abundance.log_lambda(theta), self.detected(theta))
        return counts.sum(axis=1) + self.log_records(theta) @ self.record_times

    def _animals(self, theta: Draws) -> Array:
        return self.log_records(theta)[:, self.trials.of_animal - self.model.study.S]

    def records(self, theta: Draws) -> Array:
        study = self.model.study
        return np.concatenate([group_sum(self._animals(part), study.stratum, study.S) for part in self.batches(theta)])

    @cached_property
    def regime(self) -> Array:
        integrals = self.trials.unseen.integral.reshape(self.model.study.S, -1)
        _, regime = distinct_rows(integrals, self.model.individuals.settings.of_stratum)
        return regime

    def _caught_with(self, individuals: Individuals) -> Callable[[Draws], Array]:
        """A function for (draws, animals): the log chance of the covariates that these know, and of any capture."""
        stratum = self.model.study.stratum
        if not individuals:
            return lambda theta: np.log(self.detected(theta)[:, stratum])
        first, alike = distinct_rows(stratum, individuals.allowed, individuals.x)
        trials = Trials(self.setup, Uncaught(stratum[first], individuals.allowed[first], individuals.x[first]))
        own = SpatialLikelihood(self.model, self.rule, trials)

        def log_chance(theta: Draws) -> Array:
            options = np.log(np.maximum(own.option_detected(theta), 1e-300)) + own.traits.log_weight(theta)
            return log_sum_runs(options, own.traits.starts)[:, alike]

        return log_chance

    def given_caught(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        individuals = self.model.individuals
        given_all = self._caught_with(individuals)
        if not scored:
            return lambda theta: self._animals(theta) - given_all(theta)
        part = individuals.knowing_only(scored)
        given_scored, stratum = self._caught_with(part), self.model.study.stratum
        return lambda theta: (
            self._animals(theta)
            - given_all(theta)
            + (given_scored(theta) - np.log(self.detected(theta)[:, stratum]) + part.log_constant)
        )

    def by_combination(self, theta: Draws, rng: np.random.Generator) -> Iterator[Array]:
        study, individuals, traits = self.model.study, self.model.individuals, self.traits
        P, known = len(individuals.combinations), individuals.categories_known
        recorded = group_sum(1 * individuals.allowed[known], study.stratum[known], study.S, axis=0)
        cell, unsure = traits.owner * P + traits.combination, np.flatnonzero(~known)
        for part in self.batches(theta):
            missed = np.maximum(1 - self.option_detected(part), 1e-12)
            missed *= np.exp(traits.log_weight(part)[:, : self.unseen])
            odds = group_sum(missed, cell[: self.unseen], study.S * P).reshape(-1, study.S, P)
            counts = recorded + rng.multinomial(part[Node.N_STRATUM] - study.caught, softmax(np.log(odds)))
            if len(unsure):
                odds = group_sum(self.option_chances(part), cell[self.unseen :], len(self.trials.records) * P)
                odds = odds.reshape(len(odds), -1, P)[:, self.trials.of_animal[unsure]]
                placed = rng.multinomial(1, odds / odds.sum(axis=-1, keepdims=True))
                counts += group_sum(placed, study.stratum[unsure], study.S, axis=1)
            yield counts

    @cached_property
    def collapsed_bytes(self) -> float:
        total = 0.0
        for own in self.unseen_fields + self.seen_fields:
            traps = 0 if self.setup.has_fixed_sums else len(own.grid.layout.traps)
            for integral, window in own:
                sources = sum(len(term.parts) for term, _ in integral.terms)
                total += len(window.cell) * sources * (SOURCE_BYTES + TRAP_BYTES * traps)
        return total


class ThinnedLikelihood(SpatialLikelihood):
    """The likelihood on one grid, with its windows thinned. If the rule has `few_records`, JAGS's records are too.

    `thin_for` gives the draws that these must suit, and gives more of them for a higher level.
    """

    def __init__(self, model: Description, rule: Rule, trials: Trials, thin_for: Callable[[int], Draws]) -> None:
        super().__init__(model, rule, trials)
        self._thin_for = thin_for

    @property
    def whole(self) -> SpatialLikelihood:
        return SpatialLikelihood(self.model, self.rule, self.trials)

    @cached_property
    def record_times(self) -> Array:
        times = self.whole.record_times
        if not self.rule.get("few_records"):
            return times
        return thinned_records(self.log_records(self._thin_for(RECORD_LEVEL)), times)

    def fields_of(self, options: Options) -> Iterator[FieldGrid]:
        at = self._detectability(self._thin_for(self.rule["thinned"]))
        for whole in super().fields_of(options):
            yield thinned_field(whole, at.of(whole.field), self.rule["thinned"])
