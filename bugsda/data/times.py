"""Occasions as files write them: numbers, labels such as "Night 1", dates, and a spreadsheet's date serials."""

import datetime
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.table import Coded, Table, canonical, is_missing, to_number
from bugsda.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# How each month begins in English, French, German, Dutch, Spanish, Portuguese and Italian.
_MONTH_STARTS = (
    "jan|ene|gen|jän", "feb|f[eé]v", "m[aä]r|mrz|mrt", "apr|avr|abr", "ma[iyg]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ao[uû]|ago", "sep|set", "o[ckut]t", "nov", "d[eéi][cz]",
)  # fmt: skip
_TIME_OF_DAY = r"(?:,?[ T]+\d\d?[:h]\d\d(?::\d\d)?(?:\.\d+)? ?(?:[ap]m)? ?(?:Z|[A-Z]{2,3}T|UTC|[+-]\d\d(?::?\d\d)?)?)?"
_DATE = re.compile(rf"(\w{{1,10}})[-/. ]+(\w{{1,10}})[-/., ]+(\d{{1,4}}){_TIME_OF_DAY}", re.I)
_TIME_AT_END = re.compile(rf"(?<=\d)(?=[ T,]){_TIME_OF_DAY}$", re.I)
_CAMERA_DATE = re.compile(rf"(\d{{4}}):(\d\d):(\d\d){_TIME_OF_DAY}", re.I)  # as in a photograph's EXIF data
_LABEL = re.compile(r"([^\W\d_]*)[\s._#-]*(\d{1,4})(?:st|nd|rd|th)?\s*([^\W\d_]*)", re.I)
_FIRST_SERIAL = 25_000  # in 1968
_LAST_SERIAL = 80_000  # in 2119
_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()


def month_of(word: str) -> int | None:
    """Return the month from 1 that a word in lower case begins as."""
    return next((number for number, start in enumerate(_MONTH_STARTS, 1) if re.match(start, word)), None)


def _full_year(year: str) -> int:
    """Return the year, where two digits stand for one from 1969 to 2068."""
    if len(year) == 4:
        return int(year)
    century = 1900 if int(year) > 68 else 2000
    return century + int(year)


def day_of(cell: str, order: str) -> float:
    """Return the date as days since the year 1, or NaN. `order`, dmy or mdy, settles only dates such as 01/02/2024."""
    match = _DATE.fullmatch(cell) or _CAMERA_DATE.fullmatch(cell)
    if not match:
        return np.nan
    parts = [part.lower() for part in match.groups()]
    first, second, _ = parts
    if first.isdigit() and len(first) == 4:
        year, month, day = parts
    elif first.isalpha() or (order == "mdy" and second.isdigit()):
        month, day, year = parts
    else:
        day, month, year = parts
    try:
        month_number = int(month) if month.isdigit() else month_of(month) or 0
        return datetime.date(_full_year(year), month_number, int(day)).toordinal()
    except (ValueError, OverflowError):
        return np.nan


def date_text(day: float, style: str = "%Y-%m-%d") -> str:
    return datetime.date.fromordinal(int(day)).strftime(style)


def is_date(cell: str) -> bool:
    return not (np.isnan(day_of(cell, "dmy")) and np.isnan(day_of(cell, "mdy")))


def _day_of_number(cell: str) -> float:
    """Return the day of a spreadsheet's serial, whose fraction is the time of day, or of digits such as 20240630."""
    number = to_number(cell)
    if _FIRST_SERIAL <= number <= _LAST_SERIAL:
        return _SERIAL_ZERO + float(np.floor(number))
    digits = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", canonical(cell))
    return day_of("-".join(digits.groups()), "dmy") if digits else np.nan


def holds_dates(table: Table, column: str) -> bool:
    """Return whether its cells are dates under any heading. A spreadsheet's serials are not: they could be anything."""
    cells = [cell for cell in table.distinct(column)[:200] if not is_missing(cell)]
    written = [cell for cell in cells if len(cell) > 5 and is_date(cell)]
    compact = [cell for cell in cells if to_number(cell) > 1e7 and _day_of_number(cell) > 0]
    return len(written) + len(compact) > 0.8 * len(cells)


def are_years(values: Array) -> bool:
    return bool(len(values) and ((values >= 1800) & (values < 2200) & (values == np.round(values))).all())


def _whole_number(cell: str) -> float:
    number = to_number(cell)
    return number if abs(number) < 1e9 and number == round(number) else np.nan


class _Label(NamedTuple):
    """The word and the number of "Night 2" or "2nd pass"."""

    word: str
    number: float  # NaN if the cell is no such label


def _label(cell: str) -> _Label:
    """Return the cell as a label. A month's name is no label's word."""
    if match := _LABEL.fullmatch(cell):
        before, number, after = match.groups()
        word = (before + after).casefold()
        if word[:3] not in _MONTHS:
            return _Label(word, int(number))
    return _Label("", np.nan)


def could_be_occasions(table: Table, column: str) -> bool:
    """Return whether it mostly holds numbers, dates, or one word with a number. "spring 2019" and the like are not."""
    labels = [_label(cell) for cell in table.distinct(column)]
    is_labelled = all(np.isfinite(label.number) for label in labels) and len({label.word for label in labels}) == 1
    is_number = np.isfinite(table.each(column, to_number, float))
    return bool(is_number.mean() > 0.5 or holds_dates(table, column) or is_labelled)


