"""The columns that give an open study's periods, where the config leaves them open."""

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.data import headings
from bugsda.data.account import Use
from bugsda.data.formats import Files, listed
from bugsda.data.headings import meaning
from bugsda.data.roles.choosing import Roles
from bugsda.data.roles.layouts import date_parts, repeats
from bugsda.data.strata import constant_within
from bugsda.data.table import Table, to_number
from bugsda.data.times import could_be_occasions, holds_dates

ONE_OCCASION = "(occasion)"  # the column that a log is given if each period had one
PERIOD_LIKE = f"{headings.PERIOD}|{headings.SEASON}|{headings.SESSION}"


def _is_open_to_guess(periods: OpenConfig) -> bool:
    return not (periods.period or periods.gap or 0 in periods.intervals)


def _guess(table: Table, columns: list[str], periods: OpenConfig, text: str) -> OpenConfig:
    table.account.use(columns, "period", "guess")
    table.account.guess(f"{text} open.period settles it.", **{"open.period": columns})
    return periods.model_copy(update={"period": columns})


def by_period_alone(files: Files, config: DataConfig, periods: OpenConfig) -> DataConfig:
    """A log may have no occasion but the columns of its period or time, such as the year."""
    table = files.captures
    has_its_own = meaning(table.columns, f"{headings.OCCASION}|{headings.PASS}") or date_parts(list(table.columns))
    key = table.find_all(config.stratum)
    tags = [*table.find_all(listed(config.id)), *meaning(table.columns, headings.TAG)]
    if config.occasion or files.program or has_its_own or not any(repeats(table, tag, key) for tag in tags):
        return config
    names = periods.period or listed(periods.time)
    others = [column for column in table.columns if column not in (*key, *tags, *config.unused)]
    if not names and len(likely := meaning(others, PERIOD_LIKE)) == 1:
        if any(holds_dates(table, column) for column in others):
            return config
        names = likely
        table.account.use(likely, "occasion", "guess")
        table.account.guess(
            f"column '{likely[0]}' is read as the occasion. data.occasion settles it.", occasion=names[0]
        )
    if not names or not all(map(table.find, names)):
        return config
    if len(names) == 1 and (not periods.period or could_be_occasions(table, table.need(names[0], ""))):
        return config.model_copy(update={"occasion": names[0]})
    table.columns[ONE_OCCASION] = np.full(len(table), "1", object)
    return config.model_copy(update={"occasion": ONE_OCCASION})


def with_secr_sessions(files: Files, config: DataConfig, periods: OpenConfig) -> OpenConfig:
    """secr's sessions are the periods if animals go from one to another, and not if each numbers its own from 1."""
    table = files.captures
    key = config.stratum[0]
    are_strata = files.strata or config.stratum != ["stratum"] or "shared_tags" in config.accept
    if files.program != "secr" or are_strata or not _is_open_to_guess(periods):
        return periods
    animals = pd.DataFrame({"session": table.columns[key], "id": table.columns["id"]}).drop_duplicates()
    numbers = animals["id"].map(to_number).groupby(animals["session"])
    if animals["id"].duplicated().mean() < 0.05 or (numbers.max() == numbers.size()).all():
        return periods
    table.columns = {"session" if name == key else name: cells for name, cells in table.columns.items()}
    table.account.columns = {name: Use() for name in table.columns}
    text = (
        "animals are caught in several sessions, so these are read as the periods of one stratum. If they are strata, "
        "set data.stratum: session; if not,"
    )
    return _guess(table, ["session"], periods, text)


def period_key(table: Table, config: DataConfig, periods: OpenConfig, roles: Roles) -> list[str]:
    """The period's columns, if the occasions table has a row for each period and not for each occasion."""
    columns = table.find_all(periods.period)
    if len(columns) < max(len(periods.period), 1):
        columns = meaning(table.columns, PERIOD_LIKE)[:1]
    own = table.find("occasion", *listed(config.occasion), *roles.occasion[-1:])
    has_occasions = own or meaning(table.columns, headings.SECONDARY)
    if not columns or has_occasions or (table.find("date") and not roles.occasion):
        return []
    return columns if table.groups([*roles.occasions_key, *columns]).max() + 1 == len(table) else []


