"""What any model with a regression on detection needs, to tell whether the data identify it."""

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Study
from bugsda.formulas.design import dependent_column
from bugsda.model.individuals import Individuals
from bugsda.observation.histories.detection import Detection


def spanning_designs(detection: Detection) -> Array:
    """Return (rows, individuals, coefficients): the design, for enough made-up individuals to span the covariates."""
    individuals = detection.individuals
    if not individuals.continuous:
        return detection.W
    low = np.nanmin(individuals.x, axis=0)
    high = np.nanmax(individuals.x, axis=0)
    uniform = np.random.default_rng(0).random((len(detection.bases) + 2, len(individuals.continuous)))
    bases = detection.basis_values(low + uniform * (high - low))[:, detection.basis]
    return (detection.W[:, :, None, :] * bases).reshape(len(detection.W), -1, len(detection.names))


def unrecorded(study: Study, individuals: Individuals) -> list[str]:
    """Return a warning for each covariate whose recorded values do not bear on some column of individuals.formula."""
    settings = individuals.settings
    if not settings.names:
        return []
    warnings = []
    for name in individuals.names:
        is_recorded = np.isfinite(individuals.recorded(name))
        recorded_in = np.unique(settings.of_stratum[study.stratum[is_recorded]])
        with_intercept = np.insert(settings.Z[recorded_in], 0, 1, axis=1)
        if dependent := dependent_column(with_intercept):
            column, _ = dependent
            warnings.append(
                f"In individuals.formula, '{name}' was recorded in too few strata to show the effect of "
                f"'{settings.names[column - 1]}', which therefore rests on its prior. Leave that term out."
            )
    return warnings
