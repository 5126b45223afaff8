"""The spatial likelihood, in NumPy and in the collapsed form's BUGS code, against its definition."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import CONFIGS
from scipy import stats
from spatial_studies import Animal, Design, K

import bugsda
from bugsda.bugs import make_plan
from bugsda.observation.spatial import records
from bugsda.observation.spatial.bugs import layers
from bugsda.observation.spatial.simulator import draw_population
from bugsda.sampling.jags import Sampler
from bugsda.tasks.job import checked_model, configure

EVERYTHING = {"detection": ("caught_before", "caught_here", "bait", "sex"), "sigma": ("sex",), "usage": True}
POOLED = {"detection": ("caught_before", "caught_here"), "usage": True}
DETECTORS = [
    ("multi", "hazard"),
    ("multi", "logit"),
    ("proximity", "hazard"),
    ("proximity", "logit"),
    ("count", "hazard"),
]
SYMMETRIC = {"kernel": "exponential", "twins": True}


def for_each_detector(name, keys):
    return {f"{detector}-{link}-{name}": {"detector": detector, "link": link, **keys} for detector, link in DETECTORS}


DESIGNS = {
    **for_each_detector("everything", EVERYTHING),
    **for_each_detector("symmetric", SYMMETRIC),
    **for_each_detector("pooled", POOLED),
    "symmetric-here": {"detection": ("caught_here",), "twins": True},
    "mask": {"mask": True, "detection": ("caught_before",)},
}
TWINS = [name for name, keys in DESIGNS.items() if keys.get("twins")]
STEP = 4.0
WHOLE_GRID = {"spacing": STEP, "reach": 500}


def cases(names):
    quick = ["multi-hazard-everything", "mask", *TWINS]
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]


def plan_of(config, overrides=()):
    return make_plan(checked_model(configure(config, overrides)))


def by_name(design, theta):
    """Return bugsda's draws as `Design` takes them."""
    named = {"beta[Intercept]": theta["beta"][:, 0], "log_sigma[Intercept]": theta["log_sigma"][:, 0]}
    if design.sigma:
        named["log_sigma[sex=m]"] = theta["log_sigma"][:, 1]
    if design.has_sex:
        named["proportion[sex=m]"] = theta["share"][:, 1]
    of_alpha = [name for name in design.names if name.startswith("alpha")]
    named |= dict(zip(of_alpha, theta["alpha"].T, strict=True))
    return {name: values[:, None, None] for name, values in named.items()}


class InJags(NamedTuple):
    """Some of JAGS's draws, with what its code made of them."""

    theta: dict
    detected: np.ndarray  # (draws, strata)
    records: np.ndarray  # (draws,): less the records' constants, such as the log of the usage


def three_draws(plan, likelihood):
    plan = replace(plan, likelihood=likelihood)
    log_chances = "record_log" if "record_log" in plan.program.code else "option_log"
    program = replace(plan.program, monitors=[*plan.program.monitors, "never_chance", log_chances])
    sampler = Sampler(program, plan.inits(1, 1), 1)
    sampler.record(3)
    theta = sampler.recorded()
    detected = 1 - theta["never_chance"][:, likelihood.regime]
    return InJags(theta, detected, records=theta[log_chances] @ program.data["record_times"])


def summed_cells(likelihood):
    return sum(len(cells.cell) for own in likelihood.seen_integrals for cells in own.summed_cells)


def assert_exact(design, plan, rule=WHOLE_GRID, tolerance=1e-4):
    likelihood = plan.model.likelihood(rule)
    jags = three_draws(plan, likelihood)
    theta = by_name(design, jags.theta)
    detected = np.column_stack([design.detected(theta, s, rule["spacing"]) for s in "AB"])
    log_records = np.column_stack([design.records(theta, s, rule["spacing"]) for s in "AB"])
    assert np.ptp(log_records.sum(axis=1)) > 0.05
    assert likelihood.detected(jags.theta) == pytest.approx(detected, abs=tolerance / 10)
    assert jags.detected == pytest.approx(detected, abs=tolerance / 10)
    assert likelihood.records(jags.theta) == pytest.approx(log_records, abs=tolerance)
    assert np.ptp(jags.records - log_records.sum(axis=1)) < tolerance


@pytest.mark.parametrize("name", cases(DESIGNS))
def test_numpy_and_bugs_equal_the_definition_on_the_same_grid(tmp_path, name):
    design = Design(**DESIGNS[name])
    assert_exact(design, plan_of(design.write(tmp_path)))


@pytest.mark.parametrize("name", TWINS)
def test_two_like_squares_of_traps_are_one_layout_with_eight_symmetries(tmp_path, name):
    model = checked_model(configure(Design(**DESIGNS[name]).write(tmp_path)))
    assert [len(layout.symmetries) for layout in model.observation.quadrature.distinct.layouts] == [8]


