"""The realised numbers: when the animals entered and left, drawn given the parameters, N[s] and the records.

Given its first and last capture, an animal's earlier and later life are Markov chains. So alike animals are drawn
together, by binomials, and the cost does not grow with their number.
"""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array, group_sum, softmax
from bugsda.draws import Draws, draw_count
from bugsda.model import Description
from bugsda.model.nodes import Node
from bugsda.observation.open.behaviour import EARLIER, LAST_PERIOD, NEVER
from bugsda.observation.open.lives import TINY, Fates, Lines, Records
from bugsda.observation.open.setup import Setup

# Nodes of the draws, which run through periods within combinations within strata. An animal has left in the last
# period that it was alive in. In the study's last period, only those lost on capture have.
ENTERED, LEFT = "entered", "left"


def sizes_of(model: Description, theta: Draws) -> Array:
    """(draws, strata, periods): eta * lambda."""
    size = np.exp(model.abundance.log_lambda(theta)) * theta.get(Node.ETA, 1) + 1e-200
    return size.reshape(len(size), model.study.S, -1)


@dataclass
class Numbers:
    """Of some groups of animals, with the periods on the last axis."""

    entered: Array
    left: Array

    @classmethod
    def of(cls, setup: Setup, theta: Draws) -> "Numbers":
        """(draws, strata, combinations, periods)."""
        shape = len(theta[ENTERED]), setup.study.S, -1, setup.T
        return cls(theta[ENTERED].reshape(shape), theta[LEFT].reshape(shape))

    def summed(self, *axes: int) -> "Numbers":
        return Numbers(self.entered.sum(axis=axes), self.left.sum(axis=axes))

    @property
    def alive(self) -> Array:
        return self.survivors + self.left

    @property
    def survivors(self) -> Array:
        """Those of each period that are alive in the next."""
        return np.cumsum(self.entered - self.left, axis=-1)


def _entering(first_caught: Array, arrivals: Array, unmarked: Array, rng: np.random.Generator) -> Array:
    entered, waiting = np.zeros_like(first_caught), np.zeros_like(first_caught[..., 0])
    for t in range(entered.shape[-1] - 1, -1, -1):
        waiting = waiting + first_caught[..., t]
        entered[..., t] = rng.binomial(waiting, np.minimum(arrivals[..., t] / unmarked[..., t], 1))
        waiting -= entered[..., t]
    return entered


def _leaving(joining: Array, at_first: Array, later: Array, rng: np.random.Generator) -> Array:
    """Of animals that are not caught again. Each stays with one chance from the period that it joins, then another."""
    left, lingering = np.zeros_like(joining), np.zeros_like(joining[..., 0])
    for t in range(left.shape[-1] - 1):
        staying = rng.binomial(joining[..., t], at_first[..., t]) + rng.binomial(lingering, later[..., t])
        left[..., t], lingering = joining[..., t] + lingering - staying, staying
    return left


