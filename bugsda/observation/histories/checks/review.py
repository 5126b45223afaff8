"""The checks of the histories in a review, each worked out when first asked for."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.model.nodes import Node
from bugsda.model.review import Figure, Finding, Review
from bugsda.observation.histories.checks.covariates import covariates_fit
from bugsda.observation.histories.checks.detection import detection_fit
from bugsda.observation.histories.checks.replicates import MOST_SIMULATED_ANIMALS, Replicates, Trapper
from bugsda.observation.histories.checks.statistics import FrequencyCheck
from bugsda.observation.histories.detection import Detection
from bugsda.palette import BLUE, ORANGE

FREQUENCIES = (
    "The capture frequencies of the animals caught, against those of simulated populations trapped in the same way."
)


@dataclass
class HistoriesReview(Review):
    """A review that checks detection and the individual covariates against populations trapped anew."""

    model: Description
    detection: Detection
    theta: Draws
    seed: int

    @property
    @abstractmethod
    def trapper(self) -> Trapper: ...

    @cached_property
    def catchable(self) -> Draws:
        """The draws, with N[s] counting only the animals that need to be trapped anew."""
        return self.theta

    @cached_property
    def replicates(self) -> Replicates | None:
        affordable = self.catchable[Node.N_STRATUM].sum(axis=1).mean() <= MOST_SIMULATED_ANIMALS
        return Replicates(self.model, self.trapper, self.catchable, self.seed) if affordable else None

    @cached_property
    def findings(self) -> list[Finding]:
        return self.history_findings()

    def history_findings(self) -> list[Finding]:
        covariates = covariates_fit(self.model, self.theta, self.replicates)
        detection = detection_fit(self.model, self.detection, self.replicates, covariates_fit=covariates.status != "no")
        return [detection, covariates]

    @property
    def frequency_check(self) -> FrequencyCheck | None:
        return self.replicates.frequencies if self.replicates else None

    @property
    def figures(self) -> dict[str, Figure]:
        check = self.frequency_check
        if not check:
            return {}
        panels = {(measure, "animals"): tally for measure, tally in check.tallies.items()}
        draw = partial(against_simulations, "Capture frequencies", check.p, panels)
        return {"frequencies": Figure(FREQUENCIES, draw)}


def against_simulations(title: str, p: float, panels: dict[tuple[str, str], Array], figure: Any) -> None:
    """Draw a panel for each tally, whose key is the labels of its x and y axes. Each has the data's row first."""
    figure.set_size_inches(4.0, 3.9)
    all_axes = figure.subplots(len(panels), squeeze=False)[:, 0]
    for axes, ((xlabel, ylabel), tally) in zip(all_axes, panels.items(), strict=True):
        observed = tally[0]
        low, high = np.quantile(tally[1:], [0.025, 0.975], axis=0)
        shown = np.flatnonzero((observed > 0) | (high > 0)).max(initial=0) + 1  # up to the last with any animals
        x = np.arange(shown) + 1
        height = (high - low)[:shown]
        axes.bar(x, height, bottom=low[:shown], color=BLUE, alpha=0.35, width=0.6, label="95% of simulations")
        axes.plot(x, observed[:shown], "x", color=ORANGE, mew=1.6, label="observed", clip_on=False)
        axes.set(xlabel=xlabel, ylabel=ylabel, ylim=(0, None))
        axes.locator_params(integer=True)
    top = all_axes[0]
    top.set_title(f"{title}\nBayesian p = {p:.3f}")
    figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", ncols=2)
