"""The unit of time changes what the coefficients are reported for, and not the answers. The data are simulated."""

import re
import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
from exact import posterior
from helpers import ROOT, invoke
from scipy import stats
from scipy.special import expit

import bugsda
from bugsda import InputError
from bugsda.planning.laplace import approximate
from bugsda.tasks.inspecting import check
from bugsda.tasks.job import checked_model, configure

STUDY = ROOT / "tests/fixtures/open-faults/phi-prior-depends-on-unit"  # six fortnightly periods, with unit: year
CONFIG = STUDY / "config.yaml"
T = 6
FORTNIGHT = 14 / 365.25
M = 130
SHORT_WARM_UP = ["mcmc.chains=2", "mcmc.adapt=100", "mcmc.burnin=100"]
VAGUE = stats.norm(0, 10**0.5)


def per_fortnight(t, ceiling):
    """The log likelihood by plain loops, with survival and the numbers alive. Every parameter is per fortnight."""
    if "phi" in t:
        phi = [t["phi"]] * (T - 1)
    else:
        phi = [expit(t["survival"] + t.get(f"survival {k}", 0)) for k in range(T - 1)]
    entering = [np.exp(t["beta"]), *(np.exp(t["recruitment"] + t.get(f"recruitment {k}", 0)) for k in range(1, T))]

    def lives(history):
        """The expected number with this history, by their first and last periods alive."""
        seen = [k for k in range(T) if history[k] == "1"]
        found = {}
        for entry in range(min(seen, default=T - 1) + 1):
            for last in range(max([entry, *seen]), T):
                chance = t["p"] ** len(seen) * (1 - t["p"]) ** (last - entry + 1 - len(seen))
                leaves = 1 - phi[last] if last < T - 1 else 1
                found[entry, last] = entering[entry] * np.prod(phi[entry:last], axis=0) * leaves * chance
        return found

    def alive_in(k, found):
        return sum(number for (entry, last), number in found.items() if entry <= k <= last)

    histories = pd.read_csv(STUDY / "captures.csv", dtype=str).drop(columns="stratum").agg("".join, axis=1)
    never = lives("0" * T)
    catch = sum(entering) - sum(never.values())
    if ceiling:
        log_likelihood = np.where(sum(entering) < M, (M - len(histories)) * np.log(1 - catch / M), -np.inf)
        alive = [alive_in(k, never) * (M - len(histories)) / (M - catch) for k in range(T)]
    else:
        log_likelihood = -catch
        alive = [alive_in(k, never) for k in range(T)]
    for history, times in histories.value_counts().items():
        found = lives(history)
        log_likelihood = log_likelihood + times * np.log(sum(found.values()))
        alive = [alive[k] + times * alive_in(k, found) / sum(found.values()) for k in range(T)]
    return log_likelihood, {("survival", k + 1): phi[k] for k in range(T - 1)} | {
        ("N", k + 1): alive[k] for k in range(T)
    }


PRIORS = {
    "constant": {"phi": stats.uniform()},
    "uniform a year": {"phi": stats.beta(1 / FORTNIGHT, 1)},
    "survival by period": {"survival": VAGUE} | {f"survival {k}": VAGUE for k in range(1, T - 1)},
    "entry by period": {"phi": stats.uniform()} | {f"recruitment {k}": VAGUE for k in range(2, T)},
}


@cache
def exact(name, ceiling=False):
    priors = PRIORS[name] | {"p": stats.uniform(), "beta": VAGUE, "recruitment": VAGUE}
    return posterior(priors, lambda t: per_fortnight(t, ceiling), draws=20_000 if len(priors) < 5 else 150_000)


def fitted(folder, *overrides):
    return bugsda.fit(CONFIG, out=folder, jobs=1, quiet=True, overrides=["augmentation.M=none", *overrides])


def assert_periods_agree(run, reference):
    rows = run.periods[run.periods.quantity.isin(["survival", "N"])]
    assert len(rows) == 2 * T - 1 and rows.ess_bulk.min() > 100
    for row in rows.itertuples():
        mean, _, error = reference[row.quantity, row.period]
        assert abs(row.mean - mean) < 4 * np.hypot(row.mcse_mean, error), (row.quantity, row.period, row.mean, mean)


def finding(run):
    return next(finding for finding in run.findings if finding.check == "priors")


