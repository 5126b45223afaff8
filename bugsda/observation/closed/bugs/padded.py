"""Capture histories in the augmented and joint forms."""

from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows, draw_category
from bugsda.bugs.individuals import RowCovariates
from bugsda.bugs.priors import Centred, dirichlet_by_element, stated
from bugsda.bugs.program import padded
from bugsda.bugs.text import Parts, lines, members, paragraphs, plus
from bugsda.draws import Draws
from bugsda.model.code import PaddedPart, PaddedText, Values
from bugsda.model.parameters import Block
from bugsda.observation.closed.bugs.classes import CLASSES
from bugsda.observation.closed.integrals import Tally
from bugsda.observation.closed.likelihood import ClosedLikelihood
from bugsda.observation.histories.detection import DetectionNode
from bugsda.observation.histories.predictor import basis_values, design_data, design_rows, deviation, logit_p

PADDED = Parts("closed/padded")


class PaddedHistories(PaddedPart):
    def __init__(self, likelihood: ClosedLikelihood, M: int) -> None:
        self.likelihood, self.model, self.detection, self.M = likelihood, likelihood.model, likelihood.detection, M
        # Classes alone are summed out, which mixes better.
        self.rows_have_traits = self.detection.logit_normal or bool(self.detection.individuals)

    @property
    def is_constant(self) -> bool:
        return self.detection.constant

    @property
    def _is_as_in_panels(self) -> bool:
        """Whether the data are y captures out of one K, in a model as small as the panels'."""
        study, occasions = self.model.study, self.model.study.sampled.sum(axis=1)
        plain = self.is_constant and not self.detection.by_animal and len(self.model.abundance.names) <= 2
        return plain and not study.removed.any() and bool((occasions == occasions[0]).all())

    @cached_property
    def _regimes(self) -> tuple[Tally, Array]:
        """The distinct all-zero histories, and each stratum's."""
        naive = self.likelihood.never_caught
        first, regime = distinct_rows(naive.row, naive.trials)
        return naive[first], regime

    @cached_property
    def _centred(self) -> Centred | None:
        detection, individuals, tallies = self.detection, self.detection.individuals, self.likelihood.histories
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
        return stated(members(block))

    def _logit_p(self, row: str, animal: str) -> str:
        detection = self.detection
        row = plus(row, f"combination[{animal}]" * bool(detection.individuals.categorical))
        return plus(logit_p(detection, row, "basis", animal), f"deviation[{animal}]" * detection.is_mixture)

    def text(self) -> PaddedText:
        detection, parameters, regimes_differ = self.detection, self.model.parameters, self._regimes[1].any()
        priors = lines(*(self._prior(parameters.blocks[node]) for node in parameters.observation_nodes))
        if self._is_as_in_panels:
            return PaddedText(
                priors, PADDED("times_caught"), panel={"p": parameters.blocks[DetectionNode.P].priors[0].bugs()}
            )
        if not self.rows_have_traits:
            animals = "in_classes" if detection.classes > 1 else "alike"
            by_stratum = PADDED("by_stratum", cells="(S + 1)" if self.model.form.joint else "S")
            return PaddedText(
                priors,
                row=PADDED("row_alike", pcap="pcap[g[i]]" if regimes_differ else "(1 - q[1])"),
                shared=design_rows(detection),
                caught=PADDED(f"caught_{animals}"),
                missed=lines(PADDED(f"missed_{animals}"), by_stratum if regimes_differ else ""),
            )
        traits = lines(
            basis_values(detection, "basis", "x", "i"),
            PADDED("own_class") * (detection.classes > 1),
            PADDED("own_effect") * detection.logit_normal,
            PADDED("own_deviation", deviation=deviation(detection, "unsorted_shift[class[i]]", "eps[i]"))
            * detection.is_mixture,
        )
        regime = "regime[g[i]]" if regimes_differ else "1"
        return PaddedText(
            priors,
            row=PADDED("row_with_traits", logit_p=self._logit_p(f"naive_row[{regime}, t]", "i"), regime=regime),
            shared=paragraphs(design_rows(detection), RowCovariates(detection.individuals, self.M).text(traits)),
            caught=PADDED("caught_with_traits", logit_p=self._logit_p("row[e]", "animal[e]")),
        )

    def _patterns(self) -> Values:
        """The distinct histories of the animals caught, for summing over their classes."""
        tallies = self.likelihood.histories
        first, pattern = distinct_rows(tallies.row, tallies.trials, tallies.hits)
        return {
            "patterns": len(first),
            "pattern_width": tallies.row.shape[1],
            "pattern_row": tallies.row[first] + 1,
            "pattern_trials": tallies.trials[first],
            "pattern_hits": tallies.hits[first],
        } | dict.fromkeys(("pattern_times", "alike"), np.bincount(pattern))

    def data(self) -> Values:
        study, detection, tallies = self.model.study, self.detection, self.likelihood.histories
        naive, regime = self._regimes
        if self._is_as_in_panels:
            return {"K": study.sampled[0].sum(), "y": padded(study.times_caught, self.M, 0)}
        animal, place = np.nonzero(tallies.trials)
        row, hits, trials = (values[animal, place] for values in (tallies.row, tallies.hits, tallies.trials))
        if not detection.by_animal:
            row, entry = np.unique(row, return_inverse=True)
            hits, trials = np.bincount(entry, hits), np.bincount(entry, trials)
        combinations = len(detection.individuals.combinations)  # the code adds the animal's, if there are several
        data = design_data(detection) | {
            "E": len(row),
            "row": row * combinations + (combinations == 1),
            "animal": animal + 1,
            "hits": hits,
            "trials": trials,
            "regimes": len(naive.row),
            "regime": np.append(regime + 1, 1),  # the last is for the joint form's rows that are not animals
            "naive_width": naive.row.shape[1],
            "naive_row": naive.row * combinations + (combinations == 1),
            "naive_trials": naive.trials,
            "y": np.zeros((self.M, naive.row.shape[1]) if self.rows_have_traits else self.M),
        }
        data |= self._centred.data() if self._centred else {}
        return data | (self._patterns() if detection.classes > 1 else {})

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

    def size(self) -> tuple[int, int]:
        study, (regimes, width) = self.model.study, self._regimes[0].row.shape
        each = (4 + 2 * len(self.detection.bases)) * self.rows_have_traits
        nodes = each * (self.M * (1 + width) + self.likelihood.histories.row.size)
        return nodes, (self.M - study.n) * (regimes > 1) * (study.S + regimes * (1 + width * each))
