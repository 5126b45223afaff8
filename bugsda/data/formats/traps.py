"""Files of traps and of habitat: tables with a header, or secr's lines of Detector x y usage / covariates."""

import re
from dataclasses import replace

import numpy as np

from bugsda.config import DataConfig
from bugsda.config.schema import TrapGrid
from bugsda.data.account import FileAccount, Use
from bugsda.data.formats.delimited import Row
from bugsda.data.formats.sheets import UNNAMED, has_no_header, read_table
from bugsda.data.formats.source import Source
from bugsda.data.headings import EFFORT, TRAP_COLUMNS, USAGE, meaning
from bugsda.data.table import Table, clean, text_array, to_number
from bugsda.errors import InputError, Problems, listing


def _fields(line: str) -> list[str]:
    """A comma is a decimal mark where something else separates the fields."""
    line = re.sub(r"^(\s*[^\s,;]+[\s,;][^/]*)/", r"\1 / ", line)  # one in the trap's own name starts no covariates
    separators = r"\s," if re.match(r'\s*("[^"]*"|[^\s,;]+)\s*,', line) else r"\s;"
    return [clean(field.strip('"')) for field in re.findall(rf'"[^"]*"|[^{separators}]+', line)]


def _secr_rows(source: Source) -> tuple[list[str], list[Row]]:
    """The words of the last comment before the data, and the rows; no rows if the file has an ordinary header."""
    header: list[str] = []
    rows: list[Row] = []
    for number, line in enumerate(source.text.replace("\xa0", " ").split("\n"), 1):
        data, _, comment = re.sub(r'^\s*"?#', "#", line).partition("#")
        if fields := _fields(data):
            if not rows and not (len(fields) > 2 and np.isfinite([*map(to_number, fields[1:3])]).all()):
                return [], []
            rows.append((number, fields))
        elif comment and not rows:
            header = _fields(comment)
    return header, rows


def _after_slash(fields: list[str]) -> tuple[list[str], list[str]]:
    at = fields.index("/") if "/" in fields else len(fields)
    return fields[:at], [field for field in fields[at:] if field != "/"]


def _covariate_names(source: Source, header: list[str], count: int, config: DataConfig) -> list[str]:
    if config.trap_covariates and len(config.trap_covariates) != count:
        raise InputError(
            f"{source.path} has {count} fields after a /, and data.trap_covariates names "
            f"{listing(config.trap_covariates)}. Name each of them there, in their order."
        )
    names = config.trap_covariates or _after_slash(header)[1]
    return names if len(set(names)) == len(names) == count else [UNNAMED.format(at + 5) for at in range(count)]


def _secr_table(source: Source, header: list[str], rows: list[Row], config: DataConfig) -> Table:
    parts, problems = [_after_slash(fields) for _, fields in rows], Problems()
    shape = list(map(len, parts[0]))
    for (line, fields), part in zip(rows, parts, strict=True):
        if list(map(len, part)) != shape:
            problems.add(
                f"{source.path}, line {line}: '{' '.join(fields)[:60]}' does not have the fields of line {rows[0][0]}. "
                "Write Detector x y, then any usage, then a / and any covariates."
            )
    problems.raise_any()
    later = header[3:]
    if (
        len(later) == shape[0] - 3
        and not shape[1]
        and not meaning(later, rf"({USAGE}|{EFFORT}|\d+|occ\w*|[a-z]+\d+)\d*")
    ):
        names, cells = ["trap", "x", "y", *later], [own for own, _ in parts]  # covariates, though there is no slash
    else:
        cells = [[*own[:3], *[" ".join(own[3:])] * (shape[0] > 3), *covariates] for own, covariates in parts]
        names = ["trap", "x", "y", *["usage"] * (shape[0] > 3), *_covariate_names(source, header, shape[1], config)]
    if len(set(names)) < len(names):
        raise InputError(f"{source.path}: two fields have one name ({listing(names)}). Rename one.")
    account = replace(source.new_account(), rows=len(rows), columns={name: Use() for name in names})
    if not header:
        account.guess("there is no header, and it is read as secr's Detector x y, then any usage / covariates.")
    columns = dict(zip(names, map(text_array, zip(*cells, strict=True)), strict=True))
    return Table(str(source.path), columns, np.array([line for line, _ in rows]), " ", account=account)


def _with_names(table: Table, names: list[str]) -> Table:
    """For a table with no header."""
    if not has_no_header(table):
        return table
    names = [*names, *list(table.columns)[len(names) :]][: len(table.columns)]
    table.account.columns = {name: Use() for name in names}
    table.account.guess(f"there is no header, and the columns are read as {listing(names)}.")
    return replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))


def read_traps(source: Source, config: DataConfig) -> Table:
    header, rows = ([], []) if source.is_workbook else _secr_rows(source)
    if rows:
        return _secr_table(source, header, rows, config)
    table = read_table(source, [*TRAP_COLUMNS, "x", "y", *config.coordinates, *config.stratum])
    return _with_names(table, ["trap", "x", "y"][len(table.columns) == 2 :])


def read_mask(source: Source, config: DataConfig) -> Table:
    if not source.is_workbook and (head := re.match(r"(#.*\n)+", source.text)):
        header = re.sub(r"(?m)^#[ \t]*(?:(?i:(x\W+y\b.*))|.*)", r"\1", head[0])  # a comment that starts with x and y
        source = Source(source.path, (header + source.text[head.end() :]).encode())
    return _with_names(read_table(source, ["x", "y", *config.coordinates]), ["x", "y"])


def grid_of_traps(grid: TrapGrid) -> Table:
    y, x = np.divmod(np.arange(grid.rows * grid.columns), grid.columns)
    columns = {"trap": np.arange(len(x)) + 1, "x": grid.spacing * x, "y": grid.spacing * y}
    account = FileAccount("data.trap_grid", len(x), columns={name: Use() for name in columns})
    return replace(Table.of(account.name, dict(columns)), account=account)
