"""Every family, psi choice and abundance term, in every form, against an exact posterior."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import ANIMALS, FORMS, STRATA, assert_agrees_exactly, write_study
from references import PANEL, WIDE, family_reference, solve
from scipy import stats

import bugsda
from bugsda.results.diagnostics import summarise


def fit(folder, form, M, abundance, priors, **study):
    padded_draws = 30_000 if "a" in priors else 8000
    mcmc = {"draws": 3000 if form == "collapsed" else padded_draws}
    config = write_study(
        folder, abundance=abundance, augmentation={"form": form, "M": M}, priors=priors, mcmc=mcmc, **study
    )
    return bugsda.fit(config, quiet=True)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("M", "panel"), [(40, True), (18, False)], ids=["panel", "tight M"])
@pytest.mark.parametrize("psi", ["constrained", "free"])
@pytest.mark.parametrize("family", ["poisson", "dcm"])
def test_each_family_and_psi_has_the_exact_posterior_and_warns_only_of_a_tight_M(tmp_path, family, psi, M, panel, form):
    abundance = {"family": family, "psi": psi, "formula": "x" if panel else "x + site"}
    study = {"animals": PANEL, "strata": STRATA.drop(columns="n_occasions")} if panel else {}
    run = fit(tmp_path, form, M, abundance, {"a": "uniform(0.5, 8)"} if family == "dcm" else {}, **study)
    assert_agrees_exactly(run, family_reference(family, psi, M, panel))
    assert any("too small" in warning for warning in run.warnings) == (M == 18)


@pytest.mark.parametrize("family", ["poisson", "dcm"])
def test_without_a_ceiling_the_posterior_is_exact_and_has_no_psi(tmp_path, family):
    priors = {"a": "uniform(0.5, 8)"} if family == "dcm" else {}
    run = fit(tmp_path, "collapsed", "none", {"family": family, "formula": "x + site"}, priors)
    assert_agrees_exactly(run, family_reference(family, "constrained", None, False))
    assert "psi" not in set(run.summary.parameter)


def test_the_dcm_is_exact_with_the_default_prior_on_a(tmp_path):
    priors = {"psi": stats.uniform(), "a": stats.uniform(0, 1000)}
    reference = solve(priors, lambda t, row: 0, ANIMALS, 40)
    assert_agrees_exactly(fit(tmp_path, "collapsed", 40, {"family": "dcm"}, {}), reference)


class OnCv:
    """The distribution of a whose 1 / sqrt(a) has this one, above 0.01."""

    def __init__(self, cv):
        self.cv = cv

    def ppf(self, q):
        return self.cv.isf(q * self.cv.sf(0.01)) ** -2.0


CV_PRIORS = {"cv_halfnormal(0.7)": stats.halfnorm(scale=0.7), "cv_halfcauchy(0.3)": stats.halfcauchy(scale=0.3)}
SHAPES = {"gamma(4, 12)": stats.gamma(4, scale=1 / 12)} | {text: OnCv(cv) for text, cv in CV_PRIORS.items()}


@cache
def shape_reference(prior, psi):
    level = {"psi": stats.uniform()} if psi == "free" else {"beta[Intercept]": stats.norm(1, 1)}
    priors = level | {"beta[x]": stats.norm(), "a": SHAPES[prior]}
    return solve(priors, lambda t, row: t.get("beta[Intercept]", 0) + t["beta[x]"] * row.x, ANIMALS, 40)


@pytest.mark.parametrize("form", [pytest.param("augmented", marks=pytest.mark.slow), *FORMS[1:]])
@pytest.mark.parametrize(
    ("prior", "psi"),
    [
        ("cv_halfnormal(0.7)", "free"),
        ("cv_halfcauchy(0.3)", "constrained"),
        ("gamma(4, 12)", "free"),
        ("gamma(4, 12)", "constrained"),
    ],
)
def test_priors_on_the_cv_or_on_a_small_a_are_exact_with_an_empty_stratum(tmp_path, prior, psi, form):
    priors = {"a": prior, "beta[x]": "normal(0, 1)"}
    if psi == "constrained":
        priors["beta[Intercept]"] = "normal(1, 1)"
    run = fit(tmp_path, form, 40, {"family": "dcm", "psi": psi, "formula": "x"}, priors)
    assert ("empty_uniform" in (run.path / "model.bug").read_text()) == (form != "collapsed" and "gamma" in prior)
    # The moments of a and of the CV are those of their far tails, so the log stands in for both.
    log_a = summarise([np.log(run.draws.parameters["a"])], 2).assign(parameter="log a")
    run.summary = pd.concat([run.summary.query("parameter not in ('a', 'cv')"), log_a])
    assert_agrees_exactly(run, shape_reference(prior, psi))


class Terms(NamedTuple):
    """A model as the config has it, and as the reference does."""

    abundance: dict
    priors: dict
    reference_priors: dict
    log_lambda: Callable


SCALED = dict(zip(STRATA.stratum, (STRATA.x - STRATA.x.mean()) / STRATA.x.std(), strict=True))
TERMS = {
    "offset and scale": Terms(
        {"formula": "scale(x) + offset(log(area))"},
        {},
        {"beta[Intercept]": WIDE, "beta[scale(x)]": WIDE},
        lambda t, row: t["beta[Intercept]"] + t["beta[scale(x)]"] * SCALED[row.stratum] + np.log(row.area),
    ),
    "no intercept in a DCM": Terms(
        {"formula": "0 + site", "family": "dcm", "psi": "constrained"},
        {"beta": "normal(1, 0.7)", "a": "gamma(4, 2)"},
        {"beta[site=n]": stats.norm(1, 0.7), "beta[site=s]": stats.norm(1, 0.7), "a": stats.gamma(4, scale=0.5)},
        lambda t, row: t[f"beta[site={row.site}]"],
    ),
    "baseline, I() and other priors": Terms(
        {"formula": "relevel(site, ref='s') + I(x^2)"},
        {
            "beta[Intercept]": "student_t(5, 1, 0.5)",
            "beta[site=n]": "uniform(0, 1)",
            "beta": "logistic(0, 0.3)",
            "p": "beta(4, 2)",
        },
        {
            "beta[Intercept]": stats.t(5, 1, 0.5),
            "beta[site=n]": stats.uniform(),
            "beta[I(x^2)]": stats.logistic(0, 0.3),
            "p": stats.beta(4, 2),
        },
        lambda t, row: t["beta[Intercept]"] + t["beta[site=n]"] * (row.site == "n") + t["beta[I(x^2)]"] * row.x**2,
    ),
    "random intercept, with a prior on free psi": Terms(
        {"formula": "log(area) + (1 | site)", "psi": "free"},
        {"sigma_abundance": "lognormal(-0.5, 0.4)", "psi": "beta(6, 3)"},
        {
            "psi": stats.beta(6, 3),
            "beta[log(area)]": WIDE,
            "sigma_abundance[site]": stats.lognorm(0.4, scale=np.exp(-0.5)),
            "n": stats.norm(),
            "s": stats.norm(),
        },
        lambda t, row: t["beta[log(area)]"] * np.log(row.area) + t["sigma_abundance[site]"] * t[row.site],
    ),
}


@cache
def term_reference(name):
    return solve(TERMS[name].reference_priors, TERMS[name].log_lambda, ANIMALS, 40)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", TERMS)
def test_each_kind_of_term_and_prior_has_the_exact_posterior(tmp_path, name, form):
    run = fit(tmp_path, form, 40, TERMS[name].abundance, TERMS[name].priors)
    assert_agrees_exactly(run, term_reference(name))
