"""The second step: the layout, and what each column is for. Every choice goes into the account.

The order of the choices matters, since a guess takes only columns that nothing uses yet.
"""

from itertools import combinations

from bugsda.config import DataConfig, OpenConfig
from bugsda.data import headings
from bugsda.data.account import ROW_NAMES, UNUSED, Chooser
from bugsda.data.formats import Files, listed
from bugsda.data.headings import meaning, means
from bugsda.data.roles.captures import decide_captures
from bugsda.data.roles.choosing import (
    Covariates,
    Roles,
    has_all,
    key_from_row_names,
    optional_key,
    stratum_columns,
    use_documented,
    use_named,
    use_sole_candidate,
)
from bugsda.data.roles.layouts import date_parts
from bugsda.data.roles.periods import period_key
from bugsda.data.roles.space import decide_space
from bugsda.data.roles.usage import decide_usage
from bugsda.data.table import Table
from bugsda.errors import InputError, suggestion

__all__ = ["Covariates", "Roles", "decide_roles", "key_from_row_names"]


def _row_names_could_be_strata(table: Table) -> bool:
    """Return whether the strata table has row names that could be its key. Row numbers are only if nothing else is."""
    names = table.row_names()
    if not names:
        return False
    are_numbers = all(cell.isdecimal() for cell in table.columns[names])
    needs_no_numbers = len(table) == 1 or meaning(table.columns, headings.STRATUM)
    return not (are_numbers and needs_no_numbers)


def _strata_key(table: Table, config: DataConfig, roles: Roles) -> list[str]:
    needs_key = roles.stratum or not config.captures
    if needs_key and len(config.stratum) == 1 and _row_names_could_be_strata(table):
        key_from_row_names(table, config.stratum[0], "stratum")
    columns = stratum_columns(table, config)
    if not columns and len(table) > 1:
        return [table.need("stratum", "the stratum (or name another with data.stratum)")]
    return columns


def _occasions_when(table: Table, config: DataConfig, roles: Roles) -> list[str]:
    """Return the columns of the occasions table that give each occasion's number or date."""
    if has_all(table, listed(config.occasion)):
        columns = use_named(table, config.occasion, "occasion", key="occasion")
        return date_parts(columns) or columns
    if columns := use_documented(table, ("occasion", "date"), "occasion"):
        return columns
    if has_all(table, roles.occasion):
        columns = table.find_all(roles.occasion)
        table.account.use(columns, "occasion", "guess")
        return columns
    if key_from_row_names(table, "occasion", "occasion"):
        return ["occasion"]
    if likely := meaning(table.account.unused, headings.SECONDARY):
        return [use_sole_candidate(table, likely, "occasion", key="occasion")]
    purpose = "the occasion's number or date (or name another with data.occasion)"
    column = table.find("date") or table.need("occasion", purpose)
    table.account.use([column], "occasion", "guess")
    return [column]


def _decide_occasions(table: Table, config: DataConfig, periods: OpenConfig | None, roles: Roles) -> None:
    roles.occasions_key = optional_key(table, config)
    if periods:
        roles.occasions_period = period_key(table, config, periods, roles)
        table.account.use(roles.occasions_period, "period", "config" if periods.period else "guess")
    if not roles.occasions_period:
        roles.occasions_when = _occasions_when(table, config, roles)


def _decide_effort(files: Files, name: str, roles: Roles) -> None:
    by_stratum = files.strata or files.captures
    numbered = headings.with_stem(by_stratum.columns, name)
    if files.occasions and roles.occasions_when and files.occasions.find(name):
        [roles.occasions_effort] = use_named(files.occasions, name, "effort", key="effort")
    elif roles.occasion and files.captures.find(name):
        [roles.effort] = use_named(files.captures, name, "effort", key="effort")
    elif numbered and not files.occasions:
        roles.effort_by_occasion = use_named(by_stratum, numbered, "effort", key="effort")
    else:
        raise InputError(
            f"data.effort: '{name}' should be a column of the occasions table or of a log of captures, or "
            f"else the stem of the strata table's columns for each occasion, as {name}1, {name}2."
        )


def _set_aside(files: Files, name: str) -> None:
    """Keep an entry of data.unused from every guess. It is a column, or the stem of numbered ones."""
    found = False
    for table in files.tables.values():
        columns = [column for column in table.columns if column.casefold() == name.casefold()]
        columns = columns or headings.run_named(table.columns, name)
        table.account.use(columns, UNUSED, "config")
        found = found or bool(columns)
    if not found:
        hint = suggestion(name, (column for table in files.tables.values() for column in table.columns), "There are")
        raise InputError(f"data.unused: no data file has a column '{name}'. {hint}")


def _use_in_coarsest_table(files: Files, name: str, role: str, chosen_by: Chooser) -> None:
    """Give the role to this column of the coarsest table that has it, which is the one that a formula means."""
    tables = (files.strata, files.occasions, files.traps, files.captures)
    homes = [table for table in tables if table and table.find(name)]
    if homes:
        homes[0].account.use([homes[0].need(name, role)], role, chosen_by)
    elif files.traps:  # a covariate of each trap and occasion has a column for each occasion
        files.traps.account.use(headings.with_stem(files.traps.columns, name), role, chosen_by)


def _use_covariates(files: Files, config: DataConfig, covariates: Covariates) -> None:
    """Account for the columns that the formulas use, and for any that gives the number of occasions."""
    for name, section in covariates.items():
        _use_in_coarsest_table(files, name, f"{section} covariate", "config")
    if isinstance(config.n_occasions, int):
        return
    if config.n_occasions:
        _use_in_coarsest_table(files, config.n_occasions, "number of occasions", "config")
    else:
        _use_in_coarsest_table(files, "n_occasions", "number of occasions", "guess")


def _refuse_two_roles(table: Table, roles: Roles) -> None:
    """Refuse a column with two roles. The first columns of a tag or a date may be shared, as in [plot, tag]."""
    own = {"tag": roles.tag[-1:], "occasion": roles.occasion[-1:], "trap": roles.where, "deaths": listed(roles.deaths)}
    for role, other in combinations(own, 2):
        if shared := set(own[role]) & set(own[other]):
            raise InputError(
                f"{table.name}: column '{shared.pop()}' is read both as the {role} and as the {other}. Give each its "
                "own column, with data.id, data.occasion, data.trap and data.deaths."
            )


def _use_row_names(table: Table) -> None:
    """Account for row names that nothing else uses. A column X could be a coordinate, and stays unused."""
    names = table.row_names()
    if names in table.account.unused and not means(names, "x"):
        table.account.use([names], ROW_NAMES, "guess")


def decide_roles(files: Files, config: DataConfig, covariates: Covariates, periods: OpenConfig | None) -> Roles:
    roles = Roles()
    for name in config.unused:
        _set_aside(files, name)
    if config.captures:
        decide_captures(files, config, covariates, roles, is_open=periods is not None)
    if files.strata:
        roles.strata_key = _strata_key(files.strata, config, roles)
    if files.occasions:
        _decide_occasions(files.occasions, config, periods, roles)
    if files.traps:
        decide_space(files, files.traps, config, roles)
    if config.effort:
        _decide_effort(files, config.effort, roles)
    _use_covariates(files, config, covariates)
    if files.traps:
        decide_usage(files, files.traps, config, roles)
    _refuse_two_roles(files.captures, roles)
    for table in files.tables.values():
        _use_row_names(table)
    return roles
