"""R-hat and effective sample sizes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from bugsda.results.diagnostics import failing, summarise
from bugsda.tasks.comparing import arviz


def test_a_fixed_count_passes_but_a_stuck_parameter_does_not():
    fixed_count = np.full(2000, 7)
    stuck = np.full(2000, 0.5)
    stuck_apart = np.repeat([1, 2], 1000)
    mixing = np.tile([1, 2], 1000)
    table = summarise([fixed_count, stuck, stuck_apart, mixing], chains=2)
    assert failing(table, rhat=1.01, ess=400).rhat.tolist() == [False, True, True, False]


def test_classic_rhat_matches_its_large_sample_value():
    rng = np.random.default_rng(0)
    means = np.linspace(-1, 1, 200)
    draws = (rng.normal(size=(200, 2000)) + means[:, None]).ravel()
    assert summarise([draws], 200).rhat_classic[0] == pytest.approx(np.sqrt(1 + means.var(ddof=1)), abs=0.005)


def kinds_of_draws(rng, chains, length):
    """Return real quantities and counts that behave in several ways, each (chains, draws)."""
    noise = rng.normal(size=(4, chains, length))
    chain = np.arange(chains)[:, None]
    sticky = lfilter([1], [1, -0.95], noise[0])
    alternating = lfilter([1], [1, 0.7], noise[1])
    apart = noise[2] + chain
    unequally_spread = noise[3] * 3**chain
    heavy_tailed = 1 / noise[3]
    tied = sticky.round()

    narrow = rng.poisson(np.exp(sticky / 4))
    wide = rng.poisson(1e9, sticky.shape)
    two_valued = (sticky > 0).astype(int)
    rare = (noise[2] > 2).astype(int)
    return [sticky, alternating, apart, unequally_spread, heavy_tailed, tied], [narrow, wide, two_valued, rare]


def arvizs_diagnostics(draws):
    """Return ArviZ's diagnostics of (chains, draws), by the names of our columns."""
    theirs = arviz()
    rhat = np.nan
    if len(draws) > 1:
        rhat = np.fmax(theirs.rhat(draws), theirs.rhat(draws, method="z_scale"))
    return {
        "rhat": rhat,
        "ess_bulk": theirs.ess(draws, method="bulk"),
        "ess_tail": theirs.ess(draws, method="tail", prob=(0.05, 0.95)),
        "mcse_mean": theirs.mcse(draws, method="mean"),
    }


def assert_equal_diagnostics(ours, theirs):
    # A count that is constant in each half of a chain has an R-hat that is infinite but for rounding.
    assert np.minimum(ours["rhat"], 1e6) == pytest.approx(np.minimum(theirs["rhat"], 1e6), rel=1e-9, nan_ok=True)
    for name in ("ess_bulk", "ess_tail", "mcse_mean"):
        assert ours[name] == pytest.approx(theirs[name], rel=1e-9), name


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 5), st.integers(4, 12) | st.integers(13, 700), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_diagnostics_equal_arvizs(chains, length, seed):
    real, counts = kinds_of_draws(np.random.default_rng(seed), chains, length)
    quantities = real + counts
    theirs = {at: arvizs_diagnostics(1.0 * draws) for at, draws in enumerate(quantities) if np.ptp(draws) > 0}
    everything = range(len(quantities))
    only_counts = everything[len(real) :]  # which stay whole numbers when they come alone
    for together in (everything, only_counts, only_counts[::2]):
        table = summarise([quantities[at].ravel() for at in together], chains).set_axis(together)
        for at in theirs.keys() & together:
            assert_equal_diagnostics(table.loc[at], theirs[at])


def test_a_quantity_that_is_undefined_has_no_diagnostics_and_spoils_no_other():
    sound = np.random.default_rng(0).normal(size=400)
    table = summarise([np.append(sound[1:], np.nan), sound, np.append(sound[1:], np.inf)], chains=2)
    assert table.rhat.isna().tolist() == [True, False, True]
    assert table.iloc[1].tolist() == pytest.approx(summarise([sound], chains=2).iloc[0].tolist())


def test_chains_too_short_to_split_have_no_diagnostics():
    table = summarise([np.random.default_rng(0).normal(size=6)], chains=2)
    assert table[["rhat", "ess_bulk", "ess_tail"]].isna().all(axis=None)
