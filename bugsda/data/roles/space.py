"""The roles of the columns that say where: in the traps, the mask and the captures."""

import numpy as np

from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.formats import Files
from bugsda.data.headings import TRAP_COLUMNS, meaning
from bugsda.data.roles.choosing import Roles, documented, guessed, key_from_row_names, named, only, optional_key
from bugsda.data.roles.sessions import give_files_their_strata
from bugsda.data.roles.stakes import stake_names
from bugsda.data.table import Table, canonical, text_array, to_number
from bugsda.data.times import holds_dates
from bugsda.errors import InputError, listing

PROJECT = "Project them to metres, such as UTM; in R, sf::st_transform does that."


def _coordinates(table: Table, config: DataConfig) -> list[str]:
    """The columns for x and y, if it has them."""
    if config.coordinates and all(map(table.find, config.coordinates)):
        return named(table, config.coordinates, "coordinates", "coordinates")
    if table.find("x") and table.find("y"):
        table.account.use(columns := [table.need(name, "") for name in "xy"], "coordinates", "guess")
        return columns
    found = [meaning(table.account.unused, pattern) for pattern in headings.EAST_NORTH]
    if all(len(columns) == 1 for columns in found):
        return guessed(table, [columns[0] for columns in found], "coordinates", "coordinates")
    return []


def _needed_coordinates(table: Table, config: DataConfig) -> list[str]:
    if columns := _coordinates(table, config):
        return columns
    if len(degrees := meaning(table.columns, headings.DEGREES)) == 2:
        raise InputError(
            f"{table.name}: columns {listing(degrees)} are degrees, and x and y in metres are needed. {PROJECT}"
        )
    raise InputError(
        f"{table.name} has no columns {' and '.join(config.coordinates or 'xy')}. Name the two that hold the "
        f"coordinates with data.coordinates. Its columns are: {listing(table.columns)}."
    )


def _trap(table: Table, config: DataConfig, like: list[str]) -> list[str]:
    """`like` is the other table's column for it. data.trap may name either table's, so it never takes a tag."""
    column = table.find(config.trap) if config.trap else None
    if column and column in table.account.columns and table.account.columns[column].role not in ("tag", "occasion"):
        return named(table, column, "trap", "trap")
    return documented(table, (*map(str.casefold, like), *TRAP_COLUMNS), "trap")


def _naming_traps(captures: Table, traps: Table) -> list[str]:
    """The captures' columns that hold the values of a column that tells the traps apart.

    Numbers could do that by chance, so they need the same heading in both tables.
    """
    found = []
    for own in (column for column in traps.account.unused if 4 * len(traps.distinct(column)) > len(traps) > 2):
        names = set(traps.each(own, canonical))
        for column in captures.account.unused:
            cells = captures.distinct(column)[:1000]
            telling = column.casefold() == own.casefold() or np.isnan(to_number(cells[0]))
            if telling and len(cells) > 1 and np.mean([canonical(cell) in names for cell in cells]) > 0.8:
                found += [] if holds_dates(captures, column) else [column]
    return list(dict.fromkeys(found))


def _trap_names(table: Table, config: DataConfig, captures: Table, where: list[str]) -> str:
    """Under an unknown heading, it is the column that has all the captures' traps."""
    if columns := _trap(table, config, where):
        return columns[0]
    wanted = {name for column in where for name in captures.each(column, canonical)}
    holders = [column for column in table.account.unused if wanted and wanted <= set(table.each(column, canonical))]
    holders = [column for column in holders if column != table.row_names()]
    if len(holders) == 1 and len(wanted) > 2:  # the captures leave no doubt
        table.account.use(holders, "trap", "guess")
        return holders[0]
    if likely := holders or meaning(table.account.unused, f"{headings.TRAP}|id|name"):
        return only(table, meaning(likely, f"{headings.TRAP}|id|name") or likely, "trap", "trap")[0]
    if not key_from_row_names(table, "trap", "trap"):
        table.columns["trap"] = text_array(range(1, len(table) + 1))
        table.account.guess("no column names the traps, so they are numbered by row. data.trap names a column.")
    return "trap"


def stratum_key(table: Table, config: DataConfig, roles: Roles) -> list[str]:
    """Those of the stratum's columns that it has: with [site, year], one layout may serve a site's every year."""
    if len(config.stratum) > 1:
        return named(table, [name for name in config.stratum if table.find(name)], "stratum", "stratum")
    columns = optional_key(table, config)
    return documented(table, ("session",), "stratum") if roles.layout == "secr" and not columns else columns


def _secr_coordinates(captures: Table, traps: Table, roles: Roles) -> list[str]:
    """With no header, secr's fields 4 and 5 are x and y if they are the traps', and field 4 is no trap's name."""
    fields = list(captures.columns)[3:5]
    if roles.layout != "secr" or len(fields) < 2 or captures.account.columns[fields[0]].role != "trap":
        return []

    def points(table: Table, columns: list[str]) -> set[tuple[float, ...]]:
        return set(zip(*(np.round(table.each(column, to_number, float)) for column in columns), strict=True))

    cells, own = set(captures.each(fields[0], canonical)), points(captures, fields)
    if cells <= set(traps.each(roles.traps_name, canonical)) or 2 * len(own & points(traps, roles.traps_xy)) <= len(
        own
    ):
        return []
    captures.account.columns[fields[0]].role = "coordinates"
    captures.account.use(fields, "coordinates", "guess")
    captures.account.guess("fields 4 and 5 are read as the trap's x and y, as in secr's format XY.")
    return fields


def decide_space(files: Files, traps: Table, config: DataConfig, roles: Roles) -> None:
    captures = files.captures
    if config.coordinates and len(config.coordinates) != 2:
        raise InputError("data.coordinates takes two columns, as in [easting, northing].")
    if config.captures and roles.layout not in ("long", "secr"):
        raise InputError(
            f"{captures.name} is read as layout {roles.layout}, which does not say where animals were caught. With "
            "data.traps, give a row for each capture, with its id, occasion and trap."
        )
    if traps.files is not None and roles.stratum and not any(map(traps.find, [*config.stratum, "session"])):
        give_files_their_strata(files, traps, config, roles)
    roles.traps_key = stratum_key(traps, config, roles)
    roles.traps_xy = _needed_coordinates(traps, config)
    if config.trap and not (captures.find(config.trap) or traps.find(config.trap)):
        captures.need(config.trap, "the trap (data.trap)")
    roles.where = _trap(captures, config, [])
    likely = [] if roles.where else meaning(captures.account.unused, headings.TRAP) or _naming_traps(captures, traps)
    roles.traps_name = _trap_names(traps, config, captures, roles.where or likely[:1])
    if config.captures:
        roles.where = (
            _secr_coordinates(captures, traps, roles)
            or roles.where
            or _trap(captures, config, [roles.traps_name])
            or _coordinates(captures, config)
            or only(captures, likely, "trap", "trap")
        )
    if config.trap_grid and len(roles.where) == 1:
        traps.columns["trap"] = stake_names(config.trap_grid, captures, roles.where[0])
    if files.mask:
        roles.mask_key = stratum_key(files.mask, config, roles)
        roles.mask_xy = _needed_coordinates(files.mask, config)
