"""Simulated studies on which the default model misleads, and ways to read the verdict on them."""

import json

import numpy as np
import pandas as pd
from helpers import ROOT, write_study

import bugsda

FAULTS = ROOT / "tests/fixtures/model-faults"
CHECKS = ["convergence", "ceiling", "quadrature", "abundance_fit", "detection_fit", "data", "priors", "covariates"]
OCCASIONS = ["y1", "y2", "y3", "y4", "y5"]


def failed(run):
    """Return the text of each check that failed, by its name."""
    findings = json.loads((run.path / "run.json").read_text())["findings"]
    assert [finding["check"] for finding in findings] == CHECKS
    return {finding["check"]: finding["text"] for finding in findings if finding["status"] == "no"}


def first_warning(config, **options):
    """Return the first warning that `check` gives."""
    _, warnings = bugsda.check(config, **options)
    return warnings[0]


def simulated_plots(folder, N, p, **sections):
    """Write plots with N animals, control and burnt in turn, and return the config. `p` is recycled over the plots."""
    rng = np.random.default_rng(0)
    plots = len(N)
    stratum = np.repeat(np.arange(plots), N)
    y = rng.random((len(stratum), len(OCCASIONS))) < np.resize(p, plots)[stratum, None]
    animals = pd.DataFrame(y.astype(int), columns=OCCASIONS).assign(stratum=stratum)
    strata = pd.DataFrame({"stratum": range(plots), "trt": np.resize(["control", "burnt"], plots)})
    return write_study(folder, animals[y.any(axis=1)], strata, augmentation={"M": "none"}, **sections)


def simulated_animals(folder, logit, weight=None, male=lambda animals: 0.5, **sections):
    """Write 60 animals on each of 12 plots, and return the config.

    The functions take the table of animals, which has `before` for a recapture. They give logit(p), the mean and SD of
    weight, and the chance of being male.
    """
    rng = np.random.default_rng(1)
    strata = pd.DataFrame({"stratum": range(12), "trt": np.resize([0, 1], 12), "year": range(2005, 2017)})
    animals = strata.loc[strata.index.repeat(60)].assign(before=False)
    N = len(animals)
    animals["male"] = np.where(rng.random(N) < male(animals), 1, 0)
    animals["weight"] = rng.normal(*weight(animals), N) if weight else 0
    for occasion in OCCASIONS:
        animals[occasion] = np.where(rng.logistic(size=N) < logit(animals), 1, 0)
        animals["before"] |= animals[occasion] == 1
    caught = animals[animals.before].drop(columns=["before", "trt", "year"])
    return write_study(folder, caught, strata, abundance={"formula": "trt"}, augmentation={"M": "none"}, **sections)
