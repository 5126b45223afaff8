"""The roles of the columns that say where: in the traps, the mask and the captures."""

import numpy as np

from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.formats import Files
from bugsda.data.headings import TRAP_COLUMNS, meaning
from bugsda.data.roles.choosing import (
    Roles,
    has_all,
    key_from_row_names,
    optional_key,
    use_documented,
    use_guessed,
    use_named,
    use_sole_candidate,
)
from bugsda.data.roles.sessions import give_files_their_strata
from bugsda.data.roles.stakes import stake_names
from bugsda.data.table import Table, canonical, text_array, to_number
from bugsda.data.times import holds_dates
from bugsda.errors import InputError, listing

PROJECT = "Project them to metres, such as UTM; in R, sf::st_transform does that."
_TRAP_OR_NAME = f"{headings.TRAP}|id|name"


def _use_coordinates(table: Table, config: DataConfig) -> list[str]:
    """Return the columns for x and y, if it has them."""
    if has_all(table, config.coordinates):
        return use_named(table, config.coordinates, "coordinates", key="coordinates")
    if has_all(table, ["x", "y"]):
        columns = table.find_all(["x", "y"])
        table.account.use(columns, "coordinates", "guess")
        return columns
    east, north = (meaning(table.account.unused, pattern) for pattern in headings.EAST_NORTH)
    if len(east) == len(north) == 1:
        return use_guessed(table, east + north, "coordinates", key="coordinates")
    return []


def _need_coordinates(table: Table, config: DataConfig) -> list[str]:
    """Return the columns for x and y, and refuse a table that lacks them."""
    if columns := _use_coordinates(table, config):
        return columns
    degrees = meaning(table.columns, headings.DEGREES)
    if len(degrees) == 2:
        raise InputError(
            f"{table.name}: columns {listing(degrees)} are degrees, and x and y in metres are needed. {PROJECT}"
        )
    raise InputError(
        f"{table.name} has no columns {' and '.join(config.coordinates or 'xy')}. Name the two that hold the "
        f"coordinates with data.coordinates. Its columns are: {listing(table.columns)}."
    )


def _use_trap(table: Table, config: DataConfig, like: list[str]) -> list[str]:
    """Return the column of trap names, if the config, the other table's heading `like` or a documented one gives it.

    data.trap may name either table's column, so it never takes a tag or an occasion.
    """
    column = table.find(config.trap) if config.trap else None
    if column and column in table.account.columns and table.account.columns[column].role not in ("tag", "occasion"):
        return use_named(table, column, "trap", key="trap")
    return use_documented(table, (*map(str.casefold, like), *TRAP_COLUMNS), "trap")


def _holds_names(captures: Table, column: str, names: set[str], heading: str) -> bool:
    """Return whether the captures' column holds these names, which the traps have under `heading`.

    Numbers could do that by chance, so they need the same heading in both tables.
    """
    cells = captures.distinct(column)[:1000]
    is_telling = column.casefold() == heading.casefold() or np.isnan(to_number(cells[0]))
    if not is_telling or len(cells) < 2:
        return False
    share_known = float(np.mean([canonical(cell) in names for cell in cells]))
    return share_known > 0.8 and not holds_dates(captures, column)


def _columns_naming_traps(captures: Table, traps: Table) -> list[str]:
    """Return the captures' columns that hold the values of a column that tells the traps apart."""
    found = []
    for heading in traps.account.unused:
        if 4 * len(traps.distinct(heading)) > len(traps) > 2:
            names = set(traps.each(heading, canonical))
            found += [column for column in captures.account.unused if _holds_names(captures, column, names, heading)]
    return list(dict.fromkeys(found))


def _use_trap_names(traps: Table, config: DataConfig, captures: Table, where: list[str]) -> str:
    """Return the traps' column of names. Under an unknown heading, it is the one that has all the captures' traps.

    `where` is the captures' column of traps, if that is known or likely.
    """
    if columns := _use_trap(traps, config, like=where):
        return columns[0]
    wanted = set(captures.each(where[0], canonical)) if where else set()
    holders = [column for column in traps.account.unused if wanted and wanted <= set(traps.each(column, canonical))]
    holders = [column for column in holders if column != traps.row_names()]
    if len(holders) == 1 and len(wanted) > 2:  # the captures leave no doubt
        traps.account.use(holders, "trap", "guess")
        return holders[0]
    if likely := meaning(holders or traps.account.unused, _TRAP_OR_NAME) or holders:
        return use_sole_candidate(traps, likely, "trap", key="trap")
    if not key_from_row_names(traps, "trap", "trap"):
        traps.columns["trap"] = text_array(range(1, len(traps) + 1))
        traps.account.guess("no column names the traps, so they are numbered by row. data.trap names a column.")
    return "trap"


def use_partial_key(table: Table, config: DataConfig, roles: Roles) -> list[str]:
    """Return the stratum's columns that it has. With [site, year], one layout may serve all a site's years."""
    if len(config.stratum) > 1:
        present = [name for name in config.stratum if table.find(name)]
        return use_named(table, present, "stratum", key="stratum")
    columns = optional_key(table, config)
    if roles.layout == "secr" and not columns:
        return use_documented(table, ("session",), "stratum")
    return columns


def _rounded_points(table: Table, columns: list[str]) -> set[tuple[float, float]]:
    x, y = (np.round(table.each(column, to_number, float)) for column in columns)
    return set(zip(x, y, strict=True))


def _use_secr_coordinates(captures: Table, traps: Table, roles: Roles) -> list[str]:
    """Return secr's fields 4 and 5 as x and y, if most of them are the traps', and field 4 is no trap's name."""
    fields = list(captures.columns)[3:5]
    if roles.layout != "secr" or len(fields) < 2 or captures.account.columns[fields[0]].role != "trap":
        return []
    if set(captures.each(fields[0], canonical)) <= set(traps.each(roles.traps_name, canonical)):
        return []
    points = _rounded_points(captures, fields)
    at_traps = points & _rounded_points(traps, roles.traps_xy)
    if 2 * len(at_traps) <= len(points):
        return []
    captures.account.columns[fields[0]].role = "coordinates"
    captures.account.use(fields, "coordinates", "guess")
    captures.account.guess("fields 4 and 5 are read as the trap's x and y, as in secr's format XY.")
    return fields


def _decide_trap_of_captures(captures: Table, traps: Table, config: DataConfig, roles: Roles) -> None:
    """Decide how the captures say where they were made, and which column names the traps. Each hints at the other."""
    if config.trap and not (captures.find(config.trap) or traps.find(config.trap)):
        captures.need(config.trap, "the trap (data.trap)")
    roles.where = _use_trap(captures, config, like=[])
    likely = roles.where or meaning(captures.account.unused, headings.TRAP) or _columns_naming_traps(captures, traps)
    roles.traps_name = _use_trap_names(traps, config, captures, where=likely[:1])
    if config.captures:
        roles.where = (
            _use_secr_coordinates(captures, traps, roles)
            or roles.where
            or _use_trap(captures, config, like=[roles.traps_name])
            or _use_coordinates(captures, config)
            or [use_sole_candidate(captures, likely, "trap", key="trap")]
        )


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
    roles.traps_key = use_partial_key(traps, config, roles)
    roles.traps_xy = _need_coordinates(traps, config)
    _decide_trap_of_captures(captures, traps, config, roles)
    if config.trap_grid and len(roles.where) == 1:
        traps.columns["trap"] = stake_names(config.trap_grid, captures, roles.where[0])
    if files.mask:
        roles.mask_key = use_partial_key(files.mask, config, roles)
        roles.mask_xy = _need_coordinates(files.mask, config)
