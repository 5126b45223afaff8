"""The memory that `submit` asks Slurm for. The login node's own says nothing of the jobs'."""

import math

from bugsda.config.schema import mebibytes
from bugsda.errors import InputError
from bugsda.planning.ceiling import auto_limit, enlarged
from bugsda.tasks.job import ROUND_GROWTH, Job, most_draws

MIB, GIB = 2**20, 2**30
LEAST, MOST = 4 * GIB, 1024 * GIB  # when slurm.memory is left open
HEADROOM = 1.25
COMMAND_BYTES = 2.5e8  # bugsda's own process, beside JAGS or the draws
BYTES_PER_N = 60  # for each draw of each N[s], while the chains are merged


def _need(job: Job, chain: float, draws: int) -> float:
    """The bytes for a chain's job or for the merge, whichever needs more."""
    kept = job.config.mcmc.chains * draws * (len(job.model.abundance.X) + 10)
    return COMMAND_BYTES + max(chain, BYTES_PER_N * kept)


def memory_to_ask(job: Job) -> tuple[str, list[str]]:
    """Return the memory for each job, as sbatch takes it, and warnings."""
    config, M, draws = job.config, job.plan.M, job.config.mcmc.draws or 0
    if not job.folder.difference(job.model, job.inputs):  # the run goes on from where it has grown to
        record = job.folder.record()
        M, draws = record["M"], max(draws, record["draws"])
    chain = job.plan.chain_bytes(M)
    given, key = config.slurm.memory, f"{config.source}: slurm.memory"
    cheaper = ", or use --form collapsed, which gives the same posterior in far less" * job.model.could_be_collapsed
    if given is None:
        if chain > MOST:
            raise InputError(f"{key} would be over {chain / GIB:,.0f}G. If a node has that much, set it{cheaper}.")
        # With room for M to be enlarged once, and for one more round of draws.
        larger = M
        if M and config.augmentation.M == "auto":
            larger = enlarged(M, job.model.study.n, auto_limit(job.plan.approximation, job.plan.likelihood))
        longer = max(draws, min(ROUND_GROWTH * draws, most_draws(config))) if config.mcmc.until else draws
        ample = HEADROOM * _need(job, job.plan.chain_bytes(larger), longer)
        return f"{math.ceil(min(max(LEAST, ample), MOST) / GIB)}G", []
    asked, bare, need = mebibytes(given), given.isdigit(), _need(job, chain, draws)
    if asked == 0:  # which to Slurm is all of the node's
        return "0", []
    no_unit = f"{key} is {given}, which to Slurm is {given} MiB. Give the unit, as in {given}"
    too_little = f"{key} is {given}, and a job needs about {need / GIB:,.1f}G. Raise it, or leave it out{cheaper}."
    if asked * MIB < (min(need, COMMAND_BYTES + chain) if bare else chain):
        raise InputError(f"{no_unit}G." if bare and asked < 1000 else too_little)
    warnings = [f"{no_unit}M."] * bare + [too_little] * (asked * MIB < need)
    return f"{asked}M" if asked % 1024 else f"{asked // 1024}G", warnings
