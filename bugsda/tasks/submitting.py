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
from typing import NamedTuple

from bugsda.activity import step
from bugsda.config.values import seconds
from bugsda.errors import BugsdaError, InputError
from bugsda.files import write_file
from bugsda.resources import render_template
from bugsda.sampling.progress import Progress
from bugsda.tasks.job import Job, configure
from bugsda.tasks.memory import memory_to_ask

# Slurm warns a chain of its time limit, so that it can save its draws. It does so a quarter of the limit ahead.
WARNING_SECONDS_A_MINUTE = 15
MOST_WARNING_SECONDS = 120


class _Submission(NamedTuple):
    """A job that has been checked, and is ready for Slurm."""

    job: Job
    scripts: dict[str, str]  # by file name
    warnings: list[str]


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
    """Yield, for each config in turn, what was submitted (or the scripts, in a dry run), and its warnings."""
    submissions = _check_all(configs, out, overrides, form, seed)
    if not dry_run and not shutil.which("sbatch"):
        raise BugsdaError("There is no sbatch here. Submit from the cluster's login node, or look with --dry-run.")
    for job, scripts, warnings in submissions:
        job.say_guesses(Progress(quiet=True))
        if dry_run:
            yield "\n".join(f"# ---- {name} ----\n{text}" for name, text in scripts.items()), warnings
        else:
            yield _send(job, scripts, overwrite), warnings


def _check_all(
    configs: Sequence[Path], out: Path | None, overrides: Iterable[str], form: str | None, seed: int | None
) -> list[_Submission]:
    """Return a submission for each config, so that all of them are checked before any is sent."""
    source_of_folder: dict[Path, Path] = {}
    submissions = []
    for path in configs:
        own_out = out / path.stem if out and len(configs) > 1 else out
        job = Job.read(configure(path, overrides, form, seed), own_out)
        folder = job.folder.path.resolve()
        if folder in source_of_folder:
            raise InputError(
                f"{source_of_folder[folder]} and {path} would share the run folder {job.folder.path}. "
                "Give each its own output.dir, or rename one."
            )
        source_of_folder[folder] = job.config.source
        request = memory_to_ask(job)
        job.plan = replace(job.plan, runs_elsewhere=True)
        job.check_can_start()
        submissions.append(_Submission(job, _scripts(job, request.memory), job.model.warnings + request.warnings))
    return submissions


def _scripts(job: Job, memory: str) -> dict[str, str]:
    """Return the scripts. They run the folder's own config and data, so an edit to the originals changes no job."""
    slurm = job.config.slurm
    folder = job.folder.path.resolve()
    minutes = math.ceil(seconds(slurm.time) / 60)
    context = {
        "name": re.sub(r"[^\w.-]", "_", folder.name, flags=re.ASCII),
        "slurm": slurm,
        "memory": memory,
        "minutes": minutes,
        "warning_seconds": min(MOST_WARNING_SECONDS, WARNING_SECONDS_A_MINUTE * minutes),
        "chains": job.config.mcmc.chains,
        "folder": shlex.quote(str(folder)),
        "bindable": not any(sign in str(folder) for sign in ",:"),  # which divide a container's list of binds
        "resubmit": shlex.quote(shlex.join(["bash", str(folder / "slurm" / "submit.sh")])),
        "bugsda": shlex.join(slurm.command or [sys.executable, "-m", "bugsda"]),
    }
    return {f"{name}.sh": render_template(f"slurm/{name}.sh.j2", **context) for name in ("chains", "merge", "submit")}


def _send(job: Job, scripts: dict[str, str], overwrite: bool) -> str:
    """Set up the run folder with the scripts, hand them to Slurm, and return a line that says so."""
    home = job.folder.path / "slurm"
    with job.folder.claim():
        job.set_up(overwrite, Progress(quiet=True))
        home.mkdir(exist_ok=True)
        for name, text in scripts.items():
            write_file(home / name, text)
    with step("Waiting for sbatch"):
        sent = subprocess.run(["bash", "submit.sh"], cwd=home, capture_output=True, errors="replace", check=False)
    if sent.returncode:
        complaint = sent.stderr.strip().rstrip(".")
        advice = "Check its slurm section"
        if "requeue" in complaint.lower():
            advice += ", and try slurm.requeue: false"
        raise BugsdaError(f"Slurm refused {job.config.source}: {complaint}. {advice}.")
    return f"{job.config.source}: {sent.stdout.strip()}. Logs: {home}"
