"""Posterior predictive checks of an open model: what is summed of each population, and the statistics from it.

In the sums that `OpenChecks` sees, row 0 is the data's, and each later row is a simulated population's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.formulas.syntax import in_formula
from bugsda.model.review import Check
from bugsda.observation.histories.checks.replicates import Replicates
from bugsda.observation.histories.checks.statistics import Departure, FrequencyCheck, WorstCheck, check_of
from bugsda.observation.histories.population import Population
from bugsda.observation.open.setup import Setup
from bugsda.observation.open.simulator import Trapped

# Measures of each animal.
RETURNED = "returned"  # 1 if it was caught again after its first release
BETWEEN = "caught between"  # the share of its returns that came in the very next period
WITHIN = "captures in a period"  # their mean, in the periods that had any

# Sums of each population.
CAUGHT = "caught"  # (strata, periods): animals
NEW = "new"  # (strata, periods): animals caught for the first time
M_ARRAY = "m-array"  # (periods, periods + 1): releases by the period of the next capture, which is last for never
TRANSIENCE = "transients"  # a score of whether new animals return more often than marked ones
DEPENDENCE = "trap dependence"  # a score of whether a capture makes one in the next period likelier
TIMES = "times caught in a period"  # (occasions of a period,)
FIRST = "occasion of first capture in a period"  # (occasions of a period,)

ONE_SIDED = "strata"  # the kind of `Departure` that fails only by being large


def sums_of(setup: Setup, population: Population, draws: int) -> tuple[Draws, dict[str, Array]]:
    """Return the sums of each draw's population, and the measures of each animal. This is `Trapper.more`."""
    encounters = _Encounters(setup, population, draws)
    return encounters.sums(), encounters.measures()


class _Encounters:
    """Each animal in each period that it was caught in, in order of animal and period. Arrays are (encounters,)."""

    def __init__(self, setup: Setup, population: Population, draws: int) -> None:
        self.setup = setup
        self.draws = draws
        self.animals = len(population.y)
        T = setup.T

        animal, occasion = np.nonzero(population.y == 1)  # of each capture
        stratum = population.stratum[animal]
        period = setup.periods.of_occasion[stratum, occasion]
        _, first, self.captures = np.unique(animal * T + period, return_index=True, return_counts=True)
        self.animal = animal[first]
        self.period = period[first]
        self.first_occasion = _places_in_periods(setup)[stratum[first], occasion[first]]
        self.draw = population.draw[self.animal]
        self.cell = (self.draw * setup.study.S + stratum[first]) * T + self.period  # in (draws, strata, periods)

        self.is_new = np.diff(self.animal, prepend=-1) > 0
        self.returns = np.diff(self.animal, append=self.animals) == 0
        self.next_period = np.where(self.returns, np.roll(self.period, -1), T)  # of a capture, or T if there is none
        lost = population.lost if isinstance(population, Trapped) else setup.lost
        self.is_released = (self.returns | ~lost[self.animal]) & (self.period < T - 1)

    def sums(self) -> Draws:
        """Return the sums of each population, with the draws first."""
        S = self.setup.study.S
        T = self.setup.T
        most = self.setup.periods.occasions.max()
        released = self.is_released
        in_m_array = (self.draw * T + self.period) * (T + 1) + self.next_period
        return {
            CAUGHT: self._counted(self.cell, S, T),
            NEW: self._counted(self.cell[self.is_new], S, T),
            M_ARRAY: self._counted(in_m_array[released], T, T + 1),
            TRANSIENCE: self._association(self.cell[released], self.is_new[released], self.returns[released]),
            DEPENDENCE: self._trap_dependence(),
            TIMES: self._counted(self.draw * most + self.captures - 1, most),
            FIRST: self._counted(self.draw * most + self.first_occasion, most),
        }

    def measures(self) -> dict[str, Array]:
        """Return the measures of each animal, (animals,), with NaN where it has none."""
        return {
            RETURNED: self._each_animal(self.returns, among=self.is_released & self.is_new),
            BETWEEN: self._each_animal(self.next_period == self.period + 1, among=self.returns),
            WITHIN: self._each_animal(self.captures, among=np.full(len(self.animal), True)),
        }

    def _counted(self, places: Array, *shape: int) -> Array:
        """Return how often each place occurs, in an array that is (draws, *shape)."""
        return np.bincount(places, minlength=self.draws * np.prod(shape)).reshape(self.draws, *shape)

    def _each_animal(self, values: Array, among: Array) -> Array:
        """Return each animal's mean over those of its encounters."""
        animal = self.animal[among]
        with np.errstate(invalid="ignore"):
            return np.bincount(animal, values[among], self.animals) / np.bincount(animal, minlength=self.animals)

    def _trap_dependence(self) -> Array:
        """Return the score among marked animals that are known to be alive in a period and in the next."""
        span = (self.next_period - self.period)[self.returns]  # the intervals from a capture to the next
        step = np.arange(span.sum()) - np.repeat(np.cumsum(span) - span, span)  # each interval's place in its span
        cell = np.repeat(self.cell[self.returns], span) + step
        caught_at_start = step == 0
        caught_at_end = step == np.repeat(span, span) - 1
        return self._association(cell, caught_at_start, caught_at_end)

    def _association(self, cell: Array, a: Array, b: Array) -> Array:
        """Return Mantel and Haenszel's score of the truth values a and b, within strata and periods, (draws,)."""
        cells = self.setup.study.S * self.setup.T
        n = np.maximum(self._counted(cell, cells), 1.0)
        with_a = self._counted(cell[a], cells)
        with_b = self._counted(cell[b], cells)
        with_both = self._counted(cell[a & b], cells)
        variance = with_a * (n - with_a) * with_b * (n - with_b) / (n**2 * np.maximum(n - 1, 1))
        return (with_both - with_a * with_b / n).sum(axis=1) / np.sqrt(variance.sum(axis=1) + 1e-9)


