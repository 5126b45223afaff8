"""Layouts with a row for each animal, or for each history and its frequency: wide, history, counts and MARK's."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.assembly.fates import deaths
from bugsda.data.per_animal import one_value
from bugsda.data.roles import Roles
from bugsda.data.roles.layouts import STATE_CODES
from bugsda.data.strata import Strata
from bugsda.data.study import MAX_ANIMALS, MAX_FREQUENCY, MAX_HISTORY_CELLS, NOT_AT_RISK
from bugsda.data.table import Table, is_missing, mapped, to_number
from bugsda.errors import InputError, Problems, as_yaml


@dataclass
class Histories:
    """Capture histories as the file has them: an NA is not yet a removal or an unsampled occasion."""

    table: Table  # a row for each history
    y: Array
    columns: list[str]  # the column behind each occasion, for messages
    removed: Array  # the file says outright that the animal was not released after its last capture
    blank: Array | None = None  # (strata, occasions): not sampled, where the layout shows it; else the NAs of `y` tell

    def repeated(self, frequency: Array) -> "Histories":
        """One history for each animal. A negative frequency counts removed animals, as in MARK."""
        times = np.abs(frequency)
        refuse_oversize(self.table, int(times.sum()), self.y.shape[1])
        rows = np.repeat(np.arange(len(times)), times)
        removed = (self.removed | (frequency < 0))[rows]
        return replace(self, table=self.table.take(rows), y=self.y[rows], removed=removed)


def refuse_oversize(table: Table, animals: int, occasions: int) -> None:
    if occasions > MAX_OCCASIONS:
        raise InputError(f"{table.name} has {occasions:,} occasions; the limit is {MAX_OCCASIONS}. Pool them.")
    if animals > MAX_ANIMALS or animals * occasions > MAX_HISTORY_CELLS:
        raise InputError(
            f"{table.name} holds {animals:,} animals on {occasions} occasions; the limits are {MAX_ANIMALS:,} "
            f"animals and {MAX_HISTORY_CELLS:,} animal-occasions. Check the frequencies."
        )


def _mark(cell: str) -> int:
    if is_missing(cell):
        return NOT_AT_RISK
    return {0.0: 0, 1.0: 1}.get(to_number(cell), -2)


def wide_matrix(table: Table, columns: list[str]) -> Array:
    refuse_oversize(table, len(table), len(columns))
    y = np.column_stack([table.each(column, _mark, np.int8) for column in columns])
    problems = Problems()
    wrong, complaint = y < NOT_AT_RISK, "should be 1 (caught), 0 (not caught) or NA."
    if wrong[:, -1].mean() > 0.3 and len(columns) > 2 and not wrong[:, :-1].any():
        complaint += f" If the column counts the animals of a row, set data.frequency: {as_yaml(columns[-1])}."
    elif wrong.any(axis=1).mean() > 0.3:
        complaint += f" For counts by pass, set data.layout: removals. {STATE_CODES}"
    for k, column in enumerate(columns):
        table.complain(problems, wrong[:, k], column, complaint)
    problems.raise_any()
    return y


def history_matrix(table: Table, column: str) -> Array:
    """Strings such as 01.01 as rows of 0, 1 and NOT_AT_RISK."""
    cells = table.each(column, lambda cell: cell.lstrip("'").replace(" ", ""))
    problems = Problems()
    mangled = mapped(cells, lambda cell: bool(re.fullmatch(r"\d([.,]\d+)?[eE]\+?\d+", cell)), bool)
    as_text = "Format the column as text in Excel and enter the histories again."
    table.complain(problems, mangled, column, f"is a history that Excel turned into a number. {as_text}")
    wrong = ~mapped(cells, lambda cell: bool(re.fullmatch(r"[01.-]+", cell)), bool) & ~mangled
    if wrong.sum() > 1 and len(set(map(len, cells))) == 1 and "".join(cells).replace(".", "").isalnum():
        row = int(np.argmax(wrong))
        raise InputError(f"{table.where(row, column)}: '{cells[row][:60]}' has other codes than 0 and 1. {STATE_CODES}")
    table.complain(problems, wrong, column, "should hold only 1, 0 and . (not sampled), such as 01.01.")
    problems.raise_any()
    lengths = mapped(cells, len, int)
    K = int(lengths.max())
    refuse_oversize(table, len(table), K)
    if (lengths < K).any() and all(cell.startswith("1") for cell in cells):
        row = int(np.argmin(lengths))
        raise InputError(
            f"{table.where(row, column)}: '{cells[row]}' is shorter than the {K} occasions of other rows, and no "
            f"history starts with 0: Excel seems to have stripped the leading zeros. {as_text}"
        )
    usual = Counter(lengths.tolist()).most_common(1)[0][0]
    table.refuse(lengths != usual, column, f"does not have {usual} occasions as most do. Write . for one not sampled.")
    codes = np.frombuffer("".join(cells).encode(), np.uint8).reshape(len(table), K)
    return np.where(codes >= ord("0"), codes.astype(np.int8) - ord("0"), NOT_AT_RISK).astype(np.int8)


def counts_matrix(table: Table, column: str, sampled: Array) -> Array:
    """Times caught, on each row's `sampled` occasions. The captures are laid on the first ones."""
    times = table.counts(column, MAX_OCCASIONS)
    table.refuse(times > sampled.sum(axis=1), column, "is more than the stratum's n_occasions. Correct one.")
    return np.where(sampled, np.cumsum(sampled, axis=1) <= times[:, None], NOT_AT_RISK).astype(np.int8)


