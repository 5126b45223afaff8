"""Simulation-based calibration: draw parameters from the priors, simulate, fit, and rank the truth.

    python benchmarks/calibration.py [REPLICATES [MODEL [FIRST SEED]]]

The data are simulated here, by the paper's own padded model, and not by bugsda's simulator. One case
fits constant detection to data with a behavioural response, and must fail.
"""

import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from scipy.special import logit as log_odds

from bugsda.config import load_config
from bugsda.errors import InputError
from bugsda.tasks.in_memory import fit_in_memory
from bugsda.tasks.job import checked_model

S, K, M, RANKS, BINS = 12, 5, 400, 99, 10
X = np.linspace(-1, 1, S)
NORMAL = {
    "beta[Intercept]": (2.3, 0.3),
    "beta[x]": (0, 0.5),
    "alpha[Intercept]": (-0.8, 0.4),
    "alpha[caught_before]": (0.8, 0.4),
    "alpha[weight]": (0, 0.5),
    "mean[weight]": (0, 0.3),
    "alpha[sex=m]": (0.5, 0.4),
    "log_odds[sex=m:x]": (0, 0.7),
    "mean[log(weight):baseline]": (0, 0.2),
    "mean[log(weight):sex=m]": (0, 0.3),
    "mean[log(weight):x]": (0, 0.3),
}
UNIFORM = {
    "p": (0.15, 0.6),
    "a": (1, 6),
    "psi": (0.2, 0.6),
    "sigma_detection[individual]": (0.1, 1.3),
    "sd[weight]": (0.6, 1.4),
    "sd[log(weight)]": (0.2, 0.6),
}
CV, MALE = 0.5, "proportion[sex=m:baseline]"  # the SD of the CV's half-normal prior, and a share with a flat one
PRIORS = {name: f"normal{pair}" for name, pair in NORMAL.items()}
PRIORS |= {name: f"uniform{pair}" for name, pair in UNIFORM.items()} | {"cv": f"cv_halfnormal({CV})"}
CASES = {  # the family, the detection formula that is fitted, and the parameters besides beta[x]
    "Poisson": ("poisson", "1", ["beta[Intercept]", "p"]),
    "DCM": ("dcm", "1", ["psi", "a", "p"]),
    "Mb": ("poisson", "caught_before", ["beta[Intercept]", "alpha[Intercept]", "alpha[caught_before]"]),
    "Mh": ("poisson", "(1 | individual)", ["beta[Intercept]", "alpha[Intercept]", "sigma_detection[individual]"]),
    "covariate": (
        "poisson",
        "weight",
        ["beta[Intercept]", "alpha[Intercept]", "alpha[weight]", "mean[weight]", "sd[weight]"],
    ),
    "M0 on Mb data": ("poisson", "1", ["beta[Intercept]", "alpha[Intercept]", "alpha[caught_before]"]),
    "DCM, prior on the CV": ("dcm", "1", ["psi", "cv", "p"]),
    "individuals": (
        "poisson",
        "sex + weight",
        [
            *("beta[Intercept]", "alpha[Intercept]", "alpha[sex=m]", "alpha[weight]", MALE, "log_odds[sex=m:x]"),
            *(f"mean[log(weight):{term}]" for term in ("baseline", "sex=m", "x")),
            "sd[log(weight)]",
        ],
    ),
}


def from_prior(name: str, rng: np.random.Generator) -> float:
    if name == "cv":
        return stats.truncnorm.rvs(0.01 / CV, np.inf, scale=CV, random_state=rng)
    return rng.normal(*NORMAL[name]) if name in NORMAL else rng.uniform(*UNIFORM.get(name, (0, 1)))


