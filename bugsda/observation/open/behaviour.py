"""Detection's columns in an open model, and the states that an animal's earlier captures put it in.

A state is the closed model's, which starts afresh in each period, with a past: never caught in an earlier period,
caught in one, or caught in the one before.
"""

from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.formulas.columns import Factor, Grouping, Value, level_index
from bugsda.formulas.design import Encoder
from bugsda.formulas.strata import read_groupings
from bugsda.observation.histories.detection import BEHAVIOUR, STATES, Columns
from bugsda.observation.open.covariates import FACTORS, WORDS, as_text, occasion_columns, words

NEVER, EARLIER, LAST_PERIOD = PASTS = range(3)
ACROSS_PERIODS = {"caught_earlier": [0.0, 1.0, 1.0], "caught_last_period": [0.0, 0.0, 1.0]}


def state_of(past: Array | int, within: Array | int) -> Array:
    return np.asarray(past * len(STATES) + within)


class Memory:
    """Of some animals, as the occasions pass."""

    def __init__(self, animals: int) -> None:
        self.occasion: Array = np.full(animals, -2)  # of the latest capture
        self.period: Array = np.full(animals, -2)
        self.period_before: Array = np.full(animals, -2)  # the latest with a capture before that one

    def state(self, k: int, period: Array) -> Array:
        again = self.period == period
        earlier = np.where(again, self.period_before, self.period)
        return state_of((earlier >= 0) * (1 + (earlier == period - 1)), again * (1 + (self.occasion == k - 1)))

    def record(self, hit: Array, k: int, period: Array) -> None:
        self.period_before = np.where(hit & (self.period != period), self.period, self.period_before)
        self.occasion, self.period = np.where(hit, k, self.occasion), np.where(hit, period, self.period)


def states_of(y: Array, period: Array) -> Array:
    """(animals, occasions), as are both arguments."""
    memory, states = Memory(len(y)), np.empty(y.shape, np.int8)
    for k in range(y.shape[1]):
        states[:, k] = memory.state(k, period[:, k])
        memory.record(y[:, k] == 1, k, period[:, k])
    return states


class OpenColumns(Columns):
    words = (*Columns.words, *ACROSS_PERIODS, *WORDS)
    states = len(PASTS) * len(STATES)

    def __call__(self, name: str, as_factor: bool) -> Value:
        periods = self.study.periods
        assert periods is not None
        if name in BEHAVIOUR:
            return np.tile(BEHAVIOUR[name], len(PASTS)).reshape(1, 1, -1, 1)
        if name in ACROSS_PERIODS:
            return np.repeat(ACROSS_PERIODS[name], len(STATES)).reshape(1, 1, -1, 1)
        if name not in WORDS:
            return super().__call__(name, as_factor)
        period = periods.of_occasion
        if ((period == period.max(axis=0)) | (period < 0)).all():
            period = period.max(axis=0, keepdims=True)
        values = np.where(period >= 0, words(periods, period)[name], np.nan)[:, :, None, None]
        return Factor(values - 1, [str(t + 1) for t in range(len(periods))]) if name in FACTORS else values

    def random_effects(self, encoder: Encoder, groups: list[tuple[str, ...]]) -> tuple[list[Grouping], Array]:
        study, (stratum, k) = self.study, np.nonzero(self.study.sampled)
        if not groups:
            return super().random_effects(encoder, groups)
        assert study.periods is not None
        own = words(study.periods, study.periods.of_occasion[stratum, k]) | {"occasion": k + 1}
        table = study.strata.take(stratum)
        columns = {name: as_text(values) for name, values in own.items()}
        for name in set(occasion_columns(study, self.formula)) - set(own):
            assert study.occasions is not None and study.occasion_row is not None
            columns[name] = study.occasions.columns[study.occasions.need(name, "")][study.occasion_row[stratum, k]]
        table, labels = replace(table, columns=table.columns | columns), np.array(study.labels)[stratum].tolist()
        groupings = read_groupings(table, labels, encoder, groups)
        for grouping in groupings:
            grouping.level, of_sampled = np.full(study.sampled.size, -1), grouping.level
            grouping.level[study.sampled.ravel()] = of_sampled
        return groupings, level_index(groupings, study.sampled.size).reshape(study.S, study.K, -1)
