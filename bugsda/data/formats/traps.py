"""Files of traps and of habitat: tables with a header, or secr's lines of Detector x y usage / covariates."""

import re
from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import AREA_SEARCHES, TrapGrid
from bugsda.data.account import FileAccount, Use
from bugsda.data.formats.delimited import Row
from bugsda.data.formats.sheets import UNNAMED, has_no_header, read_table
from bugsda.data.formats.source import Source
from bugsda.data.headings import EAST_NORTH, EFFORT, TRAP_COLUMNS, USAGE, meaning, means, with_stem
from bugsda.data.table import Table, clean, text_array, to_number
from bugsda.errors import InputError, Problems, listing


def _fields(line: str) -> list[str]:
    """A comma is a decimal mark where something else separates the fields."""
    line = re.sub(r"^(\s*[^\s,;]+[\s,;][^/]*)/", r"\1 / ", line)  # one in the trap's own name starts no covariates
    separators = r"\s," if re.match(r'\s*("[^"]*"|[^\s,;]+)\s*,', line) else r"\s;"
    return [clean(field.strip('"')) for field in re.findall(rf'"[^"]*"|[^{separators}]+', line)]


def _is_header(words: list[str], config: DataConfig) -> bool:
    """A comment is a header only if its second and third words name x and y."""
    if len(words) < 3:
        return False
    return words[1:3] == config.coordinates or all(map(means, words[1:3], EAST_NORTH))


def _secr_rows(source: Source, config: DataConfig) -> tuple[list[str], list[Row]]:
    """The words of the header comment, if any, and the rows. There are no rows if the file has an ordinary header."""
    header: list[str] = []
    rows: list[Row] = []
    for number, line in enumerate(source.text.replace("\xa0", " ").split("\n"), 1):
        data, _, comment = re.sub(r'^\s*"?#', "#", line).partition("#")
        if fields := _fields(data):
            if not rows and not (len(fields) > 2 and np.isfinite([*map(to_number, fields[1:3])]).all()):
                return [], []
            rows.append((number, fields))
        elif not rows and _is_header(_fields(comment), config):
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
    header, rows = ([], []) if source.is_workbook else _secr_rows(source, config)
    if rows:
        table = _secr_table(source, header, rows, config)
    else:
        table = read_table(source, [*TRAP_COLUMNS, "x", "y", *config.coordinates, *config.stratum])
        table = _with_names(table, ["x", "y"] if len(table.columns) == 2 else ["trap", "x", "y"])
    first = (header or list(table.columns))[0]
    if means(first, "(poly(gon)?|transect)id") and len(table.columns) == 3:
        raise InputError(f"{table.name} is headed {first}, so it lists corners and not traps. {AREA_SEARCHES}")
    return table


def _dates_numbered(table: Table) -> Table:
    """With any columns that are headed by dates headed 1, 2, 3 and so on."""
    numbers = {column: str(at) for at, column in enumerate(with_stem(table.columns, "date"), 1)}
    return replace(table, columns={numbers.get(name, name): cells for name, cells in table.columns.items()})


def stacked(tables: list[Table]) -> Table:
    """The traps of several files as one table, with NA where a session had fewer occasions than another."""
    if len(tables) == 1:
        return tables[0]
    tables = list(map(_dates_numbered, tables))
    widest = max(tables, key=lambda table: len(table.columns))
    for table in tables:
        if others := [column for column in table.columns if not widest.find(column)]:
            raise InputError(
                f"{table.name} has the columns {listing(others, 4)}, and {widest.name} has not. Head the sessions' "
                "files alike, with their occasions numbered from 1."
            )

    def cells(table: Table, name: str) -> Array:
        column = table.find(name)
        return table.columns[column] if column else np.full(len(table), "NA", object)

    columns = {name: np.concatenate([cells(table, name) for table in tables]) for name in widest.columns}
    account = FileAccount(listing((table.account.name for table in tables), 4), columns={c: Use() for c in columns})
    for table in tables:
        account.rows += table.account.kept
        account.guesses += table.account.guesses
        account.notes += table.account.notes
        account.settings |= table.account.settings
    names = [table.name for table in tables]
    lines = np.concatenate([table.lines for table in tables])
    files = np.repeat(text_array(names), [len(table) for table in tables])
    return Table(listing(names, 4), columns, lines, tables[0].delimiter, account=account, files=files)


def read_mask(source: Source, config: DataConfig) -> Table:
    if not source.is_workbook and (head := re.match(r"(#.*\n)+", source.text)):
        header = re.sub(r"(?m)^#[ \t]*(?:(?i:(x\W+y\b.*))|.*)", r"\1", head[0])  # a comment that starts with x and y
        source = Source(source.path, (header + source.text[head.end() :]).encode())
    table = _with_names(read_table(source, ["x", "y", *config.coordinates]), ["x", "y"])
    settled = [name.casefold() for name in (*config.filter, *config.exclude, *config.unused)]
    if list(map(str.upper, table.columns)) != ["X_COORD", "Y_COORD", "HABITAT"] or "habitat" in settled:
        return table
    flag = table.need("habitat", "")
    table.account.use([flag], "habitat", "guess")
    table.account.guess(f"it is read as SPACECAP's home-range centres, of which those with {flag} 0 are left out.")
    return table.without(table.each(flag, to_number, float) == 0, f"{flag} is 0")


def grid_of_traps(grid: TrapGrid, metres: float) -> Table:
    """The traps are numbered row by row. `metres` is the unit that the study's coordinates are in."""
    row, column = np.divmod(np.arange(grid.rows * grid.columns), grid.columns)
    spacing = grid.spacing / metres
    columns = {"trap": np.arange(len(row)) + 1, "x": spacing * column, "y": spacing * row}
    account = FileAccount("data.trap_grid", len(row), columns={name: Use() for name in columns})
    return replace(Table.of(account.name, dict(columns)), account=account)
