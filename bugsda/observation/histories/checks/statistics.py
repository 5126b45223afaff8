"""Checks made of statistics that have a row for each population: the study's first, and then each simulated one."""

from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import Array
from bugsda.model.review import Check


def check_of(statistic: Array) -> Check:
    """Return the check of a statistic's first value, the data's, against all the others."""
    simulated = statistic[1:]
    return Check(observed=np.full(len(simulated), statistic[0]), simulated=simulated)


@dataclass
class FrequencyCheck(Check):
    """Several frequency distributions as one check, whose statistic is the worst of their distances."""

    tallies: dict[str, Array]  # (populations, K): the animals with each value from 1 to K, such as of times caught

    @classmethod
    def of(cls, tallies: dict[str, Array]) -> "FrequencyCheck":
        check = check_of(np.max([_distances(tally) for tally in tallies.values()], axis=0))
        return cls(check.observed, check.simulated, tallies)


def _distances(tallies: Array) -> Array:
    """Return the Freeman-Tukey distance of each row from the simulations' shape, in SDs of their distances."""
    share = tallies[1:].sum(axis=0) / max(tallies[1:].sum(), 1)
    expected = tallies.sum(axis=1, keepdims=True) * share
    distance = ((np.sqrt(tallies) - np.sqrt(expected)) ** 2).sum(axis=1)
    return (distance - distance[1:].mean()) / max(distance[1:].std(), 1e-9)


@dataclass(frozen=True)
class Departure:
    """What is measured of the animals, and how it is looked at: along a term of the strata, or as `kind` says."""

    measure: str
    kind: str  # term, strata, trait, spread, skew or tails
    term: str = ""
    within: str = ""  # a category, if only one of its levels is looked at

    @property
    def where(self) -> str:
        """The words that follow "differs" in a finding."""
        if not self.term:
            return "among strata"
        if self.within:
            return f"with {self.term} within a level of {self.within}"
        return f"with {self.term}"


Statistics = list[tuple[Departure, Array]]  # each array is (populations,). A departure may have several.


@dataclass
class WorstCheck(Check):
    """Several statistics as one: the furthest of them from its simulations, in their SDs."""

    scores: dict[Departure, float]  # the data's

    @classmethod
    def of(cls, statistics: Statistics) -> "WorstCheck | None":
        """Return the check, or None if no statistic varies among the populations."""
        scores: dict[Departure, Array] = {}
        for departure, values in statistics:
            if values.std() > 1e-9:
                z = (values - values.mean()) / values.std()
                if departure.kind == "strata":  # a spread among strata fails only by being large
                    z = np.maximum(z, 0)
                furthest = scores.get(departure, 0)
                scores[departure] = np.where(np.abs(z) > np.abs(furthest), z, furthest)
        if not scores:
            return None
        check = check_of(np.abs(list(scores.values())).max(axis=0))
        return cls(check.observed, check.simulated, {departure: float(z[0]) for departure, z in scores.items()})

    @property
    def failing(self) -> list[Departure]:
        """The worst departure, followed by any others that would have failed alone."""
        worst, *others = sorted(self.scores, key=self._size, reverse=True)
        limit = np.quantile(self.simulated, 0.99)
        failing = [worst, *(departure for departure in others if self._size(departure) > limit)]
        # A difference along a term also shows among the strata as a whole, and the term says more.
        failing.sort(key=lambda departure: departure.kind == "strata")
        return [self._broadest(departure) for departure in failing]

    def _size(self, departure: Departure) -> float:
        return abs(self.scores.get(departure, 0))

    def _broadest(self, departure: Departure) -> Departure:
        """Return a difference within one level as one among all the animals, if that is nearly as clear."""
        overall = replace(departure, within="")
        return overall if self._size(overall) > 0.8 * self._size(departure) else departure
