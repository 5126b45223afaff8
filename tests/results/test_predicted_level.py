"""Predictions that a finite M, or a new site's random effect, would make misleading. Simulated data."""

import pandas as pd
import pytest
from helpers import invoke
from verdict_studies import FAULTS

import bugsda

NEW_PLOTS = FAULTS / "finite_M_predict/new.csv"
NEW_SITE = FAULTS / "predict_new_site_mean/new.csv"


def test_predict_undoes_the_narrowing_by_m(fit):
    table = bugsda.predict(fit("finite_M_predict"), NEW_PLOTS).table
    assert table.expected_sd.tolist() == pytest.approx([2.43, 3.13], rel=0.04)
    assert not table.unstable_mean.any()


def test_predict_keeps_an_informative_prior_on_the_level(fit):
    def predicted(M):
        informative = "priors.beta[Intercept]=normal(3.5, 0.04)"
        run = fit("finite_M_predict", informative, f"augmentation.M={M}", "mcmc.draws=10000")
        return bugsda.predict(run, NEW_PLOTS).table

    with_ceiling = predicted(700)
    without = predicted("none")
    assert with_ceiling.expected_sd.tolist() == pytest.approx(without.expected_sd.tolist(), rel=0.025)
    assert with_ceiling.expected_mean.tolist() == pytest.approx(without.expected_mean.tolist(), rel=0.01)


@pytest.fixture(scope="module", params=[1, 2, 3])
def at_a_new_site(request, fit, tmp_path_factory):
    """What `predict` prints with one of three seeds, and the table that it writes."""
    out = tmp_path_factory.mktemp("predicted") / "p.csv"
    said = invoke("predict", fit("predict_new_site_mean").path, NEW_SITE, "--seed", request.param, "--out", out)
    return said, pd.read_csv(out)


def test_a_new_sites_unstable_mean_is_flagged(at_a_new_site):
    said, table = at_a_new_site
    assert table.unstable_mean.tolist() == [False, True]
    assert "unstable for 2" in said.stderr


def test_a_new_sites_median_is_stable(at_a_new_site):
    _, table = at_a_new_site
    assert table.expected_q50[1] == pytest.approx(12.6, rel=0.05)


def test_beside_an_unstable_mean_the_median_leads_on_the_screen_but_not_in_the_file(at_a_new_site):
    said, table = at_a_new_site
    assert said.stdout.split()[:2] == ["stratum", "expected_q50"]
    assert list(table)[:2] == ["stratum", "expected_mean"]
