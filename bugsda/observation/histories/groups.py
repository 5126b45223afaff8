"""The groups that tables of detection have a row for."""

from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.formulas.columns import read_grouping
from bugsda.model import Description
from bugsda.results.tables import MOST_LEVELS, few_valued


class Group(NamedTuple):
    """A part of the study. Each field is 1 or True for what is in it."""

    strata: Array  # (strata,)
    occasions: Array  # (occasions,)
    combinations: Array  # (combinations,)


def groups_of(model: Description, names: list[str]) -> dict[str, Group]:
    """Return the whole study as "all", and then each level of these covariates, such as "sex=m"."""
    study = model.study
    individuals = model.individuals
    whole = Group(np.ones(study.S), np.ones(study.K), np.ones(len(individuals.combinations)))
    groups = {"all": whole}

    for name in few_valued(study, [*names, *individuals.settings.encoder.formula.names()]):
        grouping = read_grouping(study.strata, (name,), study.labels)
        for code, level in enumerate(grouping.levels):
            groups[f"{name}={level}"] = whole._replace(strata=grouping.level == code)

    if "occasion" in names and study.K <= 2 * MOST_LEVELS:
        for k in range(study.K):
            groups[f"occasion={k + 1}"] = whole._replace(occasions=np.arange(study.K) == k)

    # A category that the formula lacks can still bear on detection, by shifting a continuous covariate.
    prefixes = tuple(f"{name}=" for name in individuals.categorical if name in names or individuals.continuous)
    for level, combinations in individuals.marks.items():
        if level.startswith(prefixes):
            groups[level] = whole._replace(combinations=combinations)
    return groups
