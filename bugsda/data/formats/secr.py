"""secr's capture files: session, animal, occasion, detector and covariates, with # before comments."""

import csv
import re
from itertools import islice

import numpy as np

from bugsda.config import DataConfig
from bugsda.data.account import FileAccount, Use
from bugsda.data.formats.delimited import Row, split
from bugsda.data.formats.sheets import UNNAMED
from bugsda.data.formats.source import Source
from bugsda.data.formats.workbook import workbook_rows
from bugsda.data.table import Table, clean, is_history, mapped, to_number
from bugsda.errors import InputError, Problems, listing, suggestion

NO_ANIMAL = "NONE"  # the placeholder for a session without captures
_HEADER = r"(?im)^[ \t\"]*#[ \t\"]*session\W+(animal[ _.]?)?id\W+occ(asion)?\b.*"
_COMMENT = re.compile(r'(?m)^(?:[ \t]*"?|((?:[^#"\n]++|"[^"\n]*+")*+))#.*')
_WHERE = re.compile(r"(?i)(detector|trap|site|station|camera|location)[ _.]?(id|no)?|[xy]")


def _is_occasion(cell: str) -> bool:
    return bool(re.fullmatch(r"-?[1-9]\d{0,2}", cell.strip()))


def _header_line(source: Source) -> str | None:
    found = re.search(_HEADER, source.text[:5000].replace("\xa0", " "))
    return found[0] if found else None


def _text_rows(text: str) -> tuple[str, list[Row]]:
    """The delimiter and the rows. Spaces split a line only where no other delimiter does."""
    text = _COMMENT.sub(r"\1", text.replace("\xa0", " "))
    for delimiter in ",;\t":
        head = [cells for _, cells in islice(split(text, delimiter), 50)]
        if head and sum(len(cells) > 2 and _is_occasion(cells[2]) for cells in head) >= len(head) / 2:
            break
    else:
        delimiter = " "
    rows = list(split(text, delimiter))
    if delimiter == "\t" and len({len(cells) for _, cells in rows}) > 1:  # tabs and spaces that only line it up
        return " ", list(split(text, " "))
    return delimiter, rows


def looks_like_secr(source: Source) -> bool:
    """It has secr's header, or has none and lists few sessions with many animals, some caught again."""
    if _header_line(source):
        return True
    try:
        rows = [cells for _, cells in _text_rows(source.text[:100_000])[1][:-1]]
    except csv.Error:
        return False
    if len(rows) < 5 or not all(len(cells) > 3 and _is_occasion(cells[2]) for cells in rows):
        return False
    sessions, animals, occasions = ({cells[at] for cells in rows} for at in range(3))
    recaptures = len({(cells[0], cells[1]) for cells in rows}) < len(rows)
    return recaptures and len(occasions) > 1 and len(animals) > 2 * len(sessions) and not all(map(is_history, animals))


def _header_and_rows(source: Source, account: FileAccount) -> tuple[list[str], list[Row]]:
    header: list[str] = []
    if source.is_workbook:
        rows = workbook_rows(source, account)[1]
        comments = [cells for _, cells in rows if cells[0].startswith("#")]
        header = next((cells for cells in comments if re.match(_HEADER, " ".join(cells))), [])
        rows = [row for row in rows if not row[1][0].startswith("#")]
    else:
        try:
            delimiter, rows = _text_rows(source.text)
        except csv.Error as error:
            raise InputError(f"{source.path} cannot be read ({error}). Look for an unclosed quote.") from None
        if line := _header_line(source):
            line = line.replace("#", "", 1).replace('"', "")
            header = (
                line.split(delimiter) if delimiter in ",;" and delimiter in line else re.split(r"[\s,]+", line.strip())
            )
    if len(rows) > 1 and len(rows[0][1]) > 2 and re.match(r"(?i)\s*occ", rows[0][1][2]):
        header, rows = rows[0][1], rows[1:]
    if not rows:
        raise InputError(f"{source.path} has no captures. Each line needs: Session ID Occasion Detector.")
    return [clean(heading) for heading in header if clean(heading)], rows


def _later_names(table: Table, header: list[str], config: DataConfig) -> list[str]:
    """Names for the fields after the occasion, from the header and data.covariates."""
    later, wanted = list(table.columns)[3:], config.covariates
    names = header[3 : 3 + len(later)] or ["detector"][: len(later)]
    unnamed = later[len(names) :]
    missing = [name for name in wanted if name.casefold() not in {heading.casefold() for heading in names}]
    covariates = [name for name in names if not _WHERE.fullmatch(name)]
    if not missing or len(missing) == len(unnamed):
        return names + (missing or unnamed)
    if len(missing) == len(wanted) == len(covariates) and not unnamed:  # the config renames them all
        return [dict(zip(covariates, wanted, strict=True)).get(name, name) for name in names]
    numeric = all(np.isfinite(table.each(column, to_number, float)).all() for column in later[:2])
    if len(header) < 4 and len(wanted) == len(later) - 2 and numeric:
        table.account.guess(
            f"fields 4 and 5 are taken for x and y, and the rest for {listing(wanted)}. If field 5 is a covariate, "
            "name it too in data.covariates."
        )
        return ["x", "y", *wanted]
    if len(missing) < len(unnamed):
        return names + unnamed[: -len(missing)] + missing
    if covariates and not unnamed:
        hint = suggestion(missing[0], covariates, "It names")
        raise InputError(f"{table.name}: the header line has no '{missing[0]}' (data.covariates). {hint}")
    raise InputError(
        f"{table.name}, line {table.lines[0]}: data.covariates names {listing(missing)}, but {len(unnamed)} fields "
        f"follow {listing(['session', 'ID', 'occasion', *names])}. Name every one of them there, in their order."
    )


def read_secr(source: Source, config: DataConfig, session: str) -> Table:
    """`session` is the name for the first field."""
    account = source.new_account()
    header, rows = _header_and_rows(source, account)
    if not (header or config.layout):
        account.guess("there is no header, and it is read as secr's Session ID Occasion Detector (data.layout: secr).")
    while all(len(cells) > 3 and not cells[-1].strip() for _, cells in rows):
        rows = [(line, cells[:-1]) for line, cells in rows]
    width, problems = max(next((len(c) for _, c in rows if c[1:2] != [NO_ANIMAL]), 3), 3), Problems()
    rows = [(line, (c + ["NA"] * width)[:width] if c[1:2] == [NO_ANIMAL] else c) for line, c in rows]
    for line, cells in rows:
        if len(cells) != width:
            problems.add(
                f"{source.path}, line {line}: '{' '.join(cells)[:60]}' does not have {width} fields. Write Session "
                "ID Occasion Detector and any covariates, with quotes round a name that holds a space."
            )
    problems.raise_any()
    columns = {UNNAMED.format(at + 1): mapped(np.array([c[at] for _, c in rows], object), clean) for at in range(width)}
    table = Table(str(source.path), columns, np.array([line for line, _ in rows]), account=account)
    names = [session, "id", "occasion", *_later_names(table, header, config)]
    if len(set(names)) < len(names):
        raise InputError(f"{source.path}: two fields have one name ({listing(names)}). Rename one.")
    table.columns = dict(zip(names, columns.values(), strict=True))
    account.rows, account.columns = len(rows), {name: Use() for name in names}
    return table
