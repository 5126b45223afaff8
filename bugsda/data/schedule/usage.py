"""When each trap was set, from its usage, an operation matrix or its dates."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array, padded_rows
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.headings import heading_days
from bugsda.data.roles import Roles
from bugsda.data.strata import joined, label
from bugsda.data.table import Table, canonical, mapped, to_flag
from bugsda.data.times import read_clock

MOST_DAYS = 20_000  # from the first deployment to the last
_CAMTRAPR_NAME = r"(?s)^(?P<trap>.*?)(?:__SESS_(?P<session>.*?))?(?:__CAM_.*)?$"  # as in A__SESS_2019__CAM_1


@dataclass
class Usage:
    """When each trap was set, as its file has it."""

    effort: Array  # (traps, columns), where a column is an occasion or a day
    lengths: Array  # (traps,): how many columns each trap has a value for
    source: str  # the file and its column, for messages
    days: Array | None = None  # (columns,): their dates, if those are known
    is_total: bool = False  # whether its one column is the effort over all the occasions

    @property
    def is_by_occasion(self) -> bool:
        """Whether its columns are the occasions, and neither days nor a total."""
        return self.days is None and not self.is_total

    def take(self, rows: Array) -> "Usage":
        return replace(self, effort=self.effort[rows], lengths=self.lengths[rows])

    def merged(self, trap: Array) -> "Usage":
        """Return a row of usage for each number in `trap` (rows,). A trap is set whenever any of its rows is."""
        effort = pd.DataFrame(self.effort).groupby(trap).max().to_numpy()
        lengths = pd.Series(self.lengths).groupby(trap).max().to_numpy()
        return replace(self, effort=effort, lengths=lengths)


def from_one_column(table: Table, column: str, *, least_K: int, one_occasion: bool) -> Usage:
    """Return the usage in a column of strings such as 01101, of lists of numbers, or of totals.

    `least_K` is the fewest occasions that the study can have had. `one_occasion` says that it is stated to have had 1.
    """
    cells = [cell.lstrip("'") for cell in table.columns[column]]
    if not one_occasion and _has_a_digit_for_each_occasion(table, column, cells, least_K):
        values = list(map(_digits_as_flags, cells))
    else:
        values = _lists_of_numbers(cells, may_have_decimal_commas=one_occasion or table.delimiter == ";")
    wrong = [len(row) > MAX_OCCASIONS or not (np.array(row) >= 0).all() for row in values]
    complaint = (
        "is no usage. Write a 0 or 1 for each occasion, as in 01101, a number for each with spaces between, or the "
        "total. In Excel, format the column as text."
    )
    table.refuse(np.array(wrong), column, complaint)
    lengths = np.array(list(map(len, values)))
    usage = Usage(padded_rows(values, 0.0), lengths, source=f"{table.name}, column '{column}'")
    if usage.effort.shape[1] > 1 or least_K == 1 or usage.effort.max() <= 1:
        return usage
    table.account.guess(
        f"'{column}' is read as each trap's total effort, and is spread evenly over the occasions. A value for each "
        "occasion, or dates in data.deployment, would say when it was set."
    )
    return replace(usage, is_total=True)


def _has_a_digit_for_each_occasion(table: Table, column: str, cells: list[str], least_K: int) -> bool:
    """Return whether cells such as 101 are strings of flags, and not numbers of days. The column as a whole tells."""
    mostly_binary = 2 * sum(bool(re.fullmatch(r"[01]{2,}", cell)) for cell in cells) > len(cells)
    has_other_digits = all(cell.isdecimal() for cell in cells) and not set("".join(cells)) <= set("01")
    if not has_other_digits:
        return mostly_binary
    widths = list(map(len, cells))
    has_fixed_width = min(widths) == max(widths) >= max(least_K, 3)
    has_leading_zero = any(len(cell) > 1 and cell[0] == "0" for cell in cells)
    if (has_fixed_width or has_leading_zero) and (mostly_binary or column.casefold() == "usage"):
        table.account.guess(f"'{column}' has a digit for each occasion. As in secr, any but 0 means that it was set.")
        return True
    return False


def _digits_as_flags(cell: str) -> list[float]:
    """Return 0 for each 0, 1 for any other digit, and NaN for anything else or for an empty cell."""
    if not cell:
        return [np.nan]
    return [float(digit != "0") if digit.isdecimal() else np.nan for digit in cell]


def _lists_of_numbers(cells: list[str], *, may_have_decimal_commas: bool) -> list[list[float]]:
    """Return the numbers in each cell. The column as a whole tells a decimal comma from a separator."""
    has_other_separator = any(re.search(r"[\s;|]", cell) for cell in cells)
    has_decimal_commas = may_have_decimal_commas and all(cell.count(",") < 2 for cell in cells)
    separator = r",?[\s;|]+" if has_other_separator or has_decimal_commas else ","
    return [list(map(to_flag, re.split(separator, cell))) for cell in cells]


def from_columns(table: Table, columns: list[str]) -> Usage:
    """Return the usage in a column for each occasion or day.

    An NA means that the trap was not set. Columns after every trap's last value are none of a stratum's.
    """
    effort = np.column_stack([table.each(column, to_flag, float) for column in columns])
    blank = np.column_stack([table.missing(column) for column in columns])
    wrong = ~(effort >= 0) & ~blank
    complaint = "is no usage. Write 0 or NA if the trap was not set, and else 1 or its effort."
    for k, column in enumerate(columns):
        table.refuse(wrong[:, k], column, complaint)
    lengths = np.where(blank, 0, np.arange(len(columns)) + 1).max(axis=1)
    return Usage(np.nan_to_num(effort), lengths, source=table.name, days=heading_days(columns))


def from_operation(operation: Table, roles: Roles, traps: Table, stratum_names: Array) -> Usage:
    """Return each trap's row of the operation matrix. A station is set if any of its cameras is.

    `stratum_names` (traps,) names each trap's stratum.
    """
    usage = from_columns(operation, roles.operation_usage)
    name_parts = pd.Series(operation.columns[roles.operation_name]).str.extract(_CAMTRAPR_NAME)
    listed = pd.DataFrame({"trap": name_parts["trap"].map(canonical), "operation_row": np.arange(len(operation))})
    wanted = pd.DataFrame({"trap": traps.each(roles.traps_name, canonical), "trap_row": np.arange(len(traps))})
    if roles.operation_key and roles.operation_key == roles.traps_key:
        listed["stratum"] = joined(operation, roles.operation_key)
        wanted["stratum"] = joined(traps, roles.traps_key)
    elif roles.operation_key:
        listed["stratum"] = mapped(joined(operation, roles.operation_key), label)
        wanted["stratum"] = stratum_names
    elif name_parts["session"].notna().all() and len(set(stratum_names)) > 1:
        listed["stratum"] = name_parts["session"]
        wanted["stratum"] = stratum_names
    pairs = wanted.merge(listed)
    complaint = f"has no row in {operation.name}. Add one, or leave the trap out with data.exclude."
    traps.refuse(~np.isin(wanted["trap_row"], pairs["trap_row"]), roles.traps_name, complaint)
    operation.account.leave_out(len(operation) - pairs["operation_row"].nunique(), "of no trap")
    return usage.take(pairs["operation_row"].to_numpy()).merged(pairs["trap_row"].to_numpy())


class _Spells(NamedTuple):
    """Each trap's deployments, and then its spells out of action. A day is NaN where its cell is missing."""

    first: Array  # (spells, traps)
    last: Array  # (spells, traps)
    start: float  # the study's first day, or occasion 1
    are_days: bool  # or else the numbers of occasions


