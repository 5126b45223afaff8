"""Measuring the error of quadrature."""

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.model.likelihood import Likelihood


def log_likelihood(likelihood: Likelihood, theta: Draws) -> Array:
    """Return the whole study's log likelihood at each draw."""
    with np.errstate(all="ignore"):
        return likelihood.as_sampled(theta)


def error_sd(coarse: Array, fine: Array) -> float:
    """Return the SD over draws of the difference between two log likelihoods."""
    is_possible = np.isfinite(fine)
    return float(np.std(coarse[is_possible] - fine[is_possible]))


def quadrature_error(likelihood: Likelihood, finer: Likelihood, theta: Draws) -> float:
    """Return the SD over draws of the log likelihood's error."""
    return error_sd(log_likelihood(likelihood, theta), log_likelihood(finer, theta))
