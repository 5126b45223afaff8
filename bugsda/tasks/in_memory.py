"""A fit in this process and with no run folder, for studies of many simulated data sets."""

from bugsda.bugs import Plan, make_plan
from bugsda.draws import Draws, join_draws
from bugsda.model import Model
from bugsda.results.assessment import Assessment
from bugsda.results.posterior import Posterior, complete_chain
from bugsda.sampling.chain import Chain, Schedule
from bugsda.sampling.checkpoints import MemoryStore
from bugsda.tasks.lengths import schedule_of
from bugsda.tasks.revising import restart_needed


def fit_in_memory(model: Model, seed: int) -> Assessment:
    """Return the posterior with its checks. It has the draws that `fit` would give at the config's run lengths."""
    plan = make_plan(model)
    schedule = schedule_of(model.config)
    numbers = range(1, model.config.mcmc.chains + 1)
    resettlings = 0
    while True:
        chains = [_sample_chain(plan, schedule, seed, number) for number in numbers]
        posterior = Posterior(plan.model, join_draws(chains), len(chains))
        fitted = Assessment(posterior, plan.likelihood, plan.M, seed, plan.approximation)
        restart = restart_needed(fitted, plan, resettlings)
        if restart is None:
            return fitted
        if restart.plan.model is not plan.model:  # a larger M alone leaves the model as it was
            resettlings += 1
        plan = restart.plan


def _sample_chain(plan: Plan, schedule: Schedule, seed: int, number: int) -> Draws:
    chain = Chain(number, MemoryStore(), plan.program, schedule, seed)
    chain.state = plan.inits(seed, number)
    chain.compile()
    chain.run()
    raw, _ = chain.store.read(schedule.draws)
    return complete_chain(plan.likelihood, raw, plan.M, seed, number)
