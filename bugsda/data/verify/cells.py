"""Cells and rows that are no data: a spreadsheet's errors, totals, and codes for a missing value."""

import re
from collections.abc import Iterator

import numpy as np

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.account import ROW_NAMES, UNUSED
from bugsda.data.roles.choosing import OF_ANIMALS
from bugsda.data.strata import constant_within
from bugsda.data.table import Table, folded, to_number
from bugsda.data.verify.doubt import Doubt, Reading, values_in
from bugsda.errors import as_yaml, listing

_SUMMARY = r"all(species|ages|sizes|sites)?|combined|pooled|both|overall|whole.*|mean|average"
_UNKNOWN = (
    r"\?+|unk\w*|undet\w*|unid\w*|unsexed|unaged|unsure|uncertain|not ?(known|seen|recorded|determined)|n[./]?[dk]|"
    r"ind[eé]t\w*|inconnue?|unbe[ks]\w*|desconocid[oa]|desconhecid[oa]|onbekend|sconosciut[oa]"
)


def refuse_errors(reading: Reading) -> None:
    """In the columns and rows that are used. data.filter uses its column in every row."""
    selection = reading.selection
    tables = (selection.captures, selection.missed, selection.strata, selection.occasions, selection.traps)
    for table in filter(None, tables):
        used = [column for column, use in table.account.columns.items() if use.role not in (UNUSED, ROW_NAMES)]
        for column in (column for column in used if column in table.columns):
            table.refuse_errors(column)
            if failed := int((table.columns[column] == "#N/A").sum()):
                table.account.guess(f"{failed} cells of #N/A in column '{column}' are read as NA.")
    for name in reading.config.filter:
        for table in (table for table in reading.files.tables.values() if table.find(name)):
            table.refuse_errors(table.need(name, "data.filter"))


def _total_labels(distinct: Array) -> list[str]:
    """Total, Sum, "River A total", and "Total north" where north is a label. "Total exclusion" may be a plot."""
    if not re.search("total|sum", " ".join(distinct).lower()):
        return []
    labels = set(map(headings.plain, distinct))

    def is_subtotal(word: str) -> bool:
        return word.endswith(("total", "totals")) or (word.startswith("total") and word.removeprefix("total") in labels)

    return [cell for cell in distinct if headings.means(cell, headings.TOTAL) or is_subtotal(headings.plain(cell))]


def _summing_row(table: Table, columns: list[str]) -> int | None:
    """The last row or the first, if it is the sum of all the others."""
    values = np.nan_to_num(np.column_stack([table.each(column, to_number, float) for column in columns]))
    for row in (len(table) - 1, 0) if (values > 0).any(axis=1).sum() > 2 else ():
        if values[row].sum() >= 10 and (2 * values[row] == values.sum(axis=0)).all():
            return row
    return None


def _labelled_totals(reading: Reading, counted: bool) -> Iterator[Doubt]:
    """Where rows hold counts, a subtotal may be labelled in any column, and by a milder word."""
    table, roles, selection = reading.table, reading.roles, reading.selection
    keys = [*roles.stratum, *roles.tag, *roles.occasion, *roles.history[:1], *list(table.columns)[:1]]
    places = [
        (table, c) for c in (table.columns if counted else dict.fromkeys(keys + reading.unused(headings.SPECIES)))
    ]
    places += [(selection.strata, column) for column in roles.strata_key if selection.strata]
    places += [(selection.occasions, column) for column in roles.occasions_when if selection.occasions]
    for rows, column in (place for place in places if len(place[0]) > 1):
        labels = rows.distinct(column)
        sure = _total_labels(labels)
        mild = headings.meaning(labels, _SUMMARY) if counted and rows is table and len(labels) > 2 else []
        if found := (sure or mild)[:20]:
            exclude = f", or set data.exclude: {{{as_yaml(column)}: {as_yaml(found)}}}"
            yield Doubt(
                f"{rows.where(np.argmax(rows.columns[column] == found[0]), column)}: '{found[0]}' looks like a row of "
                f"totals, and would count as data. Remove it{exclude * (rows is not selection.occasions)}.",
                "totals",
                sure=bool(sure),
            )


def totals(reading: Reading) -> Iterator[Doubt]:
    table, roles = reading.table, reading.roles
    counts = [roles.frequency] if roles.frequency else roles.history if roles.layout in ("removals", "wide") else []
    if labelled := list(_labelled_totals(reading, bool(roles.frequency) or roles.layout == "removals")):
        yield max(labelled, key=lambda doubt: doubt.sure)
    elif counts and (row := _summing_row(table, counts)) is not None:
        unlabelled = any(table.missing(column)[row] for column in (*roles.stratum, *roles.occasion, *roles.history[:1]))
        if len(counts) > 1 or unlabelled:
            yield Doubt(
                f"{table.where(row)}: this row is the sum of the others, as a row of totals is. "
                "Remove it, or leave it out with data.exclude.",
                "totals",
                sure=unlabelled or roles.layout == "wide",
            )


def missing_codes(reading: Reading) -> Iterator[Doubt]:
    """-999 and its kin, in a covariate that is otherwise never negative."""
    selection = reading.selection
    for table in filter(None, (selection.captures, selection.strata, selection.occasions)):
        for column in (c for c, use in table.account.columns.items() if re.search("covariate|each animal", use.role)):
            values = table.each(column, to_number, float)
            coded = np.isin(values, (-9, -99, -999, -9999))
            if coded.any() and not (values[~coded] < 0).any():
                text = f"{table.where(np.argmax(coded), column)}: {values[coded][0]:.0f} is read as a value."
                yield Doubt(f"{text} If it stands for a missing one, write NA.", "missing_codes")


def _unknown_codes(table: Table, column: str) -> list[str]:
    """The values of a category that say it is unknown. U could be a level, so it needs two others beside it; and in
    a column of two sexes, any third value is suspect."""
    levels = values_in(table, column)
    words = [level for level in levels if re.fullmatch(_UNKNOWN, level.casefold())]
    others = {folded(level) for level in levels if level not in words}
    pairs = [*headings.SEXES, ("0", "1"), ("1", "2")] if headings.means(column, headings.SEX) else headings.SEXES
    sexes = next((pair for pair in pairs if set(pair) <= others), None)
    if sexes and (len(others) == 3 or headings.means(column, headings.SEX)):
        return [level for level in levels if folded(level) not in sexes]
    is_category = 2 < len(others) <= 6 or headings.means(column, headings.SEX)
    return words + [level for level in levels if is_category and folded(level) == "u"]


def unknown_categories(reading: Reading) -> Iterator[Doubt]:
    """In a covariate of the animals, such a code would be fitted as a category of its own."""
    table, roles = reading.table, reading.roles
    for column, use in table.account.columns.items():
        is_covariate = any(f"{where} covariate" in use.role for where in (*OF_ANIMALS, "totals"))
        if not is_covariate or column not in table.columns or len(table.distinct(column)) > 50:
            continue
        if codes := _unknown_codes(table, column):
            cells = table.columns[column]
            is_code = np.isin(cells, codes)
            known = ~table.missing(column)
            settled = not reading.is_log or [column] in roles.per_animal.values()
            yield Doubt(
                f"{table.where(np.argmax(is_code), column)}: {listing(map(repr, codes))} is read as a category of its "
                f"own, in {is_code.sum()} rows. If it means that the value is unknown, set data.missing: "
                f"{{{as_yaml(column)}: {as_yaml(codes)}}}.",
                "unknown_category",
                sure=not (settled or constant_within(is_code[known], reading.groups(roles.tag)[known])),
            )


CHECKS = (totals, missing_codes, unknown_categories)
