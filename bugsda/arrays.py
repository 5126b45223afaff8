"""The array type, and arithmetic that the whole package uses."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Distinct(NamedTuple):
    """The distinct rows of a table, in order of first appearance."""

    first: Array  # (distinct rows,): where each first appears
    which: Array  # (rows,): which of them each row is


def distinct_rows(*parts: Array) -> Distinct:
    """Group the rows of arrays set side by side. NaNs are equal to each other."""
    rows = len(parts[0])
    flat = [np.asarray(part, float).reshape(rows, part.size // max(rows, 1)) for part in parts]
    joined = np.ascontiguousarray(np.hstack([np.zeros((rows, 1)), *flat]) + 0.0)
    joined[np.isnan(joined)] = np.inf
    keys = joined.view(np.dtype((np.void, joined.itemsize * joined.shape[1]))).ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return Distinct(first[order], np.argsort(order)[group])


def group_sum(values: Array, group: Array, groups: int, axis: int = -1) -> Array:
    """Sum an axis of `values` within groups."""
    values = values.swapaxes(axis, -1)
    total = np.zeros((*values.shape[:-1], groups), values.dtype)
    if len(group):
        order = np.argsort(group, kind="stable")
        present, starts = np.unique(group[order], return_index=True)
        total[..., present] = np.add.reduceat(values[..., order], starts, axis=-1)
    return total.swapaxes(axis, -1)


def log_sum_exp(values: Array) -> Array:
    top = values.max(axis=-1, keepdims=True)
    return np.log(np.exp(values - top).sum(axis=-1)) + top[..., 0]


def softmax(values: Array) -> Array:
    return np.exp(values - log_sum_exp(values)[..., None])


def nudges(size: int, step: float) -> Array:
    """No move, and then a step along each axis in turn, for forward differences."""
    return step * np.eye(size + 1, size, -1)


def softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def expit(x: Array) -> Array:
    return np.exp(-softplus(-x))


def draw_category(chances: Array, rng: np.random.Generator) -> Array:
    """One category for each row of unnormalised chances."""
    running = np.cumsum(chances, axis=-1)
    return (rng.random((len(chances), 1)) * running[:, -1:] >= running[:, :-1]).sum(axis=-1)


@cache
def normal_nodes(order: int) -> tuple[Array, Array]:
    """Nodes and weights for a standard normal, less the far nodes. Finer rules reach further out."""
    from scipy.special import roots_hermitenorm

    nodes, weights = roots_hermitenorm(order)
    kept = np.abs(nodes) < 2 + np.log(order)
    kept |= order <= 8
    return nodes[kept], weights[kept] / weights[kept].sum()


def padded_rows(rows: Sequence[Sequence[float] | Array], fill: float, least: int = 1) -> Array:
    """Rows of unequal lengths as a matrix."""
    matrix = np.full((len(rows), max([least, *map(len, rows)])), fill)
    for target, row in zip(matrix, rows, strict=True):
        target[: len(row)] = row
    return matrix


def widened(grid: Array, width: int, fill: int) -> Array:
    """The matrix with further columns of `fill`, up to this width."""
    return np.pad(grid, ((0, 0), (0, max(0, width - grid.shape[1]))), constant_values=fill)


def quick_exp(values: Array, precision: type) -> Array:
    """Return the exponential of values up to 0, taken in this precision. Single precision is four times as fast."""
    with np.errstate(over="ignore"):
        return np.exp(values, dtype=precision).astype(float, copy=False)


def log_sum_runs(values: Array, starts: Array) -> Array:
    """As `log_sum_exp`, within each run of the last axis."""
    top = np.maximum(np.maximum.reduceat(values, starts, axis=-1), -1e300)
    below = np.repeat(top, np.diff(starts, append=values.shape[-1]), axis=-1)
    precision = np.float32 if values.shape[-1] > 15_000 else float  # over so many, its errors cancel
    shares = quick_exp(np.subtract(values, below, out=below), precision)
    return np.log(np.add.reduceat(shares, starts, axis=-1)) + top
