"""Open models: the whole command beside the collapsed deer mouse fit, large studies, and the forms.

    python benchmarks/open_models.py small|large|shared|forms|periods|long_series

All the studies are simulated. Fits have default settings, the whole verdict and no report.
"""

import math
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import COLLAPSED, ROOT, Fit, deer_mouse, fit, timed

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
STUDIES = ROOT / "tests/fixtures/open-faults"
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


def show(name: str, out: Path, run: Fit) -> None:
    animals = bugsda.Run(out).model.study.n
    figures = f"{run.seconds:.1f} | {run.ess:,.0f} | {run.cpu_seconds:.1f} | {run.megabytes:.0f}"
    print(f"| {name} | {animals:,} | {figures} |", flush=True)


def small(scratch: Path) -> None:
    config, ours, theirs = simulated(scratch / "data", SMALL, 7), [], []
    for repeat in range(3):
        ours.append(fit(config, scratch / f"open{repeat}"))
        theirs.append(fit(deer_mouse("poisson"), scratch / f"closed{repeat}", *COLLAPSED).seconds)
    show("7 periods", scratch / "open0", median := sorted(ours, key=lambda run: run.seconds)[1])
    print(f"deer mouse {statistics.median(theirs):.1f} s; ratio {median.seconds / statistics.median(theirs):.2f}")


def large(scratch: Path) -> None:
    config = simulated(scratch / "data", LARGE, 10, 24)
    for at, (name, settings) in enumerate(MODELS.items()):
        show(name, scratch / str(at), fit(config, scratch / str(at), *settings))


def shared(scratch: Path) -> None:
    """The same 127 histories at most, held by ever more animals."""
    for times in (10, 100, 1000):
        truth = SMALL | {name: SMALL[name] + math.log(times) for name in SMALL if "Intercept" in name}
        config = simulated(scratch / f"data{times}", truth, 7)
        show(f"{times} times the animals", scratch / str(times), fit(config, scratch / str(times)))


def forms(scratch: Path) -> None:
    config = simulated(scratch / "data", SMALL, 7)
    for form in ("augmented", "joint"):
        show(form, scratch / form, fit(config, scratch / form, f"augmentation.form={form}"))


def periods(scratch: Path) -> None:
    """MARK's Phi(t) p(t) pent(t) on 13 periods, with entries near 0 and survivals near 1."""
    for seed in (1, 2, 3):
        out = scratch / str(seed)
        run = fit(STUDIES / "time-varying-popan-slow/config.yaml", out, f"mcmc.seed={seed}")
        show(f"seed {seed}, {bugsda.Run(out).record['draws']:,} draws a chain", out, run)


def long_series(scratch: Path) -> None:
    """27 periods of 5 nights, with (1 | period) in every formula and (1 | individual)."""
    config = STUDIES / "long-series-silent-setup/config.yaml"
    checked = timed(sys.executable, "-m", "bugsda", "check", config, cwd=ROOT)
    print(f"| `check` | | {checked.seconds:.1f} | | | {checked.megabytes:.0f} |", flush=True)
    show("`fit`", scratch / "run", fit(config, scratch / "run"))


if __name__ == "__main__":
    print("| | animals | whole command, s | ESS | chains' CPU seconds | MB |\n|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        {run.__name__: run for run in (small, large, shared, forms, periods, long_series)}[sys.argv[1]](Path(folder))
