"""The chances of an open population's records, summed over when each animal left.

A line is one kind of animal in one regime: its categories, class and quadrature nodes are all set. A record is what
is known of an animal that was caught, and alike animals share one. Its options are the lines that it could be.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows, softplus
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws
from bugsda.model.likelihood import Rule
from bugsda.observation.histories.tallies import Tally, tally
from bugsda.observation.histories.traits import Traits
from bugsda.observation.open.behaviour import EARLIER, LAST_PERIOD, NEVER
from bugsda.observation.open.setup import Setup

TINY = 1e-300


@dataclass
class Fates:
    """Arrays are (draws, lines, periods), and the pasts come first where there are several."""

    log_quiet: Array  # not caught in the period, if alive in it; by past
    log_stays: Array  # alive in the next period; the last column is not used

    @cached_property
    def stays(self) -> Array:
        return np.exp(self.log_stays)

    @cached_property
    def quiet(self) -> Array:
        return np.exp(self.log_quiet)

    def _unseen_after(self, past: int) -> Array:
        after = np.ones_like(self.stays)
        for t in range(after.shape[-1] - 2, -1, -1):
            after[..., t] = self._lingers(t, self.quiet[past], after) - np.expm1(self.log_stays[..., t])
        return after

    def _lingers(self, t: int | slice, quiet: Array, after: Array) -> Array:
        return self.stays[..., :-1][..., t] * quiet[..., 1:][..., t] * after[..., 1:][..., t]

    @cached_property
    def _after(self) -> dict[int, Array]:
        return {past: self._unseen_after(past) for past in (NEVER, EARLIER)}

    def leaving(self, past: int) -> tuple[Array, Array]:
        """For an animal alive in a period: the chance of no later capture, and given that, of being alive in the next.

        `past` is the one that it would have there.
        """
        lingers = self._lingers(slice(None), self.quiet[past], self._after[min(past, EARLIER)])
        unseen = np.maximum(lingers - np.expm1(self.log_stays[..., :-1]), TINY)
        last = ((0, 0), (0, 0), (0, 1))
        return np.pad(unseen, last, constant_values=1), np.minimum(lingers / unseen, 1)

    @property
    def never(self) -> Array:
        """The chance of never being caught, by period of entry."""
        return self.quiet[NEVER] * self._after[NEVER]

    @cached_property
    def passes(self) -> Array:
        """The chance that an unmarked animal is alive and still unmarked in the next period."""
        return self.quiet[NEVER] * self.stays

    @property
    def seen(self) -> Array:
        """1 - never, without the rounding."""
        seen = -np.expm1(self.log_quiet[NEVER])
        for t in range(seen.shape[-1] - 2, -1, -1):
            seen[..., t] += self.passes[..., t] * seen[..., t + 1]
        return seen


def _weighted_sums(weights: Array, index: Array, starts: Array, values: Array) -> Array:
    """The sum of weights * values[index] over each run of them that begins at one of `starts`.

    `values` is (rows, columns), and the result is (runs, columns). A sparse product spares copying out the rows.
    """
    from scipy.sparse import csr_array

    matrix = csr_array((weights, index, np.append(starts, len(index))), shape=(len(starts), len(values)))
    return np.asarray(matrix @ values)


class Trials:
    """Tallies of trials, each for its own line. A cell is a row of the detection design for one line."""

    def __init__(self, traits: Traits, tallies: Tally, line: Array) -> None:
        lines = len(traits.owner)
        tried = tallies.trials > 0
        keys, self.cell = np.unique((tallies.row * lines + line[:, None])[tried], return_inverse=True)
        self.traits = traits
        self.row, self.line = np.divmod(keys, lines)
        self.trials = tallies.trials[tried].astype(float)  # each tally's entries, end to end
        self.hits = tallies.hits[tried].astype(float)
        self.starts = np.cumsum(tried.sum(axis=1)) - tried.sum(axis=1)

    @property
    def width(self) -> int:
        """The size of the working arrays for one draw."""
        return len(self.starts) + len(self.row) * len(self.traits.detection.bases)

    def logits(self, theta: Draws) -> Array:
        """(draws, cells)."""
        return self.traits.log_baseline(theta, self.row, self.line)

    def summed(self, values: Array, times: Array) -> Array:
        """(draws, tallies), from (draws, cells). `times` is `trials` or `hits`."""
        return _weighted_sums(times, self.cell, self.starts, values.T).T

    def log_chance(self, theta: Draws) -> Array:
        logit = self.logits(theta)
        misses = self.summed(softplus(logit), self.trials)
        return self.summed(logit, self.hits) - misses if self.hits.any() else -misses


class Lines:
    """Some lines, each in its regime, with what gives their chances of surviving and of going uncaught."""

    def __init__(self, setup: Setup, traits: Traits, regime: Array) -> None:
        self.setup, self.traits, self.regime = setup, traits, regime
        tallies, which = setup.quiet
        keys, at = np.unique(which[regime] * len(self) + np.arange(len(self))[:, None, None], return_inverse=True)
        self._quiet = Trials(traits, tallies[keys // len(self)], keys % len(self))
        self._which = at.reshape(len(self), -1, setup.T)

    @classmethod
    def of_any_animal(cls, setup: Setup, rule: Rule) -> "Lines":
        """Those of an animal of which nothing is known. Each regime has the same number."""
        individuals, first = setup.detection.individuals, setup.regimes.first
        allowed = np.ones((len(first), len(individuals.combinations)), bool)
        x = np.full((len(first), len(individuals.continuous)), np.nan)
        traits = Traits.of(setup.detection, allowed, x, individuals.settings.of_stratum[first], rule)
        return cls(setup, traits, traits.owner)

    def __len__(self) -> int:
        return len(self.regime)

    @property
    def width(self) -> int:
        """Of the working arrays for one draw."""
        return 3 * self._which.size + self._quiet.width + self.setup.detection.offset.size

    def fates(self, theta: Draws) -> Fates:
        setup = self.setup
        rows = setup.survival.row[setup.regimes.first[self.regime]]
        log_stays = (
            setup.survival.log_chance(theta)[:, rows, self.traits.combination[:, None]] * setup.periods.intervals
        )
        log_quiet = np.moveaxis(self._quiet.log_chance(theta)[:, self._which], 2, 0)
        return Fates(log_quiet, np.pad(log_stays, ((0, 0), (0, 0), (0, 1))))


@dataclass
class Debuts:
    """The distinct pairs of a line and a period of first capture."""

    line: Array
    first: Array
    of_option: Array


@dataclass
class Spans:
    """Each option's first and last captures, as positions in flattened arrays."""

    start: Array  # in (lines, periods)
    end: Array  # in (released or lost, lines, periods)


