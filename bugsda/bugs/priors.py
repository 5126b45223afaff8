"""Priors as `~` lines, for the augmented and joint forms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.text import Member, Parts, lines, plus, times
from bugsda.model.code import Values

PRIORS = Parts("bugs/priors")


def stated(found: list[Member]) -> str:
    """Return a line for each of these parameters' priors."""
    return lines(*(PRIORS("on_cv" if member.prior.on_cv else "prior", m=member) for member in found))


def dirichlet_by_element(share: str, weight: str, size: str) -> str:
    return PRIORS("dirichlet_by_element", share=share, weight=weight, size=size)


def explained(priors: str) -> str:
    """Return a model's priors, with one comment on the centring if any of them has it."""
    if "_centred[" not in priors:
        return priors
    return lines(PRIORS("why_centred"), priors)


@dataclass
class Centred:
    """The priors of a regression whose intercept JAGS samples at the covariates' means.

    That is the intercept plus a shift, and its prior moves by the same shift, so the model is unchanged. A formula may
    have several intercepts, as `0 + site + x` does. Each is then centred at the means of its own rows.
    """

    node: str
    members: list[Member]
    design: Array  # (rows, coefficients)
    weights: Array  # (rows,): about how much each row informs the regression
    level: Array | None = None  # (coefficients,): the change that adds 1 to every row; by default, a column of ones
    adds_log_a: bool = False  # whether the DCM's log(a) is part of the level, as it is of the mean abundance

    @cached_property
    def _level(self) -> Array:
        return (self.design == 1).all(axis=0).astype(float) if self.level is None else self.level

    @cached_property
    def _slopes(self) -> Array:
        return np.flatnonzero(self._level == 0)

    @cached_property
    def _intercepts(self) -> Array:
        """The coefficients that are shifted, which are none if there is nothing to shift them by."""
        has_shift = len(self._slopes) > 0 or self.adds_log_a
        return np.flatnonzero((self._level != 0) & has_shift)

    @cached_property
    def _means(self) -> Array:
        """(intercepts, slopes): the weighted mean of each covariate."""
        weighted = self.design * np.sqrt(self.weights)[:, None]
        return np.linalg.lstsq(weighted[:, self._intercepts], weighted[:, self._slopes], rcond=None)[0]

    def _shift(self, k: int) -> str:
        """Return the BUGS for the shift of the kth intercept, counting from 1."""
        terms = []
        if len(self._slopes):
            terms.append(f"inprod({self.node}_covariate_means[{k}, ], {self.node}[{self._slope_index}])")
        if self.adds_log_a:
            terms.append(times(self._level[self._intercepts[k - 1]], "log(a)"))
        return plus(*terms)

    @property
    def _slope_index(self) -> str:
        """The slopes' positions in BUGS: a range, if they stand together."""
        first = self._slopes[0] + 1
        last = self._slopes[-1] + 1
        if last - first + 1 == len(self._slopes):
            return f"{first}:{last}"
        return f"c({', '.join(map(str, self._slopes + 1))})"

    def text(self) -> str:
        statements = [stated([member]) for member in self.members]
        for k, j in enumerate(self._intercepts, 1):
            member = self.members[j]
            prior = member.prior.bugs(f"{self.node}_shift[{k}]")
            statements[j] = PRIORS("centred", node=self.node, k=k, m=member, prior=prior, shift=self._shift(k))
        return lines(*statements)

    def data(self) -> Values:
        return {f"{self.node}_covariate_means": self._means}

    def inits(self, coefficients: Array, log_a: float = 0.0) -> Values:
        """Return the initial values of the nodes that JAGS samples, for these coefficients."""
        shift = self._means @ coefficients[self._slopes] + self._level[self._intercepts] * log_a
        slopes = coefficients.copy()
        slopes[self._intercepts] = np.nan
        return {f"{self.node}_centred": coefficients[self._intercepts] + shift, self.node: slopes}
