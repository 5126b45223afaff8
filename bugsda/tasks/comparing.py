"""`compare`: ranking runs by PSIS-LOO."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bugsda.activity import step
from bugsda.arrays import Array, log_sum_exp
from bugsda.draws import draw_count, thinned
from bugsda.errors import InputError, listing
from bugsda.run import Run, RunOrPath
from bugsda.storage.record import is_marked_unreliable
from bugsda.tasks.scoring import MOST_DRAWS, check_same_data, log_likelihood, scored_covariates, unit_names, unit_of

LEAST_DRAWS = 25  # PSIS fits a tail of five
HIGH_K = 0.7
FEW_STRATA = 10  # under which the standard errors are rough


@dataclass
class Comparison:
    """Runs ranked by how well each predicts a stratum, or an animal, that is left out."""

    table: pd.DataFrame  # a row for each run, the best first
    unit: str  # what is left out: "stratum" or "animal"
    pointwise: pd.DataFrame  # each unit's elpd under each run
    warnings: list[str]
    covariates: list[str]  # the individual covariates whose values are scored too


class _Scores(NamedTuple):
    """How well one run predicts each unit. Each field is (units,)."""

    elpd: Array  # the expected log predictive density, with the unit left out
    lpd: Array  # the same with it left in
    pareto_k: Array

    @property
    def has_high_k(self) -> Array:
        return ~(self.pareto_k <= HIGH_K)  # NaN too


def arviz() -> Any:
    """Return ArviZ's array functions, whose import takes over a second."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from arviz_stats.base import array_stats
    return array_stats


@step("Comparing the runs")
def compare(*runs: RunOrPath) -> Comparison:
    """Rank runs on the same data, the best predictor first."""
    opened = [Run.of(run) for run in runs]
    _check_comparable(opened)
    covariates = scored_covariates(opened)
    scores = {}
    notes = []
    for name, run in zip(_distinct_names(opened), opened, strict=True):
        scores[name] = _leave_one_out(run, covariates)
        notes += _doubts(name, run, scores[name])

    study = opened[-1].model.study
    unit = unit_of(study)
    if unit == "stratum" and study.S < FEW_STRATA:
        notes.append(f"With only {study.S} strata to leave out, the standard errors are rough.")
    pointwise = pd.DataFrame({name: own.elpd for name, own in scores.items()}, index=unit_names(study))
    return Comparison(_ranking(scores), unit, pointwise, notes, covariates)


def _check_comparable(runs: list[Run]) -> None:
    folders = {run.path.resolve() for run in runs}
    if len(runs) < 2 or len(folders) < len(runs):
        raise InputError("compare needs at least two run folders, each named once.")
    for run in runs:
        if draw_count(run.draws.theta) < LEAST_DRAWS:
            raise InputError(f"{run.path} has too few draws to be scored. Fit it again with a larger mcmc.draws.")
    check_same_data(runs)


def _distinct_names(runs: list[Run]) -> list[str]:
    """Return the names of the runs' folders, or their paths if two have the same name."""
    names = [run.name for run in runs]
    if len(set(names)) == len(names):
        return names
    return [str(run.path) for run in runs]


def _leave_one_out(run: Run, covariates: list[str]) -> _Scores:
    """Return the run's scores by Pareto-smoothed importance sampling."""
    theta = thinned(run.draws.theta, MOST_DRAWS)
    log_lik = log_likelihood(run, theta, covariates).T  # (units, draws)
    units, draws = log_lik.shape
    elpd = log_lik.mean(axis=1)  # which stands for a unit that is the same in every draw, and so has no tail to smooth
    pareto_k = np.zeros(units)
    varies = np.ptp(log_lik, axis=1) > 1e-9
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for unit in np.flatnonzero(varies):
            as_one_chain = log_lik[unit][None, :]
            elpd[unit], pareto_k[unit], *_ = arviz().loo(as_one_chain)
    return _Scores(elpd, lpd=log_sum_exp(log_lik) - np.log(draws), pareto_k=pareto_k)


def _doubts(name: str, run: Run, scores: _Scores) -> list[str]:
    """Return the reasons to doubt a run's score."""
    study = run.model.study
    doubts = []
    if scores.has_high_k.any():
        units = np.array(unit_names(study))[scores.has_high_k]
        doubts.append(
            f"{name}: Pareto k is above {HIGH_K} for {listing(units, 5)}. The fit leans heavily "
            "on these, so its score is uncertain and probably too kind."
        )
    # This is narrower than `Run.cautions`: a model that fits badly still has a true score.
    if is_marked_unreliable(run.record):
        doubts.append(f"{name} did not converge, or had too small an M or no bound on N, so its score may be wrong.")
    if study.misread:
        doubts.append(study.misread)
    return doubts


def _ranking(scores: dict[str, _Scores]) -> pd.DataFrame:
    """Return a row for each run, the best first, with its difference from the best and that difference's SE."""
    rows = [
        {
            "run": name,
            "elpd_loo": own.elpd.sum(),
            "se": _se_of_sum(own.elpd),
            "p_loo": (own.lpd - own.elpd).sum(),
            "max_pareto_k": own.pareto_k.max(),
            "n_high_k": int(own.has_high_k.sum()),
        }
        for name, own in scores.items()
    ]
    table = pd.DataFrame(rows).sort_values("elpd_loo", ascending=False, ignore_index=True)
    best = scores[table["run"][0]]
    differences = [scores[name].elpd - best.elpd for name in table["run"]]
    table.insert(0, "rank", np.arange(len(table)) + 1)
    table.insert(4, "elpd_diff", [difference.sum() for difference in differences])
    table.insert(5, "dse", [_se_of_sum(difference) for difference in differences])
    return table


def _se_of_sum(values: Array) -> float:
    return float(np.sqrt(len(values) * values.var()))
