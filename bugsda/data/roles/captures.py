"""The roles of the captures table's columns."""

import numpy as np

from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.account import UNUSED, Chooser
from bugsda.data.formats import Files, listed
from bugsda.data.formats.mark import FREQUENCY
from bugsda.data.headings import (
    FREQUENCY_COLUMNS,
    HISTORY_COLUMNS,
    ID_COLUMNS,
    OCCASION_COLUMNS,
    Series,
    meaning,
    means,
)
from bugsda.data.roles.choosing import (
    Covariates,
    Roles,
    documented,
    guessed,
    key_from_row_names,
    named,
    only,
    stratum_columns,
)
from bugsda.data.roles.layouts import choose_layout, date_parts, repeats
from bugsda.data.table import Table, text_array, to_number
from bugsda.data.times import holds_dates
from bugsda.errors import InputError, listing


def _tag(table: Table, stratum: list[str]) -> list[str]:
    """The tag of a log of captures. A column that only numbers the rows yields to one that shows recaptures."""
    candidates = meaning(table.account.unused, headings.TAG)
    usual = table.find(*(name for name in ID_COLUMNS if name in map(str.casefold, candidates)))
    if len(candidates) < 2:
        return documented(table, ID_COLUMNS, "tag", "id") or only(table, candidates, "tag", "id")
    recaptured = [column for column in candidates if repeats(table, column, stratum)]
    if usual and (usual in recaptured or not recaptured):
        others = listing(column for column in candidates if column != usual)
        return guessed(table, [usual], "tag", "id", f", and not {others}")
    if usual and len(recaptured) == 1:
        return guessed(table, recaptured, "tag", "id", f", since '{usual}' never repeats")
    return only(table, recaptured or candidates, "tag", "id")


def _occasion(table: Table, config: DataConfig, role: str) -> list[str]:
    if config.occasion:
        columns = named(table, config.occasion, role, "occasion")
        return date_parts(columns) or columns
    free = table.account.unused
    passes = meaning(free, headings.PASS)
    if role == "pass" and passes:
        return only(table, passes, role, "occasion")
    if columns := documented(table, OCCASION_COLUMNS, role, "occasion"):
        return columns
    if parts := date_parts(list(table.columns)):
        return guessed(table, parts, role, "occasion")
    dated = [column for column in free if holds_dates(table, column)]
    if role == "pass" and not meaning(free, headings.OCCASION):
        raise InputError(
            f"{table.name}: which of {listing(table.columns)} give the passes? List a column for each pass in "
            "data.occasion_columns, or name the one that numbers them with data.occasion."
        )
    return only(table, meaning(free, headings.OCCASION) or passes or dated, role, "occasion")


def _named_run(table: Table, names: list[str], role: str) -> list[str]:
    """data.occasion_columns: the columns in order, or their common stem."""
    run = headings.run_named(table.account.unused, names[0]) if len(names) == 1 else []
    columns = named(table, run or names, role, "occasion_columns")
    if len(set(columns)) < len(columns):
        raise InputError("data.occasion_columns names a column twice. List each once, in the order of the occasions.")
    return columns


def _run(table: Table, covariates: Covariates, layout: str) -> Series | None:
    """The numbered columns of a wide table or of removal counts."""
    runs = headings.series_in(table.account.unused)
    for stem in ("y", "pass", "removal") if layout == "wide" else ("pass", "removal", "y"):
        if found := [run for run in runs if run.stem == stem]:
            return found[0]
    modelled = {name.casefold() for name in covariates}
    free = [column for column in table.account.unused if column.casefold() not in modelled]
    runs = [run for run in headings.series_in(free) if len(run.columns) > 1 and not means(run.stem, headings.EFFORT)]
    if layout == "wide":
        runs = headings.history_like(table, free) or runs
    else:
        runs = [run for run in runs if headings.holds_counts(table, run.columns)]
        others = [] if meaning(free, headings.PASS) else runs  # beside a column of passes, they are measurements
        runs = [run for run in runs if means(run.stem, headings.CATCH)] or others
    if len(runs) > 1:
        raise InputError(
            f"{table.name}: the occasions could be columns {' or '.join(map(str, runs))}. "
            "Name them with data.occasion_columns."
        )
    return runs[0] if runs else None


