"""The regressions on the baseline and on sigma, in every form."""

import math

from bugsda.bugs.text import Parts, plus, random_effects
from bugsda.model.code import Values
from bugsda.observation.histories.predictor import design_data, design_rows
from bugsda.observation.spatial.scale import LOG_SIGMA
from bugsda.observation.spatial.setup import Setup

PREDICTORS = Parts("spatial/predictors")


def predictors(setup: Setup) -> str:
    """Return the code that defines baseline for each row of W, and steepness and decay for each row of V."""
    scale = setup.scale
    offset = "scale_offset[r]" if scale.encoder.formula.offsets else ""
    log_sigma = plus("inprod(V[r, ], log_sigma[])", offset, *random_effects(LOG_SIGMA, scale.groupings, "r"))
    kernel = PREDICTORS(setup.config.space.kernel)
    return PREDICTORS("predictors", design_rows=design_rows(setup.detection), log_sigma=log_sigma, kernel=kernel)


def predictor_data(setup: Setup) -> Values:
    scale = setup.scale
    return design_data(setup.detection) | {
        "scales": len(scale.V),
        "V": scale.V,
        "scale_offset": scale.offset,
        f"{LOG_SIGMA}_level": scale.levels + 1,
        "e": math.e,
    }
