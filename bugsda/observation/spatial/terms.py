"""The log chance of one record given its animal's centre, written as a sum of terms.

Trap j has the weight w[j] = baseline x effort x kernel(distance from the centre). The log chance is the log weights of
the captures, plus terms that are each a function of some sum of weights W:

    HAZARD   -W                         no capture, under the hazard link
    LOGIT    -log(1 + W)                no capture under the logit link, and also a capture's denominator
    CAPTURE  log((1 - exp(-W)) / W)     what a capture under the hazard link adds to its log weight

Hazards add up. So occasions with the same baseline are pooled into one term, whichever traps were set on each.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.data.study import NOT_AT_RISK
from bugsda.observation.histories.detection import states_of
from bugsda.observation.spatial.detections import MULTI, PROXIMITY
from bugsda.observation.spatial.setup import Setup

TINY = 1e-9  # added to a weight, so that its CAPTURE term is defined at 0
Key = TypeVar("Key", bound=Hashable)


class Numbered(dict[Key, int], Generic[Key]):
    """A dictionary that gives each new key the next number."""

    def __missing__(self, key: Key) -> int:
        self[key] = len(self)
        return self[key]


class Record(NamedTuple):
    """What was recorded of one animal."""

    stratum: int
    y: tuple[int, ...]  # (occasions,)
    captures: tuple[tuple[int, int, int], ...]  # the occasion, place and times of each


class Kind(IntEnum):
    """The three functions of a sum of weights."""

    HAZARD = 0
    LOGIT = 1
    CAPTURE = 2


class Source(NamedTuple):
    """One trap's kernel, or the sum of the kernels over a profile."""

    is_sum: bool
    number: int  # the profile's number, or the trap's place


class Weight(NamedTuple):
    """The product of an effort, a baseline and a source."""

    source: Source
    baseline: int
    effort: float


class Part(NamedTuple):
    """The weights in a term that have one source, as a multiple of it."""

    source: Source
    multiple: int  # its number in `Baselines`


class Term(NamedTuple):
    """A function of the sum of some weights."""

    kind: Kind
    parts: tuple[Part, ...]

    @property
    def is_symmetric(self) -> bool:
        """Whether it singles out no trap, and so is the same in cells that the layout's symmetry makes alike."""
        return all(part.source.is_sum for part in self.parts)


Terms = tuple[tuple[Term, int], ...]  # each with the number of times that it counts
Footprint = tuple[tuple[int, int], ...]  # each place that caught an animal, with its captures there


def captures_in(footprint: Footprint) -> int:
    return sum(times for _, times in footprint)


class Integral(NamedTuple):
    """The part of a record's chance that depends on the centre: the captures' kernels, times exp(terms)."""

    footprint: Footprint
    terms: Terms


@dataclass
class Profile:
    """How the traps were set over some pooled occasions. An entry is a trap at one level of effort.

    Its sum is that of occasions x w over the entries, divided by the first trap's baseline. With proximity detectors
    under the logit link, log(1 + w) takes the place of w.
    """

    baseline: Array  # (places,): the numbers of baselines that stand in the traps' proportions
    place: Array  # (entries,)
    effort: Array  # (entries,)
    occasions: Array  # (entries,)

    def usage(self, traps: int) -> Array:
        """Return each trap's total effort."""
        return np.bincount(self.place, self.effort * self.occasions, traps)


class TrapBaselines(NamedTuple):
    """The baselines that an animal meets on an occasion, in the traps that have not caught it."""

    pattern: int  # numbers the traps' baselines as multiples of the first trap's
    baseline: int  # the first trap's


