"""Posterior predictive checks of an open model: what is summed of each population, and the statistics from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.formulas.syntax import in_formula
from bugsda.model.review import Check
from bugsda.observation.histories.checks.replicates import Departure, FrequencyCheck, Replicates, WorstCheck
from bugsda.observation.histories.population import Population
from bugsda.observation.open.setup import Setup
from bugsda.observation.open.simulator import Trapped

# Measures of each animal, and sums of a population.
RETURNED, BETWEEN, WITHIN = "returned", "caught between", "captures in a period"
CAUGHT, NEW, M_ARRAY, TRANSIENCE, DEPENDENCE = "caught", "new", "m-array", "transients", "trap dependence"
TIMES, FIRST = "times caught in a period", "occasion of first capture in a period"
ONE_SIDED = "strata"  # the kind of `Departure` that fails only by being large


def _in_periods(setup: Setup, y: Array, stratum: Array) -> tuple[Array, Array]:
    """Each capture's animal and period as one number, and its occasion's place in that period."""
    period, (animal, k) = setup.periods.of_occasion, np.nonzero(y == 1)
    before = np.cumsum(setup.periods.occasions, axis=1) - setup.periods.occasions
    place = np.cumsum(period >= 0, axis=1) - np.take_along_axis(before, period, axis=1)
    return animal * setup.T + period[stratum[animal], k], place[stratum[animal], k]


def periods_caught(setup: Setup, y: Array, stratum: Array) -> Array:
    """(animals, periods)."""
    return np.bincount(_in_periods(setup, y, stratum)[0], minlength=len(y) * setup.T).reshape(-1, setup.T) > 0


def _association(cell: Array, a: Array, b: Array, shape: tuple[int, int]) -> Array:
    """For each draw, Mantel and Haenszel's score of two marks within cells. `shape` is the draws and the cells."""
    n, with_a, with_b, both = (np.bincount(cell, w, np.prod(shape)).reshape(shape) for w in (None, a, b, a & b))
    n = np.maximum(n, 1.0)
    variance = with_a * (n - with_a) * with_b * (n - with_b) / (n**2 * np.maximum(n - 1, 1))
    return (both - with_a * with_b / n).sum(axis=1) / np.sqrt(variance.sum(axis=1) + 1e-9)


def sums_of(setup: Setup, population: Population, draws: int) -> tuple[Draws, dict[str, Array]]:
    """As `Trapper.more`."""
    S, T, most, animals = setup.study.S, setup.T, setup.periods.occasions.max(), len(population.y)
    keys, place = _in_periods(setup, population.y, population.stratum)
    keys, first, times = np.unique(keys, return_index=True, return_counts=True)
    animal, t = np.divmod(keys, T)  # from here on, an entry for each animal in each period that it was caught in
    draw, stratum = population.draw[animal], population.stratum[animal]
    is_new, returns = np.diff(animal, prepend=-1) > 0, np.diff(animal, append=animals) == 0
    following, cell = np.where(returns, np.roll(t, -1), T), (draw * S + stratum) * T + t
    lost = population.lost if isinstance(population, Trapped) else setup.lost
    released = (returns | ~lost[animal]) & (t < T - 1)

    def counted(codes: Array, *shape: int) -> Array:
        return np.bincount(codes, minlength=draws * np.prod(shape)).reshape(draws, *shape)

    # Marked animals known to be alive in a period and in the next: whether caught in each.
    span = (following - t)[returns]
    step = np.arange(span.sum()) - np.repeat(np.cumsum(span) - span, span)
    between = np.repeat(cell[returns], span) + step, step == 0, step == np.repeat(span, span) - 1
    sums = {
        CAUGHT: counted(cell, S, T),
        NEW: counted(cell[is_new], S, T),
        M_ARRAY: counted(((draw * T + t) * (T + 1) + following)[released], T, T + 1),
        TRANSIENCE: _association(cell[released], is_new[released], returns[released], (draws, S * T)),
        DEPENDENCE: _association(*between, (draws, S * T)),
        TIMES: counted(draw * most + times - 1, most),
        FIRST: counted(draw * most + place[first] - 1, most),
    }

    def each(values: Array, among: Array) -> Array:
        """Each animal's mean."""
        with np.errstate(invalid="ignore"):
            return np.bincount(animal[among], values[among], animals) / np.bincount(animal[among], minlength=animals)

    measures = {RETURNED: each(1.0 * returns, released & is_new), BETWEEN: each(1.0 * (following == t + 1), returns)}
    return sums, measures | {WITHIN: each(times, t >= 0)}


