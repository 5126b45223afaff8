"""Formulas as format 1 coded them. The draws in its run folders belong to that coding, so never improve it."""

from collections.abc import Iterator

from bugsda.arrays import Array
from bugsda.errors import InputError
from bugsda.formulas.design import Encoder
from bugsda.formulas.tree import Expr
from bugsda.model import Model


class Format1Encoder(Encoder):
    """An encoder that departs from R in three ways, one to a method."""

    def _is_logical(self, expr: Expr) -> bool:
        """Return False, since TRUE and FALSE were numbers."""
        return False

    def _spread(self, values: Array, centre: float) -> float:
        """Return the SD, by which scale() divided whatever the centre."""
        mean = values.sum() / max(len(values), 1)
        return super()._spread(values, mean)

    def _contrasted(self, factors: set[Expr]) -> Iterator[set[Expr]]:
        """Yield each term's factors that drop their baseline: only those whose margin was an earlier term itself."""
        earlier = [set[Expr]()] if self.formula.intercept else []
        for term in map(set, self.formula.terms):
            yield {factor for factor in term & factors if term - {factor} in earlier}
            earlier.append(term)
            if len(term) == 1 and term & factors:
                earlier.append(set())


def is_coded_as_today(model: Model) -> bool:
    """Return whether the coefficients of a format 1 model have the names and meanings that they would now."""
    try:
        today = model.rebuilt(model.config)
    except InputError:
        return False
    pairs = zip(model.regressions.values(), today.regressions.values(), strict=True)
    return all(old.names == new.names and old.encoder.scalings == new.encoder.scalings for old, new in pairs)
