"""Sampling a job's chains in its run folder, which other jobs may be using at the same time."""

from contextlib import ExitStack

from bugsda.activity import step
from bugsda.config import Config
from bugsda.earlier.starts import inits_for
from bugsda.errors import InputError
from bugsda.sampling.chain import Chain
from bugsda.sampling.pool import run_chains
from bugsda.sampling.progress import Progress
from bugsda.sampling.stopping import Stopper
from bugsda.tasks.job import Job
from bugsda.tasks.lengths import schedule_of
from bugsda.tasks.messages import announce_chains


def chain_numbers(config: Config, only: int | None = None) -> list[int]:
    """Return the numbers of all the chains, which count from 1, or of `only` one."""
    numbers = list(range(1, config.mcmc.chains + 1))
    if only is None:
        return numbers
    if only not in numbers:
        raise InputError(f"--chain {only}: the chains count from 1 to mcmc.chains, which is {len(numbers)}.")
    return [only]


def sample(job: Job, numbers: list[int], *, jobs: int, overwrite: bool, stopper: Stopper, progress: Progress) -> None:
    """Bring these chains up to the draws that the run needs, at most `jobs` of them at a time."""
    together = len(numbers) > 1
    with ExitStack() as chain_claims:
        with stopper.setting_up():
            chains = _unfinished_chains(job, numbers, overwrite, chain_claims, progress)
            if not chains:
                progress.say(f"Reusing the draws in {job.folder.path}.")
                return
            at_a_time = min(jobs, len(chains), job.plan.chains_that_fit())
            announce_chains(job, chains, progress, at_a_time=at_a_time, together=together)
            _give_initial_values(job, chains)
        meanwhile = _import_for_summary if together else lambda: None
        run_chains(chains, at_a_time, stopper, progress, meanwhile=meanwhile)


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


@step("Choosing the initial values")
def _give_initial_values(job: Job, chains: list[Chain]) -> None:
    for chain in chains:
        if not chain.state:  # it has no checkpoint to go on from
            chain.state = inits_for(chain.program, job.plan, chain.seed, chain.number)


def _import_for_summary() -> None:
    """Import what the summary will need, while this process would otherwise only wait for the chains."""
    import h5netcdf  # noqa: F401
    import scipy.special  # noqa: F401
    import xarray  # noqa: F401