def _labelled_number(cell: str, word: str) -> float:
    label = _label(cell)
    return label.number if label.word == word else np.nan


def _date_part(cell: str) -> str:
    number = _whole_number(cell)
    return cell if np.isnan(number) else f"{number:02.0f}"


def _without_time(cell: str) -> str:
    return _TIME_AT_END.sub("", cell) if ":" in cell else cell


def _occasion_cells(table: Table, columns: list[str]) -> Coded:
    """Return each row's occasion as one cell.

    One column loses its times of day, since a camera's timestamps all differ and its dates are few. Three columns,
    for year, month and day, become one date with the day first.
    """
    if len(columns) == 1:
        return table.coded(columns[0], _without_time)
    year, month, day = (table.each(column, _date_part) for column in columns)
    return Coded(*pd.factorize(day + "/" + month + "/" + year))


@dataclass
class Clock:
    """How one table writes its occasions."""

    columns: list[str]  # one, or year, month and day
    read: Callable[[str], float]  # gives a whole number, or NaN
    are_days: bool

    def values(self, table: Table) -> Array:
        """Return each row's occasion as a whole number, or NaN."""
        return _occasion_cells(table, self.columns).each(self.read, float)


def _date_clocks(columns: list[str], date_order: str | None) -> list[Clock]:
    """Return a clock for each order of day and month that the dates could have."""
    if len(columns) > 1:
        orders = ["dmy"]  # as `_occasion_cells` joins them
    elif date_order:
        orders = [date_order]
    else:
        orders = ["dmy", "mdy"]
    return [Clock(columns, partial(day_of, order=order), are_days=True) for order in orders]


def date_readings(table: Table, columns: list[str], date_order: str | None) -> list[Array]:
    """Return the rows' days, in each distinct reading that leaves the fewest unread; none if most are no dates."""
    clocks = [*_date_clocks(columns, date_order), Clock(columns, _day_of_number, are_days=True)]
    readings = [clock.values(table) for clock in clocks]
    most_read = max(np.isfinite(days).sum() for days in readings)
    if most_read <= len(table) / 2:
        return []
    best = {days.tobytes(): days for days in readings if np.isfinite(days).sum() == most_read}
    return list(best.values())


class _Candidates(NamedTuple):
    """The clocks that suit most of a table's occasions."""

    clocks: list[Clock]  # two only for dates that could be day first or month first
    complaint: str  # of a cell that the best of them cannot read


def _number_candidates(table: Table, columns: list[str]) -> _Candidates:
    serials = Clock(columns, _day_of_number, are_days=True)
    if np.isfinite(serials.values(table)).mean() > 0.5:
        return _Candidates([serials], "is not a date serial, as the others are. Write them all alike.")
    numbers = Clock(columns, _whole_number, are_days=False)
    return _Candidates([numbers], "is not the whole number of an occasion, as the others are. Write them all alike.")


def _candidates(table: Table, columns: list[str], cells: Coded, date_order: str | None) -> _Candidates:
    """Return the clocks for numbers, for labels or for dates, whichever most of the cells are."""
    labels = [_label(cell) for cell in cells.distinct[cells.codes[:1000]]]
    word, _ = Counter(label.word for label in labels).most_common(1)[0]
    if np.isfinite(cells.each(to_number, float)).mean() > 0.5:
        return _number_candidates(table, columns)
    if word or np.isfinite(labels[0].number):
        clock = Clock(columns, partial(_labelled_number, word=word), are_days=False)
        complaint = f"is not written as the other occasions are ('{word}' and a number). Write them all alike."
        return _Candidates([clock], complaint)
    if len(columns) == 1:
        complaint = "is not an occasion number, or a date in the order of the others. Write dates as 2024-06-30."
    else:
        complaint = f"makes no date with columns {columns[0]} and {columns[1]}."
    return _Candidates(_date_clocks(columns, date_order), complaint)


def read_clock(table: Table, columns: list[str], date_order: str | None) -> Clock:
    """Return the one clock that reads every row, and refuse a table that has none or two."""
    column = columns[-1]
    cells = _occasion_cells(table, columns)
    clocks, complaint = _candidates(table, columns, cells, date_order)
    readings = [clock.values(table) for clock in clocks]
    best = int(np.argmin([np.isnan(reading).sum() for reading in readings]))
    table.refuse(np.isnan(readings[best]), column, complaint)
    if len(readings) == 2 and not np.isnan(readings).any():
        day_first, month_first = readings
        if (day_first != month_first).any():
            row = int(np.argmax(day_first != month_first))
            raise InputError(
                f"{table.where(row, column)}: is '{cells.cell(row)}' day first or month first? "
                "Set data.date_order to dmy or mdy."
            )
    if clocks[best].read is _day_of_number:
        day = date_text(readings[best][0])
        table.account.guess(f"the numbers in column '{column}' are read as dates: {cells.cell(0)} is {day}.")
    return clocks[best]


class TimesRead(NamedTuple):
    """A column of dates or of any numbers."""

    values: Array  # (rows,): NaN where it is missing
    are_days: bool


def read_times(table: Table, column: str, date_order: str | None) -> TimesRead:
    known = table.take(np.flatnonzero(~table.missing(column)))
    if len(known) and date_readings(known, [column], date_order):
        return TimesRead(read_clock(known, [column], date_order).values(table), are_days=True)
    return TimesRead(table.numbers(column), are_days=False)
