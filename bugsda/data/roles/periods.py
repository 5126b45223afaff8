"""The columns that give an open study's periods, where the config leaves them open."""

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.data import headings
from bugsda.data.formats import Files, listed
from bugsda.data.headings import meaning
from bugsda.data.roles.choosing import Roles, has_all
from bugsda.data.roles.layouts import date_parts, repeats
from bugsda.data.strata import constant_within
from bugsda.data.table import Table, to_number
from bugsda.data.times import could_be_occasions, holds_dates

ONE_OCCASION = "(occasion)"  # the column that a log is given if each period had one
PERIOD_LIKE = f"{headings.PERIOD}|{headings.SEASON}|{headings.SESSION}"


def _are_given(periods: OpenConfig) -> bool:
    """Return whether the config says which occasions form a period."""
    return bool(periods.period or periods.gap or 0 in periods.intervals)


def _with_guess(table: Table, columns: list[str], periods: OpenConfig, text: str) -> OpenConfig:
    """Return the section `open` with these columns as its period, and tell users of the guess."""
    table.account.use(columns, "period", "guess")
    table.account.guess(f"{text} open.period settles it.", **{"open.period": columns})
    return periods.model_copy(update={"period": columns})


def _use_period_as_occasion(table: Table, candidates: list[str]) -> list[str]:
    """Return the one candidate that is headed as a period, unless there are dates that could be the occasions."""
    likely = meaning(candidates, PERIOD_LIKE)
    if len(likely) != 1 or any(holds_dates(table, column) for column in candidates):
        return []
    table.account.use(likely, "occasion", "guess")
    table.account.guess(f"column '{likely[0]}' is read as the occasion. data.occasion settles it.", occasion=likely[0])
    return likely


def by_period_alone(files: Files, config: DataConfig, periods: OpenConfig) -> DataConfig:
    """Return the config with an occasion for a log that has none but its period or time, such as the year."""
    table = files.captures
    has_its_own = meaning(table.columns, f"{headings.OCCASION}|{headings.PASS}") or date_parts(list(table.columns))
    key = table.find_all(config.stratum)
    tags = [*table.find_all(listed(config.id)), *meaning(table.columns, headings.TAG)]
    if config.occasion or files.program or has_its_own or not any(repeats(table, tag, key) for tag in tags):
        return config
    others = [column for column in table.columns if column not in (*key, *tags, *config.unused)]
    names = periods.period or listed(periods.time) or _use_period_as_occasion(table, others)
    if not has_all(table, names):
        return config
    if len(names) == 1 and (not periods.period or could_be_occasions(table, table.need(names[0], ""))):
        return config.model_copy(update={"occasion": names[0]})
    table.columns[ONE_OCCASION] = np.full(len(table), "1", object)
    return config.model_copy(update={"occasion": ONE_OCCASION})


def _animals_cross_sessions(table: Table, session: str) -> bool:
    """Return whether secr's IDs recur between sessions, and not just because each numbers its own from 1."""
    animals = pd.DataFrame({"session": table.columns[session], "id": table.columns["id"]}).drop_duplicates()
    numbers = animals["id"].map(to_number).groupby(animals["session"])
    return animals["id"].duplicated().mean() >= 0.05 and not (numbers.max() == numbers.size()).all()


def with_secr_sessions(files: Files, config: DataConfig, periods: OpenConfig) -> OpenConfig:
    """Return the section `open` with secr's sessions as the periods, if animals go from one to another."""
    table = files.captures
    key = config.stratum[0]
    are_strata = files.strata or config.stratum != ["stratum"] or "shared_tags" in config.accept
    if files.program != "secr" or are_strata or _are_given(periods) or not _animals_cross_sessions(table, key):
        return periods
    table.columns = {"session" if name == key else name: cells for name, cells in table.columns.items()}
    table.account.set_columns(table.columns)
    text = (
        "animals are caught in several sessions, so these are read as the periods of one stratum. If they are strata, "
        "set data.stratum: session; if not,"
    )
    return _with_guess(table, ["session"], periods, text)


def _count(groups: Array) -> int:
    """Return the number of groups, which are numbered from 0."""
    return groups.max() + 1


def period_key(table: Table, config: DataConfig, periods: OpenConfig, roles: Roles) -> list[str]:
    """Return the period's columns, if the occasions table has a row for each period and not for each occasion."""
    columns = table.find_all(periods.period)
    if not columns or len(columns) < len(periods.period):
        columns = meaning(table.columns, PERIOD_LIKE)[:1]
    occasion = table.find("occasion", *listed(config.occasion), *roles.occasion[-1:])
    has_occasions = occasion or meaning(table.columns, headings.SECONDARY)
    if not columns or has_occasions or (table.find("date") and not roles.occasion):
        return []
    is_row_for_each = _count(table.groups([*roles.occasions_key, *columns])) == len(table)
    return columns if is_row_for_each else []


