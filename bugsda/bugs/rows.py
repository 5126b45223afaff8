"""The M rows of the augmented and joint forms: the n animals caught, and the padding.

Each row has g, its cell of abundance, and z, which is 1 for a real animal.
"""

import re
from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.program import padded
from bugsda.bugs.text import Parts
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.model.code import PaddedText, Values
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node

ROWS = Parts("bugs/rows")


@dataclass
class Rows:
    """The rows where a cell is a stratum, so that g is known for the animals caught."""

    model: Description
    M: int
    regime: Array | None  # (cells,): see `PaddedPart.drawn_regimes`

    cells = "S"  # the number of cells, in BUGS

    def heading(self) -> str:
        """Return the comment that says what a cell is."""
        return ROWS("strata")

    def text(self, observed: PaddedText) -> str:
        if not observed.caught:
            return self._filled("all_alike", observed)
        return self._filled("caught_and_padding", observed)

    def _filled(self, part: str, observed: PaddedText) -> str:
        if self.model.form.joint:
            slots = {"counts": ROWS("joint_counts"), "membership": ROWS("joint_membership", cells=self.cells)}
        elif self.regime is None:
            slots = {"counts": ROWS("counts"), "membership": ROWS("membership")}
        else:
            assert not re.search(r"\bg\[", observed.shared + observed.row), "g must have nothing observed below it"
            slots = {"counts": ROWS("counts"), "membership": ROWS("membership_by_regime")}
        slots["regimes"] = "" if self.regime is None else ROWS("regimes")
        return ROWS(part, **slots, **vars(observed))

    def data(self) -> Values:
        study = self.model.study
        data = {"S": study.S, "real": study.n} | self._of_caught()
        if not self.model.form.joint:
            data[Node.Z] = padded(np.ones(study.n), self.M, np.nan)
        if self.regime is not None:
            data["regime"] = padded(self.regime[study.stratum] + 1, self.M, np.nan)
            data["in_regime"] = np.arange(self.regime.max() + 1)[:, None] == self.regime  # (regimes, strata)
        return data

    def _of_caught(self) -> Values:
        """Return what is known of the caught animals' cells."""
        study = self.model.study
        counts = study.caught
        if self.model.form.joint:
            counts = np.append(counts, 0)  # none of them is in the cell for rows that are not animals
        return {Node.G: padded(study.stratum + 1, self.M, np.nan), "caught": counts}

    def inits(self, likelihood: Likelihood, theta: Draws, rng: np.random.Generator) -> Values:
        """Return a draw of the padding given the parameters, so that z, g and psi agree from the first step."""
        size = theta[Node.SIZE][0]
        cells = len(size)
        missed = likelihood.draw_missed(theta, theta[Node.SIZE], self.M, rng)[0]
        real = np.repeat(np.arange(cells), missed)
        unreal = self.M - self.model.study.n - len(real)
        if self.model.form.joint:
            return {Node.G: self._after_caught(np.append(real, np.full(unreal, cells)) + 1)}
        cell = np.append(real, rng.choice(cells, unreal, p=size / size.sum()))
        inits = {
            Node.G: self._after_caught(cell + 1),
            Node.Z: self._after_caught(np.arange(len(cell)) < len(real)),
        }
        if self.regime is not None:
            inits["regime"] = self._after_caught(self.regime[cell] + 1)
        return inits

    def _after_caught(self, of_padding: Array) -> Array:
        """Return (M,) initial values, with none for the animals caught."""
        return np.append(np.full(self.model.study.n, np.nan), of_padding)


class RowsWithEntry(Rows):
    """The rows where a cell is a stratum and a period of entry. An animal's entry is unknown even if it was caught."""

    cells = "G"

    def heading(self) -> str:
        return ROWS("cells")

    def text(self, observed: PaddedText) -> str:
        return self._filled("with_entry", observed)

    def _of_caught(self) -> Values:
        study = self.model.study
        T = self.model.abundance.periods
        cells = np.arange(study.S * T + 1)  # the last is for the joint form's rows that are not animals
        return {
            "T": T,
            "G": study.S * T,
            "period_of": cells % T + 1,
            "stratum": study.stratum + 1,
            "caught": study.caught,
        }
