"""Capture histories in the augmented and joint forms."""

from functools import cached_property

import numpy as np

from bugsda.arrays import Array, Distinct, distinct_rows
from bugsda.bugs.program import padded
from bugsda.bugs.text import Parts, paragraphs
from bugsda.draws import Draws
from bugsda.model.code import GraphSize, PaddedPart, PaddedText, Values
from bugsda.observation.closed.likelihood import ClosedLikelihood
from bugsda.observation.histories.detection import DetectionNode
from bugsda.observation.histories.predictor import design_rows
from bugsda.observation.histories.rows import RowDetection

PADDED = Parts("closed/padded")


class PaddedHistories(PaddedPart):
    """The captures of the n animals caught, and the all-zero histories of the padding."""

    def __init__(self, likelihood: ClosedLikelihood, M: int) -> None:
        self.likelihood = likelihood
        self.model = likelihood.model
        self.study = likelihood.model.study
        self.detection = likelihood.detection
        self.M = M
        self.rows = RowDetection(self.model, self.detection, likelihood.histories, M)
        # Latent classes alone are summed out, which mixes better.
        self.rows_have_traits = self.detection.logit_normal or bool(self.detection.individuals)

    @property
    def is_constant(self) -> bool:
        return self.detection.constant

    @property
    def _is_as_in_panels(self) -> bool:
        """Whether the data are y captures out of one K, in a model as small as the panels'."""
        if not self.is_constant or self.detection.by_animal or len(self.model.abundance.names) > 2:
            return False
        occasions = self.study.sampled.sum(axis=1)
        return not self.study.removed.any() and bool((occasions == occasions[0]).all())

    # Trapping regimes

    @cached_property
    def _alike_for_a_row(self) -> Distinct:
        """The strata, grouped by all that a padded row's record and covariates depend on."""
        zeros = self.likelihood.never_caught
        return distinct_rows(zeros.row, zeros.trials, self.model.individuals.settings.of_stratum)

    @property
    def drawn_regimes(self) -> Array | None:
        alike = self._alike_for_a_row
        return alike.which if 1 < len(alike.first) < self.study.S and not self.model.form.joint else None

    @cached_property
    def _regimes(self) -> Distinct:
        if self.drawn_regimes is not None:
            return self._alike_for_a_row
        zeros = self.likelihood.never_caught
        return distinct_rows(zeros.row, zeros.trials)

    @property
    def _regime_of_row(self) -> str:
        if self.drawn_regimes is not None:
            return "regime[i]"
        return "regime_of[g[i]]" if len(self._regimes.first) > 1 else "1"

    # The code

    def text(self) -> PaddedText:
        priors = self.rows.priors(self.model.parameters.observation_nodes)
        if self._is_as_in_panels:
            p = self.model.parameters.blocks[DetectionNode.P].priors[0]
            return PaddedText(priors, row=PADDED("times_caught"), panel={"p": p.bugs()})
        if self.rows_have_traits:
            return self._with_traits(priors)
        animals = "in_classes" if self.detection.classes > 1 else "alike"
        return PaddedText(
            priors,
            shared=design_rows(self.detection),
            caught=PADDED(f"caught_{animals}"),
            missed=PADDED(f"missed_{animals}"),
            row=PADDED("row_alike", regime=self._regime_of_row),
        )

    def _with_traits(self, priors: str) -> PaddedText:
        regime = self._regime_of_row
        traits = self.rows.traits(setting="setting[g[i]]" if self.drawn_regimes is None else "setting[regime[i]]")
        return PaddedText(
            priors,
            shared=paragraphs(design_rows(self.detection), traits),
            caught=PADDED("caught_with_traits", logit_p=self.rows.logit_p("row[e]", "animal[e]")),
            row=PADDED("row_with_traits", logit_p=self.rows.logit_p(f"zero_row[{regime}, t]", "i"), regime=regime),
        )

    # Its data

    def data(self) -> Values:
        if self._is_as_in_panels:
            return {"K": self.study.sampled[0].sum(), "y": padded(self.study.times_caught, self.M, 0)}
        data = self.rows.data() | self._captures() | self._padding()
        if self.detection.classes > 1:
            data |= self._distinct_histories()
        return data

    def _captures(self) -> Values:
        """Return the caught animals' hits and trials on each row of the design, added up where animals are alike."""
        tallies = self.likelihood.histories
        is_used = tallies.trials > 0
        animal = np.nonzero(is_used)[0]
        row = tallies.row[is_used]
        hits = tallies.hits[is_used]
        trials = tallies.trials[is_used]
        if not self.detection.by_animal:
            row, which = np.unique(row, return_inverse=True)
            hits = np.bincount(which, hits)
            trials = np.bincount(which, trials)
        return {"E": len(row), "row": self.rows.in_bugs(row), "animal": animal + 1, "hits": hits, "trials": trials}

    def _distinct_histories(self) -> Values:
        """Return the distinct histories of the animals caught, for summing over their classes."""
        tallies = self.likelihood.histories
        first, which = distinct_rows(tallies.row, tallies.trials, tallies.hits)
        return {
            "histories": len(first),
            "history_width": tallies.row.shape[1],
            "history_row": tallies.row[first] + 1,
            "history_trials": tallies.trials[first],
            "history_hits": tallies.hits[first],
            "history_times": np.bincount(which),
            "alike": np.bincount(which),
        }

    def _padding(self) -> Values:
        """Return each regime's all-zero history, and the padded rows' zeros."""
        first, regime = self._regimes
        zeros = self.likelihood.never_caught[first]
        width = zeros.row.shape[1]
        data = {
            "regimes": len(first),
            "regime_of": np.append(regime + 1, 1),  # the last is for the joint form's rows that are not animals
            "zero_width": width,
            "zero_row": self.rows.in_bugs(zeros.row),
            "zero_trials": zeros.trials,
            "y": np.zeros((self.M, width) if self.rows_have_traits else self.M),
        }
        if self.drawn_regimes is not None:
            data["setting"] = self.model.individuals.settings.of_stratum[first] + 1
        return data

    def inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        return self.rows.inits(theta, rng)

    def size(self) -> GraphSize:
        regimes = len(self._regimes.first)
        width = self.likelihood.never_caught.row.shape[1]
        nodes_for_each = 4 + 2 * len(self.detection.bases) if self.rows_have_traits else 0
        nodes = nodes_for_each * (self.M * (1 + width) + self.likelihood.histories.row.size)
        if regimes == 1:
            return GraphSize(nodes, links=0)
        choices = self.study.S if self.drawn_regimes is None else regimes
        links_in_a_row = choices + regimes * (1 + width * nodes_for_each)
        return GraphSize(nodes, links=(self.M - self.study.n) * links_in_a_row)
