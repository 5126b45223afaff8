"""M, the ceiling on N: choosing it, and telling when the posterior presses against it."""

import math

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws, batches
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood

MOST_PRESSING = 0.0025


def far_above(n: int, likely_N: float) -> int:
    """Return an N far above both the number caught and the likely N. Data that bound N at all rule it out."""
    return max(50 * n, 1000, round_up(10 * likely_N))


def round_up(number: float) -> int:
    """To two figures, so that machines whose arithmetic differs in the last digit agree."""
    unit = 10 ** max(0, math.floor(math.log10(number)) - 1)
    return math.ceil(number / unit) * unit


def _missed(likelihood: Likelihood, theta: Draws) -> Array:
    """Return the number of animals never caught, at each of these draws."""
    missed = []
    with np.errstate(all="ignore"):
        for part in batches(theta, len(likelihood.model.abundance.X)):
            size, detected = likelihood.expected_sizes(part)
            missed.append((size * (1 - detected)).sum(axis=1))
    return np.concatenate(missed)


def expected_missed(approximation: Approximation, likelihood: Likelihood) -> Array:
    """Return the number of animals never caught, at each of some draws from the approximation."""
    return _missed(likelihood, approximation.sample(200))


def auto_limit(approximation: Approximation, likelihood: Likelihood) -> int:
    """Return the largest M that `M: auto` goes to. It rests on the mode, which no ceiling holds down."""
    n = likelihood.model.study.n
    return far_above(n, n + _missed(likelihood, approximation.mode)[0])


def choose_M(model: Model, approximation: Approximation, likelihood: Likelihood) -> int:
    n = model.study.n
    if model.observation.bound.hopeless:
        return round_up(10 * n + 100)
    middle, upper = np.nanquantile(np.log1p(expected_missed(approximation, likelihood)), [0.5, 0.975])
    most = n + np.exp(min(middle + 2.3 * (upper - middle), 30))
    return min(round_up(1.1 * most + 5 * math.sqrt(most) + 10), auto_limit(approximation, likelihood))


def enlarged(M: int, n: int, limit: int) -> int:
    """Return an M with three times the padding, or else the limit."""
    return min(round_up(n + 3 * (M - n)), limit)


def pressing(M: int, n: int, N: Array, psi: Array) -> float:
    """The share of draws with N, or its expectation M * psi, in the top tenth of the room above n."""
    return float((np.maximum(N, M * psi) > M - 0.1 * (M - n)).mean())
