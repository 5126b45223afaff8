"""The spatial model's speed, on data simulated like the Jemez study: 24 strata, 121 traps and 10 occasions.

    python benchmarks/spatial.py forms|nuts|size|models

`nuts` needs `pip install ".[benchmark]"`.
"""

import json
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from common import Fit, Timed, fit, timed

import bugsda
from bugsda.observation.spatial.likelihood import SpatialLikelihood

TRUTH = {
    "beta[Intercept]": 0.52, "beta[thin]": 0.63, "beta[fire]": 0.42, "beta[year=2002]": -0.09, "beta[year=2003]": 0.76,
    "alpha[Intercept]": -5.36, "alpha[am]": 3.89, "alpha[caught_before]": 1.4, "sigma_space": 18.4,
}  # fmt: skip
HALF_NORMAL = {"alpha[Intercept]": -6.5, "alpha[caught_before]": 1.0, "sigma_space": 27}
FOR_1000 = ("mcmc.chains=2", "mcmc.burnin=25", "mcmc.draws=750")
NUTS_SETTINGS = [(60, 600, "dense"), (100, 550, "dense"), (200, 500, "dense")]  # warm-up, draws, mass matrix


def simulated(folder: Path, copies: int = 1, kernel: str = "exponential", jitter: float = 0) -> Path:
    """With `jitter`, each stratum's traps are so many metres off the grid, as if they had been located by GPS."""
    folder.mkdir()
    year, unit = np.repeat([2001, 2002, 2003], 8 * copies), np.tile(np.arange(8), 3 * copies)
    strata = {"stratum": np.arange(len(year)), "year": year, "thin": (year == 2003) & (unit == 2)}
    pd.DataFrame(strata | {"fire": (year == 2003) & (unit > 3)}).astype(int).to_csv(folder / "strata.csv", index=False)
    pd.DataFrame({"occasion": np.arange(10) + 1, "am": [1, 0] * 5}).to_csv(folder / "occasions.csv", index=False)
    s, trap = np.divmod(np.arange(len(year) * 121), 121)
    xy = 25 * np.column_stack(np.divmod(trap, 11)) + np.random.default_rng(0).normal(0, jitter, (len(s), 2)).round(1)
    pd.DataFrame({"stratum": s, "trap": trap, "x": xy[:, 0], "y": xy[:, 1]}).to_csv(folder / "traps.csv", index=False)
    config = {
        "data": {role: f"{role}.csv" for role in ("strata", "occasions", "traps")},
        "space": {"kernel": kernel, "link": "logit" if kernel == "exponential" else "hazard", "buffer": 50},
        "abundance": {"formula": "thin + fire + factor(year)"},
        "detection": {"formula": "am + caught_before"},
        "augmentation": {"form": "collapsed"},
        "truth": TRUTH | (HALF_NORMAL if kernel == "halfnormal" else {}),
    }
    (folder / "design.yaml").write_text(yaml.safe_dump(config))
    return bugsda.simulate(folder / "design.yaml", out=folder / "data", seed=1)[0]


def shown(name: str, run: Fit) -> None:
    rate = run.ess / run.cpu_seconds
    print(f"| {name} | {run.seconds:.1f} | {run.ess:,.0f} | {rate:.3g} | {run.megabytes:.0f} |", flush=True)


def forms(folder: Path) -> None:
    config = simulated(folder / "study")
    print(bugsda.check(config)[0].split("\n")[1])
    shown("collapsed", fit(config, folder / "collapsed"))
    short = ("mcmc.chains=2", "mcmc.adapt=100", "mcmc.burnin=0", "mcmc.draws=250")
    shown("augmented", fit(config, folder / "augmented", "augmentation.form=augmented", *short))


def _for_nuts(run: Path, file: Path) -> None:
    """The run's own cells and distinct records."""
    likelihood = bugsda.Run(run).likelihood
    assert isinstance(likelihood, SpatialLikelihood)
    grid = likelihood.seen_integrals[0].grid
    model = likelihood.model
    records = likelihood.distinct.records[model.study.S :]
    times = likelihood.whole.record_times
    counts, occasions, hits = np.zeros((len(records), 121)), np.zeros((len(records), 4)), np.zeros(4)
    for at, record in enumerate(records):
        situation = 1 - np.arange(10) % 2 + 2 * (np.arange(10) > record.y.index(1))  # am, and caught before
        occasions[at] = np.bincount(situation, minlength=4)
        for k, trap, _ in record.captures:
            counts[at, trap] += 1
            hits[situation[k]] += times[at]
    first, alike = np.unique(np.hstack([counts, occasions]), axis=0, return_index=True, return_inverse=True)[1:]
    distance = grid.powered_distance(slice(None)).T
    cells = grid.cells
    arrays = {"distance": distance[:, cells.distinct], "image_of": cells.image_of, "share": cells.distinct_share}
    arrays |= {"summed": counts[first] @ distance, "occasions": occasions[first], "times": np.bincount(alike, times)}
    np.savez(file, **arrays, hits=hits, X=model.abundance.X, offset=model.abundance.offset, n=model.study.caught)


def _fastest_nuts(script: Path, file: Path) -> tuple[tuple[int, int, str], Timed, float]:
    """Return the fastest of NumPyro's settings that gives an ESS of 1,000, with its run and that ESS."""
    runs = {settings: timed(sys.executable, script, file, *settings) for settings in NUTS_SETTINGS}
    results = {settings: json.loads(run.output.split("\n")[-2]) for settings, run in runs.items()}
    print({settings: (round(runs[settings].seconds, 1), result) for settings, result in results.items()})
    enough = [settings for settings in runs if results[settings]["ess"] >= 1000]
    best = min(enough, key=lambda settings: runs[settings].seconds)
    return best, runs[best], results[best]["ess"]


def nuts(folder: Path) -> None:
    config = simulated(folder / "study")
    script = Path(__file__).with_name("spatial_nuts.py")
    file = folder / "grid.npz"
    ours = []
    theirs = []
    for repeat in range(3):
        out = folder / f"run-{repeat}"
        ours.append(fit(config, out, "augmentation.M=none", *FOR_1000))
        _for_nuts(out, file)
        if repeat == 0:
            best, run, their_ess = _fastest_nuts(script, file)
        else:
            run = timed(sys.executable, script, file, *best)
        theirs.append(run)
    print(pd.read_csv(out / "summary.csv")[["parameter", "mean", "sd"]])
    own, other = (statistics.median(run.seconds for run in runs) for runs in (ours, theirs))
    print(f"bugsda {own:.1f} s (ESS {ours[0].ess:,.0f}), NumPyro {other:.1f} s (ESS {their_ess:,.0f})")
    print(f"bugsda is {other / own:.2f} times as fast")


def size(folder: Path) -> None:
    for copies in (1, 10):
        shown(f"{24 * copies} strata", fit(simulated(folder / f"study-{copies}", copies), folder / f"run-{copies}"))


def models(folder: Path) -> None:
    plain, located = (simulated(folder / f"study-{jitter}", 1, "halfnormal", jitter) for jitter in (0, 2))
    cases = {
        "half-normal, hazard": (plain, []),
        "with `caught_here`": (plain, ["detection.formula=am + caught_here"]),
        "with each stratum's own irregular traps": (located, []),
    }
    for at, (name, (config, settings)) in enumerate(cases.items()):
        shown(name, fit(config, folder / f"run-{at}", *settings))


if __name__ == "__main__":
    print("| | whole command, s | ESS | ESS per CPU second | MB |\n|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        {"forms": forms, "nuts": nuts, "size": size, "models": models}[sys.argv[1]](Path(scratch))
