"""Draws of the model's nodes, and ways to select from them."""

import numpy as np

from bugsda.arrays import Array

# Parameter values by node name. The first axis of every array runs over draws.
Draws = dict[str, Array]


def draw_count(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def select_draws(draws: Draws, index: Array | slice) -> Draws:
    return {name: values[index] for name, values in draws.items()}


def join_draws(parts: list[Draws]) -> Draws:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def gather_draws(parts: list[Draws]) -> Draws:
    """As `join_draws`, but it empties the parts as it goes, so that only one node is ever held twice."""
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def batches(draws: Draws, width: int) -> list[Draws]:
    """Split draws so that a working array of `width` numbers a draw stays near 8 MB."""
    step = max(1, 1_000_000 // max(width, 1))
    return [select_draws(draws, slice(start, start + step)) for start in range(0, draw_count(draws), step)]


def thinned(draws: Draws, most: int) -> Draws:
    """At most `most` draws, evenly spaced."""
    total = draw_count(draws)
    return dict(draws) if total <= most else select_draws(draws, np.linspace(0, total - 1, most).astype(int))
