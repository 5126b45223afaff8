"""Every kind of detection term, in every form, against an exact posterior.

As in exact.py, `t` maps each parameter's name to its draws.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from exact import GRID, GRID_WEIGHTS, history_chance, padded_model, posterior
from helpers import ANIMALS, EFFORT, FORMS, OCCASIONS, STRATA, assert_agrees, assert_agrees_exactly, write_study
from scipy import stats

import bugsda

M = 40
STRATUM = {row.stratum: row for row in STRATA.itertuples()}
WEIGHTS = ANIMALS.weight.replace("NA", np.nan).astype(float)
ANIMALS_WITH_MASS = ANIMALS.assign(mass=np.exp(WEIGHTS))
NORMAL = stats.norm()
SD = stats.uniform(0.3, 1.2)


# Each of these returns what an animal may be like, given its record: pairs of a chance and the traits that have it.


def alike(t, animal):
    return [(1, {})]


def by_sex(t, animal):
    shares = {"m": t["proportion[sex=m]"], "f": 1 - t["proportion[sex=m]"]}
    return [(share, {"male": sex == "m"}) for sex, share in shares.items() if animal["sex"] in (sex, "NA")]


def by_weight(mean, sd, animal):
    if animal["weight"] != "NA":
        weight = float(animal["weight"])
        return [(stats.norm.pdf(weight, mean, sd), {"weight": weight})]
    return [(share, {"weight": mean + sd * z}) for z, share in zip(GRID, GRID_WEIGHTS, strict=True)]


def by_log_mass(t, animal):
    return by_weight(t["mean[log(mass)]"], t["sd[log(mass)]"], animal)


def by_sex_and_weight(t, animal):
    possible = []
    for share, sex in by_sex(t, animal):
        mean = t["mean[weight:baseline]"] + t["mean[weight:sex=m]"] * sex["male"]
        possible += [(share * density, sex | weight) for density, weight in by_weight(mean, t["sd[weight]"], animal)]
    return possible


def by_own_effect(t, animal):
    sigma = t["sigma_detection[individual]"]
    return [(share, {"own_effect": sigma * z}) for z, share in zip(GRID, GRID_WEIGHTS, strict=True)]


def by_class(t, animal):
    """The classes are left unordered here, and sorted in `derived`."""
    shift = t["other intercept"] - t["alpha[Intercept]"]
    return [(t["first share"], {"class_shift": 0}), (1 - t["first share"], {"class_shift": shift})]


def independently(by_first, by_second):
    def by_both(t, animal):
        possible = []
        for share, traits in by_first(t, animal):
            possible += [(share * other_share, traits | others) for other_share, others in by_second(t, animal)]
        return possible

    return by_both


def derived(t):
    """Return the quantities that bugsda reports and the reference does not sample."""
    found = {}
    if "other intercept" in t:
        first = t["alpha[Intercept]"]
        other = t["other intercept"]
        low_share = np.where(first < other, t["first share"], 1 - t["first share"])
        found = {"alpha[Intercept]": np.minimum(first, other), "alpha[class=2]": abs(other - first)}
        found |= {"proportion[class=1]": low_share, "proportion[class=2]": 1 - low_share}
    if "proportion[sex=m]" in t:
        found["proportion[sex=f]"] = 1 - t["proportion[sex=m]"]
    if "mean[weight:baseline]" in t:
        found["mean[weight]"] = t["mean[weight:baseline]"] + t["mean[weight:sex=m]"] * t["proportion[sex=m]"]
    return found


@dataclass
class Model:
    """A detection formula, and what its exact posterior is worked out from."""

    formula: str
    # Each coefficient's covariate on a trial, which has a stratum, an occasion k, before, last and the animal's traits.
    covariates: dict[str, Callable] = field(default_factory=dict)
    other_priors: dict = field(default_factory=dict)
    traits: Callable = alike
    padded_draws: int = 4000

    @property
    def classes(self):
        return 2 if "other intercept" in self.other_priors else 1


CLASSES = {"other intercept": NORMAL, "first share": stats.uniform()}
SEX = {"proportion[sex=m]": stats.uniform()}
OWN_EFFECT = {"sigma_detection[individual]": SD}
MODELS = {
    "occasion": Model("occasion", {f"occasion={k}": lambda trial, k=k: trial.k == k - 1 for k in (2, 3, 4)}),
    "behaviour": Model(
        "caught_before + caught_last",
        {"caught_before": lambda trial: trial.before, "caught_last": lambda trial: trial.last},
        padded_draws=40_000,  # N has a long tail, and these bring the Monte Carlo error of its SD to about 2%
    ),
    "stratum and occasion covariates": Model(
        "x + effort:caught_before + offset(log(area))",
        {
            "x": lambda trial: STRATUM[trial.stratum].x,
            "effort:caught_before": lambda trial: EFFORT[trial.stratum][trial.k] * trial.before,
        },
    ),
    "random intercept": Model(
        "(1 | site)", other_priors={"sigma_detection[site]": SD, "noise at n": NORMAL, "noise at s": NORMAL}
    ),
    "heterogeneity": Model(
        "caught_before + (1 | individual)", {"caught_before": lambda trial: trial.before}, OWN_EFFECT, by_own_effect
    ),
    "classes": Model("caught_last", {"caught_last": lambda trial: trial.last}, CLASSES, by_class),
    "classes and heterogeneity": Model(
        "(1 | individual)", other_priors=CLASSES | OWN_EFFECT, traits=independently(by_class, by_own_effect)
    ),
    "sex, some missing": Model(
        "sex + sex:caught_before",
        {
            "sex=m": lambda trial: trial.male,
            "sex=f:caught_before": lambda trial: trial.before and not trial.male,
            "sex=m:caught_before": lambda trial: trial.before and trial.male,
        },
        SEX,
        by_sex,
    ),
    "sex by weight, some missing": Model(
        "sex * weight",
        {
            "sex=m": lambda trial: trial.male,
            "weight": lambda trial: trial.weight,
            "sex=m:weight": lambda trial: trial.male * trial.weight,
        },
        SEX | {"mean[weight:baseline]": NORMAL, "mean[weight:sex=m]": NORMAL, "sd[weight]": SD},
        by_sex_and_weight,
    ),
    "a lognormal covariate": Model(
        "scale(log(mass)) + I(log(mass)^2 / 4)",
        {
            "scale(log(mass))": lambda trial: (trial.weight - WEIGHTS.mean()) / WEIGHTS.std(),
            "I(log(mass)^2/4)": lambda trial: trial.weight**2 / 4,
        },
        {"mean[log(mass)]": NORMAL, "sd[log(mass)]": SD},
        by_log_mass,
    ),
    "sex and heterogeneity": Model(
        "sex + (1 | individual)",
        {"sex=m": lambda trial: trial.male},
        SEX | OWN_EFFECT,
        independently(by_sex, by_own_effect),
    ),
}


def chance_given_traits(model, t, animal, traits):
    stratum = STRATUM[animal["stratum"]]
    base = t["alpha[Intercept]"] + traits.get("class_shift", 0) + traits.get("own_effect", 0)
    if "offset" in model.formula:
        base = base + np.log(stratum.area)
    if "sigma_detection[site]" in t:
        base = base + t["sigma_detection[site]"] * t[f"noise at {stratum.site}"]

    def logit(k, before, last):
        trial = SimpleNamespace(stratum=animal["stratum"], k=k, before=before, last=last, **traits)
        return base + sum(t[f"alpha[{name}]"] * covariate(trial) for name, covariate in model.covariates.items())

    return history_chance(animal["ch"], logit)


@cache
def reference(name):
    model = MODELS[name]

    def log_likelihood_and_quantities(t):
        def chance(animal):
            possible = model.traits(t, animal)
            return sum(share * chance_given_traits(model, t, animal, traits) for share, traits in possible)

        never = {
            s: chance({"stratum": s, "ch": "0" * row.n_occasions, "sex": "NA", "weight": "NA"})
            for s, row in STRATUM.items()
        }
        size = dict.fromkeys(STRATUM, np.exp(t["beta[Intercept]"]))
        log_likelihood, counts = padded_model(ANIMALS.to_dict("records"), size, chance, never, M)
        return log_likelihood, counts | derived(t)

    priors = {"beta[Intercept]": stats.norm(1.5, 0.5)}
    priors |= {f"alpha[{column}]": NORMAL for column in ["Intercept", *model.covariates]}
    return posterior(priors | model.other_priors, log_likelihood_and_quantities, draws=20_000)


def config_priors(model):
    """Return the reference's priors as a config states them. Those of the shares are the defaults."""
    priors = {"beta": "normal(1.5, 0.5)", "alpha": "normal(0, 1)"}
    for name, prior in model.other_priors.items():
        if prior is SD:
            priors[name] = "uniform(0.3, 1.5)"
        elif name.startswith("mean["):
            priors[name] = "normal(0, 1)"
    return priors


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_detection_term_gives_the_exact_posterior(tmp_path, name, form):
    model = MODELS[name]
    config = write_study(
        tmp_path,
        ANIMALS_WITH_MASS,
        occasions=OCCASIONS,
        detection={"formula": model.formula, "classes": model.classes},
        augmentation={"form": form, "M": M},
        priors=config_priors(model),
        mcmc={"draws": 2000 if form == "collapsed" else model.padded_draws},
    )
    assert_agrees_exactly(bugsda.fit(config, quiet=True), reference(name))


