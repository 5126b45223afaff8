"""The columns that an open model's formulas can use, as a table with a row for each stratum and period.

Periods count from 0 in the code, and from 1 in the table. `wanted` is always an array of such periods.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Study, Table
from bugsda.data.periods import Periods
from bugsda.data.table import text_array
from bugsda.errors import InputError, suggestion
from bugsda.formulas.columns import level_name, logical_columns, refuse_missing
from bugsda.formulas.design import Encoder
from bugsda.formulas.syntax import Formula
from bugsda.formulas.tree import Expr

# The words that a formula can use without a column in any file.
FACTORS = ("period", "inner_period")
WORDS = (*FACTORS, "elapsed")


def word_values(periods: Periods, period: Array) -> dict[str, Array]:
    """Return each word's value in these periods."""
    return {
        "period": period + 1,
        "inner_period": np.clip(period + 1, 2, len(periods) - 1),  # the first and last count as their neighbours
        "elapsed": periods.elapsed[period],
    }


def as_text(values: Array) -> Array:
    """Return numbers as the cells of a table."""
    return text_array(f"{value:.12g}" for value in values)


def refuse_shadowed(study: Study, formula: Formula) -> None:
    """Refuse a name that could be taken either for one of the words or for a column."""
    for name in formula.all_names():
        if name in WORDS and study.strata.find(name):
            raise formula.error(
                f"'{name}' is a word of the open model, and a column of {study.strata.name}. Rename that."
            )
    for name in formula.all_names():
        if name.casefold() in WORDS and name not in WORDS:
            raise formula.error(f"write '{name}' as period for an effect of each one, or as elapsed for a trend.")


def occasion_columns(study: Study, formula: Formula) -> list[str]:
    """Return the formula's names that are columns of the occasions table, and of no coarser one."""
    if not study.occasions:
        return []
    names = [name for name in formula.all_names() if study.occasions.find(name)]
    return [name for name in names if name not in WORDS and not study.strata.find(name)]


def rows_by_period(study: Study, name: str, formula: Formula, wanted: Array) -> Array:
    """Return the row of the occasions table that gives a column its value, (strata, wanted periods).

    The column must be constant within a period. A stratum that missed a period has the others' value, if they agree.
    """
    table = study.occasions
    periods = study.periods
    assert table is not None and periods is not None and study.occasion_row is not None
    column = table.need(name, formula.key)
    values = table.each(column, level_name)

    stratum, occasion = np.nonzero(study.sampled)
    period = periods.of_occasion[stratum, occasion]
    own_row = study.occasion_row[stratum, occasion]
    _, opens_period = np.unique(stratum * len(periods) + period, return_index=True)
    row = np.full((study.S, len(periods)), -1)  # that of the period's first occasion
    row[stratum[opens_period], period[opens_period]] = own_row[opens_period]

    differs = (values[own_row] != values[row[stratum, period]]) & np.isin(period, wanted)
    table.refuse(
        np.isin(np.arange(len(table)), own_row[differs]),
        column,
        f"differs from the period's first occasion, and {formula.key} needs one value for each period. Add a column "
        "that has one, such as its mean, and use that.",
    )

    for t in wanted:
        missed = row[:, t] < 0
        if not missed.any():
            continue
        others = row[~missed, t]
        if len(set(values[others])) != 1:
            raise formula.error(
                f"stratum '{study.labels[np.argmax(missed)]}' was not sampled in period '{periods.names[t]}', so "
                f"{table.name} gives it no '{column}' there. Leave the term out."
            )
        row[missed, t] = others[0]
    return row[:, wanted]


def with_periods(strata: Table, periods: Periods, wanted: Array) -> Table:
    """Return a row for each wanted period within each stratum, with the words as further columns."""
    table = strata.take(np.repeat(np.arange(len(strata)), len(wanted)))
    words = {word: np.tile(as_text(values), len(strata)) for word, values in word_values(periods, wanted).items()}
    return replace(table, columns=table.columns | words)


def period_table(study: Study, formula: Formula, wanted: Array, of_animals: Collection[str] = ()) -> Table:
    """Return a row for each wanted period within each stratum, with every column that the formula needs.

    `of_animals` are the formula's columns of the animals, which the caller supplies.
    """
    assert study.periods is not None
    refuse_shadowed(study, formula)
    table = with_periods(study.strata, study.periods, wanted)
    for name in occasion_columns(study, formula):
        table = _with_occasion_column(table, study, name, formula, wanted)
    for name in formula.all_names():
        if name not in of_animals and name != "stratum" and not table.find(name):
            raise _unknown_column(study, name, formula)
    return table


def _with_occasion_column(table: Table, study: Study, name: str, formula: Formula, wanted: Array) -> Table:
    """Return the table with a column of the occasions table, whose file and lines its messages then name."""
    assert study.occasions is not None
    occasions = study.occasions.take(rows_by_period(study, name, formula, wanted).ravel())
    column = occasions.need(name, formula.key)
    _, each_line_once = np.unique(occasions.lines, return_index=True)
    refuse_missing(occasions.take(each_line_once), column)
    columns = table.columns | {column: occasions.columns[column]}
    return replace(table, name=occasions.name, lines=occasions.lines, columns=columns)


def _unknown_column(study: Study, name: str, formula: Formula) -> InputError:
    if study.animals.find(name) or name == "individual":
        return formula.error(f"'{name}' describes the animals, and cannot stand here. Leave it out.")
    if name.casefold() == "time":
        hint = "For an effect of each period, write period; for a trend, elapsed."
    else:
        known = [*WORDS, *study.strata.columns]
        if study.occasions:
            known += study.occasions.columns
        hint = suggestion(name, known, "There are")
    return formula.error(f"no data file has a column '{name}'. {hint}")


def encoder_for(formula: Formula, table: Table, *others: Table) -> Encoder:
    """Return an encoder that takes the words for periods as factors."""
    encoder = Encoder(formula, logical_columns(formula.names(), table, *others))
    for word in FACTORS:
        if word in formula.names():
            encoder.levels[Expr("name", word)] = sorted(table.distinct(word), key=int)
    return encoder
