"""Trapping new populations by the study's design, and the files that would record it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bugsda.arrays import Array, draw_category
from bugsda.data import headings
from bugsda.data.formats import listed
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.observation.histories.detection import CAUGHT_EARLIER, CAUGHT_LAST, NAIVE, DetectionNode
from bugsda.observation.histories.population import (
    Population,
    copied,
    covariate_columns,
    design_tables,
    loss_on_capture,
    new_animals,
)
from bugsda.observation.spatial.detections import COUNT, MULTI, Detections
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.state_space import StateSpaces
from bugsda.observation.spatial.within_reach import WithinReach

AT_A_TIME = 300_000  # animals times traps
MOST_DETECTIONS = 1e6  # of one animal in one trap on one occasion


@dataclass
class Trapped(Population):
    detections: Detections


def _captures(setup: Setup, weight: Array, wait: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The animal, place and times of one occasion's. An animal is caught if its hazard passes its `wait`."""
    if setup.detector == MULTI:
        animal = np.flatnonzero(wait < setup.hazard(weight.sum(axis=1)))
        return animal, draw_category(weight[animal], rng), np.ones(len(animal), int)
    hazard = np.minimum(setup.hazard(weight), MOST_DETECTIONS)
    beyond = np.cumsum(hazard, axis=1) - wait[:, None]  # the first event of a Poisson process is at the wait
    animal, place = np.nonzero((beyond > 0) & (hazard > 0))
    times = (np.diff(animal, prepend=-1) > 0) + rng.poisson(np.minimum(beyond, hazard)[animal, place])
    return (
        animal[times > 0],
        place[times > 0],
        times[times > 0] if setup.detector == COUNT else np.ones((times > 0).sum(), int),
    )


def _trap(
    setup: Setup, theta: Draws, slopes: Array, new: Population, centre: Array, rng: np.random.Generator
) -> list[Array]:
    """Fills in the histories, and returns the captures' animal, occasion, place and times, for each occasion."""
    study, detection, space, loss = setup.study, setup.detection, setup.space, loss_on_capture(setup.study)
    draw, stratum, combination, places = new.draw, new.stratum, new.combination, np.arange(space.row.shape[1])
    sigma = setup.scale.sigma(theta)[draw, setup.scale.row[stratum, combination]]
    traps = (space.location - setup.spaces.corner[:, None]).astype(np.float32)
    squares = sum((traps[..., axis][stratum] - centre[:, [axis]].astype(np.float32)) ** 2 for axis in (0, 1))
    kernel = np.exp(-setup.powered(np.sqrt(squares) / sigma[:, None].clip(1e-9, 1e9).astype(np.float32)))
    own = (
        theta[DetectionNode.SIGMA_INDIVIDUAL][draw, 0] * rng.standard_normal(len(draw)) if detection.logit_normal else 0
    )
    bases, nearness, here = detection.basis_values(new.x)[:, 1:], kernel.sum(axis=1), np.zeros(kernel.shape, bool)
    state, present, found = np.full(len(draw), NAIVE), np.ones(len(draw), bool), []
    for k in range(study.K):
        shift = (slopes[draw, setup.rows[stratum, k, state, 0, 0], combination, 1:] * bases).sum(axis=1) + own
        highest = slopes[np.unique(draw)][..., 0][:, setup.rows[:, k]].max(axis=(3, 4))[
            draw - draw[0], stratum, state, combination
        ]
        at_risk, wait = present & study.sampled[stratum, k], rng.exponential(size=len(draw))
        # Most animals are too far from any trap for their weights to be worth working out.
        near = np.flatnonzero(
            at_risk & (wait < np.exp(highest + shift) * space.effort[:, k].max(axis=1)[stratum] * nearness)
        )
        column = near[:, None]
        varies = setup.rows.shape[3:] != (1, 1)
        rows = setup.row_at(
            stratum[column], k, state[column], here[near] if varies else 0, places if varies else places[:1]
        )
        baseline = np.exp(np.minimum(slopes[draw[column], rows, combination[column], 0] + shift[column], 300))
        animal, place, times = _captures(
            setup, baseline * space.effort[stratum[near], k] * kernel[near], wait[near], rng
        )
        found.append(np.array([near[animal], np.full(len(animal), k), place, times]))
        hit = np.bincount(near[animal], minlength=len(draw)) > 0
        new.y[:, k], here[near[animal], place] = np.where(at_risk, hit, NOT_AT_RISK), True
        state = np.where(hit, CAUGHT_LAST, np.minimum(state, CAUGHT_EARLIER))
        present &= ~(hit & (rng.random(len(draw)) < loss))
    return found


