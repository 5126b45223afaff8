"""The tables of a run: parameters, abundance by stratum, and totals."""

import numpy as np
import pandas as pd

from bugsda.arrays import Array, group_sum
from bugsda.config.schema import Total
from bugsda.data import Study
from bugsda.draws import join_draws
from bugsda.errors import InputError, as_yaml
from bugsda.formulas.columns import read_grouping, sorted_levels
from bugsda.model import Description
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.results.diagnostics import summarise
from bugsda.results.posterior import Posterior
from bugsda.seeds import Purpose, generator

MOST_LEVELS = 12


def parameter_table(posterior: Posterior, further: dict[str, Array] | None = None) -> pd.DataFrame:
    named = posterior.parameters | (further or {})
    table = summarise(list(named.values()), posterior.chains)
    table.insert(0, "parameter", list(named))
    return table


def abundance_table(posterior: Posterior) -> pd.DataFrame:
    model = posterior.model
    table = summarise(list(posterior.theta[Node.N_STRATUM].T), posterior.chains)
    table.insert(0, "stratum", model.study.labels)
    table.insert(1, "n", model.study.caught)
    table["pi"] = posterior.theta[Node.PI].mean(axis=0)
    if model.abundance.area is not None:
        table["area"] = model.abundance.area
    if model.abundance.gives_density:
        area = table.get("area", np.exp(model.abundance.offset))
        for name in ("mean", "sd", "q2.5", "q50", "q97.5"):
            table["density" if name == "mean" else f"density_{name}"] = table[name] / area
    return table


def few_valued(study: Study, names: list[str]) -> list[str]:
    """Those that are columns of the strata with few enough values to tabulate by."""
    columns = {name: study.strata.find(name) for name in names}
    return [
        name
        for name, c in columns.items()
        if c and 1 < len(study.strata.distinct(c)) <= min(MOST_LEVELS, max(2, study.S // 2))
    ]


def _category(model: Description, name: str) -> str | None:
    """The individual covariate that a total's column is, unless it is one of the strata."""
    study, categorical = model.study, model.individuals.categorical
    if study.strata.find(name) or not (column := study.animals.find(name)):
        study.strata.need(name, "abundance.totals")
        return None
    for own in (own for own in categorical if study.animals.find(own) == column):
        return own
    raise InputError(
        f"abundance.totals: '{name}' varies within strata, and is not one of the model's categories. To estimate "
        f"abundance by it, fit with individuals: {{covariates: {as_yaml([name])}}}, "
        f"or with factor({name}) there if its categories are numbers."
    )


def total_groups(model: Description, total: Total) -> tuple[list[str], Array, Array]:
    """The groups' names, the group of each stratum and combination, and each stratum's weight.

    There is one combination unless the total is by a category of the animals.
    """
    study, individuals = model.study, model.individuals
    categories, weight = [_category(model, name) for name in total.by], np.ones(study.S, int)
    if total.weight:
        column = study.strata.need(total.weight, "the weight in abundance.totals")
        study.strata.refuse(study.strata.missing(column), column, "is a missing weight. Fill it in.")
        weight = study.strata.numbers(column)
        weight = weight.astype(int) if (weight == weight.round()).all() else weight
    cells = np.full(
        (study.S, len(individuals.combinations) if any(categories) else 1), "" if total.by else "all", object
    )
    for at, (name, category) in enumerate(zip(total.by, categories, strict=True)):
        if category:
            codes = individuals.combinations[:, list(individuals.categorical).index(category)]
            part = np.array(individuals.categorical[category].levels, object)[codes]
        else:
            grouping = read_grouping(study.strata, (name,), study.labels)
            part = np.array(grouping.levels, object)[grouping.level, None]
        cells = cells + ":" * bool(at) + part
    levels = sorted_levels(set(cells.ravel()))
    return levels, pd.Index(levels).get_indexer(cells.ravel()).reshape(cells.shape), weight


def _caught(model: Description, group: Array, weight: Array, groups: int) -> Array:
    """An animal with an unrecorded category counts only where that leaves its group certain."""
    study, allowed = model.study, model.individuals.allowed
    if group.shape[1] == 1:
        return group_sum(study.caught * weight, group[:, 0], groups)
    low, high = (
        np.where(allowed, group[study.stratum], groups).min(axis=1),
        (allowed * group[study.stratum]).max(axis=1),
    )
    return group_sum(weight[study.stratum] * (low == high), low, groups)


def totals_table(posterior: Posterior, likelihood: Likelihood, seed: int, totals: list[Total]) -> pd.DataFrame:
    """Sums are taken within each draw, so their intervals allow for the strata's correlation."""
    model, parts = posterior.model, []
    layouts = [total_groups(model, total) for total in totals]

    def summed(counts: Array) -> dict[str, Array]:
        return {
            str(at): group_sum((counts * weight[:, None]).reshape(len(counts), -1), group.ravel(), len(names))
            for at, (names, group, weight) in enumerate(layouts)
            if group.shape[1] == counts.shape[2]
        }

    sums = summed(posterior.theta[Node.N_STRATUM][..., None])
    if len(sums) < len(totals):
        sums |= join_draws(
            list(map(summed, likelihood.by_combination(posterior.theta, generator(seed, Purpose.CATEGORIES))))
        )
    for at, (total, (names, group, weight)) in enumerate(zip(totals, layouts, strict=True)):
        head = {"by": ":".join(total.by), "level": names, "weight": total.weight or ""}
        table = pd.DataFrame(head | {"n": _caught(model, group, weight, len(names))})
        parts.append(pd.concat([table, summarise(list(sums[str(at)].T), posterior.chains)], axis=1))
    return pd.concat(parts, ignore_index=True)


def category_totals(model: Description) -> list[Total]:
    """Each category of the animals: in all, by the columns of individuals.formula, and within each of the totals."""
    individuals, study = model.individuals, model.study
    within = [[], *([name] for name in few_valued(study, individuals.settings.encoder.formula.names()))]
    within += [total.by for total in model.config.abundance.totals if all(map(study.strata.find, total.by))]
    return [Total(by=[name, *by]) for name in individuals.categorical for by in dict.fromkeys(map(tuple, within))]
