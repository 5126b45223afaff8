"""The `individuals` section: its posterior in every form, abundance by category, and the later commands."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from exact import GRID, GRID_WEIGHTS, history_chance, padded_model, posterior
from helpers import ANIMALS, STRATA, assert_agrees_exactly, estimates, invoke, refusal, write_study
from scipy import stats
from scipy.special import expit, logit

import bugsda
from bugsda.config import load_config
from bugsda.draws import thinned
from bugsda.results.pointwise import Pointwise
from bugsda.tasks.job import checked_model

M = 40
ROWS = {row.stratum: row for row in STRATA.itertuples()}
MASSES = ANIMALS.assign(
    weight=np.exp(ANIMALS.weight.replace("NA", np.nan).astype(float) / 2).astype(object).fillna("NA")
)
UNIT = stats.norm()


class Case(NamedTuple):
    """A model of sex and weight."""

    animals: pd.DataFrame
    individuals: dict  # the section of the config
    detection: str
    label: str  # what weight is called in its parameters' names


LOGNORMAL = "lognormal, linear in detection"
MODELS = {
    "sex and weight on x": Case(ANIMALS, {"formula": "x"}, "sex + weight", "weight"),
    LOGNORMAL: Case(MASSES, {"formula": "x", "lognormal": "weight"}, "sex + weight", "log(weight)"),
    "no effect on detection": Case(ANIMALS, {"formula": "x * sex", "covariates": ["sex", "weight"]}, "1", "weight"),
}


def chance(t, label, animal, sexes="fm"):
    """Return the chance of the animal's history and of what was recorded of it, and that it is one of these sexes."""
    x = ROWS[animal["stratum"]].x
    male = expit(logit(t["proportion[sex=m:baseline]"]) + t["log_odds[sex=m:x]"] * x)
    shares = {"f": 1 - male, "m": male}
    total = 0
    for sex in sexes:
        if animal["sex"] not in (sex, "NA"):
            continue
        mean = weight_mean(t, label, sex == "m", x)
        for density, weight in possible_weights(animal["weight"], label, mean, t[f"sd[{label}]"]):
            linear = logit_p(t, sex, weight)
            total = total + shares[sex] * density * history_chance(animal["ch"], lambda *_, linear=linear: linear)
    return total


def possible_weights(recorded, label, mean, sd):
    """Return pairs of a density and a weight: the recorded one, or else a grid of them."""
    is_logged = label != "weight"
    if recorded != "NA":
        family = stats.lognorm(sd, scale=np.exp(mean)) if is_logged else stats.norm(mean, sd)
        return [(family.pdf(float(recorded)), float(recorded))]
    weights = [np.exp(mean + sd * z) if is_logged else mean + sd * z for z in GRID]
    return list(zip(GRID_WEIGHTS, weights, strict=True))


def logit_p(t, sex, weight):
    if "p" in t:
        return logit(t["p"])
    return t["alpha[Intercept]"] + t["alpha[sex=m]"] * (sex == "m") + t["alpha[weight]"] * weight


def weight_mean(t, label, male, x):
    by_sex = t[f"mean[{label}:sex=m]"] + t.get(f"mean[{label}:x:sex=m]", 0) * x
    return t[f"mean[{label}:baseline]"] + by_sex * male + t[f"mean[{label}:x]"] * x


def unseen(s, ch=None):
    """Return an animal of stratum s with no covariate recorded, which by default was never caught."""
    return {"stratum": s, "ch": ch or "0" * ROWS[s].n_occasions, "sex": "NA", "weight": "NA"}


def exact_model(t, case):
    """Return the log likelihood and the derived quantities, as `exact.posterior` takes them."""
    label = case.label
    records = case.animals.to_dict("records")
    size = {s: np.exp(t["beta[Intercept]"] + t["beta[x]"] * row.x) for s, row in ROWS.items()}
    never = {s: chance(t, label, unseen(s)) for s in ROWS}
    log_likelihood, derived = padded_model(records, size, lambda animal: chance(t, label, animal), never, M)
    pi = {s: size[s] / sum(size.values()) for s in ROWS}
    derived |= population_covariates(t, label, pi)
    derived |= mean_chances(t, label, pi, never)
    for group, strata in {"m": "ABCD", "m:n": "AB", "m:s": "CD"}.items():
        derived[group] = males_in(strata, t, case, size, never)
    return log_likelihood, derived


def population_covariates(t, label, pi):
    male = {s: chance(t, label, unseen(s, "...."), "m") for s in ROWS}
    males = sum(pi[s] * male[s] for s in ROWS)
    return {
        "proportion[sex=m]": males,
        "proportion[sex=f]": 1 - males,
        "proportion[sex=f:baseline]": 1 - t["proportion[sex=m:baseline]"],
        f"mean[{label}]": sum(pi[s] * weight_mean(t, label, male[s], row.x) for s, row in ROWS.items()),
    }


