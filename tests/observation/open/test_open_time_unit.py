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
FORTNIGHT_IN = {"year": FORTNIGHT, "day": 14}
M = 130
SHORT_WARM_UP = ["mcmc.chains=2", "mcmc.adapt=100", "mcmc.burnin=100"]
VAGUE = stats.norm(0, 10**0.5)


def survival_by_interval(t):
    if "phi" in t:
        return [t["phi"] for _ in range(T - 1)]
    return [expit(t["survival"] + t.get(f"survival {k}", 0)) for k in range(T - 1)]


def lives_with(history, p, phi, entering):
    """Return the expected number with this history, by their first and last periods alive."""
    seen = [k for k in range(T) if history[k] == "1"]
    lives = {}
    for entry in range(min(seen, default=T - 1) + 1):
        for last in range(max([entry, *seen]), T):
            chance = p ** len(seen) * (1 - p) ** (last - entry + 1 - len(seen))
            leaves = 1 - phi[last] if last < T - 1 else 1
            lives[entry, last] = entering[entry] * np.prod(phi[entry:last], axis=0) * leaves * chance
    return lives


def alive_by_period(lives):
    """Return how many of these lives cover each period, (periods, draws)."""
    return np.array([sum(number for (entry, last), number in lives.items() if entry <= k <= last) for k in range(T)])


def per_fortnight(t, ceiling):
    """Return the log likelihood by plain loops, with survival and the numbers alive. All rates are per fortnight."""
    phi = survival_by_interval(t)
    entering = [np.exp(t["beta"]), *(np.exp(t["recruitment"] + t.get(f"recruitment {k}", 0)) for k in range(1, T))]
    histories = pd.read_csv(STUDY / "captures.csv", dtype=str).drop(columns="stratum").agg("".join, axis=1)
    never = lives_with("0" * T, t["p"], phi, entering)
    catch = sum(entering) - sum(never.values())
    if ceiling:
        padding = M - len(histories)
        log_likelihood = np.where(sum(entering) < M, padding * np.log(1 - catch / M), -np.inf)
        alive = alive_by_period(never) * padding / (M - catch)
    else:
        log_likelihood = -catch
        alive = alive_by_period(never)
    for history, times in histories.value_counts().items():
        lives = lives_with(history, t["p"], phi, entering)
        expected = sum(lives.values())
        log_likelihood = log_likelihood + times * np.log(expected)
        alive = alive + times * alive_by_period(lives) / expected
    derived = {("survival", k + 1): phi[k] for k in range(T - 1)}
    derived |= {("N", k + 1): alive[k] for k in range(T)}
    return log_likelihood, derived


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
    assert len(rows) == 2 * T - 1
    assert rows.ess_bulk.min() > 100
    for row in rows.itertuples():
        mean, _, error = reference[row.quantity, row.period]
        assert abs(row.mean - mean) < 4 * np.hypot(row.mcse_mean, error), (row.quantity, row.period, row.mean, mean)


def on_priors(run):
    """Return the verdict's finding on the priors."""
    return next(finding for finding in run.findings if finding.check == "priors")


def warnings_of(config, *overrides):
    _, warnings = check(config, form="collapsed", overrides=list(overrides))
    return warnings


@pytest.fixture(scope="module", params=FORTNIGHT_IN)
def unit(request):
    return request.param


@pytest.fixture(scope="module")
def constant(tmp_path_factory, unit):
    """A fit with constant survival and recruitment, under the default priors."""
    return fitted(tmp_path_factory.mktemp(unit), f"open.unit={unit}", "mcmc.draws=1000")


def test_the_default_prior_on_phi_is_uniform_over_an_interval(constant):
    assert_periods_agree(constant, exact("constant"))
    mean, _, _ = exact("constant")["survival", 1]
    assert mean == pytest.approx(0.681, abs=0.005)


def test_phi_is_reported_per_unit(constant, unit):
    survival = constant.periods.query("quantity == 'survival'")["mean"].iloc[0]
    assert (constant.draws.parameters["phi"] ** FORTNIGHT_IN[unit]).mean() == pytest.approx(survival, abs=0.005)


