"""The collapsed form on larger and richer simulated studies.

python benchmarks/scaling.py size         # 48, 480 and 5,000 strata
python benchmarks/scaling.py detection    # detection models at the paper's size
python benchmarks/scaling.py reading      # `check` on logs of 500,000 captures
python benchmarks/scaling.py design       # a design study of 200 replicates
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import CONFIGS, deer_mouse, fit
from common import bugsda as command

import bugsda

FORMULA = "trt + factor(block) + factor(year)"
PUBLISHED = pd.read_csv(CONFIGS / "deer_mouse" / "table1.csv").query("family == 'poisson'")
TRUTH = dict(zip(PUBLISHED["parameter"][:9], PUBLISHED["mean"], strict=False))
SEX = {"alpha[sex=m]": 0.3, "proportion[sex=f]": 0.5, "proportion[sex=m]": 0.5}
WEIGHT = {"alpha[scale(weight)]": 0.3, "sd[weight]": 3}
TIME = {f"alpha[occasion={k}]": 0.1 for k in range(2, 11)}
MH = {"sigma_detection[individual]": 0.7}
DETECTION = [
    ("occasion + caught_before", 1, TIME),
    ("caught_before + (1 | unit)", 1, {"sigma_detection[unit]": 0.3}),
    ("caught_before", 2, {"alpha[class=2]": 1.5, "proportion[class=2]": 0.3}),
    ("caught_before + (1 | individual)", 1, MH),
    ("caught_before + sex + scale(weight)", 1, SEX | WEIGHT | {"mean[weight:baseline]": 20, "mean[weight:sex=m]": 1}),
    ("occasion + caught_before + (1 | individual)", 1, TIME | MH),
    ("caught_before + scale(weight) + (1 | individual)", 1, WEIGHT | MH | {"mean[weight]": 20}),
]


def study(folder: Path, S: int, family: str, formula: str, detection: dict, truth: dict) -> Path:
    """The paper's design, repeated to S strata, with a continuous covariate x on offer."""
    design = pd.read_csv(CONFIGS / "deer_mouse" / "simulated_strata.csv")
    strata = design.iloc[np.arange(S) % len(design)].assign(stratum=range(S), x=np.random.default_rng(1).normal(size=S))
    strata.to_csv(folder / "strata.csv", index=False)
    truth = TRUTH | truth | ({"beta[x]": 0.1} if "+ x" in formula else {})
    if family == "dcm":
        truth |= {"a": 4, "beta[Intercept]": truth["beta[Intercept]"] - np.log(4)}
    config = {
        "data": {"strata": folder / "strata.csv"},
        "abundance": {"family": family, "formula": formula},
        "detection": {"formula": "caught_before"} | detection,
        "augmentation": {"form": "collapsed"},
        "truth": truth,
    }
    return bugsda.simulate(config, out=folder / "study", seed=1)[0]


def measure(label: str, S: int, family: str, M: str, formula: str, detection: dict, truth: dict) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        config = study(Path(scratch), S, family, formula, detection, truth)
        animals = len(pd.read_csv(config.with_name("captures.csv")))
        run = fit(config, Path(scratch) / "run", f"augmentation.M={M}")
    print(
        f"| {label} | {S:,} | {animals:,} | {run.seconds:.1f} | {run.ess:,.0f} | {run.rhat:.3f} "
        f"| {1000 * run.cpu_seconds / run.ess:.2f} | {run.megabytes:,.0f} |",
        flush=True,
    )


def reading(folder: Path) -> str:
    rng, rows = np.random.default_rng(1), 500_000
    tags, night = rng.integers(150_000, size=rows), rng.integers(1, 11, rows)
    plain = {"id": tags, "stratum": tags % 500, "occasion": night}
    field = {
        "ID": range(rows),
        "tag": [f"K{tag:06d}" for tag in tags],
        "stratum": tags % 500,
        "date": np.datetime64("2023-07-01") + night,
        "species": np.where(tags % 7, "PEMA", "TAMI"),
        "sex": np.where(tags % 2, "m", "f"),
        "weight": rng.normal(20, 3, rows).round(1),
        "recap": rng.integers(2, size=rows),
        "fate": "released",
        "trap": rng.integers(100, size=rows),
    }
    times = []
    for columns, keys in ((plain, ""), (field, ", filter: {species: PEMA}, per_animal: {weight: mean, sex: majority}")):
        pd.DataFrame(columns).to_csv(folder / "log.csv", index=False)
        (folder / "log.yaml").write_text(f"data: {{captures: log.csv{keys}}}\naugmentation: {{form: collapsed}}")
        seconds = np.median([command("check", folder / "log.yaml").seconds for _ in range(3)])
        times.append(f"{seconds:.1f} s with {len(columns)} columns")
    return ", ".join(times)


def design(folder: Path) -> str:
    truth = [f"--set=truth.{name}={value}" for name, value in TRUTH.items()]
    run = command("simulate", deer_mouse("poisson"), "--out", folder, "--replicates", 200, "--fit", *truth)
    return f"{run.seconds:.1f} s"


def main(part: str) -> None:
    if timing := {"reading": reading, "design": design}.get(part):
        with tempfile.TemporaryDirectory() as scratch:
            print(f"{part}: {timing(Path(scratch))}")
        return
    print("| model | strata | animals | whole command, s | ESS | R-hat | CPU ms per effective draw | MB |")
    if part == "detection":
        for formula, classes, truth in DETECTION:
            label = formula + f", {classes} classes" * (classes > 1)
            measure(label, 48, "poisson", "auto", FORMULA, {"formula": formula, "classes": classes}, truth)
        return
    for family, M in (("poisson", "auto"), ("dcm", "none"), ("dcm", "auto")):
        for formula, sizes in ((FORMULA, (48, 480, 5000)), (FORMULA + " + x", (48, 480))):
            for S in sizes:
                measure(f"{family}, M: {M}{', + x' * ('+ x' in formula)}", S, family, M, formula, {}, {})


if __name__ == "__main__":
    main(sys.argv[1])
