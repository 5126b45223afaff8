"""Occasions and strata that count as trapped alike, where a column of effort says otherwise."""

from collections.abc import Iterator

import numpy as np

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.assembly import Assembled
from bugsda.data.table import to_flag
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside
from bugsda.errors import as_yaml

EFFORT_RATIO = 2  # of the greatest to the least, from which it should be in the model
STRONG_EVIDENCE = 4  # a gain in log likelihood; an unrelated column reaches it less than once in 200


def occasions(reading: Reading) -> Iterator[Doubt]:
    """Also where a formula uses it, since an occasion with no effort is no occasion at all."""
    selection, roles = reading.selection, reading.roles
    if reading.config.effort:
        return
    found = []  # the table, the name for data.effort, and its columns
    for table in (selection.occasions, selection.listing if roles.occasion else None):
        names = headings.meaning(table.account.columns, headings.EFFORT) if table else []
        found += [(table, name, [name]) for name in names if table]
    by_stratum = selection.strata or selection.listing
    runs = headings.series_in(by_stratum.account.unused)
    found += [(by_stratum, run.stem, run.columns) for run in runs if headings.means(run.stem, headings.EFFORT)]
    for table, name, columns in found:
        values = np.column_stack([numbers_in(table, column) for column in columns])
        use = table.account.columns[columns[0]]
        least, most = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=0)
        if least == 0 and most > 0 and (use.role, use.chosen_by) != ("unused", "config"):
            yield Doubt(
                f"{table.where(np.argmax((values == 0).any(axis=1)))}: '{name}' is 0 here, but the occasion counts as "
                f"sampled, which biases detection. If no traps were set, "
                f"set data.effort: {as_yaml(name)}. {or_set_aside(name)}"
            )
        elif least > 0 and most >= EFFORT_RATIO * least and use.chosen_by is None:
            yield Doubt(
                f"{table.name}: '{name}' runs from {least:g} to {most:g}, and is not used. If it is effort, set "
                f"data.effort: {as_yaml(name)}, and put log({name}) in detection.formula. {or_set_aside(name)}"
            )


def strata(reading: Reading) -> Iterator[Doubt]:
    table = reading.selection.strata or (None if reading.roles.occasion else reading.table)
    for column in reading.unused(rf"(?!.*\d)({headings.EFFORT})|trapped|sampled|surveyed", table) if table else ():
        if table and (idle := table.each(column, to_flag, float) == 0).any():
            none = table.columns[column][np.argmax(idle)]
            yield Doubt(
                f"{table.where(np.argmax(idle))}: '{column}' is {none} here, but the stratum counts as trapped. If it "
                f"was not, set data.exclude: {{{as_yaml(column)}: {none}}}. {or_set_aside(column)}"
            )


def catches_follow(values: Array, caught: Array, stratum: Array) -> bool:
    """Whether the catches rise with these values as they would with effort, beyond what chance explains.

    Each argument has an entry for each trap or occasion of each stratum. Catches in proportion to the values must fit
    better than even ones, by a Poisson likelihood that allows for their scatter.
    """
    if not (values >= 0).all() or caught[values == 0].any():
        return False
    total = np.bincount(stratum, caught)[stratum]
    even = total / np.bincount(stratum)[stratum]
    fitted = total * values / np.maximum(np.bincount(stratum, values)[stratum], 1e-300)
    scatter = max(1, np.mean((caught - fitted)[fitted > 0] ** 2 / fitted[fitted > 0])) if fitted.any() else 1
    gain = caught[caught > 0] @ np.log(fitted[caught > 0] / even[caught > 0])
    return bool(gain / scatter > STRONG_EVIDENCE)


def by_catches(reading: Reading, found: Assembled) -> Iterator[Doubt]:
    """An unused number of the occasions table that the catches rise with, under any heading."""
    study = found.study
    schedule = found.schedule.take(found.schedule.sampled)
    table = reading.selection.occasions
    if not table or reading.config.effort or study.layout in ("counts", "removals"):
        return
    caught = study.caught_by_occasion[schedule.stratum, schedule.k]
    for column in (column for column in reading.unused(table=table) if not headings.means(column, headings.EFFORT)):
        values = numbers_in(table, column)[schedule.listed_row]
        is_time = not (schedule.out_of_order(values).any() and schedule.out_of_order(-values).any())
        within = schedule.stratum * (schedule.period.max() + 1) + schedule.period
        if not (is_time and len(set(values)) > 2) and catches_follow(values, caught, within):
            yield Doubt(
                f"{table.name}: the catches rise with '{column}', which is not used. If it is effort, set data.effort: "
                f"{as_yaml(column)}, and put log({column}) in detection.formula. {or_set_aside(column)}"
            )
            return


CHECKS = (occasions, strata)
