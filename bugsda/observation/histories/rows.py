"""The regression on detection in the padded forms, where each row has traits of its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, draw_category
from bugsda.bugs.individuals import RowCovariates
from bugsda.bugs.priors import Centred, dirichlet_by_element, stated
from bugsda.bugs.text import lines, members, plus
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.model.code import Values
from bugsda.model.parameters import Block
from bugsda.observation.histories.classes import CLASSES
from bugsda.observation.histories.detection import Detection, DetectionNode
from bugsda.observation.histories.predictor import PREDICTOR, basis_values, design_data, individual_effect, logit_p
from bugsda.observation.histories.tallies import Tally

# A row starts in any class, and with any effect of its own. If those made its p round to 1, an occasion on which it
# was missed would be impossible, and JAGS would not start. Both limits are on the logit scale.
WIDEST_START_OF_CLASSES = 5.0
START_SD_OF_INDIVIDUALS = 0.5


def individual_inits(theta: Draws, M: int, rng: np.random.Generator) -> Values:
    """Return small initial values for the rows' standard normal effects, however large their SD starts."""
    sigma = theta[DetectionNode.SIGMA_INDIVIDUAL][0, 0]
    return {"eps": rng.normal(0, START_SD_OF_INDIVIDUALS / max(sigma, 1), M)}


@dataclass
class RowDetection:
    """The priors of detection, and each row's covariates, class and random effect."""

    model: Description
    detection: Detection
    tallies: Tally  # of the animals caught
    M: int

    @cached_property
    def _centred(self) -> Centred | None:
        """The coefficients, centred over the trials of the animals caught."""
        detection = self.detection
        if detection.constant or detection.classes > 1:
            return None
        individuals = detection.individuals
        x = np.where(np.isnan(individuals.x), np.nanmean(individuals.x, axis=0), individuals.x)
        combination = individuals.allowed.argmax(axis=1)
        is_used = self.tallies.trials > 0
        animal = np.nonzero(is_used)[0]
        design = detection.W[self.tallies.row[is_used], combination[animal]]
        design = design * detection.basis_values(x)[animal][:, detection.basis]
        alpha = members(self.model.parameters.blocks[DetectionNode.ALPHA])
        return Centred(DetectionNode.ALPHA, alpha, design, self.tallies.trials[is_used])

    def priors(self, nodes: list[str]) -> str:
        return lines(*(self._prior(self.model.parameters.blocks[node]) for node in nodes))

    def _prior(self, block: Block) -> str:
        if block.node == DetectionNode.ALPHA and self._centred:
            return self._centred.text()
        if block.node == DetectionNode.ALPHA:  # with classes, its intercept is the lowest class's
            return stated(members(block)[1:])
        if block.node == DetectionNode.CLASS_SHIFT:
            return CLASSES("priors", prior=block.priors[0].bugs(), sorted=CLASSES("sorted"))
        if block.node == DetectionNode.CLASS_SHARE:
            return dirichlet_by_element("unsorted_share", "class_weight", "classes")
        return stated(members(block.as_sampled))

    def traits(self, setting: str = "setting[g[i]]") -> str:
        """Return the loop that gives each row its traits. `setting` is the BUGS for row i's setting."""
        detection = self.detection
        own = [basis_values(detection, "basis", "x", "i")]
        if detection.classes > 1:
            own.append(PREDICTOR("own_class"))
        if detection.logit_normal:
            own.append(PREDICTOR("own_effect"))
        if detection.has_heterogeneity:
            effect = individual_effect(detection, "unsorted_shift[class[i]]", "eps[i]")
            own.append(PREDICTOR("own_individual_effect", individual_effect=effect))
        return RowCovariates(detection.individuals, self.M).text(lines(*own), setting)

    def in_bugs(self, row: Array) -> Array:
        """Return these rows of the design as BUGS indexes them. The code adds the combination, if there are several."""
        combinations = len(self.detection.individuals.combinations)
        return row + 1 if combinations == 1 else row * combinations

    def row_of(self, row: str, animal: str) -> str:
        """Return the BUGS for this animal's row of the design, from one that `in_bugs` gave."""
        return f"{row} + combination[{animal}]" if self.detection.individuals.categorical else row

    def logit_p(self, row: str, animal: str) -> str:
        linear = logit_p(self.detection, self.row_of(row, animal), "basis", animal)
        return plus(linear, f"individual_effect[{animal}]") if self.detection.has_heterogeneity else linear

    def data(self) -> Values:
        data = design_data(self.detection)
        if self._centred:
            data |= self._centred.data()
        return data

    def inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        inits: Values = {}
        if self._centred:
            inits |= self._centred.inits(theta[DetectionNode.ALPHA][0])
        if self.detection.classes > 1:
            inits |= self._class_inits(theta, rng)
        if self.detection.logit_normal:
            inits |= individual_inits(theta, self.M, rng)
        return inits

    def _class_inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        alpha = theta[DetectionNode.ALPHA][0]
        share = theta[DetectionNode.CLASS_SHARE][0]
        shift = theta[DetectionNode.CLASS_SHIFT][0]
        narrowed = shift * WIDEST_START_OF_CLASSES / max(shift.max(), WIDEST_START_OF_CLASSES)
        return {
            DetectionNode.ALPHA: np.append(np.nan, alpha[1:]),
            "class_logit": alpha[0] + narrowed,
            "class_weight": share * self.detection.classes,
            "class": draw_category(np.tile(share, (self.M, 1)), rng) + 1,
        }
