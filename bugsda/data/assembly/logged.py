"""The occasions table of an open study whose log has none: what the log's rows say of each occasion."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.assembly.numbering import Numbering, trapped_rows
from bugsda.data.assembly.placing import Timeline, Times
from bugsda.data.headings import DATE, TRAIT, meaning, means
from bugsda.data.roles import Covariates
from bugsda.data.strata import constant_within
from bugsda.data.study import Study
from bugsda.data.table import Table, canonical
from bugsda.errors import InputError


def _sampled_times(study: Study, timeline: Timeline) -> Times:
    """A stratum that caught nothing is given the dates of the one that has most."""
    stratum, k = np.nonzero(study.sampled)
    if not timeline.clock.are_days:
        return Times(stratum, k + 1)
    dated = np.bincount([s for s, _ in timeline.days], minlength=study.S)
    like = np.where(dated > 0, np.arange(study.S), dated.argmax())
    for s in np.flatnonzero(dated[like] < study.sampled.sum(axis=1))[:1]:
        raise InputError(
            f"{timeline.table.name} has {dated[s]} dates for stratum '{study.labels[s]}', and n_occasions says "
            f"{study.sampled[s].sum()}. An open model needs them all: list them in an occasions table (data.occasions)."
        )
    return Times(stratum, np.array([timeline.days[int(like[s]), int(at)] for s, at in zip(stratum, k, strict=True)]))


def _of_occasions(study: Study, timeline: Timeline, covariates: Covariates) -> list[str]:
    """The covariates that have one value on each occasion, and are no trait of an animal."""
    table, found = timeline.table, []
    assert study.record_animal is not None
    for name, where in covariates.items():
        if (column := table.find(name)) and not study.strata.find(name) and not means(name, TRAIT):
            cells = table.columns[column]
            changes = where == "recruitment" or not constant_within(cells, study.record_animal)
            found += [column] * (changes and constant_within(cells, timeline.captures.codes))
    return found


def _first_rows(codes: Array, wanted: Array) -> Array:
    distinct, first = np.unique(codes, return_index=True)
    return np.append(first, -1)[pd.Index(distinct).get_indexer(wanted)]


def with_logged_occasions(
    study: Study, timeline: Timeline, numbering: Numbering, named: list[str], covariates: Covariates
) -> Study:
    """`named` are the columns of the period. An occasion with no row in one stratum takes another stratum's."""
    rows, wanted = trapped_rows(timeline.selection), _sampled_times(study, timeline)
    rows = rows.take(np.flatnonzero(timeline.of(rows).stratum >= 0))
    at, period = timeline.of(rows), list(filter(None, map(rows.find, named)))
    own, any_stratum = _first_rows(at.codes, wanted.codes), _first_rows(at.values, wanted.values)
    for column in period:
        cells = rows.each(column, canonical)
        complaint = "differs from an earlier row of the same occasion. An occasion lies in one period; correct it."
        rows.refuse(cells != cells[_first_rows(at.codes, at.codes)], column, complaint)
    times = [rows.find(name) for name, where in covariates.items() if where == "period"] + meaning(rows.columns, DATE)
    columns, row = {}, np.where(own >= 0, own, any_stratum)
    for column in filter(None, [*numbering.when, *times, *_of_occasions(study, timeline, covariates)]):
        shared = column in (*numbering.when, *period) or constant_within(rows.columns[column], at.values)
        columns[column] = np.append(rows.columns[column], "NA")[row if shared else own]
    lines = np.append(rows.lines, rows.lines.max())[row]
    if numbering.listed:
        columns |= numbering.listed.take(np.minimum(wanted.values, len(numbering.listed)) - 1).columns
    for column, cells in columns.items():
        for gap in np.flatnonzero(cells == "NA"):
            ends = [cells[:gap][cells[:gap] != "NA"][-1:], cells[gap:][cells[gap:] != "NA"][:1]]
            if column in period and len(ends[0]) and np.array_equal(*ends):
                cells[gap] = ends[0][0]
            elif row[gap] < 0 and (column in period or (column not in (*numbering.when, *times))):
                raise InputError(
                    f"{rows.name} has no row for occasion {wanted.values[gap]}, so its '{column}' is unknown. List the "
                    f"occasions, with '{column}', in an occasions table (data.occasions)."
                )
    placed = np.full(study.sampled.shape, -1)
    placed[study.sampled] = np.arange(len(row))
    return replace(study, occasions=Table(rows.name, columns, lines, rows.delimiter), occasion_row=placed)
