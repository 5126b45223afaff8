"""The DCM's noise in the augmented and joint forms. In each of these ways to write it, eta[s] is gamma(a, 1)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.text import Parts
from bugsda.model.code import Values
from bugsda.model.nodes import Node

NOISE = Parts("bugs/noise")


@dataclass
class Noise(ABC):
    """One way to write eta's prior in BUGS."""

    is_free: bool  # whether psi takes the intercept's place
    caught: Array  # (cells,)

    @abstractmethod
    def text(self, cells: str) -> str:
        """Return the BUGS that defines eta[1:cells]."""

    @abstractmethod
    def inits(self, a: float, eta: Array, lam: Array) -> Values:
        """Return the initial values that give this eta. Both it and JAGS's lam are (cells,)."""

    def data(self) -> Values:
        return {}


class PrintedNoise(Noise):
    """The noise as the paper's Panel 2 has it."""

    def text(self, cells: str) -> str:
        return NOISE("printed", cells=cells, level="psi" if self.is_free else "the intercept")

    def inits(self, a: float, eta: Array, lam: Array) -> Values:
        return {Node.ETA: eta}


class ScaledNoise(Noise):
    """Noise with a mean of 1, times a. JAGS can then move a without every eta holding it back."""

    def text(self, cells: str) -> str:
        return NOISE("scaled", cells=cells)

    def inits(self, a: float, eta: Array, lam: Array) -> Values:
        return {"noise": eta / a}


class SparseNoise(Noise):
    """The noise where a is below 1 and some strata caught nothing, which mixes in neither of the other ways."""

    def text(self, cells: str) -> str:
        return NOISE("sparse", rate=NOISE("free_rate" if self.is_free else "fixed_rate"))

    def data(self) -> Values:
        occupied = np.flatnonzero(self.caught > 0)
        empty = np.flatnonzero(self.caught == 0)
        return {
            "occupied": occupied + 1,
            "occupied_strata": len(occupied),
            "empty": empty + 1,
            "empty_strata": len(empty),
        }

    def inits(self, a: float, eta: Array, lam: Array) -> Values:
        is_empty = self.caught == 0
        uniform = np.minimum(eta[is_empty], 0.5) ** min(a, 1)
        return {
            "b": 1,
            "occupied_size": (eta * lam)[~is_empty],
            "empty_uniform": uniform,
            "empty_gamma": eta[is_empty] / uniform ** (1 / a),
        }
