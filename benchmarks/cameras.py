"""Simulated camera surveys, whose traps lie off any grid and were set on different days."""

from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import bugsda

SIGMA = 1500  # metres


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


def simulated_sites(folder: Path, sites: int = 15, cameras: int = 40, days: int = 90, detector: str = "count") -> Path:
    """Returns the config of a study with density and baseline by site, and about 25 animals caught at each."""
    rng = np.random.default_rng(1)
    names = [f"s{number + 1:02d}" for number in range(sites)]
    folder.mkdir()
    pd.concat([_cameras(name, cameras, days, rng) for name in names]).to_csv(folder / "traps.csv", index=False)
    pd.DataFrame({"site": names}).to_csv(folder / "strata.csv", index=False)
    truth = {"beta[Intercept]": 2.3, "alpha[Intercept]": -4.2, "sigma_space": SIGMA}
    for node in ("beta", "alpha"):
        truth |= {f"{node}[site={name}]": round(rng.normal(0, 0.25), 2) for name in names[1:]}
    config = {
        "data": {"traps": "traps.csv", "strata": "strata.csv", "stratum": "site", "n_occasions": days},
        "space": {"detector": detector, "unit": "100km2"},
        "abundance": {"formula": "site"},
        "detection": {"formula": "site"},
        "augmentation": {"form": "collapsed"},
        "truth": truth,
    }
    (folder / "design.yaml").write_text(yaml.safe_dump(config))
    return bugsda.simulate(folder / "design.yaml", out=folder / "data", seed=1)[0]
