"""Numbering an open study's occasions through, where they start again in each period or are years."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.roles import Roles
from bugsda.data.selection import Selection
from bugsda.data.strata import constant_within, joined, keys_of, label, natural_order
from bugsda.data.table import Table, canonical, loosely, to_number
from bugsda.data.times import Clock, date_readings, read_clock, read_times
from bugsda.errors import InputError, listing

NUMBER = "occasion, numbered through"


@dataclass
class Numbering:
    """What assembly goes on with."""

    selection: Selection
    roles: Roles
    config: DataConfig
    when: list[str] = field(default_factory=list)  # the columns that gave the occasions in the files
    listed: Table | None = None  # a row for each new number, with what is known of it even if it caught nothing


def trapped_rows(selection: Selection) -> Table:
    """The rows of a log that show trapping."""
    parts = [selection.captures, selection.empty, selection.others]
    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
    return replace(parts[0], columns=columns, lines=np.concatenate([part.lines for part in parts]))


def period_keys(table: Table, columns: list[str]) -> Array:
    """Each row's period. A slip in one cell would make a period of its own, so names must be written alike."""
    keys = keys_of(table, columns, "period")
    for column in columns:
        is_number = np.isfinite(table.each(column, to_number, float))
        complaint = "is not a number, as most of the periods are. Write them all alike."
        table.refuse(~is_number & (is_number.mean() > 0.5), column, complaint)
        cells = table.each(column, canonical)
        usual = {loosely(cell): cell for cell, _ in Counter(cells).most_common()[::-1]}
        complaint = "differs from another period's name only in case, spacing or zeros. Spell them alike."
        table.refuse(~is_number & ~np.isin(cells, list(usual.values())), column, complaint)
    return keys


def in_order(table: Table, columns: list[str], stratum: Array, time: Array | None, date_order: str | None) -> Array:
    """The periods' keys from first to last: by their times, dates or numbers, or else as the rows have them."""
    keys = joined(table, columns)
    if time is None and len(columns) == 1 and len(days := date_readings(table, columns, date_order)):
        time = days[0] if len(days) == 1 else read_clock(table, columns, date_order).values(table)
    if time is not None and not (times := pd.Series(time).groupby(keys).mean()).isna().any():
        return times.sort_values(kind="stable").index.to_numpy()
    distinct = pd.unique(keys)
    if len({re.sub(r"\d+", "", key) for key in distinct}) == 1 and not any("." in key for key in distinct):
        return distinct[natural_order(distinct)]
    codes = pd.factorize(keys)[0]
    if (pd.Series(codes).groupby(stratum).diff() < 0).any():
        raise InputError(
            f"{table.name}: the order of the periods ({listing(map(label, distinct), 6)}) is not clear from "
            f"{listing(map(repr, columns))}. Number them, or name a column of their times with open.time."
        )
    return distinct


def _occasions_in(numbers: Array, stated: int | None) -> Array:
    """Those of one period. Small numbers count from 1, so any that are absent caught nothing."""
    seen = np.unique(numbers)
    return np.arange(max(seen[-1], stated or 0)) + 1 if seen[-1] <= 2 * len(seen) + 2 else seen


def _renumbered(table: Table, clock: Clock, period: list[str], occasions: pd.MultiIndex, is_secr: bool) -> Table:
    """A row that matches no occasion gets 0, which is refused or passed over as before."""
    values = np.nan_to_num(clock.values(table))
    at = pd.MultiIndex.from_arrays([joined(table, period), np.abs(values) if is_secr else values])
    numbers = (occasions.get_indexer(at) + 1) * np.where(values < 0, -1, 1)
    return replace(table, columns=table.columns | {NUMBER: numbers.astype(str).astype(object)})


def numbered_through(selection: Selection, roles: Roles, config: DataConfig, study: OpenConfig) -> Numbering:
    table, log = selection.occasions, selection.captures if roles.occasion else None
    when, key = (roles.occasions_when, roles.occasions_key) if table else (roles.occasion, roles.stratum)
    as_it_is, source = Numbering(selection, roles, config, when), table or log
    if not source or any(source.missing(column).any() for column in when):
        return as_it_is
    clock, rows = read_clock(source, when, config.date_order), table or trapped_rows(selection)
    rows = rows.take(np.flatnonzero(np.abs(clock.values(rows)) >= 1))
    values, stratum = np.abs(clock.values(rows)).astype(int), joined(rows, key)
    period = [rows.need(name, "") for name in study.period] if all(map(rows.find, study.period)) else []
    stated = config.n_occasions if isinstance(config.n_occasions, int) else None
    if not len(rows):
        return as_it_is
    if period and not clock.are_days and not constant_within(period_keys(rows, period), rows.groups(key + when)):
        column, keys = rows.find(study.time) if study.time else None, joined(rows, period)
        time = read_times(rows, column, config.date_order)[0] if column else None
        order = in_order(rows, period, stratum, time, config.date_order)
        each = stated if stated and not table and stated < len(set(zip(keys, values, strict=True))) else None
        pairs = [(name, number) for name in order for number in _occasions_in(values[keys == name], each)]
        first_rows = [int(np.argmax(keys == name)) for name, _ in pairs]
        config, known = config.model_copy(update={"n_occasions": len(pairs)}) if each else config, period
    elif not table and (len(set(values)) == stated if clock.are_days else values.min() > MAX_OCCASIONS):
        numbers, first = np.unique(values, return_index=True)
        pairs, first_rows = [(joined(rows, [])[0], number) for number in numbers], first.tolist()
        period, known = [], when
    else:
        return as_it_is

    occasions, changes = pd.MultiIndex.from_tuples(pairs), {}
    if table:
        changes["occasions"] = _renumbered(table, clock, period, occasions, False)
    if log:
        own = [log.need(name, f"the period, since {source.name} numbers the occasions within it") for name in period]
        clock = read_clock(log, roles.occasion, config.date_order)
        for part in ("captures", "listing", "empty", "others", "missed"):
            changes[part] = _renumbered(getattr(selection, part), clock, own, occasions, roles.layout == "secr")
    conditions = [replace(c, scope="rows") if c.scope == "occasions" and not table else c for c in selection.conditions]
    roles = replace(roles, occasion=[NUMBER] * bool(log), occasions_when=[NUMBER] * bool(table))
    listed = replace(rows, columns={name: rows.columns[name] for name in known}).take(np.array(first_rows))
    return Numbering(replace(selection, conditions=conditions, **changes), roles, config, when, listed)
