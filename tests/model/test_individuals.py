"""The `individuals` section: its posterior in every form, abundance by category, and the later commands."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from exact import GRID, GRID_WEIGHTS, history_chance, padded_model, posterior
from helpers import ANIMALS, FORMS, STRATA, assert_agrees_exactly, estimates, invoke, refusal, write_study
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
UNIT, SD = stats.norm(), stats.uniform(0.3, 1.2)
# The animals, the section, detection's formula, and what weight's parameters are called.
MODELS = {
    "sex and weight on x": (ANIMALS, {"formula": "x"}, "sex + weight", "weight"),
    "lognormal, linear in detection": (MASSES, {"formula": "x", "lognormal": "weight"}, "sex + weight", "log(weight)"),
    "no effect on detection": (ANIMALS, {"formula": "x * sex", "covariates": ["sex", "weight"]}, "1", "weight"),
}


def chance(t, name, animal, sexes="fm"):
    """Of the animal's history, and of what was recorded of it."""
    label, x, total = MODELS[name][3], ROWS[animal["stratum"]].x, 0
    male = expit(logit(t["proportion[sex=m:baseline]"]) + t["log_odds[sex=m:x]"] * x)
    for sex in (sex for sex in sexes if animal["sex"] in (sex, "NA")):
        mean, sd = weight_mean(t, label, sex == "m", x), t[f"sd[{label}]"]
        if animal["weight"] == "NA":
            values = [(w, mean + sd * z) for z, w in zip(GRID, GRID_WEIGHTS, strict=True)]
            values = values if label == "weight" else [(w, np.exp(value)) for w, value in values]
        else:
            family = stats.norm(mean, sd) if label == "weight" else stats.lognorm(sd, scale=np.exp(mean))
            values = [(family.pdf(float(animal["weight"])), float(animal["weight"]))]
        for density, weight in values:
            if "p" in t:
                linear = logit(t["p"])
            else:
                linear = t["alpha[Intercept]"] + t["alpha[sex=m]"] * (sex == "m") + t["alpha[weight]"] * weight
            history = history_chance(animal["ch"], lambda *_, linear=linear: linear)
            total = total + (male if sex == "m" else 1 - male) * density * history
    return total


def weight_mean(t, label, male, x):
    by_sex = t[f"mean[{label}:sex=m]"] + t.get(f"mean[{label}:x:sex=m]", 0) * x
    return t[f"mean[{label}:baseline]"] + by_sex * male + t[f"mean[{label}:x]"] * x


def unseen(s, ch=None):
    return {"stratum": s, "ch": ch or "0" * ROWS[s].n_occasions, "sex": "NA", "weight": "NA"}


@cache
def reference(name):
    animals, section, detection, label = MODELS[name]
    records = animals.to_dict("records")

    def model(t):
        size = {s: np.exp(t["beta[Intercept]"] + t["beta[x]"] * row.x) for s, row in ROWS.items()}
        never = {s: chance(t, name, unseen(s)) for s in ROWS}
        log_likelihood, found = padded_model(records, size, lambda animal: chance(t, name, animal), never, M)
        pi = {s: size[s] / sum(size.values()) for s in ROWS}
        male = {s: chance(t, name, unseen(s, "...."), "m") for s in ROWS}
        found["proportion[sex=m]"] = sum(pi[s] * male[s] for s in ROWS)
        found["proportion[sex=f]"] = 1 - found["proportion[sex=m]"]
        found["proportion[sex=f:baseline]"] = 1 - t["proportion[sex=m:baseline]"]
        found[f"mean[{label}]"] = sum(pi[s] * weight_mean(t, label, male[s], row.x) for s, row in ROWS.items())
        # Each padded row is a male of stratum s with one chance, and each caught animal is a male with its own.
        zero = 1 - sum(size[s] * (1 - never[s]) for s in ROWS) / M
        for group, strata in {"m": "ABCD", "m:n": "AB", "m:s": "CD"}.items():
            row = sum(size[s] * chance(t, name, unseen(s), "m") for s in strata) / M / zero
            caught = [chance(t, name, a, "m") / chance(t, name, a) for a in records if a["stratum"] in strata]
            padding = M - len(records)
            found[group] = (padding * row + sum(caught), padding * row * (1 - row) + sum(q * (1 - q) for q in caught))
        found["caught at all"] = sum(pi[s] * (1 - never[s]) for s in ROWS)
        trapped = {s: pi[s] * row.n_occasions for s, row in ROWS.items()}
        found["capture"] = sum(trapped[s] * chance(t, name, unseen(s, "1")) for s in ROWS) / sum(trapped.values())
        return log_likelihood, found

    priors = {"beta[Intercept]": stats.norm(1.5, 0.5), "beta[x]": stats.norm(0, 0.5)}
    slopes = ["alpha[Intercept]", "alpha[sex=m]", "alpha[weight]"]
    priors |= {"p": stats.uniform()} if detection == "1" else dict.fromkeys(slopes, UNIT)
    priors |= {
        f"mean[{label}:{term}]": UNIT for term in ["baseline", "sex=m", "x", *["x:sex=m"] * ("*" in section["formula"])]
    }
    priors |= {"proportion[sex=m:baseline]": stats.uniform(), "log_odds[sex=m:x]": UNIT, f"sd[{label}]": SD}
    return posterior(priors, model, draws=30_000)


