"""From a formula to a design matrix, with R's treatment contrasts."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.data.table import to_number
from bugsda.errors import listing, suggestion
from bugsda.formulas.columns import Factor, Value, level_name, numbers_of
from bugsda.formulas.syntax import Formula, Term
from bugsda.formulas.tree import COMPARISONS, Expr, Scaling

# Gives a column's values by name, as a factor if asked. Arrays need only broadcast against each other.
Frame = Callable[[str, bool], Value]

INTERCEPT = "Intercept"
MAX_COLUMNS = 500
_OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "negative": np.negative,
    "==": np.equal, "!=": np.not_equal, "<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal,
    "log": np.log, "log10": np.log10, "sqrt": np.sqrt, "exp": np.exp,
}  # fmt: skip


class DesignMatrix(NamedTuple):
    """A design matrix, with the names of its columns."""

    names: list[str]
    values: Array  # (*shape, columns)
    held: list[Term]  # for each column, the variables that were left out of its product


class _Column(NamedTuple):
    """A column of a design matrix, or one variable's part in the product that makes it."""

    name: str
    values: Any  # they need only broadcast to the matrix's shape
    held: Term = ()


class Encoder:
    """Evaluates a formula. Scalings and factor levels are fixed by the first data that it sees.

    `logical` names the columns of TRUE and FALSE.
    """

    def __init__(self, formula: Formula, logical: frozenset[str]) -> None:
        self.formula = formula
        self.logical = logical
        self.scalings: dict[Expr, Scaling] = {}
        self.levels: dict[Expr, list[str]] = {}  # with the baseline first

    @property
    def factors(self) -> set[str]:
        """The columns behind the factors that it has seen."""
        return {name for expr in self.levels for name in expr.names()}

    def value(self, expr: Expr, frame: Frame) -> Value:
        """Return the value of a variable, or of any part of one."""
        if expr.kind == "name":
            value = frame(expr.word, expr in self.levels)
            return self._with_levels(expr, value) if isinstance(value, Factor) else value
        if expr.is_call("factor", "relevel"):
            return self._factor(expr, frame)
        if expr.kind in ("number", "logical"):
            return np.array(to_number(expr.word))
        if expr.kind == "(" or expr.is_call("I"):
            return self.value(expr.parts[0], frame)
        if expr.is_call("scale"):
            return self._scaled(expr, frame)
        if expr.kind in ("==", "!=") and expr.parts[1].kind == "text":
            return self._compared_with_level(expr, frame)
        return self._arithmetic(expr, frame)

    def numbers(self, expr: Expr, frame: Frame) -> Array:
        """Return the value of something that may not be a factor."""
        value = self.value(expr, frame)
        if isinstance(value, Factor):
            raise self.formula.error(
                f"'{expr}' holds categories ({listing(value.levels, 4)}) where numbers are needed."
            )
        return value

    def _factor(self, call: Expr, frame: Frame) -> Factor:
        (argument,) = call.parts
        value = frame(argument.word, True) if argument.kind == "name" else self.value(argument, frame)
        factor = value if isinstance(value, Factor) else _as_factor(value)
        return self._with_levels(call, factor)

    def _arithmetic(self, expr: Expr, frame: Frame) -> Array:
        operation = _OPERATIONS.get(expr.word if expr.kind == "call" else expr.kind)
        if operation is None:
            raise self.formula.error(f"'{expr}' is not arithmetic that a term can hold.")
        operands = [self.numbers(part, frame) for part in expr.parts]
        with np.errstate(all="ignore"):
            result = operation(*operands)
        if expr.kind in COMPARISONS:
            left, right = operands
            return _indicator(result, unless_missing=left + right)
        return result

    def _compared_with_level(self, comparison: Expr, frame: Frame) -> Array:
        """Return the indicator of a comparison such as sex == "f"."""
        variable, text = comparison.parts
        factor = self._factor(Expr("call", "factor", (variable,)), frame)
        level = level_name(text.word)
        if level not in factor.levels:
            raise self.formula.error(f"'{variable}' is never '{level}'. {suggestion(level, factor.levels)}")
        holds = _OPERATIONS[comparison.kind](factor.codes, factor.levels.index(level))
        return _indicator(holds, unless_missing=factor.codes)

    def _scaled(self, call: Expr, frame: Frame) -> Array:
        values = self.numbers(call.parts[0], frame)
        if call not in self.scalings:
            self.scalings[call] = self._scaling_of(call, values)
        scaling = self.scalings[call]
        return (values - scaling.centre) / scaling.scale

    def _scaling_of(self, call: Expr, values: Array) -> Scaling:
        known = values[np.isfinite(values)]

        def option(name: str, if_true: float, if_false: float) -> float:
            word = dict(call.options).get(name, "TRUE")
            number = {"TRUE": if_true, "T": if_true, "FALSE": if_false, "F": if_false}.get(word, to_number(word))
            if np.isnan(number):
                raise self.formula.error(f"{name}= takes TRUE, FALSE or a number, as in scale(x, center=0, scale=10).")
            return float(number)

        mean = known.sum() / max(len(known), 1)
        centre = option("center", if_true=mean, if_false=0)
        scale = option("scale", if_true=self._spread(known, centre), if_false=1)
        if not scale > 0:
            raise self.formula.error(f"'{call.parts[0]}' does not vary, so it cannot be scaled. Leave it out.")
        return Scaling(centre, scale)

    def _spread(self, values: Array, centre: float) -> float:
        """Return what scale() divides by: the root mean square about the centre, as in R."""
        squares = ((values - centre) ** 2).sum()
        return float(np.sqrt(squares / max(len(values) - 1, 1)))

    def _with_levels(self, expr: Expr, factor: Factor) -> Factor:
        """Return the factor, recoded to the levels that `expr` had in the first data."""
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
        new_code = [levels.index(level) if level in levels else np.nan for level in factor.levels]
        new_code.append(np.nan)  # at -1, for the missing values
        old_codes = np.nan_to_num(factor.codes, nan=-1).astype(int)
        return Factor(np.array(new_code)[old_codes], levels)

    def _is_logical(self, expr: Expr) -> bool:
        """Say whether the variable is TRUE or FALSE, which R codes as it does a factor."""
        if expr.kind == "(" or expr.is_call("I"):
            return self._is_logical(expr.parts[0])
        return expr.kind in COMPARISONS or (expr.kind == "name" and expr.word in self.logical)

    def _contrasted(self, factors: set[Expr]) -> Iterator[set[Expr]]:
        """Yield, for each term, the factors that drop their baseline: those whose margin an earlier term holds.

        A factor's margin is the rest of its term. With no intercept, the first factor keeps its baseline, unless that
        would repeat an earlier term's column.
        """
        intercept = set[Expr]()  # the term that has no variables
        earlier = [intercept] if self.formula.intercept else []

        def is_held(margin: set[Expr]) -> bool:
            if intercept in earlier:
                return any(margin <= term for term in earlier)
            return margin in earlier

        for term in map(set, self.formula.terms):
            yield {factor for factor in term & factors if is_held(term - {factor})}
            earlier.append(term)
            if term & factors:  # from here on, R codes as if there were an intercept
                earlier.append(intercept)

    def matrix(self, frame: Frame, shape: tuple[int, ...], held: frozenset[Expr] = frozenset()) -> DesignMatrix:
        """Return the design matrix. The `held` variables count as 1 in it, for the caller to multiply in."""
        values = {
            variable: np.array(1.0) if variable in held else self.value(variable, frame)
            for variable in self.formula.variables()
        }
        factors = {
            variable for variable, value in values.items() if isinstance(value, Factor) or self._is_logical(variable)
        }
        columns = [_Column(INTERCEPT, 1.0)] if self.formula.intercept else []
        for term, contrasted in zip(self.formula.terms, self._contrasted(factors), strict=True):
            with_baseline = factors - contrasted
            coded = [self._coded(variable, values[variable], variable in with_baseline) for variable in term]
            if len(columns) + np.prod([len(own) for own in coded]) > MAX_COLUMNS:
                raise self.formula.error(f"it has over {MAX_COLUMNS} coefficients. Use (1 | column) for many levels.")
            columns += _products(coded, held=tuple(variable for variable in term if variable in held))
        return self._stacked(columns, shape)

    def _coded(self, variable: Expr, value: Value, keeps_baseline: bool) -> list[_Column]:
        """Return a variable's own columns in a term: one for a number, and one for each level of a factor."""
        if isinstance(value, Factor):
            first = 0 if keeps_baseline else 1
            if len(value.levels) == first:
                raise self.formula.error(f"'{variable}' has one level, '{value.levels[0]}'. Leave it out.")
            return [
                _Column(f"{variable}={level}", _indicator(value.codes == code, unless_missing=value.codes))
                for code, level in enumerate(value.levels[first:], first)
            ]
        if keeps_baseline:  # it is TRUE or FALSE
            return [_Column(f"{variable}=FALSE", 1 - value), _Column(f"{variable}=TRUE", value)]
        return [_Column(str(variable), value)]

    def _stacked(self, columns: list[_Column], shape: tuple[int, ...]) -> DesignMatrix:
        if not columns:
            raise self.formula.error("it has no coefficient. Write 1 for an intercept alone.")
        names = [column.name for column in columns]
        if len(set(names)) < len(names):
            raise self.formula.error("two of its terms have one name. Rename a column or leave a term out.")
        values = np.stack([np.broadcast_to(column.values, shape) for column in columns], axis=-1)
        return DesignMatrix(names, values, [column.held for column in columns])

    def offset(self, frame: Frame, shape: tuple[int, ...]) -> Array:
        """Return the sum of the formula's offsets."""
        return sum((self.numbers(expr, frame) for expr in self.formula.offsets), np.zeros(shape))

    def undefined(self, frame: Frame, shape: tuple[int, ...], held: frozenset[Expr] = frozenset()) -> dict[Expr, Array]:
        """Return where each variable that is not `held` is no finite number, as log(0) is not."""
        undefined = {}
        for variable in self.formula.variables() + self.formula.offsets:
            if variable not in held:
                numbers = numbers_of(self.value(variable, frame))
                undefined[variable] = np.broadcast_to(~np.isfinite(numbers), shape)
        return undefined


