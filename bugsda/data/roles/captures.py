"""The roles of the captures table's columns. Each `_use_` function enters its choice in the account, and returns it."""

import numpy as np

from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.account import UNUSED, Chooser
from bugsda.data.formats import Files
from bugsda.data.formats.mark import FREQUENCY
from bugsda.data.headings import FREQUENCY_COLUMNS, ID_COLUMNS, OCCASION_COLUMNS, meaning
from bugsda.data.roles.choosing import (
    Covariates,
    Roles,
    key_from_row_names,
    stratum_columns,
    use_documented,
    use_guessed,
    use_named,
    use_sole_candidate,
)
from bugsda.data.roles.histories import use_history
from bugsda.data.roles.layouts import choose_layout, date_parts, repeats
from bugsda.data.table import Table, text_array, to_number
from bugsda.data.times import holds_dates
from bugsda.errors import InputError, listing


def _use_tag_of_log(table: Table, stratum: list[str]) -> list[str]:
    """Return the tag of a log of captures. A column that only numbers the rows yields to one that shows recaptures."""
    candidates = meaning(table.account.unused, headings.TAG)
    in_lower_case = {column.casefold() for column in candidates}
    usual = table.find(*(name for name in ID_COLUMNS if name in in_lower_case))
    if len(candidates) < 2:
        documented = use_documented(table, ID_COLUMNS, "tag", key="id")
        return documented or [use_sole_candidate(table, candidates, "tag", key="id")]
    recaptured = [column for column in candidates if repeats(table, column, stratum)]
    if usual and (usual in recaptured or not recaptured):
        others = listing(column for column in candidates if column != usual)
        return use_guessed(table, [usual], "tag", key="id", why=f", and not {others}")
    if usual and len(recaptured) == 1:
        return use_guessed(table, recaptured, "tag", key="id", why=f", since '{usual}' never repeats")
    return [use_sole_candidate(table, recaptured or candidates, "tag", key="id")]


def _use_occasion(table: Table, config: DataConfig, role: str) -> list[str]:
    """Return the columns that give each row's occasion. `role` is occasion, or for removals pass."""
    if config.occasion:
        columns = use_named(table, config.occasion, role, key="occasion")
        return date_parts(columns) or columns
    free = table.account.unused
    passes = meaning(free, headings.PASS)
    if role == "pass" and passes:
        return [use_sole_candidate(table, passes, role, key="occasion")]
    if columns := use_documented(table, OCCASION_COLUMNS, role, key="occasion"):
        return columns
    if parts := date_parts(list(table.columns)):
        return use_guessed(table, parts, role, key="occasion")
    dated = [column for column in free if holds_dates(table, column)]
    occasions = meaning(free, headings.OCCASION)
    if role == "pass" and not occasions:
        raise InputError(
            f"{table.name}: which of {listing(table.columns)} give the passes? List a column for each pass in "
            "data.occasion_columns, or name the one that numbers them with data.occasion."
        )
    return [use_sole_candidate(table, occasions or passes or dated, role, key="occasion")]


def _use_likely_frequency(table: Table, roles: Roles) -> str | None:
    role = "number of animals in a row"
    if roles.occasion:
        keys = roles.stratum + roles.occasion
        counts = meaning(table.account.unused, headings.COUNT)
        counts = [column for column in counts if not headings.numbers_the_rows(table, column, keys)]
        return use_sole_candidate(table, counts, role, key="frequency") if counts else None
    found = use_documented(table, FREQUENCY_COLUMNS, role)
    if found and not roles.tag:  # beside tags it is in doubt, and `init` must not write it down as settled
        use_guessed(table, found, role, key="frequency")
    return found[0] if found else None


def _use_frequency(table: Table, config: DataConfig, roles: Roles) -> str | None:
    """Return the column that says how many animals a row stands for, if there is one."""
    name = config.frequency
    if name and name.casefold() == "none" and not table.find("none"):
        table.account.use(meaning(table.account.unused, headings.COUNT), UNUSED, "config")
        return None
    can_count = roles.layout in ("wide", "history", "counts") or (roles.layout == "removals" and roles.occasion)
    if name and not (can_count or config.is_spatial):
        raise InputError(f"{table.name} has layout {roles.layout}, where data.frequency has no meaning. Remove it.")
    if can_count and not name:
        return _use_likely_frequency(table, roles)
    columns = use_named(table, name, "frequency", key="frequency")
    return columns[0] if columns else None


def _use_per_animal(table: Table, name: str, roles: Roles) -> list[str]:
    """Return the columns of an entry of data.per_animal: one in a log, and else one for each occasion."""
    role = "one value for each animal"
    if roles.layout in ("long", "secr"):
        return use_named(table, name, role, key="per_animal")
    numbered = headings.with_stem(table.columns, name)
    if numbered and not table.find(name):
        return use_named(table, numbered, role, key="per_animal")
    raise InputError(
        f"data.per_animal: {table.name} has one row for each animal, and no columns {name}1, {name}2, ... "
        f"to choose among. Remove '{name}' there."
    )


