"""Names for the columns of a captures file that has no header."""

from dataclasses import replace

import numpy as np

from bugsda.config import DataConfig
from bugsda.data.account import Use
from bugsda.data.headings import ones_in
from bugsda.data.table import Table, is_history, is_mark, mapped, to_number
from bugsda.errors import InputError, listing


def name_columns(table: Table, config: DataConfig) -> Table:
    names = config.columns or _guessed_names(table, config)
    if len(set(names)) != len(table.columns) or len(names) != len(table.columns):
        raise InputError(f"{table.name} has {len(table.columns)} columns. Give data.columns a different name for each.")
    if config.columns and [cells[0].casefold() for cells in table.columns.values()] == [n.casefold() for n in names]:
        raise InputError(f"{table.name} has a header, and data.columns is for a file with none. Remove the key.")
    if not config.columns:
        text = f"there is no header, and the columns are read as {listing(names, 30)}. data.columns names them."
        table.account.guess(text, columns=names)
    table.account.columns = {name: Use() for name in names}
    return replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))


def _guessed_names(table: Table, config: DataConfig) -> list[str]:
    """[id] [stratum], then the history, then text or the columns of data.covariates."""
    unclear = InputError(
        f"{table.name}, line {table.lines[0]}: there is no header, and the columns cannot be told apart without one. "
        "Name them, as in data.columns: [id, stratum, y1, y2, y3], or set data.layout: secr for secr's format."
    )
    columns = list(table.columns)
    marks = [mapped(cells, is_mark, bool).mean() > 0.9 and any(cells) for cells in table.columns.values()]
    strings = [mapped(cells, is_history, bool).mean() > 0.5 for cells in table.columns.values()]
    end = len(columns) - len(config.covariates)
    while end > 0 and not (config.covariates or marks[end - 1] or strings[end - 1]):
        end -= 1
    if end <= 0:
        raise unclear
    start = end
    while start and marks[start - 1]:
        start -= 1
    history = [f"y{k + 1}" for k in range(end - start)] or ["ch"]
    start = end - len(history)

    unnamed = [] if config.covariates else columns[end:]
    may_be_counts = any(np.isfinite(table.each(c, to_number, float)).mean() > 0.5 for c in unnamed)
    may_be_a_stratum = len(history) > 1 and len(table) > 1 and set(table.columns[columns[start]]) == {"1"}
    if may_be_counts or may_be_a_stratum or start > 2 or (start and len(config.stratum) > 1):
        raise unclear
    if history != ["ch"] and start and strings[start - 1] and _may_be_the_history(table, columns[start - 1 : end]):
        raise unclear
    keys = [config.id if isinstance(config.id, str) else "id", config.stratum[0]][:start]
    if start == 1 and len(set(table.columns[columns[0]])) < len(table):
        keys = [config.stratum[0]]
    return keys + history + (config.covariates or unnamed)


def _may_be_the_history(table: Table, columns: list[str]) -> bool:
    """Whether strings such as 101 are followed by groups or covariates, and are no plot's or animal's number."""
    strings, marks = set(table.columns[columns[0]]), columns[1:]
    wide = min(map(len, strings)) > 2 and len(strings) > 2
    return len(marks) == 1 or wide or (len(strings) > 1 and bool((ones_in(table, marks) <= 1).all()))
