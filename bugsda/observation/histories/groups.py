"""The groups that tables of detection have a row for."""

import numpy as np

from bugsda.arrays import Array
from bugsda.formulas.columns import read_grouping
from bugsda.model import Description
from bugsda.results.tables import MOST_LEVELS, few_valued


def groups_of(model: Description, names: list[str]) -> dict[str, tuple[Array, Array, Array]]:
    """The whole study, then each level of these covariates: its strata, occasions and combinations."""
    study, individuals = model.study, model.individuals
    own = individuals.settings.encoder.formula.names()
    strata, occasions, combinations = np.ones(study.S), np.ones(study.K), np.ones(len(individuals.combinations))
    groups = {"all": (strata, occasions, combinations)}
    for name in few_valued(study, [*names, *own]):
        grouping = read_grouping(study.strata, (name,), study.labels)
        groups |= {
            f"{name}={x}": (grouping.level == at, occasions, combinations) for at, x in enumerate(grouping.levels)
        }
    if "occasion" in names and study.K <= 2 * MOST_LEVELS:
        groups |= {f"occasion={k + 1}": (strata, np.arange(study.K) == k, combinations) for k in range(study.K)}
    used = [name for name in individuals.categorical if name in names or individuals.continuous]
    return groups | {
        level: (strata, occasions, mark)
        for level, mark in individuals.marks.items()
        if level.startswith(tuple(f"{name}=" for name in used))
    }
