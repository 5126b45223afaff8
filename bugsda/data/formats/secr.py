"""secr's capture files: session, animal, occasion, detector and covariates, with # before comments."""

import csv
import re
from itertools import islice, repeat
from typing import NamedTuple

import numpy as np

from bugsda.config import DataConfig
from bugsda.data.account import FileAccount
from bugsda.data.formats.delimited import Delimited, Row, split
from bugsda.data.formats.sheets import UNNAMED
from bugsda.data.formats.source import Source
from bugsda.data.formats.workbook import read_sheet
from bugsda.data.table import Table, clean, is_history, mapped, to_number
from bugsda.errors import InputError, Problems, listing, suggestion

NO_ANIMAL = "NONE"  # the placeholder for a session without captures
_HEADER = r"(?im)^[ \t\"]*#[ \t\"]*session\W+(animal[ _.]?)?id\W+occ(asion)?\b.*"
# A line up to a # that is not inside quotes, with the part before it as the group.
_COMMENT = re.compile(r'(?m)^(?:[ \t]*"?|((?:[^#"\n]++|"[^"\n]*+")*+))#.*')
_WHERE = re.compile(r"(?i)(detector|trap|site|station|camera|location)[ _.]?(id|no)?|[xy]")


class _Contents(NamedTuple):
    """What a capture file holds."""

    header: list[str]  # empty if it has none
    rows: list[Row]


def _has_occasion(cells: list[str]) -> bool:
    """Return whether the third field could be an occasion, which is negative at a death."""
    return len(cells) > 2 and bool(re.fullmatch(r"-?[1-9]\d{0,2}", cells[2].strip()))


def _header_line(source: Source) -> str | None:
    found = re.search(_HEADER, source.text[:5000].replace("\xa0", " "))
    return found[0] if found else None


def _delimiter(text: str) -> str:
    """Return the delimiter that puts an occasion third in most lines. It is a space only where no other does."""
    for delimiter in ",;\t":
        head = [cells for _, cells in islice(split(text, delimiter), 50)]
        if head and sum(map(_has_occasion, head)) >= len(head) / 2:
            return delimiter
    return " "


def _text_rows(text: str) -> Delimited:
    """Return the rows, less the comments."""
    text = _COMMENT.sub(r"\1", text.replace("\xa0", " "))
    delimiter = _delimiter(text)
    rows = list(split(text, delimiter))
    if delimiter == "\t" and len({len(cells) for _, cells in rows}) > 1:  # tabs and spaces that only line it up
        return Delimited(" ", list(split(text, " ")))
    return Delimited(delimiter, rows)


def looks_like_secr(source: Source) -> bool:
    """Return whether it has secr's header, or has none and lists few sessions with many animals, some caught again."""
    if _header_line(source):
        return True
    try:
        head = _text_rows(source.text[:100_000]).rows
    except csv.Error:
        return False
    rows = [cells for _, cells in head[:-1]]  # the last may have been cut short
    if len(rows) < 5 or not all(len(cells) > 3 and _has_occasion(cells) for cells in rows):
        return False
    sessions, animals, occasions = ({cells[at] for cells in rows} for at in range(3))
    recaptures = len({(session, animal) for session, animal, *_ in rows}) < len(rows)
    return recaptures and len(occasions) > 1 and len(animals) > 2 * len(sessions) and not all(map(is_history, animals))


def _workbook_contents(source: Source, account: FileAccount) -> _Contents:
    rows = read_sheet(source, account).rows
    comments = [cells for _, cells in rows if cells[0].startswith("#")]
    header = next((cells for cells in comments if re.match(_HEADER, " ".join(cells))), [])
    return _Contents(header, [(line, cells) for line, cells in rows if not cells[0].startswith("#")])


def _text_contents(source: Source) -> _Contents:
    try:
        delimiter, rows = _text_rows(source.text)
    except csv.Error as error:
        raise InputError(f"{source.path} cannot be read ({error}). Look for an unclosed quote.") from None
    line = _header_line(source)
    if not line:
        return _Contents([], rows)
    line = line.replace("#", "", 1).replace('"', "")
    if delimiter in ",;" and delimiter in line:
        return _Contents(line.split(delimiter), rows)
    return _Contents(re.split(r"[\s,]+", line.strip()), rows)


