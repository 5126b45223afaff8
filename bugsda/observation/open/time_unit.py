"""Default priors that do not depend on the unit of time.

Survival, recruitment and the slopes on `elapsed` are reported per unit of time. A prior that is vague for a year can
be sharp for a fortnight: survival ~ U(0, 1) a year is Beta(26, 1) a fortnight. So the defaults are for the study's
typical interval, which they state as in `uniform(0, 1) per 0.0383299`. A prior without `per` is for one unit.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.choices import DAYS
from bugsda.config import OpenConfig
from bugsda.data.periods import Periods
from bugsda.errors import InputError
from bugsda.formulas.columns import Factor
from bugsda.formulas.design import Encoder
from bugsda.formulas.syntax import Expr, Formula
from bugsda.model import Description
from bugsda.model.abundance import Abundance
from bugsda.model.approximation import Approximation
from bugsda.model.nodes import Node
from bugsda.model.parameters import Block, Parameters, block_of
from bugsda.model.per_interval import PerInterval
from bugsda.model.priors import COEFFICIENT, DEFAULTS, PROBABILITY, SCALE, Prior, PriorBook
from bugsda.model.recruitment import RECRUITMENT
from bugsda.observation.histories.detection import DetectionNode
from bugsda.observation.open.rates import PHI, SURVIVAL, Survival
from bugsda.observation.open.setup import Setup

AS_GOOD_AS_ONE = 0.02  # so that a month of 30 or 31 days is a month
NEAR_ENOUGH = 1.5  # the factor between two units within which it is not worth testing whether they agree


def typical_interval(periods: Periods) -> float:
    """The median interval, to the six figures that a prior states."""
    median = float(f"{np.median(periods.intervals):.6g}")
    return 1.0 if abs(median - 1) < AS_GOOD_AS_ONE else median


def _degree(variable: Expr, formula: Formula) -> float:
    """The power of time that a variable grows as: 1 for elapsed, 2 for I(elapsed^2), and 0 for scale(elapsed)."""
    if variable.names() != ["elapsed"]:
        return 0.0

    def spread(span: float) -> float:
        value = Encoder(formula, frozenset()).value(variable, lambda *_: span * np.array([1.0, 2.0]))
        return np.nan if isinstance(value, Factor) else float(np.ptp(value))

    with np.errstate(all="ignore"):
        try:
            degree = np.log2(np.divide(spread(2e6), spread(1e6)))
        except InputError:  # such as a factor's baseline, which these times lack
            return 0.0
    return round(float(degree), 1) if np.isfinite(degree) else 0.0


def time_powers(formula: Formula, columns: list[str]) -> list[float]:
    """The power of time in each column of a design."""
    degrees = {f":{variable}:": _degree(variable, formula) for variable in formula.variables()}
    return [sum(degree for label, degree in degrees.items() if label in f":{column}:") for column in columns]


def _log_linear_per_unit(level: float, power: float, prior: Prior) -> Prior:
    """`level` is the coefficient's part in the log of a rate, and `power` that of time in its column."""
    scale = prior.per**-power
    return replace(prior.moved(-level * np.log(prior.per) * scale, scale), per=1.0)


def _slope_per_unit(power: float, prior: Prior) -> Prior:
    """The prior keeps its `per`, since survival's own unit is left to `survival_block`."""
    return prior.moved(0, prior.per**-power)


def _stretch(interval: float) -> float:
    """The change in logit(survival) per unit that makes a change of 1 per interval, where half survive an interval."""
    return float(0.5 / (interval * (1 - 0.5 ** (1 / interval))))


def set_defaults(book: PriorBook, setup: Setup, recruitment: Abundance) -> None:
    """Tell the book which priors are for a length of time, and put their defaults on the typical interval."""
    survival, detection, interval = setup.survival, setup.detection, typical_interval(setup.periods)
    book.conversions[PHI] = partial(_slope_per_unit, 0)
    for name, power in zip(survival.names, time_powers(survival.encoder.formula, survival.names), strict=True):
        book.conversions[f"{SURVIVAL}[{name}]"] = partial(_slope_per_unit, power)
    powers = time_powers(recruitment.encoder.formula, recruitment.names)
    for name, level, power in zip(recruitment.names, recruitment.level_direction, powers, strict=True):
        book.conversions[f"{RECRUITMENT}[{name}]"] = partial(_log_linear_per_unit, level, power)
    powers = time_powers(detection.encoder.formula, detection.names)
    for name, power in zip(detection.names, powers, strict=True):
        book.conversions[f"{DetectionNode.ALPHA}[{name}]"] = partial(_log_linear_per_unit, 0, power)
    if interval == 1:
        return
    families = [PHI, SURVIVAL, RECRUITMENT]
    if any(powers):
        families.append(DetectionNode.ALPHA)
    for family in families:
        book.defaults[family] = f"{DEFAULTS[family]} per {interval:.6g}"
    book.defaults[Node.sigma(SURVIVAL)] = f"uniform(0, {5 * max(_stretch(interval), 1):.3g})"


