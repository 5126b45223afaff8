"""Models with an effect for each of many periods: the search for their mode, and their coordinates. Simulated data."""

import numpy as np
import pytest
from helpers import ROOT
from open_studies import Case
from scipy.optimize import minimize

import bugsda
from bugsda.bugs import Program, make_plan
from bugsda.observation.open.likelihood import OpenLikelihood
from bugsda.planning.bends import Bends
from bugsda.planning.laplace import approximate
from bugsda.sampling.jags import Sampler
from bugsda.tasks.job import checked_model, configure

POPAN = ROOT / "tests/fixtures/open-faults/time-varying-popan-slow/config.yaml"
LONG = ROOT / "tests/fixtures/open-faults/long-series-silent-setup/config.yaml"


def twenty_draws(plan, monitors):
    sampler = Sampler(Program(plan.program.code, plan.program.data, monitors), plan.inits(1, 1), 1)
    sampler.stop_adapting()
    sampler.record(20)
    return sampler.recorded()


def test_the_search_finds_the_mode_and_curvature_that_a_general_optimiser_does():
    model = checked_model(configure(POPAN))
    likelihood = model.likelihood({})
    approximation = approximate(model)
    steps = 0.01 * np.eye(model.parameters.size)

    def cost(w):
        v = approximation.centre + w @ approximation.root.T
        theta = model.parameters.natural(v)
        return (v**2).sum(axis=1) / 20 - likelihood.by_stratum(theta, model.abundance.log_lambda(theta)).sum(axis=1)

    def slope(w):
        return (cost(w + steps) - cost(w - steps)) / 0.02

    mode = np.zeros(len(steps))
    best = minimize(lambda w: cost(w[None])[0], mode + 0.2, jac=slope, method="BFGS", options={"gtol": 1e-3})
    assert np.linalg.norm(best.x) < 0.15  # in SDs
    hessian = np.array([slope(step) - slope(-step) for step in steps]) / 0.02
    assert np.linalg.eigvalsh(hessian) == pytest.approx(1, abs=0.1)


def test_jags_bends_the_coordinates_as_the_initial_values_expect():
    plan = make_plan(checked_model(configure(POPAN)))
    centre = plan.approximation.centre
    root = plan.approximation.root
    bends = Bends.of(plan.approximation)
    assert len(bends) > 12
    draws = twenty_draws(plan, ["v", "w"])
    for v, w in zip(draws["v"], draws["w"], strict=True):
        straight = np.linalg.solve(root, v - centre)
        assert np.abs(straight - w).max() > 0.5
        assert bends.bent(straight, root) == pytest.approx(w, abs=1e-5)


@pytest.mark.slow
def test_entries_near_zero_converge_within_a_few_thousand_draws(tmp_path):
    run = bugsda.fit(POPAN, out=tmp_path, jobs=1, quiet=True, overrides=["output.report=false"])
    assert run.converged
    assert run.record["draws"] <= 4500


@pytest.mark.slow
def test_a_long_series_takes_the_differences_in_every_pair_of_directions_only_at_its_mode(monkeypatch):
    points = []
    by_stratum = OpenLikelihood.by_stratum

    def counted(likelihood, theta, log_lambda):
        points.append(len(log_lambda))
        return by_stratum(likelihood, theta, log_lambda)

    monkeypatch.setattr(OpenLikelihood, "by_stratum", counted)
    approximate(checked_model(configure(LONG)))
    directions = 5 + 27 + 26 + 27
    assert directions**2 < sum(points) < 2 * directions**2


def test_jags_sums_over_unknown_sex_and_heterogeneity_as_numpy_does(tmp_path):
    sections = {
        "open": {"survival": "sex + (1 | period)"},
        "detection": {"formula": "sex + caught_before + (1 | period) + (1 | individual)", "nodes": 7},
        "abundance": {"formula": "x"},
    }
    plan = make_plan(checked_model(configure(Case([], sections).write(tmp_path, augmentation={"M": "none"}))))
    program = plan.program
    draws = twenty_draws(plan, [*program.monitors, "log_match", "catch"])
    in_jags = draws.pop("log_match") @ program.data["match_times"] - draws.pop("catch").sum(axis=1)
    in_numpy = plan.likelihood.by_stratum(draws, plan.model.abundance.log_lambda(draws)).sum(axis=1)
    assert np.ptp(in_numpy) > 1
    assert in_jags - in_jags[0] == pytest.approx(in_numpy - in_numpy[0], abs=1e-6)
