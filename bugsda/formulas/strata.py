"""A formula on a table of strata."""

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Table
from bugsda.formulas.columns import Factor, Grouping, Value, complete_column, read_grouping
from bugsda.formulas.design import Encoder, Frame


def strata_frame(encoder: Encoder, table: Table) -> Frame:
    def frame(name: str, as_factor: bool) -> Value:
        column = table.need(name, encoder.formula.key)
        value = complete_column(table, column, as_factor)
        if name in encoder.logical and not as_factor:
            odd = np.full(len(table), True) if isinstance(value, Factor) else ~np.isin(value, (0, 1))
            table.refuse(odd, column, "should be TRUE or FALSE, as it was in the fit.")
        return value

    return frame


def encode_strata(encoder: Encoder, table: Table) -> tuple[list[str], Array, Array]:
    """The column names, design matrix and offset for a table of strata."""
    frame = strata_frame(encoder, table)
    for variable, rows in encoder.undefined(frame, (len(table),)).items():
        if not variable.names():
            continue
        column = table.need(variable.names()[0], encoder.formula.key)
        table.refuse(rows, column, f"gives {variable} no finite value. Correct it, or change the term.")
    names, X, _ = encoder.matrix(frame, (len(table),))
    offset = encoder.offset(frame, (len(table),))
    if not (np.isfinite(X).all() and np.abs(offset).max() < 50):
        raise encoder.formula.error("a term or offset is too large. An offset is on the log scale: offset(log(area)).")
    return names, X, offset


def read_groupings(table: Table, labels: list[str], encoder: Encoder, groups: list[tuple[str, ...]]) -> list[Grouping]:
    """`labels` names each row's stratum."""
    groupings = [read_grouping(table, columns, labels) for columns in groups]
    for grouping in groupings:
        if len(grouping.levels) < 2:
            raise encoder.formula.error(f"(1 | {grouping.name}) has one level, so no variance. Leave it out.")
    return groupings
