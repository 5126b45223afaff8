"""What columns usually mean: by their headings, as numbered runs, and by what they hold."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.table import Table, canonical, is_history, is_mark, is_missing, mapped, to_number
from bugsda.data.times import day_of, is_date

# The documented headings, in order of preference. Taking one is no guess worth a word.
ID_COLUMNS = ("id", "tag")
OCCASION_COLUMNS = ("occasion", "survey", "date")
HISTORY_COLUMNS = ("ch", "history")
FREQUENCY_COLUMNS = ("freq", "frequency")
TRAP_COLUMNS = ("trap", "detector")

# How files write the two sexes, in lower case.
SEXES = (
    ("f", "m"), ("h", "m"), ("w", "m"), ("v", "m"), ("female", "male"), ("femelle", "mâle"), ("femelle", "male"),
    ("hembra", "macho"), ("fêmea", "macho"), ("weiblich", "männlich"), ("femmina", "maschio"), ("♀", "♂"),
    ("hona", "hane"), ("hun", "han"), ("naaras", "koiras"), ("samica", "samiec"), ("samice", "samec"), ("ж", "м"),
)  # fmt: skip

# Patterns for a heading without its case and punctuation.
_NO = "(id|no|nr|num|number|code|name)?"
TAG = rf"id|((ear|pit|floy|animal)?(tag|band|ring)|pit|animal|individual|indiv|ind|fish|bird){_NO}"
_OF_TRAPPING = "(trap|trapping|capture|cap|sample|sampling|survey|collect|collection|event|obs)?"
DATE = rf"{_OF_TRAPPING}date(time(original)?)?|timestamp"
PRIMARY = rf"(primary(occasion|occ|period|session)?|prim(occasion|occ|period)){_NO}"
SECONDARY = rf"(secondary(occasion|occ|period|session|sample)?|sec(occasion|occ|period)){_NO}"
OCCASION = rf"{DATE}|{SECONDARY}|so|{_OF_TRAPPING}(occasion|occ|survey|night|day|visit){_NO}"
PASS = rf"(pass|removal|depletion|run|sweep|haul){_NO}"
CATCH = rf"{PASS}|catch"
COUNT = r"n|counts?|catch|number|num|freq|frequency|(n|no|num|number)?(of)?(caught|removed)|(n|no|num|number)(of)?fish"
HISTORY = r"(capture|cap|encounter|enc|detection)?hist(ory|ories)?|encounters?|eh|ch"
CAUGHT = r"(was)?(caught|captured?|detect(ed|ion)?|det|seen|observed|present|presence|encounter(ed)?)"
EFFORT = r".*effort.*|(n|no|num|number)?(of)?(traps|nets)(set|open)?|(trap|net)(nights|days|hours)"
SPECIES = rf"(species|spp?|spec|taxon|taxa|scientific|common){_NO}"
DEATHS = r"dead|deaths?|died|removed|killed|mortality|mort"
FATE = r"fate|status|disposition|outcome|condition"
STRATUM = rf"(strata|plot|site|grid|unit|pond|reach|transect|session|group){_NO}|g"
SEASON = r"year|yr|season"
SESSION = rf"month|week|{PRIMARY}|period|session|round|trip|bout"
PERIOD = rf"{PRIMARY}|(period|session|round|trip|bout|census)(id|no|number)?"
MONTH = r"month|mon|mo|mm|mois|monat|mes|mese|maand"
TIME = r".*(year|yr|month|week|day|time)s?"
SEX = r"sex[eo]?|gender|geschlecht|geslacht|sesso"
LASTING = rf"{SPECIES}|{SEX}|male|female|adult|(age|life)?(class|stage)?|alter|edad|idade"  # the same at each capture
MEASURED = r"size(class)?|(body|total|fork)?(weight|mass|length)(g|mm|cm)?|svl"
TRAIT = rf"{TAG}|{DEATHS}|{FATE}|{LASTING}|{MEASURED}"
TOTAL = r"(grand|sub|column)?(totals?|sum)(caught|captures|catch|animals|n)?"
TRAP = rf"(trap|detector|det|station|camera|cam|net|snare|stake|location|loc){_NO}|trapcoordinate"
EAST_NORTH = (
    r"(utm|trap)?(x|east(ing)?)(coord(inate)?)?(utm|k?m)?|utme",
    r"(utm|trap)?(y|north(ing)?)(coord(inate)?)?(utm|k?m)?|utmn",
)
DEGREES = r"(decimal)?(lon|long|lng|longitude|lat|latitude)(dd|deg)?"
USAGE = r"usage|used?"
SET_UP = (
    r"(date)?(set(up)?|start(ed)?|begin|deploy(ed|ment)?(start|begin)?|install(ed|ation)?|first)(date|day|occasion)?\d*"
)
TAKEN_IN = r"(date)?(retriev(al|ed)|(deploy(ment)?)?end(ed)?|stop|remov(al|ed)|pulled|last)(date|day|occasion)?\d*"
PROBLEM = r"problem\d*(from|to)"
DATE_PARTS = ("year|yr|yyyy", MONTH, "day|dd|dayofmonth")

# Headings that give a stem, a period and then an occasion: y1.1 or 2015_1, then c101, then c11.
_PERIOD_AND_OCCASION = (r"(\D*)(\d{1,4})\D+(\d{1,2})", r"(\D*)(\d{1,4})(0\d)", r"(\D*)(\d{1,4})(\d)")
_ROWS_SAMPLED = 2000  # to judge what a column holds


def plain(heading: str) -> str:
    """Return the heading without its case, accents and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", heading).casefold())


