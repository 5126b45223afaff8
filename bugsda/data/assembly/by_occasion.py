"""Covariates of the occasions that stand in the rows of captures."""

from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.data.assembly.placing import Timeline
from bugsda.data.headings import TRAIT, means
from bugsda.data.roles import Covariates
from bugsda.data.strata import constant_within
from bugsda.data.study import Study
from bugsda.data.table import Table
from bugsda.errors import InputError


def with_occasion_covariates(study: Study, timeline: Timeline, covariates: Covariates) -> Study:
    """A log's effort, or a column of removals with one value for each pass, describes the occasion, not its animals."""
    table, empty, occasions = timeline.table, timeline.selection.empty, timeline.design.occasions
    zeros = timeline.of(empty)
    at = timeline.captures + zeros.known
    cells: dict[str, Array] = {}
    for name in covariates:
        elsewhere = study.strata.find(name) or (occasions and occasions.table.find(name))
        column = table.find(name)
        may_be = column == timeline.roles.effort or (study.layout == "removals" and not means(name, TRAIT))
        if column and may_be and not elsewhere:
            values = np.append(table.columns[column], empty.columns[column][zeros.stratum >= 0])
            cells |= {column: values} if constant_within(values, at.codes) else {}
    if not cells:
        return study
    rows = np.unique(at.codes, return_index=True)[1]
    if occasions or len(rows) != study.sampled.sum():
        raise InputError(
            f"{table.name}: column '{next(iter(cells))}' describes the occasions. Put it in an occasions table "
            "(data.occasions), with a row for every stratum and occasion."
        )
    lines = np.append(table.lines, empty.lines[zeros.stratum >= 0])
    row = np.full(study.sampled.shape, -1)
    row[study.sampled] = np.arange(len(rows))  # both run through the strata, and the occasions within each
    return replace(study, occasions=Table(table.name, cells, lines, table.delimiter).take(rows), occasion_row=row)
