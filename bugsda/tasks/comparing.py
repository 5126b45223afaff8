"""`compare`: ranking runs by PSIS-LOO."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bugsda.activity import step
from bugsda.arrays import Array, log_sum_exp
from bugsda.config.schema import IndividualsConfig
from bugsda.data import Study
from bugsda.draws import Draws, batches, draw_count, thinned
from bugsda.errors import InputError, listing
from bugsda.results.pointwise import Pointwise
from bugsda.run import Run

LEAST_DRAWS = 25  # PSIS fits a tail of five
MOST_DRAWS = 8000
HIGH_K = 0.7


@dataclass
class Comparison:
    table: pd.DataFrame
    unit: str
    pointwise: pd.DataFrame  # each unit's elpd under each run
    warnings: list[str]
    covariates: list[str]  # the individual covariates whose values are scored too


def arviz() -> Any:
    """ArviZ's array functions, whose import takes over a second."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from arviz_stats.base import array_stats
    return array_stats


def check_same_data(runs: list[Run]) -> None:
    for run in runs[1:]:
        if runs[0].model.study.captures != run.model.study.captures:
            raise InputError(
                f"{runs[0].path} and {run.path} were fitted to different data, so their scores cannot be "
                "compared. Fit each model to the same captures and strata."
            )


def scored_covariates(runs: list[Run]) -> list[str]:
    """Where a run has an `individuals` section, the covariates that every run models from the same records."""

    def records(run: Run, name: str) -> object:
        individuals, study = run.model.individuals, run.model.study
        if name not in individuals.names:
            return None
        values = [f"{value:.9g}" for value in individuals.recorded(name)]
        return name in individuals.categorical, sorted(zip(np.array(study.labels)[study.stratum], values, strict=True))

    if all(run.config.individuals == IndividualsConfig() for run in runs):
        return []
    names = runs[0].model.individuals.names
    return [name for name in names if all(records(run, name) == records(runs[0], name) for run in runs[1:])]


def _unit_order(study: Study) -> Array:
    """The strata, or a single stratum's animals, in an order that does not depend on the files' order."""
    return np.argsort(study.labels) if study.S > 1 else study.animal_order


def unit_names(study: Study) -> list[str]:
    if study.S > 1:
        return [study.labels[s] for s in _unit_order(study)]
    return [f"the animal on line {line}" for line in study.animals.lines[_unit_order(study)]]


@step("Working out the log likelihood")
def log_likelihood(run: Run, theta: Draws, scored: list[str]) -> Array:
    """(draws, units)."""
    study, pointwise = run.model.study, Pointwise(run.model, run.likelihood, scored)
    if study.S > 1:
        return pointwise.strata(theta)[:, _unit_order(study)]
    return np.concatenate([pointwise.animals(part) for part in batches(theta, study.n)])[:, _unit_order(study)]


def _smoothed(scores: Array) -> tuple[Array, Array]:
    """From the log likelihood (units, draws): each unit's leave-one-out log predictive density, and its Pareto k."""
    elpd, k = scores.mean(axis=1), np.zeros(len(scores))
    varies = np.ptp(scores, axis=1) > 1e-9
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for unit in np.flatnonzero(varies):
            found = arviz().loo(scores[unit][None, :])
            elpd[unit], k[unit] = found[0], found[1]
    return elpd, k


@step("Comparing the runs")
def compare(*runs: Run | str | os.PathLike[str]) -> Comparison:
    """Rank runs on the same data, the best predictor first."""
    opened = list(map(Run.of, runs))
    if len({run.path.resolve() for run in opened}) < max(2, len(opened)):
        raise InputError("compare needs at least two run folders, each named once.")
    for run in (run for run in opened if draw_count(run.draws.theta) < LEAST_DRAWS):
        raise InputError(f"{run.path} has too few draws to be scored. Fit it again with a larger mcmc.draws.")
    check_same_data(opened)
    names = [run.name for run in opened]
    names = names if len(set(names)) == len(names) else [str(run.path) for run in opened]
    rows, pointwise, notes, scored = [], {}, [], scored_covariates(opened)
    for name, run in zip(names, opened, strict=True):
        scores = log_likelihood(run, thinned(run.draws.theta, MOST_DRAWS), scored).T
        units, (elpd, k) = unit_names(run.model.study), _smoothed(scores)
        fitted = log_sum_exp(scores) - np.log(scores.shape[1])
        high = ~(k <= HIGH_K)
        pointwise[name] = elpd
        rows.append({"run": name, "elpd_loo": elpd.sum(), "se": _se(elpd), "p_loo": (fitted - elpd).sum()})
        rows[-1] |= {"max_pareto_k": k.max(), "n_high_k": int(high.sum())}
        if high.any():
            notes.append(
                f"{name}: Pareto k is above {HIGH_K} for {listing(np.array(units)[high], 5)}. The fit leans heavily "
                "on these, so its score is uncertain and probably too kind."
            )
        if not run.record.get("reliable", True):
            notes.append(f"{name} did not converge, or had too small an M or no bound on N, so its score may be wrong.")
        notes += filter(None, [run.model.study.misread])
    table = pd.DataFrame(rows).sort_values("elpd_loo", ascending=False, ignore_index=True)
    differences = [pointwise[name] - pointwise[table["run"][0]] for name in table["run"]]
    table.insert(0, "rank", np.arange(len(table)) + 1)
    table.insert(4, "elpd_diff", [difference.sum() for difference in differences])
    table.insert(5, "dse", list(map(_se, differences)))
    unit = "stratum" if opened[0].model.study.S > 1 else "animal"
    if unit == "stratum" and len(units) < 10:
        notes.append(f"With only {len(units)} strata to leave out, the standard errors are rough.")
    return Comparison(table, unit, pd.DataFrame(pointwise, index=units), notes, scored)


def _se(values: Array) -> float:
    return float(np.sqrt(len(values) * values.var()))
