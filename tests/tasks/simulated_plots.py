"""Thirty plots to simulate animals on, and quiet fits of what is simulated."""

import numpy as np
import pandas as pd
from helpers import write_study

import bugsda

PLOTS = pd.DataFrame(
    {
        "stratum": range(30),
        "x": np.linspace(100, 400, 30),
        "site": np.tile(list("abcdef"), 5),
        "area": np.tile([1, 2], 15),
    }
)
BASE_TRUTH = {"beta[Intercept]": 2.5, "p": 0.4}


def simulated(folder, truth, strata=PLOTS, occasions=None, **sections):
    """Simulate one data set into folder/sim, and return its config."""
    data = {"n_occasions": 6} if occasions is None else {}
    sections = {"augmentation": {"M": "auto"}} | sections
    design = write_study(folder, None, strata, occasions, data=data, truth=truth, **sections)
    (config,) = bugsda.simulate(design, out=folder / "sim")
    return config


def fit(config, *overrides, name="run"):
    return bugsda.fit(config, out=config.parent / name, overrides=overrides, quiet=True)
