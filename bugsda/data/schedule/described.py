"""What else the files say of the schedule's occasions: in a log's rows, in headings, or in a table of periods."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import OpenConfig
from bugsda.data import headings
from bugsda.data.roles import Covariates, Roles
from bugsda.data.roles.layouts import date_parts
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.schedule.visits import Visits
from bugsda.data.strata import constant_within, joined, label
from bugsda.data.table import Table, canonical, mapped, text_array
from bugsda.data.times import are_years, holds_dates
from bugsda.errors import InputError, listing


def with_log_columns(
    schedule: Schedule, log: Visits, *, row: Array, animal: Array, covariates: Covariates, periods: OpenConfig | None
) -> Schedule:
    """Return the schedule with the log's covariates of the occasions and, if open, its periods, times and dates.

    `row` (captures,) is each capture's row of the schedule, and `animal` (captures,) its animal.
    """
    table = log.table
    needed = _occasion_covariates(schedule, log, row, animal, covariates)
    times = []
    dates = []
    if periods:
        needed |= dict.fromkeys(table.find_all(periods.period), "period")
        times = table.find_all([periods.time or ""])
        dates = _date_columns(table, animal)
    schedule = replace(schedule, covariates=[*needed, *times])
    new = [column for column in dict.fromkeys([*needed, *times, *dates]) if not schedule.table.find(column)]
    return _with_columns_of_log(schedule, log, new, needed) if new else schedule


def _occasion_covariates(
    schedule: Schedule, log: Visits, row: Array, animal: Array, covariates: Covariates
) -> dict[str, str]:
    """Return the model's columns that have one value on each occasion, and are no trait of an animal.

    Each comes with the part of the model that uses it, such as survival.
    """
    found = {}
    for name, part in covariates.items():
        column = log.table.find(name)
        if not column or schedule.strata.table.find(name) or (schedule.listed and schedule.listed.find(name)):
            continue
        if headings.means(name, headings.TRAIT) or part in ("totals", "period"):
            continue
        codes, _ = log.table.coded(column)
        cannot_be_a_trait = column == log.roles.effort or part == "recruitment" or log.roles.layout == "removals"
        if constant_within(codes, row) and (cannot_be_a_trait or not constant_within(codes, animal)):
            found[column] = part
    return found


def _date_columns(table: Table, animal: Array) -> list[str]:
    """Return the columns that may date the captures. A date of birth is the same at each of an animal's."""

    def changes_in_an_animal(column: str) -> bool:
        codes, _ = table.coded(column)
        return not constant_within(codes, animal)

    by_content = [column for column in table.columns if holds_dates(table, column) and changes_in_an_animal(column)]
    return [*headings.meaning(table.columns, headings.DATE), *by_content, *date_parts(list(table.columns))]


def _with_columns_of_log(schedule: Schedule, log: Visits, columns: list[str], needed: dict[str, str]) -> Schedule:
    """Return the schedule with these columns of the log. `needed` has the part of the model that uses each, if any."""
    trapping = log.selection.trapping
    row = log.rows_in(schedule, log.of(trapping))
    trapping = trapping.take(np.flatnonzero(row >= 0))
    row = row[row >= 0]
    has_no_row = ~np.isin(np.arange(len(schedule)), row)
    new = {}
    for column in columns:
        is_period = needed.get(column) == "period"
        cells = _cells_by_occasion(schedule, trapping, row, column, is_period)
        if is_period:
            complaint = "differs from an earlier row of the same occasion. An occasion lies in one period; correct it."
            trapping.refuse(trapping.each(column, canonical) != mapped(cells, canonical)[row], column, complaint)
        if column in needed:
            _refuse_unknown(schedule, has_no_row & (cells == "NA"), log.table.name, column, needed[column])
        new[column] = cells
    table = schedule.table.with_columns(new)
    if not schedule.listed:  # messages then point to each occasion's first line in the log
        first_lines = pd.Series(trapping.lines).groupby(row).first().reindex(range(len(schedule)))
        table = replace(table, lines=first_lines.ffill().bfill().to_numpy(int), delimiter=trapping.delimiter)
    return replace(schedule, table=table)


def _cells_by_occasion(schedule: Schedule, trapping: Table, row: Array, column: str, is_period: bool) -> Array:
    """Return a column's cell for each occasion. `row` is the schedule's row for each row of `trapping`.

    An occasion that has no row takes the cell from others that are sure to share it: the same occasion in other strata,
    or the other occasions of its period.
    """
    known = ~trapping.missing(column)
    cells = trapping.columns[column][known]
    row = row[known]
    values = pd.Series(cells, dtype=object).groupby(row).first().reindex(range(len(schedule)))
    if values.isna().any():
        occasions = pd.DataFrame({"stratum": schedule.stratum, "within": schedule.within, "label": schedule.label})
        for keys in (["within", "label"], ["stratum", "within"], ["within"]):
            group = occasions.groupby(keys, dropna=False).ngroup().to_numpy()
            if (is_period and "label" in keys) or constant_within(cells, group[row]):
                values = values.where(values.notna(), values.groupby(group).transform("first"))
    codes, names = pd.factorize(values)
    if is_period:  # an occasion between two of one period lies in it too
        by_stratum = pd.Series(np.where(codes >= 0, codes, np.nan)).groupby(schedule.stratum)
        before = by_stratum.ffill()
        after = by_stratum.bfill()
        codes = np.where(before == after, before, -1).astype(int)
    return np.append(names.to_numpy(object), "NA")[codes]