@pytest.mark.parametrize(("unit", "fortnight"), [("year", FORTNIGHT), ("day", 14)])
def test_the_default_prior_on_phi_is_uniform_over_an_interval_and_phi_is_still_per_unit(tmp_path, unit, fortnight):
    run = fitted(tmp_path, f"open.unit={unit}", "mcmc.draws=1000")
    assert_periods_agree(run, exact("constant"))
    assert exact("constant")["survival", 1][0] == pytest.approx(0.681, abs=0.005)
    survival = run.periods.query("quantity == 'survival'")["mean"].iloc[0]
    assert (run.draws.parameters["phi"] ** fortnight).mean() == pytest.approx(survival, abs=0.005)
    recruitment = run.summary.set_index("parameter").loc["recruitment[Intercept]"]
    mean, _, error = exact("constant")["recruitment"]
    assert abs(recruitment["mean"] + np.log(fortnight) - mean) < 4 * np.hypot(recruitment.mcse_mean, error)
    assert finding(run).status == "yes"
    assert "Reusing" in invoke("fit", tmp_path / "config.yaml").stderr


@pytest.mark.slow
def test_the_joint_form_has_the_same_priors(tmp_path):
    overrides = [f"augmentation.M={M}", "augmentation.form=joint", *SHORT_WARM_UP, "mcmc.draws=1500"]
    assert_periods_agree(fitted(tmp_path, *overrides), exact("constant", ceiling=True))


@pytest.mark.slow
def test_the_augmented_form_makes_the_same_draws_of_survival_by_period_in_any_unit(tmp_path):
    overrides = [f"augmentation.M={M}", "augmentation.form=augmented", "open.survival=period", *SHORT_WARM_UP]
    fortnight, other = (
        fitted(tmp_path / unit, f"open.unit={unit}", *overrides, "mcmc.draws=50") for unit in ("14", "1400")
    )
    assert other.periods["mean"].tolist() == pytest.approx(fortnight.periods["mean"].tolist())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "key"), [("survival by period", "survival"), ("entry by period", "recruitment")])
def test_rates_by_period_that_are_near_their_limits_have_the_exact_posterior_in_years(tmp_path, name, key):
    run = fitted(tmp_path, f"open.{key}=period", "mcmc.draws=4000")
    assert "log_jacobian" in (tmp_path / "model.bug").read_text()
    assert_periods_agree(run, exact(name))


@pytest.mark.slow
def test_a_written_prior_is_per_unit_and_the_verdict_says_when_that_decides(tmp_path):
    run = fitted(tmp_path, "priors.phi=uniform(0, 1)", "priors.recruitment=normal(0, 3.162278) per 0.0383299")
    assert_periods_agree(run, exact("uniform a year"))
    assert finding(run).status == "no" and "Remove the priors on phi" in finding(run).text


@pytest.mark.parametrize(
    "formulas",
    [
        ["open.recruitment=elapsed + I(elapsed^2)", "detection.formula=elapsed"],
        ["open.recruitment=0 + period"],
        ["open.recruitment=scale(elapsed) + (1 | period)"],
        ["open.survival=0 + period"],
    ],
)
def test_the_mode_is_the_same_in_any_unit(formulas):
    found = []
    for unit in ("14", "year", "day"):
        model = checked_model(configure(CONFIG, [f"open.unit={unit}", *formulas]))
        mode = approximate(model).mode
        log_survival = np.log(list(model.observation.survival_chances(mode).values())).ravel()
        found.append(np.concatenate([model.abundance.log_lambda(mode)[0], log_survival]))
    assert found[1] == pytest.approx(found[0], abs=0.1)
    assert found[2] == pytest.approx(found[0], abs=0.1)


def test_the_priors_of_trends_are_for_a_typical_interval():
    formulas = [
        "open.recruitment=elapsed + I(elapsed^2)",
        "detection.formula=scale(elapsed) + I(elapsed^3)",
    ]
    blocks = checked_model(configure(CONFIG, formulas)).parameters.blocks
    sds = {node: [prior.arguments[1] / 10**0.5 for prior in blocks[node].priors] for node in ("beta", "alpha")}
    assert sds["beta"] == pytest.approx([1, 1, 1 / FORTNIGHT, 1 / FORTNIGHT**2], rel=1e-4)
    assert sds["alpha"] == pytest.approx([1, 1, 1 / FORTNIGHT**3], rel=1e-4)


