"""Build the simulated stand-in for the paper's deer mouse data, which are not public.

    python scripts/make_deer_mouse.py [FOLDER]

The design is the published one. The totals that decide the posterior means are set to those that Table 1's
Poisson coefficients imply, so the means agree by construction. Nothing aims at SDs, intervals or p-values.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

FOLDER = Path(__file__).parent.parent / "configs" / "deer_mouse"
SEED = 2012
ANIMALS, FEWEST, MOST, SHAPE, OCCASIONS = 489, 0, 45, 4.0, 10


def design() -> pd.DataFrame:
    """12 units in 3 blocks over 4 years. The paper does not say which units were thinned or trapped 9 times."""
    strata = pd.DataFrame(
        [(u, (u + 3) // 4, y) for y in range(2000, 2004) for u in range(1, 13)], columns=["unit", "block", "year"]
    )
    strata["trt"] = ((strata.year == 2003) & ((strata.unit - 1) % 4 >= 2)).astype(int)
    strata["n_occasions"] = OCCASIONS - ((strata.year == 2000) & (strata.unit <= 6))
    strata.insert(0, "stratum", [f"u{u:02d}-{y}" for u, y in zip(strata.unit, strata.year, strict=True)])
    return strata


def counts(X: np.ndarray, expected: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    """Negative binomial counts, raked to the expected totals, and kept if their range and spread are right."""
    totals = np.round(X.T @ expected)
    while True:
        raked = rng.poisson(expected * rng.gamma(SHAPE, 1 / SHAPE, len(X))).astype(float)
        for _ in range(8):
            raked *= np.exp(X @ np.linalg.solve(X.T * raked @ X, totals - X.T @ raked))
        if raked.min() != FEWEST or abs(raked.max() - MOST) > 1:
            continue
        rounded = np.floor(raked + rng.random_sample((100_000, len(X))))
        for n in rounded[(rounded @ X == totals).all(axis=1) & (rounded.max(axis=1) == MOST)][:1]:
            if abs(shape_by_moments(n, expected, X.shape[1]) - SHAPE) < 0.25:
                return n.astype(int)


def shape_by_moments(n: np.ndarray, mean: np.ndarray, coefficients: int) -> float:
    """The a at which Pearson's statistic equals its degrees of freedom."""
    return brentq(lambda a: ((n - mean) ** 2 / (mean + mean**2 / a)).sum() - (len(n) - coefficients), 0.01, 1e4)


def histories(K: np.ndarray, p: float, c: float, rng: np.random.RandomState) -> np.ndarray:
    """Redrawn until the total wait for first capture, and the recaptures, are as p and c lead one to expect."""
    k = np.arange(OCCASIONS)
    chances = (1 - p) ** k * (k < K[:, None])
    chances /= chances.sum(axis=1, keepdims=True)
    first = np.zeros(len(K), int)
    while first.sum() != round((chances @ k).sum()):
        first = (rng.random_sample((len(K), 1)) > chances.cumsum(axis=1)).sum(axis=1)
    at_risk = (k > first[:, None]) & (k < K[:, None])
    y = (k == first[:, None]).astype(int)
    y.flat[rng.choice(np.flatnonzero(at_risk), round(c * at_risk.sum()), replace=False)] = 1
    return np.where(k < K[:, None], y.astype(str), "NA")


def main(folder: Path) -> None:
    rng = np.random.RandomState(SEED)  # unlike NumPy's newer generators, its stream is frozen
    published = pd.read_csv(FOLDER / "table1.csv").query("family == 'poisson'").set_index("parameter")["mean"]
    strata = design()
    marks = [strata.block == 2, strata.block == 3, *(strata.year == year for year in (2001, 2002, 2003))]
    X = np.column_stack([np.ones(len(strata)), strata.trt, *marks])
    p = expit(published["alpha[Intercept]"])
    c = expit(published["alpha[Intercept]"] + published["alpha[caught_before]"])
    K = strata.n_occasions.to_numpy()
    catch = np.exp(X @ published.iloc[:7].to_numpy()) * (1 - (1 - p) ** K)
    stratum = np.repeat(np.arange(len(strata)), counts(X, ANIMALS * catch / catch.sum(), rng))
    captures = pd.DataFrame(histories(K[stratum], p, c, rng), columns=[f"y{k + 1}" for k in range(OCCASIONS)])
    captures.insert(0, "stratum", strata.stratum.to_numpy()[stratum])
    captures.insert(0, "id", np.arange(len(stratum)) + 1)
    strata.to_csv(folder / "simulated_strata.csv", index=False)
    captures.to_csv(folder / "simulated_captures.csv", index=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else FOLDER)