def _refuse_unknown(schedule: Schedule, unknown: Array, source: str, column: str, part: str) -> None:
    """Refuse the occasions whose cell is `unknown`. Survival needs none on the last, nor recruitment on the first."""
    spare_occasion = {"survival": schedule.k.max(), "recruitment": 0}.get(part, -1)
    lacking = unknown & schedule.sampled & (schedule.k != spare_occasion)
    if lacking.any():
        row = np.argmax(lacking)
        raise InputError(
            f"{source}: column '{column}' describes the occasions, but stratum '{schedule.stratum_name(row)}' has no "
            f"row for occasion {schedule.k[row] + 1}. List the occasions, with '{column}', in an occasions table "
            "(data.occasions)."
        )


def with_headings(schedule: Schedule, columns: list[str]) -> Schedule:
    """Return the schedule with the dates, the years or the periods that head the columns of the histories."""
    robust = headings.in_periods(columns)
    found = _periods_in_headings(columns, robust) if robust else _times_in_headings(columns)
    new = {name: text_array(cells)[schedule.k] for name, cells in found.items() if not schedule.table.find(name)}
    schedule = schedule.with_columns(new)
    if schedule.listed or robust or not new:
        return schedule
    on_line_one = replace(schedule.table, lines=np.ones(len(schedule), int))
    schedule = replace(schedule, table=on_line_one, when=list(new))
    if "year" in new:
        return replace(schedule, label=new["year"].astype(float))
    return replace(schedule, label=schedule.days("open"), are_days=True)


def _periods_in_headings(columns: list[str], robust: headings.Series) -> dict[str, list[str]]:
    """Return each heading's period, and its year too if the periods are years."""
    assert robust.periods is not None
    periods = [robust.periods[robust.columns.index(column)] for column in columns]
    if are_years(np.array(periods, float)):
        return {"period": periods, "year": periods}
    return {"period": periods}


def _times_in_headings(columns: list[str]) -> dict[str, list[str]]:
    """Return each heading's date or its year, if they have one."""
    dates = [headings.date_in(column) for column in columns]
    if holds_dates(Table.of("", {"date": dates}), "date"):
        return {"date": dates}
    numbers = [re.findall(r"\d+", column) for column in columns]
    if all(found and int(found[-1]) >= 100 for found in numbers):
        return {"year": [found[-1] for found in numbers]}
    return {}


def with_period_table(schedule: Schedule, table: Table, roles: Roles, names: list[str]) -> Schedule:
    """Return the schedule with the columns of a table that has a row for each period."""
    period = _period_of_rows(table, roles, names)
    is_used = period >= 0
    table.account.leave_out(int((~is_used).sum()), "of no period with trapping")
    row_of = np.full((len(schedule.strata.keys), len(names) + 1), -1)  # (strata, periods and then no period)
    if roles.occasions_key:
        stratum = schedule.strata.locate(table, roles.occasions_key)
        row_of[stratum[is_used], period[is_used]] = np.flatnonzero(is_used)
    else:
        row_of[:, period[is_used]] = np.flatnonzero(is_used)
    row = row_of[schedule.stratum, schedule.period]
    new = [column for column in table.columns if not schedule.table.find(column)]
    described = schedule.table.with_columns({column: np.append(table.columns[column], "NA")[row] for column in new})
    described = replace(described, name=table.name, delimiter=table.delimiter, lines=table.lines[row])
    return replace(schedule, table=described, covariates=schedule.covariates + new)


def _period_of_rows(table: Table, roles: Roles, names: list[str]) -> Array:
    """Return each row's period from 0, or -1. It is found by its name, or else by its number from 1."""
    keys = mapped(joined(table, roles.occasions_period), label)
    period = pd.Index(names).get_indexer(keys)
    by_number = pd.Index([str(t + 1) for t in range(len(names))]).get_indexer(keys)
    if (period < 0).all() and (by_number >= 0).all():
        period = by_number
    if (period < 0).all():
        raise InputError(
            f"{table.name} has a row for each of {listing(pd.unique(keys), 4)}, but the periods are "
            f"{listing(names, 4)}. Name them alike; or to list the occasions, give it a column `occasion`."
        )
    return period
