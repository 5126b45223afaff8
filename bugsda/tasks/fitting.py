"""`fit` and `merge`: check the input, sample, summarise.

job.py checks the input and sets up the run folder, chains.py samples, and summarising.py writes the results.
"""

import os
import time
from collections.abc import Iterable
from contextlib import nullcontext

from bugsda.config import ConfigSource
from bugsda.errors import Stopped
from bugsda.machine import usable_cpus
from bugsda.run import Run
from bugsda.sampling.progress import Progress
from bugsda.sampling.stopping import Stopper
from bugsda.tasks.chains import chain_numbers, sample
from bugsda.tasks.job import Job, configure
from bugsda.tasks.messages import say_before_sampling
from bugsda.tasks.summarising import summarise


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
    progress = Progress(quiet)
    jobs = jobs or usable_cpus()
    with nullcontext(stopper) if stopper else Stopper() as stopper:
        # Check the input. Whatever would refuse it does so here, before an earlier run is touched.
        with stopper.setting_up():
            job = Job.read(configure(config, overrides, form, seed), out, can_go_on=chain is None)
            numbers = chain_numbers(job.config, only=chain)
            job.check_can_start()
            forewarnings = job.forewarnings()
        say_before_sampling(job, forewarnings, progress)

        # Sample and summarise, and again if the draws call for more of them, a larger M or a wider or finer grid.
        while True:
            sample(job, numbers, jobs=jobs, overwrite=overwrite, stopper=stopper, progress=progress)
            if chain:
                progress.say(f"Chain {chain} is complete. Once all are, run: bugsda merge {job.folder.path}")
                return Run(job.folder.path, job.model)
            with stopper.summarising():
                run = summarise(job, progress, started=stopper.started, jobs=jobs)
            if run:
                return run


def merge(path: str | os.PathLike[str], *, quiet: bool = False) -> Run:
    """Join chains that ran as separate jobs, and write the tables that one local run would have."""
    started = time.monotonic()
    sampled = Run(path)
    job = Job(sampled.model, inputs={}, folder=sampled.folder)
    run = summarise(job, Progress(quiet), started=started)
    if run is None:
        raise Stopped(f"More sampling is needed. Run each chain again as before, and then: bugsda merge {path}")
    return run
