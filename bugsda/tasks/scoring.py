"""The log likelihood of each unit that can be left out, which `compare` ranks runs by and `export` gives to ArviZ.

The units are the strata, or the animals if there is only one stratum.
"""

import numpy as np

from bugsda.activity import step
from bugsda.arrays import Array
from bugsda.config.schema import IndividualsConfig
from bugsda.data import Study
from bugsda.draws import Draws, batches
from bugsda.errors import InputError
from bugsda.results.pointwise import Pointwise
from bugsda.run import Run

MOST_DRAWS = 8000  # that are scored at once


def check_same_data(runs: list[Run]) -> None:
    first, *others = runs
    for run in others:
        if first.model.study.captures != run.model.study.captures:
            raise InputError(
                f"{first.path} and {run.path} were fitted to different data, so their scores cannot be "
                "compared. Fit each model to the same captures and strata."
            )


def scored_covariates(runs: list[Run]) -> list[str]:
    """Return the individual covariates that every run models from the same records.

    None are scored unless some run has an `individuals` section.
    """
    if all(run.config.individuals == IndividualsConfig() for run in runs):
        return []
    first, *others = runs
    names = first.model.individuals.names
    return [name for name in names if all(_recorded(run, name) == _recorded(first, name) for run in others)]


def _recorded(run: Run, covariate: str) -> object:
    """Return something that is equal for two runs only if they model a covariate alike, from the same values."""
    individuals = run.model.individuals
    if covariate not in individuals.names:
        return None
    study = run.model.study
    strata = np.array(study.labels)[study.stratum]
    values = [f"{value:.9g}" for value in individuals.recorded(covariate)]
    return covariate in individuals.categorical, sorted(zip(strata, values, strict=True))


def unit_of(study: Study) -> str:
    return "stratum" if study.S > 1 else "animal"


def _unit_order(study: Study) -> Array:
    """Return the units' indices in an order that does not depend on the files' order."""
    return np.argsort(study.labels) if study.S > 1 else study.animal_order


def unit_names(study: Study) -> list[str]:
    """Return a name for each column of `log_likelihood`."""
    if study.S > 1:
        return [study.labels[s] for s in _unit_order(study)]
    return [f"the animal on line {line}" for line in study.animals.lines[_unit_order(study)]]


@step("Working out the log likelihood")
def log_likelihood(run: Run, theta: Draws, covariates: list[str]) -> Array:
    """Return the log likelihood (draws, units) of the captures, and of the values of these individual covariates."""
    study = run.model.study
    pointwise = Pointwise(run.model, run.likelihood, covariates)
    if study.S > 1:
        values = pointwise.strata(theta)
    else:
        values = np.concatenate([pointwise.animals(batch) for batch in batches(theta, study.n)])
    return values[:, _unit_order(study)]