def _occasion_columns(table: Table, run: Series, role: str, is_open: bool) -> list[str]:
    """Their numbers must have no gaps, unless an open study's are years or give its periods."""
    robust = headings.in_periods(run.columns)
    if robust and is_open:
        return guessed(table, robust.columns, role, "occasion_columns")
    first = 1 if 0 < run.numbers[0] < 10 else run.numbers[0]  # a year, or Python's 0, is a start too
    usual = run.stem in ("y", "pass", "removal") and first == 1
    may_have_gaps = is_open and first >= 100 and len(set(run.numbers)) == len(run.numbers)
    for expected, (number, column) in enumerate(zip(run.numbers, run.columns, strict=True), first):
        if number == expected or may_have_gaps:
            continue
        advice = "If they give a period and then an occasion, add the section `open` for the robust design. "
        if is_open:
            advice = "For the robust design, also give the periods, with zeros in open.intervals or with open.period. "
        raise InputError(
            f"{table.name}: column '{column}' stands where occasion {expected} should. Number the occasions from 1 "
            "without gaps or repeats, or list their columns in order in data.occasion_columns. "
            f"{advice if robust or is_open else ''}".strip()
        )
    if not usual:
        return guessed(table, run.columns, role, "occasion_columns")
    columns = [table.need(column, role) for column in run.columns]
    table.account.use(columns, role, "guess")
    return columns


def _history(table: Table, config: DataConfig, covariates: Covariates, layout: str, is_open: bool) -> list[str]:
    """The columns that hold a row's history or counts. None in a table with a row for each occasion."""
    if layout == "counts":
        return documented(table, ("y",), "times caught") or [table.need("y", "the number of times caught")]
    if layout == "history":
        columns = named(table, config.history, "history", "history") or documented(table, HISTORY_COLUMNS, "history")
        return columns or only(table, headings.history_strings(table, table.account.unused), "history", "history")
    role = "occasions" if layout == "wide" else "passes"
    if config.occasion_columns:
        return _named_run(table, config.occasion_columns, role)
    by_row = layout == "removals" and config.occasion and all(map(table.find, listed(config.occasion)))
    if not by_row and (run := _run(table, covariates, layout)):
        return _occasion_columns(table, run, role, is_open)
    if layout == "wide":
        raise InputError(
            f"{table.name} has no numbered columns for the occasions, such as y1, y2, ... Name them with "
            f"data.occasion_columns. Its columns are: {listing(table.columns, 30)}."
        )
    return []


def _frequency(table: Table, config: DataConfig, roles: Roles) -> str | None:
    if config.frequency and config.frequency.casefold() == "none" and not table.find("none"):
        table.account.use(meaning(table.account.unused, headings.COUNT), UNUSED, "config")
        return None
    counted = roles.layout in ("wide", "history", "counts") or (roles.layout == "removals" and roles.occasion)
    if config.frequency and not (counted or config.is_spatial):
        raise InputError(f"{table.name} has layout {roles.layout}, where data.frequency has no meaning. Remove it.")
    if config.frequency or not counted:
        return next(iter(named(table, config.frequency, "frequency", "frequency")), None)
    role = "number of animals in a row"
    if roles.occasion:
        found, keys = meaning(table.account.unused, headings.COUNT), roles.stratum + roles.occasion
        found = [column for column in found if not headings.numbers_the_rows(table, column, keys)]
        return only(table, found, role, "frequency")[0] if found else None
    found = documented(table, FREQUENCY_COLUMNS, role)
    if found and not roles.tag:  # beside tags it is in doubt, and `init` must not write it down as settled
        guessed(table, found, role, "frequency")
    return found[0] if found else None


