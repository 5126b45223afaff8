"""The closed model: each method hands one question of `Observation` to the file that answers it."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from bugsda.config import Config
from bugsda.data import Study
from bugsda.draws import Draws
from bugsda.formulas.design import Encoder
from bugsda.model import Description
from bugsda.model.abundance import Abundance, build_abundance
from bugsda.model.approximation import Approximation
from bugsda.model.code import CollapsedPart, PaddedPart
from bugsda.model.description import Regression
from bugsda.model.likelihood import Rule
from bugsda.model.observation import Bound, Observation
from bugsda.model.parameters import Block, Guess
from bugsda.model.priors import PriorBook
from bugsda.model.quadrature import Quadrature
from bugsda.model.review import Review
from bugsda.model.wording import Wording
from bugsda.observation.closed import identify
from bugsda.observation.closed.bugs.collapsed import CollapsedHistories
from bugsda.observation.closed.bugs.padded import PaddedHistories
from bugsda.observation.closed.likelihood import ClosedLikelihood
from bugsda.observation.closed.review import ClosedReview
from bugsda.observation.closed.simulator import simulated_tables
from bugsda.observation.closed.wording import closed_wording
from bugsda.observation.histories import parameters
from bugsda.observation.histories.detection import (
    DETECTION,
    Columns,
    Detection,
    DetectionNode,
    build_detection,
    detection_formula,
)
from bugsda.observation.histories.quadrature import Hermite


@dataclass
class Closed(Observation[ClosedLikelihood]):
    """A closed population in each stratum, with a regression on the logit of detection."""

    study: Study
    detection: Detection

    def __post_init__(self) -> None:
        self.individuals = self.detection.individuals
        self.groupings = {DETECTION: self.detection.groupings}

    @classmethod
    def columns(cls, config: Config) -> dict[str, str]:
        return Columns.named(config)

    @classmethod
    def build(cls, config: Config, study: Study, coding: type[Encoder]) -> tuple[Abundance, Self]:
        abundance = build_abundance(config.abundance, study, coding)
        columns = Columns(study, detection_formula(config), config.individuals, others={})
        return abundance, cls(study, build_detection(columns, config.detection.classes, coding))

    def blocks(self, book: PriorBook) -> list[Block]:
        return parameters.detection_blocks(self.detection, book)

    @property
    def regressions(self) -> dict[str, Regression]:
        design = partial(identify.observed_designs, self.study, self.detection)
        regression = Regression(self.detection.encoder, self.detection.names, design, "the odds of capture")
        return {DetectionNode.ALPHA: regression}

    def first_guess(self) -> dict[str, Guess]:
        captures = (self.study.y == 1).sum()
        trials = (self.study.y >= 0).sum()
        p = np.clip(captures / trials, 0.05, 0.5)
        return parameters.first_guess(self.detection, odds=p / (1 - p))

    def check_identified(self, book: PriorBook) -> list[str]:
        informed = book.is_custom(DetectionNode.ALPHA, DetectionNode.P)
        return identify.check_identified(self.study, self.detection, informed)

    @cached_property
    def bound(self) -> Bound:
        return identify.bound_on_N(self.study, self.detection)

    @cached_property
    def quadrature(self) -> Quadrature:
        return Hermite(self.study, self.detection)

    def likelihood(self, model: Description, rule: Rule) -> ClosedLikelihood:
        return ClosedLikelihood(model, rule, self.detection)

    def padded(self, likelihood: ClosedLikelihood, M: int) -> PaddedPart:
        return PaddedHistories(likelihood, M)

    def collapsed(self, likelihood: ClosedLikelihood, approximation: Approximation) -> CollapsedPart:
        return CollapsedHistories(likelihood, approximation)

    def simulate(self, model: Description, theta: Draws, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        return simulated_tables(model, self.detection, theta, rng)

    def review(self, likelihood: ClosedLikelihood, theta: Draws, chains: int, seed: int) -> Review:
        return ClosedReview(likelihood.model, self.detection, theta, seed, likelihood)

    @cached_property
    def wording(self) -> Wording:
        return closed_wording(self.study, self.detection)
