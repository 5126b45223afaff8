"""A fit in this process and with no run folder, for studies of many simulated data sets."""

from bugsda.bugs import make_plan
from bugsda.draws import join_draws
from bugsda.model import Model
from bugsda.results.assessment import Assessment
from bugsda.results.posterior import Posterior, complete_chain
from bugsda.sampling.chain import Chain
from bugsda.sampling.checkpoints import MemoryStore
from bugsda.tasks.job import schedule_of
from bugsda.tasks.revising import revised


def fit_in_memory(model: Model, seed: int) -> Assessment:
    """The posterior with its checks. It has the draws that `fit` would give at the config's run lengths."""
    plan, schedule, resettlings = make_plan(model), schedule_of(model.config), 0
    while True:
        chains = []
        for number in range(1, model.config.mcmc.chains + 1):
            chain = Chain(number, MemoryStore(), plan.program, schedule, seed)
            chain.state = plan.inits(seed, number)
            chain.compile()
            chain.run()
            chains.append(complete_chain(plan.likelihood, chain.store.read(schedule.draws)[0], plan.M, seed, number))
        posterior = Posterior(plan.model, join_draws(chains), len(chains))
        fitted = Assessment(posterior, plan.likelihood, plan.M, seed, plan.approximation)
        if not (again := revised(fitted, plan, resettlings)):
            return fitted
        plan, resettlings = again[1], resettlings + (again[1].model is not plan.model)