def _per_animal(table: Table, name: str, roles: Roles) -> list[str]:
    columns = headings.with_stem(table.columns, name)
    if roles.layout in ("long", "secr"):
        return named(table, name, "one value for each animal", "per_animal")
    if columns and not table.find(name):
        return named(table, columns, "one value for each animal", "per_animal")
    raise InputError(
        f"data.per_animal: {table.name} has one row for each animal, and no columns {name}1, {name}2, ... "
        f"to choose among. Remove '{name}' there."
    )


def _layout(files: Files, config: DataConfig, roles: Roles) -> None:
    """The layout, and the stratum's key, which helps to tell it and may follow from it."""
    table, key = files.captures, config.stratum[0]
    may_be_row_names = len(config.stratum) == 1 and not table.find(key) and table.row_names()
    roles.stratum = [] if may_be_row_names else stratum_columns(table, config)
    roles.layout = files.program or config.layout or choose_layout(table, config, roles.stratum)
    table.account.settings["layout"] = roles.layout
    if roles.layout == "counts" and not table.find("stratum") and (g := documented(table, ("g",), "stratum")):
        table.columns["stratum"] = table.columns[g[0]]  # the paper's name for it
    if files.groups and files.strata and list(files.groups.columns[key]) == ["all"]:
        roles.stratum = []
    elif may_be_row_names or roles.layout == "counts":
        by_pass = roles.layout == "removals" and any(len(run.columns) > 1 for run in headings.series_in(table.columns))
        if by_pass and len(table) > 1 and not meaning(table.columns, headings.STRATUM):
            key_from_row_names(table, key, "stratum")
        roles.stratum = stratum_columns(table, config)


def _rows_as_strata(table: Table, config: DataConfig, passes: list[str]) -> list[str]:
    """A bare matrix of counts, as unmarked takes it, has a site in each row."""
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
    table, deaths = files.captures, config.deaths
    roles.all_removed = isinstance(deaths, str) and deaths.casefold() == "all" and not table.find("all")
    if deaths and not roles.all_removed:
        roles.deaths = named(table, deaths if isinstance(deaths, str) else list(deaths), "deaths", "deaths")[0]
    if config.frequency and table.find(config.frequency):  # before the guesses, which could take it for an occasion
        named(table, config.frequency, "frequency", "frequency")
    roles.caught = next(iter(named(table, config.caught, "caught flag", "caught")), None)
    _layout(files, config, roles)
    by: Chooser = "config" if config.layout else "guess"
    if roles.layout == "mark":
        roles.history, roles.frequency = ["history"], FREQUENCY
        table.account.use(roles.history, "history", by)
    elif roles.layout == "secr":
        roles.tag, roles.occasion = ["id"], ["occasion"]
        table.account.use(roles.tag, "tag", by)
        table.account.use(roles.occasion, "occasion", by)
    else:
        roles.tag = named(table, config.id, "tag", "id")
        roles.history = [] if roles.layout == "long" else _history(table, config, covariates, roles.layout, is_open)
        if not roles.history:
            roles.occasion = _occasion(table, config, "occasion" if roles.layout == "long" else "pass")
        if roles.layout == "long":
            roles.tag = roles.tag or _tag(table, roles.stratum)
        elif roles.layout != "removals" or roles.occasion:
            roles.tag = roles.tag or documented(table, ID_COLUMNS, "tag")
    if roles.layout == "removals" and roles.history and not roles.stratum:
        roles.stratum = _rows_as_strata(table, config, roles.history)
    roles.frequency = roles.frequency or _frequency(table, config, roles)
    if roles.layout == "removals" and not (config.layout or meaning(roles.history, r"(pass|removal)\d+")):
        table.account.guess("it is read as removals, in which no animal was released. data.layout settles it.")
    roles.per_animal = {name: _per_animal(table, name, roles) for name in config.per_animal}
