"""Simulated studies on which the default model misleads: the verdict says so, and its advice works."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import ANIMALS, ROOT, estimates, invoke, write_study

import bugsda

FAULTS = ROOT / "tests/fixtures/model-faults"
CHECKS = ["convergence", "ceiling", "quadrature", "abundance_fit", "detection_fit", "data", "priors", "covariates"]


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    runs = {}

    def fit(case, *overrides):
        if (case, overrides) not in runs:
            out, settings = tmp_path_factory.mktemp(case), ["output.report=false", *overrides]
            runs[case, overrides] = bugsda.fit(FAULTS / case / "config.yaml", out=out, overrides=settings, quiet=True)
        return runs[case, overrides]

    return fit


def failed(run):
    findings = json.loads((run.path / "run.json").read_text())["findings"]
    assert [finding["check"] for finding in findings] == CHECKS
    return {finding["check"]: finding["text"] for finding in findings if finding["status"] == "no"}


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


def test_the_last_line_names_failed_checks_and_strict_ignores_them(fit):
    run = fit("uncentred_year")
    last = invoke("summary", run.path, "--strict").output.splitlines()[-1]
    assert last.startswith("Converged, but this check FAILED: priors.")
    assert "failed the check priors" in bugsda.predict(run, pd.DataFrame({"year": [2015]})).warnings[0]


@pytest.mark.parametrize("case", ["uncentred_year", "uncentred_body_length"])
def test_check_points_at_uncentred_covariates(case):
    assert re.search(r"write I\(\w+ - \d+\)", invoke("check", FAULTS / case / "config.yaml").stderr)


def test_an_uncentred_covariate_is_caught_under_a_prior_of_the_users_own_and_in_individuals(tmp_path):
    assert (
        "I(year - 2015)"
        in bugsda.check(FAULTS / "uncentred_year/config.yaml", overrides=["priors.beta=normal(0,2)"])[1][0]
    )
    folder = FAULTS / "weight_differs_by_treatment"
    strata = pd.read_csv(folder / "strata.csv").assign(year=lambda s: 2010 + s.trt * 4 + s.index % 3)
    config = {
        "data": {"captures": folder / "captures.csv", "strata": strata},
        "detection": {"formula": "scale(weight)"},
    }
    warnings = bugsda.check(config | {"individuals": {"formula": "year"}}, form="collapsed")[1]
    assert "In individuals.formula, write I(year - 2012)" in warnings[0]


def test_compare_prefers_the_covariates_true_distribution(fit):
    for case, cure in (
        ("weight_differs_by_treatment", "individuals.formula=trt"),
        ("skewed_covariate", "individuals.lognormal=[weight]"),
    ):
        table = bugsda.compare(fit(case), fit(case, cure)).table
        assert table.run[0] == fit(case, cure).name and table.elpd_diff[1] < -4 * table.dse[1]


def test_the_default_prior_on_a_is_named_and_init_writes_a_better_one(fit, tmp_path):
    invoke("init", tmp_path)
    better = yaml.safe_load((tmp_path / "config.yaml").read_text())["priors"]["a"]
    default, cured = fit("dcm_a_prior"), fit("dcm_a_prior", f"priors.a={better}")
    assert f"a: {better}" in failed(default)["priors"] and failed(cured) == {}
    # The check's approximation against the fit that it advises.
    foreseen = float(re.search(r"would be about \S+ \(SD (\S+)\)", failed(default)["priors"])[1])
    assert estimates(cured).sd["beta[trt]"] == pytest.approx(foreseen, rel=0.1)


def test_with_the_advised_priors_the_unit_of_area_does_not_matter(fit):
    text = failed(fit("dcm_offset_units"))["priors"]
    assert '"beta[Intercept]": "normal(0, 1000)"' in text and "cv_halfcauchy(1)" in text
    cure = ["priors.beta[Intercept]=normal(0, 1000)", "priors.a=cv_halfcauchy(1)"]
    m2, ha = (fit("dcm_offset_units", *cure, f"abundance.formula=trt + offset(log({unit}))") for unit in ("m2", "ha"))
    assert estimates(m2).sd["beta[trt]"] == pytest.approx(estimates(ha).sd["beta[trt]"], rel=0.07)
    assert "priors" not in failed(m2)


@pytest.mark.parametrize("M", ["auto", "none", "300"])
def test_catches_that_do_not_fall_leave_n_unbounded(fit, M):
    run = fit("failed_depletion", f"augmentation.M={M}")
    assert "cannot bound N" in failed(run)["ceiling"] and not run.reliable


def test_a_prior_from_another_study_bounds_n(fit):
    assert fit("failed_depletion", "priors.p=beta(20, 60)").reliable


@pytest.mark.parametrize(("last", "bounded"), [("2", True), ("22", False)])
def test_one_group_can_leave_n_unbounded(tmp_path, last, bounded):
    counts = pd.DataFrame({"stratum": ["a", "b"], "pass1": [200, 20], "pass2": [80, 10], "pass3": [30, last]})
    sections = {"abundance": {"formula": "site"}, "detection": {"formula": "site"}, "augmentation": {"M": "none"}}
    run = bugsda.fit(write_study(tmp_path, counts, counts[["stratum"]].assign(site=["n", "s"]), **sections), quiet=True)
    assert ("ceiling" not in failed(run)) == bounded


def test_too_many_empty_strata_fail_though_the_papers_check_passes(fit):
    run = fit("dcm_check_zero_inflated")
    assert "19 of the 40 strata caught nothing" in failed(run)["abundance_fit"] and run.bayesian_p > 0.4


def simulated_plots(folder, N, p, **sections):
    rng, stratum = np.random.default_rng(0), np.repeat(np.arange(len(N)), N)
    y = rng.random((len(stratum), 5)) < np.resize(p, len(N))[stratum, None]
    animals = pd.DataFrame(1 * y, columns=[f"y{k}" for k in range(1, 6)]).assign(stratum=stratum)[y.any(axis=1)]
    strata = pd.DataFrame({"stratum": range(len(N)), "trt": np.resize(["control", "burnt"], len(N))})
    return write_study(folder, animals, strata, augmentation={"M": "none"}, **sections)


def test_one_stratum_that_drives_an_effect_is_named(tmp_path):
    N = [18, 25, 22, 16, 20, 170, 24, 19, 15, 21, 23, 17]
    config = simulated_plots(tmp_path, N, 0.4, abundance={"formula": "trt", "family": "dcm"})
    assert re.search(r"Stratum '5' caught 1\d\d .* beta\[trt=control\]", failed(bugsda.fit(config))["abundance_fit"])


def test_two_odd_strata_do_not_hide_each_other_and_few_plots_show_their_empty_ones(tmp_path):
    dcm = {"abundance": {"formula": "trt", "family": "dcm"}, "priors": {"a": "cv_halfcauchy(1)"}}
    pair = simulated_plots(tmp_path / "pair", [140, 15, 150, 19, *[14, 17, 21, 16] * 4], 0.4, **dcm)
    assert "without them beta[trt=control]" in failed(bugsda.fit(pair))["abundance_fit"]
    empty = simulated_plots(tmp_path / "empty", [0, 0, 0, 0, 28, 33, 25, 36, 30, 24, 38, 29], 0.4, **dcm)
    assert "4 of the 12 strata caught nothing" in failed(bugsda.fit(empty))["abundance_fit"]


def test_detection_that_differs_by_treatment_is_noticed(tmp_path):
    config = simulated_plots(tmp_path, [30] * 10, [0.4, 0.2], abundance={"formula": "trt"})
    assert "Add trt to detection.formula" in failed(bugsda.fit(config))["detection_fit"]
    assert failed(bugsda.fit(config, overrides=["detection.formula=trt"])) == {}


def simulated_animals(folder, logit, weight=None, male=0.5, **sections):
    """60 animals on each of 12 plots. The functions take the table of animals, which has `before` for a recapture."""
    rng, strata = (
        np.random.default_rng(1),
        pd.DataFrame({"stratum": range(12), "trt": [0, 1] * 6, "year": range(2005, 2017)}),
    )
    i = strata.loc[strata.index.repeat(60)].assign(before=False)
    i["male"] = 1 * (rng.random(len(i)) < (male(i) if callable(male) else male))
    i["weight"] = rng.normal(*weight(i), len(i)) if weight else 0
    for k in range(5):
        i[f"y{k + 1}"] = 1 * (rng.logistic(size=len(i)) < logit(i))
        i["before"] |= i[f"y{k + 1}"] == 1
    animals = i[i.before].drop(columns=["before", "trt", "year"])
    return write_study(folder, animals, strata, abundance={"formula": "trt"}, augmentation={"M": "none"}, **sections)


@pytest.mark.parametrize(
    ("logit", "detection", "advised"),
    [
        (lambda i: -1.5 + i.male, "1", "male"),
        (lambda i: -1.5 + 1.2 * (i.male == i.trt), "male + trt", "male * trt"),
        (lambda i: np.where(i.before, 0, -0.3 - i.trt), "caught_before", "caught_before * trt"),
    ],
)
def test_detection_that_differs_by_category_or_at_first_capture_is_noticed(tmp_path, logit, detection, advised):
    config = simulated_animals(tmp_path, logit, detection={"formula": detection}, individuals={"covariates": "male"})
    assert f"Add {advised} to detection.formula" in failed(bugsda.fit(config))["detection_fit"]
    assert failed(bugsda.fit(config, overrides=[f"detection.formula={detection} + {advised}"])) == {}


@pytest.mark.slow
def test_a_covariate_that_differs_within_a_category_or_in_its_spread_is_noticed(tmp_path):
    sections = {"detection": {"formula": "male + scale(weight)"}, "individuals": {"formula": "trt"}}
    logit = lambda i: -1 + 0.15 * (i.weight - 25)  # noqa: E731
    config = simulated_animals(tmp_path / "a", logit, lambda i: (25 - 3 * (i.male == i.trt), 3), **sections)
    assert 'individuals: {formula: "trt * male"}' in failed(bugsda.fit(config))["covariates"]
    assert failed(bugsda.fit(config, overrides=["individuals.formula=trt * male"])) == {}
    config = simulated_animals(tmp_path / "b", logit, lambda i: (25, 2.5 + 3 * i.trt), **sections)
    text = failed(bugsda.fit(config))["covariates"]
    assert "The spread of 'weight' differs with trt" in text and "lognormal" not in text


def test_the_cure_for_an_uncentred_year_covers_odds_and_powers(tmp_path):
    section = {"formula": "year", "covariates": "male"}
    config = simulated_animals(
        tmp_path, lambda i: -0.5, male=lambda i: 0.2 + 0.05 * (i.year - 2005), individuals=section
    )
    assert "In individuals.formula, write I(year - 2010) for year." in bugsda.check(config)[1][0]
    squared = bugsda.check(FAULTS / "uncentred_year/config.yaml", overrides=["abundance.formula=year + I(year^2)"])[1]
    assert "I((year - 2015)^2) for I(year^2)" in squared[0]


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
    folder = FAULTS / "uncentred_year"
    pd.read_csv(folder / "strata.csv").assign(trt=[0, 1] * 10).to_csv(tmp_path / "strata.csv", index=False)
    warnings = bugsda.check(folder / "config.yaml", overrides=[f"data.strata={tmp_path / 'strata.csv'}", *settings])[1]
    assert "write I(year - 2015) for year" in warnings[0]


def test_detection_that_differs_among_plots_with_no_term_is_noticed(tmp_path):
    config = simulated_plots(tmp_path, [60] * 8, [0.5, 0.5, 0.15], abundance={"family": "dcm"})
    assert "Add (1 | stratum) to detection.formula" in failed(bugsda.fit(config))["detection_fit"]


def test_advice_names_only_what_the_run_could_use(fit, tmp_path):
    text = failed(fit("removal_fit_advice"))["detection_fit"]
    assert "effort" in text and not re.search(r"caught_before|individual|adding", text)
    config = simulated_animals(tmp_path, lambda i: -2 + 4 * i.male, detection={"formula": "caught_before"})
    text = failed(bugsda.fit(config))["detection_fit"]
    assert "(1 | individual)" in text and "caught_before" not in text


def test_a_doubt_about_the_data_is_a_finding_and_is_said_once(tmp_path):
    run = bugsda.fit(write_study(tmp_path, ANIMALS.assign(species=["a", "b"] * 8)), quiet=True)
    assert "pooled" in failed(run)["data"] and sum("pooled" in warning for warning in run.warnings) == 1


def test_predict_undoes_the_narrowing_by_m(fit):
    table = bugsda.predict(fit("finite_M_predict"), FAULTS / "finite_M_predict/new.csv").table
    assert table.expected_sd.tolist() == pytest.approx([2.43, 3.13], rel=0.04) and not table.unstable_mean.any()


def test_predict_keeps_an_informative_prior_on_the_level(fit):
    runs = (
        fit("finite_M_predict", "priors.beta[Intercept]=normal(3.5, 0.04)", f"augmentation.M={M}", "mcmc.draws=10000")
        for M in (700, "none")
    )
    finite, none = (bugsda.predict(run, FAULTS / "finite_M_predict/new.csv").table for run in runs)
    assert finite.expected_sd.tolist() == pytest.approx(none.expected_sd.tolist(), rel=0.025)
    assert finite.expected_mean.tolist() == pytest.approx(none.expected_mean.tolist(), rel=0.01)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_new_sites_unstable_mean_is_flagged_and_the_median_leads(fit, seed, tmp_path):
    run, new = fit("predict_new_site_mean"), FAULTS / "predict_new_site_mean/new.csv"
    said = invoke("predict", run.path, new, "--seed", seed, "--out", tmp_path / "p.csv")
    table = pd.read_csv(tmp_path / "p.csv")
    assert table.unstable_mean.tolist() == [False, True] and table.expected_q50[1] == pytest.approx(12.6, rel=0.05)
    assert said.stdout.split()[:2] == ["stratum", "expected_q50"] and "unstable for 2" in said.stderr
    assert list(table)[:2] == ["stratum", "expected_mean"]


def test_a_logical_without_an_intercept_has_two_coefficients(fit):
    run = fit("logical_without_intercept")
    assert run.summary.parameter.str.startswith("beta").sum() == 2 and abs(estimates(run)["mean"]["N"] - 118) < 1


def test_two_classes_mix_on_data_with_none(fit):
    run = fit("two_classes_stuck")
    for name, (mean, sd) in {"N": (133.0, 49.0), "alpha[Intercept]": (-2.40, 2.23)}.items():
        row = estimates(run).loc[name]
        assert abs(row["mean"] - mean) < 4 * row.mcse_mean and row.sd == pytest.approx(sd, rel=0.2)
    assert run.converged and "almost never caught" in failed(run)["priors"]


@pytest.mark.slow
def test_the_augmented_dcm_mixes_on_mostly_empty_strata(fit):
    run = fit("dcm_augmented_sparse")
    assert failed(run) == {} and estimates(run)["mean"]["a"] == pytest.approx(0.030, abs=0.003)


def test_open_draws_go_on_until_converged_and_given_ones_do_not(tmp_path):
    slow = ["fit", FAULTS / "two_classes_stuck/config.yaml", "--set", "mcmc.chains=2", "--set", "output.report=false"]
    said, run = invoke(*slow, "--out", tmp_path / "run"), bugsda.Run(tmp_path / "run")
    assert run.converged and run.record["draws"] > 2000 and run.record["stopped_by"] == "criteria"
    assert "at most 40,000 draws" in said.stderr and re.search(r"should take about \d+ s", said.stderr)
    assert "Reusing" in invoke(*slow, "--out", run.path).stderr
    assert "NOT CONVERGED" in invoke(*slow, "--out", run.path, "--set", "mcmc.draws=2000").stdout
    for chain in (1, 2):  # a script that runs each chain and then merges them still ends with its tables
        invoke(*slow, "--chain", chain, "--out", tmp_path / "apart")
    assert "NOT CONVERGED" in invoke("merge", tmp_path / "apart").stdout
