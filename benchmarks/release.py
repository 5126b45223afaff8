"""The whole `bugsda fit` command beside an earlier release and NumPyro, in alternating runs.

    pip install ".[benchmark]" && python benchmarks/release.py small|large|augmented

It needs the git history. `augmented` keeps its runs in results/.
"""

import statistics
import subprocess
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd
from common import COLLAPSED, ROOT, Fit, bugsda, deer_mouse, fit, timed
from scaling import DETECTION, FORMULA, study

FIRST_RELEASE = "3fdf6b4"
FORMAT_4 = "12fa8af"  # its augmented form sampled g among all the strata, and the slopes by Metropolis steps
NUTS = Path(__file__).with_name("nuts.py")
NUTS_SETTINGS = {
    "poisson": ["2 300 700 dense", "1 300 1400 dense", "2 300 1500 diagonal"],
    "dcm": ["2 500 1500 dense", "2 500 2000 block", "2 300 2500 diagonal"],
}
REPEATS = 7


def fresh(config: Path, tree: Path, *settings: str) -> Fit:
    with tempfile.TemporaryDirectory() as scratch:
        return fit(config, Path(scratch), *settings, tree=tree)


def show(label: str, then: Fit, now: Fit) -> None:
    cells = [f"{run.seconds:.1f} s, ESS {run.ess:,.0f}, {run.megabytes:,.0f} MB" for run in (then, now)]
    print(f"| {label} | {' | '.join(cells)} | {then.seconds / now.seconds:.2f} |", flush=True)


def fastest_nuts(family: str) -> list[str]:
    """Of the settings that reach an ESS of 1,000."""
    tried = {settings: timed(sys.executable, NUTS, family, *settings.split()) for settings in NUTS_SETTINGS[family]}
    enough = [settings for settings, run in tried.items() if float(run.output.split()[-1]) >= 1000]
    return min(enough, key=lambda settings: tried[settings].seconds).split()


def small(release: Path) -> None:
    print(f"bugsda --help: {statistics.median(bugsda('--help').seconds for _ in range(9)):.2f} s")
    for family in NUTS_SETTINGS:
        commands = [
            partial(fresh, deer_mouse(family), tree, *COLLAPSED, f"output.report={report}")
            for report in ("false", "true")
            for tree in (release, ROOT)
        ]
        commands.append(partial(timed, sys.executable, NUTS, family, *fastest_nuts(family)))
        rounds = [[command() for command in commands] for _ in range(REPEATS)]
        then, now, _, _, nuts = (
            sorted(runs, key=lambda run: run.seconds)[REPEATS // 2] for runs in zip(*rounds, strict=True)
        )
        show(family, then, now)
        added = [statistics.median(runs[at + 2].seconds - runs[at].seconds for runs in rounds) for at in (0, 1)]
        print(f"  the report added {added[0]:.1f} s, and adds {added[1]:.1f} s")
        print(
            f"  NumPyro: {nuts.seconds:.1f} s, ESS {float(nuts.output.split()[-1]):,.0f}; "
            f"{nuts.seconds / now.seconds:.2f}"
        )


def large(release: Path) -> None:
    formula, _, truth = DETECTION[-1]
    cases = {
        "5,000 strata": (5000, "poisson", FORMULA, {}, {}),
        "DCM, 480 strata, a continuous covariate": (480, "dcm", FORMULA + " + x", {}, {}),
        "weight and heterogeneity": (48, "poisson", FORMULA, {"formula": formula}, truth),
    }
    for label, case in cases.items():
        with tempfile.TemporaryDirectory() as scratch:
            config = study(Path(scratch), *case)
            animals = pd.read_csv(file := config.with_name("captures.csv"))
            show(f"{label}; {len(animals):,} animals", fresh(config, release), fresh(config, ROOT))
            if "weight" in animals:
                animals.round({"weight": 0}).to_csv(file, index=False, na_rep="NA")
                show("the same in whole grams", fresh(config, release), fresh(config, ROOT))


def augmented(release: Path) -> None:
    """Each with its own configs."""
    for family, M in product(NUTS_SETTINGS, ["1089", "auto"]):
        setting = f"augmentation.M={M}"
        then = fresh(deer_mouse(family, release), release, setting)
        now = fit(deer_mouse(family), ROOT / "results" / f"benchmark_{family}_augmented_{M}", setting)
        show(f"{family}, M: {M}", then, now)
        rates = [run.ess / run.cpu_seconds for run in (then, now)]
        print(
            f"  CPU seconds {then.cpu_seconds:.0f} and {now.cpu_seconds:.0f}; R-hat {then.rhat:.3f} and {now.rhat:.3f}"
        )
        print(f"  ESS per CPU second {rates[0]:.2f} and {rates[1]:.2f}: {rates[1] / rates[0]:.2f}", flush=True)


BENCHMARKS = {"small": (small, FIRST_RELEASE), "large": (large, FIRST_RELEASE), "augmented": (augmented, FORMAT_4)}

if __name__ == "__main__":
    benchmark, commit = BENCHMARKS[sys.argv[1]]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        for tree in (Path(folder), ROOT):  # to compile it, and fill the caches
            fresh(deer_mouse("dcm"), tree, *COLLAPSED, "output.report=true")
        print("| study | the release | now | times faster |\n|---|--:|--:|--:|")
        benchmark(Path(folder))
