"""The open model's review of a posterior."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bugsda.arrays import Array, group_sum
from bugsda.draws import thinned
from bugsda.model.nodes import Node
from bugsda.model.review import Figure, Finding
from bugsda.observation.histories.checks.covariates import covariates_fit
from bugsda.observation.histories.checks.replicates import MOST_POPULATIONS, FrequencyCheck, Replicates, Trapper
from bugsda.observation.histories.checks.review import HistoriesReview
from bugsda.observation.histories.population import Population
from bugsda.observation.open import figures as drawn
from bugsda.observation.open import findings
from bugsda.observation.open.checks import CAUGHT, M_ARRAY, NEW, OpenChecks, periods_caught, sums_of
from bugsda.observation.open.likelihood import OpenLikelihood
from bugsda.observation.open.simulator import draw_population
from bugsda.observation.open.summaries import Summaries
from bugsda.seeds import Purpose, generator
from bugsda.text import short

# So that the cost stops growing, larger populations are simulated fewer times, and then checked on a random part.
MOST_CHECKED, MOST_SIMULATED = 6000, 1_200_000  # animals: in one population, and in all
MOST_SERIES = 4  # levels of a category, in the figure over time


@dataclass
class OpenReview(HistoriesReview):
    likelihood: OpenLikelihood
    chains: int
    confounded: str | None

    def __post_init__(self) -> None:
        self.setup = self.likelihood.setup
        self.summaries = Summaries(self.likelihood, self.theta, self.chains)

    @cached_property
    def _size(self) -> float:
        return float(self.theta[Node.N_STRATUM].sum(axis=1).mean())

    @property
    def _share(self) -> float:
        """Of the animals, that the checks look at."""
        return min(1.0, MOST_CHECKED / self._size)

    @property
    def trapper(self) -> Trapper:
        setup, width = self.setup, self.detection.offset.size + 8 * len(self.model.abundance.X) + self.setup.T**2
        observed, rng = Population.of(setup.study), generator(self.seed, Purpose.CHECKS, 4)
        observed.y = observed.y * (rng.random((setup.study.n, 1)) < self._share)
        return Trapper(partial(draw_population, self.model, setup), observed, width, more=partial(sums_of, setup))

    @cached_property
    def replicates(self) -> Replicates:
        populations = min(MOST_POPULATIONS, round(MOST_SIMULATED / (self._size * self._share)))
        theta, rng = thinned(self.theta, populations), generator(self.seed, Purpose.CHECKS, 5)
        theta[Node.N_STRATUM] = rng.binomial(theta[Node.N_STRATUM], self._share)
        return Replicates(self.model, self.trapper, theta, self.seed)

    @cached_property
    def checks(self) -> OpenChecks:
        sample = f", in a random {100 * self._share:.2g}% of the animals" * (self._share < 1)
        return OpenChecks(self.setup, self.replicates, sample)

    @cached_property
    def findings(self) -> list[Finding]:
        sound = "No change of the coefficients leaves the chance of every history as it was."
        return [
            Finding("identified", "no" if self.confounded else "yes", self.confounded or sound),
            covariates_fit(self.model, self.theta, self.replicates),
            *(
                find(self.model, self.checks)
                for find in (findings.detection_fit, findings.survival_fit, findings.period_fit)
            ),
        ]

    @property
    def frequency_check(self) -> FrequencyCheck | None:
        return self.checks.frequencies

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        summaries = self.summaries
        return {"detection": summaries.detection(), "periods": summaries.periods, "period_totals": summaries.totals}

    @property
    def judged(self) -> pd.DataFrame:
        rows = self.summaries.periods.query("quantity == 'N'")
        names = "N[" + rows["stratum"] + ", period " + rows["period"].astype(str) + "]"
        return rows.drop(columns=["stratum", "period", "quantity", "name"], errors="ignore").assign(parameter=names)

    @cached_property
    def _caught(self) -> Array:
        """(strata, periods)."""
        study = self.model.study
        return group_sum(1 * periods_caught(self.setup, study.y, study.stratum), study.stratum, study.S, axis=0)

    def _series(self, by: str) -> dict[str, pd.DataFrame]:
        totals = self.summaries.totals
        return dict(iter(totals[(totals["by"] == by) & (totals["weight"] == "")].groupby("level")))

    @property
    def over_time(self) -> pd.DataFrame:
        def shown(row: pd.Series) -> str:
            digits = 3 if row["quantity"] == "survival" else 1
            ends = " to ".join(f"{row[end]:.{digits if digits > 1 else 0}f}" for end in ("q2.5", "q97.5"))
            return f"{row['mean']:.{digits}f} ({ends})"

        rows, periods = self._series("")["all"], self.setup.periods
        cells = rows.assign(text=rows.apply(shown, axis=1)).pivot(index="period", columns="quantity", values="text")
        table = cells[["N", "recruits", "survival"]].fillna("").reset_index().rename_axis(columns=None)
        table.insert(1, "caught", self._caught.sum(axis=0))
        if not periods.are_numbered:
            table.insert(1, "name", periods.names)
        return table.rename(columns={"survival": "survival to the next"})

    def _fit_figures(self, checks: OpenChecks) -> dict[str, Figure]:
        sums, found = checks.replicates.sums, {}
        if check := checks.numbers:
            counts = {("", "animals"): sums[CAUGHT].sum(axis=1), ("period", "new animals"): sums[NEW].sum(axis=1)}
            found["periods_caught"] = Figure(
                f"The animals caught in each period, against those of simulated populations{checks.sample}.",
                partial(drawn.fit_by_period, self.setup.periods, "Numbers caught", check.p, counts),
            )
        m = 100 * (sums[M_ARRAY] / np.maximum(sums[M_ARRAY].sum(axis=2, keepdims=True), 1))[:, :-1]
        shares = {("", "% returned"): m[..., :-1].sum(axis=2)}
        shares["period of release", "% in the next"] = np.diagonal(m, 1, 1, 2)
        found["m_array"] = Figure(
            "Of the animals released in each period: those caught again at all, and in the next period.",
            partial(drawn.fit_by_period, self.setup.periods, "The m-array", checks.recaptures[M_ARRAY].p, shares),
        )
        return found

    @property
    def figures(self) -> dict[str, Figure]:
        study, periods, series = self.model.study, self.setup.periods, self._series("")
        for name in list(self.model.individuals.categorical)[:1]:
            levels = self._series(name)
            series |= {
                f"{short(name)}={short(level)}": rows for level, rows in levels.items() if len(levels) <= MOST_SERIES
            }
        own = {
            "over_time": Figure(
                f"Abundance, recruitment and survival over time{', in all strata' * (study.S > 1)}: means and 95% "
                "intervals.",
                partial(drawn.over_time, periods, series, self._caught.sum(axis=0)),
                "time",
            )
        }
        if study.S > 1:
            shown = np.sort(np.argsort(-study.caught, kind="stable")[: drawn.MOST_STRATA])
            caught = {study.labels[s]: np.where(periods.occasions[s], self._caught[s], np.nan) for s in shown}
            which = f"the {len(shown)} strata that caught most" if len(shown) < study.S else "each stratum"
            own["strata_over_time"] = Figure(
                f"Abundance in {which}, with the number caught (crosses).",
                partial(drawn.by_stratum, periods, self.summaries.periods, caught),
                "time",
            )
        return super().figures | own | self._fit_figures(self.checks)
