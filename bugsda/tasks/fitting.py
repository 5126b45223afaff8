"""`fit` and `merge`: check the input, sample, summarise."""

import math
import os
import time
from collections.abc import Iterable
from contextlib import ExitStack, nullcontext
from dataclasses import asdict
from pathlib import Path

from bugsda.activity import clock, step
from bugsda.config import Config, ConfigSource
from bugsda.draws import draw_count, gather_draws
from bugsda.errors import InputError, Stopped, listing
from bugsda.machine import usable_cpus
from bugsda.results import diagnostics
from bugsda.results.posterior import Posterior, complete_chain
from bugsda.run import Run
from bugsda.sampling.chain import Chain
from bugsda.sampling.pool import run_chains
from bugsda.sampling.progress import Progress
from bugsda.sampling.stopping import Stopper
from bugsda.storage.posterior_file import save_posterior
from bugsda.tasks.job import ROUND_GROWTH, Job, configure, most_draws, schedule_of
from bugsda.tasks.revising import revised
from bugsda.text import printable

SURELY_SLOW = 5e6  # rows times strata, at which it would be a long wait for JAGS to show its pace


def fit(
    config: ConfigSource,
    *,
    out: str | os.PathLike[str] | None = None,
    form: str | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    overrides: Iterable[str] = (),
    overwrite: bool = False,
    quiet: bool = False,
    chain: int | None = None,
    stopper: Stopper | None = None,
) -> Run:
    """Fit a config file or mapping, and return the run. The options are named as in `bugsda fit`.

    With `chain`, only that chain is sampled, and the run has no tables until `merge` joins them.
    `stopper` is the command line's, which listens for signals from before the slow imports.
    """
    with nullcontext(stopper) if stopper else Stopper() as stop:
        with stop.setting_up():
            job = Job.read(configure(config, overrides, form, seed), out, can_go_on=chain is None)
            numbers = list(range(1, job.config.mcmc.chains + 1))
            if chain is not None and chain not in numbers:
                raise InputError(f"--chain {chain}: the chains count from 1 to mcmc.chains, which is {len(numbers)}.")
            job.check_can_start()
            observation = job.model.observation
            forewarnings = observation.forewarnings + observation.hidden_from_chains(job.plan.approximation)
        progress = Progress(quiet)
        job.say_guesses(progress)
        for warning in forewarnings:
            progress.say(f"Warning: {printable(warning)}")
        if job.model.could_be_collapsed:
            progress.if_slow = "--form collapsed gives the same posterior sooner."
        while True:
            _sample(job, [chain] if chain else numbers, jobs or usable_cpus(), overwrite, stop, progress)
            if chain:
                progress.say(f"Chain {chain} is complete. Once all are, run: bugsda merge {job.folder.path}")
                return Run(job.folder.path, job.model)
            with stop.summarising():
                if run := _conclude(job, progress, stop.started, jobs or usable_cpus()):
                    return run


def merge(path: str | os.PathLike[str], *, quiet: bool = False) -> Run:
    """Join chains that ran as separate jobs, and write the tables that one local run would have."""
    started, run = time.monotonic(), Run(path)
    job = Job(run.model, {}, run.folder)
    if concluded := _conclude(job, Progress(quiet), started):
        return concluded
    raise Stopped(f"More sampling is needed. Run each chain again as before, and then: bugsda merge {path}")


def _sample(job: Job, numbers: list[int], jobs: int, overwrite: bool, stopper: Stopper, progress: Progress) -> None:
    with ExitStack() as chain_claims:
        with stopper.setting_up():
            chains = _unfinished_chains(job, numbers, overwrite, chain_claims, progress)
            if not chains:
                progress.say(f"Reusing the draws in {job.folder.path}.")
                return
            jobs = min(jobs, len(chains), job.plan.chains_that_fit())
            _announce(job, chains, jobs, len(numbers) > 1, progress)
            with step("Choosing the initial values"):
                for chain in chains:
                    chain.state = chain.state or job.plan.inits(chain.seed, chain.number, chain.program)
        run_chains(chains, jobs, stopper, progress, meanwhile=_import_for_summary if len(numbers) > 1 else lambda: None)


def _unfinished_chains(
    job: Job, numbers: list[int], overwrite: bool, chain_claims: ExitStack, progress: Progress
) -> list[Chain]:
    """Set up the folder, and return the chains that have more to sample. Their claims go on `chain_claims`."""
    folder = job.folder
    with folder.claim_chains(numbers):
        pass  # a dead job's chains are waited out here, where that holds up no other job
    with folder.claim():
        job.set_up(overwrite, progress)
        chain_claims.enter_context(folder.claim_chains(numbers))
        record = folder.record()
        program = folder.program()
        stores = {number: folder.store(number) for number in numbers}
    schedule = schedule_of(job.config, record["draws"])
    with step("Reading the checkpoints"):
        chains = [Chain(number, store, program, schedule, record["seed"]) for number, store in stores.items()]
    return [chain for chain in chains if not chain.finished]


