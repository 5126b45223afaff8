"""`compare`, and the log likelihood that it ranks runs by."""

import numpy as np
import pandas as pd
import pytest
from exact import GRID, GRID_WEIGHTS, history_chance
from helpers import ANIMALS, STRATA, refusal, write_study
from scipy import stats
from scipy.special import logit
from simulated_plots import fit, simulated

import bugsda
from bugsda.draws import thinned
from bugsda.results.pointwise import Pointwise

EVERY_N = np.arange(400)[:, None]


def stratum_chance(animals, row, of_N, logit_p):
    """Return the chance of one stratum's data in each draw. `of_N` (400, draws) is the chance of EVERY_N."""
    histories = animals.ch[animals.stratum == row.stratum]
    caught = 1 - history_chance("0" * row.n_occasions, lambda *_: logit_p)
    of_number_caught = (of_N * stats.binom.pmf(len(histories), EVERY_N, caught)).sum(axis=0)
    of_histories = np.prod([history_chance(history, lambda *_: logit_p) / caught for history in histories], axis=0)
    return of_number_caught * of_histories


def first_elements(theta):
    return {name: values[:, 0] for name, values in theta.items()}


def score_by_refitting(folder, animals, strata, row, sections):
    """Return the log predictive density of one stratum, from a fit to all the others."""
    others = animals[animals.stratum != row.stratum]
    config = write_study(folder, others, strata.drop(row.Index), augmentation={"M": "none"}, **sections)
    draws = first_elements(fit(config).draws.theta)
    rate = np.exp(draws["beta"])
    is_dcm = sections["abundance"]["family"] == "dcm"
    counts = stats.nbinom(draws["a"], 1 / (1 + rate)) if is_dcm else stats.poisson(rate)
    return np.log(stratum_chance(animals, row, counts.pmf(EVERY_N), logit(draws["p"])).mean())


@pytest.mark.slow
@pytest.mark.parametrize("M", ["none", 80])
@pytest.mark.parametrize("family", ["poisson", "dcm"])
def test_the_scores_are_those_of_exact_leave_one_out_refits(tmp_path, family, M):
    strata = pd.concat([STRATA, STRATA.assign(stratum=list("EFGH"))], ignore_index=True)
    animals = pd.concat([ANIMALS, ANIMALS[2:].replace({"stratum": dict(zip("ABC", "EFG", strict=True))})])
    sections = {
        "abundance": {"family": family, "psi": "constrained"},
        "mcmc": {"draws": 2000},
        "priors": {"a": "uniform(1, 20)"} if family == "dcm" else {},
    }
    full = write_study(tmp_path / "all", animals, strata, augmentation={"M": M}, **sections)
    run = fit(full, "mcmc.draws=4000", "mcmc.thin=3")
    other = fit(full, "detection.formula=caught_before", name="other")
    pointwise = bugsda.compare(run, other).pointwise["run"]
    exact = {
        row.stratum: score_by_refitting(tmp_path / row.stratum, animals, strata, row, sections)
        for row in strata.itertuples()
    }
    # A finite M narrows the intercept, which flatters the two most surprising strata a little: see docs/workflow.md.
    assert pointwise.to_dict() == pytest.approx(exact, abs=0.15 if M == "none" else 0.35)


def test_a_stratums_own_random_effects_are_integrated_out(tmp_path):
    own = {"formula": "1 + (1 | stratum)"}
    run = fit(write_study(tmp_path, abundance=own, detection=own, priors={"sigma": "uniform(0.2, 0.6)"}))
    theta = thinned(run.draws.theta, 3)
    draws = first_elements(theta)

    def over_normal(function):
        return sum(weight * function(z) for z, weight in zip(GRID, GRID_WEIGHTS, strict=True))

    of_N = over_normal(lambda z: stats.poisson.pmf(EVERY_N, np.exp(draws["beta"] + z * draws["sigma_abundance"])))

    def chance_of(row):
        return over_normal(lambda z: stratum_chance(ANIMALS, row, of_N, draws["alpha"] + z * draws["sigma_detection"]))

    found = Pointwise(run.model, run.likelihood).strata(theta)
    for s, row in enumerate(STRATA.itertuples()):
        assert found[:, s] == pytest.approx(np.log(chance_of(row)), abs=1e-3)


@pytest.fixture(scope="module")
def trap_happy(tmp_path_factory):
    """The config of one simulated stratum, whose animals are caught more readily once they have been."""
    truth = {"beta[Intercept]": 5.3, "alpha[Intercept]": -1, "alpha[caught_before]": 1.8}
    return simulated(tmp_path_factory.mktemp("trap_happy"), truth, None, detection={"formula": "caught_before"})


@pytest.fixture(scope="module")
def mb(trap_happy):
    return fit(trap_happy, name="Mb")


@pytest.fixture(scope="module")
def m0(trap_happy):
    return fit(trap_happy, "detection.formula=1", name="M0")


def test_one_stratum_is_compared_by_animal(m0, mb):
    comparison = bugsda.compare(m0, mb)
    assert comparison.unit == "animal"
    assert comparison.table.run[0] == "Mb"
    assert comparison.table.p_loo.tolist() == pytest.approx([2, 1], abs=0.8)


def test_the_frequency_check_fails_only_the_wrong_model(m0, mb):
    assert m0.frequency_check.p < 0.05 < mb.frequency_check.p


def test_runs_on_other_data_are_refused(mb, tmp_path):
    other = fit(write_study(tmp_path, mcmc={"draws": 100}))
    assert "different data" in refusal("compare", mb.path, other.path)


def test_a_run_with_too_few_draws_is_refused(trap_happy, mb):
    short = fit(trap_happy, "mcmc.draws=10", name="short")
    assert "too few draws" in refusal("compare", mb.path, short.path)
