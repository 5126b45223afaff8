"""When each trap was set, from its usage, an operation matrix or its dates, and its effort on the schedule."""

import re
from dataclasses import dataclass, replace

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


@dataclass
class Usage:
    """When each trap was set, as its file has it."""

    effort: Array  # (traps, columns), where a column is an occasion or a day
    given: Array  # (traps,): how many columns each trap has a value for
    source: str  # the file and its column, for messages
    days: Array | None = None  # (columns,): their dates, if those are known
    is_total: bool = False  # whether its one column is the effort over all the occasions

    def take(self, rows: Array) -> "Usage":
        return replace(self, effort=self.effort[rows], given=self.given[rows])

    def merged(self, trap: Array) -> "Usage":
        """With one row for each of these numbers. A trap is set whenever any of its rows is."""
        effort = pd.DataFrame(self.effort).groupby(trap).max().to_numpy()
        return replace(self, effort=effort, given=pd.Series(self.given).groupby(trap).max().to_numpy())


def _values_in_cells(table: Table, column: str, K: int, one_occasion: bool) -> list[list[float]]:
    """The column as a whole tells a string such as 101 from a number of days, and a decimal comma from a separator.
    K is the fewest occasions that the study can have had."""
    cells = [cell.lstrip("'") for cell in table.columns[column]]
    are_marks = 2 * sum(bool(re.fullmatch(r"[01]{2,}", cell)) for cell in cells) > len(cells)
    are_digits = all(cell.isdecimal() for cell in cells)
    widths = sorted(map(len, cells))
    if are_digits and not set("".join(cells)) <= set("01"):
        has_width = widths[0] == widths[-1] >= max(K, 3) or any(len(cell) > 1 and cell[0] == "0" for cell in cells)
        are_marks = has_width and (are_marks or column.casefold() == "usage")
        if are_marks and not one_occasion:
            table.account.guess(
                f"'{column}' has a digit for each occasion. As in secr, any but 0 means that it was set."
            )
    if are_marks and not one_occasion:
        return [[float(mark != "0") if mark.isdecimal() else np.nan for mark in cell] or [np.nan] for cell in cells]
    spaced = any(re.search(r"[\s;|]", cell) for cell in cells)
    decimal = (one_occasion or table.delimiter == ";") and all(cell.count(",") < 2 for cell in cells)
    return [[*map(to_flag, re.split(r",?[\s;|]+" if spaced or decimal else ",", cell))] for cell in cells]


def in_one_column(table: Table, column: str, K: int, one_occasion: bool) -> Usage:
    values = _values_in_cells(table, column, K, one_occasion)
    wrong = [len(row) > MAX_OCCASIONS or not (np.array(row) >= 0).all() for row in values]
    complaint = (
        "is no usage. Write a 0 or 1 for each occasion, as in 01101, a number for each with spaces between, or the "
        "total. In Excel, format the column as text."
    )
    table.refuse(np.array(wrong), column, complaint)
    usage = Usage(padded_rows(values, 0.0), np.array(list(map(len, values))), f"{table.name}, column '{column}'")
    if usage.effort.shape[1] > 1 or K == 1 or usage.effort.max() <= 1:
        return usage
    table.account.guess(
        f"'{column}' is read as each trap's total effort, and is spread evenly over the occasions. A value for each "
        "occasion, or dates in data.deployment, would say when it was set."
    )
    return replace(usage, is_total=True)


def in_columns(table: Table, columns: list[str]) -> Usage:
    """An NA means that the trap was not set. Columns after every trap's last value are none of a stratum's."""
    effort = np.column_stack([table.each(column, to_flag, float) for column in columns])
    blank = np.column_stack([table.missing(column) for column in columns])
    for column, wrong in zip(columns, (~(effort >= 0) & ~blank).T, strict=True):
        table.refuse(wrong, column, "is no usage. Write 0 or NA if the trap was not set, and else 1 or its effort.")
    given = np.where(blank, 0, np.arange(len(columns)) + 1).max(axis=1)
    return Usage(np.nan_to_num(effort), given, table.name, heading_days(columns))


