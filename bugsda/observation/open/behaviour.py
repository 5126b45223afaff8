"""Detection's columns in an open model, and the states that an animal's earlier captures put it in.

A state has two parts. One is the closed model's state, which starts afresh in each period. The other is the animal's
past: never caught in an earlier period, caught in one, or caught in the one before.
"""

from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Table
from bugsda.formulas.columns import Factor, Grouping, Value, level_index
from bugsda.formulas.design import Encoder
from bugsda.formulas.strata import read_groupings
from bugsda.observation.histories.detection import BEHAVIOUR, STATES, Columns
from bugsda.observation.open.covariates import FACTORS, WORDS, as_text, occasion_columns, word_values

NEVER, EARLIER, LAST_PERIOD = PASTS = range(3)
ACROSS_PERIODS = {"caught_earlier": [0.0, 1.0, 1.0], "caught_last_period": [0.0, 0.0, 1.0]}  # their value in each past

_NONE = -2  # in place of an occasion or a period; it is not the one before the first


def state_of(past: Array | int, within: Array | int) -> Array:
    """Return a state's place in the detection design, where the closed model's states run within each past."""
    return np.asarray(past * len(STATES) + within)


class Memory:
    """What some animals remember of their captures, as the occasions pass. Every array is (animals,)."""

    def __init__(self, animals: int) -> None:
        self.occasion: Array = np.full(animals, _NONE)  # of the latest capture
        self.period: Array = np.full(animals, _NONE)  # of the latest capture
        self.period_before: Array = np.full(animals, _NONE)  # the latest earlier period with a capture

    def state(self, k: int, period: Array) -> Array:
        """Return each animal's state on occasion k, which for it is in this period."""
        caught_in_period = self.period == period
        earlier_period = np.where(caught_in_period, self.period_before, self.period)
        # Both parts are 0 without a capture, 1 after one, and 2 if it was in the period or on the occasion before.
        past = (earlier_period >= 0) * (1 + (earlier_period == period - 1))
        within = caught_in_period * (1 + (self.occasion == k - 1))
        return state_of(past, within)

    def record(self, is_caught: Array, k: int, period: Array) -> None:
        """Note the captures of occasion k."""
        self.period_before = np.where(is_caught & (self.period != period), self.period, self.period_before)
        self.period = np.where(is_caught, period, self.period)
        self.occasion = np.where(is_caught, k, self.occasion)


def states_of(y: Array, period: Array) -> Array:
    """Return the state at each step of each history. It and both arguments are (animals, occasions)."""
    memory = Memory(len(y))
    states = np.empty(y.shape, np.int8)
    for k in range(y.shape[1]):
        states[:, k] = memory.state(k, period[:, k])
        memory.record(y[:, k] == 1, k, period[:, k])
    return states


class OpenColumns(Columns):
    """The columns of detection's formula, with the words for periods and for captures in earlier ones.

    A value broadcasts to (strata, occasions, states, combinations).
    """

    words = (*Columns.words, *ACROSS_PERIODS, *WORDS)
    states = len(PASTS) * len(STATES)

    def __call__(self, name: str, as_factor: bool) -> Value:
        if name in BEHAVIOUR:
            return np.tile(BEHAVIOUR[name], len(PASTS)).reshape(1, 1, -1, 1)
        if name in ACROSS_PERIODS:
            return np.repeat(ACROSS_PERIODS[name], len(STATES)).reshape(1, 1, -1, 1)
        if name in WORDS:
            return self._word_for_periods(name)
        return super().__call__(name, as_factor)

    def _word_for_periods(self, name: str) -> Value:
        periods = self.study.periods
        assert periods is not None
        period = periods.of_occasion
        common = period.max(axis=0, keepdims=True)
        if ((period == common) | (period < 0)).all():  # the strata share a schedule, so one row serves them all
            period = common
        values = np.where(period >= 0, word_values(periods, period)[name], np.nan)[:, :, None, None]
        if name in FACTORS:
            return Factor(values - 1, [str(t + 1) for t in range(len(periods))])
        return values

    def random_effects(self, encoder: Encoder, groups: list[tuple[str, ...]]) -> tuple[list[Grouping], Array]:
        """Return the groupings, which here may differ among occasions, and (strata, occasions, groupings) levels."""
        if not groups:
            return super().random_effects(encoder, groups)
        study = self.study
        stratum, occasion = np.nonzero(study.sampled)
        labels = np.array(study.labels)[stratum].tolist()
        groupings = read_groupings(self._occasions_table(stratum, occasion), labels, encoder, groups)
        for grouping in groupings:
            on_every_occasion = np.full(study.sampled.size, -1)
            on_every_occasion[study.sampled.ravel()] = grouping.level
            grouping.level = on_every_occasion
        return groupings, level_index(groupings, study.sampled.size).reshape(study.S, study.K, -1)

    def _occasions_table(self, stratum: Array, occasion: Array) -> Table:
        """Return a row for each of these strata and occasions, with the columns that a random effect may name."""
        study = self.study
        assert study.periods is not None
        numbers = word_values(study.periods, study.periods.of_occasion[stratum, occasion]) | {"occasion": occasion + 1}
        columns = {name: as_text(values) for name, values in numbers.items()}
        for name in set(occasion_columns(study, self.formula)) - set(numbers):
            assert study.occasions is not None and study.occasion_row is not None
            cells = study.occasions.columns[study.occasions.need(name, "")]
            columns[name] = cells[study.occasion_row[stratum, occasion]]
        table = study.strata.take(stratum)
        return replace(table, columns=table.columns | columns)
