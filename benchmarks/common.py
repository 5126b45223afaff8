"""What the benchmarks share: simulated studies in the paper's design, and timed commands."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
CONFIGS = ROOT / "configs"


@dataclass
class Timed:
    seconds: float
    megabytes: float  # the peak of the largest process
    output: str
    all_cpu_seconds: float  # of the command and its workers


def timed(*command: object, cwd: Path | None = None) -> Timed:
    began = time.perf_counter()
    # An installed package is compiled, so a checkout is let compile too.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    process = subprocess.Popen(
        list(map(str, command)), cwd=cwd, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    assert process.stdout
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(output)
    return Timed(time.perf_counter() - began, usage.ru_maxrss / 1024, output, usage.ru_utime + usage.ru_stime)


def bugsda(*arguments: object, tree: Path = ROOT) -> Timed:
    return timed(sys.executable, "-m", "bugsda", *arguments, cwd=tree)


@dataclass
class Fit(Timed):
    ess: float  # the smallest bulk ESS in summary.csv
    rhat: float
    cpu_seconds: float  # of the chains: compiling, warm-up and sampling


def fit(config: Path, out: Path, *settings: str, tree: Path = ROOT) -> Fit:
    flags = [word for setting in ("output.report=false", *settings) for word in ("--set", setting)]
    run = bugsda("fit", config, "--out", out.resolve(), "--quiet", *flags, tree=tree)
    summary = pd.read_csv(out / "summary.csv")
    seconds = sum(json.loads((out / "run.json").read_text())["timings"]["chain_cpu_seconds"])
    return Fit(**vars(run), ess=summary.ess_bulk.min(), rhat=summary.rhat.max(), cpu_seconds=seconds)


def deer_mouse(family: str, tree: Path = ROOT) -> Path:
    return tree / "configs" / f"deer_mouse_{family}.yaml"


# Takes the deer mouse configs back to the collapsed form's default run lengths.
COLLAPSED = ("augmentation.form=collapsed", "mcmc.adapt=", "mcmc.burnin=", "mcmc.draws=")