def means(heading: str, pattern: str) -> bool:
    """Return whether the heading is one of those that the pattern stands for."""
    word = plain(heading)
    return bool(word and re.fullmatch(pattern, word))


def meaning(columns: Iterable[str], pattern: str) -> list[str]:
    """Return those of the columns whose headings the pattern stands for."""
    return [column for column in columns if means(column, pattern)]


@dataclass
class Series:
    """Columns that differ only in a number, such as night1 to night5, in the numbers' order."""

    stem: str
    columns: list[str]
    numbers: list[int]
    periods: list[str] | None = None  # each column's, if the headings give a period and then an occasion within it

    def __str__(self) -> str:
        return f"'{self.columns[0]}' to '{self.columns[-1]}'"


def date_in(heading: str) -> str:
    """Return the heading without the X that R puts before a digit, and the +12h that camtrapR puts after a date."""
    return re.sub(r"^X|[+.]\d+h$", "", heading)


def heading_days(columns: list[str]) -> Array | None:
    """Return the days that head the columns, if all are dates that rise. Of two readings, it is the closer together."""
    readings = [np.array([day_of(date_in(column), order) for column in columns]) for order in ("dmy", "mdy")]
    rising = [days for days in readings if len(days) > 1 and (np.diff(days) > 0).all()]
    return min(rising, key=np.ptp, default=None)


class _TwiceNumbered(NamedTuple):
    """A heading that is read as a stem, a period and an occasion within it."""

    column: str
    stem: str
    period: int
    occasion: int


def _robust_series(columns: list[str], pattern: str) -> Series | None:
    """Return the columns in order, if under this pattern they share a stem and each period's occasions count from 1."""
    parsed = []
    for column in columns:
        match = re.fullmatch(pattern, column)
        if not match:
            return None
        stem, period, occasion = match.groups()
        parsed.append(_TwiceNumbered(column, plain(stem), int(period), int(occasion)))
    if len({heading.stem for heading in parsed}) != 1:
        return None
    parsed.sort(key=lambda heading: (heading.period, heading.occasion))
    periods = [str(heading.period) for heading in parsed]
    occasions = [heading.occasion for heading in parsed]
    from_one = [periods[: at + 1].count(period) for at, period in enumerate(periods)]
    if occasions == from_one and 1 < len(set(periods)) < len(periods):
        return Series(parsed[0].stem, [heading.column for heading in parsed], occasions, periods)
    return None


def in_periods(columns: list[str]) -> Series | None:
    """Return the columns as a robust design, if headings such as c11, y1.1 or 2015_1 give a period and an occasion."""
    if all(re.fullmatch(r"\D*(19|20)\d\d", column) for column in columns):  # 2011, 2012 and 2021 are years
        return None
    for pattern in _PERIOD_AND_OCCASION:
        if series := _robust_series(columns, pattern):
            return series
    return None


def series_in(columns: Iterable[str]) -> list[Series]:
    """Return every series: columns with one number, those with a period and an occasion, and those headed by dates."""
    columns = [column for column in columns if "(column " not in column]
    numbered: dict[str, list[tuple[int, str]]] = {}  # by stem
    twice_numbered: dict[str, list[str]] = {}
    for column in columns:
        if match := re.fullmatch(r"(\D*)(\d{1,8})(\D*)", canonical(column)):
            before, number, after = match.groups()
            numbered.setdefault(plain(before + after), []).append((int(number), column))
        elif match := re.fullmatch(r"(\D*)\d+\D+\d+", column):
            twice_numbered.setdefault(plain(match[1]), []).append(column)
    series = []
    for stem, run in numbered.items():
        numbers, names = zip(*sorted(run), strict=True)
        series.append(Series(stem, list(names), list(numbers)))
    for same_stem in twice_numbered.values():
        if robust := in_periods(same_stem):
            series.append(robust)
    dated = [column for column in columns if is_date(date_in(column))]
    if heading_days(dated) is not None:
        series.append(Series("date", dated, list(range(1, len(dated) + 1))))
    return series


