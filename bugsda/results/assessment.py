"""All the checks of one posterior, each worked out when first asked for."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.model.review import QUESTIONS, Review
from bugsda.planning.ceiling import auto_limit
from bugsda.planning.laplace import approximate
from bugsda.planning.sensitivity import decisive_priors
from bugsda.results import checks, misfit, prior_reach, verdict
from bugsda.results.posterior import Posterior


@dataclass
class Assessment:
    posterior: Posterior
    likelihood: Likelihood
    M: int | None
    seed: int
    approximation: Approximation | None = None  # the fit's own, which saves finding the mode again

    @cached_property
    def _approximation(self) -> Approximation:
        return self.approximation or approximate(self.posterior.model)

    def auto_limit(self) -> int:
        """Return the largest M that `M: auto` goes to. It needs the mode, so it is asked for only if M is too small."""
        return auto_limit(self._approximation, self.likelihood)

    @cached_property
    def hidden_from_chains(self) -> list[str]:
        return self.posterior.model.observation.hidden_from_chains(self._approximation)

    @cached_property
    def strata_check(self) -> checks.Check | None:
        return checks.check_strata(self.likelihood, self.posterior.theta, self.M, self.seed)

    @cached_property
    def review(self) -> Review:
        posterior = self.posterior
        return posterior.model.observation.review(self.likelihood, posterior.theta, posterior.chains, self.seed)

    @property
    def ceiling(self) -> verdict.Finding:
        return verdict.ceiling(self.likelihood, self.posterior, self.M, self.auto_limit)

    @cached_property
    def quadrature(self) -> verdict.Finding:
        return verdict.quadrature(self.likelihood, self.posterior)

    def sampling_findings(self, rows: pd.DataFrame) -> list[verdict.Finding]:
        """Whether the numbers are this model's posterior. `rows` are the tables' rows; convergence comes first."""
        return [
            verdict.convergence(self.posterior, rows, lambda: bool(self.hidden_from_chains)),
            self.ceiling,
            self.quadrature,
        ]

    @cached_property
    def fit_findings(self) -> list[verdict.Finding]:
        """Whether this model's posterior answers the question."""
        model, theta = self.posterior.model, self.posterior.theta
        approximation = self._approximation
        empty, outlier = (
            checks.check_empty(self.likelihood, theta, self.seed),
            checks.find_outlier(model, approximation, self.likelihood),
        )
        decisive = self.hidden_from_chains + decisive_priors(model, approximation, self.likelihood)
        findings = [
            misfit.abundance_fit(model, self.strata_check, empty, outlier),
            verdict.data(model),
            prior_reach.priors(self.posterior, decisive),
            *self.review.findings,
        ]
        return sorted(findings, key=lambda finding: list(QUESTIONS).index(finding.check))
