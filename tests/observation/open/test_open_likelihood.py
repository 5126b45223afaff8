"""The open model's NumPy likelihood, its scores for `compare`, and what it says is confounded."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared
from open_studies import CASES, LEVELS, SINGLE, Case, T, simulated
from scipy.optimize import minimize
from scipy.special import expit, gammaln, logsumexp

from bugsda import InputError
from bugsda.model.likelihood import Likelihood
from bugsda.model.truth import true_nodes
from bugsda.planning.laplace import approximate
from bugsda.results.pointwise import Pointwise
from bugsda.tasks.job import checked_model, configure

VALUES = {
    "p": 0.4,
    "phi": 0.7,
    "a": 2.0,
    "sd[weight]": 0.9,
    "proportion[sex=m]": 0.4,
    "sigma_detection[individual]": 0.8,
}


class Point(NamedTuple):
    """A model at one value of its parameters."""

    likelihood: Likelihood
    theta: dict  # a draw of its nodes
    t: dict  # the same values by name


class Scores(NamedTuple):
    """The log chances of a stratum's records."""

    stratum: np.ndarray  # of all of them together
    animals: np.ndarray  # of each, given that it was caught


def at_a_point(case, folder, **sections):
    model = checked_model(configure(case.write(folder, augmentation={"form": "augmented", "M": 500}, **sections)))
    t = {name: VALUES.get(name, 0.3 + 0.1 * at) for at, name in enumerate(case.names) if not name.startswith("z")}
    return Point(model.likelihood({"individual": 40, "covariate": 40}), true_nodes(model, t, {}), t)


def by_plain_loops(case, t, stratum):
    animals = simulated(case.schedule).query("stratum == @stratum")
    missed = sum(case.lives(t, stratum, case.never_caught(stratum)).values())
    caught = sum(case.size(t, stratum, k) for k in range(T)) - missed
    rates = [sum(case.lives(t, stratum, a.ch, a.sex, a.weight, a.dead).values()) for a in animals.itertuples()]
    return Scores(np.log(rates).sum(axis=0) - caught - gammaln(len(animals) + 1), np.log(rates) - np.log(caught))


def scores_of_strata(likelihood, theta):
    return Pointwise(likelihood.model, likelihood).strata(theta)[0]


@pytest.mark.parametrize("name", ["strata", "sex and behaviour", "heterogeneity", "weight"])
def test_the_scores_are_those_of_the_plain_loops(tmp_path, name):
    likelihood, theta, t = at_a_point(CASES[name], tmp_path)
    pointwise = Pointwise(likelihood.model, likelihood, likelihood.model.individuals.names)
    exact = [by_plain_loops(CASES[name], t, s) for s in CASES[name].schedule]
    assert pointwise.strata(theta)[0] == pytest.approx([scores.stratum for scores in exact], abs=1e-3)
    assert pointwise.animals(theta)[0] == pytest.approx(np.concatenate([scores.animals for scores in exact]), abs=1e-4)


def test_a_covariate_without_effect_leaves_the_scores_as_they_were(tmp_path):
    case = CASES["strata"]
    case_with_sex = Case([*case.names, "proportion[sex=m]"], case.sections | {"individuals": {"covariates": "sex"}})
    plain = at_a_point(case, tmp_path)
    with_sex = at_a_point(case_with_sex, tmp_path)
    expected = scores_of_strata(with_sex.likelihood, with_sex.theta)
    assert scores_of_strata(plain.likelihood, plain.theta) == pytest.approx(expected)


@pytest.mark.parametrize("a", [2.0, 10.0])
def test_eta_is_integrated_out_of_a_stratum_s_score_as_closely_as_the_docs_say(tmp_path, a):
    likelihood, _, t = at_a_point(CASES["dcm"], tmp_path)
    t |= {"a": a, "beta[Intercept]": 2.3 - np.log(a), "recruitment[Intercept]": 1.5 - np.log(a)}
    theta = true_nodes(likelihood.model, t, {})
    rng = np.random.default_rng(1)
    draws = 100_000
    t |= {f"eta {s}{k}": rng.gamma(a, size=draws) for s in "AB" for k in range(T)}
    exact = [logsumexp(by_plain_loops(CASES["dcm"], t, s).stratum) - np.log(draws) for s in "AB"]
    assert scores_of_strata(likelihood, theta) == pytest.approx(exact, abs=0.25 / a)


