"""Occasions: their numbers or dates, the occasions table, and which were sampled."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.sheets import read_table
from bugsda.data.strata import Strata, key_columns
from bugsda.data.table import Table, mapped, to_number
from bugsda.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = re.compile(
    r"(\w{1,9})[-/. ]+(\w{1,9})[-/., ]+(\d{1,4})(?:[ T]\d\d?:\d\d(?::\d\d)?(?:\.\d+)? ?(?:Z|[ap]m)?)?", re.I
)


def _day(cell: str, order: str) -> float:
    """Days since the year 1, or NaN. `order` settles only dates such as 01/02/2024."""
    match = _DATE.fullmatch(cell)
    if not match:
        return np.nan
    first, second, third = (part.lower() for part in match.groups())
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first[:3] in _MONTHS or (order == "mdy" and second.isdigit()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    try:
        number = _MONTHS.index(month[:3]) + 1 if month[:3] in _MONTHS else int(month)
        century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
        return datetime.date(int(year) + century, number, int(day)).toordinal()
    except ValueError:
        return np.nan


def occasion_values(table: Table, column: str, config: DataConfig) -> tuple[Array, bool]:
    """A column of occasions as whole numbers, and whether they are days."""
    cells = table.columns[column]
    numbers = mapped(cells, to_number, float)
    if np.isfinite(numbers).mean() > 0.5:
        wrong = ~((numbers == np.round(numbers)) & (np.abs(numbers) < 1e9))
        table.refuse(wrong, column, "is not the whole number of an occasion.")
        return numbers.astype(int), False
    orders = [config.date_order] if config.date_order else ["dmy", "mdy"]
    readings = [mapped(cells, lambda cell, order=order: _day(cell, order), float) for order in orders]  # type: ignore[misc]
    days = min(readings, key=lambda reading: np.isnan(reading).sum())
    table.refuse(
        np.isnan(days),
        column,
        "is not an occasion number, or a date in the order of the others. Write dates as 2024-06-30.",
    )
    if len(readings) == 2 and not np.isnan(readings).any() and (readings[0] != readings[1]).any():
        row = int(np.argmax(readings[0] != readings[1]))
        raise InputError(
            f"{table.where(row, column)}: is '{cells[row]}' day first or month first? "
            "Set data.date_order to dmy or mdy."
        )
    return days.astype(int), True


@dataclass
class Occasions:
    table: Table
    row: Array  # (strata, occasions): the table's row, or -1
    values: Array  # each row's number or day
    are_days: bool
    by_stratum: bool


def read_occasions(config: DataConfig, strata: Strata) -> Occasions | None:
    if config.occasions is None:
        return None
    names = [name for name in (config.occasion, "occasion", "date") if name]
    table = read_table(config.occasions, [*names, *config.stratum], config.occasions_sheet)
    column = table.find(*names) or table.need("occasion", "the occasion's number or date")
    values, are_days = occasion_values(table, column, config)
    by_stratum = any(table.find(name) for name in config.stratum)
    stratum = strata.locate(table, key_columns(table, config)) if by_stratum else np.zeros(len(table), int)
    frame = pd.DataFrame({"stratum": stratum, "value": values})
    table.refuse(
        frame.duplicated().to_numpy(),
        column,
        "is listed twice. Keep one row for each occasion, or add the stratum's key column.",
    )
    # Numbers that start at 1 keep their gaps, which are unsampled occasions; anything else is ranked.
    groups = frame.groupby("stratum")["value"]
    position = groups.rank().to_numpy().astype(int) - 1
    if not are_days and values.min() == 1 and values.max() <= min(2 * position.max() + 1, MAX_OCCASIONS):
        position = values - 1
    table.refuse(position >= MAX_OCCASIONS, column, f"is beyond the limit of {MAX_OCCASIONS} occasions.")
    row = np.full((len(strata.keys) if by_stratum else 1, position.max() + 1), -1)
    row[stratum, position] = np.arange(len(table))
    for s in np.flatnonzero((row < 0).all(axis=1))[:1]:
        raise InputError(f"{table.name} lists no occasion for stratum '{strata.labels[s]}'. Add its rows.")
    return Occasions(table, np.broadcast_to(row, (len(strata.keys), row.shape[1])), values, are_days, by_stratum)


def widened(grid: Array, width: int, fill: int) -> Array:
    return np.pad(grid, ((0, 0), (0, max(0, width - grid.shape[1]))), constant_values=fill)


def stated_sampling(strata: Strata, counts: Array | None, occasions: Occasions | None) -> Array | None:
    """Which occasions each stratum was trapped on, where `n_occasions` or the occasions table says."""
    if occasions is None:
        return None if counts is None else np.arange(counts.max()) < counts[:, None]
    listed = occasions.row >= 0
    if counts is None:
        return listed
    have = listed.sum(axis=1)
    for s in np.flatnonzero(have != counts if occasions.by_stratum else have < counts)[:1]:
        raise InputError(
            f"{occasions.table.name} lists {have[s]} occasions for stratum '{strata.labels[s]}', "
            f"but n_occasions says {counts[s]}. Make them agree."
        )
    return listed & (np.cumsum(listed, axis=1) <= counts[:, None])
