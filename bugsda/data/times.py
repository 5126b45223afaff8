"""Occasions as files write them: numbers, labels such as "Night 1", dates, and a spreadsheet's date serials."""

import datetime
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bugsda.arrays import Array
from bugsda.data.table import Table, canonical, is_missing, mapped, to_number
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
_SERIALS = (25_000, 80_000)  # the years 1968 to 2119
_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()


def month_of(word: str) -> int | None:
    """The month from 1 that a word in lower case begins as."""
    return next((number for number, start in enumerate(_MONTH_STARTS, 1) if re.match(start, word)), None)


def day_of(cell: str, order: str) -> float:
    """Days since the year 1, or NaN. `order` settles only dates such as 01/02/2024."""
    match = _DATE.fullmatch(cell) or _CAMERA_DATE.fullmatch(cell)
    if not match:
        return np.nan
    first, second, third = (part.lower() for part in match.groups())
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isalpha() or (order == "mdy" and second.isdigit()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    try:
        number = int(month) if month.isdigit() else month_of(month) or 0
        century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
        return datetime.date(int(year) + century, number, int(day)).toordinal()
    except ValueError:
        return np.nan


def date_text(day: float, style: str = "%Y-%m-%d") -> str:
    return datetime.date.fromordinal(int(day)).strftime(style)


def is_date(cell: str) -> bool:
    return not (np.isnan(day_of(cell, "dmy")) and np.isnan(day_of(cell, "mdy")))


def _day_of_number(cell: str) -> float:
    """A spreadsheet's serial, whose fraction is the time of day, or digits such as 20240630."""
    number = to_number(cell)
    if _SERIALS[0] <= number <= _SERIALS[1]:
        return _SERIAL_ZERO + float(np.floor(number))
    digits = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", canonical(cell))
    return day_of("-".join(digits.groups()), "dmy") if digits else np.nan


def holds_dates(table: Table, column: str) -> bool:
    """Whether its cells are dates under any heading. A spreadsheet's serials are not, since they could be anything."""
    cells = [cell for cell in table.distinct(column)[:200] if not is_missing(cell)]
    written = [cell for cell in cells if len(cell) > 5 and is_date(cell)]
    compact = [cell for cell in cells if to_number(cell) > 1e7 and _day_of_number(cell) > 0]
    return len(written) + len(compact) > 0.8 * len(cells)


def are_years(values: Array) -> bool:
    return bool(len(values) and ((values >= 1800) & (values < 2200) & (values == np.round(values))).all())


def _whole_number(cell: str) -> float:
    number = to_number(cell)
    return number if abs(number) < 1e9 and number == round(number) else np.nan


def _label(cell: str) -> tuple[str, float]:
    """The word and the number of "Night 2" or "2nd pass". A month's name is no such word."""
    match = _LABEL.fullmatch(cell)
    word = (match[1] + match[3]).casefold() if match else ""
    return (word, int(match[2])) if match and word[:3] not in _MONTHS else ("", np.nan)


def could_be_occasions(table: Table, column: str) -> bool:
    """Whether it mostly holds numbers, dates, or one word with a number. Names such as "spring 2019" are none."""
    cells = table.distinct(column)
    words = [word for word, number in map(_label, cells) if np.isfinite(number)]
    numbers = np.isfinite(table.each(column, to_number, float))
    return bool(
        numbers.mean() > 0.5 or holds_dates(table, column) or (len(words) == len(cells) and len(set(words)) == 1)
    )


def _labelled_number(cell: str, word: str) -> float:
    own, number = _label(cell)
    return number if own == word else np.nan


def _date_part(cell: str) -> str:
    number = _whole_number(cell)
    return cell if np.isnan(number) else f"{number:02.0f}"


def _without_time(cell: str) -> str:
    return _TIME_AT_END.sub("", cell) if ":" in cell else cell


def _occasion_cells(table: Table, columns: list[str]) -> Table:
    """A table whose column `columns[-1]` has one column without its times of day, or year, month and day as one date,
    day first. A camera's timestamps all differ, and its dates are few."""
    if len(columns) == 1:
        return table.rewritten(columns[0], _without_time)
    year, month, day = (table.each(column, _date_part) for column in columns)
    return table.with_columns({columns[-1]: day + "/" + month + "/" + year})


@dataclass
class Clock:
    """How one table writes its occasions."""

    columns: list[str]
    read: Callable[[str], float]  # a whole number, or NaN
    are_days: bool

    def values(self, table: Table) -> Array:
        return _occasion_cells(table, self.columns).each(self.columns[-1], self.read, float)


def _date_clocks(columns: list[str], date_order: str | None) -> list[Clock]:
    orders = ["dmy"] if len(columns) > 1 else [date_order] if date_order else ["dmy", "mdy"]
    return [Clock(columns, partial(day_of, order=order), True) for order in orders]


def date_readings(table: Table, columns: list[str], date_order: str | None) -> list[Array]:
    """The days, in each distinct reading that leaves the fewest unread; none if they are mostly no dates."""
    clocks = [*_date_clocks(columns, date_order), Clock(columns, _day_of_number, True)]
    readings = [clock.values(table) for clock in clocks]
    most = max(np.isfinite(days).sum() for days in readings)
    best = {days.tobytes(): days for days in readings if np.isfinite(days).sum() == most > len(table) / 2}
    return list(best.values())


def read_clock(table: Table, columns: list[str], date_order: str | None) -> Clock:
    """The one way that reads every row."""
    column = columns[-1]
    cells = _occasion_cells(table, columns).columns[column]
    word = Counter(_label(cell)[0] for cell in cells[:1000]).most_common(1)[0][0]
    if np.isfinite(mapped(cells, to_number, float)).mean() > 0.5:
        clocks = [Clock(columns, _day_of_number, True), Clock(columns, _whole_number, False)]
        clocks = clocks[:1] if np.isfinite(clocks[0].values(table)).mean() > 0.5 else clocks[1:]
        complaint = f"is not {'a date serial' if clocks[0].are_days else 'the whole number of an occasion'}"
        complaint += ", as the others are. Write them all alike."
    elif word or np.isfinite(_label(cells[0])[1]):
        clocks = [Clock(columns, partial(_labelled_number, word=word), False)]
        complaint = f"is not written as the other occasions are ('{word}' and a number). Write them all alike."
    else:
        clocks = _date_clocks(columns, date_order)
        complaint = "is not an occasion number, or a date in the order of the others. Write dates as 2024-06-30."
        complaint = complaint if len(columns) == 1 else f"makes no date with columns {columns[0]} and {columns[1]}."
    readings = [clock.values(table) for clock in clocks]
    best = int(np.argmin([np.isnan(reading).sum() for reading in readings]))
    table.refuse(np.isnan(readings[best]), column, complaint)
    if len(readings) == 2 and not np.isnan(readings).any() and (readings[0] != readings[1]).any():
        row = int(np.argmax(readings[0] != readings[1]))
        raise InputError(
            f"{table.where(row, column)}: is '{cells[row]}' day first or month first? "
            "Set data.date_order to dmy or mdy."
        )
    if clocks[best].read is _day_of_number:
        day = date_text(readings[best][0])
        table.account.guess(f"the numbers in column '{column}' are read as dates: {cells[0]} is {day}.")
    return clocks[best]


def read_times(table: Table, column: str, date_order: str | None) -> tuple[Array, bool]:
    """A column of dates or of any numbers, NaN where it is missing, and whether they are days."""
    known = table.take(np.flatnonzero(~table.missing(column)))
    if len(known) and date_readings(known, [column], date_order):
        return read_clock(known, [column], date_order).values(table), True
    return table.numbers(column), False
