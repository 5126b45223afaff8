"""Starting again, where the draws show that a choice left at `auto` was too small."""

from dataclasses import replace

from bugsda.bugs import Plan, make_plan
from bugsda.observation import with_settled
from bugsda.results.assessment import Assessment
from bugsda.results.verdict import larger_M

MOST_RESETTLINGS = 2


def revised(fitted: Assessment, plan: Plan, resettlings: int) -> tuple[str, Plan] | None:
    """Why, and with what plan."""
    model, theta = fitted.posterior.model, fitted.posterior.theta
    if M := larger_M(fitted.posterior, fitted.M, fitted.auto_limit):
        return f"N presses against M = {fitted.M}, so sampling starts again with M = {M}.", replace(plan, M=M)
    if resettlings < MOST_RESETTLINGS and (
        revision := model.observation.resettle(fitted.likelihood, theta, lambda: fitted.quadrature.status == "no")
    ):
        return revision.reason, make_plan(with_settled(model, revision.settled))
    return None
