"""The checks of the histories in a review, each worked out when first asked for."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bugsda.draws import Draws
from bugsda.model import Model
from bugsda.model.nodes import Node
from bugsda.model.review import Figure, Finding, Review
from bugsda.observation.histories.checks.covariates import covariates_fit
from bugsda.observation.histories.checks.detection import detection_fit
from bugsda.observation.histories.checks.replicates import MOST_SIMULATED_ANIMALS, FrequencyCheck, Replicates, Trapper
from bugsda.observation.histories.detection import Detection
from bugsda.palette import BLUE, ORANGE

FREQUENCIES = (
    "The capture frequencies of the animals caught, against those of simulated populations trapped in the same way."
)


@dataclass
class HistoriesReview(Review):
    model: Model
    detection: Detection
    theta: Draws
    seed: int

    @property
    @abstractmethod
    def trapper(self) -> Trapper: ...

    @cached_property
    def replicates(self) -> Replicates | None:
        affordable = self.theta[Node.N_STRATUM].sum(axis=1).mean() <= MOST_SIMULATED_ANIMALS
        return Replicates(self.model, self.trapper, self.theta, self.seed) if affordable else None

    @cached_property
    def findings(self) -> list[Finding]:
        return self.history_findings()

    def history_findings(self) -> list[Finding]:
        covariates = covariates_fit(self.model, self.theta, self.replicates)
        return [detection_fit(self.model, self.detection, self.replicates, covariates.status != "no"), covariates]

    @property
    def frequency_check(self) -> FrequencyCheck | None:
        return self.replicates.frequencies if self.replicates else None

    @property
    def figures(self) -> dict[str, Figure]:
        check = self.frequency_check
        return {"frequencies": Figure(FREQUENCIES, partial(_draw_frequencies, check))} if check else {}


def _draw_frequencies(check: FrequencyCheck, figure: Any) -> None:
    figure.set_size_inches(4.0, 3.9)
    panels = figure.subplots(len(check.tallies), squeeze=False)[:, 0]
    for axes, (what, tally) in zip(panels, check.tallies.items(), strict=True):
        low, high = np.quantile(tally[1:], [0.025, 0.975], axis=0)
        last = np.flatnonzero((tally[0] > 0) | (high > 0)).max() + 1
        at = np.arange(last) + 1
        axes.bar(
            at, (high - low)[:last], bottom=low[:last], color=BLUE, alpha=0.35, width=0.6, label="95% of simulations"
        )
        axes.plot(at, tally[0, :last], "x", color=ORANGE, mew=1.6, label="observed", clip_on=False)
        axes.set(xlabel=what, ylabel="animals", ylim=(0, None))
        axes.locator_params(integer=True)
    panels[0].set_title(f"Capture frequencies\nBayesian p = {check.p:.3f}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