def draw_population(setup: Setup, ground: StateSpaces | WithinReach, theta: Draws, rng: np.random.Generator) -> Trapped:
    """Trap each draw's N[s] new animals, with centres on this ground.

    A capture removes one as often as it did in the study.
    """
    draw, stratum = new_animals(theta)
    combination, x = setup.detection.individuals.draw(theta, draw, stratum, rng)
    columns = draw, stratum, combination, x, np.empty((len(draw), setup.study.K), np.int8)
    slopes, step, found = setup.detection.slopes(theta), AT_A_TIME // setup.space.row.shape[1], [np.zeros((4, 0), int)]
    for start in range(0, len(draw), step):
        some = Population(*(column[start : start + step] for column in columns))
        centre = ground.draw(some.stratum, rng)
        found += [captures + np.c_[[start, 0, 0, 0]] for captures in _trap(setup, theta, slopes, some, centre, rng)]
    captures = np.hstack(found)
    animal, k, place, times = captures[:, np.lexsort(captures[2::-1])]
    return Trapped(*columns, Detections(animal, k, place, times, setup.space.location[stratum[animal], place]))


def _traps(setup: Setup) -> pd.DataFrame:
    study, space = setup.study, setup.space
    is_shared = (space.row == space.row[0]).all()
    s, place = np.nonzero(space.row[: 1 if is_shared else None] >= 0)
    rows, formula = space.row[s, place], setup.detection.encoder.formula
    columns = {} if is_shared else {"stratum": np.array(study.labels)[s]}
    columns |= {"trap": np.array(space.names)[rows], "x": space.xy[rows, 0], "y": space.xy[rows, 1]}
    if (space.usage[rows] != 1).any():
        usage = space.usage[rows] * (study.sampled.any(axis=0) if is_shared else study.sampled[s])
        columns["usage"] = np.array([" ".join(f"{effort:.10g}" for effort in row) for row in usage])
    used = [space.traps.find(name) or headings.with_stem(space.traps.columns, name) for name in formula.names()]
    unused = set(space.traps.columns) - {column for found in used for column in listed(found)}
    return pd.DataFrame(columns | copied(space.traps, rows, [*unused, *columns]))


def _mask(setup: Setup) -> pd.DataFrame:
    parts = [pd.DataFrame(habitat.midpoints, columns=["x", "y"]) for habitat in setup.space.habitats]
    if len(parts) > 1:
        parts = [
            parts[at].assign(stratum=label) for label, at in zip(setup.study.labels, setup.space.habitat, strict=True)
        ]
    return pd.concat(parts)


def simulated_tables(
    model: Description, setup: Setup, theta: Draws, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    study, space, new = setup.study, setup.space, draw_population(setup, setup.spaces, theta, rng)
    found = new.detections
    animal, k, place = (np.repeat(values, found.times) for values in (found.animal, found.occasion, found.place))
    stratum, removed = new.stratum[animal], ((new.y == NOT_AT_RISK) & study.sampled[new.stratum]).any(axis=1)
    columns = {
        "stratum": np.array(study.labels)[stratum],
        "id": np.unique(animal, return_inverse=True)[1] + 1,
        "occasion": k + 1,
        "trap": np.array(space.names)[space.row[stratum, place]],
    }
    if study.removed.any():
        columns["dead"] = 1 * (removed[animal] & (np.diff(animal, append=-1) != 0))
    captures = pd.DataFrame(columns | covariate_columns(setup.detection, new, animal))
    tables = {"captures": captures, "traps": _traps(setup)} | design_tables(model)
    return tables | ({"mask": _mask(setup)} if space.habitats else {})