def assert_forms_agree(config, draws):
    overrides = [f"mcmc.draws={draws}", f"augmentation.M={M}"]
    collapsed = bugsda.fit(config, form="collapsed", out=config.parent / "collapsed", overrides=overrides)
    augmented = bugsda.fit(config, form="augmented", out=config.parent / "augmented", overrides=overrides)
    rows = collapsed.summary.itertuples()
    assert_agrees(augmented, {row.parameter: (row.mean, row.sd, row.mcse_mean) for row in rows})


@pytest.mark.slow
def test_forms_agree_on_three_classes_with_a_dcm_and_random_effects(tmp_path):
    config = write_study(
        tmp_path,
        abundance={"family": "dcm", "psi": "constrained", "formula": "x + (1 | site)"},
        detection={"formula": "caught_before + (1 | site)", "classes": 3},
        priors={"alpha": "normal(0, 1)", "beta": "normal(0, 1)", "a": "gamma(6, 2)", "sigma": "uniform(0.2, 0.8)"},
    )
    assert_forms_agree(config, draws=4000)


def test_forms_agree_when_only_some_of_an_animals_categories_are_known(tmp_path):
    animals = ANIMALS.assign(adult=[1, 0, None, 1, 0, 1, None, 0, 1, 0, 1, 1, 0, 0, None, 1])
    config = write_study(tmp_path, animals, detection={"formula": "sex + adult"}, priors={"alpha": "normal(0, 1)"})
    assert_forms_agree(config, draws=3000)


def test_coarse_quadrature_is_not_passed_off_as_exact(tmp_path):
    detection = {"formula": "(1 | individual)", "nodes": 3}
    run = bugsda.fit(write_study(tmp_path, detection=detection, priors={"sigma": "uniform(2, 5)"}), quiet=True)
    assert not run.reliable
    assert any("detection.nodes" in warning for warning in run.warnings)
