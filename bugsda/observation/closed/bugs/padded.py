"""Capture histories in the augmented and joint forms."""

from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.bugs.program import padded
from bugsda.bugs.text import Parts, lines, paragraphs
from bugsda.draws import Draws
from bugsda.model.code import PaddedPart, PaddedText, Values
from bugsda.observation.closed.likelihood import ClosedLikelihood
from bugsda.observation.histories.detection import DetectionNode
from bugsda.observation.histories.predictor import design_rows
from bugsda.observation.histories.rows import RowDetection
from bugsda.observation.histories.tallies import Tally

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
    def differs_by_stratum_alone(self) -> bool:
        return not self.rows_have_traits and bool(self._regimes[1].any())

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
    def _rows(self) -> RowDetection:
        return RowDetection(self.model, self.detection, self.likelihood.histories, self.M)

    def text(self) -> PaddedText:
        detection, parameters, regimes_differ = self.detection, self.model.parameters, self._regimes[1].any()
        priors = self._rows.priors(parameters.observation_nodes)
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
        regime = "regime[g[i]]" if regimes_differ else "1"
        return PaddedText(
            priors,
            row=PADDED("row_with_traits", logit_p=self._rows.logit_p(f"naive_row[{regime}, t]", "i"), regime=regime),
            shared=paragraphs(design_rows(detection), self._rows.traits()),
            caught=PADDED("caught_with_traits", logit_p=self._rows.logit_p("row[e]", "animal[e]")),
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
        data = self._rows.data() | {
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
        return data | (self._patterns() if detection.classes > 1 else {})

    def inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        return self._rows.inits(theta, rng)

    def size(self) -> tuple[int, int]:
        study, (regimes, width) = self.model.study, self._regimes[0].row.shape
        each = (4 + 2 * len(self.detection.bases)) * self.rows_have_traits
        nodes = each * (self.M * (1 + width) + self.likelihood.histories.row.size)
        return nodes, (self.M - study.n) * (regimes > 1) * (study.S + regimes * (1 + width * each))
