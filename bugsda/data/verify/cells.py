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
    """Refuse a spreadsheet's errors in the columns and rows that are used. data.filter uses its column in every row."""
    selection = reading.selection
    for table in (selection.captures, selection.missed, selection.strata, selection.occasions, selection.traps):
        if table:
            _refuse_errors_in_used_columns(table)
    for name in reading.config.filter:
        for table in reading.files.tables.values():
            if column := table.find(name):
                table.refuse_errors(column)


def _refuse_errors_in_used_columns(table: Table) -> None:
    for column, use in table.account.columns.items():
        if use.role in (UNUSED, ROW_NAMES) or column not in table.columns:
            continue
        table.refuse_errors(column)
        not_available = int((table.columns[column] == "#N/A").sum())
        if not_available:
            table.account.guess(f"{not_available} cells of #N/A in column '{column}' are read as NA.")


def totals(reading: Reading) -> Iterator[Doubt]:
    """Doubt a row of totals, by its label or else by its sums."""
    labelled = list(_labelled_totals(reading))
    if labelled:
        yield max(labelled, key=lambda doubt: doubt.sure)
    else:
        yield from _summed_totals(reading)


def _labelled_totals(reading: Reading) -> Iterator[Doubt]:
    """Doubt the labels of totals. Where rows hold counts, one may stand in any column, and be a milder word."""
    holds_counts = bool(reading.roles.frequency) or reading.roles.layout == "removals"
    for table, column in _columns_of_labels(reading, holds_counts):
        if len(table) <= 1:
            continue
        labels = table.distinct(column)
        sure = _total_labels(labels)
        may_be_mild = holds_counts and table is reading.table and len(labels) > 2
        mild = headings.meaning(labels, _SUMMARY) if may_be_mild else []
        found = (sure or mild)[:20]
        if not found:
            continue
        cure = "Remove it"
        if table is not reading.selection.occasions:
            cure += f", or set data.exclude: {{{as_yaml(column)}: {as_yaml(found)}}}"
        yield Doubt(
            f"{table.where(np.argmax(table.columns[column] == found[0]), column)}: '{found[0]}' looks like a row of "
            f"totals, and would count as data. {cure}.",
            "totals",
            sure=bool(sure),
        )


def _columns_of_labels(reading: Reading, holds_counts: bool) -> list[tuple[Table, str]]:
    """Return the columns in which a row of totals could be labelled, each with its table."""
    roles = reading.roles
    selection = reading.selection
    columns = list(reading.table.columns)
    if not holds_counts:
        keys = [*roles.stratum, *roles.tag, *roles.occasion, *roles.history[:1], *columns[:1]]
        columns = list(dict.fromkeys(keys + reading.unused(headings.SPECIES)))
    found = [(reading.table, column) for column in columns]
    if selection.strata:
        found += [(selection.strata, column) for column in roles.strata_key]
    if selection.occasions:
        found += [(selection.occasions, column) for column in roles.occasions_when]
    return found


def _total_labels(cells: Array) -> list[str]:
    """Return cells such as Total, Sum, "River A total", and "Total north" where north is another of them.

    "Total exclusion" may be a plot.
    """
    if not re.search("total|sum", " ".join(cells).lower()):
        return []
    labels = set(map(headings.plain, cells))

    def is_subtotal(word: str) -> bool:
        return word.endswith(("total", "totals")) or (word.startswith("total") and word.removeprefix("total") in labels)

    return [cell for cell in cells if headings.means(cell, headings.TOTAL) or is_subtotal(headings.plain(cell))]


def _summed_totals(reading: Reading) -> Iterator[Doubt]:
    table = reading.table
    roles = reading.roles
    if roles.frequency:
        count_columns = [roles.frequency]
    elif roles.layout in ("removals", "wide") and roles.history:
        count_columns = roles.history
    else:
        return
    row = _summing_row(table, count_columns)
    if row is None:
        return
    is_unlabelled = any(table.missing(column)[row] for column in (*roles.stratum, *roles.occasion, *roles.history[:1]))
    if len(count_columns) > 1 or is_unlabelled:
        yield Doubt(
            f"{table.where(row)}: this row is the sum of the others, as a row of totals is. "
            "Remove it, or leave it out with data.exclude.",
            "totals",
            sure=is_unlabelled or roles.layout == "wide",
        )


def _summing_row(table: Table, columns: list[str]) -> int | None:
    """Return the last row or the first, if it is the sum of all the others."""
    values = np.nan_to_num(np.column_stack([table.each(column, to_number, float) for column in columns]))
    if (values > 0).any(axis=1).sum() <= 2:
        return None
    for row in (len(table) - 1, 0):
        if values[row].sum() >= 10 and (2 * values[row] == values.sum(axis=0)).all():
            return row
    return None


def missing_codes(reading: Reading) -> Iterator[Doubt]:
    """Doubt -999 and its kin, in a covariate that is otherwise never negative."""
    selection = reading.selection
    for table in (selection.captures, selection.strata, selection.occasions):
        if not table:
            continue
        uses = table.account.columns
        covariates = [column for column, use in uses.items() if re.search("covariate|each animal", use.role)]
        for column in covariates:
            values = table.each(column, to_number, float)
            is_code = np.isin(values, (-9, -99, -999, -9999))
            if is_code.any() and not (values[~is_code] < 0).any():
                row = np.argmax(is_code)
                yield Doubt(
                    f"{table.where(row, column)}: {values[row]:.0f} is read as a value. If it stands for a missing "
                    "one, write NA.",
                    "missing_codes",
                )


def unknown_categories(reading: Reading) -> Iterator[Doubt]:
    """Doubt a code for unknown in a covariate of the animals, where it would be fitted as a category of its own."""
    table = reading.table
    for column, use in table.account.columns.items():
        is_covariate = any(f"{part} covariate" in use.role for part in (*OF_ANIMALS, "totals"))
        if not is_covariate or column not in table.columns or len(table.distinct(column)) > 50:
            continue
        codes = _unknown_codes(table, column)
        if not codes:
            continue
        is_code = np.isin(table.columns[column], codes)
        known = ~table.missing(column)
        rows_must_agree = reading.is_log and [column] not in reading.roles.per_animal.values()
        yield Doubt(
            f"{table.where(np.argmax(is_code), column)}: {listing(map(repr, codes))} is read as a category of its "
            f"own, in {is_code.sum()} rows. If it means that the value is unknown, set data.missing: "
            f"{{{as_yaml(column)}: {as_yaml(codes)}}}.",
            "unknown_category",
            sure=rows_must_agree and not constant_within(is_code[known], reading.animal[known]),
        )


def _unknown_codes(table: Table, column: str) -> list[str]:
    """Return the values of a category that say it is unknown.

    U could be a level, so it needs two others beside it. In a column of two sexes, any third value is suspect.
    """
    levels = values_in(table, column)
    words = [level for level in levels if re.fullmatch(_UNKNOWN, level.casefold())]
    others = {folded(level) for level in levels if level not in words}
    is_headed_sex = headings.means(column, headings.SEX)
    pairs = [*headings.SEXES, ("0", "1"), ("1", "2")] if is_headed_sex else headings.SEXES
    sexes = next((pair for pair in pairs if set(pair) <= others), None)
    if sexes and (len(others) == 3 or is_headed_sex):
        return [level for level in levels if folded(level) not in sexes]
    if 2 < len(others) <= 6 or is_headed_sex:
        return words + [level for level in levels if folded(level) == "u"]
    return words