def _indicator(holds: Array, unless_missing: Array) -> Array:
    """Return 1 where a condition holds and 0 where it does not, but NaN where `unless_missing` is not finite."""
    return holds + 0.0 * unless_missing


def _as_factor(values: Array) -> Factor:
    distinct = np.unique(values[np.isfinite(values)])
    codes = np.where(np.isfinite(values), np.searchsorted(distinct, values), np.nan)
    return Factor(codes, [f"{number:.12g}" for number in distinct])


def _products(coded: list[list[_Column]], held: Term) -> Iterator[_Column]:
    """Yield a term's columns: each product of one column from each variable. The first varies fastest, as in R."""
    for backwards in itertools.product(*reversed(coded)):
        parts = backwards[::-1]
        name = ":".join(part.name for part in parts)
        product = np.prod(np.broadcast_arrays(*(part.values for part in parts)), axis=0)
        yield _Column(name, product, held)


class Dependence(NamedTuple):
    """A column of a matrix that is a linear combination of earlier ones."""

    column: int
    on: list[int]  # none, if the column is all 0


def dependent_column(matrix: Array) -> Dependence | None:
    """Return the first column that the ones before it add up to, or None if the matrix has full rank."""
    norms = np.linalg.norm(matrix, axis=0)
    unit = matrix / np.where(norms > 0, norms, 1)
    # QR gives the length of what the earlier columns leave of each. Past the number of rows, that is 0.
    residual = np.abs(np.diag(np.linalg.qr(unit, mode="r"))) if len(unit) else np.zeros(0)
    residual = np.pad(residual, (0, matrix.shape[1] - len(residual)))
    dependent = np.flatnonzero(residual < 1e-9)
    if not len(dependent):
        return None
    j = int(dependent[0])
    weights, *_ = np.linalg.lstsq(unit[:, :j], unit[:, j], rcond=None)
    return Dependence(column=j, on=np.flatnonzero(np.abs(weights) > 1e-6).tolist())


def collinearity(names: list[str], matrix: Array) -> str | None:
    """Return the message for a design matrix that lacks full rank, or None if it has that."""
    dependence = dependent_column(matrix)
    if dependence is None:
        return None
    name = names[dependence.column]
    others = [names[j] for j in dependence.on]
    cause = f"is collinear with {listing(others)}" if others else "is 0 throughout the data"
    message = f"'{name}' {cause}, so the data cannot identify its effect. Leave a term out."
    if name.count("=TRUE") > 1:
        message += " For the product of two TRUE/FALSE columns alone, write I(a * b)."
    return message
