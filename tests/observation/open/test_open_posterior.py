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
    """The rows of periods.csv that count animals, under the reference's names."""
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
        for form, ceiling in (("collapsed", None), ("collapsed", M), ("augmented", M), ("joint", M)):
            quick = (name, form, ceiling) in [("sex and behaviour", "collapsed", None)]
            if (name, form) != ("weight", "collapsed") and (form != "joint" or name in ("heterogeneity", "dcm")):
                yield pytest.param(name, form, ceiling, marks=[] if quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "form", "ceiling"), list(_fits()))
def test_each_form_has_the_exact_posterior(tmp_path, name, form, ceiling):
    draws = 1500 if form == "collapsed" else 8000 if name == "dcm" else 4000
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
    plan = make_plan(
        checked_model(configure(CASES["strata"].write(tmp_path, augmentation={"form": "augmented", "M": M})))
    )
    sampler = Sampler(Program(plan.program.code, plan.program.data, ["N_alive"]), plan.inits(1, 1), 1)
    sampler.update(500)
    sampler.stop_adapting()
    sampler.record(6000)
    batches = sampler.recorded()["N_alive"].reshape(20, -1, T).mean(axis=1)
    expected = [sum(exact("strata", M)[f"N[{s}, {t + 1}]"][0] for s in ROBUST) for t in range(T)]
    assert (np.abs(batches.mean(axis=0) - expected) < 4 * batches.std(axis=0, ddof=1) / 20**0.5 + 0.1).all()


def test_the_realised_numbers_add_up_in_every_draw(tmp_path):
    run = bugsda.fit(CASES["sex and behaviour"].write(tmp_path, mcmc={"draws": 200}, augmentation={"M": M}), quiet=True)
    N, survivors, recruits = (run.posterior[name].to_numpy() for name in ("N_period", "survivors", "recruits"))
    known, lost = np.zeros((2, len(ROBUST), T), int)
    for animal in simulated(ROBUST).itertuples():
        seen = [t for t, mark in zip(ROBUST[animal.stratum], animal.ch, strict=True) if mark == "1"]
        known["ABC".index(animal.stratum), seen[0] : seen[-1] + 1] += 1
        lost["ABC".index(animal.stratum), seen[-1]] += animal.dead
    assert lost[:, :-1].any() and (known < N).any() and (known <= N).all()
    assert (N[..., 1:] == survivors + recruits).all() and (recruits >= 0).all()
    assert (survivors <= (N - lost)[..., :-1]).all()
    assert (N[..., 0] + recruits.sum(axis=-1) == run.posterior["N_stratum"]).all()
    growth = run.periods.query("stratum == 'A' and quantity == 'growth'")["mean"]
    assert growth.tolist() == pytest.approx((N[:, :, 0, 1:] / N[:, :, 0, :-1]).mean(axis=(0, 1)))


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", ["dipper", "dipper_time", "microtus_robust"])
def test_the_exact_cases_agree_with_default_settings(tmp_path, name):
    run, reference = (
        bugsda.fit(SHARED / f"cases/open/{name}.yaml", out=tmp_path, quiet=True),
        case_reference(f"open/{name}"),
    )
    assert run.converged and run.summary.ess_bulk.min() > 1000
    assert_agrees(run, {name: values for name, values in reference.items() if not name.startswith("N[")}, slack=0.02)
    for row in run.periods.query("quantity == 'N'").itertuples():
        mean, sd, _ = reference[f"N[{row.period}]"]
        assert abs(row.mean - mean) < 4 * row.mcse_mean + 0.02 * sd and row.sd == pytest.approx(sd, rel=0.1)
