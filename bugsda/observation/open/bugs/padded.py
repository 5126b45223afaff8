"""An open population in the augmented and joint forms. One `dcat` gives each row's last period alive."""

from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.bugs.program import padded
from bugsda.bugs.text import Parts, lines, paragraphs, plus
from bugsda.draws import Draws
from bugsda.model.code import GraphSize, PaddedPart, PaddedText, Values
from bugsda.model.nodes import Node
from bugsda.observation.histories.predictor import design_rows
from bugsda.observation.histories.rows import RowDetection
from bugsda.observation.open.behaviour import NEVER
from bugsda.observation.open.bugs.survival import survival_data, survival_rows
from bugsda.observation.open.likelihood import OpenLikelihood

PADDED = Parts("open/padded")


class PaddedLives(PaddedPart):
    """The BUGS text, data and initial values of the rows' lives and captures."""

    def __init__(self, likelihood: OpenLikelihood, M: int) -> None:
        self.model, self.setup, self.caught, self.M = likelihood.model, likelihood.setup, likelihood.caught, M
        self.detection = detection = self.setup.detection
        self.rows = RowDetection(self.model, detection, self.caught.tallies[self.caught.of_animal], M)
        self.own_chances = detection.has_heterogeneity or bool(detection.individuals.continuous)

    def _by_cell(self, values: Array) -> Array:
        """From a value for each stratum. The last is for the joint form's rows that are not animals."""
        return np.append(np.repeat(values, self.setup.T), values[0])

    @cached_property
    def _naive(self) -> tuple[Array, Array, Array, Array]:
        """The distinct all-zero histories' rows and trials, the period of each column, and each stratum's history."""
        tallies, which = self.setup.quiet
        first, regime = distinct_rows(which[:, NEVER])
        own = tallies[which[first, NEVER]]
        period, place = np.nonzero(own.trials.any(axis=0))
        return own.row[:, period, place], own.trials[:, period, place], period, regime[self.setup.regimes.which]

    def _p(self, row: str, animal: str) -> str:
        if self.own_chances:
            return f"ilogit({self.rows.logit_p(row, animal)})"
        return f"p_row[{self.rows.row_of(row, animal)}]"

    def text(self) -> PaddedText:
        detection, regime = self.detection, "regime[g[i]]" if self._naive[3].any() else "1"
        course = plus("course[g[i]]", "(combination[i] - 1) * T" * bool(detection.individuals.categorical))
        return PaddedText(
            self.rows.priors(self.model.parameters.observation_nodes),
            row=PADDED("row", course=course, p=self._p(f"naive_row[{regime}, e]", "i"), regime=regime),
            shared=paragraphs(
                lines(design_rows(detection), PADDED("chances") * (not self.own_chances)),
                survival_rows(self.setup.survival, self.model.parameters),
                PADDED("lifetimes"),
                self.rows.traits() * detection.by_animal,
            ),
            caught=PADDED("caught", course=course, p=self._p("row[e]", "animal[e]")),
            sums=PADDED("sums"),
        )

    def data(self) -> Values:
        setup, caught, study, T = self.setup, self.caught, self.model.study, self.setup.T
        individuals, (naive_row, naive_trials, naive_period, regime) = self.model.individuals, self._naive
        P, stratum, y = len(individuals.combinations), study.stratum[caught.animal], study.y[caught.animal]
        tallies = setup.in_periods(setup.rows_of(y, stratum), y, stratum)
        tallies = tallies[(caught.of_animal[:, None] * T + np.arange(T)).ravel()]
        at, place = np.nonzero(tallies.trials)
        first, course = distinct_rows(setup.survival.row)
        return (
            self.rows.data()
            | survival_data(setup, self.model.parameters)
            | {
                "courses": len(first) * P,
                "course_row": (setup.survival.row[first, None] * P + np.arange(P)[:, None]).reshape(-1, T - 1) + 1,
                "course": self._by_cell(course) * P * T + np.arange(study.S * T + 1) % T + 1,
                "until": np.where(caught.lost, caught.last + 1, T)[caught.of_animal],
                "E": len(at),
                "animal": at // T + 1,
                "period": at % T + 1,
                "row": self.rows.in_bugs(tallies.row[at, place]),
                "hits": tallies.hits[at, place],
                "trials": tallies.trials[at, place],
                "regime": self._by_cell(regime) + 1,
                "setting": self._by_cell(individuals.settings.of_stratum) + 1,
                "naive_width": len(naive_period),
                "naive_period": naive_period + 1,
                "naive_row": self.rows.in_bugs(naive_row),
                "naive_trials": naive_trials,
                "y": np.zeros((self.M, len(naive_period))),
            }
        )

    def inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        """Every life starts as short as it can be."""
        caught, n = self.caught, self.model.study.n
        last = np.append(caught.last[caught.of_animal], (theta[Node.G][0, n:] - 1) % self.setup.T)
        lives = {"entry": padded(caught.first[caught.of_animal] + 1, self.M, np.nan), "last": last + 1}
        block = self.model.parameters.blocks[self.setup.survival.node]
        survival = {block.as_sampled.node: block.as_in_priors(theta[block.node])[0]}
        return self.rows.inits(theta, rng) | survival | lives

    def size(self) -> GraphSize:
        T, cells, (regimes, width) = self.setup.T, len(self.model.abundance.X), self._naive[0].shape
        each = 3 + (2 + 2 * len(self.detection.bases)) * self.own_chances + 4 * (regimes > 1)
        courses = len(distinct_rows(self.setup.survival.row).first) * len(self.model.individuals.combinations)
        links = 2 * cells + T * courses + (regimes > 1) * (cells + width * (2 * regimes + self.detection.offset.size))
        return GraphSize(nodes=self.M * (7 * T + each * width) + 6 * courses * T**2, links=self.M * links)
