"""From what was recorded of an animal to the factors of its chance, by the table in factors.py."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from bugsda.data.study import NOT_AT_RISK
from bugsda.observation.histories.detection import states_of
from bugsda.observation.spatial.detections import MULTI, PROXIMITY
from bugsda.observation.spatial.factors import ChanceFactor, Exposure, Integral, Outcome, Weight
from bugsda.observation.spatial.pooling import Pooling, TrapBaselines


class Capture(NamedTuple):
    """An animal's detections in one trap on one occasion."""

    occasion: int
    trap: int
    times: int


class Record(NamedTuple):
    """What was recorded of one animal."""

    stratum: int
    y: tuple[int, ...]  # (occasions,)
    captures: tuple[Capture, ...]


class ChanceGivenCentre:
    """One record's chance for one option of its animal's traits, built up occasion by occasion.

    Its log is constant + the sum of hits x log(baseline) + the log of what `integral` integrates.
    """

    def __init__(self, pooling: Pooling, record: Record, combination: int, option: int) -> None:
        self._pooling = pooling
        self._setup = pooling.setup
        self._stratum = record.stratum
        self._combination = combination
        self._option = option

        self.constant = 0.0  # the log of the captures' efforts, less that of their y!
        self.hits = Counter[int]()  # the captures at each baseline
        self._caught_in = Counter[int]()  # the captures so far in each trap
        self._powers = Counter[ChanceFactor]()
        # Hazards add up, so these two are gathered over all the occasions, and then each makes one factor.
        self._missed_by_all = defaultdict[TrapBaselines, Counter[int]](Counter)  # the occasions of each usage
        self._missed_by_one = defaultdict[tuple[Exposure, int], float](float)  # the effort, by exposure and baseline

        captures = defaultdict(list)
        for capture in record.captures:
            captures[capture.occasion].append(capture)
        states = states_of(np.array([record.y]))[0].tolist()
        for k, state in enumerate(states):
            if record.y[k] != NOT_AT_RISK:
                self._add_occasion(k, state, is_caught=k in captures)
                for capture in captures.get(k, ()):
                    self._add_capture(capture, state)

    def _weight(self, k: int, state: int, trap: int, caught_here: bool) -> Weight:
        """Return w[trap, k]."""
        row = int(self._setup.row_at(self._stratum, k, state, int(caught_here), trap))
        effort = float(self._setup.space.effort[self._stratum, k, trap])
        return Weight(Exposure(is_sum=False, number=trap), self._pooling.baselines[row, self._option], effort)

    def _add_miss(self, weight: Weight, power: int) -> None:
        """Multiply by the chance of no capture in one trap, or with a power of -1 divide by it."""
        if self._setup.is_logit:
            self._powers[self._pooling.factor(Outcome.LOGIT_MISS, [weight])] += power
        else:
            self._missed_by_one[weight.exposure, weight.baseline] += power * weight.effort

    def _familiar_traps(self, k: int) -> list[int]:
        """Return the traps that are set on this occasion and have caught the animal before, if that matters."""
        if not self._setup.has_caught_here:
            return []
        return [trap for trap in sorted(self._caught_in) if self._setup.space.effort[self._stratum, k, trap]]

    def _add_occasion(self, k: int, state: int, is_caught: bool) -> None:
        """Add the factor in all the traps.

        It is written as if none had caught the animal, and with `caught_here` those that have then exchange weights.
        """
        setup = self._setup
        rows = setup.rows[self._stratum, k, state, 0]
        baselines = self._pooling.trap_baselines(rows, self._combination, self._option)
        usage = self._pooling.usage[self._stratum][k]
        familiar = self._familiar_traps(k)
        added = [self._weight(k, state, trap, caught_here=True) for trap in familiar]
        removed = [self._weight(k, state, trap, caught_here=False) for trap in familiar]

        if setup.detector == MULTI and (is_caught or setup.is_logit):  # the traps compete, so nothing can be pooled
            all_traps = self._pooling.all_traps(baselines, Counter([usage]))
            negated = [weight._replace(effort=-weight.effort) for weight in removed]
            outcome = Outcome.LOGIT_MISS if setup.is_logit else Outcome.HAZARD_CAPTURE
            self._powers[self._pooling.factor(outcome, [all_traps, *added, *negated])] += 1
            return
        self._missed_by_all[baselines][usage] += 1
        for new, old in zip(added, removed, strict=True):
            self._add_miss(new, 1)
            self._add_miss(old, -1)

    def _add_capture(self, capture: Capture, state: int) -> None:
        """Multiply by the capture's w. A proximity detector under the hazard link also exchanges its miss for it."""
        weight = self._weight(capture.occasion, state, capture.trap, caught_here=capture.trap in self._caught_in)
        self._caught_in[capture.trap] += capture.times
        self.hits[weight.baseline] += capture.times
        self.constant += capture.times * math.log(weight.effort) - math.lgamma(capture.times + 1)
        if self._setup.detector == PROXIMITY and not self._setup.is_logit:
            self._powers[self._pooling.factor(Outcome.HAZARD_CAPTURE, [weight])] += 1
            self._add_miss(weight, -1)

    def integral(self) -> Integral:
        """Return the part of the chance that depends on the centre."""
        factors = [(factor, power) for factor, power in self._powers.items() if power]
        of_all_traps = [
            self._pooling.all_traps(baselines, occasions) for baselines, occasions in self._missed_by_all.items()
        ]
        of_single_traps = [
            Weight(exposure, baseline, effort) for (exposure, baseline), effort in self._missed_by_one.items() if effort
        ]
        for weights in (of_all_traps, of_single_traps):
            if weights:
                factors.append((self._pooling.factor(Outcome.HAZARD_MISS, weights), 1))
        return Integral(captures=tuple(sorted(self._caught_in.items())), factors=tuple(sorted(factors)))
