"""The regression on detection in the padded forms, where each row has traits of its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import draw_category
from bugsda.bugs.individuals import RowCovariates
from bugsda.bugs.priors import Centred, dirichlet_by_element, stated
from bugsda.bugs.text import lines, members, plus
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.model.code import Values
from bugsda.model.parameters import Block
from bugsda.observation.histories.classes import CLASSES
from bugsda.observation.histories.detection import Detection, DetectionNode
from bugsda.observation.histories.predictor import PREDICTOR, basis_values, design_data, deviation, logit_p
from bugsda.observation.histories.tallies import Tally


@dataclass
class RowDetection:
    model: Description
    detection: Detection
    tallies: Tally  # of the animals caught
    M: int

    @cached_property
    def _centred(self) -> Centred | None:
        detection, individuals, tallies = self.detection, self.detection.individuals, self.tallies
        if detection.constant or detection.classes > 1:
            return None
        x = np.where(np.isnan(individuals.x), np.nanmean(individuals.x, axis=0), individuals.x)
        animal, place = np.nonzero(tallies.trials)
        design = detection.W[tallies.row[animal, place], individuals.allowed.argmax(axis=1)[animal]]
        design = design * detection.basis_values(x)[animal][:, detection.basis]
        alpha = members(self.model.parameters.blocks[DetectionNode.ALPHA])
        return Centred(DetectionNode.ALPHA, alpha, design, tallies.trials[animal, place])

    def _prior(self, block: Block) -> str:
        if block.node == DetectionNode.ALPHA:  # with classes, its intercept is the lowest class's
            return self._centred.text() if self._centred else stated(members(block)[1:])
        if block.node == DetectionNode.CLASS_SHIFT:
            return CLASSES("priors", prior=block.priors[0].bugs(), sorted=CLASSES("sorted"))
        if block.node == DetectionNode.CLASS_SHARE:
            return dirichlet_by_element("unsorted_share", "class_weight", "classes")
        return stated(members(block.as_sampled))

    def priors(self, nodes: list[str]) -> str:
        return lines(*(self._prior(self.model.parameters.blocks[node]) for node in nodes))

    def traits(self) -> str:
        detection = self.detection
        own = lines(
            basis_values(detection, "basis", "x", "i"),
            PREDICTOR("own_class") * (detection.classes > 1),
            PREDICTOR("own_effect") * detection.logit_normal,
            PREDICTOR("own_deviation", deviation=deviation(detection, "unsorted_shift[class[i]]", "eps[i]"))
            * detection.is_mixture,
        )
        return RowCovariates(detection.individuals, self.M).text(own)

    def logit_p(self, row: str, animal: str) -> str:
        detection = self.detection
        row = plus(row, f"combination[{animal}]" * bool(detection.individuals.categorical))
        return plus(logit_p(detection, row, "basis", animal), f"deviation[{animal}]" * detection.is_mixture)

    def data(self) -> Values:
        return design_data(self.detection) | (self._centred.data() if self._centred else {})

    def inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        detection, alpha = self.detection, theta[DetectionNode.ALPHA][0]
        inits = self._centred.inits(alpha) if self._centred else {}
        if detection.classes > 1:
            share = theta[DetectionNode.CLASS_SHARE]
            inits = {
                DetectionNode.ALPHA: np.append(np.nan, alpha[1:]),
                "class_logit": alpha[0] + theta[DetectionNode.CLASS_SHIFT][0],
                "class_weight": share[0] * detection.classes,
                "class": draw_category(np.tile(share, (self.M, 1)), rng) + 1,
            }
        return inits | ({"eps": rng.normal(0, 0.5, self.M)} if detection.logit_normal else {})
