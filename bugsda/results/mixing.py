"""R-hat and effective sample size for many quantities at once. Arrays are (quantities, chains, draws).

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ has them, and a test holds
the two equal. ArviZ takes the quantities one at a time, and takes longer to import than a small fit takes to sample.
"""

from functools import cache
from statistics import NormalDist

import numpy as np

from bugsda.arrays import Array


def halves(draws: Array) -> Array:
    """Each chain as two, less its middle draw if it has one."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


@cache
def _score_table(size: int) -> Array:
    """The normal score of each rank from 1 to `size`, in steps of a half."""
    return np.array(
        list(map(NormalDist().inv_cdf, ((1 + np.arange(2 * size - 1) / 2 - 3 / 8) / (size + 1 / 4)).tolist()))
    )


def _codes(rows: Array) -> Array:
    """Small whole numbers that are ordered, and tied, as each row's values are."""
    if rows.dtype.kind == "i" and np.ptp(rows, axis=1).max() < rows.shape[1]:
        return rows - rows.min(axis=1, keepdims=True)
    order, codes = np.argsort(rows, axis=1), np.empty(rows.shape, int)
    rising = np.take_along_axis(rows, order, axis=1)
    np.put_along_axis(codes, order, np.cumsum(np.diff(rising, axis=1, prepend=rising[:, :1]) > 0, axis=1), axis=1)
    return codes


def normal_scores(draws: Array) -> Array:
    """Of each quantity's ranks over all the chains. Ties share their mean rank."""
    codes = _codes(draws.reshape(len(draws), -1))
    width = codes.max() + 1
    codes = codes + width * np.arange(len(codes))[:, None]
    times = np.bincount(codes.ravel(), minlength=len(codes) * width).reshape(-1, width)
    scores = _score_table(codes.shape[1]).take(2 * np.cumsum(times, axis=1) - times - 1, mode="clip")
    return scores.take(codes).reshape(draws.shape)


def _split_rhat(scores: Array) -> Array:
    n = scores.shape[2]
    between, within = scores.mean(axis=2).var(axis=1, ddof=1), scores.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (n - 1) / n)


def rank_rhat(split: Array, scores: Array) -> Array:
    """The worse of the R-hats for location and for spread. Folding can make a count with two values constant."""
    twice_median = (2 * np.median(split, axis=(1, 2), keepdims=True)).astype(split.dtype)
    return np.fmax(_split_rhat(scores), _split_rhat(normal_scores(np.abs(2 * split - twice_median))))


def classic_rhat(draws: Array) -> Array:
    """Brooks and Gelman's (1998) factor, with their correction for the degrees of freedom."""
    _, m, n = draws.shape
    means, variances = draws.mean(axis=2), draws.var(axis=2, ddof=1)
    squares = (means - means.mean(axis=1, keepdims=True)) ** 2
    within, between = variances.mean(axis=1), n * means.var(axis=1, ddof=1)
    pooled = (n - 1) / n * within + (m + 1) / (m * n) * between
    covariance = ((variances - within[:, None]) * squares).sum(axis=1) / (m - 1)
    spread = (
        ((n - 1) / n) ** 2 * variances.var(axis=1, ddof=1) / m
        + ((m + 1) / (m * n)) ** 2 * 2 * between**2 / (m - 1)
        + 2 * (m + 1) * (n - 1) / (m**2 * n) * covariance
    )
    freedom = 2 * pooled**2 / spread
    return np.sqrt((1 + 2 / (freedom + 1)) * pooled / within)


def _autocovariance(centred: Array) -> Array:
    """(quantities, lags): its mean over the chains."""
    n = centred.shape[2]
    length = 2 ** (2 * n - 1).bit_length()
    spectrum = np.fft.rfft(centred, length)
    return np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n


def effective_size(split: Array) -> Array:
    """Autocorrelations are summed in pairs, made to fall, up to the first pair that is not positive."""
    count, m, n = split.shape
    means, each = split.mean(axis=2), np.arange(count)
    covariance = _autocovariance(split - means[..., None])
    variance = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / variance
    rho[:, 0] = 1
    pairs = rho[:, : 2 * max((n - 1) // 2, 1)].reshape(count, -1, 2).sum(axis=2)
    ends = pairs <= 0
    ends[:, -1] = True
    end = ends.argmax(axis=1)
    summed = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(pairs.shape[1]) < end[:, None])
    even = rho[each, 2 * end]
    time = 2 * summed - 1 + np.where((even > 0) | (pairs[each, end] >= 0), even, 0)
    constant = split.max(axis=(1, 2)).astype(float) - split.min(axis=(1, 2)) < 1e-15
    return np.where(constant, m * n, m * n / np.maximum(time, 1 / np.log10(m * n)))
