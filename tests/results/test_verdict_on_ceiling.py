"""Whether the data bound N. Simulated data."""

import pandas as pd
import pytest
from helpers import write_study
from verdict_studies import failed

import bugsda


@pytest.mark.parametrize("M", ["auto", "none", "300"])
def test_catches_that_do_not_fall_leave_n_unbounded(fit, M):
    run = fit("failed_depletion", f"augmentation.M={M}")
    assert "cannot bound N" in failed(run)["ceiling"]
    assert not run.reliable


def test_a_prior_from_another_study_bounds_n(fit):
    assert fit("failed_depletion", "priors.p=beta(20, 60)").reliable


@pytest.mark.parametrize(("last_catch", "is_bounded"), [("2", True), ("22", False)])
def test_one_group_can_leave_n_unbounded(tmp_path, last_catch, is_bounded):
    counts = pd.DataFrame({"stratum": ["a", "b"], "pass1": [200, 20], "pass2": [80, 10], "pass3": [30, last_catch]})
    strata = counts[["stratum"]].assign(site=["n", "s"])
    sections = {"abundance": {"formula": "site"}, "detection": {"formula": "site"}, "augmentation": {"M": "none"}}
    run = bugsda.fit(write_study(tmp_path, counts, strata, **sections), quiet=True)
    assert ("ceiling" not in failed(run)) == is_bounded
