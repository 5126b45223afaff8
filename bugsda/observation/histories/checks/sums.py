"""A population reduced to the sums that the checks need. Apart from the first, they are over the animals caught.

    name                                  shape                       holds
    TIMES, FIRST                          (draws, 1 + K)              the animals with each value; 0 is for the uncaught
    by stratum <measure>                  (draws, 2, strata)          the animals, and the measure's sum
    by stratum <measure> <name> <code>    (draws, 2, strata)          the same, in one level of a category
    by stratum <name>                     (draws, 1 + levels, strata) the animals, and those in each level of a category
    with capture <name>                   (draws, measures x columns) how a covariate goes with each measure of capture
    moments <name>                        (draws, 3)                  a continuous one's central moments 2, 3 and 4
    spread <name>                         (draws, 2, strata)          the animals, and its distances from their mean

A measure is a number for each animal: TIMES, FIRST, a continuous covariate, or one that the observation model adds.
"""

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Study
from bugsda.draws import Draws
from bugsda.observation.histories.population import Population

TIMES = "times caught"
FIRST = "occasion of first capture"


class Summer:
    """Sums over the animals of a population that has this many draws. Each array of values is (animals,)."""

    def __init__(self, study: Study, population: Population, draws: int) -> None:
        self.study = study
        self.draws = draws
        self.draw = population.draw
        self.draw_and_stratum = population.draw * study.S + population.stratum
        hit = population.y == 1
        times = hit.sum(axis=1)
        self.caught = times > 0
        self.capture = {TIMES: times, FIRST: np.where(self.caught, hit.argmax(axis=1) + 1, 0)}

    def frequencies(self) -> Draws:
        """Return the sums TIMES and FIRST."""
        size = self.study.K + 1
        return {
            measure: np.bincount(self.draw * size + values, minlength=self.draws * size).reshape(self.draws, size)
            for measure, values in self.capture.items()
        }

    def known(self, values: Array) -> Array:
        """Return which animals were caught and have a value."""
        return self.caught & np.isfinite(values)

    def by_stratum(self, among: Array, columns: list[Array]) -> Array:
        """Return (draws, 1 + columns, strata): the number of these animals, and then each column's sum over them."""
        index = self.draw_and_stratum[among]
        size = self.draws * self.study.S
        totals = [np.bincount(index, minlength=size)]
        totals += [np.bincount(index, column[among], size) for column in columns]
        return np.stack([total.reshape(self.draws, -1) for total in totals], axis=1)

    def spread(self, among: Array, values: Array, sums: Array) -> Array:
        """Return `by_stratum` of each animal's distance from the mean of its stratum. `sums` is that of the values."""
        mean = sums[:, 1] / np.maximum(sums[:, 0], 1)
        return self.by_stratum(among, [np.abs(values - mean.ravel()[self.draw_and_stratum])])

    def with_capture(self, among: Array, columns: list[Array], measures: list[str]) -> Array:
        """Return (draws, measures x columns): the sum of each measure times each centred column, over sqrt(animals)."""
        draw = self.draw[among]
        residuals = [self._centred(among, column) for column in columns]
        products = []
        for measure in measures:
            values = self.capture[measure][among]
            products += [np.bincount(draw, residual * values, self.draws) for residual in residuals]
        return np.column_stack(products) / np.sqrt(self._animals(draw))[:, None]

    def moments(self, among: Array, values: Array) -> Array:
        """Return (draws, 3): the second, third and fourth central moments."""
        draw = self.draw[among]
        residual = self._centred(among, values)
        sums = [np.bincount(draw, residual**power, self.draws) for power in (2, 3, 4)]
        return np.column_stack(sums) / self._animals(draw)[:, None]

    def _centred(self, among: Array, values: Array) -> Array:
        """Return these animals' values, less the mean of their draw."""
        draw = self.draw[among]
        mean = np.bincount(draw, values[among], self.draws) / self._animals(draw)
        return values[among] - mean[draw]

    def _animals(self, draw: Array) -> Array:
        """Return the number of animals in each draw, or 1 for none."""
        return np.maximum(np.bincount(draw, minlength=self.draws), 1)
