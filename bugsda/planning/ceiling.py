"""M, the ceiling on N: choosing it, and telling when the posterior presses against it."""

import math

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws, batches
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood

MOST_PRESSING = 0.0025  # the share of the draws that may press against M


def far_above(n: int, likely_N: float) -> int:
    """Return an N far above both the number caught and the likely N. Data that bound N at all rule it out."""
    return max(50 * n, 1000, round_up(10 * likely_N))


def round_up(number: float) -> int:
    """Return it rounded up to two figures, so that machines whose arithmetic differs in the last digit agree."""
    unit = 10 ** max(0, math.floor(math.log10(number)) - 1)
    return math.ceil(number / unit) * unit


def missed_at(likelihood: Likelihood, theta: Draws) -> Array:
    """Return the expected number of animals never caught, at each of these draws."""
    size, detected = likelihood.expected_sizes(theta)
    return (size * (1 - detected)).sum(axis=1)


def _missed_in_batches(likelihood: Likelihood, theta: Draws) -> Array:
    cells = len(likelihood.model.abundance.X)
    with np.errstate(all="ignore"):
        return np.concatenate([missed_at(likelihood, batch) for batch in batches(theta, cells)])


def auto_limit(approximation: Approximation, likelihood: Likelihood) -> int:
    """Return the largest M that `M: auto` goes to. It rests on the mode, which no ceiling holds down."""
    n = likelihood.model.study.n
    return far_above(n, n + _missed_in_batches(likelihood, approximation.mode)[0])


def choose_M(model: Model, approximation: Approximation, likelihood: Likelihood) -> int:
    """Return the first M of `M: auto`, which the approximation puts well above any likely N."""
    n = model.study.n
    if model.observation.bound.hopeless:
        return round_up(10 * n + 100)
    log_missed = np.log1p(_missed_in_batches(likelihood, approximation.sample(200)))
    middle, upper = np.nanquantile(log_missed, [0.5, 0.975])
    most_N = n + np.exp(min(middle + 2.3 * (upper - middle), 30))
    with_room = round_up(1.1 * most_N + 5 * math.sqrt(most_N) + 10)
    return min(with_room, auto_limit(approximation, likelihood))


def enlarged(M: int, n: int, limit: int) -> int:
    """Return an M with three times the padding, or else the limit."""
    return min(round_up(n + 3 * (M - n)), limit)


def pressing(M: int, n: int, N: Array, psi: Array) -> float:
    """Return the share of draws with N, or its expectation M * psi, in the top tenth of the room above n."""
    return float((np.maximum(N, M * psi) > M - 0.1 * (M - n)).mean())
