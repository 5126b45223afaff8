"""Simulation-based calibration of the open model, as in calibration.py, with its checks' false alarms and power.

    python benchmarks/open_calibration.py [REPLICATES [MODEL [FIRST SEED]]]

Animals are simulated here, one period at a time. The last three cases leave something out, and must fail.
"""

import sys

import numpy as np
import pandas as pd
from calibration import RANKS, calibrate, ranked
from scipy.special import expit

from bugsda.config import load_config
from bugsda.errors import InputError
from bugsda.tasks.in_memory import fit_in_memory
from bugsda.tasks.job import checked_model

INTERVALS = [1, 0.5, 2, 1, 1]
S, T = 4, len(INTERVALS) + 1
X = np.linspace(-1, 1, S)
NORMAL = {
    "beta[Intercept]": (3, 0.3),
    "recruitment[Intercept]": (2.2, 0.3),
    "recruitment[x]": (0, 0.4),
    "survival[Intercept]": (0.9, 0.4),
    "survival[x]": (0, 0.4),
    "survival[sex=m]": (0, 0.5),
    "alpha[Intercept]": (-0.2, 0.4),
    "alpha[caught_before]": (0.6, 0.3),
}
UNIFORM = {
    "p": (0.3, 0.8),
    "a": (2, 10),
    "sigma_detection[individual]": (0.1, 1),
    "sigma_survival[period]": (0.1, 0.8),
    "sigma_recruitment[period]": (0.1, 0.8),
}
ALWAYS = ["beta[Intercept]", "recruitment[Intercept]", "recruitment[x]", "survival[Intercept]", "survival[x]"]
CASES = {  # the occasions in a period, further parameters, and faults that the fit leaves out
    "one occasion": (1, ["p"], {}),
    "DCM": (1, ["p", "a"], {}),
    "random periods": (1, ["p", "sigma_survival[period]", "sigma_recruitment[period]"], {}),
    "robust, sex, behaviour": (3, ["survival[sex=m]", "alpha[Intercept]", "alpha[caught_before]"], {}),
    "robust, heterogeneity": (3, ["alpha[Intercept]", "sigma_detection[individual]"], {}),
    "transients": (1, ["p"], {"transients": 0.4}),
    "trap dependence": (1, ["p"], {"dependence": 1.5}),
    "a pulse of recruits": (1, ["p"], {"pulse": 2.5}),
}
CHECKS = ("abundance_fit", "detection_fit", "survival_fit", "period_fit")


def simulate(K: int, t: dict[str, float], rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    size = np.exp(t["recruitment[Intercept]"] + t["recruitment[x]"] * X[:, None]) * [1, *INTERVALS]
    size *= np.exp(rng.normal(0, t.get("sigma_recruitment[period]", 0), T))
    size[:, 0], size[:, 3] = np.exp(t["beta[Intercept]"]), size[:, 3] * t.get("pulse", 1)
    cell = np.repeat(np.arange(S * T), rng.poisson(size * (rng.gamma(t["a"], size=(S, T)) if "a" in t else 1)).ravel())
    (stratum, entry), N = np.divmod(cell, T), len(cell)
    male, transient = rng.random(N) < rng.random(), rng.random(N) < t.get("transients", 0)
    survival = t["survival[Intercept]"] + t["survival[x]"] * X[stratum] + t.get("survival[sex=m]", 0) * male
    logit = np.log(t["p"] / (1 - t["p"])) if "p" in t else t["alpha[Intercept]"]
    logit += t.get("sigma_detection[individual]", 0) * rng.normal(size=N)
    y, alive, gone, numbers = np.zeros((N, T, K), int), np.zeros(N, bool), np.zeros(N, bool), {"N": N}
    for period in range(T):
        alive |= entry == period
        numbers[f"alive[{period + 1}]"] = alive.sum()
        for k in range(K):
            response = t.get("alpha[caught_before]", 0) * y[:, period].any(axis=1)
            response = response + t.get("dependence", 0) * y[:, period - 1].any(axis=1)
            y[:, period, k] = alive & ~gone & (rng.random(N) < expit(logit + response))
            gone |= (y[:, period, k] == 1) & (rng.random(N) < 0.02)
        phi = expit(survival + rng.normal(0, t.get("sigma_survival[period]", 0))) ** [*INTERVALS, 1][period]
        alive &= ~gone & ~transient & (rng.random(N) < phi)
    sex = np.where(rng.random(N) < 0.15, "NA", np.where(male, "m", "f"))
    animals = pd.DataFrame(y.reshape(N, -1), columns=[f"y{k + 1}" for k in range(T * K)])
    animals = animals.assign(stratum=stratum, sex=sex, lost=1 * gone)[y.any(axis=(1, 2))]
    return animals, numbers | {"recruits[4]": (entry == 3).sum()}


def replicate(case: str, seed: int) -> list[dict]:
    K, more, faults = CASES[case]
    rng, names = np.random.default_rng([seed, list(CASES).index(case)]), [*ALWAYS, *more]
    truth = {name: rng.normal(*NORMAL[name]) if name in NORMAL else rng.uniform(*UNIFORM[name]) for name in names}
    animals, numbers = simulate(K, truth | faults, rng)

    def formula(family: str, *terms: str) -> str:
        return " + ".join(["1", *terms, *(f"(1 | {n[len(family) + 7 : -1]})" for n in names if f"sigma_{family}" in n)])

    config = {
        "data": {"captures": animals, "strata": pd.DataFrame({"stratum": range(S), "x": X}), "deaths": "lost"},
        "open": {
            "intervals": [step for interval in [*INTERVALS, 0] for step in [0] * (K - 1) + [interval]][:-1],
            "recruitment": formula("recruitment", "x"),
            "survival": formula("survival", "x", *["sex"] * ("survival[sex=m]" in names)),
        },
        "abundance": {"family": "dcm" if "a" in names else "poisson"},
        "detection": {"formula": formula("detection", *["caught_before"] * ("alpha[caught_before]" in names))},
        "augmentation": {"M": "none", "form": "collapsed"},
        "priors": {n: f"normal{NORMAL[n]}" if n in NORMAL else f"uniform{UNIFORM[n]}" for n in names},
        "mcmc": {"chains": 1, "draws": 6 * RANKS},
    }
    try:
        fit = fit_in_memory(checked_model(load_config(config)), seed)
    except InputError:  # one sex was never caught
        return []
    posterior = fit.posterior
    counts = posterior.model.observation.derived(posterior.theta) | {"N": posterior.parameters["N"]}
    counts["recruits[4]"] = posterior.labelled()[0]["recruits"][1][0, :, :, 2].sum(axis=1)
    draws = {name: posterior.parameters[name] for name in names}
    draws |= {name: counts[name] for name in ("N", "alive[1]", "alive[4]", f"alive[{T}]", "recruits[4]")}
    findings = [f for f in fit.fit_findings if f.check in CHECKS and f.status != "not tested"]
    return ranked(draws, truth | numbers, rng) + [{"parameter": f.check, "covered": f.status != "no"} for f in findings]


if __name__ == "__main__":
    calibrate(replicate, CASES, *sys.argv[1:])
