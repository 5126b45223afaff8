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
    """Return the BUGS text that defines log_phi, the log of survival over one unit of time, on each row of V."""
    part = "constant" if survival.constant else "regression"
    terms = ["inprod(V[r, ], survival[])"]
    if survival.encoder.formula.offsets:
        terms.append("survival_offset[r]")
    terms += random_effects(SURVIVAL, survival.groupings, "r")
    per_unit = PARTS(f"{part}_per_unit") if parameters.blocks[survival.node].per_interval else ""
    return PARTS(part, per_unit=per_unit, logit=plus(*terms))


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
    """Return that text's data. V has a row for each combination of categories under each row of the design W."""
    survival = setup.survival
    combinations = survival.W.shape[1]
    data: Values = {}
    if per_interval := parameters.blocks[survival.node].per_interval:
        data = _per_unit_data(per_interval)
    return data | {
        "V": survival.design,
        "survival_rows": survival.offset.size,
        "survival_offset": survival.offset.ravel(),
        "survival_level": np.repeat(survival.levels, combinations, axis=0) + 1,
        "interval": setup.periods.intervals,
    }
