"""The distinct pairs among two arrays of indices."""

from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array


class Pairs(NamedTuple):
    """The distinct pairs, sorted by their left index and then their right."""

    left: Array  # (pairs,)
    right: Array  # (pairs,)
    which: Array  # in the shape of the arrays given: which pair each element is


def distinct_pairs(left: Array, right: Array) -> Pairs:
    """Return the distinct pairs of two arrays of indices, which must broadcast together."""
    size = right.max(initial=0) + 1
    keys = left * size + right  # one number sorts much faster than two
    distinct, which = np.unique(keys, return_inverse=True)
    return Pairs(distinct // size, distinct % size, which.reshape(keys.shape))
