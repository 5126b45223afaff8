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


def batches(draws: Draws, width: int) -> list[Draws]:
    """Split draws so that a working array of `width` numbers a draw stays near 8 MB."""
    size = max(1, 1_000_000 // max(width, 1))
    return [select_draws(draws, slice(start, start + size)) for start in range(0, draw_count(draws), size)]


def thinned(draws: Draws, most: int) -> Draws:
    """Return at most `most` draws, evenly spaced."""
    total = draw_count(draws)
    if total <= most:
        return dict(draws)
    return select_draws(draws, np.linspace(0, total - 1, most).astype(int))
