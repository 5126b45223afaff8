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
from bugsda.data.schedule.table import Schedule
from bugsda.data.schedule.visits import Visits
from bugsda.data.strata import constant_within, joined, label
from bugsda.data.table import Table, canonical, mapped, text_array
from bugsda.data.times import are_years, holds_dates
from bugsda.errors import InputError, listing


def _covariates(schedule: Schedule, log: Visits, row: Array, animal: Array, covariates: Covariates) -> dict[str, str]:
    """The model's columns that have one value on each occasion, and are no trait of an animal; each with its part."""
    table = log.table
    found = {}
    for name, where in covariates.items():
        column = table.find(name)
        if not column or schedule.strata.table.find(name) or (schedule.listed and schedule.listed.find(name)):
            continue
        if headings.means(name, headings.TRAIT) or where in ("totals", "period"):
            continue
        cells = table.coded(column)[0]
        is_surely = column == log.roles.effort or where == "recruitment" or log.roles.layout == "removals"
        if constant_within(cells, row) and (is_surely or not constant_within(cells, animal)):
            found[column] = where
    return found


def _dates(table: Table, animal: Array) -> list[str]:
    """The columns that may date the captures. A date of birth is the same at each of an animal's."""
    dated = [c for c in table.columns if holds_dates(table, c) and not constant_within(table.coded(c)[0], animal)]
    return [*headings.meaning(table.columns, headings.DATE), *dated, *date_parts(list(table.columns))]


def _by_occasion(schedule: Schedule, rows: Table, row: Array, column: str, is_period: bool) -> Array:
    """A column's cell for each occasion. One that has no row takes it from others that are sure to share it: the same
    occasion in other strata, or the other occasions of its period."""
    known = ~rows.missing(column)
    cells = rows.columns[column][known]
    row = row[known]
    values = pd.Series(cells, dtype=object).groupby(row).first().reindex(range(len(schedule)))
    occasions = pd.DataFrame({"stratum": schedule.stratum, "within": schedule.within, "label": schedule.label})
    for keys in (["within", "label"], ["stratum", "within"], ["within"]) if values.isna().any() else ():
        group = occasions.groupby(keys, dropna=False).ngroup().to_numpy()
        if (is_period and "label" in keys) or constant_within(cells, group[row]):
            values = values.where(values.notna(), values.groupby(group).transform("first"))
    codes, names = pd.factorize(values)
    if is_period:  # an occasion between two of one period lies in it too
        around = pd.Series(np.where(codes >= 0, codes, np.nan)).groupby(schedule.stratum)
        codes = np.where(around.ffill() == around.bfill(), around.ffill(), -1).astype(int)
    return np.append(names.to_numpy(object), "NA")[codes]


def _refuse_unknown(schedule: Schedule, unknown: Array, name: str, column: str, where: str) -> None:
    """`unknown` marks the occasions that have no row. Survival needs none on the last, nor recruitment the first."""
    spare = {"survival": schedule.k.max(), "recruitment": 0}.get(where, -1)
    for at in np.flatnonzero(unknown & schedule.sampled & (schedule.k != spare))[:1]:
        raise InputError(
            f"{name}: column '{column}' describes the occasions, but stratum "
            f"'{schedule.strata.labels[schedule.stratum[at]]}' has no row for occasion {schedule.k[at] + 1}. List "
            f"the occasions, with '{column}', in an occasions table (data.occasions)."
        )


def with_log_columns(
    schedule: Schedule, log: Visits, row: Array, animal: Array, covariates: Covariates, periods: OpenConfig | None
) -> Schedule:
    """With the log's covariates of the occasions and, in an open study, its periods, times and dates.

    `row` is each capture's in the schedule, and `animal` its animal.
    """
    table = log.table
    needed = _covariates(schedule, log, row, animal, covariates)
    times = []
    if periods:
        needed |= dict.fromkeys(table.find_all(periods.period), "period")
        times = [column for column in [table.find(periods.time or "")] if column]
    schedule = replace(schedule, covariates=[*needed, *times])
    wanted = dict.fromkeys([*schedule.covariates, *(_dates(table, animal) if periods else [])])
    if not (new := [column for column in wanted if not schedule.table.find(column)]):
        return schedule
    rows = log.selection.trapping
    row = log.rows_in(schedule, log.of(rows))
    rows = rows.take(np.flatnonzero(row >= 0))
    row = row[row >= 0]
    has_no_row = ~np.isin(np.arange(len(schedule)), row)
    columns = {}
    for column in new:
        is_period = needed.get(column) == "period"
        cells = columns[column] = _by_occasion(schedule, rows, row, column, is_period)
        if is_period:
            complaint = "differs from an earlier row of the same occasion. An occasion lies in one period; correct it."
            rows.refuse(rows.each(column, canonical) != mapped(cells, canonical)[row], column, complaint)
        if column in needed:
            _refuse_unknown(schedule, has_no_row & (cells == "NA"), table.name, column, needed[column])
    described = schedule.table.with_columns(columns)
    if not schedule.listed:
        lines = pd.Series(rows.lines).groupby(row).first().reindex(range(len(schedule))).ffill().bfill()
        described = replace(described, lines=lines.to_numpy(int), delimiter=rows.delimiter)
    return replace(schedule, table=described)


def with_headings(schedule: Schedule, columns: list[str]) -> Schedule:
    """With the dates, the years or the periods that head the columns of the histories."""
    texts = [headings.date_in(column) for column in columns]
    numbers = [re.findall(r"\d+", column) for column in columns]
    own: dict[str, list[str]] = {}
    if robust := headings.in_periods(columns):
        own["period"] = [robust.periods[robust.columns.index(column)] for column in columns] if robust.periods else []
        if are_years(np.array(own["period"], float)):
            own["year"] = own["period"]
    elif holds_dates(Table.of("", {"date": texts}), "date"):
        own["date"] = texts
    elif all(found and int(found[-1]) >= 100 for found in numbers):
        own["year"] = [found[-1] for found in numbers]
    new = {name: text_array(cells)[schedule.k] for name, cells in own.items() if not schedule.table.find(name)}
    schedule = replace(schedule, table=schedule.table.with_columns(new))
    if schedule.listed or robust or not new:
        return schedule
    schedule = replace(schedule, table=replace(schedule.table, lines=np.ones(len(schedule), int)), when=list(new))
    if "year" in new:
        return replace(schedule, label=new["year"].astype(float))
    return replace(schedule, label=schedule.days("open"), are_days=True)


def with_period_table(schedule: Schedule, table: Table, roles: Roles, names: list[str]) -> Schedule:
    """With the columns of a table that has a row for each period, by its name or else by its number from 1."""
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
    table.account.leave_out(int((period < 0).sum()), "of no period with trapping")
    stratum = schedule.strata.locate(table, roles.occasions_key)[period >= 0] if roles.occasions_key else slice(None)
    by_period = np.full((len(schedule.strata.keys), len(names) + 1), -1)  # the last place is for no period
    by_period[stratum, period[period >= 0]] = np.flatnonzero(period >= 0)
    row = by_period[schedule.stratum, schedule.period]
    new = [column for column in table.columns if not schedule.table.find(column)]
    columns = {column: np.append(table.columns[column], "NA")[row] for column in new}
    described = replace(schedule.table.with_columns(columns), name=table.name, delimiter=table.delimiter)
    return replace(schedule, table=replace(described, lines=table.lines[row]), covariates=schedule.covariates + new)
