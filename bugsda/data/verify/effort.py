"""Occasions and strata that count as trapped alike, where a column of effort says otherwise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.assembly import Assembled
from bugsda.data.table import Table, to_flag
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside
from bugsda.errors import as_yaml

EFFORT_RATIO = 2  # of the greatest to the least, from which it should be in the model
STRONG_EVIDENCE = 4  # a gain in log likelihood; an unrelated column reaches it less than once in 200


class _Effort(NamedTuple):
    """One column, or one for each occasion, whose heading says that it is effort."""

    table: Table
    name: str  # as data.effort would have it
    columns: list[str]


def of_occasions(reading: Reading) -> Iterator[Doubt]:
    """Doubt effort that is 0 on some occasion, or that varies widely and is not used.

    A 0 is doubted even where a formula uses it, since an occasion with no effort is no occasion at all.
    """
    if reading.config.effort:
        return
    for table, name, columns in _headed_as_effort(reading):
        values = np.column_stack([numbers_in(table, column) for column in columns])
        least = np.nanmin(values, initial=np.inf)
        most = np.nanmax(values, initial=0)
        use = table.account.columns[columns[0]]
        is_set_aside = use.role == "unused" and use.chosen_by == "config"
        if least == 0 and most > 0 and not is_set_aside:
            yield Doubt(
                f"{table.where(np.argmax((values == 0).any(axis=1)))}: '{name}' is 0 here, but the occasion counts as "
                "sampled, which biases detection. If no traps were set, "
                f"set data.effort: {as_yaml(name)}. {or_set_aside(name)}"
            )
        elif least > 0 and most >= EFFORT_RATIO * least and use.chosen_by is None:
            yield Doubt(
                f"{table.name}: '{name}' runs from {least:g} to {most:g}, and is not used. If it is effort, set "
                f"data.effort: {as_yaml(name)}, and put log({name}) in detection.formula. {or_set_aside(name)}"
            )


def _headed_as_effort(reading: Reading) -> list[_Effort]:
    """Return the effort in a table whose rows have an occasion, and in the strata's effort1, effort2 and so on."""
    selection = reading.selection
    by_occasion = [selection.occasions]
    if reading.roles.occasion:
        by_occasion.append(selection.listing)
    found = []
    for table in by_occasion:
        if table:
            found += [_Effort(table, name, [name]) for name in headings.meaning(table.account.columns, headings.EFFORT)]
    by_stratum = selection.strata or selection.listing
    for run in headings.series_in(by_stratum.account.unused):
        if headings.means(run.stem, headings.EFFORT):
            found.append(_Effort(by_stratum, run.stem, run.columns))
    return found


def of_strata(reading: Reading) -> Iterator[Doubt]:
    """Doubt a stratum that an unused column says was not trapped."""
    table = reading.selection.strata
    if not table and not reading.roles.occasion:
        table = reading.table
    if not table:
        return
    for column in reading.unused(rf"(?!.*\d)({headings.EFFORT})|trapped|sampled|surveyed", table):
        is_idle = table.each(column, to_flag, float) == 0
        if is_idle.any():
            row = np.argmax(is_idle)
            cell = table.columns[column][row]
            yield Doubt(
                f"{table.where(row)}: '{column}' is {cell} here, but the stratum counts as trapped. If it "
                f"was not, set data.exclude: {{{as_yaml(column)}: {cell}}}. {or_set_aside(column)}"
            )


def catches_follow(values: Array, caught: Array, stratum: Array) -> bool:
    """Return whether the catches rise with these values as they would with effort, beyond what chance explains.

    Each argument has an entry for each trap or occasion of each stratum. Catches in proportion to the values must fit
    better than even ones, by a Poisson likelihood that allows for their scatter.
    """
    if not (values >= 0).all() or caught[values == 0].any():
        return False
    total = np.bincount(stratum, caught)[stratum]
    even = total / np.bincount(stratum)[stratum]
    fitted = total * values / np.maximum(np.bincount(stratum, values)[stratum], 1e-300)
    overdispersion = 1.0
    if fitted.any():
        pearson = (caught - fitted)[fitted > 0] ** 2 / fitted[fitted > 0]
        overdispersion = max(1.0, pearson.mean())
    gain = caught[caught > 0] @ np.log(fitted[caught > 0] / even[caught > 0])
    return bool(gain / overdispersion > STRONG_EVIDENCE)


def by_catches(reading: Reading, assembled: Assembled) -> Iterator[Doubt]:
    """Doubt an unused number of the occasions table that the catches rise with, under any heading."""
    study = assembled.study
    table = reading.selection.occasions
    if not table or reading.config.effort or study.layout in ("counts", "removals"):
        return
    schedule = assembled.schedule.only_sampled()
    caught = study.caught_by_occasion[schedule.stratum, schedule.k]
    T = schedule.period.max() + 1
    population = np.ravel_multi_index((schedule.stratum, schedule.period), (study.S, T))  # a stratum in a period
    for column in reading.unused(table=table):
        if headings.means(column, headings.EFFORT):
            continue
        values = numbers_in(table, column)[schedule.listed_row]
        is_monotonic = not (schedule.out_of_order(values).any() and schedule.out_of_order(-values).any())
        is_time = is_monotonic and len(set(values)) > 2
        if not is_time and catches_follow(values, caught, population):
            yield Doubt(
                f"{table.name}: the catches rise with '{column}', which is not used. If it is effort, set data.effort: "
                f"{as_yaml(column)}, and put log({column}) in detection.formula. {or_set_aside(column)}"
            )
            return
