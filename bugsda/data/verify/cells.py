"""Cells and rows that are no data: a spreadsheet's errors, and totals."""

import re
from collections.abc import Iterator

import numpy as np

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.account import ROW_NAMES, UNUSED
from bugsda.data.table import Table, to_number
from bugsda.data.verify.doubt import Doubt, Reading


def refuse_errors(reading: Reading) -> None:
    """In the columns and rows that are used. data.filter uses its column in every row."""
    selection = reading.selection
    for table in filter(None, (selection.captures, selection.missed, selection.strata, selection.occasions)):
        used = [column for column, use in table.account.columns.items() if use.role not in (UNUSED, ROW_NAMES)]
        for column in (column for column in used if column in table.columns):
            table.refuse_errors(column)
            if failed := int((table.columns[column] == "#N/A").sum()):
                table.account.guess(f"{failed} cells of #N/A in column '{column}' are read as NA.")
    for name in reading.config.filter:
        for table in (table for table in reading.files.tables.values() if table.find(name)):
            table.refuse_errors(table.need(name, "data.filter"))


def _total_labels(distinct: Array) -> list[str]:
    """Total, Sum, and "north total" where north is a label too. "Total exclusion" may be a plot's name."""
    if not re.search("total|sum", " ".join(distinct).lower()):
        return []
    labels = set(map(headings.plain, distinct))

    def is_subtotal(word: str) -> bool:
        return "total" in word and re.sub("(sub)?total", "", word) in labels

    return [cell for cell in distinct if headings.means(cell, headings.TOTAL) or is_subtotal(headings.plain(cell))]


def _sums_the_rest(table: Table, columns: list[str]) -> bool:
    values = np.nan_to_num(np.column_stack([table.each(column, to_number, float) for column in columns]))
    several = (values[:-1] > 0).any(axis=1).sum() > 1
    return bool(several and values[-1].sum() >= 10 and (values[-1] == values[:-1].sum(axis=0)).all())


def totals(reading: Reading) -> Iterator[Doubt]:
    table, roles, strata = reading.table, reading.roles, reading.selection.strata
    labels = [*roles.stratum, *roles.tag, *roles.occasion, *roles.history[:1], *list(table.columns)[:1]]
    labels += reading.unused(headings.SPECIES)
    places = [(table, column) for column in dict.fromkeys(labels)]
    places += [(strata, column) for column in roles.strata_key if strata]
    places += [(days, column) for column in roles.occasions_when if (days := reading.selection.occasions)]
    for rows, column in places:
        if len(rows) > 1 and (found := _total_labels(rows.distinct(column))):
            way_out = (
                "" if rows is reading.selection.occasions else f", or set data.exclude: {{{column}: {found[:20]}}}"
            )
            yield Doubt(
                f"{rows.where(np.argmax(rows.columns[column] == found[0]), column)}: '{found[0]}' looks like a row of "
                f"totals, and would count as data. Remove it{way_out}.",
                "totals",
                sure=True,
            )
            return
    counts = [roles.frequency] if roles.frequency else roles.history if roles.layout in ("removals", "wide") else []
    unlabelled = any(table.missing(column)[-1] for column in (*roles.stratum, *roles.occasion, *roles.history[:1]))
    if counts and (len(counts) > 1 or unlabelled) and _sums_the_rest(table, counts):
        yield Doubt(
            f"{table.where(len(table) - 1)}: this row is the sum of those above it, as a row of totals is. "
            "Remove it, or leave it out with data.exclude.",
            "totals",
            sure=unlabelled or roles.layout == "wide",
        )
