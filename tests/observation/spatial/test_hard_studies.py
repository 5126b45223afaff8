"""Simulated studies of kinds that are easy to get wrong: far clusters, few moves, daily cameras and long records."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import CONFIGS, ROOT, assert_agrees, refusal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from spatial_studies import normalised, weighted_moments

import bugsda
from bugsda.bugs import make_plan
from bugsda.observation.spatial import model as spatial_model
from bugsda.observation.spatial.bugs.knots import Knots
from bugsda.observation.spatial.simulator import draw_population
from bugsda.observation.spatial.within_reach import WithinReach
from bugsda.planning.laplace import approximate
from bugsda.tasks.job import checked_model, configure

FAULTS = ROOT / "tests/fixtures/spatial-faults"
CLUSTERS = FAULTS / "trap-clusters-hit-auto-m/config.yaml"
PLATEAU = FAULTS / "sigma-plateau-missed/config.yaml"
DAILY = FAULTS / "daily-camera-occasions-slow/config.yaml"
LONG_RECORDS = FAULTS / "grid-restart-no-finer/config.yaml"


def failed(run):
    return [finding.check for finding in run.findings if finding.status == "no"]


@pytest.mark.slow
def test_m_auto_holds_the_animals_between_far_clusters(tmp_path):
    """With no ceiling the density is 25.4 (SD 5.4), and secr gives 25.9 (5.3)."""
    run = bugsda.fit(CLUSTERS, out=tmp_path, quiet=True)
    row = run.abundance.iloc[0]
    assert row.density == pytest.approx(25.4, abs=4 * row.mcse_mean / row.area + 0.1)
    assert row.density_sd == pytest.approx(5.4, rel=0.1)
    assert run.record["M_too_small"] == run.record["settled_before"] == failed(run) == []


def test_the_ground_within_reach_yields_as_many_captures_as_the_whole():
    plan = make_plan(checked_model(configure(CLUSTERS)))
    ground = WithinReach(plan.likelihood.distinct, plan.likelihood.rule["reach"])
    theta = plan.approximation.mode | {"N_stratum": np.array([[100_000]])}
    new = draw_population(plan.likelihood.setup, ground, theta, np.random.default_rng(0))
    expected = 100_000 / ground.share[0] * plan.likelihood.detected(theta)[0, 0]
    assert ground.share[0] < 0.05
    assert (new.y == 1).any(axis=1).sum() == pytest.approx(expected, abs=4 * expected**0.5)


def test_an_absurd_buffer_is_refused():
    message = refusal("check", CONFIGS / "spatial.yaml", "--set", "space.buffer=1000000")
    assert "space.buffer is 1,000,000 m, and the traps span 90 m" in message


def test_the_plateau_of_sigma_is_measured_before_sampling():
    """Two independent sums over a grid put 7.1% of the posterior above 200 m, and a little more passes the span."""
    _, (warning,) = bugsda.check(PLATEAU)
    assert 6 <= int(re.search(r"puts about (\d+)% of the posterior", warning).group(1)) <= 9


def test_the_plateau_is_measured_once_for_each_approximation(monkeypatch):
    asked = []
    monkeypatch.setattr(spatial_model, "plateau_warnings", lambda approximation, _: asked.append(approximation) or [])
    observation = checked_model(configure(PLATEAU)).observation
    first = object()
    second = object()
    for approximation in (first, first, second):
        observation.hidden_from_chains(approximation)
    assert asked == [first, second]


@pytest.mark.slow
def test_the_plateau_fails_priors_and_the_prior_that_it_gives_works(tmp_path):
    run = bugsda.fit(PLATEAU, out=tmp_path / "vague", quiet=True)
    assert "priors" in failed(run)
    assert run.record["draws"] == 500
    text = next(finding.text for finding in run.findings if finding.check == "priors")
    cure = re.search(r"write priors: (\{.*\})", text).group(1)
    assert failed(bugsda.fit(PLATEAU, out=tmp_path / "cured", overrides=[f"priors={cure}"], quiet=True)) == []


def test_a_plateau_in_one_stratum_names_that_stratums_coefficient(tmp_path):
    """Stratum b is the study with the plateau, and a has its traps with many more short moves."""
    few = pd.read_csv(PLATEAU.parent / "captures.csv").assign(stratum="b")
    many = pd.concat([few.assign(stratum="a", id=few.id.astype(str) + f"-{copy}") for copy in range(8)])
    pd.concat([many, few]).to_csv(tmp_path / "captures.csv", index=False)
    by_stratum = [f"{key}=factor(stratum)" for key in ("space.sigma", "detection.formula", "abundance.formula")]
    _, warnings = bugsda.check(PLATEAU, overrides=[f"data.captures={tmp_path / 'captures.csv'}", *by_stratum])
    (warning,) = (text for text in warnings if "beyond the traps' span" in text)
    assert "the prior log_sigma[stratum=b]" in warning


def test_daily_counts_have_the_likelihood_of_their_totals():
    daily, pooled = (make_plan(checked_model(configure(DAILY.with_name(name)))) for name in (DAILY.name, "pooled.yaml"))
    theta = pooled.approximation.sample(5)
    same_grid = daily.model.likelihood(pooled.likelihood.rule)
    assert same_grid.detected(theta) == pytest.approx(pooled.likelihood.detected(theta))
    assert np.ptp(same_grid.records(theta) - pooled.likelihood.records(theta)) < 1e-4


@pytest.mark.parametrize("link", ["hazard", "logit"])
def test_daily_occasions_are_pooled_into_one_sum(link):
    model = checked_model(configure(DAILY, ["space.detector=proximity", f"space.link={link}"]))
    assert len(model.observation.quadrature.distinct.pooling.pooled_usages) == 1


def exact_for_counts(run):
    """Return the posterior of a one-occasion count study, by importance sampling with a sum over 250 m cells."""
    traps = pd.read_csv(LONG_RECORDS.with_name("traps.csv")).set_index("trap")
    captures = pd.read_csv(LONG_RECORDS.with_name("captures.csv"))
    counts = pd.crosstab(captures.id, captures.trap).reindex(columns=traps.index, fill_value=0).to_numpy()
    xy = traps[["x", "y"]].to_numpy()
    low = xy.min(axis=0) - run.record["settled"]["buffer"]
    size = np.ptp(xy, axis=0) + 2 * run.record["settled"]["buffer"]
    cells = size // 250
    along = [low[axis] + size[axis] * (np.arange(cells[axis]) + 0.5) / cells[axis] for axis in (0, 1)]
    squares = ((np.stack(np.meshgrid(*along), axis=-1).reshape(-1, 1, 2) - xy) ** 2).sum(axis=-1)
    summed = squares @ counts.T
    names = ["beta[Intercept]", "alpha[Intercept]", "log_sigma[Intercept]"]
    sample = np.column_stack([run.draws.parameters[name] for name in names])
    proposal = stats.multivariate_t(sample.mean(axis=0), 1.2 * np.cov(sample.T), df=8, seed=1)
    x = proposal.rvs(400)
    log_weight = -proposal.logpdf(x) - (x**2) @ [1 / 20, 1 / 20, 1 / 200]
    for at, (beta, alpha, log_sigma) in enumerate(x):
        steepness = np.exp(-2 * log_sigma) / 2
        hazard = np.exp(alpha - steepness * squares) @ traps.usage.to_numpy()
        catch = np.exp(beta) * size.prod() / 1e8 * -np.expm1(-hazard).mean()
        integrals = np.exp(-steepness * summed - hazard[:, None]).mean(axis=0)
        log_weight[at] += np.log(integrals).sum() + alpha * counts.sum()
        log_weight[at] += len(counts) * beta + (run.M - len(counts)) * np.log1p(-catch / run.M)
    weight = normalised(log_weight)
    return {name: weighted_moments(weight, values) for name, values in zip(names, x.T, strict=True)}


@pytest.mark.slow
def test_long_records_get_a_grid_that_needs_no_second_start(tmp_path):
    run = bugsda.fit(LONG_RECORDS, out=tmp_path, quiet=True)
    assert run.record["settled_before"] == failed(run) == []
    assert run.record["draws"] == 500
    assert_agrees(run, exact_for_counts(run))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["halfnormal", "exponential"])
def test_rounding_errors_do_not_add_up_over_thousands_of_animals(tmp_path, kernel):
    """Copies of the animals multiply the information. Errors that all share would swamp the differences."""
    once = pd.read_csv(CLUSTERS.with_name("captures.csv"))
    sds = []
    for copies in (10, 300):
        captures = pd.concat([once.assign(id=once.id.astype(str) + f"-{copy}") for copy in range(copies)])
        captures.to_csv(tmp_path / "captures.csv", index=False)
        settings = [f"data.captures={tmp_path / 'captures.csv'}", f"space.kernel={kernel}", "space.buffer=60"]
        root = approximate(checked_model(configure(CLUSTERS, settings))).root
        sds.append(np.linalg.norm(root, axis=1) * copies**0.5)
    assert sds[1] == pytest.approx(sds[0], rel=0.1)


def test_the_cure_for_a_rough_grid_is_never_rougher():
    plan = make_plan(checked_model(configure(PLATEAU, ["priors.log_sigma=normal(2.8, 0.1)"])))
    needlessly_fine = plan.model.likelihood({"spacing": 3.0, "reach": 400.0, "thinned": 1})
    better = plan.model.observation.quadrature.refined(needlessly_fine, plan.approximation.sample(40))
    assert better == {"spacing": 3.0, "reach": 400.0, "thinned": 3}


@settings(max_examples=20)
@given(st.floats(0, 9), st.floats(-3, 7), st.integers(0, 100))
def test_knots_give_the_sum_of_kernels_at_any_sigma(log_farthest, log_range, seed):
    rng = np.random.default_rng(seed)
    farthest = 10**log_farthest
    steepest = 10**log_range / farthest
    distance = farthest * rng.random((30, 5)) ** 8
    usage = rng.random(5)
    knots = Knots.of(farthest, steepest)
    for steepness in steepest * np.append([0, 1], rng.random(10) ** 8):
        by_knots = knots.table(distance, usage) @ np.exp(-steepness * knots.distance)
        assert by_knots == pytest.approx(np.exp(-steepness * distance) @ usage, abs=1e-7)
