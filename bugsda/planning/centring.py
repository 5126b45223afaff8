"""Covariates that lie far from 0 or barely vary, for which a prior on the coefficients means something unintended."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.formulas.columns import Factor, Value, read_column
from bugsda.formulas.design import INTERCEPT, Encoder
from bugsda.formulas.syntax import Expr
from bugsda.model import Description
from bugsda.model.description import Regression

FAR = 2.0  # SDs from 0
TINY_SD = 0.2


@dataclass
class FarTerms:
    """Those of one of the model's formulas."""

    model: Description
    regression: Regression

    @classmethod
    def of(cls, model: Description, parameter: str) -> "FarTerms":
        """For the formula that this parameter belongs to."""
        settings = model.individuals.settings
        covariates = Regression(settings.encoder, [INTERCEPT, *settings.names], lambda: np.insert(settings.Z, 0, 1, 1))
        return cls(model, model.regressions.get(parameter.partition("[")[0], covariates))

    @property
    def encoder(self) -> Encoder:
        return self.regression.encoder

    def _values(self, variable: Expr) -> Array:
        """Its recorded values, if it is a number made from the columns of one table."""
        study, individuals = self.model.study, self.model.individuals
        tables = [table for table in (study.strata, study.occasions, study.traps) if table is not None]
        homes = {name: next((table for table in tables if table.find(name)), None) for name in variable.names()}
        unknown = [name for name, home in homes.items() if home is None and name not in individuals.names]
        if len(set(map(id, homes.values()))) != 1 or unknown:
            return np.zeros(0)

        def frame(name: str, as_factor: bool) -> Value:
            table = homes[name]
            return (
                individuals.value(name, as_factor)
                if table is None
                else read_column(table, table.need(name, ""), as_factor)
            )

        values = None if variable in self.encoder.levels else self.encoder.value(variable, frame)
        return np.zeros(0) if values is None or isinstance(values, Factor) else values[np.isfinite(values)]

    @cached_property
    def rewritten(self) -> dict[Expr, Expr]:
        """Each such term, and how it should be written."""
        terms: dict[Expr, Expr] = {}
        centred: dict[Expr, Expr] = {}
        for variable in sorted(self.encoder.formula.variables(), key=lambda variable: variable.kind != "name"):
            values, is_power = self._values(variable), variable.is_call("I") and variable.parts[0].kind == "^"
            if is_power and variable.with_parts(centred) != variable:  # year^2 is centred where year is
                terms[variable] = variable.with_parts(centred)
            elif np.isin(values, (0, 1)).all() or not (sd := values.std()):
                continue
            elif sd < TINY_SD:
                terms[variable] = Expr("call", "scale", (variable,))
            elif abs(mean := values.mean()) > FAR * sd:
                unit = 10.0 ** math.floor(math.log10(sd))
                centre = Expr("number", f"{abs(mean) // unit * unit:.12g}")
                difference = Expr(" - " if mean > 0 else " + ", parts=(variable, centre))
                terms[variable], centred[variable] = Expr("call", "I", (difference,)), Expr("(", parts=(difference,))
        return terms

    def far_intercepts(self) -> list[str]:
        """The columns whose coefficients are levels where such a term is 0, as trt's is in trt * year."""
        holds = np.array([any(f":{term}:" in f":{name}:" for term in self.rewritten) for name in self.regression.names])
        if holds.all() or not holds.any() or not len(design := self.regression.design()):
            return []
        weights = np.linalg.lstsq(design[:, ~holds], design[:, holds], rcond=None)[0]
        left = (design[:, holds] - design[:, ~holds] @ weights).std(axis=0)
        reach = np.abs(weights) * np.abs(design[:, ~holds]).max(axis=0)[:, None]
        return np.array(self.regression.names)[~holds][(reach > FAR * left).any(axis=1)].tolist()
