"""Trapping new populations by the study's design, and the files that would record it."""

import numpy as np
import pandas as pd

from bugsda.arrays import draw_category, expit
from bugsda.data import Study
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws
from bugsda.model.spec import Model
from bugsda.observation.histories.detection import CAUGHT_EARLIER, CAUGHT_LAST, NAIVE, Detection, DetectionNode
from bugsda.observation.histories.population import (
    Population,
    covariate_columns,
    design_tables,
    loss_on_capture,
    new_animals,
)


def draw_population(study: Study, detection: Detection, theta: Draws, rng: np.random.Generator) -> Population:
    """Trap each draw's N[s] new animals. A capture removes one as often as it did in the study."""
    loss, (draw, stratum) = loss_on_capture(study), new_animals(theta)
    animals, (combination, x) = len(draw), detection.individuals.draw(theta, draw, stratum, rng)
    deviation = np.zeros(animals)
    if detection.logit_normal:
        deviation += theta[DetectionNode.SIGMA_INDIVIDUAL][draw, 0] * rng.standard_normal(animals)
    if detection.classes > 1:
        deviation += theta[DetectionNode.CLASS_SHIFT][draw, draw_category(theta[DetectionNode.CLASS_SHARE][draw], rng)]
    slopes, bases = detection.slopes(theta), detection.basis_values(x)
    plain = None if detection.by_animal else expit(slopes[:, :, 0, 0])
    y, state, present = np.empty((study.K, animals), np.int8), np.full(animals, NAIVE), np.ones(animals, bool)
    for k in range(study.K):
        row = detection.row[stratum, k, state]
        p = (
            expit((slopes[draw, row, combination] * bases).sum(axis=1) + deviation)
            if plain is None
            else plain[draw, row]
        )
        at_risk = present & study.sampled[stratum, k]
        hit = at_risk & (rng.random(animals) < p)
        y[k] = np.where(at_risk, hit, NOT_AT_RISK)
        state = np.where(hit, CAUGHT_LAST, np.minimum(state, CAUGHT_EARLIER))
        if loss:
            present &= ~(hit & (rng.random(animals) < loss))
    return Population(draw, stratum, combination, x, y.T)


def simulated_tables(
    model: Model, detection: Detection, theta: Draws, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    study, population = model.study, draw_population(model.study, detection, theta, rng)
    caught = np.flatnonzero((population.y == 1).any(axis=1))
    y = np.where(population.y[caught] == NOT_AT_RISK, "NA", population.y[caught].astype(str))
    columns = {"id": np.arange(len(caught)) + 1, "stratum": np.array(study.labels)[population.stratum[caught]]}
    columns |= {f"y{k + 1}": y[:, k] for k in range(study.K)} | covariate_columns(detection, population, caught)
    return {"captures": pd.DataFrame(columns)} | design_tables(model)
