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
    # Rows are compared as bytes. The column of zeros gives every row some, and adding 0.0 turns -0.0 into 0.0.
    joined = np.ascontiguousarray(np.hstack([np.zeros((rows, 1)), *flat]) + 0.0)
    joined[np.isnan(joined)] = np.inf
    row_as_bytes = np.dtype((np.void, joined.itemsize * joined.shape[1]))
    _, first, group = np.unique(joined.view(row_as_bytes).ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return Distinct(first=first[order], which=np.argsort(order)[group])


def group_sum(values: Array, group: Array, groups: int, axis: int = -1) -> Array:
    """Sum an axis of `values` within groups. `group` numbers each of its elements, and it comes back `groups` long."""
    values = values.swapaxes(axis, -1)
    total = np.zeros((*values.shape[:-1], groups), values.dtype)
    if len(group):
        order = np.argsort(group, kind="stable")
        present, starts = np.unique(group[order], return_index=True)
        total[..., present] = np.add.reduceat(values[..., order], starts, axis=-1)
    return total.swapaxes(axis, -1)


def log_sum_exp(values: Array) -> Array:
    """Return log(sum(exp(values))) over the last axis, without overflow."""
    top = values.max(axis=-1, keepdims=True)
    return np.log(np.exp(values - top).sum(axis=-1)) + top[..., 0]


def softmax(values: Array) -> Array:
    """Return exp(values), scaled to sum to 1 over the last axis."""
    return np.exp(values - log_sum_exp(values)[..., None])


def nudges(size: int, step: float) -> Array:
    """Return the (size + 1, size) moves of forward differences: none, and then a step along each axis in turn."""
    return step * np.eye(size + 1, size, -1)


def softplus(x: Array) -> Array:
    """Return log(1 + exp(x)), without overflow."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def expit(x: Array) -> Array:
    """Return the inverse of the logit."""
    return np.exp(-softplus(-x))


def draw_category(chances: Array, rng: np.random.Generator) -> Array:
    """Draw one category for each row of `chances`, which is (rows, categories) and need not sum to 1."""
    running = np.cumsum(chances, axis=-1)
    uniform = rng.random((len(chances), 1)) * running[:, -1:]
    return (uniform >= running[:, :-1]).sum(axis=-1)


@cache
def normal_nodes(order: int) -> tuple[Array, Array]:
    """Return Gauss-Hermite nodes and weights for a standard normal, less the far nodes.

    Finer rules reach further out, and those up to order 8 keep every node.
    """
    from scipy.special import roots_hermitenorm

    nodes, weights = roots_hermitenorm(order)
    kept = np.abs(nodes) < 2 + np.log(order)
    kept |= order <= 8
    return nodes[kept], weights[kept] / weights[kept].sum()


def padded_rows(rows: Sequence[Sequence[float] | Array], fill: float, least: int = 1) -> Array:
    """Return rows of unequal lengths as a matrix of at least `least` columns, with `fill` after each row's end."""
    width = max([least, *map(len, rows)])
    matrix = np.full((len(rows), width), fill)
    for target, row in zip(matrix, rows, strict=True):
        target[: len(row)] = row
    return matrix


def widened(grid: Array, width: int, fill: int) -> Array:
    """Return the matrix with further columns of `fill`, up to this width."""
    further = max(0, width - grid.shape[1])
    return np.pad(grid, ((0, 0), (0, further)), constant_values=fill)


def quick_exp(values: Array, precision: type) -> Array:
    """Return the exponential of values up to 0, taken in this precision. Single precision is four times as fast."""
    with np.errstate(over="ignore"):
        return np.exp(values, dtype=precision).astype(float, copy=False)


def log_sum_runs(values: Array, starts: Array) -> Array:
    """Return `log_sum_exp` within each run of the last axis. The runs begin at `starts`."""
    top = np.maximum(np.maximum.reduceat(values, starts, axis=-1), -1e300)  # finite even for a run of -inf
    lengths = np.diff(starts, append=values.shape[-1])
    shares = np.exp(values - np.repeat(top, lengths, axis=-1))
    return np.log(np.add.reduceat(shares, starts, axis=-1)) + top