def mean_chances(t, label, pi, never):
    trapped = {s: pi[s] * row.n_occasions for s, row in ROWS.items()}
    return {
        "caught at all": sum(pi[s] * (1 - never[s]) for s in ROWS),
        "capture": sum(trapped[s] * chance(t, label, unseen(s, "1")) for s in ROWS) / sum(trapped.values()),
    }


def males_in(strata, t, case, size, never):
    """Return the mean and variance of the number of males in these strata.

    Each padded row is such a male with one chance, and each caught animal is one with its own.
    """
    label = case.label
    all_zero = 1 - sum(size[s] * (1 - never[s]) for s in ROWS) / M
    of_row = sum(size[s] * chance(t, label, unseen(s), "m") for s in strata) / M / all_zero
    caught = [animal for animal in case.animals.to_dict("records") if animal["stratum"] in strata]
    of_caught = [chance(t, label, animal, "m") / chance(t, label, animal) for animal in caught]
    padding = M - len(case.animals)
    return padding * of_row + sum(of_caught), padding * of_row * (1 - of_row) + sum(q * (1 - q) for q in of_caught)


@cache
def reference(name):
    case = MODELS[name]
    priors = {"beta[Intercept]": stats.norm(1.5, 0.5), "beta[x]": stats.norm(0, 0.5)}
    if case.detection == "1":
        priors["p"] = stats.uniform()
    else:
        priors |= dict.fromkeys(["alpha[Intercept]", "alpha[sex=m]", "alpha[weight]"], UNIT)
    terms = ["baseline", "sex=m", "x"]
    if "*" in case.individuals["formula"]:
        terms.append("x:sex=m")
    priors |= {f"mean[{case.label}:{term}]": UNIT for term in terms}
    priors["proportion[sex=m:baseline]"] = stats.uniform()
    priors["log_odds[sex=m:x]"] = UNIT
    priors[f"sd[{case.label}]"] = stats.uniform(0.3, 1.2)
    return posterior(priors, lambda t: exact_model(t, case), draws=30_000)


def fit(folder, name, form="collapsed", draws=2000):
    case = MODELS[name]
    priors = {"beta[Intercept]": "normal(1.5, 0.5)", "beta": "normal(0, 0.5)", "sd": "uniform(0.3, 1.5)"}
    priors |= {"mean": "normal(0, 1)", "log_odds": "normal(0, 1)"}
    if case.detection != "1":
        priors["alpha"] = "normal(0, 1)"
    config = write_study(
        folder,
        case.animals,
        abundance={"formula": "x", "totals": ["site"]},
        detection={"formula": case.detection},
        individuals=case.individuals,
        augmentation={"form": form, "M": M},
        priors=priors,
        mcmc={"draws": draws},
    )
    return bugsda.fit(config, quiet=True)


def _fits():
    for name in MODELS:
        yield pytest.param((name, "collapsed"), id=f"{name}-collapsed")
        for form in ("augmented", "joint"):
            yield pytest.param((name, form), id=f"{name}-{form}", marks=pytest.mark.slow)


@pytest.fixture(scope="module", params=list(_fits()))
def fitted(request, tmp_path_factory):
    """A run, and the exact posterior of its model."""
    name, form = request.param
    run = fit(tmp_path_factory.mktemp("individuals"), name, form, draws=2000 if form == "collapsed" else 5000)
    return run, reference(name)


def test_the_posterior_is_exact(fitted):
    run, exact = fitted
    assert_agrees_exactly(run, exact)


def test_the_numbers_in_each_category_are_exact(fitted):
    run, exact = fitted
    categories = pd.read_csv(run.path / "categories.csv", index_col="level")
    assert categories.n.to_dict() == {"f": 7, "m": 7, "f:n": 6, "f:s": 1, "m:n": 6, "m:s": 1}
    assert categories["mean"][["f", "m"]].sum() == pytest.approx(estimates(run)["mean"]["N"])
    for level, row in categories.loc[["m", "m:n", "m:s"]].iterrows():
        mean, sd, error = exact[level]
        assert abs(row["mean"] - mean) < 4 * np.hypot(row.mcse_mean, error)
        assert row.sd == pytest.approx(sd, rel=0.15)