def fit(folder, name, form="collapsed", draws=2000):
    animals, section, detection, _ = MODELS[name]
    priors = {"beta[Intercept]": "normal(1.5, 0.5)", "beta": "normal(0, 0.5)", "sd": "uniform(0.3, 1.5)"}
    priors |= dict.fromkeys(["mean", "log_odds", *["alpha"] * (detection != "1")], "normal(0, 1)")
    config = write_study(
        folder,
        animals,
        abundance={"formula": "x", "totals": ["site"]},
        detection={"formula": detection},
        individuals=section,
        augmentation={"form": form, "M": M},
        priors=priors,
        mcmc={"draws": draws},
    )
    return bugsda.fit(config, quiet=True)


@pytest.mark.parametrize("form", [pytest.param("augmented", marks=pytest.mark.slow), *FORMS[1:]])
@pytest.mark.parametrize("name", MODELS)
def test_posterior_categories_and_chances(tmp_path, name, form):
    run, exact = fit(tmp_path, name, form, 2000 if form == "collapsed" else 5000), reference(name)
    assert_agrees_exactly(run, exact)
    categories = pd.read_csv(run.path / "categories.csv", index_col="level")
    assert categories.n.to_dict() == {"f": 7, "m": 7, "f:n": 6, "f:s": 1, "m:n": 6, "m:s": 1}
    assert categories["mean"][["f", "m"]].sum() == pytest.approx(estimates(run)["mean"]["N"])
    for level, row in categories.loc[["m", "m:n", "m:s"]].iterrows():
        mean, sd, error = exact[level]
        assert abs(row["mean"] - mean) < 4 * np.hypot(row.mcse_mean, error) and row.sd == pytest.approx(sd, rel=0.15)
    chances, ess = run.detection.query("group == 'all'").set_index("chance"), run.summary.ess_bulk.min()
    for what in ("capture", "caught at all"):
        mean, sd, error = exact[what]
        assert abs(chances["mean"][what] - mean) < 4 * np.hypot(sd / min(ess, 400) ** 0.5, error)


def test_capture_and_recapture_are_those_of_the_coefficients(tmp_path):
    run = bugsda.fit(write_study(tmp_path, detection={"formula": "site + caught_before"}), quiet=True)
    base, south, before = run.posterior["alpha"].to_numpy().reshape(-1, 3).T
    table = pd.read_csv(run.path / "detection.csv", index_col=["chance", "group"])["mean"]
    assert table["capture", "site=s"] == pytest.approx(expit(base + south).mean())
    assert table["recapture", "site=n"] == pytest.approx(expit(base + before).mean())
    assert table["caught at all", "site=n"] == pytest.approx(1 - (expit(-base) ** 4).mean())


@pytest.fixture(scope="module")
def lognormal(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("lognormal"), "lognormal, linear in detection", draws=300)


def test_compare_scores_each_stratums_animals_with_their_covariates(lognormal):
    name, theta = "lognormal, linear in detection", thinned(lognormal.draws.theta, 3)
    t = thinned(lognormal.draws.parameters, 3)
    scores = Pointwise(lognormal.model, lognormal.likelihood, ["sex", "weight"]).strata(theta)
    for at, (s, row) in enumerate(ROWS.items()):
        detected, records = 1 - chance(t, name, unseen(s)), MASSES[MASSES.stratum == s].to_dict("records")
        count = stats.poisson.logpmf(len(records), np.exp(t["beta[Intercept]"] + t["beta[x]"] * row.x) * detected)
        exact = count + sum(np.log(chance(t, name, animal) / detected) for animal in records)
        assert scores[:, at] == pytest.approx(exact, abs=0.02)


def test_predict_splits_abundance_by_category(lognormal, tmp_path):
    (tmp_path / "new.csv").write_text("stratum,x\nlow,-1\nhigh,1\n")
    invoke("predict", lognormal.path, tmp_path / "new.csv", "--out", tmp_path / "p.csv")
    table = pd.read_csv(tmp_path / "p_individuals.csv", index_col=["stratum", "quantity"])["mean"]["high"]
    t, prediction = lognormal.draws.parameters, bugsda.predict(lognormal, tmp_path / "new.csv")
    male = expit(logit(t["proportion[sex=m:baseline]"]) + t["log_odds[sex=m:x]"])
    assert table["expected[sex=m]"] == pytest.approx((prediction.expected[:, 1] * male).mean())
    assert table["realised[sex=m]"] + table["realised[sex=f]"] == pytest.approx(prediction.realised[:, 1].mean())
    assert table["mean[log(weight)]"] == pytest.approx(weight_mean(t, "log(weight)", male, 1).mean())