def _refuse_repeated_tags(table: Table, roles: Roles, stratum: Array) -> None:
    column = roles.tag[-1]
    again = pd.Series(table.groups(roles.tag, stratum)).duplicated().to_numpy()
    complaint = (
        f"is already in this stratum, and each row here is one animal. If '{column}' names the plot, put it in "
        "data.stratum; if it is no tag, in data.unused."
    )
    table.refuse(again & ~table.missing(column), column, complaint)


def _refuse_empty(histories: Histories) -> None:
    table = histories.table
    problems = Problems()
    empty = ~(histories.y == 1).any(axis=1)
    for row in np.flatnonzero(empty)[np.unique(table.lines[empty], return_index=True)[1]]:
        problems.add(
            f"{table.where(row)}: this history has no capture (all zero). List only animals that were "
            "caught; bugsda pads the data itself, and empty strata go in the strata table."
        )
    problems.raise_any()


def read_histories(table: Table, roles: Roles, config: DataConfig, strata: Strata, stated: Array | None) -> Histories:
    """`stated` is (strata, occasions): those that were sampled, if n_occasions or an occasions table says."""
    columns = roles.history
    stratum = strata.locate(table, roles.stratum)
    if roles.tag:
        _refuse_repeated_tags(table, roles, stratum)
    if roles.layout == "wide":
        y = wide_matrix(table, columns)
    elif roles.layout != "counts":
        y = history_matrix(table, columns[0])
    elif stated is None:
        raise InputError(f"{table.name} has counts of captures (column y), so it needs data.n_occasions.")
    else:
        y = counts_matrix(table, columns[0], stated[stratum])
    rows = np.arange(len(table))
    settled = {name: one_value(table, c, rows, rows, config.per_animal[name]) for name, c in roles.per_animal.items()}
    table = table.with_columns(settled)
    histories = Histories(
        table, y, columns if roles.layout == "wide" else columns * y.shape[1], deaths(table, roles, config)
    )
    if roles.frequency:
        hint = "If the column counts no animals, set data.frequency: none."
        histories = histories.repeated(table.counts(roles.frequency, MAX_FREQUENCY, True, hint))
    if roles.layout == "counts" and histories.removed.any():
        raise InputError(f"{table.name}: counts do not say when an animal was removed. Use the wide layout.")
    _refuse_empty(histories)
    return histories


def other_animals(table: Table, roles: Roles, strata: Strata) -> tuple[Array, Array] | None:
    """Their histories and strata. They were left out, so a fault in them only means that they tell nothing."""
    if not len(table) or roles.layout in ("counts", "removals"):
        return None
    try:
        y = wide_matrix(table, roles.history) if roles.layout == "wide" else history_matrix(table, roles.history[0])
    except InputError:
        return None
    stratum = strata.search(table, roles.stratum)
    known = (stratum >= 0) & (y == 1).any(axis=1)
    return y[known], stratum[known]
