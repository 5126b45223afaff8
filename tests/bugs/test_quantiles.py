"""The collapsed form sampled by quantiles, and the run lengths that go with that."""

import pytest
from helpers import CONFIGS, assert_agrees_exactly, write_study
from references import family_reference

import bugsda
from bugsda.model import effort, observation


@pytest.mark.parametrize("M", [40, 18])
@pytest.mark.parametrize("psi", ["constrained", "free"])
@pytest.mark.parametrize("family", ["poisson", "dcm"])
def test_the_posterior_is_exact_even_where_it_is_far_from_normal(tmp_path, monkeypatch, family, psi, M):
    monkeypatch.setattr(observation, "NEARLY_NORMAL", 0)
    config = write_study(
        tmp_path,
        abundance={"family": family, "psi": psi, "formula": "x + site"},
        augmentation={"M": M},
        priors={"a": "uniform(0.5, 8)"} if family == "dcm" else {},
        mcmc={"draws": 3000},
    )
    run = bugsda.fit(config, quiet=True)
    assert ("eta_quantile" if family == "dcm" else "w_quantile") in run.folder.program().stochastic
    assert_agrees_exactly(run, family_reference(family, psi, M, False))


def test_a_posterior_that_a_prior_holds_far_from_its_approximation_is_sampled_plainly():
    config = CONFIGS / "deer_mouse_poisson.yaml"
    assert "w_quantile" in bugsda.render(config, form="collapsed")
    assert "w_quantile" not in bugsda.render(config, form="collapsed", overrides=["priors.beta[trt]=uniform(5, 50)"])


@pytest.fixture
def begun(tmp_path, monkeypatch):
    """A config and its run, after which the defaults change to quantiles and to fewer draws."""
    config = write_study(tmp_path, abundance={"family": "dcm", "formula": "(1 | site)"}, mcmc={"draws": None})
    first = bugsda.fit(config, quiet=True)
    monkeypatch.setattr(observation, "NEARLY_NORMAL", 0)
    monkeypatch.setattr(effort, "MANY_STRATA", 1)
    return config, first


def test_a_run_keeps_the_longer_defaults_that_it_began_with(begun):
    config, first = begun
    table = (first.path / "summary.csv").read_bytes()
    again = bugsda.fit(config, quiet=True)
    assert again.record["run_id"] == first.record["run_id"]
    assert (again.path / "summary.csv").read_bytes() == table


def test_a_further_chain_keeps_the_samplers_that_the_run_began_with(begun):
    config, _ = begun
    longer = bugsda.fit(config, overrides=["mcmc.chains=3"], quiet=True)
    assert set(next(longer.folder.store(3).chunks()).state) == {"w", "eta_w", "abundance_w"}


def test_another_job_in_the_same_folder_gets_the_shorter_defaults(begun):
    config, _ = begun
    mcmc = bugsda.fit(config, seed=2, quiet=True).config.mcmc
    assert (mcmc.adapt, mcmc.draws) == (0, 500)
