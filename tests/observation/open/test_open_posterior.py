"""The open model's posterior in each form, against plain loops and against exact cases."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, assert_agrees, case_reference, needs_shared
from open_studies import CASES, ROBUST, Case, T, simulated

import bugsda
from bugsda.bugs import Program, make_plan
from bugsda.sampling.jags import Sampler
from bugsda.tasks.job import checked_model, configure

M = 100


@cache
def exact(name, ceiling):
    return CASES[name].exact(ceiling)


def by_period(run):
    """Return the rows of periods.csv that count animals, under the reference's names."""
    rows = run.periods[run.periods.quantity.isin(["N", "recruits"])]
    names = np.where(rows.quantity == "N", "N[", "B[") + rows.stratum + ", " + rows.period.astype(str) + "]"
    return rows.set_index(names)


def assert_agrees_by_period(run, reference):
    assert run.summary.ess_bulk.min() > 150, "too few effective draws for the comparison to mean much"
    periods = by_period(run)
    assert_agrees(run, {name: values for name, values in reference.items() if name not in periods.index})
    for name, row in periods.iterrows():
        mean, sd, error = reference[name]
        assert abs(row["mean"] - mean) <= 4 * np.hypot(row.mcse_mean, error) + 1e-9, (name, row["mean"], mean)
        assert row["sd"] == pytest.approx(sd, rel=0.15, abs=0.02), name


def _fits():
    for name in CASES:
        if name != "weight":  # which cannot be collapsed
            yield pytest.param(name, "collapsed", None, marks=[] if name == "sex and behaviour" else pytest.mark.slow)
            yield pytest.param(name, "collapsed", M, marks=pytest.mark.slow)
        yield pytest.param(name, "augmented", M, marks=pytest.mark.slow)
        if name in ("heterogeneity", "dcm"):
            yield pytest.param(name, "joint", M, marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "form", "ceiling"), list(_fits()))
def test_each_form_has_the_exact_posterior(tmp_path, name, form, ceiling):
    padded_draws = 8000 if name == "dcm" else 4000
    draws = 1500 if form == "collapsed" else padded_draws
    config = CASES[name].write(tmp_path, augmentation={"form": form, "M": ceiling or "none"}, mcmc={"draws": draws})
    assert_agrees_by_period(bugsda.fit(config, quiet=True), exact(name, ceiling))


@pytest.mark.slow
def test_the_forms_agree_on_latent_classes_with_sex_that_differs_among_strata(tmp_path):
    sections = {"detection": {"classes": 2}, "open": {"survival": "sex"}, "individuals": {"formula": "x"}}
    case = Case(["alpha[Intercept]", "survival[Intercept]", "survival[sex=m]", "log_odds[sex=m:x]"], sections)
    collapsed, augmented = (
        bugsda.fit(case.write(tmp_path / form, augmentation={"form": form, "M": M}, mcmc={"draws": 4000}), quiet=True)
        for form in ("collapsed", "augmented")
    )
    rows = pd.concat([collapsed.summary.set_index("parameter"), by_period(collapsed)])
    assert_agrees_by_period(augmented, {name: (r["mean"], r["sd"], r.mcse_mean) for name, r in rows.iterrows()})


@pytest.mark.slow
def test_the_augmented_code_s_own_alive_states_add_up_to_the_exact_numbers(tmp_path):
    config = CASES["strata"].write(tmp_path, augmentation={"form": "augmented", "M": M})
    plan = make_plan(checked_model(configure(config)))
    sampler = Sampler(Program(plan.program.code, plan.program.data, ["N_alive"]), plan.inits(1, 1), 1)
    sampler.update(500)
    sampler.stop_adapting()
    sampler.record(6000)
    batches = sampler.recorded()["N_alive"].reshape(20, -1, T).mean(axis=1)
    means = {name: mean for name, (mean, _, _) in exact("strata", M).items()}
    expected = [sum(means[f"N[{s}, {t + 1}]"] for s in ROBUST) for t in range(T)]
    error = batches.std(axis=0, ddof=1) / 20**0.5
    assert (np.abs(batches.mean(axis=0) - expected) < 4 * error + 0.1).all()


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("realised")
    return bugsda.fit(CASES["sex and behaviour"].write(folder, mcmc={"draws": 200}, augmentation={"M": M}), quiet=True)


def periods_seen(animal):
    return [t for t, mark in zip(ROBUST[animal.stratum], animal.ch, strict=True) if mark == "1"]


def test_no_draw_has_fewer_animals_than_are_known_to_be_alive(short_run):
    known = np.zeros((len(ROBUST), T), int)
    for animal in simulated(ROBUST).itertuples():
        seen = periods_seen(animal)
        known["ABC".index(animal.stratum), seen[0] : seen[-1] + 1] += 1
    N = short_run.posterior["N_period"].to_numpy()
    assert (known <= N).all()
    assert (known < N).any()


def test_an_animal_lost_on_capture_is_never_a_survivor(short_run):
    lost = np.zeros((len(ROBUST), T), int)
    for animal in simulated(ROBUST).itertuples():
        lost["ABC".index(animal.stratum), periods_seen(animal)[-1]] += animal.dead
    assert lost[:, :-1].any()
    released = short_run.posterior["N_period"].to_numpy() - lost
    assert (short_run.posterior["survivors"].to_numpy() <= released[..., :-1]).all()


def test_the_realised_numbers_add_up_in_every_draw(short_run):
    N, survivors, recruits = (short_run.posterior[name].to_numpy() for name in ("N_period", "survivors", "recruits"))
    assert (recruits >= 0).all()
    assert (N[..., 1:] == survivors + recruits).all()
    assert (N[..., 0] + recruits.sum(axis=-1) == short_run.posterior["N_stratum"]).all()


def test_growth_is_the_ratio_of_the_realised_numbers(short_run):
    N = short_run.posterior["N_period"].sel(stratum="A").to_numpy()
    growth = short_run.periods.query("stratum == 'A' and quantity == 'growth'")["mean"]
    assert growth.tolist() == pytest.approx((N[..., 1:] / N[..., :-1]).mean(axis=(0, 1)))


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", ["dipper", "dipper_time", "microtus_robust"])
def test_the_exact_cases_agree_with_default_settings(tmp_path, name):
    run = bugsda.fit(SHARED / f"cases/open/{name}.yaml", out=tmp_path, quiet=True)
    reference = case_reference(f"open/{name}")
    assert run.converged
    assert run.summary.ess_bulk.min() > 1000
    assert_agrees(run, {name: values for name, values in reference.items() if not name.startswith("N[")}, slack=0.02)
    for row in run.periods.query("quantity == 'N'").itertuples():
        mean, sd, _ = reference[f"N[{row.period}]"]
        assert abs(row.mean - mean) < 4 * row.mcse_mean + 0.02 * sd
        assert row.sd == pytest.approx(sd, rel=0.1)
