"""What any model with a regression on detection needs, to tell whether the data identify it."""

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Study
from bugsda.formulas.design import dependent_column
from bugsda.model.individuals import Individuals
from bugsda.observation.histories.detection import Detection


def spanning_designs(detection: Detection) -> Array:
    """(rows, individuals, coefficients), for enough made-up individuals to span the covariates."""
    individuals = detection.individuals
    if not individuals.continuous:
        return detection.W
    noise = np.random.default_rng(0).random((len(detection.bases) + 2, len(individuals.continuous)))
    low, high = np.nanmin(individuals.x, axis=0), np.nanmax(individuals.x, axis=0)
    values = detection.basis_values(low + noise * (high - low))[:, detection.basis]
    return (detection.W[:, :, None, :] * values).reshape(len(detection.W), -1, len(detection.names))


def unrecorded(study: Study, individuals: Individuals) -> list[str]:
    """The columns of individuals.formula on which no recorded value of a covariate bears."""
    settings, found = individuals.settings, []
    for name in individuals.names if settings.names else []:
        seen = np.unique(settings.of_stratum[study.stratum[np.isfinite(individuals.recorded(name))]])
        if column := dependent_column(np.insert(settings.Z[seen], 0, 1, axis=1)):
            found.append(
                f"In individuals.formula, '{name}' was recorded in too few strata to show the effect of "
                f"'{settings.names[column[0] - 1]}', which therefore rests on its prior. Leave that term out."
            )
    return found
