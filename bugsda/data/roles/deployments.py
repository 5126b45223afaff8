"""The traps' columns of dates: the first and last day of each deployment, and of each spell out of action."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.headings import meaning
from bugsda.data.table import Table
from bugsda.data.times import date_readings, holds_dates


class Spells(NamedTuple):
    """Columns of the traps, in pairs of a first and a last day."""

    deployment: list[str]
    out_of_action: list[str]


def _readings_in_pairs(traps: Table, dated: list[str], date_order: str | None) -> list[Array]:
    """Return the days in each way of reading these columns, (traps, pairs, 2). They are NaN where they are missing."""
    cells = traps.stacked(dated, "date")
    known = ~cells.missing("date")
    readings = []
    for known_days in date_readings(cells.take(np.flatnonzero(known)), ["date"], date_order):
        days = np.full(len(cells), np.nan)
        days[known] = known_days
        readings.append(days.reshape(len(traps), -1, 2))
    return readings


def _spells_by_contents(traps: Table, dated: list[str], date_order: str | None) -> Spells:
    """Return these columns, two by two, as deployments and as spells out of action, which lie within the first pair."""
    if not dated or len(dated) % 2:
        return Spells([], [])
    for days in _readings_in_pairs(traps, dated, date_order):
        first, last = days.T  # each (pairs, traps)
        backward = (first > last).sum()
        if len(dated) == 2 and backward > 10 * (first < last).sum():
            return Spells(deployment=dated[::-1], out_of_action=[])
        if backward > 0.1 * (first <= last).sum():
            continue
        leaves_first_pair = (first[1:] > last[0]) | (last[1:] > last[0]) | (last[1:] < first[0])
        is_out = np.append(False, ~leaves_first_pair.any(axis=1))  # (pairs,)
        pairs = np.reshape(dated, (-1, 2))
        return Spells(deployment=pairs[~is_out].ravel().tolist(), out_of_action=pairs[is_out].ravel().tolist())
    return Spells([], [])


def likely_spells(traps: Table, date_order: str | None) -> Spells:
    """Return the spells that the unused columns give, by their headings or else by their dates.

    Columns headed as camtrapR's problems are left to the caller.
    """
    free = traps.account.unused
    dated = [column for column in free if holds_dates(traps, column)]
    dated_or_serial = [column for column in free if column in dated or date_readings(traps, [column], date_order)]
    starts = meaning(dated_or_serial, headings.SET_UP)
    ends = meaning(dated_or_serial, headings.TAKEN_IN)
    dated = [column for column in dated if not headings.means(column, headings.PROBLEM)]
    if not starts or len(starts) != len(ends):
        return _spells_by_contents(traps, dated, date_order)
    deployment = list(chain.from_iterable(zip(starts, ends, strict=True)))
    if others := [column for column in dated if column not in deployment]:
        with_others = _spells_by_contents(traps, deployment + others, date_order)
        if with_others.deployment:
            return with_others
    return Spells(deployment, out_of_action=[])