def test_totals_by_a_category_are_the_same_draws_however_they_are_asked_for(lognormal):
    asked = lognormal.totals(["site", "SEX"]).set_index("level")["mean"]
    assert asked["s:m"] == lognormal.categories.set_index("level")["mean"]["m:s"]


def simulated(folder, truth, **sections):
    strata = pd.DataFrame({"stratum": range(4), "trt": [False, True] * 2})
    truth = {"beta[Intercept]": 8, "beta[trt]": -1, "p": 0.9} | truth
    config = write_study(
        folder, None, strata, data={"n_occasions": 5}, abundance={"formula": "trt"}, truth=truth, **sections
    )
    written = bugsda.simulate(config, out=folder / "sim")[0]
    return pd.read_csv(written.with_name("captures.csv")).assign(trt=lambda animals: animals.stratum % 2), written


@pytest.mark.slow
def test_truth_declares_covariates_by_their_population_values(tmp_path):
    truth = {"proportion[sex=f]": 0.7, "proportion[sex=m]": 0.3, "mean[weight]": 20, "sd[weight]": 3}
    truth |= {"mean[weight:trt]": -5, "log_odds[sex=m:trt]": 1}
    animals, config = simulated(tmp_path, truth, individuals={"formula": "trt"})
    male, weight = (animals.sex == "m").groupby(animals.trt).mean(), animals.groupby("trt").weight.mean()
    # About 8,000 animals, a quarter of them treated: the tolerances are 4 standard errors.
    assert (animals.sex == "m").mean() == pytest.approx(0.3, abs=0.02) and abs(animals.weight.mean() - 20) < 0.17
    assert logit(male[1]) - logit(male[0]) == pytest.approx(1, abs=0.22) and abs(weight[1] - weight[0] + 5) < 0.3
    assert "TRUE" in config.with_name("strata.csv").read_text()
    run = bugsda.fit(config, out=tmp_path / "run", overrides=["mcmc.draws=200"], quiet=True)
    again = bugsda.simulate(config, out=tmp_path / "again", from_run=run)[0]
    values = pd.read_csv(again.with_name("truth.csv"), index_col=0).value
    for name in ("mean[weight:baseline]", "log_odds[sex=m:trt]", "proportion[sex=m:baseline]"):
        assert values[name] == pytest.approx(estimates(run)["mean"][name])


def test_the_manuals_truth_with_sex_and_weight_in_detection(tmp_path):
    truth = {"proportion[sex=f]": 0.5, "proportion[sex=m]": 0.5, "mean[weight]": 20, "sd[weight]": 3}
    truth |= {"beta[Intercept]": 3, "alpha[Intercept]": 0, "alpha[sex=m]": 0.5, "alpha[scale(weight)]": 0.5}
    config = write_study(tmp_path, None, detection={"formula": "sex + scale(weight)"}, truth=truth)
    written = bugsda.simulate(config, out=tmp_path / "sim")[0]
    values = pd.read_csv(written.with_name("truth.csv"), index_col=0).value
    assert values[["mean[weight]", "mean[weight:baseline]", "mean[weight:sex=m]"]].tolist() == [20, 20, 0]
    both = ["--set", "truth.mean[weight:baseline]=18"]
    assert "Keep one" in refusal("simulate", config, "--out", tmp_path / "other", *both)


def test_a_term_that_no_record_informs_is_named(tmp_path):
    animals = ANIMALS.assign(sex=ANIMALS.sex.where(ANIMALS.stratum != "C", "NA"))
    config = write_study(tmp_path, animals, detection={"formula": "sex + weight"}, individuals={"formula": "site"})
    (warning,) = bugsda.check(config)[1]
    assert "'sex' was recorded in too few strata to show the effect of 'site=s'" in warning


def test_categories_that_are_numbers_and_effects_that_differ_by_them(tmp_path):
    section = {"covariates": "factor(age)", "formula": "(x + site) * age"}
    config = write_study(
        tmp_path, ANIMALS.assign(age=[1, 2, 3, 3] * 4), detection={"formula": "age + weight"}, individuals=section
    )
    model = checked_model(load_config(config))
    assert model.regressions["alpha"].names == ["Intercept", "age", "weight"]
    individuals = model.individuals
    assert individuals.mean_terms[4:] == ["x:age=2", "x:age=3", "site=s:age=2", "site=s:age=3"]
    # Stratum D has x = 1.5 and is in the south.
    assert individuals.mean_design[3 * individuals.settings.of_stratum[3] + 2].tolist() == [
        1,
        0,
        1,
        1.5,
        1,
        0,
        1.5,
        0,
        1,
    ]
    assert "write * in place of" in refusal("check", config, "--set", "individuals.formula=x:age")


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
