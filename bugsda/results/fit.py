"""A posterior with what it was sampled under, which is all that the checks see."""

from dataclasses import dataclass
from functools import cached_property

from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.planning.ceiling import auto_limit
from bugsda.planning.laplace import approximate
from bugsda.results.posterior import Posterior


@dataclass
class Fit:
    """A posterior with its likelihood, M and seed. Finding the mode can be slow, so it waits until it is needed."""

    posterior: Posterior
    likelihood: Likelihood
    M: int | None
    seed: int
    approximation: Approximation | None = None  # the plan's own, which saves finding the mode again

    @property
    def model(self) -> Model:
        return self.posterior.model

    @cached_property
    def normal_approximation(self) -> Approximation:
        return self.approximation or approximate(self.model)

    def auto_limit(self) -> int:
        """Return the largest M that `M: auto` goes to. It needs the mode, so it is asked for only if M is too small."""
        return auto_limit(self.normal_approximation, self.likelihood)

    @cached_property
    def hidden_from_chains(self) -> list[str]:
        """A warning for each prior that puts a part of the posterior where no number of draws would cover it."""
        return self.model.observation.hidden_from_chains(self.normal_approximation)