def _freeman_tukey(counts: Array, expected: Array) -> Array:
    return np.cbrt(((np.sqrt(counts) - np.sqrt(expected)) ** 2).reshape(len(counts), -1).sum(axis=1))


@dataclass
class OpenChecks:
    setup: Setup
    replicates: Replicates
    sample: str  # says so, if only a part of the animals is looked at

    def _along_terms(self, *measures: str) -> WorstCheck | None:
        """Whether a measure differs among strata, or among the categories of the animals."""
        replicates, found = self.replicates, []
        for what in measures:
            whole = replicates.sums[f"by stratum {what}"]
            found += replicates.among_strata(Departure(what, "term"), whole, whole=True)
            for name, code in replicates.levels:
                animals, total = replicates.sums[f"by stratum {what} {name} {code}"].sum(axis=-1).T
                excess = total - animals * whole[:, 1].sum(axis=1) / np.maximum(whole[:, 0].sum(axis=1), 1)
                found.append((Departure(what, "trait", in_formula(name)), excess / np.sqrt(np.maximum(animals, 1))))
        return WorstCheck.of(found)

    @cached_property
    def survival_by_term(self) -> WorstCheck | None:
        return self._along_terms(RETURNED)

    @cached_property
    def detection_by_term(self) -> WorstCheck | None:
        return self._along_terms(BETWEEN, WITHIN)

    @property
    def attraction(self) -> Array:
        """Above 0 where a capture makes one in the next period likelier than the simulations have it."""
        scores = self.replicates.sums[DEPENDENCE]
        return scores - scores[1:].mean()

    @cached_property
    def recaptures(self) -> dict[str, Check]:
        """The m-array is set against what is expected of the releases that each population had."""
        m, transience = (self.replicates.sums[what] for what in (M_ARRAY, TRANSIENCE))
        shares = m[1:].sum(axis=0) / np.maximum(m[1:].sum(axis=(0, 2))[:, None], 1)
        misfit = _freeman_tukey(m, m.sum(axis=2, keepdims=True) * shares)
        statistics = {M_ARRAY: misfit, TRANSIENCE: -transience, DEPENDENCE: np.abs(self.attraction)}
        return {what: Check(np.full(len(values) - 1, values[0]), values[1:]) for what, values in statistics.items()}

    @cached_property
    def numbers(self) -> WorstCheck | None:
        """The animals caught in each period, and the new ones, in all and by stratum, given each stratum's total."""
        found = []
        for what in (CAUGHT, NEW):
            counts = self.replicates.sums[what]
            shape = counts[1:].sum(axis=0) / np.maximum(counts[1:].sum(axis=(0, 2))[:, None], 1)
            expected = counts.sum(axis=2, keepdims=True) * shape
            found.append((Departure(what, ONE_SIDED), _freeman_tukey(counts.sum(axis=1), expected.sum(axis=1))))
            if self.setup.study.S > 1:
                found.append((Departure(what, ONE_SIDED, "stratum"), _freeman_tukey(counts, expected)))
        return WorstCheck.of(found)

    @cached_property
    def frequencies(self) -> FrequencyCheck | None:
        """As the closed model's, within the periods of a robust design."""
        if self.setup.periods.occasions.max() < 3:
            return None
        return FrequencyCheck.of({what: self.replicates.sums[what] for what in (TIMES, FIRST)})