def from_deployments(table: Table, roles: Roles, config: DataConfig, captures: pd.DataFrame) -> Usage:
    """Return a usage in which a trap is set from each first day to its last, less its spells out of action.

    Such a spell's own first or last day counts as set if the trap caught something then. `captures` has the `trap` and
    the `label` of each.
    """
    spells = _read_spells(table, roles, config)
    days = np.arange(spells.start, np.nanmax(spells.last) + 1)
    first = spells.first[..., None]
    last = spells.last[..., None]
    during = (first <= days) & ~(last < days)  # (spells, traps, days); a spell with no last day goes on
    is_edge = (first == days) | (last == days)
    names = table.each(roles.traps_name, canonical)
    catches = pd.crosstab(captures["trap"], captures["label"]).reindex(index=names, columns=days)
    shown_to_work = is_edge & (catches.to_numpy(float) > 0)
    deployments = len(roles.deployment) // 2
    deployed = during[:deployments].any(axis=0)  # (traps, days)
    out_of_action = (during & ~shown_to_work)[deployments:].any(axis=0)
    return Usage(
        effort=(deployed & ~out_of_action).astype(float),
        lengths=(np.nanmax(spells.last[:deployments], axis=0) - spells.start + 1).astype(int),
        source=f"{table.name}, columns {', '.join(roles.deployment + roles.out_of_action)}",
        days=days if spells.are_days else None,
    )


def _read_spells(table: Table, roles: Roles, config: DataConfig) -> _Spells:
    for column in roles.deployment[:2]:
        complaint = "is a missing date. Give the day that the trap was last known to work."
        table.refuse(table.missing(column), column, complaint)
    columns = roles.deployment + roles.out_of_action
    name = ", ".join(columns)
    cells = table.stacked(columns, name)  # so that one order of day and month must read them all
    clock = read_clock(cells.take(np.flatnonzero(~cells.missing(name))), [name], config.date_order)
    first, last = clock.values(cells).reshape(len(table), -1, 2).T
    start = np.nanmin(first) if clock.are_days else 1
    for i, (opens, closes) in enumerate(zip(columns[::2], columns[1::2], strict=True)):
        table.refuse(last[i] < first[i], closes, f"is before '{opens}'. Correct one of them.")
        table.refuse(last[i] > start + MOST_DAYS, closes, "is decades after the first deployment. Correct the dates.")
        lacks_one = np.isnan(first[i]) != np.isnan(last[i])
        never_worked_again = np.isfinite(first[i]) & (opens in roles.out_of_action)
        complaint = f"goes with '{opens}', and one of them is missing. Fill it in."
        table.refuse(lacks_one & ~never_worked_again, closes, complaint)
    return _Spells(first, last, start, clock.are_days)
