"""Joining a run's chains, deciding whether their draws will do, and writing the results."""

import math
import time
from dataclasses import asdict
from typing import NamedTuple

from bugsda.activity import step
from bugsda.draws import draw_count, join_draws
from bugsda.errors import InputError, listing
from bugsda.results.posterior import Posterior, complete_chain
from bugsda.run import Run
from bugsda.sampling.progress import Progress
from bugsda.storage.posterior_file import save_posterior
from bugsda.storage.record import settled_before_in
from bugsda.tasks.job import Job
from bugsda.tasks.lengths import next_round
from bugsda.tasks.messages import announce_round
from bugsda.tasks.revising import restart_needed


class _Joined(NamedTuple):
    """All the chains' draws, and what each chain cost."""

    posterior: Posterior
    cpu_seconds: list[float]


@step("Summarising the draws")
def summarise(job: Job, progress: Progress, *, started: float, jobs: int | None = None) -> Run | None:
    """Write the results and return the run; or set the folder up for the sampling that it still needs, and return None.

    `started` is when the command began, by `time.monotonic`. `jobs` is how many chains run at a time, unless they run
    as separate jobs.
    """
    folder = job.folder
    with folder.claim():
        run = Run(folder.path, job.model, job.plan.approximation)
        run.draws, cpu_seconds = _join_chains(run)

        with step("Checking what was left at auto"):
            restart = restart_needed(run.assessment, job.plan, resettlings=len(settled_before_in(run.record)))
        if restart:
            progress.say(restart.reason)
            job.start_again(restart.plan)
            return None

        folder.clear_results()
        have = run.record["draws"]
        needed, stopped_by = next_round(run)
        if needed > have:
            seconds_so_far = _wall_seconds(job, cpu_seconds, jobs)
            announce_round(job.config, progress, have=have, needed=needed, seconds_so_far=seconds_so_far)
            folder.update(draws=needed)
            return None

        _save_draws(run, stopped_by)
        run.write_tables()
        _save_verdict(run, started, cpu_seconds)
        if job.config.output.report:
            from bugsda.report import write_report

            write_report(run)
    return run


@step("Joining the chains")
def _join_chains(run: Run) -> _Joined:
    """Return the chains, with N[s] drawn where JAGS did not. Refuse if any is short of the run's draws."""
    wanted = run.record["draws"]
    chains = []
    cpu_seconds = []
    unfinished = []
    for number in range(1, run.config.mcmc.chains + 1):
        raw, seconds = run.folder.store(number).read(wanted)
        have = draw_count(raw) if raw else 0
        if have >= wanted:
            chains.append(complete_chain(run.likelihood, raw, run.M, run.seed, number))
            cpu_seconds.append(round(seconds, 3))
        elif have:
            unfinished.append(f"chain {number} ({have} of {wanted} draws)")
        else:
            unfinished.append(f"chain {number} (missing)")
    if unfinished:
        raise InputError(
            f"{run.path} cannot be merged yet: {listing(unfinished, 256)}. Run each with: "
            f"bugsda fit {run.path / 'config.yaml'} --chain K"
        )
    return _Joined(Posterior(run.model, join_draws(chains), len(chains)), cpu_seconds)


def _wall_seconds(job: Job, cpu_seconds: list[float], jobs: int | None) -> float:
    """Return about how long the chains took together. Separate jobs all run at once; otherwise they take turns."""
    if not jobs:
        return max(cpu_seconds)
    at_a_time = min(jobs, job.plan.chains_that_fit())
    turns = math.ceil(len(cpu_seconds) / at_a_time)
    return max(cpu_seconds) * turns


def _save_draws(run: Run, stopped_by: str) -> None:
    """Write posterior.nc, from which the run can be opened even if its tables then fail."""
    save_posterior(run.draws, run.path / "posterior.nc")
    run.folder.update(status="sampled", stopped_by=stopped_by)
    run.record = run.folder.record()


def _save_verdict(run: Run, started: float, cpu_seconds: list[float]) -> None:
    run.folder.update(
        status="done",
        converged=run.converged,
        reliable=run.reliable,
        findings=[asdict(finding) for finding in run.findings],
        warnings=run.warnings,
        bayesian_p=run.bayesian_p,
        bayesian_p_frequencies=run.frequency_check.p if run.frequency_check else None,
        timings={"last_command_seconds": round(time.monotonic() - started, 3), "chain_cpu_seconds": cpu_seconds},
    )
    run.record = run.folder.record()