def _togetherness(table: Table, column: str, animal: Array) -> float:
    """How many times as often as by chance two rows of one animal agree in this column."""

    def pairs(groups: Array) -> float:
        sizes = np.bincount(groups).astype(float)
        return float((sizes * (sizes - 1)).sum()) + 1e-9

    by_chance = pairs(table.groups([column])) / pairs(table.groups([]))
    return pairs(table.groups([column], animal)) / pairs(animal) / by_chance


def tells_repeats_apart(table: Table, column: str, roles: Roles, when: list[str]) -> bool:
    """Whether a log has animals caught twice on one occasion, and a column of few values tells those captures apart,
    whatever its heading. The true occasions are then those of `when` and this column together."""
    levels = len(table.distinct(column))
    if not 2 <= levels <= min(200, len(table) / 10) or table.missing(column).any():
        return False
    visit = table.groups([*roles.stratum, *roles.tag, *when])
    doubles = len(table) - visit.max() - 1
    doubles_left = len(table) - table.groups([column], visit).max() - 1
    filled = (table.groups([column, *when]).max() + 1) / (levels * (table.groups(when).max() + 1))
    return bool(doubles >= max(5, 0.03 * len(table)) and doubles_left <= 0.1 * doubles and filled > 0.5)


def occasions_start_again(table: Table, column: str, roles: Roles, when: list[str]) -> bool:
    """Whether the occasions are numbered within the column, and not the reverse. An animal's captures gather in the
    periods of its life, and in no night of those."""
    if not tells_repeats_apart(table, column, roles, when):
        return False
    animal = table.groups([*roles.stratum, *roles.tag])
    return when[-1] != ONE_OCCASION and _togetherness(table, column, animal) > _togetherness(table, when[-1], animal)


def _likely_columns(table: Table, roles: Roles, when: list[str], is_log: bool) -> list[str]:
    free = table.account.unused
    primary = meaning(free, headings.PRIMARY)
    if len(primary) == 1 and meaning(table.columns, headings.SECONDARY):
        return primary
    if not is_log or meaning(when, PERIOD_LIKE):
        return []
    occasion = table.groups([*roles.stratum, *when])
    varying = [c for c in meaning(free, PERIOD_LIKE) if not constant_within(table.columns[c], occasion)]
    if not varying:
        return []
    finest = max(varying, key=lambda column: len(table.distinct(column)))
    if all(constant_within(table.columns[column], table.columns[finest]) for column in varying):
        varying = [finest]
    together = table.with_columns({"(period)": table.groups(varying).astype(str).astype(object)})
    return varying if occasions_start_again(together, "(period)", roles, when) else []


def with_likely_period(files: Files, roles: Roles, periods: OpenConfig) -> OpenConfig:
    """With the periods that the headings of the histories give, or a column of the occasions table or the log."""
    table = files.captures
    listed_table = files.occasions
    when = roles.occasions_when
    starts_again = listed_table and when and repeats(listed_table, when[-1], roles.occasions_key + when[:-1])
    if roles.occasion and (roles.occasions_period or starts_again):  # the log then needs its own column of periods
        table.account.use(table.find_all(periods.period), "period", "config")
    if not _is_open_to_guess(periods):
        return periods
    robust = headings.in_periods(roles.history)
    if robust and len(periods.intervals) != len(roles.history) - 1:
        return _guess(table, ["period"], periods, f"headings {robust} are read as a period and an occasion within it.")
    if files.occasions and roles.occasions_when:
        table = files.occasions
        columns = _likely_columns(table, roles, roles.occasions_when, is_log=False)
        files.captures.account.use(files.captures.find_all(columns), "period", "guess")
    else:
        columns = _likely_columns(table, roles, roles.occasion, is_log=True) if roles.tag and roles.occasion else []
    if not columns:
        return periods
    return _guess(
        table, columns, periods, f"the occasions are read as lying within the periods of {', '.join(columns)}."
    )
