"""The open model's NumPy likelihood, its scores for `compare`, and what it says is confounded."""

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared
from open_studies import CASES, SINGLE, Case, T, simulated
from scipy.optimize import minimize
from scipy.special import expit, gammaln, logsumexp

from bugsda import InputError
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


def at_a_point(case, folder, **sections):
    """The likelihood, a draw of its nodes, and the same values by name."""
    model = checked_model(configure(case.write(folder, augmentation={"form": "augmented", "M": 500}, **sections)))
    t = {name: VALUES.get(name, 0.3 + 0.1 * at) for at, name in enumerate(case.names) if not name.startswith("z")}
    return model.likelihood({"individual": 40, "covariate": 40}), true_nodes(model, t, {}), t


def by_stratum(case, t, stratum):
    """The log chance of a stratum's records, by the plain loops."""
    animals = simulated(case.schedule).query("stratum == @stratum")
    zeros = "".join("." if k is None else "0" for k in case.schedule[stratum])
    caught = sum(case.size(t, stratum, k) for k in range(T)) - sum(case.lives(t, stratum, zeros).values())
    rates = [sum(case.lives(t, stratum, a.ch, a.sex, a.weight, a.dead).values()) for a in animals.itertuples()]
    return np.log(rates).sum(axis=0) - caught - gammaln(len(animals) + 1), np.log(rates) - np.log(caught)


@pytest.mark.parametrize("name", ["strata", "sex and behaviour", "heterogeneity", "weight"])
def test_the_scores_are_those_of_the_plain_loops(tmp_path, name):
    likelihood, theta, t = at_a_point(CASES[name], tmp_path)
    pointwise = Pointwise(likelihood.model, likelihood, likelihood.model.individuals.names)
    strata, animals = zip(*(by_stratum(CASES[name], t, s) for s in CASES[name].schedule), strict=True)
    assert pointwise.strata(theta)[0] == pytest.approx(strata, abs=1e-3)
    assert pointwise.animals(theta)[0] == pytest.approx(np.concatenate(animals), abs=1e-4)


def test_a_covariate_without_effect_leaves_the_scores_as_they_were(tmp_path):
    plain = CASES["strata"]
    with_sex = Case([*plain.names, "proportion[sex=m]"], plain.sections | {"individuals": {"covariates": "sex"}})
    scores = [
        Pointwise(likelihood.model, likelihood).strata(theta)
        for likelihood, theta, _ in (at_a_point(c, tmp_path) for c in (plain, with_sex))
    ]
    assert scores[0] == pytest.approx(scores[1])


@pytest.mark.parametrize("a", [2.0, 10.0])
def test_eta_is_integrated_out_of_a_stratum_s_score_as_closely_as_the_docs_say(tmp_path, a):
    likelihood, _, t = at_a_point(CASES["dcm"], tmp_path)
    t |= {"a": a, "beta[Intercept]": 2.3 - np.log(a), "recruitment[Intercept]": 1.5 - np.log(a)}
    theta = true_nodes(likelihood.model, t, {})
    rng, draws = np.random.default_rng(1), 100_000
    t |= {f"eta {s}{k}": rng.gamma(t["a"], size=draws) for s in "AB" for k in range(T)}
    exact = [logsumexp(by_stratum(CASES["dcm"], t, s)[0]) - np.log(draws) for s in "AB"]
    assert Pointwise(likelihood.model, likelihood).strata(theta)[0] == pytest.approx(exact, abs=0.25 / a)


@pytest.mark.parametrize("group", ["stratum", "stratum:period"])
def test_a_stratum_s_own_effects_are_integrated_out_of_its_score(tmp_path, group):
    sd, case = (
        f"sigma_survival[{group}]",
        Case(["beta[Intercept]", "recruitment[Intercept]", "p", "survival[Intercept]"]),
    )
    likelihood, theta, t = at_a_point(Case([*case.names, sd]), tmp_path, open={"survival": f"(1 | {group})"})
    theta["u_survival"] = np.zeros((1, len(likelihood.model.groupings["survival"][0].levels)))
    z = np.random.default_rng(1).normal(size=(T - 1, 40_000))
    t |= {"sigma_survival[period]": t[sd]} | {f"z survival{k}": z[k * (group != "stratum")] for k in range(T - 1)}
    exact = [logsumexp(by_stratum(case, t, s)[0]) - np.log(z.shape[1]) for s in "ABC"]
    assert Pointwise(likelihood.model, likelihood).strata(theta)[0] == pytest.approx(exact, abs=0.02)


def model_of(detection="1", occasions=1, **formulas):
    y = np.random.default_rng(1).random((40, 6 * occasions)) < 0.5
    captures = pd.DataFrame({"ch": ["".join(map(str, 1 * row)) for row in y if row.any()]}).assign(
        weight=lambda t: t.index
    )
    formulas["intervals"] = ([0] * (occasions - 1) + [1]) * 6
    formulas["intervals"].pop()
    return checked_model(
        configure({"data": {"captures": captures}, "open": formulas, "detection": {"formula": detection}})
    )


def test_the_usual_confounding_is_named_with_its_cure():
    (warning,) = model_of("period", survival="period", recruitment="period").warnings
    named = "detection in periods 1, 6; survival from period 5; abundance in period 1; recruitment into periods 2, 6."
    assert named in warning and "write inner_period for period" in warning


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
def test_what_is_confounded(detection, occasions, formulas, confounded):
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
    model, published = (
        checked_model(configure(SHARED / "cases/open/dipper_time.yaml")),
        pd.read_csv(SHARED / "data/dipper/reference.csv"),
    )
    mode = approximate(model).mode
    likelihood, nodes = model.likelihood({}), ("alpha", "survival", "beta")

    def theta(x):
        return dict(zip(nodes, np.split(x[None], [1, 7], axis=1), strict=True))

    def cost(x):
        return -likelihood.by_stratum(theta(x), model.abundance.log_lambda(theta(x))).item()

    peak = theta(minimize(cost, np.hstack([mode[node][0] for node in nodes])).x)
    size = np.exp(model.abundance.log_lambda(peak))[0]
    assert expit(peak["alpha"].item()) == pytest.approx(published.p[0], abs=2e-4)
    assert np.exp(model.observation.setup.survival.log_chance(peak)).ravel() == pytest.approx(
        published.phi[:6], abs=2e-4
    )
    assert size / size.sum() == pytest.approx(published.pent, abs=2e-4)
    assert size.sum() == pytest.approx(published.Nsuper[0], abs=0.1)
