"""Occasions and strata that count as trapped alike, where a column of effort says otherwise."""

from collections.abc import Iterator

import numpy as np

from bugsda.data import headings
from bugsda.data.table import to_flag
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside
from bugsda.errors import as_yaml

EFFORT_RATIO = 2  # of the greatest to the least, from which it should be in the model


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


CHECKS = (occasions, strata)
