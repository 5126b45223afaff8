"""R-hat and effective sample size for many quantities at once. Arrays are (quantities, chains, draws).

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ has them, and a test holds
the two equal. ArviZ takes the quantities one at a time, and takes longer to import than a small fit takes to sample.
"""

from functools import cache
from statistics import NormalDist

import numpy as np

from bugsda.arrays import Array


def halves(draws: Array) -> Array:
    """Return each chain as two, less its middle draw if it has one."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


@cache
def _score_table(size: int) -> Array:
    """Return the normal score of each rank from 1 to `size`, in steps of a half."""
    ranks = 1 + np.arange(2 * size - 1) / 2
    chances = (ranks - 3 / 8) / (size + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, chances.tolist())))


def _codes(rows: Array) -> Array:
    """Return small whole numbers that are ordered, and tied, as each row's values are."""
    order = np.argsort(rows, axis=1)
    in_order = np.take_along_axis(rows, order, axis=1)
    rises = np.diff(in_order, axis=1, prepend=in_order[:, :1]) > 0
    codes = np.empty(rows.shape, int)
    np.put_along_axis(codes, order, np.cumsum(rises, axis=1), axis=1)
    return codes


def normal_scores(draws: Array) -> Array:
    """Return the normal scores of each quantity's ranks over all the chains. Ties share their mean rank."""
    count = len(draws)
    codes = _codes(draws.reshape(count, -1))
    width = codes.max() + 1
    cells = codes + width * np.arange(count)[:, None]  # of a flattened table that is (quantities, codes)
    times = np.bincount(cells.ravel(), minlength=count * width).reshape(count, width)
    half_ranks = 2 * np.cumsum(times, axis=1) - times - 1  # twice each code's mean rank above the first
    scores = _score_table(codes.shape[1]).take(half_ranks, mode="clip")
    return scores.take(cells).reshape(draws.shape)


def _split_rhat(scores: Array) -> Array:
    n = scores.shape[2]
    between = scores.mean(axis=2).var(axis=1, ddof=1)
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (n - 1) / n)


def rank_rhat(split: Array, scores: Array) -> Array:
    """Return the worse of the R-hats for location and for spread, from the split chains and their normal scores."""
    twice_median = (2 * np.median(split, axis=(1, 2), keepdims=True)).astype(split.dtype)  # so that counts stay whole
    folded = np.abs(2 * split - twice_median)
    # Folding can make a count with two values constant, and fmax passes over the NaN that this gives.
    return np.fmax(_split_rhat(scores), _split_rhat(normal_scores(folded)))


def classic_rhat(draws: Array) -> Array:
    """Return Brooks and Gelman's (1998) factor, with their correction for the degrees of freedom."""
    _, m, n = draws.shape
    means = draws.mean(axis=2)
    variances = draws.var(axis=2, ddof=1)
    squares = (means - means.mean(axis=1, keepdims=True)) ** 2
    within = variances.mean(axis=1)
    between = n * means.var(axis=1, ddof=1)
    pooled = (n - 1) / n * within + (m + 1) / (m * n) * between
    covariance = ((variances - within[:, None]) * squares).sum(axis=1) / (m - 1)
    variance_of_pooled = (
        ((n - 1) / n) ** 2 * variances.var(axis=1, ddof=1) / m
        + ((m + 1) / (m * n)) ** 2 * 2 * between**2 / (m - 1)
        + 2 * (m + 1) * (n - 1) / (m**2 * n) * covariance
    )
    freedom = 2 * pooled**2 / variance_of_pooled
    return np.sqrt((1 + 2 / (freedom + 1)) * pooled / within)


def _autocovariance(centred: Array) -> Array:
    """Return (quantities, lags): the mean over the chains of their autocovariances."""
    n = centred.shape[2]
    length = 2 ** (2 * n - 1).bit_length()
    spectrum = np.fft.rfft(centred, length)
    return np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n


def _autocorrelation(split: Array) -> Array:
    """Return (quantities, lags), against a variance that counts the differences between the chains."""
    n = split.shape[2]
    means = split.mean(axis=2)
    covariance = _autocovariance(split - means[..., None])
    within = covariance[:, :1] * n / (n - 1)
    variance = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    rho = 1 - (within - covariance) / variance
    rho[:, 0] = 1
    return rho


def _autocorrelation_time(rho: Array) -> Array:
    """Return Geyer's sum of the lags in pairs, made to fall, up to the first pair that is not positive."""
    count, lags = rho.shape
    most_pairs = max((lags - 1) // 2, 1)
    pairs = rho[:, : 2 * most_pairs].reshape(count, most_pairs, 2).sum(axis=2)
    could_end = pairs <= 0
    could_end[:, -1] = True
    end = could_end.argmax(axis=1)
    falling = np.minimum.accumulate(pairs, axis=1)
    summed = falling.sum(axis=1, where=np.arange(most_pairs) < end[:, None])

    # The even lag of the pair that ends the sum counts once, unless both it and the pair are negative.
    each = np.arange(count)
    even = rho[each, 2 * end]
    return 2 * summed - 1 + np.where((even > 0) | (pairs[each, end] >= 0), even, 0)


def effective_size(split: Array) -> Array:
    """Return each quantity's effective sample size, from its split chains. That of a constant is all its draws."""
    _, m, n = split.shape
    time = np.maximum(_autocorrelation_time(_autocorrelation(split)), 1 / np.log10(m * n))
    is_constant = split.max(axis=(1, 2)).astype(float) - split.min(axis=(1, 2)) < 1e-15
    return np.where(is_constant, m * n, m * n / time)
