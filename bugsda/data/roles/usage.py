"""The columns that say when each trap was set: its usage, its dates of deployment, or an operation matrix."""

import numpy as np
import pandas as pd

from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.formats import Files
from bugsda.data.headings import Series, meaning, means
from bugsda.data.roles.choosing import Roles, documented, guessed, named
from bugsda.data.roles.space import stratum_key
from bugsda.data.strata import joined
from bugsda.data.table import Table, canonical, to_flag, to_number
from bugsda.data.times import date_readings, holds_dates
from bugsda.errors import InputError, as_yaml, listing


def slash_column(traps: Table) -> str | None:
    """The column of slashes that stands between the usage and the covariates in oSCR's files."""
    return next((column for column in traps.columns if "/" in traps.distinct(column)[:2]), None)


def _captures_avoid_zeros(traps: Table, run: Series, captures: Table, roles: Roles) -> bool:
    """Whether so few captures fall where the run has a 0 or an NA that it must be the usage."""
    if len(roles.where) != 1 or len(roles.occasion) != 1 or len(captures) < 10:
        return False
    occasion = np.abs(captures.each(roles.occasion[0], to_number, float))
    if not ((occasion >= 1) & (occasion <= len(run.columns))).all():
        return False
    unset = ~(np.column_stack([traps.each(column, to_flag, float) for column in run.columns]) > 0)
    key = [column for column in roles.traps_key if captures.find(column)]
    names = joined(traps, [*key, roles.traps_name])
    row_of = pd.Series(np.arange(len(traps))).groupby(names).first()
    row = row_of.reindex(joined(captures, [*(captures.need(name, "") for name in key), *roles.where])).to_numpy()
    known = np.isfinite(row)
    found = unset[row[known].astype(int), occasion[known].astype(int) - 1].sum()
    by_chance = unset.mean() * known.sum()
    is_likely = headings.holds_marks(traps, run.columns) and (means(run.stem, "x|v") or not unset.any())
    return bool(found <= 0.1 * by_chance and (by_chance >= 5 or is_likely or means(run.stem, headings.OCCASION)))


def _whole_run(table: Table, run: Series) -> list[str]:
    """Its columns, unless a slip in one heading has left a gap, which would move every later occasion."""
    places = [list(table.columns).index(column) for column in run.columns]
    between = [column for column in list(table.columns)[min(places) : max(places)] if column not in run.columns]
    strays = [column for column in between if column in table.account.unused and not headings.series_in(between)]
    if strays or (not run.periods and (np.diff(run.numbers) != 1).any()):
        found = f"'{strays[0]}' stands among them" if strays else "their numbers have a gap"
        raise InputError(f"{table.name}: columns {run} are read as the usage, but {found}. Correct the headings.")
    return run.columns


def _likely_usage(traps: Table, captures: Table, roles: Roles) -> list[str]:
    free = traps.account.unused
    if slash := slash_column(traps):
        traps.account.use([slash], "oSCR's separator", "guess")
        columns = list(traps.columns)
        return [column for column in columns[columns.index(roles.traps_xy[1]) : columns.index(slash)] if column in free]
    for run in headings.series_in(free):
        is_named = means(run.stem, headings.USAGE)
        is_bare = run.stem in ("", "date") or means(run.stem, headings.EFFORT)
        if is_named or (len(run.columns) > 1 and is_bare and run.numbers[0] <= 1):
            return _whole_run(traps, run)
        if len(run.columns) > 1 and _captures_avoid_zeros(traps, run, captures, roles):
            return _whole_run(traps, run)
    return []


def _usage(traps: Table, captures: Table, config: DataConfig, roles: Roles) -> list[str]:
    if config.usage:
        name = config.usage[0]
        if name.lower().endswith((".csv", ".txt", ".tsv", ".xlsx")):
            raise InputError(
                f"data.usage names columns of the traps. For a file of its own, set data.operation: {name}."
            )
        run = [] if len(config.usage) > 1 or traps.find(name) else headings.run_named(traps.account.unused, name)
        return named(traps, run or config.usage, "usage", "usage")
    if columns := documented(traps, ("usage",), "usage"):
        return columns
    columns = _likely_usage(traps, captures, roles)
    return guessed(traps, columns, "usage", "usage", setting=headings.name_of_run(columns)) if columns else []


