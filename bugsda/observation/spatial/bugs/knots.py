"""Sums of kernels over many traps, from the kernel at a few tens of distances.

Whatever sigma is, the kernel at any distance is very nearly a fixed mix of its values at a few knots. So a cell's sum
over the traps is a fixed row of a table times the kernel at the knots, however many traps there are.
"""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array

ACCURACY = 1e-8  # about the largest error in one trap's kernel, which is 1 at the trap
CANDIDATES = 300


def _candidates(highest: float, other_highest: float) -> Array:
    """Return values from 0 to `highest`, on a log scale that starts where the kernel is still almost 1."""
    lowest = min(0.01 / other_highest, highest / 100)
    return np.append(0, np.geomspace(lowest, highest, CANDIDATES))


@dataclass
class Knots:
    """The kernel is exp(-steepness x distance), where the distance is powered."""

    distance: Array  # (knots,)
    steepness: Array  # (knots,): where the table is made exact

    @classmethod
    def of(cls, farthest: float, steepest: float) -> "Knots":
        """Choose knots that suit every distance and steepness from 0 to these, by QR with pivoting."""
        from scipy.linalg import qr

        distance = _candidates(farthest, steepest)
        steepness = _candidates(steepest, farthest)
        kernel = np.exp(-np.outer(steepness, distance))
        triangle, best = qr(kernel, mode="r", pivoting=True)
        count = max(int((np.abs(triangle.diagonal()) > ACCURACY).sum()), 2)
        _, exact = qr(kernel[:, best[:count]].T, mode="r", pivoting=True)
        return cls(distance[best[:count]], steepness[exact[:count]])

    def table(self, distance: Array, usage: Array) -> Array:
        """Return (cells, knots), from the distances as (cells, traps) and each trap's usage."""
        sums = np.array([np.exp(-steepness * distance) @ usage for steepness in self.steepness])
        return np.linalg.solve(np.exp(-np.outer(self.steepness, self.distance)), sums).T