class Records:
    """The distinct records of some caught animals, with the lines that each could be."""

    def __init__(
        self, setup: Setup, rule: Rule, stratum: Array, y: Array, lost: Array, allowed: Array, x: Array
    ) -> None:
        """The arrays have a row for each animal."""
        regime, individuals = setup.regimes.which[stratum], setup.detection.individuals
        self.animal, self.of_animal = distinct_rows(regime, y, lost, allowed, x)  # the first of each record
        stratum, y, self.lost, self.regime = (values[self.animal] for values in (stratum, y, lost, regime))
        period = setup.periods.of_occasion[stratum]
        self.first, self.last = np.where(y == 1, period, setup.T).min(axis=1), np.where(y == 1, period, 0).max(axis=1)
        known_alive = (period >= self.first[:, None]) & (period <= self.last[:, None])
        self.tallies = tally(setup.rows_of(y, stratum), np.where(known_alive, y, NOT_AT_RISK))

        setting = individuals.settings.of_stratum[stratum]
        options = Traits.of(setup.detection, allowed[self.animal], x[self.animal], setting, rule)
        self.record, self.starts = options.owner, options.starts  # of each option, and each record's first option
        first, self.line = distinct_rows(self.regime[self.record], options.alike())
        self.lines = Lines(setup, options[first], self.regime[self.record[first]])
        self._trials = Trials(self.lines.traits, self.tallies[self.record], self.line)

    @cached_property
    def _spans(self) -> Spans:
        T, ending = self.lines.setup.T, self.lost[self.record] * len(self.lines) + self.line
        return Spans(self.line * T + self.first[self.record], ending * T + self.last[self.record])

    @cached_property
    def _debuts(self) -> Debuts:
        T = self.lines.setup.T
        keys, of_option = np.unique(self._spans.start, return_inverse=True)
        return Debuts(keys // T, keys % T, of_option)

    @property
    def width(self) -> int:
        return self.lines.width + self._trials.width + (len(self._debuts.line) + len(self.animal)) * self.lines.setup.T

    def since_first(self, theta: Draws, fates: Fates) -> Array:
        """(draws, options): the log chance of the record, for an animal that is unmarked in its first period."""
        spans = self._spans
        alive = np.cumsum(fates.log_stays, axis=-1) - fates.log_stays
        unseen = np.log(fates.leaving(LAST_PERIOD)[0])
        ending = np.stack([alive + unseen, alive], axis=1)  # for an animal that was released, and for one lost
        draws = len(alive)
        log_chance = ending.reshape(draws, -1).take(spans.end, axis=1)
        log_chance -= alive.reshape(draws, -1).take(spans.start, axis=1)
        log_chance += self._trials.log_chance(theta)
        return log_chance

    def _reach(self, fates: Fates) -> Array:
        """(draws, debuts, periods): by period of entry, the chance of being alive and unmarked at the debut."""
        debuts = self._debuts
        log_passes = fates.log_quiet[NEVER] + fates.log_stays
        waited = np.cumsum(log_passes, axis=-1) - log_passes
        log_reach = waited.take(debuts.line, axis=1)  # worked on in place, since this is the likelihood's largest array
        np.subtract(waited[:, debuts.line, debuts.first, None], log_reach, out=log_reach)
        reach = np.exp(np.minimum(log_reach, 0, out=log_reach), out=log_reach)
        reach *= np.arange(self.lines.setup.T) <= debuts.first[:, None]
        return reach

    def by_entry(self, theta: Draws, weighted: bool = True) -> tuple[Array, Array]:
        """(draws, records, periods): the chance by period of entry, over a scale, and that scale's log.

        It includes the chance of the covariates that were recorded, if it is `weighted`.
        """
        fates = self.lines.fates(theta)
        log_chance = self.since_first(theta, fates)
        if weighted:
            log_chance += self.lines.traits.log_weight(theta).take(self.line, axis=1)
        reach, debut = self._reach(fates), self._debuts.of_option
        if len(self.line) == len(self.starts):
            return reach[:, debut], log_chance
        scale = np.maximum.reduceat(log_chance, self.starts, axis=1)
        chance = np.exp(log_chance - scale.take(self.record, axis=1))
        draws, debuts, T = reach.shape
        draw = np.arange(draws)[:, None]  # the draws are set end to end, and each record's options summed
        summed = _weighted_sums(
            chance.ravel(),
            (draw * debuts + debut).ravel(),
            (draw * len(debut) + self.starts).ravel(),
            reach.reshape(-1, T),
        )
        return summed.reshape(draws, -1, T), scale
