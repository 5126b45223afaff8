"""The regressions on the baseline and on sigma, in every form."""

import math

from bugsda.bugs.text import Parts, plus, random_effects
from bugsda.model.code import Values
from bugsda.observation.histories.predictor import design_data, design_rows
from bugsda.observation.spatial.scale import LOG_SIGMA
from bugsda.observation.spatial.setup import Setup

PREDICTORS = Parts("spatial/predictors")


def predictors(setup: Setup) -> str:
    """Defines baseline for each row of W, and steepness and decay for each row of V."""
    scale = setup.scale
    log_sigma = plus(
        "inprod(V[r, ], log_sigma[])",
        "scale_offset[r]" * bool(scale.encoder.formula.offsets),
        *random_effects(LOG_SIGMA, scale.groupings, "r"),
    )
    kernel = PREDICTORS(setup.config.space.kernel)
    return PREDICTORS("predictors", design_rows=design_rows(setup.detection), log_sigma=log_sigma, kernel=kernel)


def hazard(setup: Setup, weight: str) -> str:
    """As `Setup.hazard`."""
    return f"log(1 + {weight})" if setup.is_logit else weight


def predictor_data(setup: Setup) -> Values:
    scale = setup.scale
    own = {"scales": len(scale.V), "V": scale.V, "scale_offset": scale.offset, f"{LOG_SIGMA}_level": scale.levels + 1}
    return design_data(setup.detection) | own | {"e": math.e}
