"""How the value of a key is read: the spellings that it may have, and what is said of a wrong one.

Each function returns the value as the config holds it. The text of a ValueError ends the message "key cannot be 'x': ".
"""

import codecs
import datetime
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from bugsda.choices import DAYS

MAX_M = 1_000_000_000
MAX_METRES = 1_000_000


def whole(value: Any) -> Any:
    """Let 1e4 and 2000.0 be the whole numbers that they are."""
    if isinstance(value, str) and re.fullmatch(r"[+-]?\d+(\.\d*)?([eE][+-]?\d{1,2})?", value.strip()):
        return int(value) if value.strip().isdigit() else float(value)
    return value


def lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def squeezed(value: Any) -> Any:
    """Let half-normal and 100 km^2 stand for halfnormal and 100km2."""
    return re.sub(r"[\s_^-]", "", value.lower()) if isinstance(value, str) else value


def listed(value: Any) -> Any:
    """Let one value stand for a list of one."""
    if hasattr(value, "tolist"):  # NumPy's, in a config given from Python
        value = value.tolist()
    return value if isinstance(value, list | tuple) else [value]


def words(value: Any) -> Any:
    """Return a list of words. A config given from Python may hold True or a date where YAML would hold its text."""
    return [str(word) if isinstance(word, bool | datetime.date) else word for word in listed(value)]


def formula(value: Any) -> Any:
    """Put a formula on one line, with single spaces."""
    return " ".join(str(value).split()) if isinstance(value, str | int) else value


def is_count(value: Any, most: int) -> bool:
    """Say whether the value is a whole number from 1 to `most`."""
    return isinstance(value, int | float) and 1 <= value <= most and value == int(value)


def ceiling(value: Any) -> int | str:
    value = lower_case(whole(value))
    if value in ("auto", "none"):
        return str(value)
    if is_count(value, MAX_M):
        return int(value)
    raise ValueError(f"write a whole number from 1 to {MAX_M:,}, auto or none")


def column_names(value: Any) -> str | list[str]:
    names = listed(value)
    if not names or not all(isinstance(name, str | int) for name in names):
        raise ValueError("write a column's name, or a list of them")
    return str(names[0]) if len(names) == 1 else [str(name) for name in names]


def column_or_date_columns(value: Any) -> str | list[str]:
    names = column_names(value)
    if isinstance(names, list) and len(names) != 3:
        raise ValueError("write one column, or the three of a date, as in [year, month, day]")
    return names


def column_pairs(columns: list[str]) -> list[str]:
    if len(columns) % 2:
        raise ValueError("write the columns in pairs of a first and a last day, as in [setup, retrieval]")
    return columns


def deaths(value: Any) -> str | dict[str, list[str]]:
    if isinstance(value, str | int):
        return str(value)
    if isinstance(value, dict) and len(value) == 1:
        return {str(column): [str(code) for code in listed(codes)] for column, codes in value.items()}
    raise ValueError("write a 0/1 column, one column with its codes as in {fate: dead}, or all")


def paths(value: Any) -> Path | list[Path]:
    names = listed(value)
    if not names or not all(isinstance(name, str | Path) for name in names):
        raise ValueError("write a file, a list with a file for each session, or a pattern such as traps_*.txt")
    return Path(names[0]) if len(names) == 1 else [Path(name) for name in names]


def encoding(value: str) -> str:
    try:
        b"\0\0\0\0".decode(codecs.lookup(value).name)
    except (LookupError, ValueError):
        raise ValueError("write an encoding's name, such as mac_roman, cp1250 or shift_jis") from None
    return value


def metres(value: Any) -> float | str:
    if lower_case(value) == "auto":
        return "auto"
    with suppress(TypeError, ValueError):
        if 0 < float(value) <= MAX_METRES:
            return float(value)
    raise ValueError(f"write auto, or a number of metres above 0 and up to {MAX_METRES:,}, without the unit")


def length_unit(value: Any) -> Any:
    """Let metres and kilometers stand for m and km."""
    word = re.sub(r"met(re|er)s?$", "m", str(lower_case(value)))
    return word.replace("kilo", "k")


def time_unit(value: Any) -> float | str:
    if isinstance(value, str):
        singular: str = lower_case(value).removesuffix("s")
        if singular in DAYS:
            return singular
    with suppress(TypeError, ValueError):
        if 0 < float(value) < math.inf:
            return float(value)
    raise ValueError(f"write {', '.join(DAYS)}, or a number above 0")


def days(value: Any) -> int:
    """Return the days in 7, `7 nights`, `2 weeks` or `week`."""
    text = str(value).strip().lower()
    match = re.fullmatch(r"(?P<count>\d{1,4})?(?:\.0+)? ?(?P<unit>d|days?|nights?|w|weeks?)?", text)
    if not text or not match or int(match["count"] or 1) == 0:
        raise ValueError("write a whole number of days or weeks, such as 7 days")
    count = int(match["count"] or 1)
    in_weeks = (match["unit"] or "").startswith("w")
    return 7 * count if in_weeks else count


def seconds(duration: str) -> float:
    """Return the length of `90s`, `30m`, `1h30m`, `2d`, or Slurm's `4:00:00` and `1-12:00:00`."""
    seconds_in = {"d": 86400, "h": 3600, "m": 60, "s": 1}
    text = duration.strip().lower().replace(" ", "")
    total: float = 0
    if clock := re.fullmatch(r"(?:(?P<d>\d+)-)?(?P<h>\d+):(?P<m>\d\d):(?P<s>\d\d)", text):
        total = sum(int(count) * seconds_in[unit] for unit, count in clock.groupdict("0").items())
    elif re.fullmatch(r"(\d+(\.\d+)?(d|h|min|m|s))+", text):
        total = sum(float(count) * seconds_in[unit] for count, unit in re.findall(r"([\d.]+)([dhms])", text))
    if not total > 0:
        raise ValueError("write a length of time with its unit, such as 90s, 30m, 4h, 2d or 4:00:00")
    return total


def mebibytes(size: str) -> int:
    """Return a size as Slurm reads it, where the unit is M unless one is given."""
    mebibytes_in = {"K": 1 / 1024, "M": 1, "G": 1024, "T": 1024**2}
    match = re.fullmatch(r"(?P<count>[0-9]{1,15}(?:\.[0-9]+)?) ?(?:(?P<unit>[KMGT])(?:I?B)?)?", size.strip().upper())
    if not match or ("." in size and not match["unit"]):
        raise ValueError("write a size with its unit, such as 8G or 500M")
    return math.ceil(float(match["count"]) * mebibytes_in[match["unit"] or "M"])
