"""detection.csv of an open model: the chances of capture, each averaged over a group of animals.

A chance is worked out for each line, which is one kind of animal in one regime; see lives.py.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array, expit, group_sum
from bugsda.draws import Draws, batches, draw_count, thinned
from bugsda.model.nodes import Node
from bugsda.observation.histories.detection import CAUGHT_EARLIER, NAIVE
from bugsda.observation.histories.groups import groups_of
from bugsda.observation.open.behaviour import EARLIER, LAST_PERIOD, NEVER, state_of
from bugsda.observation.open.likelihood import OpenLikelihood
from bugsda.observation.open.lives import Trials
from bugsda.observation.open.realised import sizes_of
from bugsda.results.diagnostics import describe

MOST_DRAWS = 2000
IN_A_PERIOD = "caught in a period"
AT_ALL = "caught at all"


class _Group(NamedTuple):
    """What a chance is averaged over. Each array is 1 inside the group, and 0 outside."""

    strata: Array  # (strata,)
    lines: Array  # (lines of a regime,)
    periods: Array  # (periods,)


class CaptureChances:
    """The chances of capture on one occasion, in one period, and at all."""

    def __init__(self, likelihood: OpenLikelihood) -> None:
        self.model = likelihood.model
        self.setup = likelihood.setup
        self.lines = likelihood.anyone
        self.regimes = len(self.setup.regimes.first)
        self.names = self.setup.detection.encoder.formula.names()
        self.states = self._states()
        self.groups = self._groups()

    def table(self, theta: Draws) -> pd.DataFrame:
        """Return a row for each chance and group."""
        width = (len(self.states) + 2) * self.lines.width + len(self.model.abundance.X)
        parts = [self._averages(batch) for batch in batches(thinned(theta, MOST_DRAWS), width)]
        rows = list(parts[0])
        draws = np.column_stack([np.concatenate([part[row] for part in parts]) for row in rows])
        return pd.DataFrame(rows, columns=["chance", "group"]).assign(**describe(draws))

    def _states(self) -> dict[str, Array]:
        """Return the states that the formula tells apart, by the name of their chance on one occasion."""
        states = {"capture": state_of(NEVER, NAIVE)}
        if self.setup.detection.behaviour:
            states["recapture"] = state_of(NEVER, CAUGHT_EARLIER)
        if "caught_earlier" in self.names:
            states["capture if caught in an earlier period"] = state_of(EARLIER, NAIVE)
        if "caught_last_period" in self.names:
            states["capture if caught in the period before"] = state_of(LAST_PERIOD, NAIVE)
        return states

    def _groups(self) -> dict[str, _Group]:
        """Return all the animals, each level of detection's covariates, and each period if they differ."""
        T = self.setup.T
        combination = self.lines.traits.combination[self.lines.regime == 0]
        groups = {}
        for name, (strata, occasions, combinations) in groups_of(self.model, self.names).items():
            if occasions.all():
                groups[name] = _Group(strata, combinations[combination], np.ones(T))
        if self._differs_among_periods():
            for t in np.flatnonzero(self.setup.periods.occasions.any(axis=0)):
                groups[f"period={t + 1}"] = groups["all"]._replace(periods=np.eye(T)[t])
        return groups

    def _differs_among_periods(self) -> bool:
        quiet = self.setup.quiet
        row = quiet.tallies.row[quiet.which[:, NEVER], 0]  # (regimes, periods): a new animal's first row of the design
        was_sampled = self.setup.periods.occasions[self.setup.regimes.first] > 0
        return bool((row != row[:, :1])[was_sampled].any())

    def _averages(self, theta: Draws) -> dict[tuple[str, str], Array]:
        """Return the (draws,) mean of each chance in each group, by the names of both."""
        line_shares = np.exp(self.lines.traits.log_weight(theta)).reshape(draw_count(theta), self.regimes, -1)
        averages = {}
        for chance, values in self._chances(theta).items():
            cells = self._cell_weights(chance, theta)
            for name, group in self.groups.items():
                if chance == AT_ALL and not group.periods.all():
                    continue
                in_group = cells * group.strata[:, None] * group.periods
                by_regime = group_sum(in_group, self.setup.regimes.which, self.regimes, axis=1)
                weights = by_regime[:, :, None] * (line_shares * group.lines)[..., None]
                averages[chance, name] = (weights * values).sum(axis=(1, 2, 3)) / weights.sum(axis=(1, 2, 3))
        return averages

    def _cell_weights(self, chance: str, theta: Draws) -> Array:
        """Return what each stratum and period counts for in the mean of a chance, (draws, strata, periods)."""
        if chance == AT_ALL:
            return sizes_of(self.model, theta)
        occasions = self.setup.periods.occasions
        trials = occasions > 0 if chance == IN_A_PERIOD else occasions
        return theta[Node.PI][..., None] * trials

    def _chances(self, theta: Draws) -> dict[str, Array]:
        """Return each chance by its name, (draws, regimes, lines of a regime, periods)."""
        chances = {name: self._on_one_occasion(state, theta) for name, state in self.states.items()}
        fates = self.lines.fates(theta)
        if self.setup.periods.is_robust:
            chances[IN_A_PERIOD] = 1 - fates.quiet[NEVER]
        chances[AT_ALL] = fates.seen  # by period of entry
        shape = (draw_count(theta), self.regimes, -1, self.setup.T)
        return {name: values.reshape(shape) for name, values in chances.items()}

    def _on_one_occasion(self, state: Array, theta: Draws) -> Array:
        """Return the mean of p over a period's occasions, for an animal in this state, (draws, lines * periods)."""
        T = self.setup.T
        regime_and_period = (self.lines.regime[:, None] * T + np.arange(T)).ravel()
        tallies = self.setup.trials(state[None])[regime_and_period]
        trials = Trials(self.lines.traits, tallies, np.repeat(np.arange(len(self.lines)), T))
        total = trials.summed(expit(trials.logits(theta)), trials.trials)
        return total / np.maximum(tallies.trials.sum(axis=1), 1)
