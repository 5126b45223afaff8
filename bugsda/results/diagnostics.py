"""Posterior summaries with R-hat and effective sample sizes."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array

QUANTILES = {"q2.5": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q97.5": 0.975}
DIAGNOSTICS = ("rhat", "rhat_classic", "ess_bulk", "ess_tail", "mcse_mean")


def arviz() -> Any:
    """ArviZ's array functions. The import takes over a second, so a fit does it while the chains run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from arviz_stats.base import array_stats
    return array_stats


def _classic_rhat(draws: Array) -> float:
    """Brooks and Gelman's (1998) factor, with their correction for the degrees of freedom."""
    m, n = draws.shape
    means, variances = draws.mean(axis=1) - draws.mean(), draws.var(axis=1, ddof=1)
    within, between = variances.mean(), n * means.var(ddof=1)
    pooled = (n - 1) / n * within + (m + 1) / (m * n) * between
    spread = (
        ((n - 1) / n) ** 2 * variances.var(ddof=1) / m
        + ((m + 1) / (m * n)) ** 2 * 2 * between**2 / (m - 1)
        + 2 * (m + 1) * (n - 1) / (m**2 * n) * np.cov(variances, means**2)[0, 1]
    )
    freedom = 2 * pooled**2 / spread
    return float(np.sqrt((1 + 2 / (freedom + 1)) * pooled / within))


def _diagnose(draws: Array, is_count: bool) -> list[float]:
    if not np.isfinite(draws).all():
        return [np.nan] * len(DIAGNOSTICS)
    if draws.min() == draws.max():
        # A count can truly be fixed, as N[s] is when every animal is caught. Anything else is stuck.
        return [np.nan, np.nan, *([draws.size, draws.size, 0.0] if is_count else [np.nan] * 3)]
    stats = arviz()
    several = len(draws) > 1
    rhat = stats.rhat(draws) if several else np.nan
    if several and np.isnan(rhat):  # folding can make a count with two values constant
        rhat = stats.rhat(draws, method="z_scale")
    return [
        float(rhat),
        _classic_rhat(draws) if several else np.nan,
        float(stats.ess(draws, method="bulk")),
        float(stats.ess(draws, method="tail", prob=(0.05, 0.95))),
        float(stats.mcse(draws, method="mean")),
    ]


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
    rows = []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for column in columns:
            draws = column.astype(float)
            diagnostics = _diagnose(draws.reshape(chains, -1), column.dtype.kind == "i")
            rows.append(describe(draws) | dict(zip(DIAGNOSTICS, diagnostics, strict=True)))
    return pd.DataFrame(rows, dtype=float)


def failing(table: pd.DataFrame, rhat: float, ess: float) -> tuple[pd.Series, pd.Series]:
    """The rows whose R-hat, and those whose ESS, misses its mark. One that cannot be computed misses it."""
    fixed = (table["sd"] == 0) & (table["mcse_mean"] == 0)
    return ~(table["rhat"] <= rhat) & ~fixed, ~((table["ess_bulk"] >= ess) & (table["ess_tail"] >= ess)) & ~fixed
