"""The open model's review of a posterior: its findings, tables and figures."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bugsda.draws import thinned
from bugsda.model.nodes import Node
from bugsda.model.review import Figure, Finding
from bugsda.observation.histories.checks.covariates import covariates_fit
from bugsda.observation.histories.checks.replicates import MOST_POPULATIONS, Replicates, Trapper
from bugsda.observation.histories.checks.review import HistoriesReview
from bugsda.observation.histories.checks.statistics import FrequencyCheck
from bugsda.observation.histories.population import Population
from bugsda.observation.open import figures as drawn
from bugsda.observation.open.chances import CaptureChances
from bugsda.observation.open.checks import CAUGHT, M_ARRAY, NEW, OpenChecks, sums_of
from bugsda.observation.open.findings import detection_fit, period_fit, survival_fit
from bugsda.observation.open.likelihood import OpenLikelihood
from bugsda.observation.open.simulator import draw_population
from bugsda.observation.open.summaries import Summaries
from bugsda.seeds import Purpose, generator
from bugsda.text import short

# So that the cost stops growing, larger populations are simulated fewer times, and then checked on a random part.
MOST_CHECKED = 6000  # animals in one population
MOST_SIMULATED = 1_200_000  # animals in all of them
MOST_SERIES = 4  # levels of a category, in the figure over time


@dataclass
class OpenReview(HistoriesReview):
    """What the open model makes of a posterior."""

    likelihood: OpenLikelihood
    chains: int
    confounded: str | None  # the warning, if the design cannot tell some parameters apart

    def __post_init__(self) -> None:
        self.setup = self.likelihood.setup
        self.summaries = Summaries(self.model, self.setup, self.theta, self.chains)

    # The checks

    @cached_property
    def _mean_N(self) -> float:
        return float(self.theta[Node.N_STRATUM].sum(axis=1).mean())

    @property
    def _share_checked(self) -> float:
        """The share of the animals that the checks look at."""
        return min(1.0, MOST_CHECKED / self._mean_N)

    @property
    def trapper(self) -> Trapper:
        setup = self.setup
        rng = generator(self.seed, Purpose.CHECKS, 4)
        is_checked = rng.random((setup.study.n, 1)) < self._share_checked
        observed = Population.of(setup.study)
        observed.y = observed.y * is_checked  # the others count as never caught
        width = self.detection.offset.size + 8 * len(self.model.abundance.X) + setup.T**2
        return Trapper(partial(draw_population, self.model, setup), observed, width, more=partial(sums_of, setup))

    @cached_property
    def replicates(self) -> Replicates:
        populations = min(MOST_POPULATIONS, round(MOST_SIMULATED / (self._mean_N * self._share_checked)))
        theta = thinned(self.theta, populations)
        rng = generator(self.seed, Purpose.CHECKS, 5)
        theta[Node.N_STRATUM] = rng.binomial(theta[Node.N_STRATUM], self._share_checked)
        return Replicates(self.model, self.trapper, theta, self.seed)

    @cached_property
    def checks(self) -> OpenChecks:
        share = self._share_checked
        sample = f", in a random {100 * share:.2g}% of the animals" if share < 1 else ""
        return OpenChecks(self.setup, self.replicates, sample)

    @cached_property
    def findings(self) -> list[Finding]:
        return [
            self._identified(),
            covariates_fit(self.model, self.theta, self.replicates),
            detection_fit(self.model, self.checks),
            survival_fit(self.model, self.checks),
            period_fit(self.model, self.checks),
        ]

    def _identified(self) -> Finding:
        if self.confounded:
            return Finding("identified", "no", self.confounded)
        text = "No change of the coefficients leaves the chance of every history as it was."
        return Finding("identified", "yes", text)

    @property
    def frequency_check(self) -> FrequencyCheck | None:
        return self.checks.frequencies

    # The tables

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "detection": CaptureChances(self.likelihood).table(self.theta),
            "periods": self.summaries.periods,
            "period_totals": self.summaries.totals,
        }

    @property
    def judged(self) -> pd.DataFrame:
        """The number alive in each stratum and period, which must have converged too."""
        rows = self.summaries.periods.query("quantity == 'N'")
        names = "N[" + rows["stratum"] + ", period " + rows["period"].astype(str) + "]"
        return rows.drop(columns=["stratum", "period", "quantity", "name"], errors="ignore").assign(parameter=names)

    @property
    def over_time(self) -> pd.DataFrame:
        rows = self._totals_by("")["all"]
        rows = rows.assign(text=rows.apply(_mean_and_interval, axis=1))
        cells = rows.pivot(index="period", columns="quantity", values="text")
        table = cells[["N", "recruits", "survival"]].fillna("").reset_index().rename_axis(columns=None)
        table.insert(1, "caught", self.setup.caught.sum(axis=0))
        if not self.setup.periods.are_numbered:
            table.insert(1, "name", self.setup.periods.names)
        return table.rename(columns={"survival": "survival to the next"})

    def _totals_by(self, column: str) -> dict[str, pd.DataFrame]:
        """Return the unweighted rows of period_totals.csv for each level of a column. No column gives "all"."""
        totals = self.summaries.totals
        rows = totals[(totals["by"] == column) & (totals["weight"] == "")]
        return dict(iter(rows.groupby("level")))

    # The figures

    @property
    def figures(self) -> dict[str, Figure]:
        own = {"over_time": self._figure_over_time()}
        if self.model.study.S > 1:
            own["strata_over_time"] = self._figure_of_strata()
        if check := self.checks.numbers:
            own["periods_caught"] = self._figure_of_numbers_caught(check.p)
        own["m_array"] = self._figure_of_m_array()
        return super().figures | own

    def _figure_over_time(self) -> Figure:
        """Return the figure of all the animals, with the levels of their first category if those are few."""
        series = self._totals_by("")
        if category := next(iter(self.model.individuals.categorical), None):
            levels = self._totals_by(category)
            if len(levels) <= MOST_SERIES:
                series |= {f"{short(category)}={short(level)}": rows for level, rows in levels.items()}
        where = ", in all strata" if self.model.study.S > 1 else ""
        return Figure(
            f"Abundance, recruitment and survival over time{where}: means and 95% intervals.",
            partial(drawn.over_time, self.setup.periods, series, self.setup.caught.sum(axis=0)),
            "time",
        )

    def _figure_of_strata(self) -> Figure:
        study = self.model.study
        periods = self.setup.periods
        shown = np.sort(np.argsort(-study.caught, kind="stable")[: drawn.MOST_STRATA])
        caught = np.where(periods.occasions > 0, self.setup.caught, np.nan)
        which = f"the {len(shown)} strata that caught most" if len(shown) < study.S else "each stratum"
        return Figure(
            f"Abundance in {which}, with the number caught (crosses).",
            partial(drawn.by_stratum, periods, self.summaries.periods, {study.labels[s]: caught[s] for s in shown}),
            "time",
        )

    def _figure_of_numbers_caught(self, p: float) -> Figure:
        sums = self.replicates.sums
        panels = {("", "animals"): sums[CAUGHT].sum(axis=1), ("period", "new animals"): sums[NEW].sum(axis=1)}
        return Figure(
            f"The animals caught in each period, against those of simulated populations{self.checks.sample}.",
            partial(drawn.fit_by_period, self.setup.periods, "Numbers caught", p, panels),
        )

    def _figure_of_m_array(self) -> Figure:
        m_array = self.replicates.sums[M_ARRAY][:, :-1]  # none is released in the last period
        percent = 100 * (m_array / np.maximum(m_array.sum(axis=2, keepdims=True), 1))
        panels = {
            ("", "% returned"): percent[..., :-1].sum(axis=2),
            ("period of release", "% in the next"): np.diagonal(percent, offset=1, axis1=1, axis2=2),
        }
        return Figure(
            "Of the animals released in each period: those caught again at all, and in the next period.",
            partial(drawn.fit_by_period, self.setup.periods, "The m-array", self.checks.recaptures[M_ARRAY].p, panels),
        )


def _mean_and_interval(row: pd.Series) -> str:
    if row["quantity"] == "survival":
        return f"{row['mean']:.3f} ({row['q2.5']:.3f} to {row['q97.5']:.3f})"
    return f"{row['mean']:.1f} ({row['q2.5']:.0f} to {row['q97.5']:.0f})"