def _contents(source: Source, account: FileAccount) -> _Contents:
    """Return the header, which may be a comment or an ordinary first row, and the rows of captures."""
    header, rows = _workbook_contents(source, account) if source.is_workbook else _text_contents(source)
    if not rows:
        raise InputError(f"{source.path} has no captures. Each line needs: Session ID Occasion Detector.")
    _, first = rows[0]
    if len(rows) > 1 and len(first) > 2 and re.match(r"(?i)\s*occ", first[2]):
        header = first
        rows = rows[1:]
    return _Contents([heading for heading in map(clean, header) if heading], rows)


def _unmatched_covariates(table: Table, names: list[str], unnamed: list[str], missing: list[str]) -> InputError:
    """Return the refusal of those names in data.covariates for which there is no field."""
    covariates = [name for name in names if not _WHERE.fullmatch(name)]
    if covariates and not unnamed:
        hint = suggestion(missing[0], covariates, "It names")
        return InputError(f"{table.name}: the header line has no '{missing[0]}' (data.covariates). {hint}")
    return InputError(
        f"{table.name}, line {table.lines[0]}: data.covariates names {listing(missing)}, but {len(unnamed)} fields "
        f"follow {listing(['session', 'ID', 'occasion', *names])}. Name every one of them there, in their order."
    )


def _are_numbers(table: Table, columns: list[str]) -> bool:
    return all(np.isfinite(table.each(column, to_number, float)).all() for column in columns)


def _later_names(table: Table, header: list[str], wanted: list[str]) -> list[str]:
    """Return names for the fields after the occasion, from the header and from data.covariates, which is `wanted`."""
    later = list(table.columns)[3:]
    names = (header[3:] or ["detector"])[: len(later)]
    unnamed = later[len(names) :]
    in_header = {name.casefold() for name in names}
    missing = [name for name in wanted if name.casefold() not in in_header]
    if not missing:
        return names + unnamed
    if len(missing) == len(unnamed):
        return names + missing
    covariates = [name for name in names if not _WHERE.fullmatch(name)]
    if len(missing) == len(wanted) == len(covariates) and not unnamed:  # the config renames them all
        new_names = dict(zip(covariates, wanted, strict=True))
        return [new_names.get(name, name) for name in names]
    if len(header) < 4 and len(wanted) == len(later) - 2 and _are_numbers(table, later[:2]):
        table.account.guess(
            f"fields 4 and 5 are taken for x and y, and the rest for {listing(wanted)}. If field 5 is a covariate, "
            "name it too in data.covariates."
        )
        return ["x", "y", *wanted]
    if len(missing) < len(unnamed):
        return names + unnamed[: -len(missing)] + missing
    raise _unmatched_covariates(table, names, unnamed, missing)


def _is_placeholder(cells: list[str]) -> bool:
    return cells[1:2] == [NO_ANIMAL]


def _even_rows(source: Source, rows: list[Row]) -> list[Row]:
    """Return the rows at one width, and refuse any capture that has another.

    Empty fields at the end of every row go, and a placeholder is padded or cut to fit.
    """
    while all(len(cells) > 3 and not cells[-1].strip() for _, cells in rows):
        rows = [(line, cells[:-1]) for line, cells in rows]
    first_capture = next((cells for _, cells in rows if not _is_placeholder(cells)), [])
    width = max(len(first_capture), 3)
    even = []
    problems = Problems()
    for line, cells in rows:
        if _is_placeholder(cells):
            cells = [*cells, *repeat("NA", width)][:width]
        elif len(cells) != width:
            problems.add(
                f"{source.path}, line {line}: '{' '.join(cells)[:60]}' does not have {width} fields. Write Session "
                "ID Occasion Detector and any covariates, with quotes round a name that holds a space."
            )
        even.append((line, cells))
    problems.raise_any()
    return even


def _unnamed_table(source: Source, rows: list[Row], account: FileAccount) -> Table:
    grid = np.array([cells for _, cells in rows], object)
    columns = {UNNAMED.format(at + 1): mapped(cells, clean) for at, cells in enumerate(grid.T)}
    account.rows = len(rows)
    return Table(str(source.path), columns, np.array([line for line, _ in rows]), account=account)


def read_secr(source: Source, config: DataConfig, session: str) -> Table:
    """Return the captures, with `session` as the name of the first field."""
    account = source.new_account()
    header, rows = _contents(source, account)
    if not (header or config.layout):
        account.guess("there is no header, and it is read as secr's Session ID Occasion Detector (data.layout: secr).")
    table = _unnamed_table(source, _even_rows(source, rows), account)
    names = [session, "id", "occasion", *_later_names(table, header, config.covariates)]
    if len(set(names)) < len(names):
        raise InputError(f"{source.path}: two fields have one name ({listing(names)}). Rename one.")
    return table.renamed(names)
