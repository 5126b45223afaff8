"""The spatial likelihood, in NumPy and in the collapsed form's BUGS code, against its definition."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import CONFIGS
from scipy import stats
from spatial_studies import Design

import bugsda
from bugsda.bugs import make_plan
from bugsda.observation.spatial import trials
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
DESIGNS = {
    **{f"{d}-{link}-everything": {"detector": d, "link": link, **EVERYTHING} for d, link in DETECTORS},
    **{
        f"{d}-{link}-symmetric": {"detector": d, "link": link, "kernel": "exponential", "twins": True}
        for d, link in DETECTORS
    },
    **{f"{d}-{link}-pooled": {"detector": d, "link": link, **POOLED} for d, link in DETECTORS},
    "symmetric-here": {"detection": ("caught_here",), "twins": True},
    "mask": {"mask": True, "detection": ("caught_before",)},
}
STEP = 4.0


def cases(names):
    quick = ("multi-hazard-everything", "mask")
    return [pytest.param(n, marks=[] if n in quick or "symmetric" in n else pytest.mark.slow) for n in names]


def named(design, theta):
    """As the reference takes them."""
    t = {"beta[Intercept]": theta["beta"][:, 0], "log_sigma[Intercept]": theta["log_sigma"][:, 0]}
    t |= {name: theta["log_sigma"][:, 1] for name in ["log_sigma[sex=m]"] if design.sigma}
    t |= {name: theta["share"][:, 1] for name in ["proportion[sex=m]"] if design.has_sex}
    t |= dict(zip((name for name in design.names if name.startswith("alpha")), theta["alpha"].T, strict=True))
    return {name: values[:, None, None] for name, values in t.items()}


def sampled(plan, likelihood):
    """Three of JAGS's draws, with what its code made of them."""
    plan = replace(plan, likelihood=likelihood)
    records = "record_log" if "record_log" in plan.program.code else "option_log"
    program = replace(plan.program, monitors=[*plan.program.monitors, "never_chance", records])
    sampler = Sampler(program, plan.inits(1, 1), 1)
    sampler.record(3)
    theta = sampler.recorded()
    return theta, 1 - theta["never_chance"][:, likelihood.regime], theta[records] @ program.data["record_times"]


def cells_in_windows(likelihood):
    return sum(len(window.cell) for field in likelihood.seen_fields for window in field.windows)


def assert_exact(design, plan, rule, tolerance):
    """The records' constants, such as the log of the usage, are left out in BUGS."""
    likelihood = plan.model.likelihood(rule)
    theta, bugs_detected, bugs_records = sampled(plan, likelihood)
    t = named(design, theta)
    detected, records = (
        np.column_stack([f(t, s, rule["spacing"]) for s in "AB"]) for f in (design.detected, design.records)
    )
    assert np.ptp(records.sum(axis=1)) > 0.05
    assert likelihood.detected(theta) == pytest.approx(detected, abs=tolerance / 10)
    assert bugs_detected == pytest.approx(detected, abs=tolerance / 10)
    assert likelihood.records(theta) == pytest.approx(records, abs=tolerance)
    assert np.ptp(bugs_records - records.sum(axis=1)) < tolerance


@pytest.mark.parametrize("name", cases(DESIGNS))
def test_numpy_and_bugs_equal_the_definition_on_the_same_grid(tmp_path, name):
    design = Design(**DESIGNS[name])
    plan = make_plan(checked_model(configure(design.write(tmp_path))))
    assert_exact(design, plan, {"spacing": STEP, "reach": 500}, 1e-4)
    if design.twins:
        assert [len(layout.symmetries) for layout in plan.model.observation.trials.layouts] == [8]


@pytest.mark.parametrize("name", cases(["multi-logit-symmetric", "proximity-hazard-everything"]))
def test_thinned_windows_keep_the_sums(tmp_path, name):
    design = Design(**DESIGNS[name])
    plan = make_plan(checked_model(configure(design.write(tmp_path))))
    rule = {"spacing": 2.0, "reach": 500, "thinned": 1}
    thinned = plan.model.likelihood(rule)
    assert cells_in_windows(thinned) < cells_in_windows(thinned.whole) / 10
    assert_exact(design, plan, rule, plan.model.observation.quadrature.tolerance / 3)


