"""Posterior predictive checks on the animals: the study's against those of populations trapped anew."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws, batches, draw_count, join_draws, thinned
from bugsda.formulas.columns import Factor, read_grouping
from bugsda.formulas.strata import strata_frame
from bugsda.formulas.tree import Expr
from bugsda.model import Description
from bugsda.model.nodes import Node
from bugsda.observation.histories.checks.statistics import Departure, FrequencyCheck, Statistics, WorstCheck
from bugsda.observation.histories.checks.sums import FIRST, TIMES, Summer
from bugsda.observation.histories.population import Population
from bugsda.results.tables import few_valued
from bugsda.seeds import Purpose, generator

LEAST_POPULATIONS = 50
MOST_POPULATIONS = 400
MOST_SIMULATED_ANIMALS = 5_000_000
LEAST_IN_LEVEL = 20  # animals, for a level of a category to be looked at alone

# Terms to compare strata by, each with a number for every stratum. A factor comes once for each level.
StratumTerms = list[tuple[str, Array]]


def _nothing_more(population: Population, draws: int) -> tuple[Draws, dict[str, Array]]:
    return {}, {}


@dataclass
class Trapper:
    """What the checks need from an observation model: the study's animals, and a way to trap new ones."""

    trap: Callable[[Draws, np.random.Generator], Population]  # each draw's N[s] new animals
    observed: Population
    width: int  # of the working arrays for one draw, beside its animals'
    most: int = MOST_POPULATIONS
    # Further sums of a population with so many draws, and further measures of each animal, NaN where it has none.
    more: Callable[[Population, int], tuple[Draws, dict[str, Array]]] = _nothing_more


