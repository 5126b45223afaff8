"""The memory that `submit` asks Slurm for. The login node's own says nothing of the jobs'."""

import math
from typing import NamedTuple

from bugsda.config.values import mebibytes
from bugsda.errors import InputError
from bugsda.planning.ceiling import auto_limit, enlarged
from bugsda.tasks.job import Job
from bugsda.tasks.lengths import MOST_ROUND_GROWTH, most_draws

MIB = 2**20
GIB = 2**30
COMMAND_BYTES = 2.5e8  # bugsda's own process, beside JAGS or the draws
BYTES_PER_N = 60  # for each draw of each N[s], while the chains are merged
OTHER_NODES = 10  # the parameters count for as many cells

# These are for when slurm.memory is left open.
LEAST_BYTES = 4 * GIB
MOST_BYTES = 1024 * GIB
HEADROOM = 1.25


class Request(NamedTuple):
    """The memory for each job, as sbatch takes it, and the warnings about it."""

    memory: str
    warnings: list[str]


def memory_to_ask(job: Job) -> Request:
    """Return slurm.memory if it will do, and ample memory if it is left open."""
    M = job.plan.M
    draws = job.config.mcmc.draws or 0
    if not job.folder.difference(job.model, job.inputs):  # the run goes on from where it has grown to
        record = job.folder.record()
        M = record["M"]
        draws = max(draws, record["draws"])
    given = job.config.slurm.memory
    return _ample(job, M, draws) if given is None else _as_given(job, given, M, draws)


def _ample(job: Job, M: int | None, draws: int) -> Request:
    """Return a request with room for M to be enlarged once, and for one more round of draws."""
    config = job.config
    chain_bytes = job.plan.chain_bytes(M)
    if chain_bytes > MOST_BYTES:
        raise InputError(
            f"{config.source}: slurm.memory would be over {chain_bytes / GIB:,.0f}G. "
            f"If a node has that much, set it{_or_collapse(job)}."
        )
    if M and config.augmentation.M == "auto":
        M = enlarged(M, job.model.study.n, auto_limit(job.plan.approximation, job.plan.likelihood))
    if config.mcmc.until:
        after_a_round = min(MOST_ROUND_GROWTH * draws, most_draws(config))
        draws = max(draws, after_a_round)
    ample = HEADROOM * _bytes_needed(job, M, draws)
    within_limits = min(max(LEAST_BYTES, ample), MOST_BYTES)
    return Request(f"{math.ceil(within_limits / GIB)}G", [])


def _as_given(job: Job, given: str, M: int | None, draws: int) -> Request:
    """Return the request for slurm.memory. Refuse one in which no chain could run, and warn if the merge could not."""
    mib = mebibytes(given)
    if mib == 0:  # which to Slurm is all of the node's
        return Request("0", [])
    has_unit = not given.isdigit()
    needed = _bytes_needed(job, M, draws)
    key_is = f"{job.config.source}: slurm.memory is {given}"
    no_unit = f"{key_is}, which to Slurm is {given} MiB. Give the unit, as in {given}"
    too_little = f"{key_is}, and a job needs about {needed / GIB:,.1f}G. Raise it, or leave it out{_or_collapse(job)}."

    least = job.plan.chain_bytes(M)
    if not has_unit:  # a bare number gets less benefit of the doubt
        least += COMMAND_BYTES
    if mib * MIB < least:
        meant_gigabytes = not has_unit and mib < 1000
        raise InputError(f"{no_unit}G." if meant_gigabytes else too_little)

    warnings = []
    if not has_unit:
        warnings.append(f"{no_unit}M.")
    if mib * MIB < needed:
        warnings.append(too_little)
    return Request(f"{mib}M" if mib % 1024 else f"{mib // 1024}G", warnings)


def _bytes_needed(job: Job, M: int | None, draws: int) -> float:
    """Return the bytes for a chain's job or for the merge, whichever needs more."""
    values_merged = job.config.mcmc.chains * draws * (len(job.model.abundance.X) + OTHER_NODES)
    return COMMAND_BYTES + max(job.plan.chain_bytes(M), BYTES_PER_N * values_merged)


def _or_collapse(job: Job) -> str:
    """Return the end of a sentence of advice, which offers the collapsed form if that would help."""
    if job.model.could_be_collapsed:
        return ", or use --form collapsed, which gives the same posterior in far less"
    return ""
