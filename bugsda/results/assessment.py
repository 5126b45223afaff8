"""All the checks of one posterior, each worked out when first asked for."""

from functools import cached_property

import pandas as pd

from bugsda.model.review import QUESTIONS, Check, Finding, Review
from bugsda.planning.sensitivity import decisive_priors
from bugsda.results import checks, misfit, prior_reach, verdict
from bugsda.results.fit import Fit


class Assessment(Fit):
    """A fit with its checks and findings."""

    @cached_property
    def strata_check(self) -> Check | None:
        return checks.check_strata(self.likelihood, self.posterior.theta, self.M, self.seed)

    @cached_property
    def review(self) -> Review:
        return self.model.observation.review(self.likelihood, self.posterior.theta, self.posterior.chains, self.seed)

    @property
    def ceiling(self) -> Finding:
        return verdict.ceiling(self)

    @cached_property
    def quadrature(self) -> Finding:
        return verdict.quadrature(self)

    def sampling_findings(self, rows: pd.DataFrame) -> list[Finding]:
        """Return whether the tables' `rows` are this model's posterior. The finding on convergence comes first."""
        return [verdict.convergence(self, rows), self.ceiling, self.quadrature]

    @cached_property
    def fit_findings(self) -> list[Finding]:
        """The findings on whether this model's posterior answers the question."""
        approximation = self.normal_approximation
        empty = checks.check_empty(self.likelihood, self.posterior.theta, self.seed)
        outlier = checks.find_outlier(self.model, approximation, self.likelihood)
        decisive = self.hidden_from_chains + decisive_priors(self.model, approximation, self.likelihood)
        findings = [
            misfit.abundance_fit(self.model, self.strata_check, empty, outlier),
            verdict.data(self.model),
            prior_reach.priors(self.posterior, decisive),
            *self.review.findings,
        ]
        return sorted(findings, key=lambda finding: list(QUESTIONS).index(finding.check))
