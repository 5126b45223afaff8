"""The augmented form's cheaper moves: that they keep the posterior, and where they are used."""

import pytest
from helpers import ANIMALS, CONFIGS, assert_agrees, assert_agrees_exactly, estimates, write_study
from references import family_reference, solve
from scipy import stats

import bugsda
from bugsda.bugs import augmented, make_plan
from bugsda.sampling.jags import Sampler
from bugsda.tasks.job import checked_model, configure


def fit_by_leaps(folder, monkeypatch, M, **sections):
    """On a study that is small enough to solve exactly, and so would not have had them."""
    monkeypatch.setattr(augmented, "leaps_pay", lambda *_: True)
    config = write_study(folder, augmentation={"form": "augmented", "M": M}, mcmc={"draws": 20_000}, **sections)
    run = bugsda.fit(config, quiet=True)
    assert "leap" in run.folder.program().stochastic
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


@pytest.mark.parametrize("family", ["poisson", "dcm"])
def test_the_deer_mouse_gets_the_samplers_meant_and_keeps_the_papers_rows(family):
    plan = deer_mouse(family)
    assert "g[i] ~ dcat(gprobs[])\n    z[i] ~ dbern(psi)\n" in plan.program.code
    samplers = Sampler(plan.program, plan.inits(1, 1), 1).model.console.dumpSamplers()
    by_node = {nodes[0].partition("[")[0]: name for name, *nodes in samplers}
    assert (by_node["g"], by_node["leap"]) == ("base::Finite", "bugs::MNormalMetropolis")


def test_they_are_not_used_where_n_mixes_well():
    assert "leap" not in deer_mouse("poisson", "detection.formula=1").program.code


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "dcm"])
def test_the_forms_agree_among_many_uneven_strata(tmp_path, family):
    """A sampler for g can be right for four strata and wrong for these."""
    config, quick = CONFIGS / f"deer_mouse_{family}.yaml", ["output.report=false", "mcmc.chains=2", "mcmc.draws=2500"]
    padded, collapsed = (
        bugsda.fit(config, form=form, out=tmp_path / form, overrides=quick, quiet=True)
        for form in ("augmented", "collapsed")
    )
    rows = estimates(collapsed).filter(regex=r"^(beta\[|a$)", axis=0)
    assert estimates(padded).ess_bulk[rows.index].min() > 40
    assert_agrees(padded, {name: (row["mean"], row["sd"], row.mcse_mean) for name, row in rows.iterrows()})


def test_a_run_that_began_without_them_still_gets_its_initial_values(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(augmented, "leaps_pay", lambda *_: False)
        earlier = deer_mouse("dcm").program
    inits = deer_mouse("dcm").inits(1, 1, earlier)
    assert set(inits) == {"alpha_c", "alpha", "a", "beta_c", "beta", "noise", "g", "z"}
    Sampler(earlier, inits, 1).update(1)