class Baselines:
    """The baselines, multiples and profiles that the records need. Each gets a number when it is first asked for."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.numbers = Numbered[tuple[int, int]]()  # by the row of the detection design and the option of `Traits`
        self.multiples = Numbered[tuple[tuple[int, float], ...]]()  # each is a sum of baselines times their efforts
        self.profiles: list[Profile] = []
        effort = setup.space.effort.reshape(-1, setup.space.effort.shape[2])
        first, usage = distinct_rows(effort)
        self._usages = effort[first]  # (usages, places): the distinct ways in which the traps were set
        self.usage = usage.reshape(setup.study.S, -1).tolist()  # each stratum's, on each occasion
        self._of_traps: dict[tuple[bytes, int], TrapBaselines] = {}
        self._pattern_numbers = Numbered[Hashable]()
        self._patterns: dict[int, Array] = {}  # for each, (places,): baselines that stand in its proportions
        self._profile_numbers = Numbered[Hashable]()

    def of_traps(self, rows: Array, combination: int, option: int) -> TrapBaselines:
        """Return the baselines of traps that have these rows of the detection design."""
        key = rows.tobytes(), option
        if key not in self._of_traps:
            detection = self.setup.detection
            design = np.column_stack([detection.W[rows, combination], detection.offset[rows, combination]])
            differences = (design - design[0]).round(12) + 0.0
            baselines = np.array([self.numbers[row, option] for row in rows])
            # The sum of log(1 + w) is no multiple of the baseline, so it is shared by equal baselines alone.
            alike = baselines if self.setup.is_logit_by_trap else differences
            pattern = self._pattern_numbers[alike.tobytes()]
            self._patterns.setdefault(pattern, np.broadcast_to(baselines, self._usages.shape[1]))
            self._of_traps[key] = TrapBaselines(pattern, int(baselines[0]))
        return self._of_traps[key]

    def pooled(self, of_traps: TrapBaselines, occasions: Counter[int]) -> Weight:
        """Return the weight of all the traps together, over so many occasions of each usage."""
        repeats = math.gcd(*occasions.values())
        usages = tuple((usage, count // repeats) for usage, count in sorted(occasions.items()))
        number = self._profile_numbers[of_traps.pattern, usages]
        if number == len(self.profiles):
            self.profiles.append(self._profile(of_traps.pattern, usages))
        return Weight(Source(True, number), of_traps.baseline, repeats)

    def term(self, kind: Kind, weights: Iterable[Weight]) -> Term:
        """Return this function of the sum of these weights."""
        by_source = defaultdict(list)
        for weight in sorted(weights):
            by_source[weight.source].append((weight.baseline, weight.effort))
        return Term(kind, tuple(Part(source, self.multiples[tuple(own)]) for source, own in by_source.items()))

    def _profile(self, pattern: int, usages: tuple[tuple[int, int], ...]) -> Profile:
        usage, count = np.array(usages).T
        effort = self._usages[usage]
        row, place = np.nonzero(effort)
        first, entry = distinct_rows(place, effort[row, place])
        occasions = np.bincount(entry, count[row])
        return Profile(self._patterns[pattern], place[first], effort[row, place][first], occasions)


class Chance:
    """One record's log chance for one option of its animal's traits, built up occasion by occasion.

    It is constant + the sum of hits x log(baseline) + the log of the mean of `integral` over the state space.
    """

    def __init__(self, baselines: Baselines, record: Record, combination: int, option: int) -> None:
        self._baselines = baselines
        self._setup = baselines.setup
        self._stratum = record.stratum
        self._combination = combination
        self._option = option
        self.constant = 0.0
        self.hits = Counter[int]()  # by baseline
        self._footprint = Counter[int]()  # the captures so far, by place
        self._terms = Counter[Term]()
        self._pooled = defaultdict[TrapBaselines, Counter[int]](Counter)  # the occasions of each usage
        self._trap_hazards = defaultdict[tuple[Source, int], float](float)  # the effort, by source and baseline

        captures = defaultdict(list)
        for k, place, times in record.captures:
            captures[k].append((place, times))
        for k, state in enumerate(states_of(np.array([record.y]))[0].tolist()):
            if record.y[k] != NOT_AT_RISK:
                self._add_occasion(k, state, is_caught=k in captures)
                for place, times in captures.get(k, ()):
                    self._add_capture(k, state, place, times)

    def _trap(self, k: int, state: int, place: int, is_again: bool) -> Weight:
        """Return one trap's weight."""
        row = int(self._setup.row_at(self._stratum, k, state, int(is_again), place))
        effort = float(self._setup.space.effort[self._stratum, k, place])
        return Weight(Source(False, place), self._baselines.numbers[row, self._option], effort)

    def _add_miss(self, trap: Weight, times: int) -> None:
        """Add the log chance of no capture in this one trap, or with `times` of -1 take it away."""
        if self._setup.is_logit:
            self._terms[self._baselines.term(Kind.LOGIT, [trap])] += times
        else:
            self._trap_hazards[trap.source, trap.baseline] += times * trap.effort

    def _add_occasion(self, k: int, state: int, is_caught: bool) -> None:
        """Add the term in all the traps. With `caught_here`, those that caught the animal exchange their weights."""
        setup = self._setup
        of_traps = self._baselines.of_traps(setup.rows[self._stratum, k, state, 0], self._combination, self._option)
        usage = self._baselines.usage[self._stratum][k]
        known = sorted(self._footprint) if setup.has_here else []
        known = [place for place in known if setup.space.effort[self._stratum, k, place]]
        added = [self._trap(k, state, place, is_again=True) for place in known]
        removed = [self._trap(k, state, place, is_again=False) for place in known]

        if setup.detector == MULTI and (is_caught or setup.is_logit):  # the traps compete, so nothing can be pooled
            everywhere = self._baselines.pooled(of_traps, Counter([usage]))
            weights = everywhere, *added, *(weight._replace(effort=-weight.effort) for weight in removed)
            kind = Kind.LOGIT if setup.is_logit else Kind.CAPTURE
            self._terms[self._baselines.term(kind, weights)] += 1
            return
        self._pooled[of_traps][usage] += 1
        for new, old in zip(added, removed, strict=True):
            self._add_miss(new, 1)
            self._add_miss(old, -1)

    def _add_capture(self, k: int, state: int, place: int, times: int) -> None:
        trap = self._trap(k, state, place, is_again=place in self._footprint)
        self._footprint[place] += times
        self.hits[trap.baseline] += times
        self.constant += times * math.log(trap.effort) - math.lgamma(times + 1)
        if self._setup.detector == PROXIMITY and not self._setup.is_logit:
            self._terms[self._baselines.term(Kind.CAPTURE, [trap])] += 1
            self._add_miss(trap, -1)

    @property
    def integral(self) -> Integral:
        terms = [(term, times) for term, times in self._terms.items() if times]
        pooled = [self._baselines.pooled(of_traps, occasions) for of_traps, occasions in self._pooled.items()]
        own = [Weight(source, baseline, effort) for (source, baseline), effort in self._trap_hazards.items() if effort]
        terms += [(self._baselines.term(Kind.HAZARD, weights), 1) for weights in (pooled, own) if weights]
        return Integral(tuple(sorted(self._footprint.items())), tuple(sorted(terms)))
