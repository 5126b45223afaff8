"""Simulation-based calibration of the spatial model, as in calibration.py, and its checks' false alarms.

    python benchmarks/spatial_calibration.py [REPLICATES [MODEL [FIRST SEED]]]

Animals are simulated here, far beyond any buffer, and the fits use `buffer: auto` and `spacing: auto`. One case
ignores a response to the trap of capture, and must fail.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import RANKS, calibrate, ranked

from bugsda.config import load_config
from bugsda.errors import InputError
from bugsda.tasks.in_memory import fit_in_memory
from bugsda.tasks.job import checked_model

S, K, MARGIN = 4, 5, 220
X = np.linspace(-1, 1, S)
TRAPS = 20.0 * np.indices((6, 6)).reshape(2, -1).T
NORMAL = {
    "beta[Intercept]": (2.2, 0.25),
    "beta[x]": (0, 0.3),
    "alpha[Intercept]": (-1.6, 0.3),
    "alpha[caught_here]": (1, 0.3),
    "log_sigma[Intercept]": (2.5, 0.15),
    "log_sigma[sex=m]": (0.2, 0.15),
}
CASES = {  # the detector, link and kernel, and what else is simulated
    "multi": ("multi", "hazard", "halfnormal", []),
    "multi, logit, exponential": ("multi", "logit", "exponential", []),
    "proximity, caught_here": ("proximity", "hazard", "halfnormal", ["alpha[caught_here]"]),
    "count, sigma by sex": ("count", "hazard", "halfnormal", ["log_sigma[sex=m]"]),
    "caught_here ignored": ("multi", "hazard", "halfnormal", ["alpha[caught_here]"]),
}
CHECKS = ("quadrature", "buffer", "movement_fit", "detection_fit", "data", "priors")


def simulate(detector: str, link: str, kernel: str, t: dict[str, float], rng: np.random.Generator) -> pd.DataFrame:
    side = TRAPS.max() + 2 * MARGIN
    stratum = np.repeat(np.arange(S), rng.poisson(np.exp(t["beta[Intercept]"] + t["beta[x]"] * X) * side**2 / 1e4))
    centre, male = side * rng.random((len(stratum), 1, 2)) - MARGIN, rng.random(len(stratum)) < rng.random()
    d = np.linalg.norm(centre - TRAPS, axis=2) / np.exp(
        t["log_sigma[Intercept]"] + t.get("log_sigma[sex=m]", 0) * male[:, None]
    )
    y, sex = (
        np.zeros((len(stratum), K, len(TRAPS)), int),
        np.where(rng.random(len(male)) < 0.2, "NA", np.where(male, "m", "f")),
    )
    for k in range(K):
        w = np.exp(
            t["alpha[Intercept]"]
            + t.get("alpha[caught_here]", 0) * y.any(axis=1)
            - (d if kernel == "exponential" else d**2 / 2)
        )
        if detector == "multi":
            W = w.sum(axis=1, keepdims=True) + 1e-300
            chances = w / (1 + W) if link == "logit" else -np.expm1(-W) * w / W
            y[:, k] = rng.multinomial(1, np.pad(chances, ((0, 0), (0, 1))))[:, :-1]
        else:
            y[:, k] = rng.poisson(w) if detector == "count" else rng.random(w.shape) < -np.expm1(-w)
    i, k, j = np.repeat(np.argwhere(y), y[y > 0], axis=0).T
    return pd.DataFrame(
        {"stratum": stratum[i], "id": pd.factorize(i)[0] + 1, "occasion": k + 1, "trap": j, "sex": sex[i]}
    )


def replicate(case: str, seed: int) -> list[dict]:
    *design, more = CASES[case]
    rng, names = (
        np.random.default_rng([seed, list(CASES).index(case)]),
        [name for name in NORMAL if "Intercept" in name],
    )
    truth = {name: rng.normal(*NORMAL[name]) for name in [*names, "beta[x]", *more]}
    fitted = [name for name in truth if not (name in more and "ignored" in case)]
    tables = {
        "captures": simulate(*design, truth, rng),
        "strata": pd.DataFrame({"stratum": range(S), "x": X, "n_occasions": K}),
        "traps": pd.DataFrame({"trap": range(len(TRAPS)), "x": TRAPS[:, 0], "y": TRAPS[:, 1]}),
    }
    with tempfile.TemporaryDirectory() as scratch:
        for role, table in tables.items():
            table.to_csv(Path(scratch) / f"{role}.csv", index=False)
        config = {
            "data": {role: Path(scratch) / f"{role}.csv" for role in tables},
            "space": dict(zip(("detector", "link", "kernel"), design, strict=True)),
            "abundance": {"formula": "x"},
            "detection": {"formula": "caught_here" if "alpha[caught_here]" in fitted else "1"},
            "augmentation": {"M": "none", "form": "collapsed"},
            "priors": {name: f"normal{NORMAL[name]}" for name in fitted},
            "mcmc": {"chains": 1, "burnin": 20, "draws": 3 * RANKS},
        }
        config["space"]["sigma"] = "sex" if "log_sigma[sex=m]" in fitted else "1"
        try:
            fit = fit_in_memory(checked_model(load_config(config)), seed)
        except InputError:  # one sex was never caught
            return []
    findings = [finding for finding in [fit.quadrature, *fit.fit_findings] if finding.check in CHECKS]
    rows = ranked({name: fit.posterior.parameters[name] for name in fitted}, truth, rng)
    return rows + [{"parameter": finding.check, "covered": finding.status != "no"} for finding in findings]


if __name__ == "__main__":
    calibrate(replicate, CASES, *sys.argv[1:])