def test_the_mean_chances_of_capture_are_exact(fitted):
    run, exact = fitted
    chances = run.detection.query("group == 'all'").set_index("chance")
    ess = min(run.summary.ess_bulk.min(), 400)
    for what in ("capture", "caught at all"):
        mean, sd, error = exact[what]
        assert abs(chances["mean"][what] - mean) < 4 * np.hypot(sd / ess**0.5, error)


def test_capture_and_recapture_are_those_of_the_coefficients(tmp_path):
    run = bugsda.fit(write_study(tmp_path, detection={"formula": "site + caught_before"}), quiet=True)
    base, south, before = run.posterior["alpha"].to_numpy().reshape(-1, 3).T
    table = pd.read_csv(run.path / "detection.csv", index_col=["chance", "group"])["mean"]
    assert table["capture", "site=s"] == pytest.approx(expit(base + south).mean())
    assert table["recapture", "site=n"] == pytest.approx(expit(base + before).mean())
    assert table["caught at all", "site=n"] == pytest.approx(1 - (expit(-base) ** 4).mean())


@pytest.fixture(scope="module")
def lognormal(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("lognormal"), LOGNORMAL, draws=300)


def test_compare_scores_each_stratums_animals_with_their_covariates(lognormal):
    label = MODELS[LOGNORMAL].label
    theta = thinned(lognormal.draws.theta, 3)
    t = thinned(lognormal.draws.parameters, 3)
    scores = Pointwise(lognormal.model, lognormal.likelihood, ["sex", "weight"]).strata(theta)
    for at, (s, row) in enumerate(ROWS.items()):
        detected = 1 - chance(t, label, unseen(s))
        records = MASSES[MASSES.stratum == s].to_dict("records")
        count = stats.poisson.logpmf(len(records), np.exp(t["beta[Intercept]"] + t["beta[x]"] * row.x) * detected)
        exact = count + sum(np.log(chance(t, label, animal) / detected) for animal in records)
        assert scores[:, at] == pytest.approx(exact, abs=0.02)


def test_predict_splits_abundance_by_category(lognormal, tmp_path):
    (tmp_path / "new.csv").write_text("stratum,x\nlow,-1\nhigh,1\n")
    invoke("predict", lognormal.path, tmp_path / "new.csv", "--out", tmp_path / "p.csv")
    table = pd.read_csv(tmp_path / "p_individuals.csv", index_col=["stratum", "quantity"])["mean"]["high"]
    t = lognormal.draws.parameters
    prediction = bugsda.predict(lognormal, tmp_path / "new.csv")
    male = expit(logit(t["proportion[sex=m:baseline]"]) + t["log_odds[sex=m:x]"])
    assert table["expected[sex=m]"] == pytest.approx((prediction.expected[:, 1] * male).mean())
    assert table["realised[sex=m]"] + table["realised[sex=f]"] == pytest.approx(prediction.realised[:, 1].mean())
    assert table["mean[log(weight)]"] == pytest.approx(weight_mean(t, "log(weight)", male, 1).mean())


def test_totals_by_a_category_are_the_same_draws_however_they_are_asked_for(lognormal):
    asked = lognormal.totals(["site", "SEX"]).set_index("level")["mean"]
    assert asked["s:m"] == lognormal.categories.set_index("level")["mean"]["m:s"]


@pytest.fixture(scope="module")
def treated(tmp_path_factory):
    """The config of simulated data whose truth gives sex and weight by their values in the whole population."""
    folder = tmp_path_factory.mktemp("treated")
    strata = pd.DataFrame({"stratum": range(4), "trt": [False, True, False, True]})
    truth = {"beta[Intercept]": 8, "beta[trt]": -1, "p": 0.9}
    truth |= {"proportion[sex=f]": 0.7, "proportion[sex=m]": 0.3, "mean[weight]": 20, "sd[weight]": 3}
    truth |= {"mean[weight:trt]": -5, "log_odds[sex=m:trt]": 1}
    formulas = {"abundance": {"formula": "trt"}, "individuals": {"formula": "trt"}}
    design = write_study(folder, None, strata, data={"n_occasions": 5}, truth=truth, **formulas)
    return bugsda.simulate(design, out=folder / "sim")[0]


@pytest.mark.slow
def test_truth_declares_covariates_by_their_population_values(treated):
    animals = pd.read_csv(treated.with_name("captures.csv"))
    trt = animals.stratum % 2
    is_male = animals.sex == "m"
    males = is_male.groupby(trt).mean()
    weight = animals.weight.groupby(trt).mean()
    # About 8,000 animals, a quarter of them treated: the tolerances are 4 standard errors.
    assert is_male.mean() == pytest.approx(0.3, abs=0.02)
    assert abs(animals.weight.mean() - 20) < 0.17
    assert logit(males[1]) - logit(males[0]) == pytest.approx(1, abs=0.22)
    assert abs(weight[1] - weight[0] + 5) < 0.3