def test_recruitment_is_reported_per_unit(constant, unit):
    recruitment = constant.summary.set_index("parameter").loc["recruitment[Intercept]"]
    mean, _, error = exact("constant")["recruitment"]
    assert abs(recruitment["mean"] + np.log(FORTNIGHT_IN[unit]) - mean) < 4 * np.hypot(recruitment.mcse_mean, error)


def test_the_default_priors_pass_the_verdict_in_any_unit(constant):
    assert on_priors(constant).status == "yes"


def test_a_run_s_own_config_with_its_priors_per_interval_is_the_same_job(constant):
    assert "Reusing" in invoke("fit", constant.path / "config.yaml").stderr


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
    assert on_priors(run).status == "no"
    assert "Remove the priors on phi" in on_priors(run).text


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
    def log_rates(unit):
        model = checked_model(configure(CONFIG, [f"open.unit={unit}", *formulas]))
        mode = approximate(model).mode
        log_survival = np.log(list(model.observation.survival_chances(mode).values())).ravel()
        return np.concatenate([model.abundance.log_lambda(mode)[0], log_survival])

    in_fortnights = log_rates("14")
    assert log_rates("year") == pytest.approx(in_fortnights, abs=0.1)
    assert log_rates("day") == pytest.approx(in_fortnights, abs=0.1)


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
    (warning,) = warnings_of(config, "open.intervals=0.04")
    assert "The unit of time decides" in warning
    assert "Divide open.intervals by 0.04" in warning
    assert warnings_of(config, "open.intervals=1") == []


@pytest.fixture
def released(tmp_path):
    """A copy of a run from a release whose default priors were for one unit of time, here a year."""
    return shutil.copytree(ROOT / "tests/fixtures/programs-format-4/open-in-years", tmp_path / "run")


def test_a_released_run_keeps_its_priors_and_its_results(released):
    run = bugsda.Run(released)
    assert run.periods["mean"].tolist() == pytest.approx(pd.read_csv(released / "periods.csv")["mean"].tolist())
    assert "is not vague for an interval" in on_priors(run).text


def test_a_released_run_is_extended_with_its_own_program(released):
    code = (released / "model.bug").read_text()
    draws = bugsda.Run(released).posterior["N"].to_numpy()
    longer = bugsda.fit(released / "config.yaml", overrides=["mcmc.chains=2"], jobs=1, quiet=True)
    assert (released / "model.bug").read_text() == code
    assert np.array_equal(longer.posterior["N"][:1], draws)


def test_a_released_run_is_not_taken_for_the_job_with_the_present_default_priors(released):
    settings = ["open.survival=period", "mcmc.draws=50", "mcmc.chains=1", "mcmc.adapt=100"]
    said = invoke("fit", CONFIG, "--out", released, *(f"--set={each}" for each in settings))
    assert "a different job" in said.stderr


def test_the_prior_of_p_is_questioned_only_with_very_few_recaptures():
    def warnings(recaptures, **priors):
        histories = ["100", "010", "001"] * 10 + ["110"] * recaptures
        config = {"data": {"captures": pd.DataFrame({"ch": histories})}, "priors": {"beta": "normal(0, 100)"} | priors}
        return warnings_of(config)

    (warning,) = warnings(1)
    assert "The data say so little about p" in warning
    advised = re.search(r'p: "(.*)"', warning).group(1)
    assert warnings(1, p=advised) == []
    assert warnings(6) == []


def test_the_prior_of_phi_is_questioned_when_hardly_any_animal_is_seen_again():
    histories = ["100000", "001000", "000010", "010000", "000100", "000001"] * 8 + ["110000"]
    config = {"data": {"captures": pd.DataFrame({"ch": histories})}, "open": {}, "priors": {"p": "beta(4, 16)"}}
    assert any("so little about phi" in warning for warning in warnings_of(config))