@pytest.mark.parametrize("group", ["stratum", "stratum:period"])
def test_a_stratum_s_own_effects_are_integrated_out_of_its_score(tmp_path, group):
    sd = f"sigma_survival[{group}]"
    case = Case([*LEVELS, "p", "survival[Intercept]", sd])
    likelihood, theta, t = at_a_point(case, tmp_path, open={"survival": f"(1 | {group})"})
    theta["u_survival"] = np.zeros((1, len(likelihood.model.groupings["survival"][0].levels)))
    draws = 40_000
    z = np.random.default_rng(1).normal(size=(T - 1, draws))
    t["sigma_survival[period]"] = t[sd]
    t |= {f"z survival{k}": z[0] if group == "stratum" else z[k] for k in range(T - 1)}
    exact = [logsumexp(by_plain_loops(case, t, s).stratum) - np.log(draws) for s in "ABC"]
    assert scores_of_strata(likelihood, theta) == pytest.approx(exact, abs=0.02)


def model_of(detection="1", occasions=1, **formulas):
    """Return a model of random histories in 6 periods, with so many occasions in each."""
    y = np.random.default_rng(1).random((40, 6 * occasions)) < 0.5
    captures = pd.DataFrame({"ch": ["".join(map(str, row.astype(int))) for row in y if row.any()]})
    captures["weight"] = captures.index
    period = np.repeat(range(6), occasions)
    section = formulas | {"intervals": np.diff(period).tolist()}
    config = {"data": {"captures": captures}, "open": section, "detection": {"formula": detection}}
    return checked_model(configure(config))


def test_the_usual_confounding_is_named_with_its_cure():
    (warning,) = model_of("period", survival="period", recruitment="period").warnings
    named = "detection in periods 1, 6; survival from period 5; abundance in period 1; recruitment into periods 2, 6."
    assert named in warning
    assert "write inner_period for period" in warning


@pytest.mark.parametrize(
    ("detection", "occasions", "formulas", "confounded"),
    [
        ("inner_period", 1, "period", False),
        ("(1 | period)", 1, "period", False),
        ("period", 1, "1", False),
        ("period + caught_before", 2, "period", False),
        ("caught_last_period", 1, "period", False),
        ("caught_earlier", 1, "period", True),
        ("caught_earlier", 2, "period", False),
        ("occasion + (1 | individual)", 1, "period", True),
    ],
)
def test_only_a_confounded_model_is_called_confounded(detection, occasions, formulas, confounded):
    warnings = model_of(detection, occasions, survival=formulas, recruitment=formulas).warnings
    assert any("confounded" in warning for warning in warnings) == confounded


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"detection": "caught_before"}, "write caught_last_period"),
        ({"survival": "weight"}, "Cut it into classes"),
        ({"survival": "time"}, "write period; for a trend, elapsed"),
        ({"survival": "Period"}, "write 'Period' as period"),
        ({"recruitment": "weight"}, "describes the animals"),
        ({"survival": "period + elapsed"}, "collinear"),
    ],
)
def test_formulas_without_meaning_are_refused(formulas, message):
    with pytest.raises(InputError, match=message):
        model_of(**formulas)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"detection": {"formula": "weight"}}, "cannot be collapsed.*form: augmented"),
        ({"data": {"traps": "strata.csv"}}, "both spatial and open"),
        ({"abundance": {"psi": "free"}}, "cannot be free"),
        ({"abundance": {"formula": "period"}}, "first period alone"),
    ],
)
def test_configs_without_meaning_are_refused(tmp_path, sections, message):
    with pytest.raises(InputError, match=message):
        checked_model(configure(Case([], schedule=SINGLE).write(tmp_path, **sections)))


def test_a_covariate_of_survival_must_be_constant_in_a_period(tmp_path):
    with pytest.raises(InputError, match=r"line 3, column 'occasion'.*one value for each period"):
        checked_model(configure(Case([]).write(tmp_path, open={"survival": "occasion"})))


@needs_shared
def test_the_dippers_likelihood_peaks_at_the_published_values():
    model = checked_model(configure(SHARED / "cases/open/dipper_time.yaml"))
    published = pd.read_csv(SHARED / "data/dipper/reference.csv")
    mode = approximate(model).mode
    likelihood = model.likelihood({})
    nodes = ("alpha", "survival", "beta")

    def theta(x):
        return dict(zip(nodes, np.split(x[None], [1, 7], axis=1), strict=True))

    def cost(x):
        return -likelihood.by_stratum(theta(x), model.abundance.log_lambda(theta(x))).item()

    peak = theta(minimize(cost, np.hstack([mode[node][0] for node in nodes])).x)
    size = np.exp(model.abundance.log_lambda(peak))[0]
    phi = np.exp(model.observation.setup.survival.log_chance(peak)).ravel()
    assert expit(peak["alpha"].item()) == pytest.approx(published.p[0], abs=2e-4)
    assert phi == pytest.approx(published.phi[:6], abs=2e-4)
    assert size / size.sum() == pytest.approx(published.pent, abs=2e-4)
    assert size.sum() == pytest.approx(published.Nsuper[0], abs=0.1)