def _spells_by_contents(traps: Table, dated: list[str], date_order: str | None) -> tuple[list[str], list[str]]:
    """Columns of dates, two by two, as deployments and as spells out of action, which lie within the first pair."""
    if not dated or len(dated) % 2:
        return [], []
    cells = traps.stacked(dated, "date")
    for days in date_readings(cells.take(np.flatnonzero(~cells.missing("date"))), ["date"], date_order):
        spells = np.full(len(cells), np.nan)
        spells[~cells.missing("date")] = days
        first, last = spells.reshape(len(traps), -1, 2).T  # each (pairs, traps)
        if len(dated) == 2 and (first > last).sum() > 10 * (first < last).sum():
            return dated[::-1], []
        if (first > last).sum() > 0.1 * (first <= last).sum():
            continue
        inside = ~((first[1:] > last[0]) | (last[1:] > last[0]) | (last[1:] < first[0])).any(axis=1)
        is_out = np.repeat(np.append(False, inside), 2)
        return np.array(dated)[~is_out].tolist(), np.array(dated)[is_out].tolist()
    return [], []


def _likely_spells(traps: Table, config: DataConfig) -> tuple[list[str], list[str]]:
    """The columns of the deployments, and of the spells out of action."""
    free = traps.account.unused
    dated = [column for column in free if holds_dates(traps, column)]
    either = [column for column in free if column in dated or date_readings(traps, [column], config.date_order)]
    starts = meaning(either, headings.SET_UP)
    ends = meaning(either, headings.TAKEN_IN)
    problems = meaning(free, headings.PROBLEM)
    if not starts or len(starts) != len(ends):
        return _spells_by_contents(traps, [column for column in dated if column not in problems], config.date_order)
    deployment = [column for pair in zip(starts, ends, strict=True) for column in pair]
    others = [column for column in dated if column not in deployment + problems]
    if others and (found := _spells_by_contents(traps, deployment + others, config.date_order))[0]:
        return found
    return deployment, []


def _are_dated(files: Files, config: DataConfig, roles: Roles) -> bool:
    """Whether the occasions can be set against dates."""
    if config.occasion_length or not config.captures:
        return True
    if files.occasions:
        return any(holds_dates(files.occasions, column) for column in files.occasions.columns)
    return bool(date_readings(files.captures, roles.occasion, config.date_order))


def _operation(table: Table, traps: Table, config: DataConfig, roles: Roles) -> None:
    """The matrix has a column that names the traps, and every other but the stratum's key is an occasion."""
    roles.operation_key = stratum_key(table, config, roles)
    free = table.account.unused
    roles.operation_name = table.find(roles.traps_name) or free[0]
    table.account.use([roles.operation_name], "trap", "guess")
    if len(set(traps.each(roles.traps_name, canonical)) & set(free)) > len(free) / 2 and holds_dates(table, free[0]):
        raise InputError(f"{table.name} has a column for each trap. Turn it, so that each trap has a row.")
    run = max(headings.series_in(table.account.unused), key=lambda run: len(run.columns), default=None)
    roles.operation_usage = _whole_run(table, run) if run else table.account.unused
    others = [column for column in table.account.unused if column not in roles.operation_usage]
    for column in (column for column in others if headings.holds_marks(table, [column])):
        raise InputError(
            f"{table.name}: column '{column}' is not headed as the occasions {run} are. Correct it, or set "
            f"data.unused: {as_yaml([column])}."
        )
    if not roles.operation_usage:
        raise InputError(f"{table.name} needs a column for each occasion, and has only {listing(table.columns)}.")
    table.account.use(roles.operation_usage, "usage", "guess")


def decide_usage(files: Files, traps: Table, config: DataConfig, roles: Roles) -> None:
    given = [f"data.{key}" for key in ("usage", "deployment", "operation") if getattr(config, key)]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} each say when the traps were set. Keep one.")
    roles.deployment = named(traps, config.deployment, "deployment", "deployment")
    roles.out_of_action = named(traps, config.out_of_action, "out of action", "out_of_action")
    if files.operation:
        _operation(files.operation, traps, config, roles)
    elif not roles.deployment:
        roles.traps_usage = _usage(traps, files.captures, config, roles)
    out: list[str] = []
    if not (files.operation or roles.traps_usage or roles.deployment) and _are_dated(files, config, roles):
        deployment, out = _likely_spells(traps, config)
        if deployment:
            roles.deployment = guessed(traps, deployment, "deployment", "deployment", ", from first day to last")
    problems = meaning([column for column in traps.account.unused if column not in out], headings.PROBLEM)
    out += sorted(problems, key=headings.plain)  # each from before its to
    if roles.deployment and out and len(out) % 2 == 0 and not roles.out_of_action:
        roles.out_of_action = guessed(traps, out, "spells out of action", "out_of_action")
    if roles.out_of_action and not roles.deployment:
        raise InputError("data.out_of_action goes with data.deployment. Name the columns of the first and last days.")
