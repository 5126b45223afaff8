"""The augmented form's cheaper moves: that they keep the posterior, and where they are used."""

import pytest
from helpers import ANIMALS, CONFIGS, assert_agrees_exactly, write_study
from references import family_reference, solve
from scipy import stats

import bugsda
from bugsda.bugs import augmented, leaps, make_plan
from bugsda.sampling.jags import Sampler
from bugsda.tasks.job import checked_model, configure


def fit_by_leaps(folder, monkeypatch, M, **sections):
    """On a study that is small enough to solve exactly, and so would not have had them."""
    monkeypatch.setattr(augmented, "leaps_pay", lambda *_: True)
    monkeypatch.setattr(leaps, "MOST_UNEVEN", 1e9)
    config = write_study(folder, augmentation={"form": "augmented", "M": M}, mcmc={"draws": 20_000}, **sections)
    run = bugsda.fit(config, quiet=True)
    assert "leap" in run.folder.program().stochastic
    assert run.folder.program().by_slices == (not run.model.abundance.dcm)
    return run


@pytest.mark.parametrize("M", [40, pytest.param(18, marks=pytest.mark.slow)])
@pytest.mark.parametrize("psi", ["constrained", pytest.param("free", marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", ["poisson", "dcm"])
def test_the_posterior_is_exact(tmp_path, monkeypatch, family, psi, M):
    abundance = {"family": family, "psi": psi, "formula": "x + site"}
    priors = {"a": "uniform(0.5, 8)"} if family == "dcm" else {}
    run = fit_by_leaps(tmp_path, monkeypatch, M, abundance=abundance, priors=priors)
    assert_agrees_exactly(run, family_reference(family, psi, M, False))


@pytest.mark.slow
def test_a_dcm_with_no_slope(tmp_path, monkeypatch):
    run = fit_by_leaps(tmp_path, monkeypatch, 40, abundance={"family": "dcm"}, priors={"a": "uniform(1, 8)"})
    assert_agrees_exactly(run, solve({"psi": stats.uniform(), "a": stats.uniform(1, 7)}, lambda t, row: 0, ANIMALS, 40))


@pytest.mark.slow
def test_a_slope_keeps_to_the_bounds_of_its_prior(tmp_path, monkeypatch):
    priors = {"beta[x]": "uniform(-0.5, 0.2)", "beta[site=s]": "normal(0, 1)", "beta[Intercept]": "normal(1, 1)"}
    run = fit_by_leaps(tmp_path, monkeypatch, 40, abundance={"formula": "x + site"}, priors=priors)
    own = dict(zip(priors, [stats.uniform(-0.5, 0.7), stats.norm(), stats.norm(1, 1)], strict=True))

    def log_lambda(t, row):
        return t["beta[Intercept]"] + t["beta[x]"] * row.x + t["beta[site=s]"] * (row.site == "s")

    assert_agrees_exactly(run, solve(own, log_lambda, ANIMALS, 40))


def deer_mouse(family, *overrides):
    return make_plan(checked_model(configure(CONFIGS / f"deer_mouse_{family}.yaml", overrides)))


@pytest.mark.parametrize(("family", "of_g"), [("poisson", "base::DiscreteSlicer"), ("dcm", "base::Finite")])
def test_the_deer_mouse_gets_the_samplers_meant_and_keeps_the_papers_rows(family, of_g):
    plan = deer_mouse(family)
    assert "g[i] ~ dcat(gprobs[])\n    z[i] ~ dbern(psi)\n" in plan.program.code
    samplers = Sampler(plan.program, plan.inits(1, 1), 1).model.console.dumpSamplers()
    by_node = {nodes[0].partition("[")[0]: name for name, *nodes in samplers}
    assert (by_node["g"], by_node["leap"]) == (of_g, "bugs::MNormalMetropolis")


def test_they_are_not_used_where_n_mixes_well_nor_slices_among_uneven_strata():
    assert "leap" not in deer_mouse("poisson", "detection.formula=1").program.code
    uneven = deer_mouse("poisson", "abundance.formula=stratum").program
    assert "leap" in uneven.stochastic and not uneven.by_slices


def test_a_run_that_began_without_them_still_gets_its_initial_values(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(augmented, "leaps_pay", lambda *_: False)
        earlier = deer_mouse("dcm").program
    inits = deer_mouse("dcm").inits(1, 1, earlier)
    assert set(inits) == {"alpha_c", "alpha", "a", "beta_c", "beta", "noise", "g", "z"}
    Sampler(earlier, inits, 1).update(1)
