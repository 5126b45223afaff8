"""The symmetries of a layout. A regular grid of traps has up to 8, and mirror images need be worked out only once."""

from itertools import product
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array


class Symmetry(NamedTuple):
    """A way to lay a rectangle on itself. The axes are swapped first, and then reversed."""

    swaps_axes: bool
    reverses_x: bool
    reverses_y: bool

    def _swapped(self, points: Array) -> Array:
        return points[..., ::-1] if self.swaps_axes else points

    def _reversed(self, points: Array, far: Array) -> Array:
        return np.where((self.reverses_x, self.reverses_y), far - points, points)

    def image(self, points: Array, far: Array) -> Array:
        """Return the images of points, as (..., 2), in a rectangle from 0 to its upper right corner `far`."""
        return self._reversed(self._swapped(points), far)

    def original(self, images: Array, far: Array) -> Array:
        """Return the points that have these images."""
        return self._swapped(self._reversed(images, far))


IDENTITY, *_OTHERS = (Symmetry(*choices) for choices in product((False, True), repeat=3))


def no_symmetry(traps: int) -> dict[Symmetry, Array]:
    """Return what `symmetries_of` does for so many traps that have only the identity."""
    return {IDENTITY: np.arange(traps)}


def symmetries_of(traps: Array, size: Array, kind: Array) -> dict[Symmetry, Array]:
    """Return the symmetries that take each trap to one of its own kind, each with the trap that it takes each to.

    `traps` is (traps, 2), in a rectangle from 0 to `size`.
    """
    found = no_symmetry(len(traps))
    order = np.lexsort((kind, *traps.round(4).T))
    width, height = size
    for symmetry in _OTHERS:
        if symmetry.swaps_axes and width != height:
            continue
        images = symmetry.image(traps, size)
        image_order = np.lexsort((kind, *images.round(4).T))
        if np.abs(images[image_order] - traps[order]).max() < 1e-5 and (kind[image_order] == kind[order]).all():
            found[symmetry] = order[np.argsort(image_order)]
    return found
