"""Numbering an open study's occasions through, where they start again in each period or are years."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.assembly.period_names import in_order, period_keys
from bugsda.data.conditions import Condition
from bugsda.data.roles import Roles
from bugsda.data.selection import Selection
from bugsda.data.strata import WHOLE_STUDY, constant_within, joined
from bugsda.data.table import Table
from bugsda.data.times import Clock, read_clock, read_times
from bugsda.errors import InputError, listing

NUMBER = "occasion, numbered through"
Pairs = list[tuple[str, int]]  # each occasion's period and own number, in order


@dataclass
class Numbering:
    """What assembly goes on with."""

    selection: Selection
    roles: Roles
    config: DataConfig
    when: list[str] = field(default_factory=list)  # the columns that gave the occasions in the files
    listed: Table | None = None  # a row for each new number, with what is known of it even if it caught nothing
    warnings: list[str] = field(default_factory=list)


def trapped_rows(selection: Selection) -> Table:
    """The rows of a log that show trapping."""
    parts = [selection.captures, selection.empty, selection.others]
    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
    return replace(parts[0], columns=columns, lines=np.concatenate([part.lines for part in parts]))


def _stated(selection: Selection, config: DataConfig) -> int | None:
    """n_occasions, if it is the same for all strata. -1 if it is not."""
    if isinstance(config.n_occasions, int):
        return config.n_occasions
    table = selection.strata or selection.listing
    if not (column := table.find(config.n_occasions or "n_occasions")):
        return None
    return int(counts[0]) if np.ptp(counts := table.counts(column, MAX_OCCASIONS)) == 0 else -1


def _unplaced(table: Table, found: str) -> InputError:
    return InputError(
        f"{table.name} has {found}, and n_occasions does not say which occasions each stratum had. List them, those "
        "that caught nothing too, in an occasions table (data.occasions)."
    )


def _start_again(keys: Array, occasions: Array, values: Array) -> bool:
    """Whether the periods share their occasions' numbers, and not just through a slip in some row."""
    numbers = pd.Series(values).groupby(keys)
    return not constant_within(keys, occasions) and bool(np.ptp(numbers.median()) < numbers.nunique().max())


def _within_periods(table: Table, order: list[str], keys: Array, values: Array, stated: int | None) -> Pairs:
    """Small numbers count from 1, so any that are absent caught nothing. `stated` is for each period, or for all."""
    seen = [np.unique(values[keys == name]) for name in order]
    most = max(own[-1] for own in seen)
    counted = [own[-1] <= 2 * len(own) + 2 or own[-1] <= 10 for own in seen]
    each = stated if stated and most <= stated < sum(map(len, seen)) else most if stated == most * len(order) else 0
    numbers = (np.arange(max(own[-1], each)) + 1 if whole else own for own, whole in zip(seen, counted, strict=True))
    pairs = [(name, number) for name, own in zip(order, numbers, strict=True) for number in own]
    if stated and not each and stated != len(pairs):
        raise _unplaced(table, f"{len(order)} periods of up to {most} occasions")
    return pairs


def _by_year(table: Table, values: Array, stated: int | None) -> Array:
    years = np.unique(values)
    if stated in (None, len(years)):
        return years
    if stated != np.ptp(years) + 1:
        raise _unplaced(table, f"captures on {len(years)} occasions ({listing(years, 8)})")
    return np.arange(years[0], years[-1] + 1)


def _passes(conditions: list[Condition], clock: Clock, number: int) -> bool:
    return all((number in map(clock.read, c.values)) == (c.key == "filter") for c in conditions)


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
    values = np.abs(clock.values(rows))
    rows = rows.take(np.flatnonzero(values >= 1))
    values, stratum = values[values >= 1].astype(int), joined(rows, key)
    period = [rows.need(name, "") for name in study.period] if all(map(rows.find, study.period)) else []
    if not len(rows):
        return as_it_is
    stated = None if table else _stated(selection, config)
    on_occasions = [condition for condition in selection.conditions if condition.scope == "occasions" and not table]
    if period and not clock.are_days and _start_again(period_keys(rows, period), rows.groups(key + when), values):
        column, keys = rows.find(study.time) if study.time else None, joined(rows, period)
        time = read_times(rows, column, config.date_order)[0] if column else None
        order = in_order(rows, period, stratum, time, config.date_order, is_log=not table)
        pairs = [
            pair for pair in _within_periods(rows, order, keys, values, stated) if _passes(on_occasions, clock, pair[1])
        ]
        listed = rows.take(np.array([np.argmax(keys == name) for name, _ in pairs]))
        listed = replace(listed, columns={name: listed.columns[name] for name in period})
        had = f"each period's occasions up to its highest number in {source.name}"
    elif not table and not clock.are_days and values.min() > MAX_OCCASIONS:
        years = [
            year
            for year in _by_year(rows, values, None if on_occasions else stated)
            if _passes(on_occasions, clock, year)
        ]
        pairs, period = [(WHOLE_STUDY, year) for year in years], []
        listed, had = Table.of(source.name, {when[0]: years}), f"all that {source.name} has ({listing(years, 8)})"
    elif not table and clock.are_days and len(set(values)) == stated:  # every stratum had every date
        days, first = np.unique(values, return_index=True)
        pairs, period, had = [(WHOLE_STUDY, day) for day in days], [], ""
        listed = replace(rows, columns={name: rows.columns[name] for name in when}).take(first)
    else:
        return as_it_is

    occasions, changes = pd.MultiIndex.from_tuples(pairs), dict[str, Any]()
    if table:
        changes["occasions"] = _renumbered(table, clock, period, occasions, False)
    else:
        changes["conditions"] = [condition for condition in selection.conditions if condition.scope != "occasions"]
        config = config.model_copy(update={"n_occasions": len(pairs)})
    if log:
        own = [log.need(name, f"the period, since {source.name} numbers the occasions within it") for name in period]
        log.account.use(own, "period covariate", "config")
        clock = read_clock(log, roles.occasion, config.date_order)
        for part in ("captures", "listing", "empty", "others", "missed"):
            changes[part] = _renumbered(getattr(selection, part), clock, own, occasions, roles.layout == "secr")
    roles = replace(roles, occasion=[NUMBER] * bool(log), occasions_when=[NUMBER] * bool(table))
    is_shown = len(selection.empty) and rows.groups([*key, *period, *when]).max() + 1 == len(pairs) * len(set(stratum))
    inferred = (
        f"The occasions were inferred: every stratum is taken to have had {had}. If so, confirm it with "
        f"data.n_occasions: {len(pairs)}. If not, list them in an occasions table (data.occasions)."
    )
    warnings = [] if table or stated or is_shown else [inferred]
    return Numbering(replace(selection, **changes), roles, config, when, listed, warnings)
