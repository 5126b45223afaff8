"""An open study with its regressions on detection and survival."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, Distinct, distinct_rows, group_sum
from bugsda.data import Study
from bugsda.data.periods import Periods
from bugsda.data.study import NOT_AT_RISK
from bugsda.observation.histories.detection import NAIVE, Detection
from bugsda.observation.histories.tallies import Tally, tally
from bugsda.observation.open.behaviour import PASTS, state_of, states_of
from bugsda.observation.open.rates import Survival


class QuietPeriods(NamedTuple):
    """The trials of a period in which an animal is alive and not caught."""

    tallies: Tally  # the distinct ones
    which: Array  # (regimes, pasts, periods): the one that applies


@dataclass
class Setup:
    """The study, its periods, and the regressions that every part of the open model works from."""

    study: Study
    periods: Periods
    detection: Detection
    survival: Survival

    @property
    def T(self) -> int:
        """The number of periods."""
        return len(self.periods)

    @cached_property
    def regimes(self) -> Distinct:
        """The strata, grouped into regimes: those whose animals have the same chances of capture and survival."""
        rows = np.where(self.study.sampled[..., None], self.detection.row, -1)
        setting = self.detection.individuals.settings.of_stratum
        return distinct_rows(rows, self.periods.of_occasion, self.survival.row, setting)

    @cached_property
    def lost(self) -> Array:
        """Whether each animal was not released after its last capture, (animals,)."""
        study = self.study
        if study.not_released is None:
            return study.removed
        return study.removed | study.not_released

    @cached_property
    def was_caught(self) -> Array:
        """Whether each animal was caught in each period, (animals, periods)."""
        study = self.study
        animal, occasion = np.nonzero(study.y == 1)
        was_caught = np.zeros((study.n, self.T), bool)
        was_caught[animal, self.periods.of_occasion[study.stratum[animal], occasion]] = True
        return was_caught

    @cached_property
    def caught(self) -> Array:
        """The number of animals caught, (strata, periods)."""
        return group_sum(self.was_caught.astype(int), self.study.stratum, self.study.S, axis=0)

    @property
    def newly_caught(self) -> Array:
        """The number of animals that were first caught in each period, (periods,)."""
        return np.bincount(self.was_caught.argmax(axis=1), minlength=self.T)

    def rows_of(self, y: Array, stratum: Array) -> Array:
        """Return the row of the detection design at each step of each history, (animals, occasions)."""
        states = states_of(y, self.periods.of_occasion[stratum])
        return self.detection.row[stratum[:, None], np.arange(y.shape[1]), states]

    def in_periods(self, rows: Array, y: Array, stratum: Array) -> Tally:
        """Return a tally for each history in each period in turn. `rows` and `y` are (animals, occasions)."""
        is_inside = self.periods.of_occasion[stratum][:, None] == np.arange(self.T)[:, None]
        parts = np.where(is_inside, y[:, None], NOT_AT_RISK)  # (animals, periods, occasions)
        return tally(np.repeat(rows, self.T, axis=0), parts.reshape(-1, y.shape[1]))

    def trials(self, states: Array) -> Tally:
        """Return the trials of an animal that stays in one state, for each regime, state and period in turn."""
        strata = self.regimes.first
        rows = self.detection.row[strata][:, :, states].swapaxes(1, 2).reshape(-1, self.study.K)
        no_captures = np.zeros(rows.shape, np.int8)
        return self.in_periods(rows, no_captures, np.repeat(strata, len(states)))

    @cached_property
    def quiet(self) -> QuietPeriods:
        """The distinct periods without a capture."""
        tallies = self.trials(state_of(np.array(PASTS), NAIVE))
        distinct = distinct_rows(tallies.row, tallies.trials)
        return QuietPeriods(tallies[distinct.first], distinct.which.reshape(-1, len(PASTS), self.T))
