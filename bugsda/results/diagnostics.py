"""Posterior summaries with R-hat and effective sample sizes."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.draws import join_draws
from bugsda.results import mixing

QUANTILES = {"q2.5": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q97.5": 0.975}
DIAGNOSTICS = ("rhat", "rhat_classic", "ess_bulk", "ess_tail", "mcse_mean")
TAILS = (0.05, 0.95)
LEAST_DRAWS = 4  # in a chain, for it to be split
BATCH = 100_000  # numbers, which the processor's cache holds


def _diagnose_moving(draws: Array) -> dict[str, Array]:
    """Return the diagnostics that so many chains and draws allow. `draws` is (quantities, chains, draws)."""
    count, chains, length = draws.shape
    found = {}
    if chains > 1:
        found["rhat_classic"] = mixing.classic_rhat(draws)
    if length < LEAST_DRAWS:
        return found

    split = mixing.halves(draws)
    scores = mixing.normal_scores(split)
    if chains > 1:
        found["rhat"] = mixing.rank_rhat(split, scores)
    pooled = draws.reshape(count, -1)
    lower, upper = np.quantile(pooled, TAILS, axis=1)[..., None, None]
    found["ess_bulk"] = mixing.effective_size(scores)
    found["ess_tail"] = np.minimum(mixing.effective_size(split <= lower), mixing.effective_size(split <= upper))
    found["mcse_mean"] = pooled.std(axis=1, ddof=1) / np.sqrt(mixing.effective_size(split))
    return found


def _diagnose(draws: Array, is_count: Array) -> dict[str, Array]:
    """Return every diagnostic of (quantities, chains, draws), with NaN where a quantity has none."""
    pooled = draws.reshape(len(draws), -1)
    is_finite = np.isfinite(pooled).all(axis=1)
    is_constant = is_finite & (pooled.min(axis=1) == pooled.max(axis=1))
    found = {name: np.full(len(draws), np.nan) for name in DIAGNOSTICS}

    # A count can truly be fixed, as N[s] is when every animal is caught. Anything else is stuck.
    is_fixed = is_constant & is_count
    found["ess_bulk"][is_fixed] = found["ess_tail"][is_fixed] = pooled.shape[1]
    found["mcse_mean"][is_fixed] = 0

    is_moving = is_finite & ~is_constant
    if is_moving.any():
        for name, values in _diagnose_moving(draws[is_moving]).items():
            found[name][is_moving] = values
    return found


def describe(values: Array) -> dict[str, Array]:
    """Return the mean, SD and quantiles of each column."""
    quantiles = np.quantile(values, list(QUANTILES.values()), axis=0)
    return {
        "mean": values.mean(axis=0),
        "sd": values.std(axis=0, ddof=1),
        **dict(zip(QUANTILES, quantiles, strict=True)),
    }


def _summarise_batch(columns: list[Array], chains: int) -> dict[str, Array]:
    is_count = np.array([column.dtype.kind == "i" for column in columns])
    draws = np.array(columns, np.int64 if is_count.all() else float)
    return describe(draws.T) | _diagnose(draws.reshape(len(columns), chains, -1), is_count)


def summarise(columns: list[Array], chains: int) -> pd.DataFrame:
    """Return a table with a row for each array of draws, which holds the chains end to end."""
    if not columns:
        return pd.DataFrame({}, dtype=float)
    step = max(1, BATCH // len(columns[0]))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        parts = [_summarise_batch(columns[start : start + step], chains) for start in range(0, len(columns), step)]
    return pd.DataFrame(join_draws(parts), dtype=float)


class Failing(NamedTuple):
    """Whether each row of a table misses each mark."""

    rhat: pd.Series
    ess: pd.Series


def failing(table: pd.DataFrame, rhat: float, ess: float) -> Failing:
    """Return the rows whose R-hat, and those whose ESS, misses its mark. One that cannot be computed misses it."""
    is_fixed = (table["sd"] == 0) & (table["mcse_mean"] == 0)
    meets_rhat = table["rhat"] <= rhat
    meets_ess = (table["ess_bulk"] >= ess) & (table["ess_tail"] >= ess)
    return Failing(rhat=~meets_rhat & ~is_fixed, ess=~meets_ess & ~is_fixed)
