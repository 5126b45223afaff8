"""The chance of one record given its animal's activity centre s, written as a product.

On occasion k, trap j has the weight

    w[j, k] = baseline[j, k] x effort[j, k] x kernel(distance from s to trap j)

and W[k] is the sum of w[j, k] over the traps. The detector and the link turn these into chances:

    detector     link      no capture         a capture in trap j
    multi-catch  hazard    exp(-W)            w (1 - exp(-W)) / W
    multi-catch  logit     1 / (1 + W)        w / (1 + W)
    proximity    hazard    exp(-w)            1 - exp(-w)             for each trap by itself
    proximity    logit     1 / (1 + w)        w / (1 + w)             likewise
    count        hazard    exp(-w)            w^y exp(-w) / y!        likewise, for y detections

Take out a w for each capture, and all that is left is a product of three functions of a sum of weights, which may be
the sum of one. They are the members of `Outcome`. So

    Pr(record | s) = (the product of w over the captures) x (the product of some `ChanceFactor`s) / (that of y!)

given_centre.py finds a record's factors, and integrals.py works them out on a grid of centres. They hold numbers in
place of arrays, so that equal ones can be found and worked out once; pooling.py gives those numbers.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array

TINY = 1e-9  # added to a weight, so that the factor of a capture is defined at 0


class Outcome(IntEnum):
    """What a factor stands for, which decides its function of the sum of weights W."""

    HAZARD_MISS = 0  # exp(-W)
    LOGIT_MISS = 1  # 1 / (1 + W), which is also the denominator of a capture
    HAZARD_CAPTURE = 2  # (1 - exp(-W)) / W


class Exposure(NamedTuple):
    """The part of a weight that depends on the centre: one trap's kernel, or all the traps' summed by their usage."""

    is_sum: bool
    number: int  # of the `PooledUsage` if it is a sum, and otherwise of the trap


class Weight(NamedTuple):
    """The product of an exposure, a baseline and an effort."""

    exposure: Exposure
    baseline: int  # its number in `Pooling.baselines`
    effort: float


class Summand(NamedTuple):
    """The sum of those weights in a factor that have the same exposure, as a multiple of that exposure."""

    exposure: Exposure
    multiple: int  # its number in `Pooling.multiples`


class ChanceFactor(NamedTuple):
    """One factor of a record's chance: the outcome's function of W, which is the sum of the summands."""

    outcome: Outcome
    summands: tuple[Summand, ...]

    @property
    def is_symmetric(self) -> bool:
        """Whether it singles out no trap, and so is the same in cells that are mirror images of each other."""
        return all(summand.exposure.is_sum for summand in self.summands)

    def minus_log(self, exposures: Mapping[Exposure, Array], multiple: Array, precision: type) -> Array:
        """Return minus its log, as (draws, cells) like each exposure. `multiple` is (draws, multiples)."""
        W, *others = (exposures[summand.exposure] * multiple[:, summand.multiple, None] for summand in self.summands)
        for other in others:
            W += other
        if self.outcome == Outcome.HAZARD_MISS:
            return W
        W = np.clip(W, TINY, 1e30, out=W).astype(precision, copy=False)
        if self.outcome == Outcome.LOGIT_MISS:
            return np.log(1 + W)
        half = np.tanh(W / 2)  # 1 - exp(-W) is 2 half / (1 + half), which keeps its digits near 0
        return np.log((1 + half) * W / (2 * half))


Factors = tuple[tuple[ChanceFactor, int], ...]  # each with the power that it is raised to
CapturesByTrap = tuple[tuple[int, int], ...]  # each trap that caught an animal, with the times that it did


class Integral(NamedTuple):
    """The part of a record's chance that depends on the centre: the kernel of each capture, times the factors."""

    captures: CapturesByTrap  # none for an animal never caught
    factors: Factors

    @property
    def traps(self) -> list[int]:
        """The traps that caught the animal."""
        return [trap for trap, _ in self.captures]

    @property
    def times(self) -> list[int]:
        """How often each of those traps caught it."""
        return [times for _, times in self.captures]

    @property
    def summed_exposures(self) -> set[Exposure]:
        """The exposures in its factors that are sums over the traps."""
        summands = (summand for factor, _ in self.factors for summand in factor.summands)
        return {summand.exposure for summand in summands if summand.exposure.is_sum}