@pytest.mark.parametrize("name", cases(["multi-logit-symmetric", "proximity-hazard-everything"]))
def test_a_tenth_of_the_cells_keep_the_sums_when_thinned(tmp_path, name):
    design = Design(**DESIGNS[name])
    plan = plan_of(design.write(tmp_path))
    rule = {"spacing": 2.0, "reach": 500, "thinned": 1}
    thinned = plan.model.likelihood(rule)
    assert summed_cells(thinned) < summed_cells(thinned.whole) / 10
    assert_exact(design, plan, rule, plan.model.observation.quadrature.tolerance / 3)


@pytest.mark.slow
def test_a_few_records_stand_for_all_in_a_large_study(tmp_path):
    (config,) = bugsda.simulate(CONFIGS / "spatial.yaml", out=tmp_path, seed=1, overrides=["truth.beta[Intercept]=4"])
    captures = pd.read_csv(tmp_path / "captures.csv")
    captures.assign(sex=captures.sex.where(captures.id % 5 > 0)).to_csv(tmp_path / "captures.csv", index=False)
    plan = plan_of(config)
    jags = three_draws(plan, plan.likelihood)
    exact = plan.likelihood.whole.records(jags.theta).sum(axis=1)
    assert plan.program.data["records"][0] < len(plan.likelihood.record_times) / 4
    assert np.ptp(exact) > 1
    assert np.ptp(jags.records - exact) < plan.model.observation.quadrature.tolerance


def test_thinning_makes_no_false_mode_far_from_the_posterior():
    plan = plan_of(CONFIGS / "spatial.yaml", ["space.kernel=exponential", "space.sigma=1"])
    theta = plan.model.observation.quadrature.far_off(plan.approximation, [0.35, 0.7, 2, 3.5, 10, 1000])
    whole = plan.model.likelihood(plan.likelihood.rule | {"thinned": 0})
    assert plan.likelihood.rule["thinned"]
    assert np.abs((plan.likelihood.records(theta) - whole.records(theta)).sum(axis=1)).max() < 5


def test_integrals_split_into_many_sets_give_the_same_sums(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "MOST_SUMS", 2)
    design = Design(detection=("caught_before",), usage=True)
    plan = plan_of(design.write(tmp_path))
    assert len(plan.likelihood.seen_integrals) > 6
    assert_exact(design, plan)


def test_a_long_record_has_a_product_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(layers, "MOST_SHARING", 2)
    design = Design("count")
    plan = plan_of(design.write(tmp_path))
    assert "could underflow" in plan.program.code
    assert_exact(design, plan)


def test_a_continuous_covariate_is_integrated_over(tmp_path):
    design = Design(detection=("weight",))
    model = checked_model(configure(design.write(tmp_path), form="augmented"))
    theta = {"beta": [3.0], "alpha": [-1.0, 0.5], "log_sigma": [2.0], "x_mean": [0.2], "x_sd": [1.1]}
    theta = {node: np.array([values]) for node, values in theta.items()}
    named = by_name(design, theta)
    likelihood = model.likelihood(WHOLE_GRID)
    weight = stats.norm(0.2, 1.1)

    nodes = np.linspace(-6, 6, 41)
    detected = np.average([design.detected(named, "A", STEP, x)[0] for x in nodes], weights=weight.pdf(nodes))
    assert likelihood.detected(theta)[0, 0] == pytest.approx(detected, abs=1e-3)

    recorded = [animal.weight for animal in design.animals if animal.stratum == "A"]
    log_density = (weight.logpdf(recorded) + np.log(2 * np.pi) / 2).sum()
    assert likelihood.records(theta)[0, 0] == pytest.approx(design.records(named, "A", STEP)[0] + log_density)


@pytest.mark.parametrize("name", cases(name for name in DESIGNS if not name.endswith(("symmetric", "pooled", "here"))))
def test_the_simulator_draws_records_with_their_chances(tmp_path, name):
    design = Design(**DESIGNS[name])
    design.animals = [animal for animal in design.animals if animal.last == K - 1]  # so that none is lost on capture
    plan = plan_of(design.write(tmp_path))
    setup = plan.model.observation.setup
    N = 30_000
    theta = plan.approximation.mode | {"N_stratum": np.array([[N, 0]])}
    detections = draw_population(setup, setup.state_spaces, theta, np.random.default_rng(0)).detections
    y = np.zeros((N, K, 9), int)
    y[detections.animal, detections.occasion, setup.space.row[0, detections.trap]] = detections.times

    histories, counts = np.unique(y.reshape(N, -1), axis=0, return_counts=True)
    is_common = counts >= 12
    assert (histories[is_common].sum(axis=1) > 1).any()
    animals = [Animal("A", "NA", weight=0, y=history.reshape(K, 9)) for history in histories[is_common]]
    expected = N * np.array([design.chance(by_name(design, theta), animal, step=3)[0] for animal in animals])
    errors = (counts[is_common] - expected) / np.sqrt(expected)
    assert np.abs(errors[expected > 25]).max() < 4