def _places_in_periods(setup: Setup) -> Array:
    """Return each occasion's place among those of its period, from 0, (strata, occasions)."""
    periods = setup.periods
    in_earlier_periods = np.cumsum(periods.occasions, axis=1) - periods.occasions
    in_study = np.cumsum(periods.of_occasion >= 0, axis=1) - 1
    return in_study - np.take_along_axis(in_earlier_periods, periods.of_occasion, axis=1)


def _expected(counts: Array) -> Array:
    """Return (populations, rows, columns) counts with each row's own total, shared out as the simulations share it."""
    simulated = counts[1:]
    shares = simulated.sum(axis=0) / np.maximum(simulated.sum(axis=(0, 2))[:, None], 1)
    return counts.sum(axis=2, keepdims=True) * shares


def _freeman_tukey(counts: Array, expected: Array) -> Array:
    """Return the cube root of each population's Freeman-Tukey statistic, (populations,)."""
    squares = (np.sqrt(counts) - np.sqrt(expected)) ** 2
    return np.cbrt(squares.reshape(len(counts), -1).sum(axis=1))


@dataclass
class OpenChecks:
    """The checks of the study against simulated populations. One that the study cannot make is None."""

    setup: Setup
    replicates: Replicates
    sample: str  # says so, if only a part of the animals is looked at

    @cached_property
    def recaptures(self) -> dict[str, Check]:
        """The checks on returns in later periods. Each population's m-array is judged given its own releases."""
        sums = self.replicates.sums
        return {
            M_ARRAY: check_of(_freeman_tukey(sums[M_ARRAY], _expected(sums[M_ARRAY]))),
            TRANSIENCE: check_of(-sums[TRANSIENCE]),
            DEPENDENCE: check_of(np.abs(self.attraction)),
        }

    @property
    def attraction(self) -> Array:
        """Each population's trap dependence, which is above 0 where it is more trap-happy than the simulations."""
        scores = self.replicates.sums[DEPENDENCE]
        return scores - scores[1:].mean()

    @cached_property
    def numbers(self) -> WorstCheck | None:
        """The check on the animals caught in each period, and on the new ones, given each stratum's total."""
        statistics = []
        for what in (CAUGHT, NEW):
            counts = self.replicates.sums[what]
            expected = _expected(counts)
            statistics.append((Departure(what, ONE_SIDED), _freeman_tukey(counts.sum(axis=1), expected.sum(axis=1))))
            if self.setup.study.S > 1:
                statistics.append((Departure(what, ONE_SIDED, "stratum"), _freeman_tukey(counts, expected)))
        return WorstCheck.of(statistics)

    @cached_property
    def frequencies(self) -> FrequencyCheck | None:
        """The closed model's check on capture frequencies, within the periods of a robust design."""
        if self.setup.periods.occasions.max() < 3:
            return None
        return FrequencyCheck.of({what: self.replicates.sums[what] for what in (TIMES, FIRST)})

    @cached_property
    def survival_by_term(self) -> WorstCheck | None:
        """The check that returns differ among strata and categories no more than the model allows."""
        return WorstCheck.of(self._differences(RETURNED))

    @cached_property
    def detection_by_term(self) -> WorstCheck | None:
        """The check that recaptures differ among strata and categories no more than the model allows."""
        return WorstCheck.of(self._differences(BETWEEN) + self._differences(WITHIN))

    def _differences(self, measure: str) -> list[tuple[Departure, Array]]:
        """Return the statistics of how a measure differs among strata, and among the animals' categories."""
        replicates = self.replicates
        by_stratum = replicates.sums[f"by stratum {measure}"]  # (populations, animals and their total, strata)
        statistics = replicates.among_strata(Departure(measure, "term"), by_stratum, whole=True)
        all_animals = np.maximum(by_stratum[:, 0].sum(axis=1), 1)
        all_total = by_stratum[:, 1].sum(axis=1)
        for name, code in replicates.levels:
            animals, total = replicates.sums[f"by stratum {measure} {name} {code}"].sum(axis=-1).T
            excess = total - animals * all_total / all_animals
            statistics.append((Departure(measure, "trait", in_formula(name)), excess / np.sqrt(np.maximum(animals, 1))))
        return statistics
