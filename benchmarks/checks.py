"""The verdict's false alarms and power, and the coverage of the DCM's and predict's intervals.

    python benchmarks/checks.py alarms|power|dcm|predict [REPLICATES] [PART OF A CASE'S NAME]

The data are simulated here, and not by bugsda's simulator. Each fit is one collapsed chain of 1,000 draws.
"""

import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import bugsda
from bugsda.config import load_config
from bugsda.tasks.in_memory import fit_in_memory
from bugsda.tasks.job import checked_model

CHECKS = ["ceiling", "abundance_fit", "detection_fit", "data", "priors", "covariates"]
CV = {"a": "cv_halfcauchy(1)"}


@dataclass
class Case:
    """The functions take the table of strata, or of animals, and the random generator."""

    plots: int = 12
    mean: Callable = lambda s, rng: 25 * np.exp(-0.4 * s.trt)
    a: float | None = None
    occasions: int = 5
    logit: Callable = lambda i, rng: -0.7
    behaviour: float = 0
    removal: bool = False
    weight: Callable = lambda i, rng: rng.normal(22, 3, len(i))
    male: Callable = lambda i, rng: 0.5
    abundance: str = "trt"
    detection: str = "1"
    config: dict = field(default_factory=dict)

    def simulate(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        s = pd.DataFrame({"stratum": np.arange(self.plots) + 1})
        s = s.assign(trt=s.index % 2, year=2011 + s.index // 2, m2=rng.uniform(8000, 13000, len(s)).round())
        noise = rng.gamma(self.a, 1 / self.a, len(s)) if self.a else 1
        i = s.loc[s.index.repeat(rng.poisson(self.mean(s, rng) * noise))].reset_index(drop=True)
        i["sex"] = np.where(rng.random(len(i)) < self.male(i, rng), "m", "f")
        i["weight"] = np.round(self.weight(i, rng), 1)
        logit, seen, history = self.logit(i, rng), np.zeros(len(i), bool), {}
        for k in range(self.occasions):
            hit = rng.random(len(i)) < expit(logit + self.behaviour * seen)
            history[f"y{k + 1}"] = np.where(seen & self.removal, "NA", np.where(hit, "1", "0"))
            seen = seen | hit
        return {"captures": i[["stratum", "sex", "weight"]].assign(**history)[seen], "strata": s}

    def settings(self, folder: str, rng: np.random.Generator) -> dict:
        data = {}
        for role, table in self.simulate(rng).items():
            table.to_csv(data.setdefault(role, Path(folder) / f"{role}.csv"), index=False)
        config = {
            "data": data,
            "abundance": {"formula": self.abundance, "family": "dcm" if self.a else "poisson"},
            "detection": {"formula": self.detection},
            "augmentation": {"form": "collapsed"},
            "mcmc": {"chains": 1, "draws": 1000},
            "output": {"report": False},
        }
        return config | {name: config.get(name, {}) | keys for name, keys in self.config.items()}


NO_CEILING = {"augmentation": {"M": "none"}}
BY_WEIGHT = Case(20, occasions=4, logit=lambda i, rng: -1 + 0.18 * (i.weight - 23), detection="scale(weight)")
LIGHTER = replace(BY_WEIGHT, weight=lambda i, rng: rng.normal(25 - 5 * i.trt, 3))
SKEWED = Case(
    10,
    lambda s, rng: 80,
    weight=lambda i, rng: rng.lognormal(3, 0.7, len(i)),
    logit=lambda i, rng: -2.8 + 0.05 * i.weight,
    detection="scale(weight)",
)
FEWER_MALES = Case(male=lambda i, rng: 0.6 - 0.3 * i.trt, logit=lambda i, rng: -1.3 + (i.sex == "m"), detection="sex")
TREND = Case(20, lambda s, rng: 28 * np.exp(-0.08 * (s.year - 2015)), 30, abundance="year", config=NO_CEILING)
EIGHT = Case(8, lambda s, rng: 16 * np.exp(-0.4 * s.trt), 8, logit=lambda i, rng: -0.5)
REMOVAL = Case(occasions=3, logit=lambda i, rng: 0, removal=True)
SOUND = {
    "Poisson, 12 plots": Case(),
    "Poisson, 50 sparse plots": Case(50, lambda s, rng: 1.5 * np.exp(-0.4 * s.trt)),
    "DCM, 48 plots, `a` = 4": Case(48, lambda s, rng: 12 * np.exp(-0.4 * s.trt), 4),
    "DCM, 40 plots, `a` = 0.3": Case(40, a=0.3),
    "DCM, 8 plots, prior on the CV": replace(EIGHT, config={"priors": CV}),
    "DCM, centred year": replace(TREND, abundance="I(year - 2015)", config=NO_CEILING | {"priors": CV}),
    "Mb": Case(behaviour=0.8, detection="caught_before"),
    "Mh": Case(occasions=8, logit=lambda i, rng: rng.normal(-0.7, 0.8, len(i)), detection="(1 | individual)"),
    "two classes": Case(
        occasions=8, logit=lambda i, rng: rng.choice([-1.5, 0.7], len(i)), config={"detection": {"classes": 2}}
    ),
    "removal": REMOVAL,
    "DCM, 12 plots, `a` = 0.7, prior on the CV": Case(a=0.7, config={"priors": CV}),
    "DCM, 30 plots, `a` = 0.15, prior on the CV": Case(30, a=0.15, config={"priors": CV}),
    "sex and weight": replace(BY_WEIGHT, detection="sex + scale(weight)"),
    "weight by treatment": replace(LIGHTER, config={"individuals": {"formula": "trt"}}),
    "sex ratio by treatment": replace(FEWER_MALES, config={"individuals": {"formula": "trt"}}),
    "lognormal weight": replace(SKEWED, config={"individuals": {"lognormal": "weight"}}),
}
FAULTS = {
    "5 g lighter on treated plots": ("covariates", LIGHTER),
    "30% males on treated plots, 60% on others": ("covariates", FEWER_MALES),
    "lognormal weight taken as normal": ("covariates", SKEWED),
    "plain year": ("priors", replace(TREND, config=NO_CEILING | {"priors": CV})),
    "plain body length": (
        "priors",
        Case(
            6,
            lambda s, rng: 42,
            weight=lambda i, rng: rng.normal(178, 8, len(i)),
            logit=lambda i, rng: -1.3 + 0.11 * (i.weight - 178),
            detection="weight",
        ),
    ),
    "default prior on `a`, 8 plots, `a` = 8": ("priors", EIGHT),
    "the same with an offset in square metres": (
        "priors",
        replace(EIGHT, mean=lambda s, rng: s.m2 / 600, abundance="trt + offset(log(m2))", config=NO_CEILING),
    ),
    "three passes that each take 3%": (
        "ceiling",
        replace(REMOVAL, plots=1, mean=lambda s, rng: 750, logit=lambda i, rng: -3.5, abundance="1"),
    ),
    "half of 40 plots empty": ("abundance_fit", Case(40, lambda s, rng: 30 * (rng.random(40) < 0.5), 50)),
    "one of 16 plots with 8 times the animals": (
        "abundance_fit",
        Case(16, lambda s, rng: np.where(s.stratum == 2, 160, 20), 20, config={"priors": CV}),
    ),
    "p of 0.2 on treated plots, 0.35 on others": ("detection_fit", Case(logit=lambda i, rng: -0.62 - 0.77 * i.trt)),
    "p of 0.2 for females, 0.35 for males": (
        "detection_fit",
        Case(logit=lambda i, rng: -1.39 + 0.77 * (i.sex == "m"), config={"individuals": {"covariates": "sex"}}),
    ),
    "removal, 0.3 against 0.6": ("detection_fit", replace(REMOVAL, logit=lambda i, rng: 0.4 - 1.25 * i.trt)),
}
A_PRIORS = {
    f"`a` = {a}, {name}": replace(EIGHT, a=a, config={"priors": priors})
    for a in (1, 3, 8, 20, 50)
    for name, priors in (("prior on the CV", CV), ("default", {}))
}
CEILINGS = {"M: auto": Case(logit=lambda i, rng: 0), "M: none": Case(logit=lambda i, rng: 0, config=NO_CEILING)}
CASES = SOUND | {name: case for name, (_, case) in FAULTS.items()} | A_PRIORS | CEILINGS


def replicate(measure: str, name: str, seed: int) -> dict[str, bool]:
    with tempfile.TemporaryDirectory() as scratch:
        config = CASES[name].settings(scratch, np.random.default_rng([seed, 1]))
        if measure == "predict":
            run = bugsda.fit(config, out=Path(scratch) / "run", seed=seed, quiet=True)
            new = pd.DataFrame({"trt": [0, 1]})
            table, truth = bugsda.predict(run, new).table, CASES[name].mean(new, None)
            return dict(
                zip(["control", "treated"], truth.between(table["expected_q2.5"], table["expected_q97.5"]), strict=True)
            )
        fitted = fit_in_memory(checked_model(load_config(config)), seed)
    if measure == "dcm":
        low, high = np.quantile(fitted.posterior.parameters["beta[trt]"], [0.025, 0.975])
        return {"coverage": low < -0.4 < high}
    findings = [fitted.ceiling, *fitted.fit_findings]
    return {finding.check: finding.status == "no" for finding in findings}


def main(measure: str, replicates: str = "200", only: str = "") -> None:
    names = {"alarms": SOUND, "power": FAULTS, "dcm": A_PRIORS, "predict": CEILINGS}[measure]
    for name in (name for name in names if only in name):
        with ProcessPoolExecutor() as pool:
            shares = pd.DataFrame(pool.map(partial(replicate, measure, name), range(int(replicates)))).mean()
        shares = shares[CHECKS] if measure == "alarms" else shares[[FAULTS[name][0]]] if measure == "power" else shares
        print(f"{name}: " + ", ".join(f"{what} {share:.1%}" for what, share in shares.items()), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
