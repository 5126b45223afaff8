"""Priors stated directly, for the augmented and joint forms."""

from collections.abc import Sequence

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.text import Member, Parts, lines, plus
from bugsda.model.code import Values

PRIORS = Parts("bugs/priors")


def stated(found: list[Member]) -> str:
    return lines(*(PRIORS("on_cv" if m.prior.on_cv else "prior", m=m) for m in found))


def dirichlet_by_element(share: str, weight: str, size: str) -> str:
    return PRIORS("dirichlet_by_element", share=share, weight=weight, size=size)


class Centred:
    """Coefficients that JAGS samples as (I + lean) times themselves, whose elements are uncorrelated."""

    def __init__(self, node: str, found: list[Member], design: Array, weights: Array, more: Sequence[str] = ()) -> None:
        """`more` holds a further shift for each coefficient."""
        upper = np.linalg.qr(np.vstack([design * np.sqrt(weights)[:, None], 0.1 * np.eye(len(found))]), mode="r")
        self.node, self.members, self.lean = node, found, np.triu(upper / np.diag(upper)[:, None], 1)
        self.shifts = []
        for j in range(len(found)):
            later = f"{j + 2}:{len(found)}"
            leaning = f"inprod({node}_lean[{j + 1}, {later}], {node}[{later}])" * (j + 1 < len(found))
            self.shifts.append(plus(leaning, *more[j : j + 1]))

    def text(self, first_only: bool = False) -> str:
        def statement(m: Member, shift: str) -> str:
            prior = m.prior.bugs(f"{self.node}_shift[{m.index}]")
            return PRIORS("centred", node=self.node, m=m, prior=prior, shift=shift) if shift else stated([m])

        statements = map(statement, self.members[: 1 if first_only else None], self.shifts)
        return lines(PRIORS("why_centred", node=self.node) * any(self.shifts), *statements)

    def data(self) -> Values:
        return {f"{self.node}_lean": self.lean}

    def inits(self, values: Array, more: Array | float = 0.0) -> Values:
        shifted = np.array(list(map(bool, self.shifts)), bool)
        centred = np.where(shifted, values + self.lean @ values + more, np.nan)
        # JAGS sizes an array by the last element that the code sets.
        size = np.flatnonzero(shifted).max(initial=-1) + 1
        return {f"{self.node}_c": centred[:size], self.node: np.where(shifted, np.nan, values)}
