"""`submit`: an array task for each chain, and a job that merges them, for Slurm."""

import math
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bugsda.activity import step
from bugsda.config.schema import seconds
from bugsda.errors import BugsdaError, InputError
from bugsda.files import write_file
from bugsda.resources import render_template
from bugsda.sampling.progress import Progress
from bugsda.tasks.job import Job, configure
from bugsda.tasks.memory import memory_to_ask

MOST_WARNING_SECONDS = 120


def _scripts(job: Job, memory: str) -> dict[str, str]:
    """They run the folder's own config and data, so editing the originals cannot change a queued job."""
    slurm, folder = job.config.slurm, job.folder.path.resolve()
    minutes = math.ceil(seconds(slurm.time) / 60)
    context = {
        "name": re.sub(r"[^\w.-]", "_", folder.name, flags=re.ASCII),
        "slurm": slurm,
        "memory": memory,
        "minutes": minutes,
        "warning": min(MOST_WARNING_SECONDS, 15 * minutes),
        "chains": job.config.mcmc.chains,
        "folder": shlex.quote(str(folder)),
        "bindable": not set(",:") & set(str(folder)),
        "resubmit": shlex.quote(shlex.join(["bash", str(folder / "slurm" / "submit.sh")])),
        "bugsda": shlex.join(slurm.command or [sys.executable, "-m", "bugsda"]),
    }
    return {f"{name}.sh": render_template(f"slurm/{name}.sh.j2", **context) for name in ("chains", "merge", "submit")}


def _jobs(
    configs: Sequence[Path], out: Path | None, overrides: Iterable[str], form: str | None, seed: int | None
) -> list[tuple[Job, dict[str, str], list[str]]]:
    """Each job with its scripts and warnings. All of them are checked before any is submitted."""
    jobs: dict[Path, Job] = {}
    checked = []
    for path in configs:
        job = Job.read(configure(path, overrides, form, seed), out / path.stem if out and len(configs) > 1 else out)
        if (other := jobs.setdefault(job.folder.path.resolve(), job)) is not job:
            raise InputError(
                f"{other.config.source} and {path} would share the run folder {job.folder.path}. "
                "Give each its own output.dir, or rename one."
            )
        memory, warnings = memory_to_ask(job)
        job.plan = replace(job.plan, runs_elsewhere=True)
        job.check_can_start()
        checked.append((job, _scripts(job, memory), job.model.warnings + warnings))
    return checked


def submit(
    configs: Sequence[Path],
    *,
    out: Path | None = None,
    overrides: Sequence[str] = (),
    form: str | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
) -> Iterator[tuple[str, list[str]]]:
    """For each config in turn, what was submitted (or the scripts, in a dry run), and its warnings."""
    jobs = _jobs(configs, out, overrides, form, seed)
    if not dry_run and not shutil.which("sbatch"):
        raise BugsdaError("There is no sbatch here. Submit from the cluster's login node, or look with --dry-run.")
    for job, scripts, warnings in jobs:
        home = job.folder.path / "slurm"
        job.say_guesses(Progress(quiet=True))
        if dry_run:
            yield "\n".join(f"# ---- {name} ----\n{text}" for name, text in scripts.items()), warnings
            continue
        with job.folder.claim():
            job.set_up(overwrite, Progress(quiet=True))
            home.mkdir(exist_ok=True)
            for name, text in scripts.items():
                write_file(home / name, text)
        with step("Waiting for sbatch"):
            sent = subprocess.run(["bash", "submit.sh"], cwd=home, capture_output=True, errors="replace", check=False)
        if sent.returncode:
            said = sent.stderr.strip().rstrip(".")
            hint = ", and try slurm.requeue: false" * ("requeue" in said.lower())
            raise BugsdaError(f"Slurm refused {job.config.source}: {said}. Check its slurm section{hint}.")
        yield f"{job.config.source}: {sent.stdout.strip()}. Logs: {home}", warnings
