"""The spatial model's review of a posterior."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bugsda.draws import Draws
from bugsda.model.nodes import Node
from bugsda.model.review import Figure, Finding
from bugsda.observation.histories.checks.replicates import MOST_POPULATIONS, Trapper
from bugsda.observation.histories.checks.review import HistoriesReview
from bugsda.observation.histories.checks.statistics import WorstCheck
from bugsda.observation.histories.population import Population
from bugsda.observation.spatial import figures as drawn
from bugsda.observation.spatial.buffer import buffer_finding, largest_sigma
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.movement import Movement
from bugsda.observation.spatial.simulator import Trapped, draw_population
from bugsda.observation.spatial.summaries import Summaries, centres
from bugsda.observation.spatial.within_reach import WithinReach
from bugsda.seeds import Purpose, generator

MOST_TRIALS = 1.5e8  # of an animal at a trap, over all the simulated populations
LEAST_POPULATIONS = 100


@dataclass
class SpatialReview(HistoriesReview):
    """Adds the checks on the buffer and the moves, and the spatial tables and figures, to those of any histories."""

    likelihood: SpatialLikelihood

    def __post_init__(self) -> None:
        self.setup = self.likelihood.setup
        self.movement = Movement(self.model, self.setup)
        self.summaries = Summaries(self.likelihood, self.theta)

    @cached_property
    def _ground(self) -> WithinReach:
        return WithinReach(self.likelihood.distinct, self.likelihood.rule["reach"])

    @cached_property
    def catchable(self) -> Draws:
        """The draws, with N[s] cut down to the animals within reach of the traps."""
        rng = generator(self.seed, Purpose.CHECKS, 6)
        return self.theta | {Node.N_STRATUM: rng.binomial(self.theta[Node.N_STRATUM], self._ground.share)}

    @property
    def trapper(self) -> Trapper:
        setup = self.setup
        observed = Trapped(**vars(Population.of(setup.study)), detections=setup.detections)
        trials = self.catchable[Node.N_STRATUM].sum(axis=1).mean() * setup.space.effort[0].size
        most = int(np.clip(MOST_TRIALS // trials, LEAST_POPULATIONS, MOST_POPULATIONS))
        trap = partial(draw_population, setup, self._ground)
        return Trapper(trap, observed, self.detection.offset.size, most, self.movement.sums)

    @cached_property
    def movement_check(self) -> WorstCheck | None:
        if self.replicates and len(self.setup.detections.moves.distance):
            return self.movement.check(self.replicates)
        return None

    @cached_property
    def findings(self) -> list[Finding]:
        own = [buffer_finding(self.likelihood, self.theta), self.movement.finding(self.movement_check)]
        return self.history_findings() + own

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        summaries = self.summaries
        return {
            "detection": summaries.detection(),
            "space": summaries.space(),
            "centres": centres(self.likelihood, self.theta),
        }

    @property
    def shown(self) -> dict[str, str]:
        return {"space": "The effective area is the state space's, times the chance of being caught at all."}

    def _draw_detection_function(self, figure: Any) -> None:
        """Draw it for the whole study, or for the groups if they are few."""
        distances = np.linspace(0, 0.8 * self.setup.kernel.buffer * largest_sigma(self.setup, self.theta), 40)
        chances = self.summaries.chances(distances)
        groups = {name: draws for name, draws in chances.items() if name != "all"}
        shown = groups if 1 < len(groups) <= drawn.MOST_CURVES else {"all": chances["all"]}
        drawn.detection_function(distances, shown, figure)

    @property
    def figures(self) -> dict[str, Figure]:
        maps_all = (self.model.study.caught > 0).sum() <= drawn.MOST_MAPS
        which = "" if maps_all else f", in the {drawn.MOST_MAPS} strata that caught most"
        own = {
            "maps": Figure(
                f"The state space (shaded), traps, moves and estimated centres{which}. Axes are metres.",
                partial(drawn.maps, self.setup, self.tables["centres"]),
                "abundance",
            ),
            "detection_function": Figure(
                "The detection function, for a lone trap on one occasion: median and 95% interval.",
                self._draw_detection_function,
                "detection",
            ),
        }
        if self.replicates and self.movement_check:
            own["distances"] = Figure(
                "The distances between successive captures, against those of simulated populations.",
                partial(
                    drawn.distances_moved, self.movement.edges, self.replicates.sums["bins"], self.movement_check.p
                ),
            )
        return super().figures | own
