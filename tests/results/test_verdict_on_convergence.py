"""Posteriors that mix slowly, and how long they are sampled for. Simulated data."""

import re

import pytest
from helpers import estimates, invoke
from verdict_studies import FAULTS, failed

import bugsda

SLOW_FIT = ["fit", FAULTS / "two_classes_stuck/config.yaml", "--set", "mcmc.chains=2", "--set", "output.report=false"]


def test_two_classes_mix_on_data_with_none(fit):
    run = fit("two_classes_stuck")
    assert run.converged
    for name, (mean, sd) in {"N": (133.0, 49.0), "alpha[Intercept]": (-2.40, 2.23)}.items():
        row = estimates(run).loc[name]
        assert abs(row["mean"] - mean) < 4 * row.mcse_mean
        assert row.sd == pytest.approx(sd, rel=0.2)


def test_a_class_that_is_almost_never_caught_fails_the_check_on_priors(fit):
    assert "almost never caught" in failed(fit("two_classes_stuck"))["priors"]


@pytest.mark.slow
def test_the_augmented_dcm_mixes_on_mostly_empty_strata(fit):
    run = fit("dcm_augmented_sparse")
    assert failed(run) == {}
    assert estimates(run)["mean"]["a"] == pytest.approx(0.030, abs=0.003)


def test_sampling_goes_on_until_converged_unless_the_draws_are_given(tmp_path):
    said = invoke(*SLOW_FIT, "--out", tmp_path / "run").stderr
    assert "at most 40,000 draws" in said
    assert re.search(r"should take about \d+ s", said)
    run = bugsda.Run(tmp_path / "run")
    assert run.converged
    assert run.record["draws"] > 2000
    assert run.record["stopped_by"] == "criteria"

    assert "Reusing" in invoke(*SLOW_FIT, "--out", run.path).stderr
    assert "NOT CONVERGED" in invoke(*SLOW_FIT, "--out", run.path, "--set", "mcmc.draws=2000").stdout


def test_chains_that_are_run_apart_and_merged_end_with_their_tables_though_not_converged(tmp_path):
    for chain in (1, 2):
        invoke(*SLOW_FIT, "--chain", chain, "--out", tmp_path / "apart")
    assert "NOT CONVERGED" in invoke("merge", tmp_path / "apart").stdout
