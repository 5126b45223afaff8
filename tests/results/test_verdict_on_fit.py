"""Misfit in abundance, detection and the individual covariates, and the advice on it. Simulated data."""

import re

import numpy as np
import pytest
from verdict_studies import failed, simulated_animals, simulated_plots

import bugsda

DCM = {"abundance": {"formula": "trt", "family": "dcm"}}
DCM_WITH_CV = DCM | {"priors": {"a": "cv_halfcauchy(1)"}}


def test_too_many_empty_strata_fail_though_the_papers_check_passes(fit):
    run = fit("dcm_check_zero_inflated")
    assert "19 of the 40 strata caught nothing" in failed(run)["abundance_fit"]
    assert run.bayesian_p > 0.4


def test_few_plots_show_their_empty_ones(tmp_path):
    config = simulated_plots(tmp_path, N=[0, 0, 0, 0, 28, 33, 25, 36, 30, 24, 38, 29], p=0.4, **DCM_WITH_CV)
    assert "4 of the 12 strata caught nothing" in failed(bugsda.fit(config))["abundance_fit"]


def test_one_stratum_that_drives_an_effect_is_named(tmp_path):
    config = simulated_plots(tmp_path, N=[18, 25, 22, 16, 20, 170, 24, 19, 15, 21, 23, 17], p=0.4, **DCM)
    assert re.search(r"Stratum '5' caught 1\d\d .* beta\[trt=control\]", failed(bugsda.fit(config))["abundance_fit"])


def test_two_odd_strata_do_not_hide_each_other(tmp_path):
    ordinary = np.tile([14, 17, 21, 16], 4)
    config = simulated_plots(tmp_path, N=[140, 15, 150, 19, *ordinary], p=0.4, **DCM_WITH_CV)
    assert "without them beta[trt=control]" in failed(bugsda.fit(config))["abundance_fit"]


def test_detection_that_differs_by_treatment_is_noticed(tmp_path):
    config = simulated_plots(tmp_path, N=np.full(10, 30), p=[0.4, 0.2], abundance={"formula": "trt"})
    assert "Add trt to detection.formula" in failed(bugsda.fit(config))["detection_fit"]
    assert failed(bugsda.fit(config, overrides=["detection.formula=trt"])) == {}


def test_detection_that_differs_among_plots_with_no_term_is_noticed(tmp_path):
    config = simulated_plots(tmp_path, N=np.full(8, 60), p=[0.5, 0.5, 0.15], abundance={"family": "dcm"})
    assert "Add (1 | stratum) to detection.formula" in failed(bugsda.fit(config))["detection_fit"]


@pytest.mark.parametrize(
    ("logit", "detection", "advised"),
    [
        (lambda animals: -1.5 + animals.male, "1", "male"),
        (lambda animals: np.where(animals.male == animals.trt, -1.5 + 1.2, -1.5), "male + trt", "male * trt"),
        (lambda animals: np.where(animals.before, 0, -0.3 - animals.trt), "caught_before", "caught_before * trt"),
    ],
)
def test_detection_that_differs_by_category_or_at_first_capture_is_noticed(tmp_path, logit, detection, advised):
    config = simulated_animals(tmp_path, logit, detection={"formula": detection}, individuals={"covariates": "male"})
    assert f"Add {advised} to detection.formula" in failed(bugsda.fit(config))["detection_fit"]
    assert failed(bugsda.fit(config, overrides=[f"detection.formula={detection} + {advised}"])) == {}


def test_a_removal_study_is_advised_nothing_that_needs_recaptures(fit):
    text = failed(fit("removal_fit_advice"))["detection_fit"]
    assert "effort" in text
    assert not re.search(r"caught_before|individual|adding", text)


def test_a_term_that_the_formula_has_is_not_advised(tmp_path):
    config = simulated_animals(tmp_path, lambda animals: -2 + 4 * animals.male, detection={"formula": "caught_before"})
    text = failed(bugsda.fit(config))["detection_fit"]
    assert "(1 | individual)" in text
    assert "caught_before" not in text


def heavier_are_caught_more(folder, weight):
    """Write a study whose weights have the mean and SD that `weight` gives, and return the config."""
    return simulated_animals(
        folder,
        logit=lambda animals: -1 + 0.15 * (animals.weight - 25),
        weight=weight,
        detection={"formula": "male + scale(weight)"},
        individuals={"formula": "trt"},
    )


@pytest.mark.slow
def test_a_covariate_that_differs_within_a_category_is_noticed(tmp_path):
    config = heavier_are_caught_more(tmp_path, lambda animals: (np.where(animals.male == animals.trt, 22, 25), 3))
    assert 'individuals: {formula: "trt * male"}' in failed(bugsda.fit(config))["covariates"]
    assert failed(bugsda.fit(config, overrides=["individuals.formula=trt * male"])) == {}


@pytest.mark.slow
def test_a_covariate_that_differs_in_its_spread_is_noticed(tmp_path):
    config = heavier_are_caught_more(tmp_path, lambda animals: (25, 2.5 + 3 * animals.trt))
    text = failed(bugsda.fit(config))["covariates"]
    assert "The spread of 'weight' differs with trt" in text
    assert "lognormal" not in text
