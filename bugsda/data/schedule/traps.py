"""The traps of each stratum, and their effort on each occasion of the schedule."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array, padded_rows, widened
from bugsda.config import DataConfig
from bugsda.config.schema import AREA_SEARCHES
from bugsda.data.mask import coordinates, read_habitats
from bugsda.data.roles import Roles
from bugsda.data.schedule import usage as sources
from bugsda.data.schedule.inferred import on_days
from bugsda.data.schedule.table import Schedule
from bugsda.data.schedule.usage import Usage
from bugsda.data.schedule.visits import Visits
from bugsda.data.selection import Selection
from bugsda.data.space import Space, one_place, trap_spacing
from bugsda.data.strata import Strata, joined
from bugsda.data.table import Table, canonical
from bugsda.errors import InputError

MAX_TRAPS = 5000  # in one stratum


@dataclass
class Traps:
    """Each stratum's traps, and when they were set, before that is put on the schedule."""

    space: Space  # with no captures and no effort yet
    usage: Usage | None  # of its rows

    def of_stratum(self, s: int) -> Array:
        return self.space.row[s][self.space.row[s] >= 0]

    @property
    def counts(self) -> Array | None:
        """Each stratum's number of occasions, if the usage has a value for each."""
        if self.usage is None or self.usage.is_total or self.usage.days is not None:
            return None
        return self.usage.given[self.space.filled].max(axis=1)

    def schedule(self, strata: Strata, config: DataConfig) -> Schedule | None:
        """Each stratum's occasions, from the first day that a trap was set to the last, if the usage is dated."""
        usage = self.usage
        firsts = []
        if usage is None or usage.days is None:
            return None
        for s in range(len(strata.keys)):
            is_set = usage.effort[self.of_stratum(s)].sum(axis=0) > 0
            days = usage.days[np.argmax(is_set) : len(is_set) - np.argmax(is_set[::-1])]
            firsts.append(np.unique(days - (days - days[0]) % (config.occasion_length or 1)))
        counts = np.array(list(map(len, firsts)))
        stated = strata.stated_occasions(config)
        for s in np.flatnonzero(counts != stated)[:1] if stated is not None else ():
            raise InputError(
                f"{usage.source}: the dates give stratum '{strata.labels[s]}' {counts[s]} occasions, and n_occasions "
                "another number. Remove that, or group the days with data.occasion_length."
            )
        return on_days(Schedule.counted(strata, config, self.space.traps.name, counts), np.concatenate(firsts))

    def _refuse_other_counts(self, schedule: Schedule, usage: Usage, counts: Array) -> None:
        stated = schedule.grid(schedule.sampled, False)
        needed = stated.shape[1] - np.argmax(stated[:, ::-1], axis=1)
        is_set = usage.effort[self.space.filled].any(axis=1)  # (strata, columns)
        last_set = np.where(is_set, np.arange(is_set.shape[1]) + 1, 0).max(axis=1)
        too_long = last_set > pd.Series(needed).groupby(self.space.row[:, 0]).transform("max").to_numpy()
        for s in np.flatnonzero((counts < needed) | too_long)[:1]:
            raise InputError(
                f"{usage.source}: the usage has {counts[s]} occasions, but n_occasions or the occasions table gives "
                f"stratum '{schedule.strata.labels[s]}' {needed[s]}. Make them agree."
            )

    def _refuse_unplaced_dates(self, schedule: Schedule, usage: Usage, log: Visits) -> None:
        """The dates alone place the captures in the usage only if they run from its first occasion to its last."""
        for s, dated in pd.Series(np.isfinite(schedule.label)).groupby(schedule.stratum):
            varies = np.ptp(usage.effort[self.of_stratum(s), : len(dated)], axis=1).any()
            spans = dated.iloc[0] and dated.iloc[-1] and not log.conditions and not schedule.config.occasion_length
            if varies and not spans and s in log.captures["stratum"].to_numpy():
                raise InputError(
                    f"{log.table.name}: the dates of stratum '{schedule.strata.labels[s]}' do not show which of the "
                    f"{len(dated)} occasions of the usage in {usage.source} each is. List every occasion's date in an "
                    "occasions table (data.occasions)."
                )

    def effort(self, schedule: Schedule, log: Visits | None) -> Array:
        """(traps, occasions). Where the usage is dated, it is the sum over each occasion's days."""
        usage = self.usage
        K = schedule.K
        if usage is None:
            return np.ones((len(self.space.traps), K))
        if (counts := self.counts) is not None:
            self._refuse_other_counts(schedule, usage, counts)
            if log and schedule.are_days and not schedule.listed:
                self._refuse_unplaced_dates(schedule, usage, log)
            return widened(usage.effort, K, 0)[:, :K]
        effort = np.zeros((len(self.space.traps), K))
        for s, rows in pd.Series(schedule.k).groupby(schedule.stratum).indices.items():
            if usage.days is None:
                share = schedule.sampled[rows][None] / schedule.sampled[rows].sum()
            else:
                since = usage.days[:, None] - schedule.days("The traps' deployment")[rows]
                share = (since >= 0) & (since < (schedule.config.occasion_length or 1))  # (days, occasions)
            effort[np.ix_(self.of_stratum(s), schedule.k[rows])] = usage.effort[self.of_stratum(s)] @ share
        return effort

    def on(self, schedule: Schedule, effort: Array) -> tuple[Schedule, Space]:
        """The schedule without the occasions on which no trap was set, and the traps with this effort."""
        space = replace(self.space, usage=effort[:, : schedule.K])
        some_set = space.effort[schedule.stratum, schedule.k].any(axis=1)
        schedule = replace(schedule, sampled=schedule.sampled & some_set)
        schedule.refuse_idle_strata(f"{space.traps.name}: by its usage, no trap of stratum {{}} was ever set")
        return schedule, space


