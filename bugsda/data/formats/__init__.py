"""The first step: each of a study's files as a table of text."""

from dataclasses import dataclass

from bugsda.config import DataConfig, OpenConfig
from bugsda.config.schema import FILES
from bugsda.data.formats.headerless import name_columns
from bugsda.data.formats.mark import looks_like_mark, read_mark
from bugsda.data.formats.secr import looks_like_secr, read_secr
from bugsda.data.formats.sheets import has_no_header, read_table
from bugsda.data.formats.source import Source, Sources
from bugsda.data.formats.traps import grid_of_traps, read_mask, read_traps, stack_sessions
from bugsda.data.headings import HISTORY_COLUMNS, ID_COLUMNS, OCCASION_COLUMNS, TRAP_COLUMNS
from bugsda.data.table import Table
from bugsda.errors import InputError


@dataclass
class Files:
    """A study's files, each as a table."""

    captures: Table
    strata: Table | None = None
    occasions: Table | None = None
    traps: Table | None = None
    operation: Table | None = None
    mask: Table | None = None
    program: str | None = None  # mark or secr, whose formats fix the layout and the roles
    groups: Table | None = None  # the strata that a MARK file implies

    @property
    def tables(self) -> dict[str, Table]:
        """The tables that were given, by role."""
        return {role: getattr(self, role) for role in FILES if getattr(self, role) is not None}


def listed(names: str | list[str] | None) -> list[str]:
    """Return a key's value as a list, whether it is one name, several or none."""
    if isinstance(names, str):
        return [names]
    return names or []


def _program(source: Source, config: DataConfig) -> str | None:
    """Return mark or secr, if the captures are in that program's format."""
    if config.layout == "mark" and source.is_workbook:
        raise InputError(f"{source.path} is a workbook, and data.layout: mark is for .inp text. Remove that key.")
    if config.layout in ("mark", "secr"):
        return config.layout
    if config.layout or config.columns or source.is_workbook:
        return None
    if looks_like_mark(source):
        return "mark"
    if looks_like_secr(source):
        return "secr"
    return None


def _open_captures(source: Source, config: DataConfig, periods: OpenConfig | None) -> Files:
    program = _program(source, config)
    if program == "mark":
        mark = read_mark(source, config)
        return Files(mark.captures, program=program, groups=mark.groups)
    if program == "secr":
        sessions_are_periods = periods and [name.casefold() for name in periods.period] == ["session"]
        session = "session" if sessions_are_periods else config.stratum[0]
        return Files(read_secr(source, config, session), program=program)
    named = [*listed(config.id), *listed(config.occasion), *listed(config.history), *config.stratum]
    named += [name for name in config.occasion_columns if not name.isdigit()]
    usual = [*ID_COLUMNS, *OCCASION_COLUMNS, *HISTORY_COLUMNS, "y", "y1", "y.1", "y_1", "pass1"]
    table = read_table(source, [*named, *usual], headerless=bool(config.columns))
    if has_no_header(table):
        table = name_columns(table, config)
    return Files(table)


def _open_traps(sources: Sources, config: DataConfig) -> Table | None:
    if config.trap_grid and config.traps:
        raise InputError("data.trap_grid lays out the traps in place of data.traps. Keep one of them.")
    if tables := [read_traps(source, config) for role, source in sources.items() if role.startswith("traps")]:
        return stack_sessions(tables)
    if config.trap_grid:
        return grid_of_traps(config.trap_grid, config.metres)
    return None


def open_files(sources: Sources, config: DataConfig, periods: OpenConfig | None) -> Files:
    """Return the tables of these files. A design, which has no captures yet, gets an empty table of them."""
    if captures := sources.get("captures"):
        files = _open_captures(captures, config, periods)
    else:
        files = Files(Table.of("the captures", {"stratum": []}))
    if strata := sources.get("strata"):
        files.strata = read_table(strata, [*config.stratum, "n_occasions"])
    if occasions := sources.get("occasions"):
        known = [*listed(config.occasion), "occasion", "date", *config.stratum]
        if periods:
            known += periods.period
        files.occasions = read_table(occasions, known)
    files.traps = _open_traps(sources, config)
    if operation := sources.get("operation"):
        if not files.traps:
            raise InputError("data.operation says when the traps were set, so it needs data.traps. Name that file too.")
        files.operation = read_table(operation, [*TRAP_COLUMNS, "station", *listed(config.trap)])
    if files.traps and "mask" in sources:
        files.mask = read_mask(sources["mask"], config)
    return files
