"""The regression on survival, in every form."""

import numpy as np

from bugsda.bugs.text import Parts, plus, random_effects
from bugsda.model.code import Values
from bugsda.observation.open.rates import SURVIVAL, Survival
from bugsda.observation.open.setup import Setup


def survival_rows(survival: Survival) -> str:
    """Defines log_phi."""
    offset = "survival_offset[r]" * bool(survival.encoder.formula.offsets)
    logit = plus("inprod(V[r, ], survival[])", offset, *random_effects(SURVIVAL, survival.groupings, "r"))
    return Parts("open/survival")("survival", log_phi="log(phi)" if survival.constant else f"-log(1 + exp(-({logit})))")


def survival_data(setup: Setup) -> Values:
    """In BUGS, V has each combination under each of the design's rows, as W has."""
    survival = setup.survival
    return {
        "V": survival.W.reshape(-1, len(survival.names)),
        "survival_rows": survival.offset.size,
        "survival_offset": survival.offset.ravel(),
        "survival_level": np.repeat(survival.levels, survival.W.shape[1], axis=0) + 1,
        "interval": setup.periods.intervals,
    }