def simulate(names: list[str], rng: np.random.Generator) -> tuple[dict[str, float], pd.DataFrame]:
    psi = np.inf
    while psi > 1:
        t = {name: from_prior(name, rng) for name in names}
        t |= {"a": t["cv"] ** -2} if "cv" in t else {}
        size = np.exp(t.get("beta[Intercept]", 0) + t["beta[x]"] * X) * (rng.gamma(t["a"], size=S) if "a" in t else 1)
        psi = t.get("psi", size.sum() / M)
    N = t["N"] = rng.binomial(M, psi)
    stratum = rng.choice(S, N, p=size / size.sum())
    male = rng.random(N) < expit(log_odds(t.get(MALE, 0.5)) + t.get("log_odds[sex=m:x]", 0) * X[stratum])
    weight = rng.normal(t.get("mean[weight]", 0), t.get("sd[weight]", 1), N)
    if MALE in t:
        baseline, by_sex, by_x = (t[f"mean[log(weight):{term}]"] for term in ("baseline", "sex=m", "x"))
        weight = rng.lognormal(baseline + by_sex * male + by_x * X[stratum], t["sd[log(weight)]"])
    logit = t.get("alpha[Intercept]", 0) + t.get("alpha[weight]", 0) * weight + t.get("alpha[sex=m]", 0) * male
    logit += t.get("sigma_detection[individual]", 0) * rng.normal(size=N)
    y = np.zeros((N, K), int)
    for k in range(K):
        y[:, k] = rng.random(N) < t.get("p", expit(logit + t.get("alpha[caught_before]", 0) * y.any(axis=1)))
    animals = pd.DataFrame(y, columns=[f"y{k + 1}" for k in range(K)])
    return t, animals.assign(stratum=stratum, weight=weight, sex=np.where(male, "m", "f"))[y.any(axis=1)]


def replicate(case: str, seed: int) -> list[dict]:
    family, formula, names = CASES[case]
    rng = np.random.default_rng([seed, list(CASES).index(case)])
    truth, animals = simulate(["beta[x]", *names], rng)
    fitted = [name for name in ["beta[x]", *names] if not (formula == "1" and name.startswith("alpha"))]
    with tempfile.TemporaryDirectory() as scratch:
        files = {"captures": Path(scratch) / "captures.csv", "strata": Path(scratch) / "strata.csv"}
        animals.to_csv(files["captures"], index=False)
        pd.DataFrame({"stratum": range(S), "x": X}).to_csv(files["strata"], index=False)
        config = {
            "data": files,
            "abundance": {"family": family, "formula": "x"},
            "detection": {"formula": formula},
            "augmentation": {"M": M, "form": "collapsed"},
            "individuals": {"formula": "x", "lognormal": "weight"} if MALE in names else {},
            "priors": {"a" if name == "cv" else name: PRIORS[name] for name in fitted if name in PRIORS},
            "mcmc": {"chains": 1, "draws": 6 * RANKS},
        }
        try:
            posterior = fit_in_memory(checked_model(load_config(config)), seed).posterior
        except InputError:  # one sex was never caught; leaving data out by what they show keeps the ranks uniform
            return []
    return ranked({name: posterior.parameters[name] for name in [*fitted, "N"]}, truth, rng)


def ranked(posterior: dict[str, np.ndarray], truth: dict[str, float], rng: np.random.Generator) -> list[dict]:
    rows = []
    for name, values in posterior.items():
        is_count = values.dtype.kind == "i"  # whose ties are broken at random, or its ranks could not be uniform
        draws = values + is_count * rng.random(len(values))
        value = truth[name] + is_count * rng.random()
        low, high = np.quantile(draws, [0.025, 0.975])
        rank = (draws[:: len(draws) // RANKS] < value).sum()
        rows.append({"parameter": name, "rank": rank, "covered": low <= value <= high})
    return rows


def calibrate(replicate: Callable, cases: dict, replicates: str = "200", only: str = "", first: str = "0") -> None:
    """A row with no rank is a check of the verdict, and is covered if it passed."""
    seeds = range(int(first), int(first) + int(replicates))
    print("| model | parameter | p of uniform ranks | 95% coverage | fits |\n|---|---|--:|--:|--:|")
    for case in [only] if only else cases:
        with ProcessPoolExecutor() as pool:
            results = pd.DataFrame([row for rows in pool.map(replicate, [case] * len(seeds), seeds) for row in rows])
        for name, rows in results.groupby("parameter", sort=False):
            ranks = rows["rank"].dropna().astype(int) * BINS // (RANKS + 1)
            p = f"{stats.chisquare(np.bincount(ranks, minlength=BINS)).pvalue:.2g}" if len(ranks) else ""
            print(f"| {case} | `{name}` | {p} | {rows['covered'].mean():.3f} | {len(rows)} |", flush=True)


if __name__ == "__main__":
    calibrate(replicate, CASES, *sys.argv[1:])
