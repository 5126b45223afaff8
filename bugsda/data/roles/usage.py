"""The columns that say when each trap was set: its usage, its dates of deployment, or an operation matrix."""

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.formats import Files
from bugsda.data.headings import Series, meaning, means
from bugsda.data.roles.choosing import Roles, use_documented, use_guessed, use_named
from bugsda.data.roles.deployments import Spells, likely_spells
from bugsda.data.roles.space import use_partial_key
from bugsda.data.strata import joined
from bugsda.data.table import Table, canonical, to_flag, to_number
from bugsda.data.times import date_readings, holds_dates
from bugsda.errors import InputError, as_yaml, listing


def slash_column(traps: Table) -> str | None:
    """Return the column of slashes that stands between the usage and the covariates in oSCR's files."""
    return next((column for column in traps.columns if "/" in traps.distinct(column)[:2]), None)


def _trap_of_captures(traps: Table, captures: Table, roles: Roles) -> Array:
    """Return each capture's row of the traps, or NaN if they lack it."""
    key = [column for column in roles.traps_key if captures.find(column)]
    row_of_name = pd.Series(np.arange(len(traps))).groupby(joined(traps, [*key, roles.traps_name])).first()
    return row_of_name.reindex(joined(captures, [*captures.find_all(key), *roles.where])).to_numpy()


def _captures_avoid_zeros(traps: Table, run: Series, captures: Table, roles: Roles) -> bool:
    """Return whether so few captures fall where the run has a 0 or an NA that it must be the usage."""
    if len(roles.where) != 1 or len(roles.occasion) != 1 or len(captures) < 10:
        return False
    occasion = np.abs(captures.each(roles.occasion[0], to_number, float))  # secr's deaths are negative
    if not ((occasion >= 1) & (occasion <= len(run.columns))).all():
        return False
    usage = np.column_stack([traps.each(column, to_flag, float) for column in run.columns])  # (traps, occasions)
    unset = ~(usage > 0)
    trap = _trap_of_captures(traps, captures, roles)
    known = np.isfinite(trap)
    caught_in_unset = unset[trap[known].astype(int), occasion[known].astype(int) - 1].sum()
    by_chance = unset.mean() * known.sum()
    looks_like_usage = headings.holds_marks(traps, run.columns) and (means(run.stem, "x|v") or not unset.any())
    is_telling = by_chance >= 5 or looks_like_usage or means(run.stem, headings.OCCASION)
    return bool(is_telling and caught_in_unset <= 0.1 * by_chance)


def _whole_run(table: Table, run: Series) -> list[str]:
    """Return the run's columns, unless a slip in one heading has left a gap, which would move every later occasion."""
    columns = list(table.columns)
    positions = [columns.index(column) for column in run.columns]
    between = [column for column in columns[min(positions) : max(positions)] if column not in run.columns]
    strays = [column for column in between if column in table.account.unused]
    if strays and not headings.series_in(between):
        fault = f"'{strays[0]}' stands among them"
    elif not run.periods and (np.diff(run.numbers) != 1).any():
        fault = "their numbers have a gap"
    else:
        return run.columns
    raise InputError(f"{table.name}: columns {run} are read as the usage, but {fault}. Correct the headings.")


def _is_usage(traps: Table, run: Series, captures: Table, roles: Roles) -> bool:
    """Return whether these numbered columns are the usage, by their stem or by where the captures fall."""
    if means(run.stem, headings.USAGE):
        return True
    if len(run.columns) == 1:
        return False
    has_bare_stem = run.stem in ("", "date") or means(run.stem, headings.EFFORT)
    return (has_bare_stem and run.numbers[0] <= 1) or _captures_avoid_zeros(traps, run, captures, roles)


def _likely_usage(traps: Table, captures: Table, roles: Roles) -> list[str]:
    free = traps.account.unused
    if slash := slash_column(traps):
        traps.account.use([slash], "oSCR's separator", "guess")
        columns = list(traps.columns)
        _, y = roles.traps_xy
        return [column for column in columns[columns.index(y) : columns.index(slash)] if column in free]
    for run in headings.series_in(free):
        if _is_usage(traps, run, captures, roles):
            return _whole_run(traps, run)
    return []


