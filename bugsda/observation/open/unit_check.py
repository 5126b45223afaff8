"""What the check on the priors needs to tell whether the unit of time decides the answers; see time_unit.py.

That check sets the model against one whose unit is the study's typical interval.
"""

from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.choices import DAYS
from bugsda.config import OpenConfig
from bugsda.data.periods import Periods
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.model.approximation import Approximation
from bugsda.model.nodes import Node
from bugsda.model.parameters import Block, Parameters, block_of
from bugsda.model.priors import SCALE, PriorBook
from bugsda.observation.open.rates import PHI, SURVIVAL
from bugsda.observation.open.setup import Setup
from bugsda.observation.open.time_unit import distinct_design, survival_block, time_powers, typical_interval

NEAR_ENOUGH = 1.5  # the factor between two units within which it is not worth testing whether they agree


def may_matter(setup: Setup, approximation: Approximation) -> bool:
    """Return whether a model whose unit was the typical interval could give other answers, under vague priors."""
    survival = setup.survival
    block = approximation.model.parameters.blocks[survival.node]
    if not all(prior.is_vague for prior in block.priors):
        return False
    if not _is_for_typical_interval(block, setup.periods):
        return True
    if _is_near_one(typical_interval(setup.periods)):
        return False
    if survival.constant:  # phi itself may be too small for the arithmetic
        return bool(approximation.mode[PHI].min() < 1e-100)
    if survival.groupings or survival.encoder.formula.offsets:
        return True
    return len(distinct_design(survival)) != len(survival.names)  # with a coefficient for each row, all units agree


def _is_near_one(ratio: float) -> bool:
    return 1 / NEAR_ENOUGH < ratio < NEAR_ENOUGH


def _is_for_typical_interval(block: Block, periods: Periods) -> bool:
    interval = block.per_interval.interval if block.per_interval else 1
    return _is_near_one(interval / typical_interval(periods))


def in_typical_unit(setup: Setup) -> Setup:
    """Return the setup with its intervals in units of the typical one."""
    intervals = setup.periods.intervals / typical_interval(setup.periods)
    return replace(setup, periods=replace(setup.periods, intervals=intervals))


def with_default_priors(setup: Setup, parameters: Parameters) -> Parameters:
    """Return the parameters with the priors that survival would have if the typical interval were the unit."""
    survival = setup.survival
    book = PriorBook({})
    block = survival_block(survival, book)
    interval = typical_interval(setup.periods)
    powers = time_powers(survival.encoder.formula, survival.names)  # the design still has the old unit
    priors = [prior.moved(0, interval**-power) for prior, power in zip(block.priors, powers, strict=True)]
    blocks = [replace(block, priors=priors)]
    if sds := parameters.blocks.get(Node.sigma(SURVIVAL)):
        blocks.append(block_of(book, sds.node, SCALE, sds.names))
    return parameters.with_blocks(blocks)


def survival_chances(setup: Setup, theta: Draws) -> dict[str, Array]:
    """Return the draws of the chance of surviving a typical interval, in each group and period that has its own."""
    chances = np.exp(setup.survival.log_chance(theta) * np.median(setup.periods.intervals))
    return {
        _chance_name(setup, row, combination): chances[:, row, combination]
        for row, combination in np.ndindex(chances.shape[1:])
    }


def _chance_name(setup: Setup, row: int, combination: int) -> str:
    """Return the name of survival on this row of its design, by the first stratum and period that have the row."""
    survival = setup.survival
    stratum, period = np.argwhere(survival.row == row)[0]
    where = []
    if (survival.row != survival.row[:1]).any():
        where.append(f"stratum {setup.study.labels[stratum]}")
    if (survival.row != survival.row[:, :1]).any():
        where.append(f"period {period + 1}")
    if (survival.W[:, :1] != survival.W).any():
        where += [level for level, mark in setup.detection.individuals.marks.items() if mark[combination]]
    name = "survival over a typical interval"
    return f"{name} ({', '.join(where)})" if where else name


def cause_and_cure(setup: Setup, model: Description) -> tuple[str, str]:
    """Return the two sentences to give if the unit is found to matter."""
    assert model.config.open is not None
    block = model.parameters.blocks[setup.survival.node]
    interval = typical_interval(setup.periods)
    if _is_for_typical_interval(block, setup.periods):
        cause = (
            "The unit of time decides the answer, since survival is modelled for one unit and the typical interval is "
            f"{interval:.3g}"
        )
        cure = f"{_unit_advice(model.config.open, setup.periods)}, and remove any prior that has `per`."
    else:
        cause = f"The prior {block.names[0]} ~ {block.priors[0]} is not vague for an interval of {interval:.3g} units"
        cure = f"Remove the priors on {block.node} from the config; the default is for the typical interval."
    return cause, cure


def _unit_advice(config: OpenConfig, periods: Periods) -> str:
    """Return the start of a sentence on how to make the typical interval the unit."""
    interval = typical_interval(periods)
    if config.intervals:
        return f"Divide open.intervals by {interval:g}"
    if isinstance(config.unit, float):
        return f"Set open.unit to {interval * config.unit:.4g}"
    word = periods.unit.removeprefix("1 ")
    is_dated = word in DAYS and word != (config.time or "").casefold()
    return f"Set open.unit to {interval * DAYS[word] if is_dated else interval:.4g}"
