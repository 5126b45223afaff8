"""Layouts with a row for each animal, or for each history and its frequency: wide, history, counts and MARK's."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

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

_NO_MARK = -2  # a cell of a wide table that is neither 1, 0 nor NA
_AS_TEXT = "Format the column as text in Excel and enter the histories again."


@dataclass
class Histories:
    """Capture histories as the file has them: an NA is not yet a removal or an unsampled occasion."""

    table: Table  # a row for each history
    y: Array  # (histories, occasions): 1, 0, or NOT_AT_RISK for an NA
    columns: list[str]  # the column behind each occasion, for messages
    removed: Array  # (histories,): the file says outright that the animal was not released after its last capture
    unsampled: Array | None = None  # (strata, occasions), where the layout shows it; else the NAs of `y` tell

    def repeated(self, frequency: Array) -> "Histories":
        """Return one history for each animal. A negative frequency counts removed animals, as in MARK."""
        times = np.abs(frequency)
        refuse_oversize(self.table, int(times.sum()), self.y.shape[1])
        rows = np.repeat(np.arange(len(times)), times)
        removed = (self.removed | (frequency < 0))[rows]
        return replace(self, table=self.table.take(rows), y=self.y[rows], removed=removed)


class OtherAnimals(NamedTuple):
    """The histories of animals that a filter leaves out, which still show when each stratum was sampled."""

    y: Array  # (animals, occasions)
    stratum: Array  # (animals,)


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
    return {0.0: 0, 1.0: 1}.get(to_number(cell), _NO_MARK)


def wide_matrix(table: Table, columns: list[str]) -> Array:
    """Return (rows, occasions): a column for each occasion, read as 0, 1 and NOT_AT_RISK."""
    refuse_oversize(table, len(table), len(columns))
    y = np.column_stack([table.each(column, _mark, np.int8) for column in columns])
    wrong = y == _NO_MARK
    complaint = "should be 1 (caught), 0 (not caught) or NA."
    only_last_is_wrong = wrong[:, -1].mean() > 0.3 and not wrong[:, :-1].any()
    if only_last_is_wrong and len(columns) > 2:
        complaint += f" If the column counts the animals of a row, set data.frequency: {as_yaml(columns[-1])}."
    elif wrong.any(axis=1).mean() > 0.3:
        complaint += f" For counts by pass, set data.layout: removals. {STATE_CODES}"
    problems = Problems()
    for k, column in enumerate(columns):
        table.complain(problems, wrong[:, k], column, complaint)
    problems.raise_any()
    return y


def history_matrix(table: Table, column: str) -> Array:
    """Return (rows, occasions): strings such as 01.01, read as 0, 1 and NOT_AT_RISK."""
    cells = table.each(column, lambda cell: cell.lstrip("'").replace(" ", ""))
    _refuse_other_codes(table, column, cells)
    lengths = mapped(cells, len, int)
    K = int(lengths.max())
    refuse_oversize(table, len(table), K)
    _refuse_other_lengths(table, column, cells, lengths)
    codes = np.frombuffer("".join(cells).encode(), np.uint8).reshape(len(table), K)
    is_digit = codes >= ord("0")  # . and - come before the digits
    return np.where(is_digit, codes.astype(np.int8) - ord("0"), NOT_AT_RISK).astype(np.int8)


def _refuse_other_codes(table: Table, column: str, cells: Array) -> None:
    has_exponent = mapped(cells, lambda cell: bool(re.fullmatch(r"\d([.,]\d+)?[eE]\+?\d+", cell)), bool)
    wrong = ~mapped(cells, lambda cell: bool(re.fullmatch(r"[01.-]+", cell)), bool) & ~has_exponent
    are_state_codes = wrong.sum() > 1 and len(set(map(len, cells))) == 1 and "".join(cells).replace(".", "").isalnum()
    if are_state_codes:
        row = int(np.argmax(wrong))
        raise InputError(f"{table.where(row, column)}: '{cells[row][:60]}' has other codes than 0 and 1. {STATE_CODES}")
    problems = Problems()
    table.complain(problems, has_exponent, column, f"is a history that Excel turned into a number. {_AS_TEXT}")
    table.complain(problems, wrong, column, "should hold only 1, 0 and . (not sampled), such as 01.01.")
    problems.raise_any()


def _refuse_other_lengths(table: Table, column: str, cells: Array, lengths: Array) -> None:
    K = int(lengths.max())
    if (lengths < K).any() and all(cell.startswith("1") for cell in cells):
        row = int(np.argmin(lengths))
        raise InputError(
            f"{table.where(row, column)}: '{cells[row]}' is shorter than the {K} occasions of other rows, and no "
            f"history starts with 0: Excel seems to have stripped the leading zeros. {_AS_TEXT}"
        )
    [(usual, _)] = Counter(lengths.tolist()).most_common(1)
    table.refuse(lengths != usual, column, f"does not have {usual} occasions as most do. Write . for one not sampled.")


def counts_matrix(table: Table, column: str, sampled: Array) -> Array:
    """Return histories with the times caught laid on the first of each row's `sampled` (rows, occasions)."""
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
    _, first_of_each_line = np.unique(table.lines[empty], return_index=True)
    for row in np.flatnonzero(empty)[first_of_each_line]:
        problems.add(
            f"{table.where(row)}: this history has no capture (all zero). List only animals that were "
            "caught; bugsda pads the data itself, and empty strata go in the strata table."
        )
    problems.raise_any()


def read_histories(table: Table, roles: Roles, config: DataConfig, strata: Strata, sampled: Array | None) -> Histories:
    """Return a history for each animal. `sampled` is (strata, occasions), if n_occasions or a table states it."""
    stratum = strata.locate(table, roles.stratum)
    if roles.tag:
        _refuse_repeated_tags(table, roles, stratum)
    if roles.layout != "counts":
        y = _matrix(table, roles)
    elif sampled is not None:
        y = counts_matrix(table, roles.history[0], sampled[stratum])
    else:
        raise InputError(f"{table.name} has counts of captures (column y), so it needs data.n_occasions.")
    rows = np.arange(len(table))  # each is an animal of its own
    per_animal = {
        name: one_value(table, columns, rows, rows, config.per_animal[name])
        for name, columns in roles.per_animal.items()
    }
    table = table.with_columns(per_animal)
    column_of_occasion = roles.history if roles.layout == "wide" else roles.history * y.shape[1]
    histories = Histories(table, y, column_of_occasion, removed=deaths(table, roles, config))
    if roles.frequency:
        hint = "If the column counts no animals, set data.frequency: none."
        histories = histories.repeated(table.counts(roles.frequency, MAX_FREQUENCY, signed=True, hint=hint))
    if roles.layout == "counts" and histories.removed.any():
        raise InputError(f"{table.name}: counts do not say when an animal was removed. Use the wide layout.")
    _refuse_empty(histories)
    return histories


def _matrix(table: Table, roles: Roles) -> Array:
    return wide_matrix(table, roles.history) if roles.layout == "wide" else history_matrix(table, roles.history[0])


def other_animals(table: Table, roles: Roles, strata: Strata) -> OtherAnimals | None:
    """Return the histories of the animals that were left out. A fault in them only means that they tell nothing."""
    if not len(table) or roles.layout in ("counts", "removals"):
        return None
    try:
        y = _matrix(table, roles)
    except InputError:
        return None
    stratum = strata.search(table, roles.stratum)
    is_usable = (stratum >= 0) & (y == 1).any(axis=1)
    return OtherAnimals(y[is_usable], stratum[is_usable])
