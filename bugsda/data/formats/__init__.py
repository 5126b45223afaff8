"""The first step: each of a study's files as a table of text."""

from dataclasses import dataclass

from bugsda.config import DataConfig, OpenConfig
from bugsda.config.schema import FILES
from bugsda.data.formats.headerless import name_columns
from bugsda.data.formats.mark import looks_like_mark, read_mark
from bugsda.data.formats.secr import looks_like_secr, read_secr
from bugsda.data.formats.sheets import has_no_header, read_table
from bugsda.data.formats.source import Source, Sources
from bugsda.data.formats.traps import grid_of_traps, read_mask, read_traps, stacked
from bugsda.data.headings import HISTORY_COLUMNS, ID_COLUMNS, OCCASION_COLUMNS, TRAP_COLUMNS
from bugsda.data.table import Table
from bugsda.errors import InputError


@dataclass
class Files:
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
        return {role: table for role in FILES if (table := getattr(self, role)) is not None}


def listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


def _program(source: Source, config: DataConfig) -> str | None:
    if config.layout == "mark" and source.is_workbook:
        raise InputError(f"{source.path} is a workbook, and data.layout: mark is for .inp text. Remove that key.")
    if config.layout or config.columns or source.is_workbook:
        return config.layout if config.layout in ("mark", "secr") else None
    return "mark" if looks_like_mark(source) else "secr" if looks_like_secr(source) else None


def _open_captures(source: Source, config: DataConfig, periods: OpenConfig | None) -> Files:
    program = _program(source, config)
    if program == "mark":
        table, groups = read_mark(source, config)
        return Files(table, program=program, groups=groups)
    if program == "secr":
        are_periods = periods and [name.casefold() for name in periods.period] == ["session"]
        return Files(read_secr(source, config, "session" if are_periods else config.stratum[0]), program=program)
    named = [*listed(config.id), *listed(config.occasion), *listed(config.history), *config.stratum]
    usual = [*ID_COLUMNS, *OCCASION_COLUMNS, *HISTORY_COLUMNS, "y", "y1", "y.1", "y_1", "pass1"]
    headings = [name for name in config.occasion_columns if not name.isdigit()]
    table = read_table(source, [*named, *usual, *headings], headerless=bool(config.columns))
    return Files(name_columns(table, config) if has_no_header(table) else table)


def open_files(sources: Sources, config: DataConfig, periods: OpenConfig | None) -> Files:
    """A design, which has no captures yet, gets an empty table of them."""
    captures = sources.get("captures")
    files = _open_captures(captures, config, periods) if captures else Files(Table.of("the captures", {"stratum": []}))
    if strata := sources.get("strata"):
        files.strata = read_table(strata, [*config.stratum, "n_occasions"])
    if occasions := sources.get("occasions"):
        keys = [*listed(config.occasion), "occasion", "date", *config.stratum, *(periods.period if periods else [])]
        files.occasions = read_table(occasions, keys)
    if config.trap_grid and config.traps:
        raise InputError("data.trap_grid lays out the traps in place of data.traps. Keep one of them.")
    if traps := [source for name, source in sources.items() if name.startswith("traps")]:
        files.traps = stacked([read_traps(source, config) for source in traps])
    elif config.trap_grid:
        files.traps = grid_of_traps(config.trap_grid, config.metres)
    if operation := sources.get("operation"):
        if not files.traps:
            raise InputError("data.operation says when the traps were set, so it needs data.traps. Name that file too.")
        files.operation = read_table(operation, [*TRAP_COLUMNS, "station", *listed(config.trap)])
    if files.traps and (mask := sources.get("mask")):
        files.mask = read_mask(mask, config)
    return files