def _decide_named_columns(table: Table, config: DataConfig, roles: Roles) -> None:
    """Take the columns that only the config can name, before the guesses, which could take them for occasions."""
    deaths = config.deaths
    roles.all_removed = isinstance(deaths, str) and deaths.casefold() == "all" and not table.find("all")
    if deaths and not roles.all_removed:
        names = deaths if isinstance(deaths, str) else list(deaths)
        roles.deaths = use_named(table, names, "deaths", key="deaths")[0]
    if config.frequency and table.find(config.frequency):
        use_named(table, config.frequency, "frequency", key="frequency")
    if config.caught is not None:
        [roles.caught] = use_named(table, config.caught, "caught flag", key="caught")


def _has_a_site_in_each_row(table: Table, layout: str) -> bool:
    """Return whether the table is of removals, with a column for each pass and none that could name the stratum."""
    by_pass = layout == "removals" and headings.runs_in(table.columns)
    return bool(by_pass and len(table) > 1 and not meaning(table.columns, headings.STRATUM))


def _decide_layout(files: Files, config: DataConfig, roles: Roles) -> None:
    """Decide the layout, and the stratum's key, which helps to tell it and may follow from it."""
    table = files.captures
    key = config.stratum[0]
    may_be_row_names = len(config.stratum) == 1 and not table.find(key) and table.row_names()
    roles.stratum = [] if may_be_row_names else stratum_columns(table, config)
    roles.layout = files.program or config.layout or choose_layout(table, config, roles.stratum)
    table.account.settings["layout"] = roles.layout
    if roles.layout == "counts" and not table.find("stratum"):
        for column in use_documented(table, ("g",), "stratum"):  # the paper's name for it
            table.columns["stratum"] = table.columns[column]
    if files.groups and files.strata and list(files.groups.columns[key]) == ["all"]:
        roles.stratum = []
    elif may_be_row_names or roles.layout == "counts":
        if _has_a_site_in_each_row(table, roles.layout):
            key_from_row_names(table, key, "stratum")
        roles.stratum = stratum_columns(table, config)


def _decide_fixed_columns(table: Table, config: DataConfig, roles: Roles) -> None:
    """Give their roles to the columns that MARK's or secr's format fixes."""
    chosen_by: Chooser = "config" if config.layout else "guess"
    if roles.layout == "mark":
        roles.history = ["history"]
        roles.frequency = FREQUENCY
        table.account.use(roles.history, "history", chosen_by)
    else:
        roles.tag = ["id"]
        roles.occasion = ["occasion"]
        table.account.use(roles.tag, "tag", chosen_by)
        table.account.use(roles.occasion, "occasion", chosen_by)


def _decide_headed_columns(
    table: Table, config: DataConfig, covariates: Covariates, roles: Roles, is_open: bool
) -> None:
    """Decide the tag, and the history or else the occasion, from the config and the headings."""
    roles.tag = use_named(table, config.id, "tag", key="id")
    roles.history = use_history(table, config, covariates, roles.layout, is_open)
    if not roles.history:
        roles.occasion = _use_occasion(table, config, "occasion" if roles.layout == "long" else "pass")
    if roles.tag:
        return
    if roles.layout == "long":
        roles.tag = _use_tag_of_log(table, roles.stratum)
    elif roles.layout != "removals" or roles.occasion:
        roles.tag = use_documented(table, ID_COLUMNS, "tag")


def _use_rows_as_strata(table: Table, config: DataConfig, passes: list[str]) -> list[str]:
    """Return a key that numbers the rows, if the table is a bare matrix of counts by site, as unmarked takes it."""
    told_apart = meaning(table.columns, f"{headings.TRAIT}|{headings.STRATUM}|{headings.SEASON}|stratum")
    counts = np.nansum([table.each(column, to_number, float) for column in passes], axis=0)
    if told_apart or config.filter or len(table) == 1 or (counts == 1).all():
        return []
    table.columns["stratum"] = text_array(range(1, len(table) + 1))
    table.account.guess(
        "no column is the stratum, so each row is read as one, by its number. data.stratum names a key."
    )
    return ["stratum"]


def decide_captures(files: Files, config: DataConfig, covariates: Covariates, roles: Roles, is_open: bool) -> None:
    """Fill in the layout and the roles of the captures' columns, but for the trap and the effort."""
    table = files.captures
    _decide_named_columns(table, config, roles)
    _decide_layout(files, config, roles)
    if roles.layout in ("mark", "secr"):
        _decide_fixed_columns(table, config, roles)
    else:
        _decide_headed_columns(table, config, covariates, roles, is_open)
    if roles.layout == "removals" and roles.history and not roles.stratum:
        roles.stratum = _use_rows_as_strata(table, config, roles.history)
    roles.frequency = roles.frequency or _use_frequency(table, config, roles)
    if roles.layout == "removals" and not (config.layout or meaning(roles.history, r"(pass|removal)\d+")):
        table.account.guess("it is read as removals, in which no animal was released. data.layout settles it.")
    roles.per_animal = {name: _use_per_animal(table, name, roles) for name in config.per_animal}