def _read_usage(table: Table, roles: Roles, config: DataConfig, log: Visits | None, stated: int) -> Usage | None:
    """`stated` is the greatest number of occasions, if the config or an occasions table gives it, and else 0."""
    if roles.deployment:
        seen = pd.DataFrame({"trap": [], "label": []})
        if log and roles.out_of_action and len(roles.where) == 1:
            seen = pd.DataFrame({"trap": log.table.each(roles.where[0], canonical), "label": log.captures["label"]})
        return sources.of_deployments(table, roles, config, seen)
    if len(roles.traps_usage) == 1:
        K = stated or 1
        if log and not stated:
            K = log.captures["label"].nunique() if log.clock.are_days else int(log.captures["label"].max())
        return sources.in_one_column(table, roles.traps_usage[0], K, stated == 1)
    return sources.in_columns(table, roles.traps_usage) if roles.traps_usage else None


def _refuse_repeats(table: Table, roles: Roles, xy: Array, trap: Array, several_strata: bool) -> None:
    complaint = "is listed twice. Keep one row for each trap"
    complaint += ", or add the stratum's key column." if several_strata else "."
    corners = pd.DataFrame(xy).assign(trap=trap).drop_duplicates()["trap"].value_counts()
    if corners.min() > 1 and (np.diff(trap) >= 0).all():
        first = table.columns[roles.traps_name][0]
        raise InputError(f"{table.name}: '{first}' stands at several points in turn, as corners do. {AREA_SEARCHES}")
    table.refuse(pd.Series(trap).duplicated().to_numpy(), roles.traps_name, complaint)


def _one_row_each(table: Table, roles: Roles, xy: Array, trap: Array, usage: Usage) -> tuple[Array, Usage]:
    """The first row of each trap, and its usage. A trap may have a row for each deployment, or for each camera."""
    first = np.unique(trap, return_index=True)[1]
    moved = np.hypot(*(xy - xy[first][trap]).T) > one_place(trap_spacing([xy[first]]))
    table.refuse(
        moved,
        roles.traps_name,
        "stands elsewhere on an earlier line. Give each place its own name, or add the stratum's key column.",
    )
    for column in (c for c, use in table.account.columns.items() if use.role.endswith("covariate")):
        cells = table.columns[column]
        table.refuse(cells != cells[first][trap], column, "differs from this trap's earlier row. It takes one value.")
    return first, usage.merged(trap)


def read_traps(
    selection: Selection, roles: Roles, config: DataConfig, strata: Strata, log: Visits | None, stated: int
) -> Traps | None:
    table = selection.traps
    if table is None:
        return None
    table.refuse(table.missing(roles.traps_name), roles.traps_name, "names no trap. Fill it in, or remove the row.")
    xy = coordinates(table, roles.traps_xy, config)
    trap = pd.factorize(joined(table, [*roles.traps_key, roles.traps_name]))[0]
    usage = _read_usage(table, roles, config, log, stated)
    if usage and roles.deployment:
        first, usage = _one_row_each(table, roles, xy, trap, usage)
        table = table.take(first)
        xy = xy[first]
    else:
        _refuse_repeats(table, roles, xy, trap, len(strata.keys) > 1)
    rows = strata.served_by(table, roles.traps_key, "trap")
    if (most := max(map(len, rows))) > MAX_TRAPS:
        raise InputError(f"{table.name} has {most:,} traps in one stratum; the limit is {MAX_TRAPS:,}. Split it.")
    if selection.operation or (usage and (usage.is_total or usage.days is not None)):
        # The effort then depends on the stratum's own occasions, so no two strata share a row.
        own = np.concatenate(rows)
        sizes = list(map(len, rows))
        table = table.take(own)
        xy = xy[own]
        usage = usage and usage.take(own)
        rows = np.split(np.arange(len(own)), np.cumsum(sizes)[:-1])
        if selection.operation:
            usage = sources.of_operation(selection.operation, roles, table, np.repeat(strata.labels, sizes))
    if usage and log and not (log.clock.are_days or roles.deployment or config.occasion_length):
        usage = replace(usage, days=None)  # the captures' numbers count the columns, whatever heads those
    row = padded_rows([own[np.lexsort(xy[own].T[::-1])] for own in rows], -1)
    if usage and len(roles.traps_usage) == 1:
        sources.refuse_short_strings(table, roles.traps_usage[0], usage, row)
    names = list(table.each(roles.traps_name, canonical))
    nothing = np.zeros(0, int)
    habitats, habitat = read_habitats(selection.mask, roles, config, strata)
    space = Space(table, names, xy, np.ones((len(table), 1)), row, nothing, nothing, nothing, habitats, habitat)
    return Traps(space, usage)