def runs_in(columns: Iterable[str]) -> list[Series]:
    """Return the series that have more than one column."""
    return [series for series in series_in(columns) if len(series.columns) > 1]


def with_stem(columns: Iterable[str], stem: str) -> list[str]:
    """Return the numbered columns that have this stem, in their order; none if there are none."""
    return next((run.columns for run in series_in(columns) if run.stem == plain(stem)), [])


def run_named(columns: Iterable[str], name: str) -> list[str]:
    """Return the columns that a key means by their stem, or by their ends, as in `1 to 20`."""
    columns = list(columns)
    first, _, last = name.partition(" to ")
    if first in columns and last in columns:
        return columns[columns.index(first) : columns.index(last) + 1]
    return with_stem(columns, name)


def name_of_run(columns: list[str]) -> str | list[str]:
    """Return the shortest way to name neighbouring columns in a key."""
    return columns if len(columns) < 5 else f"{columns[0]} to {columns[-1]}"


def _share(table: Table, columns: list[str], test: Callable[[str], bool]) -> float:
    """Return the share of these columns' first cells that pass the test."""
    return float(np.mean([mapped(table.columns[column][:_ROWS_SAMPLED], test, bool) for column in columns]))


def holds_marks(table: Table, columns: list[str]) -> bool:
    """Return whether nearly every cell is 0, 1 or NA. A typo or a row of totals should not hide what they are."""
    return _share(table, columns, is_mark) > 0.8


def holds_counts(table: Table, columns: list[str]) -> bool:
    """Return whether nearly every cell is a count or NA, and not all are NA."""

    def is_count(cell: str) -> bool:
        number = to_number(cell)
        return is_missing(cell) or (number >= 0 and number.is_integer())

    return _share(table, columns, is_count) > 0.8 and _share(table, columns, is_missing) < 1


def numbers_the_rows(table: Table, column: str, keys: list[str]) -> bool:
    """Return whether the column runs 1, 2, 3, ... through the table, or each group of the first so many `keys`."""
    values = table.each(column, to_number, float)
    groupings = [table.groups(keys[:depth]) for depth in range(len(keys) + 1)]
    numberings = [pd.Series(groups).groupby(groups).cumcount().to_numpy() + 1 for groups in groupings]
    return bool(numberings[-1].max() > 2 and any((values == numbering).all() for numbering in numberings))


def ones_in(table: Table, columns: list[str]) -> Array:
    """Return the number of captures in each row, if these are its occasion columns or its one history."""
    if len(columns) == 1:
        return table.each(columns[0], lambda cell: cell.count("1"), int)
    return np.sum([table.each(column, to_number, float) == 1 for column in columns], axis=0)


def history_like(table: Table, columns: list[str]) -> list[Series]:
    """Return the runs of 0/1 columns in which most rows have a 1."""
    runs = [run for run in runs_in(columns) if not means(run.stem, EFFORT)]
    return [run for run in runs if holds_marks(table, run.columns) and (ones_in(table, run.columns) > 0).mean() > 0.5]


def flag_columns(table: Table, columns: list[str]) -> list[str]:
    """Return those of the columns that hold 0 and 1, and perhaps NA."""

    def is_flag(column: str) -> bool:
        cells = table.distinct(column)
        return len(cells) < 10 and {to_number(cell) for cell in cells if not is_missing(cell)} == {0, 1}

    return list(filter(is_flag, columns))


def history_strings(table: Table, columns: list[str]) -> list[str]:
    """Return the columns of strings such as 01001. Months 10 and 11, or traps 100 and 101, are not such strings."""

    def is_convincing(column: str) -> bool:
        cells = set(table.columns[column][:_ROWS_SAMPLED])
        lengths = set(map(len, cells))
        shaped = len(cells) > 2 and len(lengths) == 1 and min(lengths) > 2 and any(cell[0] == "0" for cell in cells)
        return shaped or means(column, HISTORY)

    return [column for column in columns if _share(table, [column], is_history) > 0.8 and is_convincing(column)]
