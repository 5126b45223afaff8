"""The distributions that a prior may have, each as the config writes it, as BUGS does, and as a density."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import Array, softplus


@dataclass(frozen=True)
class Distribution:
    """A family of priors. Both of its functions take the arguments in the config's order."""

    arguments: tuple[str, ...]  # their names
    bugs: str  # the BUGS name, less its d
    bugs_arguments: Callable[..., tuple[float, ...]]
    log_kernel: Callable[..., Array]  # the log density of x, up to a constant


def _precision(sd: float) -> float:
    """Return BUGS's precision. 3.162278 stands for the square root of 10, so its precision is 0.1 exactly."""
    exact = sd**-2.0
    rounded = float(f"{exact:.3g}")
    return rounded if abs(rounded / exact - 1) < 5e-7 else exact


def _log_t(x: Array, df: float, mean: float, scale: float) -> Array:
    return -(df + 1) / 2 * np.log1p(((x - mean) / scale) ** 2 / df)


def _on_cv(of_cv: Distribution) -> Distribution:
    """Return the prior on the DCM's a that gives this distribution to its noise's CV, which is 1 / sqrt(a)."""
    return replace(of_cv, log_kernel=lambda a, scale: of_cv.log_kernel(a**-0.5, scale) - 1.5 * np.log(a))


UNBOUNDED = {
    "normal": Distribution(
        arguments=("mean", "sd"),
        bugs="norm",
        bugs_arguments=lambda mean, sd: (mean, _precision(sd)),
        log_kernel=lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2,
    ),
    "logistic": Distribution(
        arguments=("mean", "scale"),
        bugs="logis",
        bugs_arguments=lambda mean, scale: (mean, 1 / scale),
        log_kernel=lambda x, mean, scale: (x - mean) / scale - 2 * softplus((x - mean) / scale),
    ),
    "student_t": Distribution(
        arguments=("df", "mean", "scale"),
        bugs="t",
        bugs_arguments=lambda df, mean, scale: (mean, _precision(scale), df),
        log_kernel=_log_t,
    ),
    "cauchy": Distribution(
        arguments=("mean", "scale"),
        bugs="t",
        bugs_arguments=lambda mean, scale: (mean, _precision(scale), 1),
        log_kernel=lambda x, mean, scale: _log_t(x, 1, mean, scale),
    ),
}

UNIFORM = {
    "uniform": Distribution(
        arguments=("lower", "upper"),
        bugs="unif",
        bugs_arguments=lambda lower, upper: (lower, upper),
        log_kernel=lambda x, lower, upper: 0 * x,
    ),
}

POSITIVE = {
    "halfnormal": Distribution(
        arguments=("sd",),
        bugs="norm",
        bugs_arguments=lambda sd: (0, _precision(sd)),
        log_kernel=lambda x, sd: -0.5 * (x / sd) ** 2,
    ),
    "halfcauchy": Distribution(
        arguments=("scale",),
        bugs="t",
        bugs_arguments=lambda scale: (0, _precision(scale), 1),
        log_kernel=lambda x, scale: _log_t(x, 1, 0, scale),
    ),
    "exponential": Distribution(
        arguments=("rate",),
        bugs="exp",
        bugs_arguments=lambda rate: (rate,),
        log_kernel=lambda x, rate: -rate * x,
    ),
    "gamma": Distribution(
        arguments=("shape", "rate"),
        bugs="gamma",
        bugs_arguments=lambda shape, rate: (shape, rate),
        log_kernel=lambda x, shape, rate: (shape - 1) * np.log(x) - rate * x,
    ),
    "lognormal": Distribution(
        arguments=("mean", "sd"),
        bugs="lnorm",
        bugs_arguments=lambda mean, sd: (mean, _precision(sd)),
        log_kernel=lambda x, mean, sd: -np.log(x) - 0.5 * ((np.log(x) - mean) / sd) ** 2,
    ),
}

FROM_0_TO_1 = {
    "beta": Distribution(
        arguments=("a", "b"),
        bugs="beta",
        bugs_arguments=lambda a, b: (a, b),
        log_kernel=lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x),
    ),
}

ON_CV = {f"cv_{name}": _on_cv(POSITIVE[name]) for name in ("halfcauchy", "halfnormal", "exponential")}

DISTRIBUTIONS = UNBOUNDED | UNIFORM | POSITIVE | FROM_0_TO_1 | ON_CV