def _use_named_usage(traps: Table, names: list[str]) -> list[str]:
    """Return the columns of data.usage, which lists them or gives their stem or their ends."""
    name = names[0]
    if name.lower().endswith((".csv", ".txt", ".tsv", ".xlsx")):
        raise InputError(f"data.usage names columns of the traps. For a file of its own, set data.operation: {name}.")
    if len(names) == 1 and not traps.find(name):
        names = headings.run_named(traps.account.unused, name) or names
    return use_named(traps, names, "usage", key="usage")


def _use_usage(traps: Table, captures: Table, config: DataConfig, roles: Roles) -> list[str]:
    if config.usage:
        return _use_named_usage(traps, config.usage)
    if columns := use_documented(traps, ("usage",), "usage"):
        return columns
    if columns := _likely_usage(traps, captures, roles):
        return use_guessed(traps, columns, "usage", key="usage", setting=headings.name_of_run(columns))
    return []


def _occasions_are_dated(files: Files, config: DataConfig, roles: Roles) -> bool:
    """Return whether the occasions can be set against dates."""
    if config.occasion_length or not config.captures:
        return True
    if files.occasions:
        return any(holds_dates(files.occasions, column) for column in files.occasions.columns)
    return bool(date_readings(files.captures, roles.occasion, config.date_order))


def _decide_operation(table: Table, traps: Table, config: DataConfig, roles: Roles) -> None:
    """Decide the matrix's column that names the traps. Every other but the stratum's key is an occasion."""
    roles.operation_key = use_partial_key(table, config, roles)
    free = table.account.unused
    roles.operation_name = table.find(roles.traps_name) or free[0]
    table.account.use([roles.operation_name], "trap", "guess")
    headed_by_traps = set(traps.each(roles.traps_name, canonical)) & set(free)
    if len(headed_by_traps) > len(free) / 2 and holds_dates(table, free[0]):
        raise InputError(f"{table.name} has a column for each trap. Turn it, so that each trap has a row.")
    rest = table.account.unused
    run = max(headings.series_in(rest), key=lambda run: len(run.columns), default=None)
    roles.operation_usage = _whole_run(table, run) if run else rest
    for column in rest:
        if column not in roles.operation_usage and headings.holds_marks(table, [column]):
            raise InputError(
                f"{table.name}: column '{column}' is not headed as the occasions {run} are. Correct it, or set "
                f"data.unused: {as_yaml([column])}."
            )
    if not roles.operation_usage:
        raise InputError(f"{table.name} needs a column for each occasion, and has only {listing(table.columns)}.")
    table.account.use(roles.operation_usage, "usage", "guess")


def _guess_spells(files: Files, traps: Table, config: DataConfig, roles: Roles) -> None:
    """Guess the deployments, if nothing else says when the traps were set, and any spells out of action."""
    likely = Spells([], [])
    is_settled = files.operation or roles.traps_usage or roles.deployment
    if not is_settled and _occasions_are_dated(files, config, roles):
        likely = likely_spells(traps, config.date_order)
    if likely.deployment:
        why = ", from first day to last"
        roles.deployment = use_guessed(traps, likely.deployment, "deployment", key="deployment", why=why)
    free = [column for column in traps.account.unused if column not in likely.out_of_action]
    problems = sorted(meaning(free, headings.PROBLEM), key=headings.plain)  # each from before its to
    out = likely.out_of_action + problems
    if roles.deployment and out and len(out) % 2 == 0 and not roles.out_of_action:
        roles.out_of_action = use_guessed(traps, out, "spells out of action", key="out_of_action")


def decide_usage(files: Files, traps: Table, config: DataConfig, roles: Roles) -> None:
    given = [f"data.{key}" for key in ("usage", "deployment", "operation") if getattr(config, key)]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} each say when the traps were set. Keep one.")
    roles.deployment = use_named(traps, config.deployment, "deployment", key="deployment")
    roles.out_of_action = use_named(traps, config.out_of_action, "out of action", key="out_of_action")
    if files.operation:
        _decide_operation(files.operation, traps, config, roles)
    elif not roles.deployment:
        roles.traps_usage = _use_usage(traps, files.captures, config, roles)
    _guess_spells(files, traps, config, roles)
    if roles.out_of_action and not roles.deployment:
        raise InputError("data.out_of_action goes with data.deployment. Name the columns of the first and last days.")
