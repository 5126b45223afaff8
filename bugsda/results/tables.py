"""The tables of a run: parameters, abundance by stratum, and totals."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array, group_sum
from bugsda.config.schema import Total
from bugsda.data import Study
from bugsda.errors import InputError, as_yaml
from bugsda.formulas.columns import read_grouping, sorted_levels
from bugsda.model import Description
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.results.diagnostics import summarise
from bugsda.results.posterior import Posterior
from bugsda.seeds import Purpose, generator

MOST_LEVELS = 12  # of a column that is tabulated by without being asked for
DENSITY_COLUMNS = {
    "density": "mean",
    "density_sd": "sd",
    "density_q2.5": "q2.5",
    "density_q50": "q50",
    "density_q97.5": "q97.5",
}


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
        for of_density, of_N in DENSITY_COLUMNS.items():
            table[of_density] = table[of_N] / area
    return table


def few_valued(study: Study, names: list[str]) -> list[str]:
    """Return those of the names that are columns of the strata with few enough values to tabulate by."""
    most = min(MOST_LEVELS, max(2, study.S // 2))
    found = []
    for name in dict.fromkeys(names):
        column = study.strata.find(name)
        if column and 1 < len(study.strata.distinct(column)) <= most:
            found.append(name)
    return found


def _category(model: Description, name: str) -> str | None:
    """Return the individual covariate that a total's column is, or None if it is a column of the strata."""
    study = model.study
    if study.strata.find(name) or not study.animals.find(name):
        study.strata.need(name, "abundance.totals")
        return None
    for covariate in model.individuals.categorical:
        if study.animals.find(covariate) == study.animals.find(name):
            return covariate
    raise InputError(
        f"abundance.totals: '{name}' varies within strata, and is not one of the model's categories. To estimate "
        f"abundance by it, fit with individuals: {{covariates: {as_yaml([name])}}}, "
        f"or with factor({name}) there if its categories are numbers."
    )


class TotalGroups(NamedTuple):
    """The groups that a total sums over. There is one combination unless it is by a category of the animals."""

    names: list[str]
    group: Array  # (strata, combinations): the group that each is in
    weight: Array  # (strata,)

    @property
    def combinations(self) -> int:
        return self.group.shape[1]

    def summed(self, counts: Array) -> Array:
        """Return the weighted sums (draws, groups), from (draws, strata, combinations)."""
        weighted = counts * self.weight[:, None]
        return group_sum(weighted.reshape(len(counts), -1), self.group.ravel(), len(self.names))


def _stratum_weights(study: Study, name: str | None) -> Array:
    """Return the column of weights, as whole numbers if they all are. With no column, each is 1."""
    if not name:
        return np.ones(study.S, int)
    column = study.strata.need(name, "the weight in abundance.totals")
    study.strata.refuse(study.strata.missing(column), column, "is a missing weight. Fill it in.")
    weight = study.strata.numbers(column)
    return weight.astype(int) if (weight == weight.round()).all() else weight


def _level_names(model: Description, name: str, category: str | None) -> Array:
    """Return a category's level in each of (combinations,), or a column's in each of (strata, 1)."""
    if category:
        individuals = model.individuals
        codes = individuals.combinations[:, list(individuals.categorical).index(category)]
        return np.array(individuals.categorical[category].levels, object)[codes]
    grouping = read_grouping(model.study.strata, (name,), model.study.labels)
    return np.array(grouping.levels, object)[grouping.level, None]


def total_groups(model: Description, total: Total) -> TotalGroups:
    """Return the total's groups, or refuse a column that it cannot be by."""
    categories = [_category(model, name) for name in total.by]
    weight = _stratum_weights(model.study, total.weight)
    combinations = len(model.individuals.combinations) if any(categories) else 1
    labels = np.full((model.study.S, combinations), "all", object)
    for at, (name, category) in enumerate(zip(total.by, categories, strict=True)):
        levels = _level_names(model, name, category)
        labels[:] = levels if at == 0 else labels + ":" + levels
    names = sorted_levels(set(labels.ravel()))
    group = pd.Index(names).get_indexer(labels.ravel()).reshape(labels.shape)
    return TotalGroups(names, group, weight)


def _caught(model: Description, groups: TotalGroups) -> Array:
    """Return each group's weighted catch. An animal with an unrecorded category counts only if its group is certain."""
    study = model.study
    count = len(groups.names)
    if groups.combinations == 1:
        return group_sum(study.caught * groups.weight, groups.group[:, 0], count)
    allowed = model.individuals.allowed  # (animals, combinations)
    group = groups.group[study.stratum]
    first_possible = np.where(allowed, group, count).min(axis=1)
    last_possible = np.where(allowed, group, 0).max(axis=1)
    is_certain = first_possible == last_possible
    return group_sum(groups.weight[study.stratum] * is_certain, first_possible, count)


def _draw_totals(posterior: Posterior, likelihood: Likelihood, seed: int, totals: list[TotalGroups]) -> list[Array]:
    """Return (draws, groups) for each total. Those by a category share one division of N[s] among the combinations."""
    N = posterior.theta[Node.N_STRATUM][..., None]
    sums = {at: groups.summed(N) for at, groups in enumerate(totals) if groups.combinations == 1}
    parts: dict[int, list[Array]] = {at: [] for at in range(len(totals)) if at not in sums}
    if parts:
        for counts in likelihood.by_combination(posterior.theta, generator(seed, Purpose.CATEGORIES)):
            for at, own in parts.items():
                own.append(totals[at].summed(counts))
        sums |= {at: np.concatenate(own) for at, own in parts.items()}
    return [sums[at] for at in range(len(totals))]


def totals_table(posterior: Posterior, likelihood: Likelihood, seed: int, totals: list[Total]) -> pd.DataFrame:
    """Return a row for each group. Sums are taken within each draw, so they allow for the strata's correlation."""
    model = posterior.model
    all_groups = [total_groups(model, total) for total in totals]
    all_draws = _draw_totals(posterior, likelihood, seed, all_groups)
    tables = []
    for total, groups, draws in zip(totals, all_groups, all_draws, strict=True):
        labels = pd.DataFrame({"by": ":".join(total.by), "level": groups.names, "weight": total.weight or ""})
        labels["n"] = _caught(model, groups)
        tables.append(pd.concat([labels, summarise(list(draws.T), posterior.chains)], axis=1))
    return pd.concat(tables, ignore_index=True)


def category_totals(model: Description) -> list[Total]:
    """Return totals by each category: in all, by the columns of individuals.formula, and within each of the totals."""
    study = model.study
    within: list[tuple[str, ...]] = [()]
    within += [(name,) for name in few_valued(study, model.individuals.settings.encoder.formula.names())]
    within += [tuple(total.by) for total in model.config.abundance.totals if all(map(study.strata.find, total.by))]
    return [Total(by=[name, *by]) for name in model.individuals.categorical for by in dict.fromkeys(within)]
