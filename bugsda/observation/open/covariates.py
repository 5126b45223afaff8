"""The columns that an open model's formulas can use, as a table with a row for each stratum and period."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Study, Table
from bugsda.data.periods import Periods
from bugsda.data.table import text_array
from bugsda.errors import suggestion
from bugsda.formulas.columns import level_name, logical_columns
from bugsda.formulas.design import Encoder
from bugsda.formulas.syntax import Expr, Formula

FACTORS = ("period", "inner_period")
WORDS = (*FACTORS, "elapsed")


def words(periods: Periods, period: Array) -> dict[str, Array]:
    """In these periods, from 0. `inner_period` counts the first as the second, and the last as the one before."""
    values = period + 1, np.clip(period + 1, 2, len(periods) - 1), periods.elapsed[period]
    return dict(zip(WORDS, values, strict=True))


def as_text(values: Array) -> Array:
    return text_array(f"{value:.12g}" for value in values)


def occasion_columns(study: Study, formula: Formula) -> list[str]:
    """The formula's names that are columns of the occasions table, and of no coarser one."""
    table = study.occasions
    return [n for n in formula.all_names() if table and table.find(n) and n not in WORDS and not study.strata.find(n)]


def refuse_shadowed(study: Study, formula: Formula) -> None:
    for name in (name for name in formula.all_names() if name in WORDS and study.strata.find(name)):
        raise formula.error(f"'{name}' is a word of the open model, and a column of {study.strata.name}. Rename that.")
    for name in (name for name in formula.all_names() if name.casefold() in WORDS and name not in WORDS):
        raise formula.error(f"write '{name}' as period for an effect of each one, or as elapsed for a trend.")


def by_period(study: Study, name: str, formula: Formula, wanted: Array) -> Array:
    """(strata, wanted periods): the occasions table's row for a column. A stratum that missed a period has the
    others' value, if they agree."""
    table, periods = study.occasions, study.periods
    assert table is not None and periods is not None and study.occasion_row is not None
    column, (stratum, k) = table.need(name, formula.key), np.nonzero(study.sampled)
    cells, period, rows = (
        table.each(column, level_name),
        periods.of_occasion[stratum, k],
        study.occasion_row[stratum, k],
    )
    row = np.full((study.S, len(periods)), -1)
    first = np.unique(stratum * len(periods) + period, return_index=True)[1]
    row[stratum[first], period[first]] = rows[first]
    table.refuse(
        np.isin(np.arange(len(table)), rows[(cells[rows] != cells[row[stratum, period]]) & np.isin(period, wanted)]),
        column,
        f"differs from the period's first occasion, and {formula.key} needs one value for each period. Add a column "
        "that has one, such as its mean, and use that.",
    )
    for t in (t for t in wanted if (row[:, t] < 0).any()):
        if len(set(cells[known := row[row[:, t] >= 0, t]])) != 1:
            raise formula.error(
                f"stratum '{study.labels[np.argmin(row[:, t])]}' was not sampled in period '{periods.names[t]}', so "
                f"{table.name} gives it no '{column}' there. Leave the term out."
            )
        row[row[:, t] < 0, t] = known[0]
    return row[:, wanted]


def with_periods(strata: Table, periods: Periods, wanted: Array) -> Table:
    """Each stratum in each of the wanted periods, with the words as columns."""
    table, own = strata.take(np.repeat(np.arange(len(strata)), len(wanted))), words(periods, wanted)
    return replace(table, columns=table.columns | {w: np.tile(as_text(v), len(strata)) for w, v in own.items()})


def period_table(study: Study, formula: Formula, wanted: Array, others: Collection[str] = ()) -> Table:
    """With the columns that this formula takes from the occasions table. `others` are its columns of the animals."""
    assert study.periods is not None
    refuse_shadowed(study, formula)
    table = with_periods(study.strata, study.periods, wanted)
    for name in occasion_columns(study, formula):
        assert study.occasions is not None
        own = study.occasions.take(by_period(study, name, formula, wanted).ravel())
        column = own.need(name, formula.key)
        own.take(first := np.unique(own.lines, return_index=True)[1]).refuse(
            own.missing(column)[first], column, "is a missing covariate value. Fill it in, or leave the term out."
        )
        table = replace(table, name=own.name, lines=own.lines, columns=table.columns | {column: own.columns[column]})
    for name in (name for name in formula.all_names() if name not in (*others, "stratum") and not table.find(name)):
        if study.animals.find(name) or name == "individual":
            raise formula.error(f"'{name}' describes the animals, and cannot stand here. Leave it out.")
        known = [*WORDS, *study.strata.columns, *(study.occasions.columns if study.occasions else ())]
        hint = "For an effect of each period, write period; for a trend, elapsed." * (name.casefold() == "time")
        raise formula.error(f"no data file has a column '{name}'. {hint or suggestion(name, known, 'There are')}")
    return table


def encoder_for(formula: Formula, table: Table, *others: Table) -> Encoder:
    """One that takes the words for periods as factors."""
    encoder = Encoder(formula, logical_columns(formula.names(), table, *others))
    for word in (word for word in FACTORS if word in formula.names()):
        encoder.levels[Expr("name", word)] = sorted(table.distinct(word), key=int)
    return encoder
