"""Priors that were meant to be vague and decide the answer, and the advice on them. Simulated data."""

import re

import pandas as pd
import pytest
import yaml
from helpers import estimates, invoke
from verdict_studies import FAULTS, failed, first_warning, simulated_animals

YEAR = FAULTS / "uncentred_year/config.yaml"


@pytest.mark.parametrize("case", ["uncentred_year", "uncentred_body_length"])
def test_check_points_at_uncentred_covariates(case):
    assert re.search(r"write I\(\w+ - \d+\)", invoke("check", FAULTS / case / "config.yaml").stderr)


def test_an_uncentred_covariate_is_caught_under_a_prior_of_the_users_own():
    assert "I(year - 2015)" in first_warning(YEAR, overrides=["priors.beta=normal(0,2)"])


def test_an_uncentred_year_is_caught_in_the_mean_of_an_individual_covariate():
    folder = FAULTS / "weight_differs_by_treatment"
    strata = pd.read_csv(folder / "strata.csv")
    strata["year"] = 2010 + strata.trt * 4 + strata.index % 3
    config = {
        "data": {"captures": folder / "captures.csv", "strata": strata},
        "detection": {"formula": "scale(weight)"},
        "individuals": {"formula": "year"},
    }
    assert "In individuals.formula, write I(year - 2012)" in first_warning(config, form="collapsed")


def test_an_uncentred_year_is_caught_in_the_odds_of_a_category(tmp_path):
    config = simulated_animals(
        tmp_path,
        logit=lambda animals: -0.5,
        male=lambda animals: 0.2 + 0.05 * (animals.year - 2005),
        individuals={"formula": "year", "covariates": "male"},
    )
    assert "In individuals.formula, write I(year - 2010) for year." in first_warning(config)


def test_the_cure_for_an_uncentred_year_covers_its_powers():
    assert "I((year - 2015)^2) for I(year^2)" in first_warning(YEAR, overrides=["abundance.formula=year + I(year^2)"])


@pytest.mark.parametrize(
    "settings",
    [
        ["abundance.formula=trt + trt:year"],
        ["abundance.formula=factor(trt)/year"],
        ["abundance.formula=0 + factor(trt) + year", "priors.beta=normal(0, 2.5)"],
        ["abundance.formula=trt * year", "priors.beta=normal(0, 2.5)", "augmentation.M=auto"],
        ["priors.beta[Intercept]=normal(3, 10)"],
    ],
)
def test_an_uncentred_year_is_caught_in_any_term_and_under_any_prior(tmp_path, settings):
    strata = tmp_path / "strata.csv"
    pd.read_csv(YEAR.with_name("strata.csv")).assign(trt=[0, 1] * 10).to_csv(strata, index=False)
    assert "write I(year - 2015) for year" in first_warning(YEAR, overrides=[f"data.strata={strata}", *settings])


@pytest.fixture(scope="module")
def inits_prior_on_a(tmp_path_factory):
    folder = tmp_path_factory.mktemp("init")
    invoke("init", folder)
    return yaml.safe_load((folder / "config.yaml").read_text())["priors"]["a"]


def test_the_default_prior_on_a_is_named_and_init_writes_a_better_one(fit, inits_prior_on_a):
    assert f"a: {inits_prior_on_a}" in failed(fit("dcm_a_prior"))["priors"]
    assert failed(fit("dcm_a_prior", f"priors.a={inits_prior_on_a}")) == {}


def test_the_check_foresees_an_effects_sd_under_the_prior_on_a_that_it_advises(fit, inits_prior_on_a):
    foreseen = re.search(r"would be about \S+ \(SD (?P<sd>\S+)\)", failed(fit("dcm_a_prior"))["priors"])
    cured = fit("dcm_a_prior", f"priors.a={inits_prior_on_a}")
    assert estimates(cured).sd["beta[trt]"] == pytest.approx(float(foreseen["sd"]), rel=0.1)


def test_an_offset_in_square_metres_gets_advice_on_the_intercept_and_on_a(fit):
    text = failed(fit("dcm_offset_units"))["priors"]
    assert '"beta[Intercept]": "normal(0, 1000)"' in text
    assert "cv_halfcauchy(1)" in text


def test_with_the_advised_priors_the_unit_of_area_does_not_matter(fit):
    cure = ["priors.beta[Intercept]=normal(0, 1000)", "priors.a=cv_halfcauchy(1)"]
    in_m2 = fit("dcm_offset_units", *cure, "abundance.formula=trt + offset(log(m2))")
    in_ha = fit("dcm_offset_units", *cure, "abundance.formula=trt + offset(log(ha))")
    assert estimates(in_m2).sd["beta[trt]"] == pytest.approx(estimates(in_ha).sd["beta[trt]"], rel=0.07)
    assert "priors" not in failed(in_m2)