@pytest.mark.slow
def test_a_logical_column_of_the_strata_is_written_as_r_writes_it(treated):
    assert "TRUE" in treated.with_name("strata.csv").read_text()


@pytest.mark.slow
def test_a_truth_from_a_run_has_its_covariates_baselines_and_effects(treated, tmp_path):
    run = bugsda.fit(treated, out=tmp_path / "run", overrides=["mcmc.draws=200"], quiet=True)
    again = bugsda.simulate(treated, out=tmp_path / "again", from_run=run)[0]
    values = pd.read_csv(again.with_name("truth.csv"), index_col=0).value
    for name in ("mean[weight:baseline]", "log_odds[sex=m:trt]", "proportion[sex=m:baseline]"):
        assert values[name] == pytest.approx(estimates(run)["mean"][name])


@pytest.fixture
def manuals_design(tmp_path):
    """The manual's truth, with sex and weight in detection."""
    truth = {"proportion[sex=f]": 0.5, "proportion[sex=m]": 0.5, "mean[weight]": 20, "sd[weight]": 3}
    truth |= {"beta[Intercept]": 3, "alpha[Intercept]": 0, "alpha[sex=m]": 0.5, "alpha[scale(weight)]": 0.5}
    return write_study(tmp_path, None, detection={"formula": "sex + scale(weight)"}, truth=truth)


def test_an_effect_on_a_mean_that_the_truth_leaves_out_is_zero(manuals_design, tmp_path):
    written = bugsda.simulate(manuals_design, out=tmp_path / "sim")[0]
    values = pd.read_csv(written.with_name("truth.csv"), index_col=0).value
    assert values[["mean[weight]", "mean[weight:baseline]", "mean[weight:sex=m]"]].tolist() == [20, 20, 0]


def test_a_truth_with_both_a_mean_and_its_baseline_is_refused(manuals_design, tmp_path):
    both = ["--set", "truth.mean[weight:baseline]=18"]
    assert "Keep one" in refusal("simulate", manuals_design, "--out", tmp_path / "other", *both)


def test_a_term_that_no_record_informs_is_named(tmp_path):
    animals = ANIMALS.assign(sex=ANIMALS.sex.where(ANIMALS.stratum != "C", "NA"))
    config = write_study(tmp_path, animals, detection={"formula": "sex + weight"}, individuals={"formula": "site"})
    _, (warning,) = bugsda.check(config)
    assert "'sex' was recorded in too few strata to show the effect of 'site=s'" in warning


@pytest.fixture
def with_age(tmp_path):
    """A config in which age is a number in detection, and a category by which the strata's effects differ."""
    animals = ANIMALS.assign(age=np.tile([1, 2, 3, 3], 4))
    section = {"covariates": "factor(age)", "formula": "(x + site) * age"}
    return write_study(tmp_path, animals, detection={"formula": "age + weight"}, individuals=section)


def test_a_category_that_is_numbers_is_still_a_number_in_detection(with_age):
    model = checked_model(load_config(with_age))
    assert model.regressions["alpha"].names == ["Intercept", "age", "weight"]


def test_the_strata_s_effects_on_a_mean_can_differ_by_category(with_age):
    individuals = checked_model(load_config(with_age)).individuals
    assert individuals.mean_terms[4:] == ["x:age=2", "x:age=3", "site=s:age=2", "site=s:age=3"]
    # Stratum D has x = 1.5 and is in the south.
    oldest_in_D = 3 * individuals.settings.of_stratum[3] + 2
    assert individuals.mean_design[oldest_in_D].tolist() == [1, 0, 1, 1.5, 1, 0, 1.5, 0, 1]


def test_an_interaction_with_a_category_needs_its_main_effect(with_age):
    assert "write * in place of" in refusal("check", with_age, "--set", "individuals.formula=x:age")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("individuals.lognormal=weight", "line 2, column 'weight': '-1.1' is not positive"),
        ("individuals.lognormal=sex", "holds categories"),
        ("individuals.lognormal=wieght", "Did you mean 'weight'?"),
        ("individuals.covariates=site", "describes the strata"),
        ("individuals.formula=sex", "name it in individuals.covariates"),
        ("individuals.formula=(1|site)", "no offset or random effect"),
        ("individuals.formula=x+I(2*x)", "collinear"),
        ("abundance.totals=sex", "individuals: {covariates: [sex]}"),
    ],
)
def test_mistakes_are_named(tmp_path, setting, message):
    assert message in refusal("check", write_study(tmp_path, detection={"formula": "weight"}), "--set", setting)
