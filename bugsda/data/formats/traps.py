"""Files of traps and of habitat: tables with a header, or secr's lines of Detector x y usage / covariates."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import AREA_SEARCHES, TrapGrid
from bugsda.data.account import FileAccount
from bugsda.data.formats.delimited import Row
from bugsda.data.formats.sheets import UNNAMED, has_no_header, read_table
from bugsda.data.formats.source import Source
from bugsda.data.headings import EAST_NORTH, EFFORT, TRAP_COLUMNS, USAGE, meaning, means, with_stem
from bugsda.data.table import Table, clean, text_array, to_number
from bugsda.errors import InputError, Problems, listing

_USAGE_HEADING = rf"({USAGE}|{EFFORT}|\d+|occ\w*|[a-z]+\d+)\d*"


class _SecrFile(NamedTuple):
    """A file of traps in secr's format."""

    header: list[str]  # the words of the comment that heads the fields, if any
    rows: list[Row]


class _Slashed(NamedTuple):
    """A line's fields on either side of its slash."""

    before: list[str]  # the trap, x, y and any usage
    covariates: list[str]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.before), len(self.covariates)


def _fields(line: str) -> list[str]:
    """Return the line's fields. A comma is a decimal mark where something else separates them."""
    line = re.sub(r"^(\s*[^\s,;]+[\s,;][^/]*)/", r"\1 / ", line)  # one in the trap's own name starts no covariates
    comma_follows_name = re.match(r'\s*("[^"]*"|[^\s,;]+)\s*,', line)
    separators = r"\s," if comma_follows_name else r"\s;"
    return [clean(field.strip('"')) for field in re.findall(rf'"[^"]*"|[^{separators}]+', line)]


def _is_header(words: list[str], config: DataConfig) -> bool:
    """Return whether a comment is a header, which it is only if its second and third words name x and y."""
    if len(words) < 3:
        return False
    return words[1:3] == config.coordinates or all(map(means, words[1:3], EAST_NORTH))


def _has_coordinates(fields: list[str]) -> bool:
    return len(fields) > 2 and all(np.isfinite(to_number(field)) for field in fields[1:3])


def _as_secr_file(source: Source, config: DataConfig) -> _SecrFile | None:
    """Return the file as secr's lines; None if it is a workbook or has an ordinary header."""
    if source.is_workbook:
        return None
    header: list[str] = []
    rows: list[Row] = []
    for number, line in enumerate(source.text.replace("\xa0", " ").split("\n"), 1):
        data, _, comment = re.sub(r'^\s*"?#', "#", line).partition("#")
        if fields := _fields(data):
            if not rows and not _has_coordinates(fields):
                return None
            rows.append((number, fields))
        elif not rows and _is_header(_fields(comment), config):
            header = _fields(comment)
    return _SecrFile(header, rows)


def _split_at_slash(fields: list[str]) -> _Slashed:
    at = fields.index("/") if "/" in fields else len(fields)
    return _Slashed(fields[:at], [field for field in fields[at:] if field != "/"])


def _covariate_names(source: Source, header: list[str], count: int, config: DataConfig) -> list[str]:
    if config.trap_covariates and len(config.trap_covariates) != count:
        raise InputError(
            f"{source.path} has {count} fields after a /, and data.trap_covariates names "
            f"{listing(config.trap_covariates)}. Name each of them there, in their order."
        )
    names = config.trap_covariates or _split_at_slash(header).covariates
    if len(set(names)) == len(names) == count:
        return names
    return [UNNAMED.format(at + 5) for at in range(count)]


def _slashed_rows(source: Source, rows: list[Row]) -> list[_Slashed]:
    """Return each row's fields on either side of its slash, which must be as many as the first row's."""
    slashed = [_split_at_slash(fields) for _, fields in rows]
    first_line, _ = rows[0]
    problems = Problems()
    for (line, fields), own in zip(rows, slashed, strict=True):
        if own.shape != slashed[0].shape:
            problems.add(
                f"{source.path}, line {line}: '{' '.join(fields)[:60]}' does not have the fields of line {first_line}. "
                "Write Detector x y, then any usage, then a / and any covariates."
            )
    problems.raise_any()
    return slashed


def _secr_table(source: Source, file: _SecrFile, config: DataConfig) -> Table:
    traps = _slashed_rows(source, file.rows)
    after_xy = traps[0].before[3:]
    covariates = traps[0].covariates
    later_headings = file.header[3:]
    names = ["trap", "x", "y"]
    if len(later_headings) == len(after_xy) and not covariates and not meaning(later_headings, _USAGE_HEADING):
        names += later_headings  # covariates, though there is no slash
        cells = [trap.before for trap in traps]
    elif after_xy:
        names += ["usage", *_covariate_names(source, file.header, len(covariates), config)]
        cells = [[*trap.before[:3], " ".join(trap.before[3:]), *trap.covariates] for trap in traps]
    else:
        names += _covariate_names(source, file.header, len(covariates), config)
        cells = [trap.before + trap.covariates for trap in traps]
    if len(set(names)) < len(names):
        raise InputError(f"{source.path}: two fields have one name ({listing(names)}). Rename one.")
    account = source.new_account()
    account.rows = len(traps)
    account.set_columns(names)
    if not file.header:
        account.guess("there is no header, and it is read as secr's Detector x y, then any usage / covariates.")
    columns = dict(zip(names, map(text_array, zip(*cells, strict=True)), strict=True))
    lines = np.array([line for line, _ in file.rows])
    return Table(str(source.path), columns, lines, delimiter=" ", account=account)


