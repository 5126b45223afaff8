"""Trapping new populations by the study's design, and the files that would record it."""

import numpy as np
import pandas as pd

from bugsda.data import Study
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.observation.histories.detection import CAUGHT_EARLIER, CAUGHT_LAST, NAIVE, Detection
from bugsda.observation.histories.population import (
    Catchable,
    Population,
    design_tables,
    history_table,
    loss_on_capture,
    new_animals,
)


def draw_population(study: Study, detection: Detection, theta: Draws, rng: np.random.Generator) -> Population:
    """Trap each draw's N[s] new animals. A capture removes one as often as it did in the study."""
    loss, (draw, stratum) = loss_on_capture(study), new_animals(theta)
    animals, new = len(draw), Catchable(detection, theta, draw, stratum, rng)
    y, state, present = np.empty((study.K, animals), np.int8), np.full(animals, NAIVE), np.ones(animals, bool)
    for k in range(study.K):
        p = new.chance(detection.row[stratum, k, state])
        at_risk = present & study.sampled[stratum, k]
        hit = at_risk & (rng.random(animals) < p)
        y[k] = np.where(at_risk, hit, NOT_AT_RISK)
        state = np.where(hit, CAUGHT_LAST, np.minimum(state, CAUGHT_EARLIER))
        if loss:
            present &= ~(hit & (rng.random(animals) < loss))
    return Population(draw, stratum, new.combination, new.x, y.T)


def simulated_tables(
    model: Description, detection: Detection, theta: Draws, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    population = draw_population(model.study, detection, theta, rng)
    return {"captures": history_table(model.study, detection, population)} | design_tables(model)
