"""Open models: the whole command beside the collapsed deer mouse fit, large studies, and the forms.

    python benchmarks/open_models.py small|large|shared|forms

All the studies are simulated. Fits have default settings, the whole verdict and no report.
"""

import math
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import COLLAPSED, Fit, deer_mouse, fit

import bugsda

# Like the dippers': about 300 animals caught in 7 periods.
SMALL = {"beta[Intercept]": 3.2, "recruitment[Intercept]": 3.87, "phi": 0.56, "p": 0.9}
# About 5,000 animals caught in 24 strata and 10 periods.
LARGE = {
    "beta[Intercept]": 4.0,
    "beta[x]": 0.3,
    "recruitment[Intercept]": 3.23,
    "recruitment[x]": 0.3,
    "phi": 0.7,
    "p": 0.5,
}
MODELS = {
    "constant survival and detection": [],
    "recruitment and survival by period": ["open.recruitment=x + period", "open.survival=period"],
    "`(1 \\| period)` on both": ["open.recruitment=x + (1 | period)", "open.survival=(1 | period)"],
    "DCM": ["abundance.family=dcm", "priors.a=cv_halfcauchy(1)"],
}


def simulated(folder: Path, truth: dict[str, float], periods: int, strata: int = 1) -> Path:
    config = {"data": {"n_occasions": periods}, "open": {}, "augmentation": {"form": "collapsed"}, "truth": truth}
    if strata > 1:
        config["data"]["strata"] = pd.DataFrame({"stratum": range(strata), "x": np.linspace(-1, 1, strata)})
        config |= {"abundance": {"formula": "x"}, "open": {"recruitment": "x"}}
    return bugsda.simulate(config, out=folder, seed=1)[0]


def show(name: str, config: Path, run: Fit) -> None:
    animals = len(pd.read_csv(config.with_name("captures.csv")))
    figures = f"{run.seconds:.1f} | {run.ess:,.0f} | {run.cpu_seconds:.1f} | {run.megabytes:.0f}"
    print(f"| {name} | {animals:,} | {figures} |", flush=True)


def small(scratch: Path) -> None:
    config, ours, theirs = simulated(scratch / "data", SMALL, 7), [], []
    for repeat in range(3):
        ours.append(fit(config, scratch / f"open{repeat}"))
        theirs.append(fit(deer_mouse("poisson"), scratch / f"closed{repeat}", *COLLAPSED).seconds)
    show("7 periods", config, median := sorted(ours, key=lambda run: run.seconds)[1])
    print(f"deer mouse {statistics.median(theirs):.1f} s; ratio {median.seconds / statistics.median(theirs):.2f}")


def large(scratch: Path) -> None:
    config = simulated(scratch / "data", LARGE, 10, 24)
    for at, (name, settings) in enumerate(MODELS.items()):
        show(name, config, fit(config, scratch / str(at), *settings))


def shared(scratch: Path) -> None:
    """The same 127 histories at most, held by ever more animals."""
    for times in (10, 100, 1000):
        truth = SMALL | {name: SMALL[name] + math.log(times) for name in SMALL if "Intercept" in name}
        config = simulated(scratch / f"data{times}", truth, 7)
        show(f"{times} times the animals", config, fit(config, scratch / str(times)))


def forms(scratch: Path) -> None:
    config = simulated(scratch / "data", SMALL, 7)
    for form in ("augmented", "joint"):
        show(form, config, fit(config, scratch / form, f"augmentation.form={form}"))


if __name__ == "__main__":
    print("| | animals | whole command, s | ESS | chains' CPU seconds | MB |\n|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        {run.__name__: run for run in (small, large, shared, forms)}[sys.argv[1]](Path(folder))