@pytest.mark.slow
def test_a_few_records_stand_for_all_in_a_large_study(tmp_path):
    (config,) = bugsda.simulate(CONFIGS / "spatial.yaml", out=tmp_path, seed=1, overrides=["truth.beta[Intercept]=4"])
    captures = pd.read_csv(tmp_path / "captures.csv")
    captures.assign(sex=captures.sex.where(captures.id % 5 > 0)).to_csv(tmp_path / "captures.csv", index=False)
    plan = make_plan(checked_model(configure(config)))
    theta, _, bugs_records = sampled(plan, plan.likelihood)
    exact = plan.likelihood.whole.records(theta).sum(axis=1)
    assert plan.program.data["records"][0] < len(plan.likelihood.record_times) / 4
    assert np.ptp(exact) > 1
    assert np.ptp(bugs_records - exact) < plan.model.observation.quadrature.tolerance


def test_thinning_makes_no_false_mode_far_from_the_posterior():
    plan = make_plan(checked_model(configure(CONFIGS / "spatial.yaml", ["space.kernel=exponential", "space.sigma=1"])))
    theta = plan.model.observation.quadrature.far_off(plan.approximation, [0.35, 0.7, 2, 3.5, 10, 1000])
    whole = plan.model.likelihood(plan.likelihood.rule | {"thinned": 0})
    assert plan.likelihood.rule["thinned"]
    assert np.abs((plan.likelihood.records(theta) - whole.records(theta)).sum(axis=1)).max() < 5


def test_a_field_in_pieces_gives_the_same_sums(tmp_path, monkeypatch):
    monkeypatch.setattr(trials, "MOST_PROFILES", 2)
    design = Design(detection=("caught_before",), usage=True)
    plan = make_plan(checked_model(configure(design.write(tmp_path))))
    assert len(plan.likelihood.seen_fields) > 6
    assert_exact(design, plan, {"spacing": STEP, "reach": 500}, 1e-4)


def test_a_long_record_has_a_group_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(layers, "MOST_SHARING", 2)
    design = Design("count")
    plan = make_plan(checked_model(configure(design.write(tmp_path))))
    assert "could underflow" in plan.program.code
    assert_exact(design, plan, {"spacing": STEP, "reach": 500}, 1e-4)


def test_a_continuous_covariate_is_integrated_over(tmp_path):
    design = Design(detection=("weight",))
    model = checked_model(configure(design.write(tmp_path), form="augmented"))
    theta = {"beta": [3.0], "alpha": [-1.0, 0.5], "log_sigma": [2.0], "x_mean": [0.2], "x_sd": [1.1]}
    theta = {node: np.array([values]) for node, values in theta.items()}
    t, likelihood, weights = (
        named(design, theta),
        model.likelihood({"spacing": STEP, "reach": 500}),
        stats.norm(0.2, 1.1),
    )
    nodes = np.linspace(-6, 6, 41)
    detected = np.average([design.detected(t, "A", STEP, x)[0] for x in nodes], weights=weights.pdf(nodes))
    assert likelihood.detected(theta)[0, 0] == pytest.approx(detected, abs=1e-3)
    density = sum(weights.logpdf(animal[2]) + np.log(2 * np.pi) / 2 for animal in design.animals if animal[0] == "A")
    assert likelihood.records(theta)[0, 0] == pytest.approx(design.records(t, "A", STEP)[0] + density)


@pytest.mark.parametrize("name", cases(name for name in DESIGNS if not name.endswith(("symmetric", "pooled", "here"))))
def test_the_simulator_draws_records_with_their_chances(tmp_path, name):
    design = Design(**DESIGNS[name])
    design.animals = [animal for animal in design.animals if animal[-1] == 3]  # so that none is lost on capture
    plan, N = make_plan(checked_model(configure(design.write(tmp_path)))), 30_000
    theta, setup = plan.approximation.mode | {"N_stratum": np.array([[N, 0]])}, plan.model.observation.setup
    found = draw_population(setup, setup.spaces, theta, np.random.default_rng(0)).detections
    y = np.zeros((N, 4, 9), int)
    y[found.animal, found.occasion, setup.space.row[0, found.place]] = found.times
    records, counts = np.unique(y.reshape(N, -1), axis=0, return_counts=True)
    common = counts >= 12
    assert (records[common].sum(axis=1) > 1).any()
    chances = [design.chance(named(design, theta), "A", "NA", 0, y.reshape(4, 9), 3, 3)[0] for y in records[common]]
    errors = (counts[common] - N * np.array(chances)) / np.sqrt(N * np.array(chances))
    assert np.abs(errors[N * np.array(chances) > 25]).max() < 4