class Realiser:
    """A group is a line in a stratum. `stratum`, `record` and `times` describe the distinct animals caught."""

    def __init__(
        self, model: Description, anyone: Lines, caught: Records, stratum: Array, record: Array, times: Array
    ) -> None:
        self.model, self.anyone, self.caught, self.times = model, anyone, caught, times
        counts = np.diff(caught.starts, append=len(caught.line))[record]
        self.kind, self.place = np.nonzero(np.arange(counts.max()) < counts[:, None])
        self.option, self.unsure = caught.starts[record[self.kind]] + self.place, counts > 1
        keys, self.group = np.unique(
            stratum[self.kind] * len(caught.lines) + caught.line[self.option], return_inverse=True
        )
        self.stratum, self.line = np.divmod(keys, len(caught.lines))
        self.first, self.last, self.lost = (
            each[record[self.kind]] for each in (caught.first, caught.last, caught.lost)
        )
        regime = anyone.setup.regimes.which
        self.any_line = np.arange(len(anyone)).reshape(regime.max() + 1, -1)[regime]  # (strata, lines of each)
        self.width = 4 * anyone.setup.T * (len(keys) + self.any_line.size) + anyone.width + caught.lines.width
        self.width += (caught.width + int(self.unsure.sum() * counts.max())) * bool(self.unsure.any())

    def _options(self, theta: Draws, fates: Fates, unmarked: Array, rng: np.random.Generator) -> Array:
        """(draws, or 1 if all are sure, options of each kind): how many of its animals are each."""
        if not self.unsure.any():
            return self.times[None]
        caught, doubtful = self.caught, self.unsure[self.kind]
        chance = caught.since_first(theta, fates) + caught.lines.traits.log_weight(theta)[:, caught.line]
        odds = np.full((len(chance), self.unsure.sum(), self.place.max() + 1), -np.inf)
        at = slice(None), (np.cumsum(self.unsure) - 1)[self.kind[doubtful]], -1 - self.place[doubtful]
        odds[at] = chance[:, self.option[doubtful]] + np.log(unmarked[:, self.group[doubtful], self.first[doubtful]])
        counts = np.tile(self.times[self.kind], (len(chance), 1))
        counts[:, doubtful] = rng.multinomial(self.times[self.unsure], softmax(odds))[at]
        return counts

    def _of_caught(self, theta: Draws, size: Array, rng: np.random.Generator) -> Numbers:
        fates, arrivals, T = self.caught.lines.fates(theta), size[:, self.stratum], size.shape[-1]
        unmarked = arrivals.copy()
        for t in range(1, T):
            unmarked[..., t] += unmarked[..., t - 1] * fates.passes[:, self.line, t - 1]
        counts = self._options(theta, fates, unmarked, rng)

        def in_groups(values: Array, period: Array) -> Array:
            totals = group_sum(values, self.group * T + period, len(self.line) * T)
            return np.broadcast_to(totals.reshape(len(totals), -1, T), unmarked.shape).copy()

        staying = (fates.leaving(past)[1][:, self.line] for past in (LAST_PERIOD, EARLIER))
        left = _leaving(in_groups(counts * ~self.lost, self.last), next(staying), next(staying), rng)
        entered = _entering(in_groups(counts, self.first), arrivals, unmarked, rng)
        return Numbers(entered, left + in_groups(counts * self.lost, self.last))

    def _of_missed(self, theta: Draws, size: Array, rng: np.random.Generator) -> Numbers:
        fates, draws, T = self.anyone.fates(theta), draw_count(theta), size.shape[-1]
        never = (fates.never * np.exp(self.anyone.traits.log_weight(theta))[..., None])[:, self.any_line]
        odds = (never * size[:, :, None] + TINY).reshape(draws, len(self.any_line), -1)
        missed = theta[Node.N_STRATUM] - self.model.study.caught
        entered = rng.multinomial(missed, odds / odds.sum(axis=-1, keepdims=True)).reshape(draws, -1, T)
        staying = fates.leaving(NEVER)[1][:, self.any_line.ravel()]
        return Numbers(entered, _leaving(entered, staying, staying, rng))

    def draw(self, theta: Draws, rng: np.random.Generator) -> Draws:
        size, S, P = sizes_of(self.model, theta), self.model.study.S, len(self.model.individuals.combinations)
        caught, missed = self._of_caught(theta, size, rng), self._of_missed(theta, size, rng)
        own = np.append(
            self.stratum * P + self.caught.lines.traits.combination[self.line],
            np.arange(S)[:, None] * P + self.anyone.traits.combination[self.any_line],
        )

        def by_combination(*parts: Array) -> Array:
            totals = group_sum(np.concatenate(parts, axis=1), own, S * P, axis=1)
            return totals.reshape(len(size), -1).astype(np.int32)

        return {ENTERED: by_combination(caught.entered, missed.entered), LEFT: by_combination(caught.left, missed.left)}