def _named_if_headerless(table: Table, first_names: list[str]) -> Table:
    """Return the table, with these names for its first columns if it has no header."""
    if not has_no_header(table):
        return table
    names = first_names[: len(table.columns)] + list(table.columns)[len(first_names) :]
    table.account.guess(f"there is no header, and the columns are read as {listing(names)}.")
    return table.renamed(names)


def read_traps(source: Source, config: DataConfig) -> Table:
    secr = _as_secr_file(source, config)
    if secr and secr.rows:
        table = _secr_table(source, secr, config)
    else:
        table = read_table(source, [*TRAP_COLUMNS, "x", "y", *config.coordinates, *config.stratum])
        table = _named_if_headerless(table, ["x", "y"] if len(table.columns) == 2 else ["trap", "x", "y"])
    first = secr.header[0] if secr and secr.header else next(iter(table.columns))
    if means(first, "(poly(gon)?|transect)id") and len(table.columns) == 3:
        raise InputError(f"{table.name} is headed {first}, so it lists corners and not traps. {AREA_SEARCHES}")
    return table


def _dates_numbered(table: Table) -> Table:
    """Return the table with 1, 2, 3 and so on in place of any headings that are dates."""
    numbers = {column: str(at) for at, column in enumerate(with_stem(table.columns, "date"), 1)}
    return replace(table, columns={numbers.get(name, name): cells for name, cells in table.columns.items()})


def _cells_or_na(table: Table, name: str) -> Array:
    column = table.find(name)
    return table.columns[column] if column else np.full(len(table), "NA", object)


def _joint_account(accounts: list[FileAccount], columns: list[str]) -> FileAccount:
    joint = FileAccount(listing((account.name for account in accounts), 4))
    joint.set_columns(columns)
    for account in accounts:
        joint.rows += account.kept
        joint.guesses += account.guesses
        joint.notes += account.notes
        joint.settings |= account.settings
    return joint


def stack_sessions(tables: list[Table]) -> Table:
    """Return the traps of several files as one table, with NA where a session had fewer occasions than another."""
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
    columns = {name: np.concatenate([_cells_or_na(table, name) for table in tables]) for name in widest.columns}
    names = [table.name for table in tables]
    return Table(
        name=listing(names, 4),
        columns=columns,
        lines=np.concatenate([table.lines for table in tables]),
        delimiter=tables[0].delimiter,
        account=_joint_account([table.account for table in tables], list(columns)),
        files=np.repeat(text_array(names), [len(table) for table in tables]),
    )


def _without_opening_comments(source: Source) -> Source:
    """Return the file with its opening comments blanked, but for one that starts with x and y, which is its header."""
    comments = None if source.is_workbook else re.match(r"(#.*\n)+", source.text)
    if not comments:
        return source
    header = re.sub(r"(?m)^#[ \t]*(?:(?i:(x\W+y\b.*))|.*)", r"\1", comments[0])
    return Source(source.path, (header + source.text[comments.end() :]).encode())


def read_mask(source: Source, config: DataConfig) -> Table:
    table = read_table(_without_opening_comments(source), ["x", "y", *config.coordinates])
    table = _named_if_headerless(table, ["x", "y"])
    is_spacecap = list(map(str.upper, table.columns)) == ["X_COORD", "Y_COORD", "HABITAT"]
    settled = [name.casefold() for name in (*config.filter, *config.exclude, *config.unused)]
    if not is_spacecap or "habitat" in settled:
        return table
    flag = table.need("habitat", "")
    table.account.use([flag], "habitat", "guess")
    table.account.guess(f"it is read as SPACECAP's home-range centres, of which those with {flag} 0 are left out.")
    return table.without(table.each(flag, to_number, float) == 0, f"{flag} is 0")


def grid_of_traps(grid: TrapGrid, metres: float) -> Table:
    """Return the grid's traps, numbered row by row. `metres` is the unit that the study's coordinates are in."""
    number = np.arange(grid.rows * grid.columns)
    row, column = np.divmod(number, grid.columns)
    spacing = grid.spacing / metres
    table = Table.of("data.trap_grid", {"trap": number + 1, "x": spacing * column, "y": spacing * row})
    table.account = FileAccount(table.name, rows=len(table))
    table.account.set_columns(table.columns)
    return table
