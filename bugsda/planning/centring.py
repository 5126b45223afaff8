"""Covariates that lie far from 0 or barely vary, for which a prior on the coefficients means something unintended."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.data.table import Table
from bugsda.formulas.columns import Factor, Value, read_column
from bugsda.formulas.design import INTERCEPT, Encoder
from bugsda.formulas.tree import Expr
from bugsda.model import Description
from bugsda.model.description import Regression

FAR = 2.0  # SDs from 0
TINY_SD = 0.2


def _is_power(variable: Expr) -> bool:
    return variable.is_call("I") and variable.parts[0].kind == "^"


def _less_round_centre(variable: Expr, mean: float, sd: float) -> Expr:
    """Return the variable less a round number near its mean, as in year - 2015."""
    unit = 10.0 ** math.floor(math.log10(sd))
    centre = Expr("number", f"{abs(mean) // unit * unit:.12g}")
    return Expr(" - " if mean > 0 else " + ", parts=(variable, centre))


@dataclass
class FarTerms:
    """The terms of one formula that lie far from 0 or barely vary."""

    model: Description
    regression: Regression

    @classmethod
    def of(cls, model: Description, parameter: str) -> "FarTerms":
        """Return those of the formula that this parameter belongs to: a regression's, or else individuals.formula."""
        node, _, _ = parameter.partition("[")
        if node in model.regressions:
            return cls(model, model.regressions[node])
        settings = model.individuals.settings
        names = [INTERCEPT, *settings.names]
        return cls(model, Regression(settings.encoder, names, lambda: np.insert(settings.Z, 0, values=1, axis=1)))

    @property
    def encoder(self) -> Encoder:
        return self.regression.encoder

    def _table_with(self, column: str) -> Table | None:
        study = self.model.study
        for table in (study.strata, study.occasions, study.traps):
            if table is not None and table.find(column):
                return table
        return None

    def _values(self, variable: Expr) -> Array:
        """Return its recorded values, if it is a number made from the columns of one table, and otherwise none."""
        individuals = self.model.individuals
        tables = {name: self._table_with(name) for name in variable.names()}  # None for an individual covariate
        are_known = all(table is not None or name in individuals.names for name, table in tables.items())
        are_in_one_table = len(set(map(id, tables.values()))) == 1
        if not (are_known and are_in_one_table) or variable in self.encoder.levels:
            return np.zeros(0)

        def read(name: str, as_factor: bool) -> Value:
            table = tables[name]
            if table is None:
                return individuals.value(name, as_factor)
            return read_column(table, table.need(name, ""), as_factor)

        values = self.encoder.value(variable, read)
        if isinstance(values, Factor):
            return np.zeros(0)
        return values[np.isfinite(values)]

    @cached_property
    def rewritten(self) -> dict[Expr, Expr]:
        """Each such term, and how it should be written."""
        terms: dict[Expr, Expr] = {}
        centred: dict[Expr, Expr] = {}  # how a term is written inside a power
        plain_names_first = sorted(self.encoder.formula.variables(), key=lambda variable: variable.kind != "name")
        for variable in plain_names_first:
            values = self._values(variable)
            if _is_power(variable) and variable.with_parts(centred) != variable:  # year^2 is centred where year is
                terms[variable] = variable.with_parts(centred)
                continue
            if np.isin(values, (0, 1)).all():
                continue
            mean = values.mean()
            sd = values.std()
            if 0 < sd < TINY_SD:
                terms[variable] = Expr("call", "scale", (variable,))
            elif sd > 0 and abs(mean) > FAR * sd:
                difference = _less_round_centre(variable, mean, sd)
                terms[variable] = Expr("call", "I", (difference,))
                centred[variable] = Expr("(", parts=(difference,))
        return terms

    def _holds_far_term(self, column: str) -> bool:
        return any(f":{term}:" in f":{column}:" for term in self.rewritten)

    def far_intercepts(self) -> list[str]:
        """Return the columns whose coefficients are levels where such a term is 0, as trt's is in trt * year."""
        is_far = np.array([self._holds_far_term(name) for name in self.regression.names])
        if is_far.all() or not is_far.any():
            return []
        design = self.regression.design()
        if not len(design):
            return []
        # Regress the far columns on the others, and see which of those take up far more than is left over.
        far = design[:, is_far]
        others = design[:, ~is_far]
        weights, *_ = np.linalg.lstsq(others, far, rcond=None)
        residual_sd = (far - others @ weights).std(axis=0)
        reach = np.abs(weights) * np.abs(others).max(axis=0)[:, None]  # (others, far)
        is_intercept = (reach > FAR * residual_sd).any(axis=1)
        return np.array(self.regression.names)[~is_far][is_intercept].tolist()