def of_operation(table: Table, roles: Roles, traps: Table, strata: Array) -> Usage:
    """The matrix's row for each trap; `strata` are the names of the traps'. A station is set if any of its cameras is.
    camtrapR names the rows as in A__SESS_2019__CAM_1."""
    usage = in_columns(table, roles.operation_usage)
    parts = pd.Series(table.columns[roles.operation_name]).str.extract(r"(?s)^(.*?)(?:__SESS_(.*?))?(?:__CAM_.*)?$")
    listed = pd.DataFrame({"trap": parts[0].map(canonical), "row": np.arange(len(table))})
    wanted = pd.DataFrame({"trap": traps.each(roles.traps_name, canonical), "at": np.arange(len(traps))})
    if roles.operation_key and roles.operation_key == roles.traps_key:
        listed["stratum"] = joined(table, roles.operation_key)
        wanted["stratum"] = joined(traps, roles.traps_key)
    elif roles.operation_key or (parts[1].notna().all() and len(set(strata)) > 1):
        listed["stratum"] = mapped(joined(table, roles.operation_key), label) if roles.operation_key else parts[1]
        wanted["stratum"] = strata
    pairs = wanted.merge(listed)
    complaint = f"has no row in {table.name}. Add one, or leave the trap out with data.exclude."
    traps.refuse(~np.isin(wanted["at"], pairs["at"]), roles.traps_name, complaint)
    table.account.leave_out(len(table) - pairs["row"].nunique(), "of no trap")
    return usage.take(pairs["row"].to_numpy()).merged(pairs["at"].to_numpy())


def of_deployments(table: Table, roles: Roles, config: DataConfig, seen: pd.DataFrame) -> Usage:
    """A trap is set from each first day to its last, less its spells out of action. Such a spell's own first or last
    day counts as set if the trap was `seen` to catch something then; that has a `trap` and a `label`."""
    columns = roles.deployment + roles.out_of_action
    for column in roles.deployment[:2]:
        table.refuse(
            table.missing(column), column, "is a missing date. Give the day that the trap was last known to work."
        )
    cells = table.stacked(columns, ", ".join(columns))
    (name,) = cells.columns
    clock = read_clock(cells.take(np.flatnonzero(~cells.missing(name))), [name], config.date_order)
    first, last = clock.values(cells).reshape(len(table), -1, 2).T  # each (spells, traps)
    start = np.nanmin(first) if clock.are_days else 1
    for at, (opens, closes) in enumerate(zip(columns[::2], columns[1::2], strict=True)):
        table.refuse(last[at] < first[at], closes, f"is before '{opens}'. Correct one of them.")
        table.refuse(last[at] > start + MOST_DAYS, closes, "is decades after the first deployment. Correct the dates.")
        is_half = np.isnan(first[at]) != np.isnan(last[at])
        is_open_ended = np.isfinite(first[at]) & (opens in roles.out_of_action)  # it never worked again
        table.refuse(is_half & ~is_open_ended, closes, f"goes with '{opens}', and one of them is missing. Fill it in.")
    days = np.arange(start, np.nanmax(last) + 1)
    during = (first[..., None] <= days) & ~(last[..., None] < days)  # (spells, traps, days)
    deployments = len(roles.deployment) // 2
    is_edge = (first[..., None] == days) | (last[..., None] == days)
    caught = pd.crosstab(seen["trap"], seen["label"]).reindex(
        index=table.each(roles.traps_name, canonical), columns=days
    )
    out = during & ~(is_edge & (caught.to_numpy(float) > 0))
    effort = during[:deployments].any(axis=0) & ~out[deployments:].any(axis=0)
    given = (np.nanmax(last[:deployments], axis=0) - start + 1).astype(int)
    source = f"{table.name}, columns {', '.join(columns)}"
    return Usage(effort.astype(float), given, source, days if clock.are_days else None)


def refuse_short_strings(table: Table, column: str, usage: Usage, row: Array) -> None:
    """`row` is (strata, places), as in `Space`."""
    longest = np.where(row >= 0, usage.given[row], 0).max(axis=1, keepdims=True)
    table.refuse(
        np.isin(np.arange(len(table)), row[(row >= 0) & (usage.given[row] < longest)]),
        column,
        "gives fewer occasions than other traps of its stratum. Write 0 where the trap was not set. If Excel took "
        "leading zeros away, format the column as text and enter it again.",
    )
