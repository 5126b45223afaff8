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
    loss = loss_on_capture(study)
    draw, stratum = new_animals(theta)
    animals = Catchable(detection, theta, draw, stratum, rng)
    count = len(draw)
    y = np.empty((study.K, count), np.int8)
    state = np.full(count, NAIVE)
    present = np.ones(count, bool)
    for k in range(study.K):
        p = animals.chance(detection.row[stratum, k, state])
        at_risk = present & study.sampled[stratum, k]
        hit = at_risk & (rng.random(count) < p)
        y[k] = np.where(at_risk, hit, NOT_AT_RISK)
        state = np.where(hit, CAUGHT_LAST, np.minimum(state, CAUGHT_EARLIER))
        if loss:
            present &= ~(hit & (rng.random(count) < loss))
    return Population(draw, stratum, animals.combination, animals.x, y.T)


def simulated_tables(
    model: Description, detection: Detection, theta: Draws, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    population = draw_population(model.study, detection, theta, rng)
    return {"captures": history_table(model.study, detection, population)} | design_tables(model)
