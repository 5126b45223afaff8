"""Starting again, where the draws show that a choice left at `auto` was too small."""

from dataclasses import replace
from typing import NamedTuple

from bugsda.bugs import Plan, make_plan
from bugsda.observation import with_settled
from bugsda.results.assessment import Assessment
from bugsda.results.verdict import larger_M

MOST_RESETTLINGS = 2


class Restart(NamedTuple):
    """Why sampling must start again, and with what plan."""

    reason: str
    plan: Plan


def restart_needed(fitted: Assessment, plan: Plan, resettlings: int) -> Restart | None:
    """Return the restart that the draws call for, if any: with a larger M, or else with, say, a wider buffer.

    `resettlings` is how many restarts of the second kind the run has had.
    """
    posterior = fitted.posterior
    M = larger_M(fitted)
    if M:
        reason = f"N presses against M = {fitted.M}, so sampling starts again with M = {M}."
        return Restart(reason, replace(plan, M=M))
    if resettlings >= MOST_RESETTLINGS:
        return None

    def is_too_coarse() -> bool:
        return fitted.quadrature.status == "no"

    revision = posterior.model.observation.resettle(fitted.likelihood, posterior.theta, is_too_coarse)
    if revision is None:
        return None
    return Restart(revision.reason, make_plan(with_settled(posterior.model, revision.settled)))
