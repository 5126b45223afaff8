"""The roles of the columns that say where: in the traps, the mask and the captures."""

import numpy as np

from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.formats import Files
from bugsda.data.headings import TRAP_COLUMNS, meaning
from bugsda.data.roles.choosing import Roles, documented, guessed, key_from_row_names, named, only, optional_key
from bugsda.data.table import Table, canonical, text_array, to_number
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
        f"coordinates, in metres, with data.coordinates. Its columns are: {listing(table.columns)}."
    )


def _trap(table: Table, config: DataConfig, like: list[str]) -> list[str]:
    """`like` is the other table's column for it."""
    if config.trap and table.find(config.trap):
        return named(table, config.trap, "trap", "trap")
    return documented(table, (*map(str.casefold, like), *TRAP_COLUMNS), "trap")


def _trap_names(table: Table, config: DataConfig, captures: Table, where: list[str]) -> str:
    """Under an unknown heading, it is the column that has all the captures' traps."""
    if columns := _trap(table, config, where):
        return columns[0]
    wanted = {name for column in where for name in captures.each(column, canonical)}
    holders = [column for column in table.account.unused if wanted and wanted <= set(table.each(column, canonical))]
    likely = meaning(table.account.unused, f"{headings.TRAP}|id|name")
    if likely := [column for column in holders if column != table.row_names()] or likely:
        return only(table, meaning(likely, f"{headings.TRAP}|id|name") or likely, "trap", "trap")[0]
    if not key_from_row_names(table, "trap", "trap"):
        table.columns["trap"] = text_array(range(1, len(table) + 1))
        table.account.guess("no column names the traps, so they are numbered by row. data.trap names a column.")
    return "trap"


def _key(table: Table, config: DataConfig, roles: Roles) -> list[str]:
    """Those of the stratum's columns that it has: with [site, year], one layout may serve a site's every year."""
    if len(config.stratum) > 1:
        return named(table, [name for name in config.stratum if table.find(name)], "stratum", "stratum")
    return optional_key(table, config) or documented(table, ("session",) * (roles.layout == "secr"), "stratum")


def _usage(table: Table, config: DataConfig) -> list[str]:
    runs = headings.series_in(table.account.unused)
    if config.usage:
        stems = [run.columns for run in runs if [run.stem] == list(map(headings.plain, config.usage))]
        return named(table, stems[0] if stems and not table.find(config.usage[0]) else config.usage, "usage", "usage")
    if columns := documented(table, ("usage",), "usage"):
        return columns
    runs = [run for run in runs if headings.means(run.stem, headings.USAGE)]
    return guessed(table, runs[0].columns, "usage", "usage") if runs else []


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
    roles.traps_key, roles.traps_xy = _key(traps, config, roles), _needed_coordinates(traps, config)
    if config.trap and not (captures.find(config.trap) or traps.find(config.trap)):
        captures.need(config.trap, "the trap (data.trap)")
    roles.where = _trap(captures, config, [])
    roles.traps_usage, likely = _usage(traps, config), meaning(captures.account.unused, headings.TRAP)
    roles.traps_name = _trap_names(traps, config, captures, roles.where or likely[:1])
    if config.captures:
        roles.where = (
            _secr_coordinates(captures, traps, roles)
            or roles.where
            or _trap(captures, config, [roles.traps_name])
            or _coordinates(captures, config)
            or only(captures, likely, "trap", "trap")
        )
    if files.mask:
        roles.mask_key, roles.mask_xy = _key(files.mask, config, roles), _needed_coordinates(files.mask, config)
