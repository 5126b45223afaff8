"""The numerical integrals in a likelihood."""

from collections.abc import Callable

from bugsda.draws import Draws, thinned
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood, Rule


class Quadrature:
    """How a likelihood's integrals are worked out and checked. This one is for a likelihood that has none."""

    is_used = False
    # An error in the log likelihood with this SD moves no posterior mean by more than as many SDs.
    tolerance = 0.02
    most_draws: int | None = None  # that a collapsed fit should start with, where each takes much quadrature
    by_quantiles = False  # whether a draw is so costly that JAGS always samples so; see model/effort.py

    @property
    def rough(self) -> Rule:
        """A rule that is accurate enough for finding the mode."""
        return {}

    def choose(self, approximation: Approximation, likelihood_at: Callable[[Rule], Likelihood]) -> Rule:
        """Return the cheapest rule that is accurate over a little more than the posterior's range."""
        return self.rough

    def finer(self, rule: Rule) -> Rule:
        """Return the rule that checks a fit."""
        return rule

    def checked(self, theta: Draws) -> Draws:
        """Return the draws that a rule is checked on."""
        return thinned(theta, 200)

    def fault(self, rule: Rule, theta: Draws) -> str:
        """Return what is wrong with the rule whatever its error, if anything is."""
        return ""

    def cure(self, rule: Rule, theta: Draws) -> str:
        """Return advice for a rule that failed its check, as the start of a sentence."""
        return ""
