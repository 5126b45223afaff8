"""Two ways to take a chance's mean over standard normals: a fine grid, and quadrature about the mode."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, normal_nodes

REACH = 6.0  # SDs that the grid covers
NEWTON_STEPS = 2
STEP = 0.01
ORDERS = {1: 7, 2: 4, 3: 3}  # of quadrature, by the number of normals; with more, it is Laplace's approximation

# It takes a value of each normal, which is a number or (draws, strata), and returns (draws, strata).
LogChance = Callable[[Sequence[Array]], Array]


class GridPoint(NamedTuple):
    """A value of a standard normal, with its log weight."""

    z: Array
    log_weight: Array


def grid(sd: Array, information: Array) -> list[GridPoint]:
    """Return a trapezoid rule for an effect with this SD, spaced to resolve a likelihood with this information."""
    if not sd.any():
        return [GridPoint(np.zeros(()), np.zeros(()))]
    spacing = 1 / np.sqrt(1 + (sd**2 * information).max())
    nodes = np.linspace(-REACH, REACH, int(2 * REACH / spacing) + 2)
    log_weights = -0.5 * nodes**2 - np.log(np.exp(-0.5 * nodes**2).sum())
    return list(map(GridPoint, nodes, log_weights))


def log_mean_on_grids(log_chance: LogChance, grids: list[list[GridPoint]]) -> Array:
    """Return the log of the chance's mean, with a grid for each normal."""
    total = np.array(-np.inf)
    for points in itertools.product(*grids):
        log_weight = sum(point.log_weight for point in points)
        total = np.logaddexp(total, log_chance([point.z for point in points]) + log_weight)
    return total


def _derivatives(height: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """Return the gradient (..., normals) and the negative Hessian (..., normals, normals), by differences."""
    count = z.shape[-1]
    steps = STEP * np.eye(count)
    here = height(z)
    up = np.stack([height(z + step) - here for step in steps], axis=-1)
    down = np.stack([height(z - step) - here for step in steps], axis=-1)
    second = -(up + down)[..., None] * np.eye(count)
    for i, j in itertools.combinations(range(count), 2):
        second[..., i, j] = second[..., j, i] = up[..., i] + up[..., j] + here - height(z + steps[i] + steps[j])
    return (up - down) / (2 * STEP), second / STEP**2


def log_mean_about_mode(log_chance: LogChance, start: Array) -> Array:
    """Return the log of the chance's mean, by Gauss-Hermite quadrature about the integrand's mode.

    `start` is (normals, draws, strata), and must be near that mode, as a draw from the posterior is.
    """
    count = len(start)
    if count == 0:
        return log_chance([])

    def height(z: Array) -> Array:
        return log_chance(list(np.moveaxis(z, -1, 0))) - 0.5 * (z**2).sum(axis=-1)

    z = np.moveaxis(start, 0, -1)
    for _ in range(NEWTON_STEPS):
        gradient, hessian = _derivatives(height, z)
        values, vectors = np.linalg.eigh(hessian)
        precisions = np.maximum(values, 1)  # at least the standard normal's own
        root = vectors / np.sqrt(precisions)[..., None, :]
        step_in_sds = np.einsum("...i,...ij->...j", gradient, root).clip(-3, 3)
        z = z + np.einsum("...ij,...j->...i", root, step_in_sds)

    nodes_and_weights = zip(*normal_nodes(ORDERS.get(count, 1)), strict=True)
    total = np.array(-np.inf)
    for point in itertools.product(nodes_and_weights, repeat=count):
        node, weight = np.array(point).T
        total = np.logaddexp(total, height(z + root @ node) + 0.5 * node @ node + np.log(weight).sum())
    return total - 0.5 * np.log(precisions).sum(axis=-1)
