"""On simulated studies where the default model misleads, the verdict says so, and its advice works."""

import pandas as pd
import pytest
from helpers import ANIMALS, estimates, invoke, write_study
from verdict_studies import failed

import bugsda


@pytest.mark.parametrize(
    ("case", "check", "advice", "cure", "name", "right"),
    [
        (
            "weight_differs_by_treatment",
            "covariates",
            "individuals: {formula: trt}",
            "individuals.formula=trt",
            "beta[trt]",
            [-0.13, -0.35, 0.10],
        ),
        (
            "skewed_covariate",
            "covariates",
            "individuals: {lognormal: [weight]}",
            "individuals.lognormal=[weight]",
            "N",
            [897, 784, 1037],
        ),
        (
            "uncentred_year",
            "priors",
            "I(year - 2015)",
            "abundance.formula=I(year - 2015)",
            "beta[I(year-2015)]",
            [-0.098, -0.129, -0.066],
        ),
        (
            "uncentred_body_length",
            "priors",
            "I(length - 182)",
            "detection.formula=I(length - 182)",
            "N",
            [220, 190, 267],
        ),
    ],
)
def test_a_misleading_model_fails_its_check_and_the_advice_puts_it_right(fit, case, check, advice, cure, name, right):
    assert advice in failed(fit(case))[check]
    cured = estimates(fit(case, cure)).loc[name]
    # With an ESS of 2,000 here and in the reference, a 2.5% quantile has a standard error of 0.085 SD.
    assert cured[["mean", "q2.5", "q97.5"]].tolist() == pytest.approx(right, abs=4 * 0.085 * cured.sd)
    assert failed(fit(case, cure)) == {}


@pytest.mark.parametrize(
    ("case", "cure"),
    [
        ("weight_differs_by_treatment", "individuals.formula=trt"),
        ("skewed_covariate", "individuals.lognormal=[weight]"),
    ],
)
def test_compare_prefers_the_covariates_true_distribution(fit, case, cure):
    cured = fit(case, cure)
    table = bugsda.compare(fit(case), cured).table
    assert table.run[0] == cured.name
    assert table.elpd_diff[1] < -4 * table.dse[1]


def test_the_last_line_names_failed_checks_and_strict_ignores_them(fit):
    last = invoke("summary", fit("uncentred_year").path, "--strict").output.splitlines()[-1]
    assert last.startswith("Converged, but this check FAILED: priors.")


def test_predict_warns_of_a_failed_check(fit):
    prediction = bugsda.predict(fit("uncentred_year"), pd.DataFrame({"year": [2015]}))
    assert "failed the check priors" in prediction.warnings[0]


def test_a_doubt_about_the_data_is_a_finding_and_is_said_once(tmp_path):
    run = bugsda.fit(write_study(tmp_path, ANIMALS.assign(species=["a", "b"] * 8)), quiet=True)
    assert "pooled" in failed(run)["data"]
    assert sum("pooled" in warning for warning in run.warnings) == 1


def test_a_logical_without_an_intercept_has_two_coefficients(fit):
    run = fit("logical_without_intercept")
    assert run.summary.parameter.str.startswith("beta").sum() == 2
    assert abs(estimates(run)["mean"]["N"] - 118) < 1