def _togetherness(table: Table, column: str, animal: Array) -> float:
    """Return how many times as often as by chance two rows of one animal agree in this column."""

    def pairs(groups: Array) -> float:
        sizes = np.bincount(groups).astype(float)
        return float((sizes * (sizes - 1)).sum()) + 1e-9

    by_chance = pairs(table.groups([column])) / pairs(table.groups([]))
    return pairs(table.groups([column], animal)) / pairs(animal) / by_chance


def tells_repeats_apart(table: Table, column: str, roles: Roles, when: list[str]) -> bool:
    """Return whether a column of few values tells apart the captures of animals caught twice on one occasion of a log.

    Whatever its heading, the true occasions are then those of `when` and this column together.
    """
    levels = len(table.distinct(column))
    if not 2 <= levels <= min(200, len(table) / 10) or table.missing(column).any():
        return False
    visit = table.groups([*roles.stratum, *roles.tag, *when])
    doubles = len(table) - _count(visit)
    doubles_left = len(table) - _count(table.groups([column], within=visit))
    share_of_pairings_seen = _count(table.groups([column, *when])) / (levels * _count(table.groups(when)))
    has_many_doubles = doubles >= max(5, 0.03 * len(table))
    return bool(has_many_doubles and doubles_left <= 0.1 * doubles and share_of_pairings_seen > 0.5)


def occasions_start_again(table: Table, column: str, roles: Roles, when: list[str]) -> bool:
    """Return whether the occasions are numbered within the column, and not the reverse.

    An animal's captures gather in the periods of its life, and in no night of those.
    """
    if not tells_repeats_apart(table, column, roles, when):
        return False
    animal = table.groups([*roles.stratum, *roles.tag])
    return when[-1] != ONE_OCCASION and _togetherness(table, column, animal) > _togetherness(table, when[-1], animal)


def _primary_column(table: Table) -> list[str]:
    """Return the one unused column that is headed as the primary period, if another is headed as the secondary."""
    primary = meaning(table.account.unused, headings.PRIMARY)
    return primary if len(primary) == 1 and meaning(table.columns, headings.SECONDARY) else []


def _periods_in_log(table: Table, roles: Roles) -> list[str]:
    """Return the columns that are headed as periods, if the log's occasions start again within them."""
    if meaning(roles.occasion, PERIOD_LIKE):
        return []
    occasion = table.groups([*roles.stratum, *roles.occasion])
    candidates = meaning(table.account.unused, PERIOD_LIKE)
    varying = [column for column in candidates if not constant_within(table.columns[column], occasion)]
    if not varying:
        return []
    finest = max(varying, key=lambda column: len(table.distinct(column)))
    if all(constant_within(table.columns[column], table.columns[finest]) for column in varying):
        varying = [finest]
    together = table.with_columns({"(period)": table.groups(varying).astype(str).astype(object)})
    return varying if occasions_start_again(together, "(period)", roles, roles.occasion) else []


def _log_needs_periods(files: Files, roles: Roles) -> bool:
    """Return whether a log needs its own column of periods to be matched with the occasions table."""
    when = roles.occasions_when
    starts_again = files.occasions and when and repeats(files.occasions, when[-1], roles.occasions_key + when[:-1])
    return bool(roles.occasion and (roles.occasions_period or starts_again))


def with_likely_period(files: Files, roles: Roles, periods: OpenConfig) -> OpenConfig:
    """Return the section `open` with any periods that the histories' headings, the occasions table or the log give."""
    captures = files.captures
    if _log_needs_periods(files, roles):
        captures.account.use(captures.find_all(periods.period), "period", "config")
    if _are_given(periods):
        return periods
    robust = headings.in_periods(roles.history)
    if robust and len(periods.intervals) != len(roles.history) - 1:
        text = f"headings {robust} are read as a period and an occasion within it."
        return _with_guess(captures, ["period"], periods, text)
    table = captures
    columns = []
    if files.occasions and roles.occasions_when:
        table = files.occasions
        columns = _primary_column(table)
        captures.account.use(captures.find_all(columns), "period", "guess")
    elif roles.tag and roles.occasion:
        columns = _primary_column(captures) or _periods_in_log(captures, roles)
    if not columns:
        return periods
    text = f"the occasions are read as lying within the periods of {', '.join(columns)}."
    return _with_guess(table, columns, periods, text)
