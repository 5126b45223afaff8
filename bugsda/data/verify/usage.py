"""Unused columns of the traps that may say when they were set."""

from collections.abc import Iterator

import numpy as np

from bugsda.data import headings
from bugsda.data.roles.usage import slash_column
from bugsda.data.space import Space
from bugsda.data.study import Study
from bugsda.data.table import Table, is_history
from bugsda.data.times import holds_dates
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside
from bugsda.data.verify.effort import catches_follow
from bugsda.errors import as_yaml, listing

_WHEN_SET = (
    f"{headings.EFFORT}|{headings.USAGE}|.*(nights|days).*|active|operat.*|(setup|retriev|deploy|start|end|problem).*"
)
_ALWAYS_SET = "every trap counts as set on every occasion"


def _unused_columns(reading: Reading, traps: Table) -> list[str]:
    return [column for column in reading.unused(table=traps) if column in traps.columns]


def unread_spells(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """Doubt dates that only some of the deployed traps have, as those of spells out of action are."""
    if not reading.roles.deployment:
        return
    traps = space.traps
    unused = _unused_columns(reading, traps)
    partly_dated = [column for column in unused if holds_dates(traps, column) and traps.missing(column).any()]
    if partly_dated:
        yield Doubt(
            f"{traps.name}: the dates in {listing(partly_dated, 4)} are not used. If they are the first and last days "
            f"of spells without work, name them in data.out_of_action. If not, set data.unused: "
            f"{as_yaml(partly_dated)}."
        )


def unread_usage(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """Doubt traps without a usage whose unused columns hold marks or dates, or a number that may be their effort."""
    roles = reading.roles
    if roles.traps_usage or roles.deployment or roles.operation_usage:
        return
    traps = space.traps
    unused = _unused_columns(reading, traps)
    doubt = _unread_marks(traps, unused, study.K) or _unread_dates(traps, unused) or _unread_total(study, space, unused)
    if doubt:
        yield doubt


def _unread_marks(traps: Table, unused: list[str], K: int) -> Doubt | None:
    if slash_column(traps):  # as in oSCR's files, where it shows that the columns after it are covariates
        return None
    columns = _numbered_marks(traps, unused, K) or _string_of_marks(traps, unused) or _flags(traps, unused, K)
    if not columns:
        return None
    name = as_yaml(headings.name_of_run(columns) if headings.series_in(columns) else columns)
    return Doubt(
        f"{traps.name}: {_ALWAYS_SET}. If that is told by {listing(columns, 4)}, set data.usage: {name}. If not, set "
        f"data.unused: {name}."
    )


def _numbered_marks(traps: Table, unused: list[str], K: int) -> list[str]:
    """Return the first run of numbered columns that holds marks, or a count for each of the K occasions."""
    runs = [run.columns for run in headings.series_in(unused) if len(run.columns) > 1]
    for run in runs:
        if headings.holds_marks(traps, run) or (len(run) == K > 2 and headings.holds_counts(traps, run)):
            return run
    return []


def _string_of_marks(traps: Table, unused: list[str]) -> list[str]:
    """Return the first column that mostly holds strings such as 01101, by itself."""
    for column in unused:
        if traps.each(column, lambda cell: is_history(cell.replace(" ", "")), bool).mean() > 0.8:
            return [column]
    return []


def _flags(traps: Table, unused: list[str], K: int) -> list[str]:
    """Return the columns of marks, if there are three or more. Fewer than the K occasions must be mostly 1."""
    marks = [column for column in unused if headings.holds_marks(traps, [column])]
    share_of_ones = {column: (numbers_in(traps, column) == 1).mean() for column in marks}
    flags = [column for column in marks if share_of_ones[column] > 0]
    if len(flags) < K:
        flags = [column for column in flags if share_of_ones[column] > 0.5]
    return flags if len(flags) > 2 else []


def _unread_dates(traps: Table, unused: list[str]) -> Doubt | None:
    dated = [column for column in unused if holds_dates(traps, column)]
    if not any(len(traps.distinct(column)) > 1 for column in dated):
        return None
    return Doubt(
        f"{traps.name}: {_ALWAYS_SET}, though the dates in {listing(dated, 4)} differ. Name the columns of each trap's "
        "first and last day in data.deployment; the captures then need dates, or data.occasion_length the days in an "
        f"occasion. If they are not needed, set data.unused: {as_yaml(dated)}."
    )


def _unread_total(study: Study, space: Space, unused: list[str]) -> Doubt | None:
    """Return a doubt if the catches rise with a column, or one that is headed as effort differs among the traps."""
    traps = space.traps
    stratum, position = np.nonzero(space.row >= 0)
    caught = np.zeros(space.row.shape)  # (strata, positions)
    np.add.at(caught, (study.stratum[study.record_animal], space.place), 1)
    varying = [column for column in unused if len(traps.distinct(column)) > 1]
    for column in varying:
        values = numbers_in(traps, column)[space.row[stratum, position]]
        if catches_follow(values, caught[stratum, position], stratum):
            evidence = f"the catches rise with column '{column}'"
        elif headings.means(column, _WHEN_SET):
            evidence = f"column '{column}' differs among them"
        else:
            continue
        return Doubt(
            f"{traps.name}: {_ALWAYS_SET}, though {evidence}. If that is each trap's total effort, set data.usage: "
            f"{as_yaml(column)}. If it describes the trap, put it in detection.formula. {or_set_aside(column)}"
        )
    return None
