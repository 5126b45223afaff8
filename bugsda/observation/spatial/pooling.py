"""Numbers for the baselines and the sums over traps that records have in common, so that each is worked out once.

Hazards add up. So occasions with the same baselines are pooled into one sum, whichever traps were set on each.
This file saves work, and says nothing about the model.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.observation.spatial.factors import ChanceFactor, Exposure, Outcome, Summand, Weight
from bugsda.observation.spatial.setup import Setup

Key = TypeVar("Key", bound=Hashable)


class Numbered(dict[Key, int], Generic[Key]):
    """A dictionary that gives each new key the next number."""

    def __missing__(self, key: Key) -> int:
        self[key] = len(self)
        return self[key]


@dataclass
class PooledUsage:
    """How the traps were set over some pooled occasions. An entry is a trap at one level of effort.

    Its exposure is the sum of occasions x w over the entries, divided by the first trap's baseline. With proximity
    detectors under the logit link, log(1 + w) takes the place of w.
    """

    baseline: Array  # (traps,): the numbers of baselines that stand in the traps' proportions
    trap: Array  # (entries,)
    effort: Array  # (entries,)
    occasions: Array  # (entries,)

    def by_trap(self, traps: int) -> Array:
        """Return the total effort of each of so many traps."""
        return np.bincount(self.trap, self.effort * self.occasions, traps)


class TrapBaselines(NamedTuple):
    """The baselines that an animal meets on an occasion, in the traps that have not caught it."""

    proportions: int  # numbers the traps' baselines as multiples of the first trap's
    first: int  # the first trap's baseline


class Pooling:
    """The baselines, multiples and pooled usages that the records need. Each is numbered when it is first asked for."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.baselines = Numbered[tuple[int, int]]()  # by the row of the detection design and the option of `Traits`
        self.multiples = Numbered[tuple[tuple[int, float], ...]]()  # each is a sum of baselines times their efforts
        self.pooled_usages: list[PooledUsage] = []
        self._pooled_numbers = Numbered[Hashable]()

        effort = setup.space.effort.reshape(-1, setup.most_traps)
        usages = distinct_rows(effort)
        self._usages = effort[usages.first]  # (usages, traps): the distinct ways in which the traps were set
        self.usage = usages.which.reshape(setup.study.S, -1).tolist()  # (strata, occasions): which of them each had

        self._trap_baselines: dict[tuple[bytes, int], TrapBaselines] = {}
        self._proportion_numbers = Numbered[Hashable]()
        self._in_proportions: dict[int, Array] = {}  # for each number, (traps,): baselines that stand in them

    def trap_baselines(self, rows: Array, combination: int, option: int) -> TrapBaselines:
        """Return the baselines of traps that have these rows of the detection design."""
        key = rows.tobytes(), option
        if key not in self._trap_baselines:
            detection = self.setup.detection
            design = np.column_stack([detection.W[rows, combination], detection.offset[rows, combination]])
            differences = (design - design[0]).round(12) + 0.0
            baselines = np.array([self.baselines[row, option] for row in rows])
            # The sum of log(1 + w) is no multiple of the baseline, so it is shared by equal baselines alone.
            alike = baselines if self.setup.is_logit_by_trap else differences
            proportions = self._proportion_numbers[alike.tobytes()]
            self._in_proportions.setdefault(proportions, np.broadcast_to(baselines, self.setup.most_traps))
            self._trap_baselines[key] = TrapBaselines(proportions, first=int(baselines[0]))
        return self._trap_baselines[key]

    def all_traps(self, baselines: TrapBaselines, occasions: Counter[int]) -> Weight:
        """Return the weight of all the traps together, over so many occasions of each usage."""
        repeats = math.gcd(*occasions.values())
        usages = tuple((usage, count // repeats) for usage, count in sorted(occasions.items()))
        number = self._pooled_numbers[baselines.proportions, usages]
        if number == len(self.pooled_usages):
            self.pooled_usages.append(self._pooled(baselines.proportions, usages))
        return Weight(Exposure(is_sum=True, number=number), baselines.first, effort=repeats)

    def factor(self, outcome: Outcome, weights: Iterable[Weight]) -> ChanceFactor:
        """Return this outcome's function of the sum of these weights."""
        by_exposure = defaultdict(list)
        for weight in sorted(weights):
            by_exposure[weight.exposure].append((weight.baseline, weight.effort))
        summands = (Summand(exposure, self.multiples[tuple(own)]) for exposure, own in by_exposure.items())
        return ChanceFactor(outcome, tuple(summands))

    def _pooled(self, proportions: int, usages: tuple[tuple[int, int], ...]) -> PooledUsage:
        usage, count = np.array(usages).T
        row, trap = np.nonzero(self._usages[usage])
        effort = self._usages[usage[row], trap]
        entries = distinct_rows(trap, effort)
        return PooledUsage(
            baseline=self._in_proportions[proportions],
            trap=trap[entries.first],
            effort=effort[entries.first],
            occasions=np.bincount(entries.which, count[row]),
        )
