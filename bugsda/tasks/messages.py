"""What a fit says as it goes."""

from bugsda.activity import clock
from bugsda.config import Config
from bugsda.sampling.chain import Chain
from bugsda.sampling.progress import Progress
from bugsda.tasks.job import Job
from bugsda.tasks.lengths import most_draws, schedule_of
from bugsda.text import counted, printable

SURELY_SLOW = 5e6  # rows times strata, at which it would be a long wait for JAGS to show its pace


def say_before_sampling(job: Job, forewarnings: list[str], progress: Progress) -> None:
    """Say what the user may want to stop for, and leave with `progress` the advice to give if sampling is slow."""
    job.say_guesses(progress)
    for warning in forewarnings:
        progress.say(f"Warning: {printable(warning)}")
    if job.model.could_be_collapsed:
        progress.if_slow = "--form collapsed gives the same posterior sooner."


def announce_chains(job: Job, chains: list[Chain], progress: Progress, *, at_a_time: int, together: bool) -> None:
    """Say what is about to be sampled. `together` is whether this job runs several chains."""
    study = job.model.study
    mcmc = job.config.mcmc
    schedule = chains[0].schedule
    progress.say(
        f"{study.n:,} animals in {counted(study.S, 'stratum', 'strata')}; "
        f"{job.config.augmentation.form} form, M = {job.plan.M or 'none'}, seed {chains[0].seed}; "
        f"{len(chains)} x {schedule.iterations:,} iterations, {at_a_time} at a time."
    )
    is_first_round = schedule.draws == mcmc.draws
    if mcmc.until and together and is_first_round:
        progress.say(f"Sampling goes on until it has converged, to at most {most_draws(job.config):,} draws a chain.")
    if progress.if_slow and (job.plan.M or 0) * study.S > SURELY_SLOW:
        progress.say(f"This will take many minutes. {progress.if_slow}")
        progress.if_slow = None
    for chain in chains:
        if chain.damaged:
            progress.say(f"Chain {chain.number} had a damaged checkpoint; that part is sampled again.", always=True)
        if chain.saved:
            progress.say(f"Chain {chain.number} continues from iteration {chain.saved:,}.")


def announce_round(config: Config, progress: Progress, *, have: int, needed: int, seconds_so_far: float) -> None:
    """Say that each chain goes on from the draws that it has to those needed, and how long that should take."""
    seconds_a_draw = seconds_so_far / schedule_of(config, have).iterations * config.mcmc.thin
    limit = most_draws(config)

    def time_to(draws: int) -> str:
        return clock(max(1, (draws - have) * seconds_a_draw))

    progress.say(
        f"Not converged at {have:,} draws a chain. Going on to {needed:,}, which should take about {time_to(needed)}; "
        f"the limit of {limit:,} (mcmc.until.max_draws) would take {time_to(limit)}."
    )
