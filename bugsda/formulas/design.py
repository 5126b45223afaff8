"""From a formula to a design matrix, with R's treatment contrasts."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bugsda.arrays import Array
from bugsda.data.table import to_number
from bugsda.errors import listing, suggestion
from bugsda.formulas.columns import Factor, Value, level_name, numbers_of
from bugsda.formulas.syntax import COMPARISONS, Expr, Formula, Term

# Gives a column's values by name, as a factor if asked. Arrays need only broadcast against each other.
Frame = Callable[[str, bool], Value]

INTERCEPT = "Intercept"
MAX_COLUMNS = 500
_OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "negative": np.negative,
    "==": np.equal, "!=": np.not_equal, "<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal,
    "log": np.log, "log10": np.log10, "sqrt": np.sqrt, "exp": np.exp,
}  # fmt: skip


class Encoder:
    """Evaluates a formula. Scalings and factor levels are fixed by the first data that it sees.

    `logical` names the columns of TRUE and FALSE.
    """

    def __init__(self, formula: Formula, logical: frozenset[str]) -> None:
        self.formula = formula
        self.logical = logical
        self.scalings: dict[Expr, tuple[float, float]] = {}
        self.levels: dict[Expr, list[str]] = {}

    @property
    def factors(self) -> set[str]:
        """The columns behind the factors that it has seen."""
        return {name for expr in self.levels for name in expr.names()}

    def value(self, expr: Expr, frame: Frame) -> Value:
        if expr.kind == "name":
            value = frame(expr.word, expr in self.levels)
            return self._with_levels(expr, value) if isinstance(value, Factor) else value
        if expr.is_call("factor", "relevel"):
            inner = expr.parts[0]
            value = frame(inner.word, True) if inner.kind == "name" else self.value(inner, frame)
            return self._with_levels(expr, value if isinstance(value, Factor) else _as_factor(value))
        if expr.kind in ("number", "logical"):
            return np.array(to_number(expr.word))
        if expr.kind == "(" or expr.is_call("I"):
            return self.value(expr.parts[0], frame)
        if expr.is_call("scale"):
            values = self.numbers(expr.parts[0], frame)
            centre, scale = self.scalings.get(expr) or self._learn_scaling(expr, values)
            return (values - centre) / scale
        if expr.kind in ("==", "!=") and expr.parts[1].kind == "text":
            return self._is_level(expr, frame)
        operation = _OPERATIONS.get(expr.word if expr.kind == "call" else expr.kind)
        if operation is None:
            raise self.formula.error(f"'{expr}' is not arithmetic that a term can hold.")
        parts = [self.numbers(part, frame) for part in expr.parts]
        with np.errstate(all="ignore"):
            result = operation(*parts)
        return result + 0.0 * (parts[0] + parts[1]) if expr.kind in COMPARISONS else result

    def numbers(self, expr: Expr, frame: Frame) -> Array:
        value = self.value(expr, frame)
        if isinstance(value, Factor):
            raise self.formula.error(
                f"'{expr}' holds categories ({listing(value.levels, 4)}) where numbers are needed."
            )
        return value

    def _is_level(self, expr: Expr, frame: Frame) -> Array:
        factor, level = self.value(Expr("call", "factor", expr.parts[:1]), frame), level_name(expr.parts[1].word)
        assert isinstance(factor, Factor)
        if level not in factor.levels:
            raise self.formula.error(f"'{expr.parts[0]}' is never '{level}'. {suggestion(level, factor.levels)}")
        return _OPERATIONS[expr.kind](factor.codes, factor.levels.index(level)) + 0.0 * factor.codes

    def _learn_scaling(self, expr: Expr, values: Array) -> tuple[float, float]:
        known = values[np.isfinite(values)]

        def option(name: str, if_true: float, if_false: float) -> float:
            word = dict(expr.options).get(name, "TRUE")
            number = {"TRUE": if_true, "T": if_true, "FALSE": if_false, "F": if_false}.get(word, to_number(word))
            if np.isnan(number):
                raise self.formula.error(f"{name}= takes TRUE, FALSE or a number, as in scale(x, center=0, scale=10).")
            return float(number)

        mean = known.sum() / max(len(known), 1)
        centre = option("center", mean, 0)
        scale = option("scale", self._spread(known, centre), 1)
        if not scale > 0:
            raise self.formula.error(f"'{expr.parts[0]}' does not vary, so it cannot be scaled. Leave it out.")
        return self.scalings.setdefault(expr, (centre, scale))

    def _spread(self, values: Array, centre: float) -> float:
        """Return what scale() divides by: the root mean square about the centre, as in R."""
        squares = ((values - centre) ** 2).sum()
        return float(np.sqrt(squares / max(len(values) - 1, 1)))

    def _with_levels(self, expr: Expr, factor: Factor) -> Factor:
        used = [factor.levels[int(code)] for code in np.unique(factor.codes[np.isfinite(factor.codes)])]
        if expr not in self.levels:
            baseline = level_name(dict(expr.options).get("ref", used[0]))
            if baseline not in used:
                raise self.formula.error(f"'{expr}' has no level '{baseline}'. {suggestion(baseline, used)}")
            self.levels[expr] = [baseline, *(level for level in used if level != baseline)]
        levels = self.levels[expr]
        if unseen := [level for level in used if level not in levels]:
            raise self.formula.error(
                f"column '{expr}' has the level '{unseen[0]}', which the fit never saw. Use one of: {listing(levels)}."
            )
        recode = np.array([*(levels.index(level) if level in levels else np.nan for level in factor.levels), np.nan])
        return Factor(recode[np.nan_to_num(factor.codes, nan=-1).astype(int)], levels)

    def _is_logical(self, expr: Expr) -> bool:
        if expr.kind == "(" or expr.is_call("I"):
            return self._is_logical(expr.parts[0])
        return expr.kind in COMPARISONS or (expr.kind == "name" and expr.word in self.logical)

    def _contrasted(self, factors: set[Expr]) -> Iterator[set[Expr]]:
        """For each term, the factors that drop their baseline: those whose margin an earlier term holds.

        With no intercept, the first factor keeps it, unless that would repeat an earlier term's column.
        """
        earlier = [set[Expr]()] if self.formula.intercept else []
        for term in map(set, self.formula.terms):
            exact = set() not in earlier
            margins = {factor: term - {factor} for factor in term & factors}
            yield {f for f, margin in margins.items() if any(margin == t if exact else margin <= t for t in earlier)}
            earlier.append(term)
            if margins:
                earlier.append(set())

    def matrix(
        self, frame: Frame, shape: tuple[int, ...], held: frozenset[Expr] = frozenset()
    ) -> tuple[list[str], Array, list[Term]]:
        """Column names, the matrix (columns last), and each column's `held` variables, which count as 1 in it."""
        values = {v: np.array(1.0) if v in held else self.value(v, frame) for v in self.formula.variables()}
        columns: list[tuple[str, Any, Term]] = [(INTERCEPT, 1.0, ())] if self.formula.intercept else []
        factors = {v for v, value in values.items() if isinstance(value, Factor) or self._is_logical(v)}
        for term, contrasted in zip(self.formula.terms, self._contrasted(factors), strict=True):
            choices = []
            for variable in term:
                value = values[variable]
                if isinstance(value, Factor):
                    first = int(variable in contrasted)
                    if len(value.levels) == first:
                        raise self.formula.error(f"'{variable}' has one level, '{value.levels[0]}'. Leave it out.")
                    marks = [(value.codes == code) + 0.0 * value.codes for code in range(len(value.levels))]
                    choices.append([(f"{variable}={x}", m) for x, m in zip(value.levels, marks, strict=True)][first:])
                elif variable in factors and variable not in contrasted:
                    choices.append([(f"{variable}=FALSE", 1 - value), (f"{variable}=TRUE", value)])
                else:
                    choices.append([(str(variable), value)])
            if len(columns) + np.prod([len(choice) for choice in choices]) > MAX_COLUMNS:
                raise self.formula.error(f"it has over {MAX_COLUMNS} coefficients. Use (1 | column) for many levels.")
            for reverse in itertools.product(*choices[::-1]):
                names, parts = zip(*reverse[::-1], strict=True)
                product = np.prod(np.broadcast_arrays(*parts), axis=0)
                columns.append((":".join(names), product, tuple(v for v in term if v in held)))
        if not columns:
            raise self.formula.error("it has no coefficient. Write 1 for an intercept alone.")
        names, parts, held_by = zip(*columns, strict=True)
        if len(set(names)) < len(names):
            raise self.formula.error("two of its terms have one name. Rename a column or leave a term out.")
        return list(names), np.stack([np.broadcast_to(part, shape) for part in parts], axis=-1), list(held_by)

    def offset(self, frame: Frame, shape: tuple[int, ...]) -> Array:
        return sum((self.numbers(expr, frame) for expr in self.formula.offsets), np.zeros(shape))

    def undefined(self, frame: Frame, shape: tuple[int, ...], held: frozenset[Expr] = frozenset()) -> dict[Expr, Array]:
        """Where each variable is not a finite number, as log(0) is not."""
        variables = [v for v in self.formula.variables() + self.formula.offsets if v not in held]
        return {v: np.broadcast_to(~np.isfinite(numbers_of(self.value(v, frame))), shape) for v in variables}


