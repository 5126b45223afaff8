"""Cheaper moves for the augmented form, where N mixes slowly whatever is done.

With z in the model, N takes small steps, and no choice of coordinates lengthens them. If the chance of capture differs
among strata, much of an iteration's time goes on the slopes and eta, of which every padded row's g is a child. Those
may then mix several times more slowly at no loss, and so take a sampler that costs far less.

The rest goes on g, for which JAGS tries every stratum. Turning off its factory base::Finite would save most of that,
but gives a wrong posterior: under the discrete slice sampler, the deer mouse's year effects move by over one SD.
"""

import math

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.coordinates import COORDINATES
from bugsda.bugs.text import Member, Parts, lines, members, plus
from bugsda.draws import Draws
from bugsda.model.approximation import Approximation
from bugsda.model.code import Values
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.planning.ceiling import expected_missed

LEAPS = Parts("bugs/leaps")
REACH = 10  # JAGS's first proposals have an SD of 0.1, so they suit w even if it never adapts
LEAST_STRATA = 20
LEAP_ITERATIONS = 12  # for each effective draw of a slope, as measured, in multiples of M / n
BLOCK = 2  # coordinates; larger blocks cost less, but leave the slopes mixing as slowly as N


def _iterations_for_N(likelihood: Likelihood, approximation: Approximation, M: int) -> float:
    """For each effective draw of N: twice its variance, over its variance given the parameters."""
    with np.errstate(all="ignore"):
        low, middle, high = np.nanquantile(expected_missed(approximation, likelihood), [0.16, 0.5, 0.84])
    return float((high - low) ** 2 / 2 / (middle * max(1 - middle / (M - likelihood.model.study.n), 0.1) + 1))


def leaps_pay(likelihood: Likelihood, approximation: Approximation, M: int) -> bool:
    model, abundance = likelihood.model, likelihood.model.abundance
    plain = abundance.encoder.formula.intercept and not abundance.groupings and not model.form.joint
    if not plain or model.study.S < LEAST_STRATA or not (abundance.dcm or len(abundance.names) > 1):
        return False
    return _iterations_for_N(likelihood, approximation, M) > LEAP_ITERATIONS * M / model.study.n


class Leaps:
    """The slopes of log(lambda) and the DCM's eta, in blocks. The level of abundance keeps its slice sampler."""

    def __init__(self, approximation: Approximation) -> None:
        self.model = approximation.model
        parameters, self.dcm = self.model.parameters, self.model.abundance.dcm
        at, free = parameters.positions[Node.BETA][1:], self.model.abundance.free
        self.slopes: list[Member] = members(parameters.blocks[Node.BETA], skip=free)[1 - free :]
        self.centre = approximation.centre[at]
        self.root = np.transpose(np.linalg.qr(approximation.root[at].T, mode="r"))
        self.D = len(at) + self.model.study.S * self.dcm
        self.blocks = math.ceil(self.D / BLOCK)

    def text(self) -> str:
        terms = {"sum(log_prior[])": bool(self.slopes), "sum(log(shape[])) / -2": self.dcm}
        names = ("those priors", "the Jacobian of log(eta)")
        slopes = (COORDINATES("linear", m=m, j=j, value=LEAPS("slope", j=j)) for j, m in enumerate(self.slopes, 1))
        return LEAPS(
            "leaps",
            size=BLOCK,
            reach=REACH,
            slopes=lines(*slopes),
            stretch=LEAPS("stretch") * self.dcm,
            what=" and ".join(name for name, used in zip(names, terms.values(), strict=True) if used),
            log_terms=plus("inprod(w[], w[]) / 2", *(term * used for term, used in terms.items())),
        )

    def eta(self) -> str:
        return LEAPS("eta", at=f"{len(self.slopes)} + s")

    def data(self) -> Values:
        return {
            "D": self.D,
            "leaps": self.blocks,
            "leap_mean": np.zeros(BLOCK),
            "leap_precision": REACH**2 * np.eye(BLOCK),
            "leap_centre": self.centre,
            "leap_root": self.root,
            "leap_zero": 0,
            "eta_one": np.ones(self.model.study.S),
            "eta_count": self.model.study.caught,
        }

    def _eta_w(self, theta: Draws) -> Array:
        study, lam = self.model.study, np.exp(self.model.abundance.log_lambda(theta)[0])
        shape = theta[Node.A][0] + study.caught
        guess = shape / (1 + lam * study.n / (theta[Node.A][0] * lam.sum()))
        return np.sqrt(shape) * np.log(theta[Node.SIZE][0] / lam / guess)

    def inits(self, theta: Draws) -> Values:
        w = np.linalg.solve(self.root, theta[Node.BETA][0, 1:] - self.centre)
        w = np.append(w, self._eta_w(theta) if self.dcm else [])
        return {"leap": np.pad(w, (0, self.blocks * BLOCK - self.D)) / REACH, "stretch": 0}
