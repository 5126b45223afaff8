"""Occasions whose numbers start again in each period, as nights 1 to 4 of each trip do."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.data.roles import Roles
from bugsda.data.schedule.period_names import in_order, period_keys
from bugsda.data.selection import Selection
from bugsda.data.strata import constant_within, joined
from bugsda.data.table import Table
from bugsda.data.times import read_clock, read_times


@dataclass
class Restarts:
    """The periods in which the occasions' numbers start again. There are none if the numbers run through the study."""

    columns: list[str] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)  # in the order of time

    def rank(self, table: Table) -> Array:
        """Return each row's period from 0, or -1."""
        if not self.columns:
            return np.zeros(len(table), int)
        columns = [table.need(name, "the period, since the occasions are numbered within it") for name in self.columns]
        return pd.Index(self.keys).get_indexer(joined(table, columns))

    def every_occasion(self, seen: pd.DataFrame, per_period: int = 0) -> pd.DataFrame:
        """Return the `within` and `label` of the occasions that were seen, and of those that caught nothing.

        Small numbers count from 1, up to `per_period` if that is more.
        """
        rows = []
        for within, labels in seen.query("label >= 1").groupby("within")["label"].unique().items():
            count_from_one = labels.max() <= max(10, 2 * len(labels) + 2)
            numbers = np.arange(max(labels.max(), per_period)) + 1.0 if count_from_one else np.sort(labels)
            rows += [(within, number) for number in numbers]
        return pd.DataFrame(rows, columns=["within", "label"])


def find_restarts(selection: Selection, roles: Roles, config: DataConfig, periods: OpenConfig | None) -> Restarts:
    """Return the restarts that the occasions table shows, or else the log. A table of periods may give their order."""
    if not periods:
        return Restarts()
    table = _table_with_periods(selection, roles, periods.period)
    if not table:
        return Restarts()
    when = roles.occasions_when or roles.occasion
    clock = read_clock(selection.occasions or selection.captures, when, config.date_order)
    labels = np.abs(clock.values(table))
    is_numbered = labels >= 1
    if clock.are_days or not is_numbered.any():
        return Restarts()

    table = table.take(np.flatnonzero(is_numbered))
    keys = period_keys(table, table.find_all(periods.period))
    stratum_key = roles.occasions_key if selection.occasions else roles.stratum
    if not _start_again(labels[is_numbered], keys, occasion=table.groups(stratum_key + when)):
        return Restarts()

    seen = set(keys)
    if selection.periods and seen <= set(joined(selection.periods, roles.occasions_period)):
        order = _order_in(selection.periods, roles.occasions_key, config, periods, is_log=False)
    else:
        order = _order_in(table, stratum_key, config, periods, is_log=not selection.occasions)
    return Restarts(periods.period, [key for key in order if key in seen])


def _table_with_periods(selection: Selection, roles: Roles, period_columns: list[str]) -> Table | None:
    """Return the occasions table, or without one the log, if it has the columns of open.period."""
    if not period_columns or not (selection.occasions or roles.occasion):
        return None
    table = selection.occasions or selection.trapping
    return table if table and all(map(table.find, period_columns)) else None


def _start_again(numbers: Array, period: Array, *, occasion: Array) -> bool:
    """Return whether some number of a stratum stands in several periods, other than by a slip.

    Each array is (rows,), and `occasion` tells apart the strata's numbers. It is a slip if the periods' numbers lie
    far apart, and so run on through the study.
    """
    by_period = pd.Series(numbers).groupby(period)
    run_on = np.ptp(by_period.median()) >= by_period.nunique().max()
    return not run_on and not constant_within(period, occasion)


def _order_in(
    table: Table, stratum_key: list[str], config: DataConfig, periods: OpenConfig, *, is_log: bool
) -> list[str]:
    """Return the keys of the table's periods from first to last."""
    times = None
    if time_column := table.find(periods.time or ""):
        times, _ = read_times(table, time_column, config.date_order)
    columns = [table.need(name, "open.period") for name in periods.period]
    stratum = joined(table, stratum_key)
    return in_order(table, columns, stratum=stratum, times=times, date_order=config.date_order, is_log=is_log)
