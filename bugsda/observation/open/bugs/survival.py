"""The regression on survival, in every form."""

import numpy as np

from bugsda.bugs.text import Parts, plus, random_effects
from bugsda.model.code import Values
from bugsda.model.parameters import Parameters
from bugsda.model.per_interval import PerInterval
from bugsda.observation.open.rates import SURVIVAL, Survival
from bugsda.observation.open.setup import Setup

PARTS = Parts("open/survival")


def survival_rows(survival: Survival, parameters: Parameters) -> str:
    """Defines log_phi."""
    part = "constant" if survival.constant else "regression"
    offset = "survival_offset[r]" if survival.encoder.formula.offsets else ""
    logit = plus("inprod(V[r, ], survival[])", offset, *random_effects(SURVIVAL, survival.groupings, "r"))
    per_unit = PARTS(f"{part}_per_unit") if parameters.blocks[survival.node].per_interval else ""
    return PARTS(part, per_unit=per_unit, logit=logit)


def _per_unit_data(per_interval: PerInterval) -> Values:
    return {
        "prior_interval": per_interval.interval,
        "anchors": len(per_interval.anchors),
        "anchor": per_interval.anchors,
        "survival_columns": len(per_interval.is_per_unit),
        "from_anchors": per_interval.from_anchors,
        "is_per_unit": per_interval.is_per_unit,
    }


def survival_data(setup: Setup, parameters: Parameters) -> Values:
    """In BUGS, V has each combination under each of the design's rows, as W has."""
    survival = setup.survival
    per_interval = parameters.blocks[survival.node].per_interval
    return (_per_unit_data(per_interval) if per_interval else {}) | {
        "V": survival.W.reshape(-1, len(survival.names)),
        "survival_rows": survival.offset.size,
        "survival_offset": survival.offset.ravel(),
        "survival_level": np.repeat(survival.levels, survival.W.shape[1], axis=0) + 1,
        "interval": setup.periods.intervals,
    }
