"""Default priors that do not depend on the unit of time.

Survival, recruitment and the slopes on `elapsed` are reported per unit of time. A prior that is vague for a year can
be sharp for a fortnight: survival ~ U(0, 1) a year is Beta(26, 1) a fortnight. So the defaults are for the study's
typical interval, which they state as in `uniform(0, 1) per 0.0383299`. A prior without `per` is for one unit.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.data.periods import Periods
from bugsda.errors import InputError
from bugsda.formulas.columns import Factor
from bugsda.formulas.design import Encoder
from bugsda.formulas.syntax import Formula
from bugsda.formulas.tree import Expr
from bugsda.model.abundance import Abundance
from bugsda.model.nodes import Node
from bugsda.model.parameters import Block, block_of
from bugsda.model.per_interval import PerInterval
from bugsda.model.priors import COEFFICIENT, DEFAULTS, PROBABILITY, Prior, PriorBook
from bugsda.model.recruitment import RECRUITMENT
from bugsda.observation.histories.detection import DetectionNode
from bugsda.observation.open.rates import PHI, SURVIVAL, Survival
from bugsda.observation.open.setup import Setup

AS_GOOD_AS_ONE = 0.02  # so that a month of 30 or 31 days is a month


def typical_interval(periods: Periods) -> float:
    """Return the median interval, to the six figures that a prior states."""
    median = float(f"{np.median(periods.intervals):.6g}")
    return 1.0 if abs(median - 1) < AS_GOOD_AS_ONE else median


def set_defaults(book: PriorBook, setup: Setup, recruitment: Abundance) -> None:
    """Tell the book which priors are for a length of time, and put their defaults on the typical interval."""
    _set_conversions(book, setup, recruitment)
    interval = typical_interval(setup.periods)
    if interval == 1:
        return
    families = [PHI, SURVIVAL, RECRUITMENT]
    if any(time_powers(setup.detection.encoder.formula, setup.detection.names)):
        families.append(DetectionNode.ALPHA)
    for family in families:
        book.defaults[family] = f"{DEFAULTS[family]} per {interval:.6g}"
    book.defaults[Node.sigma(SURVIVAL)] = f"uniform(0, {5 * max(_stretch(interval), 1):.3g})"


def _set_conversions(book: PriorBook, setup: Setup, recruitment: Abundance) -> None:
    """Give the book a function for each such parameter, which turns a prior with `per` into one for the unit."""
    survival = setup.survival
    book.conversions[PHI] = partial(_slope_per_unit, power=0)
    for name, power in zip(survival.names, time_powers(survival.encoder.formula, survival.names), strict=True):
        book.conversions[f"{SURVIVAL}[{name}]"] = partial(_slope_per_unit, power=power)

    powers = time_powers(recruitment.encoder.formula, recruitment.names)
    for name, level, power in zip(recruitment.names, recruitment.level_direction, powers, strict=True):
        book.conversions[f"{RECRUITMENT}[{name}]"] = partial(_log_linear_per_unit, level=level, power=power)

    detection = setup.detection
    for name, power in zip(detection.names, time_powers(detection.encoder.formula, detection.names), strict=True):
        book.conversions[f"{DetectionNode.ALPHA}[{name}]"] = partial(_log_linear_per_unit, level=0, power=power)


def _log_linear_per_unit(prior: Prior, level: float, power: float) -> Prior:
    """Return a coefficient's prior for one unit of time.

    `level` is the coefficient's part in the log of a rate, and `power` is that of time in its column.
    """
    scale = prior.per**-power
    return replace(prior.moved(-level * np.log(prior.per) * scale, scale), per=1.0)


def _slope_per_unit(prior: Prior, power: float) -> Prior:
    """Return the prior of a coefficient of survival, for a column that has this power of time in it.

    The prior keeps its `per`, since survival's own unit is left to `survival_block`.
    """
    return prior.moved(0, prior.per**-power)


def _stretch(interval: float) -> float:
    """Return the change in logit(survival) per unit that makes one of 1 per interval, where half survive that."""
    return float(0.5 / (interval * (1 - 0.5 ** (1 / interval))))


def time_powers(formula: Formula, columns: list[str]) -> list[float]:
    """Return the power of time in each column of a design. That of an interaction is the sum over its variables."""
    powers = {f":{variable}:": _time_power(variable, formula) for variable in formula.variables()}
    return [sum(power for label, power in powers.items() if label in f":{column}:") for column in columns]


def _time_power(variable: Expr, formula: Formula) -> float:
    """Return the power of time that a variable grows as: 1 for elapsed, 2 for I(elapsed^2), 0 for scale(elapsed)."""
    if variable.names() != ["elapsed"]:
        return 0.0

    def spread(time: float) -> float:
        """Return how much the variable changes from this time to twice it."""
        value = Encoder(formula, frozenset()).value(variable, lambda *_: time * np.array([1.0, 2.0]))
        return np.nan if isinstance(value, Factor) else float(np.ptp(value))

    with np.errstate(all="ignore"):
        try:
            power = np.log2(np.divide(spread(2e6), spread(1e6)))
        except InputError:  # such as a factor's baseline, which these times lack
            return 0.0
    return round(float(power), 1) if np.isfinite(power) else 0.0


def survival_block(survival: Survival, book: PriorBook) -> Block:
    """Return the block of phi, or of the coefficients.

    Where their priors are for an interval, the block says how to get their values per unit.
    """
    if survival.constant:
        block = replace(block_of(book, PHI, PROBABILITY, [PHI]), intercept_of=SURVIVAL)
    else:
        block = block_of(book, SURVIVAL, COEFFICIENT, [f"{SURVIVAL}[{name}]" for name in survival.names])
    intervals = {prior.per for prior in block.priors} - {1}
    if not intervals:
        return block
    if len(intervals) > 1:
        raise InputError(
            f"priors.survival: its priors are for different intervals ({', '.join(f'{i:g}' for i in intervals)}). "
            "Write the same number after each `per`."
        )
    is_per_interval = np.array([prior.per != 1 for prior in block.priors])
    design = distinct_design(survival)[:, is_per_interval]
    if not _holds_level(design):  # the level has a prior per unit, so the effects on it can only be widened to suit
        return replace(block, priors=[_widened(prior) for prior in block.priors])
    anchors = np.zeros((is_per_interval.sum(), len(block.priors)))
    anchors[:, is_per_interval] = _anchors(design)
    return replace(block, per_interval=PerInterval(intervals.pop(), anchors))


def _widened(prior: Prior) -> Prior:
    """Return the prior of an effect on logit(survival) per unit that is about as wide as this one per interval."""
    if prior.per == 1:
        return prior
    return replace(prior.moved(0, _stretch(prior.per)), per=1.0)


def distinct_design(survival: Survival) -> Array:
    """Return survival's design with no row twice, (rows, coefficients)."""
    return survival.design[distinct_rows(survival.design).first]


def _holds_level(design: Array) -> bool:
    """Return whether some coefficients of these columns add the same to every row."""
    ones = np.ones(len(design))
    coefficients = np.linalg.lstsq(design, ones, rcond=None)[0]
    return np.allclose(design @ coefficients, ones)


def _anchors(design: Array) -> Array:
    """Return as many of the design's rows as it has columns, each the furthest from what the earlier ones span."""
    remainder = design / np.abs(design).max(axis=0)
    chosen = []
    for _ in range(design.shape[1]):
        lengths = np.linalg.norm(remainder, axis=1)
        row = np.argmax(lengths.round(9))
        chosen.append(row)
        direction = remainder[row] / lengths[row]
        remainder = remainder - np.outer(remainder @ direction, direction)
    return design[chosen]
