"""A formula on a table of strata."""

from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Table
from bugsda.formulas.columns import Factor, Grouping, Value, complete_column, read_grouping
from bugsda.formulas.design import Encoder, Frame

MAX_OFFSET = 50


class StrataDesign(NamedTuple):
    """A formula, evaluated on a table of strata."""

    names: list[str]  # of the coefficients
    X: Array  # (strata, coefficients)
    offset: Array  # (strata,)


def strata_frame(encoder: Encoder, table: Table) -> Frame:
    """Return the frame that gives the encoder this table's columns."""

    def frame(name: str, as_factor: bool) -> Value:
        column = table.need(name, encoder.formula.key)
        value = complete_column(table, column, as_factor)
        if name in encoder.logical and not as_factor:
            not_logical = np.full(len(table), True) if isinstance(value, Factor) else ~np.isin(value, (0, 1))
            table.refuse(not_logical, column, "should be TRUE or FALSE, as it was in the fit.")
        return value

    return frame


def encode_strata(encoder: Encoder, table: Table) -> StrataDesign:
    """Evaluate the encoder's formula on the table, and refuse the rows that give it no finite value."""
    frame = strata_frame(encoder, table)
    shape = (len(table),)
    for variable, rows in encoder.undefined(frame, shape).items():
        if not variable.names():
            continue
        column = table.need(variable.names()[0], encoder.formula.key)
        table.refuse(rows, column, f"gives {variable} no finite value. Correct it, or change the term.")
    design = encoder.matrix(frame, shape)
    offset = encoder.offset(frame, shape)
    if not (np.isfinite(design.values).all() and np.abs(offset).max() < MAX_OFFSET):
        raise encoder.formula.error("a term or offset is too large. An offset is on the log scale: offset(log(area)).")
    return StrataDesign(design.names, design.values, offset)


def read_groupings(table: Table, labels: list[str], encoder: Encoder, groups: list[tuple[str, ...]]) -> list[Grouping]:
    """Return a grouping for each of `groups`, and refuse one with a single level. `labels` names each row's stratum."""
    groupings = [read_grouping(table, columns, labels) for columns in groups]
    for grouping in groupings:
        if len(grouping.levels) < 2:
            raise encoder.formula.error(f"(1 | {grouping.name}) has one level, so no variance. Leave it out.")
    return groupings
