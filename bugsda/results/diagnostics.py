"""Posterior summaries with R-hat and effective sample sizes."""

import warnings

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


def _diagnose(draws: Array, is_count: Array) -> Array:
    """(diagnostics, quantities). `draws` is (quantities, chains, draws)."""
    (count, chains, length), flat = draws.shape, draws.reshape(len(draws), -1)
    found, finite = np.full((len(DIAGNOSTICS), count), np.nan), np.isfinite(flat).all(axis=1)
    fixed = finite & (flat.min(axis=1) == flat.max(axis=1))
    # A count can truly be fixed, as N[s] is when every animal is caught. Anything else is stuck.
    found[2:, fixed & is_count] = [[chains * length], [chains * length], [0]]
    if not (moving := finite & ~fixed).any():
        return found
    draws, flat = draws[moving], flat[moving]
    if chains > 1:
        found[1, moving] = mixing.classic_rhat(draws)
    if length >= LEAST_DRAWS:
        split = mixing.halves(draws)
        scores = mixing.normal_scores(split)
        if chains > 1:
            found[0, moving] = mixing.rank_rhat(split, scores)
        tails = [mixing.effective_size(split <= end[:, None, None]) for end in np.quantile(flat, TAILS, axis=1)]
        error = flat.std(axis=1, ddof=1) / np.sqrt(mixing.effective_size(split))
        found[2:, moving] = mixing.effective_size(scores), np.minimum(*tails), error
    return found


def describe(values: Array) -> dict[str, Array]:
    """The mean, SD and quantiles of each column."""
    quantiles = np.quantile(values, list(QUANTILES.values()), axis=0)
    return {
        "mean": values.mean(axis=0),
        "sd": values.std(axis=0, ddof=1),
        **dict(zip(QUANTILES, quantiles, strict=True)),
    }


def summarise(columns: list[Array], chains: int) -> pd.DataFrame:
    """A row for each array of draws, which holds the chains end to end."""
    parts, step = [], max(1, BATCH // len(columns[0])) if columns else 1
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for start in range(0, len(columns), step):
            batch = columns[start : start + step]
            is_count = np.array([column.dtype.kind == "i" for column in batch])
            draws = np.array(batch, np.int64 if is_count.all() else float)
            diagnostics = _diagnose(draws.reshape(len(batch), chains, -1), is_count)
            parts.append(describe(draws.T) | dict(zip(DIAGNOSTICS, diagnostics, strict=True)))
    return pd.DataFrame(join_draws(parts) if parts else {}, dtype=float)


def failing(table: pd.DataFrame, rhat: float, ess: float) -> tuple[pd.Series, pd.Series]:
    """The rows whose R-hat, and those whose ESS, misses its mark. One that cannot be computed misses it."""
    fixed = (table["sd"] == 0) & (table["mcse_mean"] == 0)
    return ~(table["rhat"] <= rhat) & ~fixed, ~((table["ess_bulk"] >= ess) & (table["ess_tail"] >= ess)) & ~fixed
