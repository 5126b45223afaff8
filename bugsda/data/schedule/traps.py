"""The traps of each stratum, and their effort on each occasion of the schedule."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array, widened
from bugsda.config import DataConfig
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.schedule.usage import Usage
from bugsda.data.schedule.visits import Visits
from bugsda.data.space import Space
from bugsda.data.strata import Strata
from bugsda.errors import InputError


def traps_of(space: Space, s: int | np.integer) -> Array:
    """Return the rows of stratum s's traps, in the order of their positions from west to east."""
    return space.row[s][space.row[s] >= 0]


@dataclass
class Traps:
    """Each stratum's traps, and when they were set, before that is put on the schedule."""

    space: Space  # with no captures and no effort yet
    usage: Usage | None  # of its rows

    @property
    def counts(self) -> Array | None:
        """Each stratum's number of occasions, if the usage has a value for each."""
        if self.usage is None or not self.usage.is_by_occasion:
            return None
        return self.usage.lengths[self.space.filled].max(axis=1)

    def schedule(self, strata: Strata, config: DataConfig) -> Schedule | None:
        """Return each stratum's occasions, from its traps' first day to their last, if the usage is dated."""
        usage = self.usage
        if usage is None or usage.days is None:
            return None
        length = config.occasion_length or 1
        first_days = []  # of each stratum's occasions
        for s in range(len(strata.keys)):
            is_set = usage.effort[traps_of(self.space, s)].sum(axis=0) > 0  # (days,)
            start = np.argmax(is_set)
            stop = len(is_set) - np.argmax(is_set[::-1])
            days = usage.days[start:stop]
            first_days.append(np.unique(days - (days - days[0]) % length))
        counts = np.array(list(map(len, first_days)))
        stated = strata.stated_occasions(config)
        if stated is not None and (counts != stated).any():
            other = np.argmax(counts != stated)
            raise InputError(
                f"{usage.source}: the dates give stratum '{strata.labels[other]}' {counts[other]} occasions, and "
                "n_occasions another number. Remove that, or group the days with data.occasion_length."
            )
        schedule = Schedule.counted(strata, config, source=self.space.traps.name, counts=counts)
        return schedule.with_dates(np.concatenate(first_days))

    def effort(self, schedule: Schedule, log: Visits | None) -> Array:
        """Return (traps, occasions): the effort of each trap. Without a usage, it is 1 throughout."""
        usage = self.usage
        K = schedule.K
        if usage is None:
            return np.ones((len(self.space.traps), K))
        counts = self.counts
        if counts is None:
            return self._shared_among_occasions(schedule, usage)
        self._refuse_other_counts(schedule, usage, counts)
        if log and schedule.are_days and not schedule.listed:
            self._refuse_unplaced_dates(schedule, usage, log)
        return widened(usage.effort, K, 0)[:, :K]

    def with_effort(self, schedule: Schedule, effort: Array) -> tuple[Schedule, Space]:
        """Return the schedule without the occasions on which no trap was set, and the traps with this effort."""
        space = replace(self.space, usage=effort[:, : schedule.K])
        some_set = space.effort[schedule.stratum, schedule.k].any(axis=1)
        schedule = replace(schedule, sampled=schedule.sampled & some_set)
        schedule.refuse_unsampled_strata(f"{space.traps.name}: by its usage, no trap of stratum {{}} was ever set")
        return schedule, space

    def _shared_among_occasions(self, schedule: Schedule, usage: Usage) -> Array:
        """Return (traps, occasions): an even share of a total, or the sum of dated usage over each occasion's days."""
        effort = np.zeros((len(self.space.traps), schedule.K))
        for s, rows in pd.Series(schedule.k).groupby(schedule.stratum).indices.items():
            if usage.days is None:
                share = schedule.sampled[rows][None] / schedule.sampled[rows].sum()  # (1, occasions)
            else:
                since_start = usage.days[:, None] - schedule.days("The traps' deployment")[rows]
                share = (since_start >= 0) & (since_start < schedule.days_per_occasion)  # (days, occasions)
            traps = traps_of(self.space, s)
            effort[np.ix_(traps, schedule.k[rows])] = usage.effort[traps] @ share
        return effort

    def _refuse_other_counts(self, schedule: Schedule, usage: Usage, counts: Array) -> None:
        """Refuse a usage that ends before a stratum's last sampled occasion, or that has a trap set after it."""
        sampled = schedule.sampled_grid()
        last_sampled = sampled.shape[1] - np.argmax(sampled[:, ::-1], axis=1)  # (strata,), from 1
        is_set = usage.effort[self.space.filled].any(axis=1)  # (strata, columns)
        last_set = np.where(is_set, np.arange(is_set.shape[1]) + 1, 0).max(axis=1)
        # Traps that serve several strata may be set for as long as any of those was sampled.
        first_trap = self.space.row[:, 0]
        last_needed = pd.Series(last_sampled).groupby(first_trap).transform("max").to_numpy()
        disagrees = (counts < last_sampled) | (last_set > last_needed)
        if disagrees.any():
            s = np.argmax(disagrees)
            raise InputError(
                f"{usage.source}: the usage has {counts[s]} occasions, but n_occasions or the occasions table gives "
                f"stratum '{schedule.strata.labels[s]}' {last_sampled[s]}. Make them agree."
            )

    def _refuse_unplaced_dates(self, schedule: Schedule, usage: Usage, log: Visits) -> None:
        """Refuse dates that cannot place the captures in the usage, as they do not run from its first to its last."""
        are_whole = not log.conditions and not schedule.config.occasion_length
        for s, is_dated in pd.Series(np.isfinite(schedule.label)).groupby(schedule.stratum):
            usage_varies = np.ptp(usage.effort[traps_of(self.space, s), : len(is_dated)], axis=1).any()
            span_the_usage = are_whole and is_dated.iloc[0] and is_dated.iloc[-1]
            if usage_varies and not span_the_usage and s in log.stratum:
                raise InputError(
                    f"{log.table.name}: the dates of stratum '{schedule.strata.labels[s]}' do not show which of the "
                    f"{len(is_dated)} occasions of the usage in {usage.source} each is. List every occasion's date in "
                    "an occasions table (data.occasions)."
                )
