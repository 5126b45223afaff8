"""Measuring the error of quadrature."""

import numpy as np

from bugsda.draws import Draws
from bugsda.model.likelihood import Likelihood


def quadrature_error(likelihood: Likelihood, finer: Likelihood, theta: Draws) -> float:
    """The SD over draws of the log likelihood's error."""
    log_lambda = likelihood.model.abundance.log_lambda(theta)
    with np.errstate(all="ignore"):
        coarse, fine = (each.by_stratum(theta, log_lambda).sum(axis=1) for each in (likelihood, finer))
    return float(np.std((coarse - fine)[np.isfinite(fine)]))


def too_large(needed: float, have: float) -> str:
    return (
        f"The grid of activity centres needs about {needed / 1e9:,.1f} GB, and this job has {have / 1e9:.1f} GB. "
        "Raise space.spacing to about half of sigma, or leave it at auto; and check that the coordinates are metres."
    )