def test_intervals_given_as_numbers_set_the_defaults_too():
    def priors(intervals):
        overrides = ["open.time=", "open.unit=", f"open.intervals={intervals}"]
        return checked_model(configure(CONFIG, overrides)).config.priors

    assert priors([7, 14, 14, 21, 90])["phi"] == "uniform(0, 1) per 14"
    assert not any("per" in text for text in priors([0.5, 1, 1, 2, 9]).values())


def test_a_coefficient_with_a_prior_of_its_own_stays_per_unit(tmp_path):
    overrides = ["open.survival=scale(elapsed)", "priors.survival[scale(elapsed)]=normal(1, 0.01)", "mcmc.draws=500"]
    slope = fitted(tmp_path, *overrides).summary.set_index("parameter").loc["survival[scale(elapsed)]"]
    assert abs(slope["mean"] - 1) < 4 * slope.mcse_mean + 0.001


@pytest.mark.parametrize(
    ("priors", "said"),
    [
        (["priors.p=beta(2, 2) per 3"], "p takes no length of time"),
        (["priors.phi=beta(2, 2) per week"], "write a positive number"),
        (["open.survival=period", "priors.survival=uniform(-3, 3) per 2"], "bounds cannot take"),
        (["open.survival=period", "priors.survival[period=2]=normal(0, 1) per 2"], "different intervals"),
    ],
)
def test_a_length_of_time_that_has_no_meaning_is_refused(priors, said):
    with pytest.raises(InputError, match=said):
        checked_model(configure(CONFIG, priors))


def test_where_the_unit_changes_the_regression_the_check_gives_one_that_does_not(tmp_path):
    """Survival is logit-linear over a fortnight, from 0.2 to 0.97, which a line for a year cannot follow."""
    strata = pd.DataFrame({"stratum": range(5), "x": np.linspace(-1, 1, 5)})
    truth = {"beta[Intercept]": 5, "recruitment[Intercept]": 4, "p": 0.6, "survival[Intercept]": 1, "survival[x]": 2.5}
    design = {"data": {"n_occasions": 5, "strata": strata}, "open": {"survival": "x"}, "truth": truth}
    config = bugsda.simulate(design, out=tmp_path, seed=1)[0]
    (warning,) = check(config, form="collapsed", overrides=["open.intervals=0.04"])[1]
    assert "The unit of time decides" in warning and "Divide open.intervals by 0.04" in warning
    assert check(config, form="collapsed", overrides=["open.intervals=1"])[1] == []


def test_a_released_run_keeps_its_priors_and_is_not_taken_for_the_job_with_today_s(tmp_path):
    copy = shutil.copytree(ROOT / "tests/fixtures/programs-format-4/open-in-years", tmp_path / "run")
    old = bugsda.Run(copy)
    assert old.periods["mean"].tolist() == pytest.approx(pd.read_csv(copy / "periods.csv")["mean"].tolist())
    assert "is not vague for an interval" in finding(old).text
    code, draws = (copy / "model.bug").read_text(), old.posterior["N"].to_numpy()
    longer = bugsda.fit(copy / "config.yaml", overrides=["mcmc.chains=2"], jobs=1, quiet=True)
    assert (copy / "model.bug").read_text() == code and np.array_equal(longer.posterior["N"][:1], draws)
    settings = ["open.survival=period", "mcmc.draws=50", "mcmc.chains=1", "mcmc.adapt=100"]
    assert "a different job" in invoke("fit", CONFIG, "--out", copy, *(f"--set={each}" for each in settings)).stderr


def test_the_prior_of_p_is_questioned_only_with_very_few_recaptures():
    def warnings(recaptures, **priors):
        histories = ["100", "010", "001"] * 10 + ["110"] * recaptures
        config = {"data": {"captures": pd.DataFrame({"ch": histories})}, "priors": {"beta": "normal(0, 100)"} | priors}
        return check(config, form="collapsed")[1]

    (warning,) = warnings(1)
    assert "The data say so little about p" in warning
    assert warnings(1, p=re.search(r'p: "(.*)"', warning)[1]) == []
    assert warnings(6) == []


def test_the_prior_of_phi_is_questioned_when_hardly_any_animal_is_seen_again():
    histories = ["100000", "001000", "000010", "010000", "000100", "000001"] * 8 + ["110000"]
    config = {"data": {"captures": pd.DataFrame({"ch": histories})}, "open": {}, "priors": {"p": "beta(4, 16)"}}
    assert any("so little about phi" in warning for warning in check(config, form="collapsed")[1])
