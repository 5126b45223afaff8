"""The whole `bugsda fit` command beside NumPyro's NUTS on the same collapsed model, and start-up time.

    pip install ".[benchmark]" && python benchmarks/whole_command.py

NumPyro is tried with several settings, and the fastest that reaches an ESS of 1,000 counts.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from common import COLLAPSED, bugsda, deer_mouse, fit, timed

NUTS = Path(__file__).with_name("nuts.py")
SETTINGS = {
    "poisson": ["2 300 700 dense", "1 300 1400 dense", "2 300 1500 diagonal"],
    "dcm": ["2 500 1500 dense", "2 500 2000 block", "2 300 2500 diagonal"],
}
REPEATS = 3


def main() -> None:
    print(f"bugsda --help: {statistics.median(bugsda('--help').seconds for _ in range(9)):.2f} s\n")
    for family, choices in SETTINGS.items():
        tried = {settings: timed(sys.executable, NUTS, family, *settings.split()) for settings in choices}
        reached = {settings: float(run.output.split()[-1]) for settings, run in tried.items()}
        for settings, run in tried.items():
            print(f"  NumPyro {family} {settings}: {run.seconds:.1f} s, ESS {reached[settings]:.0f}")
        best = min((settings for settings in tried if reached[settings] >= 1000), key=lambda s: tried[s].seconds)
        theirs, ours = [], []
        for _ in range(REPEATS):
            theirs.append(timed(sys.executable, NUTS, family, *best.split()).seconds)
            with tempfile.TemporaryDirectory() as scratch:
                ours.append(fit(deer_mouse(family), Path(scratch), *COLLAPSED))
        seconds, other = statistics.median(run.seconds for run in ours), statistics.median(theirs)
        print(
            f"{family}: bugsda {seconds:.1f} s (ESS {ours[0].ess:.0f}), NumPyro {other:.1f} s "
            f"(ESS {reached[best]:.0f}; {best}): {other / seconds:.2f} times faster",
            flush=True,
        )


if __name__ == "__main__":
    main()
