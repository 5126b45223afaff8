"""The second step: the layout, and what each column is for. Every choice goes into the account."""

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
    documented,
    key_from_row_names,
    named,
    only,
    optional_key,
    stratum_columns,
)
from bugsda.data.roles.layouts import date_parts
from bugsda.data.roles.periods import period_key
from bugsda.data.roles.space import decide_space
from bugsda.data.roles.usage import decide_usage
from bugsda.data.table import Table
from bugsda.errors import InputError, suggestion

__all__ = ["Covariates", "Roles", "decide_roles", "key_from_row_names"]


def _strata_key(table: Table, config: DataConfig, keyed: bool) -> list[str]:
    """`keyed` says that the captures name their strata. Row numbers are the key only if nothing else could be."""
    if (names := table.row_names()) and len(config.stratum) == 1 and keyed:
        numbered = all(cell.isdecimal() for cell in table.columns[names])
        if not (numbered and (len(table) == 1 or meaning(table.columns, headings.STRATUM))):
            key_from_row_names(table, config.stratum[0], "stratum")
    columns = stratum_columns(table, config)
    if not columns and len(table) > 1:
        return [table.need("stratum", "the stratum (or name another with data.stratum)")]
    return columns


def _occasions(table: Table, config: DataConfig, periods: OpenConfig | None, roles: Roles) -> None:
    roles.occasions_key = optional_key(table, config)
    if periods and (columns := period_key(table, config, periods, roles)):
        roles.occasions_period = columns
        table.account.use(columns, "period", "config" if periods.period else "guess")
    elif config.occasion and all(map(table.find, listed(config.occasion))):
        roles.occasions_when = date_parts(columns := named(table, config.occasion, "occasion", "occasion")) or columns
    elif columns := documented(table, ("occasion", "date"), "occasion"):
        roles.occasions_when = columns
    elif roles.occasion and all(map(table.find, roles.occasion)):
        roles.occasions_when = [table.need(name, "") for name in roles.occasion]
        table.account.use(roles.occasions_when, "occasion", "guess")
    elif key_from_row_names(table, "occasion", "occasion"):
        roles.occasions_when = ["occasion"]
    elif likely := meaning(table.account.unused, headings.SECONDARY):
        roles.occasions_when = only(table, likely, "occasion", "occasion")
    else:
        purpose = "the occasion's number or date (or name another with data.occasion)"
        roles.occasions_when = [table.find("date") or table.need("occasion", purpose)]
        table.account.use(roles.occasions_when, "occasion", "guess")


def _effort(files: Files, config: DataConfig, roles: Roles) -> None:
    assert config.effort is not None
    by_stratum = files.strata or files.captures
    columns = headings.with_stem(by_stratum.columns, config.effort)
    if files.occasions and roles.occasions_when and files.occasions.find(config.effort):
        roles.occasions_effort = named(files.occasions, config.effort, "effort", "effort")[0]
    elif roles.occasion and files.captures.find(config.effort):
        roles.effort = named(files.captures, config.effort, "effort", "effort")[0]
    elif columns and not files.occasions:
        roles.effort_by_occasion = named(by_stratum, columns, "effort", "effort")
    else:
        raise InputError(
            f"data.effort: '{config.effort}' should be a column of the occasions table or of a log of captures, or "
            f"else the stem of the strata table's columns for each occasion, as {config.effort}1, {config.effort}2."
        )


def _set_aside(files: Files, name: str) -> None:
    """data.unused: a column, or the stem of numbered ones."""
    found = False
    for table in files.tables.values():
        columns = [column for column in table.columns if column.casefold() == name.casefold()]
        columns = columns or headings.run_named(table.columns, name)
        table.account.use(columns, UNUSED, "config")
        found = found or bool(columns)
    if not found:
        hint = suggestion(name, (column for table in files.tables.values() for column in table.columns), "There are")
        raise InputError(f"data.unused: no data file has a column '{name}'. {hint}")


def _covariates(files: Files, config: DataConfig, covariates: Covariates) -> None:
    """A name means the column of the coarsest table that has it, as in the formulas."""
    stated = config.n_occasions if isinstance(config.n_occasions, str) else None
    uses: list[tuple[str, str, Chooser]] = [
        (name, f"{section} covariate", "config") for name, section in covariates.items()
    ]
    if not isinstance(config.n_occasions, int):
        uses.append((stated or "n_occasions", "number of occasions", "config" if stated else "guess"))
    for name, role, chosen_by in uses:
        tables = (files.strata, files.occasions, files.traps, files.captures)
        homes = [table for table in tables if table and table.find(name)]
        for table in homes[:1]:
            table.account.use([table.need(name, role)], role, chosen_by)
        if files.traps and not homes:  # a covariate of each trap and occasion has a column for each occasion
            files.traps.account.use(headings.with_stem(files.traps.columns, name), role, chosen_by)


def _refuse_two_roles(table: Table, roles: Roles) -> None:
    """The first columns of a tag or a date may be shared, as the plot of [plot, tag] is."""
    own = {"tag": roles.tag[-1:], "occasion": roles.occasion[-1:], "trap": roles.where, "deaths": listed(roles.deaths)}
    for (role, columns), (other, theirs) in combinations(own.items(), 2):
        if shared := set(columns) & set(theirs):
            raise InputError(
                f"{table.name}: column '{shared.pop()}' is read both as the {role} and as the {other}. Give each its "
                "own column, with data.id, data.occasion, data.trap and data.deaths."
            )


def decide_roles(files: Files, config: DataConfig, covariates: Covariates, periods: OpenConfig | None) -> Roles:
    roles = Roles()
    for name in config.unused:
        _set_aside(files, name)
    if config.captures:
        decide_captures(files, config, covariates, roles, is_open=periods is not None)
    if files.strata:
        roles.strata_key = _strata_key(files.strata, config, bool(roles.stratum) or not config.captures)
    if files.occasions:
        _occasions(files.occasions, config, periods, roles)
    if files.traps:
        decide_space(files, files.traps, config, roles)
    if config.effort:
        _effort(files, config, roles)
    _covariates(files, config, covariates)
    if files.traps:
        decide_usage(files, files.traps, config, roles)
    _refuse_two_roles(files.captures, roles)
    for table in files.tables.values():
        if (names := table.row_names()) in table.account.unused and not means(names, "x"):
            table.account.use([names], ROW_NAMES, "guess")
    return roles
