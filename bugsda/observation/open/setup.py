"""An open study with its regressions on detection and survival."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.data import Study
from bugsda.data.periods import Periods
from bugsda.data.study import NOT_AT_RISK
from bugsda.observation.histories.detection import NAIVE, Detection
from bugsda.observation.histories.tallies import Tally, tally
from bugsda.observation.open.behaviour import PASTS, state_of, states_of
from bugsda.observation.open.rates import Survival


@dataclass
class Setup:
    study: Study
    periods: Periods
    detection: Detection
    survival: Survival

    @property
    def T(self) -> int:
        return len(self.periods)

    @cached_property
    def regimes(self) -> tuple[Array, Array]:
        """Strata whose animals have the same chances: each regime's first stratum, and each stratum's regime."""
        rows = np.where(self.study.sampled[..., None], self.detection.row, -1)
        setting = self.detection.individuals.settings.of_stratum
        return distinct_rows(rows, self.periods.of_occasion, self.survival.row, setting)

    @cached_property
    def lost(self) -> Array:
        """The animals that were not released after their last capture."""
        study = self.study
        return study.removed | (False if study.not_released is None else study.not_released)

    def rows_of(self, y: Array, stratum: Array) -> Array:
        """(animals, occasions): the row of the detection design at each step of a history."""
        states = states_of(y, self.periods.of_occasion[stratum])
        return self.detection.row[stratum[:, None], np.arange(y.shape[1]), states]

    def in_periods(self, rows: Array, y: Array, stratum: Array) -> Tally:
        """Each history's part in each period in turn."""
        inside = self.periods.of_occasion[stratum][:, None] == np.arange(self.T)[:, None]
        return tally(np.repeat(rows, self.T, axis=0), np.where(inside, y[:, None], NOT_AT_RISK).reshape(-1, y.shape[1]))

    def trials(self, states: Array) -> Tally:
        """For each regime, state and period in turn, the trials of an animal that stays in that state."""
        first = self.regimes[0]
        rows = self.detection.row[first][:, :, states].swapaxes(1, 2).reshape(-1, self.study.K)
        return self.in_periods(rows, np.zeros(rows.shape, np.int8), np.repeat(first, len(states)))

    @cached_property
    def quiet(self) -> tuple[Tally, Array]:
        """The distinct periods without a capture, and (regimes, pasts, periods) which one applies."""
        tallies = self.trials(state_of(np.array(PASTS), NAIVE))
        first, which = distinct_rows(tallies.row, tallies.trials)
        return tallies[first], which.reshape(-1, len(PASTS), self.T)
