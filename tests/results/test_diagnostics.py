"""R-hat and effective sample sizes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from bugsda.results.diagnostics import failing, summarise
from bugsda.tasks.comparing import arviz


def test_a_fixed_count_passes_but_a_stuck_parameter_does_not():
    apart = np.repeat([1, 2], 1000)
    table = summarise([np.full(2000, 7), np.full(2000, 0.5), apart, np.tile([1, 2], 1000)], 2)
    assert failing(table, 1.01, 400)[0].tolist() == [False, True, True, False]


def test_classic_rhat_matches_its_large_sample_value():
    rng = np.random.default_rng(0)
    means = np.linspace(-1, 1, 200)
    draws = (rng.normal(size=(200, 2000)) + means[:, None]).ravel()
    assert summarise([draws], 200).rhat_classic[0] == pytest.approx(np.sqrt(1 + means.var(ddof=1)), abs=0.005)


def kinds_of_draws(rng, chains, length):
    """Sticky, alternating, apart, unequally spread and heavy-tailed; and counts that are narrow, wide and rare."""
    noise = rng.normal(size=(4, chains, length))
    sticky, alternating = (lfilter([1], [1, -rho], each) for rho, each in zip((0.95, -0.7), noise, strict=False))
    steps = np.arange(chains)[:, None]
    real = [sticky, alternating, noise[2] + steps, noise[3] * 3**steps, 1 / noise[3], sticky.round()]
    counts = [rng.poisson(np.exp(sticky / 4)), rng.poisson(1e9, sticky.shape), 1 * (sticky > 0), 1 * (noise[2] > 2)]
    return real, counts


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 5), st.integers(4, 12) | st.integers(13, 700), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_they_equal_arvizs(chains, length, seed):
    real, counts = kinds_of_draws(np.random.default_rng(seed), chains, length)
    theirs = arviz()
    for quantities in (real + counts, counts, counts[::2]):  # counts are ranked otherwise when they come alone
        table = summarise([draws.ravel() for draws in quantities], chains)
        for ours, draws in zip(table.itertuples(), (1.0 * draws for draws in quantities), strict=True):
            if draws.min() == draws.max():
                continue
            rhat = np.fmax(theirs.rhat(draws), theirs.rhat(draws, method="z_scale")) if chains > 1 else np.nan
            # A count that is constant in each half of a chain has an R-hat that is infinite but for rounding.
            assert np.minimum(ours.rhat, 1e6) == pytest.approx(np.minimum(rhat, 1e6), rel=1e-9, nan_ok=True)
            assert ours.ess_bulk == pytest.approx(theirs.ess(draws, method="bulk"), rel=1e-9)
            assert ours.ess_tail == pytest.approx(theirs.ess(draws, method="tail", prob=(0.05, 0.95)), rel=1e-9)
            assert ours.mcse_mean == pytest.approx(theirs.mcse(draws, method="mean"), rel=1e-9)


def test_a_quantity_that_is_undefined_or_too_short_has_no_diagnostics_and_spoils_no_other():
    sound = np.random.default_rng(0).normal(size=400)
    table = summarise([np.append(sound[1:], np.nan), sound, np.append(sound[1:], np.inf)], 2)
    assert table.rhat.isna().tolist() == [True, False, True]
    assert table.iloc[1].tolist() == pytest.approx(summarise([sound], 2).iloc[0].tolist())
    assert summarise([sound[:6]], 2)[["rhat", "ess_bulk", "ess_tail"]].isna().all(axis=None)
