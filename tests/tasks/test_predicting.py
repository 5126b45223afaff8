"""`predict`, for closed models."""

import numpy as np
import pandas as pd
import pytest
from helpers import STRATA, invoke, refusal, write_study
from scipy import stats
from simulated_plots import BASE_TRUTH, fit, simulated

import bugsda


@pytest.fixture(scope="module")
def scaled(tmp_path_factory):
    """A run with a scaled covariate, a factor and an offset."""
    abundance = {"formula": "scale(x) + site + offset(log(area))"}
    return fit(write_study(tmp_path_factory.mktemp("scaled"), abundance=abundance, augmentation={"M": "none"}))


def test_predictions_and_contrasts_use_the_fits_scaling_and_levels(scaled, tmp_path):
    (tmp_path / "new.csv").write_text("stratum,x,site,area\nfar,1,s,3\nnear,0,s,3\n")
    invoke("predict", scaled.path, tmp_path / "new.csv", "--contrast", "far", "2", "--out", tmp_path / "p.csv")
    beta = scaled.posterior["beta"].to_numpy().reshape(-1, 3)

    def expected_at(x):
        return 3 * np.exp(beta @ [1, (x - STRATA.x.mean()) / STRATA.x.std(), 1])

    far = expected_at(1)
    near = expected_at(0)
    assert pd.read_csv(tmp_path / "p.csv").expected_mean.tolist() == pytest.approx([far.mean(), near.mean()])
    contrasts = pd.read_csv(tmp_path / "p_contrasts.csv")
    assert contrasts.q50.tolist() == pytest.approx([np.median(far / near), np.median(far - near)])


def test_a_level_that_the_fit_never_saw_is_refused(scaled, tmp_path):
    (tmp_path / "new.csv").write_text("x,site,area\n1,west,3\n")
    assert "column 'site' has the level 'west'" in refusal("predict", scaled.path, tmp_path / "new.csv")


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    return fit(write_study(tmp_path_factory.mktemp("short"), abundance={"formula": "x"}, mcmc={"draws": 100}))


def test_r_row_names_name_new_strata(short, tmp_path):
    (tmp_path / "new.csv").write_text('"","x"\n"far",1\n"near",0\n')
    assert bugsda.predict(short, tmp_path / "new.csv").labels == ["far", "near"]


def test_r_row_names_name_published_parameters(short, tmp_path):
    (tmp_path / "table.txt").write_text('"mean" "sd"\n"beta[x]" -1.25 0.5\n"p" 0.5 0.1\n')
    assert "-1.250" in invoke("summary", short.path, "--against", tmp_path / "table.txt").stdout


@pytest.mark.parametrize("form", ["augmented", "collapsed"])
def test_free_psi_gives_back_the_intercept(tmp_path, form):
    run = fit(write_study(tmp_path, abundance={"formula": "x", "psi": "free"}, augmentation={"form": form}))
    psi = run.posterior["psi"].to_numpy().ravel()
    N = run.posterior["N"].to_numpy().ravel()
    assert np.exp(run.model.abundance.log_lambda(run.draws.theta)).sum(axis=1) == pytest.approx(80 * psi)
    # With a flat prior and no ceiling, the expected total given N is gamma(N + 1).
    total = bugsda.predict(run, STRATA).expected.sum(axis=1)
    assert stats.kstest(stats.gamma.cdf(total, N + 1), "uniform").pvalue > 0.001


@pytest.fixture(scope="module")
def by_site(tmp_path_factory):
    """The draws of a DCM with an effect of site, and its prediction for a fitted site and twice for a new one."""
    truth = BASE_TRUTH | {"beta[Intercept]": 1.5, "a": 3, "sigma_abundance[site]": 0.5}
    abundance = {"family": "dcm", "formula": "1 + (1 | site)"}
    run = fit(simulated(tmp_path_factory.mktemp("by_site"), truth, abundance=abundance, augmentation={"M": "none"}))
    return run.draws.theta, bugsda.predict(run, pd.DataFrame({"site": ["a", "z", "z"]}))


def test_a_fitted_group_keeps_its_effect_and_a_new_group_gets_one_new_effect(by_site):
    theta, prediction = by_site
    effects = np.log(prediction.expected / theta["a"]) - theta["beta"]
    fitted_site, new_site, new_site_again = effects.T
    assert fitted_site == pytest.approx(theta["u_abundance"][:, 0])
    assert new_site == pytest.approx(new_site_again)
    assert stats.kstest(new_site / theta["sigma_abundance"][:, 0], "norm").pvalue > 0.001


def test_new_strata_get_new_noise(by_site):
    theta, prediction = by_site
    counts = stats.nbinom(theta["a"], theta["a"] / (theta["a"] + prediction.expected))
    jitter = np.random.default_rng(0).random((2000, 3))
    uniform = counts.cdf(prediction.realised) - jitter * counts.pmf(prediction.realised)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.001
