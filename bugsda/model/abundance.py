"""The regression on abundance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, Draws
from bugsda.config.schema import AbundanceConfig
from bugsda.data import Study, Table
from bugsda.errors import InputError
from bugsda.model.columns import Factor, Grouping, Value, complete_column, level_index, logical_columns, read_grouping
from bugsda.model.design import Encoder, Frame, collinearity
from bugsda.model.formula import parse_formula


@dataclass
class Abundance:
    """log(lambda) = X beta + offset + random intercepts.

    With free psi, X keeps its intercept column: that coefficient is a function of psi, not a parameter.
    """

    dcm: bool
    free: bool
    encoder: Encoder
    names: list[str]
    X: Array
    offset: Array
    groupings: list[Grouping]

    @property
    def has_offset(self) -> bool:
        return bool(self.encoder.formula.offsets)

    @cached_property
    def levels(self) -> Array:
        return level_index(self.groupings, len(self.X))

    @cached_property
    def level_direction(self) -> Array:
        """The change in beta that adds 1 to every log(lambda), or comes nearest."""
        if self.encoder.formula.intercept:
            return np.eye(len(self.names))[0]
        return np.linalg.lstsq(self.X, np.ones(len(self.X)), rcond=None)[0].round(12)

    def log_lambda(self, theta: Draws) -> Array:
        linear = theta["beta"] @ self.X.T + self.offset
        return linear + theta["u_abundance"][:, self.levels].sum(axis=-1) if self.groupings else linear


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


def stratum_groupings(study: Study, encoder: Encoder, groups: list[tuple[str, ...]]) -> list[Grouping]:
    groupings = [read_grouping(study.strata, columns, study.labels) for columns in groups]
    for grouping in groupings:
        if len(grouping.levels) < 2:
            raise encoder.formula.error(f"(1 | {grouping.name}) has one level, so no variance. Leave it out.")
    return groupings


def build_abundance(config: AbundanceConfig, study: Study, free: bool, format1: bool) -> Abundance:
    formula = parse_formula(config.formula, "abundance.formula")
    if free and not formula.intercept:
        raise formula.error("psi: free takes the intercept's place. Keep the intercept, or set psi: constrained.")
    if config.family == "dcm" and study.S == 1:
        raise InputError("abundance.family dcm models variation among strata, and there is one. Use poisson.")
    encoder = Encoder(formula, logical_columns(formula.names(), study.strata), format1)
    names, X, offset = encode_strata(encoder, study.strata)
    if reason := collinearity(names, X):
        raise formula.error(reason)
    groupings = stratum_groupings(study, encoder, formula.groups)
    return Abundance(config.family == "dcm", free, encoder, names, X, offset, groupings)