def _anchors(design: Array) -> Array:
    """As many of the design's rows as it has columns, each the furthest from what the earlier ones span."""
    left = design / np.abs(design).max(axis=0)
    chosen = []
    for _ in range(design.shape[1]):
        lengths = np.linalg.norm(left, axis=1)
        chosen.append(np.argmax(lengths.round(9)))
        direction = left[chosen[-1]] / lengths[chosen[-1]]
        left = left - np.outer(left @ direction, direction)
    return design[chosen]


def _distinct_design(survival: Survival) -> Array:
    """(rows, coefficients), with no row twice."""
    design = survival.W.reshape(-1, len(survival.names))
    return design[distinct_rows(design)[0]]


def _holds_level(design: Array) -> bool:
    """Whether some coefficients of these columns add the same to every row."""
    ones = np.ones(len(design))
    return np.allclose(design @ np.linalg.lstsq(design, ones, rcond=None)[0], ones)


def survival_block(survival: Survival, book: PriorBook) -> Block:
    """phi, or the coefficients. Where their priors are for an interval, the block says how to get them per unit."""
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
    interval = intervals.pop()
    timed = np.array([prior.per != 1 for prior in block.priors])
    design = _distinct_design(survival)[:, timed]
    if not _holds_level(design):  # the level has a prior per unit, so the effects on it can only be widened to suit
        priors = [replace(p.moved(0, _stretch(p.per)), per=1.0) if p.per != 1 else p for p in block.priors]
        return replace(block, priors=priors)
    anchors = np.zeros((timed.sum(), len(timed)))
    anchors[:, timed] = _anchors(design)
    return replace(block, per_interval=PerInterval(interval, anchors))


def _unit_advice(config: OpenConfig, periods: Periods) -> str:
    """The start of a sentence on how to make the typical interval the unit."""
    interval = typical_interval(periods)
    if config.intervals:
        return f"Divide open.intervals by {interval:g}"
    if isinstance(config.unit, float):
        return f"Set open.unit to {interval * config.unit:.4g}"
    word = periods.unit.removeprefix("1 ")
    is_dated = word in DAYS and word != (config.time or "").casefold()
    return f"Set open.unit to {interval * DAYS[word] if is_dated else interval:.4g}"


def _is_for_typical_interval(block: Block, periods: Periods) -> bool:
    interval = block.per_interval.interval if block.per_interval else 1
    return 1 / NEAR_ENOUGH < interval / typical_interval(periods) < NEAR_ENOUGH


def may_matter(setup: Setup, approximation: Approximation) -> bool:
    """Whether a model whose unit was the typical interval could give other answers, though its priors are vague."""
    survival = setup.survival
    block = approximation.model.parameters.blocks[survival.node]
    if not all(prior.is_vague for prior in block.priors):
        return False
    if not _is_for_typical_interval(block, setup.periods):
        return True
    if 1 / NEAR_ENOUGH < typical_interval(setup.periods) < NEAR_ENOUGH:
        return False
    if survival.constant:  # phi itself may be too small for the arithmetic
        return bool(approximation.mode[PHI].min() < 1e-100)
    has_one_for_each = len(_distinct_design(survival)) == len(survival.names)
    return not has_one_for_each or bool(survival.groupings or survival.encoder.formula.offsets)


def default_blocks(setup: Setup, parameters: Parameters) -> list[Block]:
    """Survival's blocks, with the priors that they would have if the typical interval were the unit."""
    survival, book = setup.survival, PriorBook({})
    block = survival_block(survival, book)
    powers = time_powers(survival.encoder.formula, survival.names)
    scales = [typical_interval(setup.periods) ** -power for power in powers]  # the design still has the old unit
    blocks = [replace(block, priors=[p.moved(0, scale) for p, scale in zip(block.priors, scales, strict=True)])]
    if sigma := parameters.blocks.get(Node.sigma(SURVIVAL)):
        blocks.append(block_of(book, sigma.node, SCALE, sigma.names))
    return blocks


def cause_and_cure(setup: Setup, model: Description) -> tuple[str, str]:
    """Two sentences, for when the unit is found to matter."""
    assert model.config.open is not None
    block, interval = model.parameters.blocks[setup.survival.node], typical_interval(setup.periods)
    if not _is_for_typical_interval(block, setup.periods):
        return (
            f"The prior {block.names[0]} ~ {block.priors[0]} is not vague for an interval of {interval:.3g} units",
            f"Remove the priors on {block.node} from the config; the default is for the typical interval.",
        )
    return (
        f"The unit of time decides the answer, since survival is modelled for one unit and the typical interval is "
        f"{interval:.3g}",
        f"{_unit_advice(model.config.open, setup.periods)}, and remove any prior that has `per`.",
    )


def chance_name(setup: Setup, row: int, combination: int) -> str:
    """Survival on this row of its design, by the first stratum and period that have the row."""
    survival, individuals = setup.survival, setup.detection.individuals
    stratum, period = np.argwhere(survival.row == row)[0]
    where = []
    if (survival.row != survival.row[:1]).any():
        where.append(f"stratum {setup.study.labels[stratum]}")
    if (survival.row != survival.row[:, :1]).any():
        where.append(f"period {period + 1}")
    if (survival.W[:, :1] != survival.W).any():
        where += [level for level, mark in individuals.marks.items() if mark[combination]]
    return "survival over a typical interval" + (f" ({', '.join(where)})" if where else "")
