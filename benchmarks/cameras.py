"""The speed of simulated camera surveys, whose traps lie off any grid and were set on different days.

python benchmarks/cameras.py
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from common import ROOT, fit

from bugsda import simulate

SIGMA = 1500  # metres
STUDIES = ROOT / "tests/fixtures/spatial-faults"


def _cameras(site: str, cameras: int, days: int, rng: np.random.Generator) -> pd.DataFrame:
    """They lie about 2 km apart. Each starts in the first third of the days, and ends in the last."""
    column, row = np.divmod(np.arange(cameras), round(cameras**0.5))
    first = rng.integers(0, days // 3, cameras)
    last = days - rng.integers(0, days // 3, cameras)
    return pd.DataFrame(
        {
            "site": site,
            "trap": np.arange(cameras) + 1,
            "x": (500_000 + 2000 * column + rng.normal(0, 500, cameras)).round(),
            "y": (4_100_000 + 2000 * row + rng.normal(0, 500, cameras)).round(),
            "usage": ["0" * a + "1" * (b - a) + "0" * (days - b) for a, b in zip(first, last, strict=True)],
        }
    )


def simulated_sites(folder: Path, sites: int = 15, cameras: int = 40, days: int = 90) -> Path:
    """Returns the config of a study with density and baseline by site, and about 25 animals caught at each."""
    rng = np.random.default_rng(1)
    names = [f"s{number + 1:02d}" for number in range(sites)]
    folder.mkdir()
    pd.concat([_cameras(name, cameras, days, rng) for name in names]).to_csv(folder / "traps.csv", index=False)
    pd.DataFrame({"site": names}).to_csv(folder / "strata.csv", index=False)
    truth = {"beta[Intercept]": 2.44, "alpha[Intercept]": -4.2, "sigma_space": SIGMA}
    for node in ("beta", "alpha"):
        truth |= {f"{node}[site={name}]": round(rng.normal(0, 0.25), 2) for name in names[1:]}
    config = {
        "data": {"traps": "traps.csv", "strata": "strata.csv", "stratum": "site", "n_occasions": days},
        "space": {"detector": "count", "unit": "100km2"},
        "abundance": {"formula": "site"},
        "detection": {"formula": "site"},
        "augmentation": {"form": "collapsed"},
        "truth": truth,
    }
    (folder / "design.yaml").write_text(yaml.safe_dump(config))
    return simulate(folder / "design.yaml", out=folder / "data", seed=1)[0]


def main(folder: Path) -> None:
    daily = STUDIES / "daily-camera-occasions-slow/config.yaml"
    sites = simulated_sites(folder / "sites")
    cases = {
        "36 cameras, one pooled occasion": (daily.with_name("pooled.yaml"), []),
        "the same on 160 days": (daily, []),
        "and as proximity detectors": (daily, ["space.detector=proximity"]),
        "45 cameras, 880 counts of 25 animals": (STUDIES / "grid-restart-no-finer/config.yaml", []),
        "four grids 3 km apart": (STUDIES / "trap-clusters-hit-auto-m/config.yaml", []),
        "15 sites of 40 cameras": (sites, ["space.buffer=auto"]),
        "and with proximity detectors": (sites, ["space.buffer=auto", "space.detector=proximity"]),
    }
    print("| study | seconds | CPU seconds in all | ESS | MB |\n|---|--:|--:|--:|--:|")
    for number, (name, (config, settings)) in enumerate(cases.items()):
        run = fit(config, folder / f"run-{number}", *settings)
        print(f"| {name} | {run.seconds:.1f} | {run.all_cpu_seconds:.1f} | {run.ess:,.0f} | {run.megabytes:.0f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
