"""Build the simulated data of the small examples, from the true values in their configs.

python scripts/make_examples.py
"""

import shutil
import tempfile
from pathlib import Path

import bugsda

CONFIGS = Path(__file__).parent.parent / "configs"

if __name__ == "__main__":
    for name, seed in {"voles": 2, "sex": 2, "group_size": 2, "spatial": 2, "open": 1}.items():
        with tempfile.TemporaryDirectory() as scratch:
            bugsda.simulate(CONFIGS / f"{name}.yaml", out=scratch, seed=seed, overrides=["data.captures="])
            shutil.copyfile(Path(scratch) / "captures.csv", CONFIGS / name / "simulated_captures.csv")