def _announce(job: Job, chains: list[Chain], jobs: int, together: bool, progress: Progress) -> None:
    """Say what is about to be sampled. `together` is whether this job runs several chains."""
    study = job.model.study
    mcmc = job.config.mcmc
    schedule = chains[0].schedule
    progress.say(
        f"{study.n:,} animals in {study.S:,} {'stratum' if study.S == 1 else 'strata'}; "
        f"{job.config.augmentation.form} form, M = {job.plan.M or 'none'}, seed {chains[0].seed}; "
        f"{len(chains)} x {schedule.iterations:,} iterations, {jobs} at a time."
    )
    if mcmc.until and together and schedule.draws == mcmc.draws:
        progress.say(f"Sampling goes on until it has converged, to at most {most_draws(job.config):,} draws a chain.")
    if progress.if_slow and (job.plan.M or 0) * study.S > SURELY_SLOW:
        progress.say(f"This will take many minutes. {progress.if_slow}")
        progress.if_slow = None
    for chain in chains:
        if chain.damaged:
            progress.say(f"Chain {chain.number} had a damaged checkpoint; that part is sampled again.", always=True)
        if chain.saved:
            progress.say(f"Chain {chain.number} continues from iteration {chain.saved:,}.")


def _import_for_summary() -> None:
    import h5netcdf  # noqa: F401
    import scipy.special  # noqa: F401


@step("Joining the chains")
def _joined(run: Run) -> tuple[Posterior, list[float]]:
    wanted, parts, seconds, short = run.record["draws"], [], [], []
    for number in range(1, run.config.mcmc.chains + 1):
        raw, cpu_seconds = run.folder.store(number).read(wanted)
        have = draw_count(raw) if raw else 0
        if have < wanted:
            short.append(f"chain {number} ({f'{have} of {wanted} draws' if have else 'missing'})")
        else:
            parts.append(complete_chain(run.likelihood, raw, run.M, run.seed, number))
            seconds.append(round(cpu_seconds, 3))
    if short:
        raise InputError(
            f"{run.path} cannot be merged yet: {listing(short, 256)}. Run each with: "
            f"bugsda fit {Path(run.path) / 'config.yaml'} --chain K"
        )
    return Posterior(run.model, gather_draws(parts), len(parts)), seconds


def _draws_needed(run: Run) -> tuple[int, str]:
    """The draws that mcmc.until calls for next, and what would end the run if that is no more than it has."""
    mcmc, have = run.config.mcmc, run.record["draws"]
    if mcmc.until is None or mcmc.draws is None:
        return have, "draws"
    rows = run.judged
    if not any(failed.any() for failed in diagnostics.failing(rows, mcmc.until.rhat, mcmc.until.ess)):
        return have, "criteria"
    if run.assessment.hidden_from_chains:  # going on would only bury the sign of it
        return have, "priors"
    shortfall = mcmc.until.ess / rows[["ess_bulk", "ess_tail"]].min().min()
    more = math.ceil(have * (min(ROUND_GROWTH, 1.2 * shortfall) if shortfall > 1.25 else 1.5))
    return min(more, most_draws(run.config)), "limit"


def _going_on(config: Config, have: int, needed: int, seconds_so_far: float) -> str:
    draw_seconds, most = seconds_so_far / schedule_of(config, have).iterations * config.mcmc.thin, most_draws(config)
    soon, latest = (clock(max(1, (draws - have) * draw_seconds)) for draws in (needed, most))
    return (
        f"Not converged at {have:,} draws a chain. Going on to {needed:,}, which should take about {soon}; "
        f"the limit of {most:,} (mcmc.until.max_draws) would take {latest}."
    )


@step("Summarising the draws")
def _conclude(job: Job, progress: Progress, started: float, jobs: int | None = None) -> Run | None:
    """Write the results; or set the folder up for the further sampling that it needs, and return None.

    `jobs` is how many chains run at a time, unless they run as separate jobs.
    """
    folder = job.folder
    with folder.claim():
        run = Run(folder.path, job.model, job.plan.approximation)
        run.draws, seconds = _joined(run)
        with step("Checking what was left at auto"):
            again = revised(run.assessment, job.plan, len(run.record.get("settled_before", [])))
        if again:
            progress.say(again[0])
            job.start_again(again[1])
            return None
        folder.clear_results()
        needed, stopped_by = _draws_needed(run)
        if needed > run.record["draws"]:
            turns = math.ceil(len(seconds) / min(jobs, job.plan.chains_that_fit())) if jobs else 1
            progress.say(_going_on(job.config, run.record["draws"], needed, max(seconds) * turns))
            folder.update(draws=needed)
            return None
        save_posterior(run.draws, folder.path / "posterior.nc")
        folder.update(status="sampled", stopped_by=stopped_by)
        run.record = folder.record()
        run.write_tables()
        folder.update(
            status="done",
            converged=run.converged,
            reliable=run.reliable,
            findings=list(map(asdict, run.findings)),
            warnings=run.warnings,
            bayesian_p=run.bayesian_p,
            bayesian_p_frequencies=run.frequency_check.p if run.frequency_check else None,
            timings={"last_command_seconds": round(time.monotonic() - started, 3), "chain_cpu_seconds": seconds},
        )
        run.record = folder.record()
        if job.config.output.report:
            from bugsda.report import write_report

            write_report(run)
    return run
