"""`simulate`, and design studies."""

import shutil

import numpy as np
import pandas as pd
import pytest
from exact import GRID, GRID_WEIGHTS, history_chance
from helpers import OCCASIONS, STRATA, estimates, invoke, refusal, write_study
from scipy import stats
from simulated_plots import BASE_TRUTH, PLOTS, fit, simulated

import bugsda


def truth_beside(config):
    return pd.read_csv(config.with_name("truth.csv"), index_col=0).value


def test_simulated_histories_have_the_chances_of_the_model(tmp_path):
    truth = {
        "beta[Intercept]": 10,
        "alpha[Intercept]": -0.5,
        "alpha[caught_before]": 0.6,
        "alpha[caught_last]": -0.9,
        "alpha[effort]": 0.5,
        "sigma_detection[individual]": 1,
    }
    detection = {"formula": "caught_before + caught_last + effort + (1 | individual)"}
    config = simulated(tmp_path, truth, STRATA[:1], OCCASIONS[:4], detection=detection)
    y = pd.read_csv(config.with_name("captures.csv")).filter(regex=r"y\d")
    N = truth_beside(config)["N"]
    counts = np.bincount(y.to_numpy() @ [8, 4, 2, 1], minlength=16)  # by history, read as a binary number
    counts[0] += N - len(y)

    def logit_p(k, before, last):
        return -0.5 + 0.6 * before - 0.9 * last + 0.5 * OCCASIONS.effort[k] + GRID

    chances = np.array([history_chance(f"{history:04b}", logit_p) @ GRID_WEIGHTS for history in range(16)])
    assert stats.chisquare(counts, N * chances).pvalue > 0.001
    assert abs(N - np.exp(10)) < 4 * np.exp(5)


DETECTIONS = {
    "covariates": (
        {"formula": "sex + scale(weight)"},
        {
            "alpha[sex=m]": 0.8,
            "alpha[scale(weight)]": 0.5,
            "proportion[sex=f]": 0.7,
            "proportion[sex=m]": 0.3,
            "mean[weight:baseline]": 20,
            "mean[weight:sex=m]": 4,
            "sd[weight]": 3,
        },
    ),
    "classes": (
        {"formula": "1 + (1 | site)", "classes": 2},
        {"alpha[class=2]": 2.5, "proportion[class=2]": 0.4, "sigma_detection[site]": 0.4},
    ),
}


@pytest.fixture(scope="module", params=DETECTIONS)
def fitted_back(request, tmp_path_factory):
    """The names of the true values that were given, and the run on their data, which is in sim/ beside the design."""
    detection, truth = DETECTIONS[request.param]
    truth = truth | {"beta[Intercept]": 2.5, "beta[scale(x)]": 0.4, "alpha[Intercept]": -1}
    abundance = {"formula": "scale(x) + offset(log(area))"}
    folder = tmp_path_factory.mktemp(request.param)
    return list(truth), fit(simulated(folder, truth, detection=detection, abundance=abundance, mcmc={"draws": 300}))


def test_a_simulated_study_fits_back(fitted_back):
    names, run = fitted_back
    table = estimates(run)
    assert set(names) <= set(table.index)
    error_in_sd = (table["mean"] - truth_beside(run.path)).abs() / table["sd"]
    assert error_in_sd[[*names, "N"]].max() < 3.5


def test_a_run_gives_its_means_as_the_truth_of_another_study(fitted_back, tmp_path):
    _, run = fitted_back
    design = run.path.parent.parent / "config.yaml"
    (again,) = bugsda.simulate(design, out=tmp_path, from_run=run, overrides=["truth="])
    assert truth_beside(again)["beta[scale(x)]"] == pytest.approx(estimates(run)["mean"]["beta[scale(x)]"])


def test_a_missing_or_unknown_true_value_is_named(tmp_path):
    said = refusal("simulate", write_study(tmp_path, truth={"beta[Intercpt]": 1, "p": 0.5}), "--out", tmp_path / "sim")
    assert "no value for beta[Intercept]" in said
    assert "Did you mean" in said


@pytest.fixture(scope="module")
def design(tmp_path_factory):
    """The config of a design study, with eight replicates that two workers have fitted in study/ beside it."""
    folder = tmp_path_factory.mktemp("design")
    truth = BASE_TRUTH | {"beta[area]": 0.7}
    config = write_study(folder, None, PLOTS, data={"n_occasions": 5}, abundance={"formula": "area"}, truth=truth)
    invoke("simulate", config, "--fit", "--out", folder / "study", "--replicates", 8, "--jobs", 2)
    return config


def test_a_design_study_finds_a_strong_effect_without_bias(design):
    row = pd.read_csv(design.parent / "study/design_study.csv", index_col=0).loc["beta[area]"]
    assert row.replicates == 8
    assert row.power == 1
    assert abs(row.bias) < 4 * row.bias_se


def test_a_design_study_is_resumable_and_the_same_whatever_the_jobs(design, tmp_path):
    study = ["simulate", design, "--fit", "--out", tmp_path]
    invoke(*study, "--replicates", 3, "--jobs", 1)
    kept = tmp_path / "replicate-0001/result.json"
    written = kept.stat().st_mtime_ns
    (tmp_path / "replicate-0002/result.json").write_text("{")
    invoke(*study, "--replicates", 8, "--jobs", 2)
    assert kept.stat().st_mtime_ns == written
    assert (tmp_path / "design_study.csv").read_bytes() == (design.parent / "study/design_study.csv").read_bytes()


def test_a_design_study_is_not_continued_with_other_settings(design, tmp_path):
    out = shutil.copytree(design.parent / "study", tmp_path / "study")
    said = refusal("simulate", design, "--fit", "--out", out, "--replicates", 8, "--set", "truth.p=0.5")
    assert "other settings" in said


@pytest.mark.slow
@pytest.mark.parametrize("M", ["auto", "none"])
def test_a_dcm_with_a_below_one_and_many_empty_strata_mixes(tmp_path, M):
    strata = pd.DataFrame({"stratum": range(80), "x": np.linspace(-1, 1, 80)})
    truth = BASE_TRUTH | {"beta[x]": 0.5, "a": 0.2}
    sections = {
        "abundance": {"family": "dcm", "formula": "x"},
        "augmentation": {"M": M},
        "mcmc": {"chains": 4, "draws": 2000},
    }
    run = fit(simulated(tmp_path, truth, strata, **sections))
    assert (run.abundance.n == 0).sum() > 30
    assert run.reliable
    a = estimates(run).loc["a"]
    assert a["q2.5"] < 0.3
    assert a["q97.5"] > 0.13