class Replicates:
    """The study's population and simulated ones, each reduced as it is drawn to the `sums` that sums.py lists.

    Row 0 of every sum is the data's.
    """

    def __init__(self, model: Description, trapper: Trapper, theta: Draws, seed: int) -> None:
        self.model = model
        self.individuals = model.individuals
        self.trapper = trapper
        codes = {name: factor.codes for name, factor in self.individuals.categorical.items()}
        self.recorded = codes | self.individuals.continuous
        self.levels = []  # the name and code of each level that is looked at alone
        for name, values in codes.items():
            self.levels += [(name, code) for code in np.unique(values) if (values == code).sum() >= LEAST_IN_LEVEL]
        self.capture_measures = []  # those that the design can show
        if not model.study.is_removal:
            self.capture_measures.append(TIMES)
        if model.study.has_order:
            self.capture_measures.append(FIRST)
        self.sums = self._sum_all_populations(theta, seed)

    def _sum_all_populations(self, theta: Draws, seed: int) -> Draws:
        trapper = self.trapper
        trapping_rng = generator(seed, Purpose.CHECKS, 1)
        recording_rng = generator(seed, Purpose.CHECKS, 2)
        animals = int(theta[Node.N_STRATUM].sum(axis=1).mean())
        populations = int(np.clip(MOST_SIMULATED_ANIMALS // animals, LEAST_POPULATIONS, trapper.most))
        sums = [self._sum(trapper.observed, 1, self.recorded)]
        for part in batches(thinned(theta, populations), animals + trapper.width + self.individuals.mean_design.size):
            new = trapper.trap(part, trapping_rng)
            sums.append(self._sum(new, draw_count(part), self._as_recorded(new, recording_rng)))
        return join_draws(sums)

    def _as_recorded(self, new: Population, rng: np.random.Generator) -> dict[str, Array]:
        """Return the new animals' covariates, left unrecorded as often as the data's were."""
        true_values = [*self.individuals.combinations[new.combination].T, *new.x.T]
        covariates = {}
        for (name, recorded), values in zip(self.recorded.items(), true_values, strict=True):
            is_missing = rng.random(len(values)) < np.isnan(recorded).mean()
            covariates[name] = np.where(is_missing, np.nan, values)
        return covariates

    def _sum(self, population: Population, draws: int, covariates: dict[str, Array]) -> Draws:
        summer = Summer(self.model.study, population, draws)
        sums, further_measures = self.trapper.more(population, draws)
        sums |= summer.frequencies()

        measures = {measure: summer.capture[measure] for measure in self.capture_measures}
        measures |= {name: covariates[name] for name in self.individuals.continuous}
        for measure, values in (measures | further_measures).items():
            known = summer.known(values)
            sums[f"by stratum {measure}"] = summer.by_stratum(known, [values])
            for name, code in self.levels:
                in_level = known & (covariates[name] == code)
                sums[f"by stratum {measure} {name} {code}"] = summer.by_stratum(in_level, [values])

        for name, factor in self.individuals.categorical.items():
            known = summer.known(covariates[name])
            indicators = [covariates[name] == code for code in range(len(factor.levels))]
            sums[f"with capture {name}"] = summer.with_capture(known, indicators, self.capture_measures)
            sums[f"by stratum {name}"] = summer.by_stratum(known, indicators)

        for name in self.individuals.continuous:
            values = covariates[name]
            known = summer.known(values)
            sums[f"with capture {name}"] = summer.with_capture(known, [values], self.capture_measures)
            sums[f"moments {name}"] = summer.moments(known, values)
            sums[f"spread {name}"] = summer.spread(known, values, sums[f"by stratum {name}"])
        return sums

    @cached_property
    def frequencies(self) -> FrequencyCheck | None:
        """The check of the animals by times caught, and by first capture, as far as the design shows either.

        The first shows heterogeneity, and the second behaviour and time.
        """
        if self.model.study.K < 3:
            return None
        return FrequencyCheck.of({measure: self.sums[measure][:, 1:] for measure in self.capture_measures})

    @cached_property
    def detection_by_term(self) -> WorstCheck | None:
        """The check of whether animals are caught more often, or sooner, in some strata or with some covariate."""
        statistics = []
        for measure in self.capture_measures:
            statistics += self.among_strata(Departure(measure, "term"), self.sums[f"by stratum {measure}"], whole=True)
            statistics += self._within_levels(measure)
        for name in self.recorded:
            term = self._term_for(name)
            by_measure = np.split(self.sums[f"with capture {name}"].T, len(self.capture_measures))
            for measure, products in zip(self.capture_measures, by_measure, strict=True):
                statistics += [(Departure(measure, "trait", term), values) for values in products]
        return WorstCheck.of(statistics)

    def _term_for(self, name: str) -> str:
        """Return an individual covariate as detection.formula should have it."""
        individuals = self.individuals
        if name in individuals.continuous:
            return _call("scale", name)
        if name in individuals.indicators and len(individuals.categorical[name].levels) > 2:
            return _call("factor", name)
        return Expr("name", name).source({})

    @cached_property
    def covariates(self) -> WorstCheck | None:
        """The check of the individual covariates: their differences among strata, and their distributions' shapes."""
        statistics = []
        for name in self.recorded:
            statistics += self.among_strata(Departure(name, "term"), self.sums[f"by stratum {name}"], whole=True)
        for name in self.individuals.continuous:
            statistics += self._within_levels(name)
            statistics += self.among_strata(Departure(name, "spread"), self.sums[f"spread {name}"])
            second, third, fourth = self.sums[f"moments {name}"].T + 1e-150
            statistics.append((Departure(name, "skew"), third / second**1.5))
            statistics.append((Departure(name, "tails"), -np.minimum(second**2 / fourth, 1)))
        return WorstCheck.of(statistics)

    def among_strata(self, like: Departure, sums: Array, whole: bool = False) -> Statistics:
        """Return scores, along each term of the strata, of what the simulations do not expect of these sums.

        `sums` is (populations, 1 + columns, strata), with the animals first. `whole` adds the spread among strata.
        """
        animals = sums[:, 0]
        all_animals = np.maximum(animals.sum(axis=1, keepdims=True), 1)
        statistics = []
        for totals in sums[:, 1:].transpose(1, 0, 2):
            # Take out each stratum's mean over the populations, and then each population's over the strata.
            residual = totals - animals * totals.sum(axis=0) / np.maximum(animals.sum(axis=0), 1)
            residual = residual - animals * residual.sum(axis=1, keepdims=True) / all_animals
            for term, column in self._stratum_terms:
                mean = animals @ column[:, None] / all_animals
                squares = (animals * (column - mean) ** 2).sum(axis=1)
                statistics.append((replace(like, term=term), residual @ column / np.sqrt(squares + 1e-6)))
            if whole:
                degrees_of_freedom = np.maximum((animals > 0).sum(axis=1) - 1, 1)
                mean_square = (residual**2 / np.maximum(animals, 1)).sum(axis=1) / degrees_of_freedom
                statistics.append((replace(like, kind="strata"), np.cbrt(mean_square.round(12))))
        return statistics

    def _within_levels(self, measure: str) -> Statistics:
        statistics = []
        for name, code in self.levels:
            sums = self.sums[f"by stratum {measure} {name} {code}"]
            statistics += self.among_strata(Departure(measure, "term", within=name), sums)
        return statistics

    @cached_property
    def _stratum_terms(self) -> StratumTerms:
        """Whatever the study compares its strata by, scaled to an SD of 1."""
        terms = _formula_terms(self.model) + _grouping_terms(self.model)
        return [(term, column / column.std()) for term, column in terms if np.ptp(column)]


def _formula_terms(model: Description) -> StratumTerms:
    """Return the variables of abundance.formula and individuals.formula."""
    study = model.study
    terms = []
    for encoder in (model.abundance.encoder, model.individuals.settings.encoder):
        for variable in encoder.formula.variables():
            value = encoder.value(variable, strata_frame(encoder, study.strata))
            if isinstance(value, Factor):
                columns = [value.codes == code for code in range(len(value.levels))]
            else:
                columns = [value]
            terms += [(variable.source({}), np.broadcast_to(1.0 * column, study.S)) for column in columns]
    return terms


def _grouping_terms(model: Description) -> StratumTerms:
    """Return, as factors, the further columns that abundance has totals or random effects by."""
    study = model.study
    names = {name for total in model.config.abundance.totals for name in total.by}
    names |= {name for grouping in model.abundance.groupings for name in grouping.columns}
    names -= set(model.abundance.encoder.formula.names())
    terms = []
    for name in few_valued(study, sorted(names)):
        grouping = read_grouping(study.strata, (name,), study.labels)
        terms += [(_call("factor", name), 1.0 * (grouping.level == code)) for code in range(len(grouping.levels))]
    return terms


def _call(function: str, column: str) -> str:
    """Return function(column), as a formula spells it."""
    return Expr("call", function, (Expr("name", column),)).source({})
