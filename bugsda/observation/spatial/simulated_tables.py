"""The data files that would record a simulated spatial study."""

import numpy as np
import pandas as pd

from bugsda.data import headings
from bugsda.data.formats import listed
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.observation.histories.population import copied, covariate_columns, design_tables
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.simulator import Trapped, draw_population


def simulated_tables(
    model: Description, setup: Setup, theta: Draws, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Trap a new population, and return the table for each key of `data`."""
    population = draw_population(setup, setup.state_spaces, theta, rng)
    tables = {"captures": _captures(setup, population), "traps": _traps(setup)} | design_tables(model)
    if setup.space.habitats:
        tables["mask"] = _mask(setup)
    return tables


def _captures(setup: Setup, population: Trapped) -> pd.DataFrame:
    """Return a row for each time that an animal was detected."""
    study = setup.study
    detections = population.detections
    row = np.repeat(np.arange(len(detections.times)), detections.times)
    animal = detections.animal[row]
    stratum = population.stratum[animal]
    _, among_caught = np.unique(animal, return_inverse=True)
    columns = {
        "stratum": np.array(study.labels)[stratum],
        "id": among_caught + 1,
        "occasion": detections.occasion[row] + 1,
        "trap": np.array(setup.space.names)[setup.space.row[stratum, detections.trap[row]]],
    }
    if study.removed.any():
        is_removed = ((population.y == NOT_AT_RISK) & study.sampled[population.stratum]).any(axis=1)
        is_last_capture = np.diff(animal, append=-1) != 0
        columns["dead"] = (is_removed[animal] & is_last_capture).astype(int)
    return pd.DataFrame(columns | covariate_columns(setup.detection, population, animal))


def _traps(setup: Setup) -> pd.DataFrame:
    """Return the study's traps, once if all the strata share them, with the columns that the formula uses."""
    study = setup.study
    space = setup.space
    is_shared = (space.row == space.row[0]).all()
    stratum, trap = np.nonzero((space.row[:1] if is_shared else space.row) >= 0)
    rows = space.row[stratum, trap]
    columns = {} if is_shared else {"stratum": np.array(study.labels)[stratum]}
    columns |= {"trap": np.array(space.names)[rows], "x": space.xy[rows, 0], "y": space.xy[rows, 1]}
    if (space.usage[rows] != 1).any():
        sampled = study.sampled.any(axis=0) if is_shared else study.sampled[stratum]
        usage = space.usage[rows] * sampled
        columns["usage"] = np.array([" ".join(f"{effort:.10g}" for effort in row) for row in usage])
    unused = set(space.traps.columns)
    for name in setup.detection.encoder.formula.names():
        unused -= set(listed(space.traps.find(name) or headings.with_stem(space.traps.columns, name)))
    return pd.DataFrame(columns | copied(space.traps, rows, [*unused, *columns]))


def _mask(setup: Setup) -> pd.DataFrame:
    """Return the midpoints of the habitat's cells, by stratum if the strata have different masks."""
    masks = [pd.DataFrame(habitat.midpoints, columns=["x", "y"]) for habitat in setup.space.habitats]
    if len(masks) == 1:
        return masks[0]
    strata = zip(setup.study.labels, setup.space.habitat, strict=True)
    return pd.concat([masks[number].assign(stratum=label) for label, number in strata])