def _as_factor(values: Array) -> Factor:
    distinct = np.unique(values[np.isfinite(values)])
    codes = np.where(np.isfinite(values), np.searchsorted(distinct, values), np.nan)
    return Factor(codes, [f"{number:.12g}" for number in distinct])


def dependent_column(matrix: Array) -> tuple[int, list[int]] | None:
    """The first column that the ones before it add up to, and which those are."""
    norms = np.linalg.norm(matrix, axis=0)
    unit = matrix / np.where(norms > 0, norms, 1)
    left = np.abs(np.diag(np.linalg.qr(unit, mode="r"))) if len(unit) else np.zeros(0)
    left = np.pad(left, (0, matrix.shape[1] - len(left)))
    for j in np.flatnonzero(left < 1e-9)[:1]:
        weights = np.linalg.lstsq(unit[:, :j], unit[:, j], rcond=None)[0]
        return int(j), np.flatnonzero(np.abs(weights) > 1e-6).tolist()
    return None


def collinearity(names: list[str], matrix: Array) -> str | None:
    found = dependent_column(matrix)
    if found is None:
        return None
    j, others = found
    cause = f"is collinear with {listing(names[i] for i in others)}" if others else "is 0 throughout the data"
    product = " For the product of two TRUE/FALSE columns alone, write I(a * b)." * (names[j].count("=TRUE") > 1)
    return f"'{names[j]}' {cause}, so the data cannot identify its effect. Leave a term out.{product}"
