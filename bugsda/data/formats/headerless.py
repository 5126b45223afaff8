"""Names for the columns of a captures file that has no header."""

import numpy as np

from bugsda.config import DataConfig
from bugsda.data.headings import ones_in
from bugsda.data.table import Table, is_history, is_mark, to_number
from bugsda.errors import InputError, listing


def name_columns(table: Table, config: DataConfig) -> Table:
    """Return the table under the names in data.columns, or else under guessed ones."""
    names = config.columns or _guessed_names(table, config)
    if len(set(names)) != len(table.columns) or len(names) != len(table.columns):
        raise InputError(f"{table.name} has {len(table.columns)} columns. Give data.columns a different name for each.")
    first_row = [cells[0].casefold() for cells in table.columns.values()]
    if config.columns and first_row == [name.casefold() for name in names]:
        raise InputError(f"{table.name} has a header, and data.columns is for a file with none. Remove the key.")
    if not config.columns:
        text = f"there is no header, and the columns are read as {listing(names, 30)}. data.columns names them."
        table.account.guess(text, columns=names)
    return table.renamed(names)


def _holds_marks(table: Table, column: str) -> bool:
    return bool(table.each(column, is_mark, bool).mean() > 0.9 and any(table.distinct(column)))


def _holds_histories(table: Table, column: str) -> bool:
    return bool(table.each(column, is_history, bool).mean() > 0.5)


def _history_columns(table: Table, config: DataConfig) -> list[str]:
    """Return the last run of 0/1 columns, or the one column of histories; none if there is neither.

    With data.covariates, the history ends just before those.
    """
    columns = list(table.columns)
    if config.covariates:
        columns = columns[: -len(config.covariates)]
    else:
        while columns and not (_holds_marks(table, columns[-1]) or _holds_histories(table, columns[-1])):
            columns.pop()
    marks: list[str] = []
    while columns and _holds_marks(table, columns[-1]):
        marks.insert(0, columns.pop())
    return marks or columns[-1:]


def _may_be_the_history(table: Table, column: str, marks: list[str]) -> bool:
    """Return whether strings such as 101 are followed by groups or covariates, and are no plot's or animal's number."""
    if not _holds_histories(table, column):
        return False
    strings = table.distinct(column)
    are_long = min(map(len, strings)) > 2 and len(strings) > 2
    if len(marks) == 1 or are_long:
        return True
    return len(strings) > 1 and bool((ones_in(table, marks) <= 1).all())


def _key_names(table: Table, keys: list[str], config: DataConfig) -> list[str]:
    """Return names for the one or two columns before the history. One alone is the stratum if its cells repeat."""
    if len(keys) == 1 and len(table.distinct(keys[0])) < len(table):
        return [config.stratum[0]]
    tag = config.id if isinstance(config.id, str) else "id"
    return [tag, config.stratum[0]][: len(keys)]


def _guessed_names(table: Table, config: DataConfig) -> list[str]:
    """Return names for the columns as [id] [stratum], then the history, then text or those of data.covariates."""
    unclear = InputError(
        f"{table.name}, line {table.lines[0]}: there is no header, and the columns cannot be told apart without one. "
        "Name them, as in data.columns: [id, stratum, y1, y2, y3], or set data.layout: secr for secr's format."
    )
    history = _history_columns(table, config)
    if not history:
        raise unclear
    columns = list(table.columns)
    keys = columns[: columns.index(history[0])]
    unnamed = [] if config.covariates else columns[len(keys) + len(history) :]
    is_wide = _holds_marks(table, history[0])

    may_be_counts = any(np.isfinite(table.each(column, to_number, float)).mean() > 0.5 for column in unnamed)
    may_be_a_stratum = len(history) > 1 and len(table) > 1 and set(table.distinct(history[0])) == {"1"}
    keys_are_unclear = len(keys) > 2 or (keys and len(config.stratum) > 1)
    if may_be_counts or may_be_a_stratum or keys_are_unclear:
        raise unclear
    if is_wide and keys and _may_be_the_history(table, keys[-1], history):
        raise unclear
    history_names = [f"y{k + 1}" for k in range(len(history))] if is_wide else ["ch"]
    return _key_names(table, keys, config) + history_names + (config.covariates or unnamed)
