"""How long the chains run: their first round, and the further rounds that mcmc.until calls for."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from bugsda.config import Config
from bugsda.model import Model
from bugsda.model.effort import run_lengths
from bugsda.results import diagnostics
from bugsda.run import Run
from bugsda.sampling.chain import Schedule

UNTIL_GROWTH = 20  # mcmc.until's default limit, in multiples of mcmc.draws
LEAST_ROUND_GROWTH = 1.5  # the least by which one of its rounds multiplies the draws
MOST_ROUND_GROWTH = 4
ESS_MARGIN = 1.2  # a round aims at this multiple of the ESS that is asked for


class NextRound(NamedTuple):
    """The draws that each chain needs next. If it has as many already, the run ends, and `stopped_by` says why."""

    draws: int
    stopped_by: Literal["draws", "criteria", "priors", "limit"]


def with_run_lengths(model: Model) -> Model:
    """Return the model with the default for each run length that its config leaves open."""
    defaults = run_lengths(model)
    given = model.config.mcmc.model_dump(include=set(defaults), exclude_none=True)
    return replace(model, config=model.config.changed(mcmc=defaults | given))


def schedule_of(config: Config, draws: int | None = None) -> Schedule:
    """Return the iterations of a chain that keeps so many draws, by default mcmc.draws."""
    mcmc = config.mcmc
    assert mcmc.adapt is not None and mcmc.burnin is not None and mcmc.draws is not None
    return Schedule(mcmc.adapt, mcmc.burnin, draws or mcmc.draws, mcmc.thin)


def most_draws(config: Config) -> int:
    """Return the draws a chain at which mcmc.until gives up."""
    assert config.mcmc.until and config.mcmc.draws
    return config.mcmc.until.max_draws or UNTIL_GROWTH * config.mcmc.draws


def next_round(run: Run) -> NextRound:
    """Return what mcmc.until makes of the draws so far."""
    until = run.config.mcmc.until
    have = run.record["draws"]
    if until is None or run.config.mcmc.draws is None:
        return NextRound(have, "draws")
    rows = run.judged
    high_rhat, low_ess = diagnostics.failing(rows, until.rhat, until.ess)
    if not (high_rhat.any() or low_ess.any()):
        return NextRound(have, "criteria")
    if run.assessment.hidden_from_chains:  # going on would only bury the sign of it
        return NextRound(have, "priors")
    least_ess = rows[["ess_bulk", "ess_tail"]].min().min()
    more = math.ceil(have * _growth(shortfall=until.ess / least_ess))
    return NextRound(min(more, most_draws(run.config)), "limit")


def _growth(shortfall: float) -> float:
    """Return what to multiply the draws by, when the ESS asked for is `shortfall` times the least. That may be NaN."""
    if shortfall > LEAST_ROUND_GROWTH / ESS_MARGIN:
        return min(MOST_ROUND_GROWTH, ESS_MARGIN * shortfall)
    return LEAST_ROUND_GROWTH
