"""The tables of a run: parameters, abundance by stratum, and totals."""

import numpy as np
import pandas as pd

from bugsda.arrays import Array, group_sum
from bugsda.config.schema import Total
from bugsda.data import Study
from bugsda.model.columns import read_grouping
from bugsda.results.diagnostics import summarise
from bugsda.results.posterior import Posterior


def parameter_table(posterior: Posterior) -> pd.DataFrame:
    table = summarise(list(posterior.parameters.values()), posterior.chains)
    table.insert(0, "parameter", list(posterior.parameters))
    return table


def abundance_table(posterior: Posterior) -> pd.DataFrame:
    model = posterior.model
    table = summarise(list(posterior.theta["N_stratum"].T), posterior.chains)
    table.insert(0, "stratum", model.study.labels)
    table.insert(1, "n", model.study.caught)
    table["pi"] = posterior.theta["pi"].mean(axis=0)
    if model.abundance.has_offset:
        for name in ("mean", "sd", "q2.5", "q50", "q97.5"):
            table["density" if name == "mean" else f"density_{name}"] = table[name] / np.exp(model.abundance.offset)
    return table


def total_groups(study: Study, total: Total) -> tuple[list[str], Array, Array]:
    """The groups' names, each stratum's group, and its weight."""
    for name in total.by:
        study.strata.need(name, "abundance.totals")
    weight = np.ones(study.S, int)
    if total.weight:
        column = study.strata.need(total.weight, "the weight in abundance.totals")
        study.strata.refuse(study.strata.missing(column), column, "is a missing weight. Fill it in.")
        weight = study.strata.numbers(column)
        weight = weight.astype(int) if (weight == weight.round()).all() else weight
    if not total.by:
        return ["all"], np.zeros(study.S, int), weight
    grouping = read_grouping(study.strata, tuple(total.by), study.labels)
    return grouping.levels, grouping.level, weight


def totals_table(posterior: Posterior, totals: list[Total]) -> pd.DataFrame:
    """Sums are taken within each draw, so their intervals allow for the strata's correlation."""
    study, parts = posterior.model.study, []
    for total in totals:
        names, group, weight = total_groups(study, total)
        sums = group_sum(posterior.theta["N_stratum"] * weight, group, len(names))
        head = {"by": ":".join(total.by), "level": names, "weight": total.weight or ""}
        head |= {"n": group_sum(study.caught * weight, group, len(names))}  # type: ignore[dict-item]
        parts.append(pd.concat([pd.DataFrame(head), summarise(list(sums.T), posterior.chains)], axis=1))
    return pd.concat(parts, ignore_index=True)
