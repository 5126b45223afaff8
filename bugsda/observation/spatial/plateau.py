"""The plateau of sigma, which chains seldom find.

Once sigma passes the traps' span, the kernel is nearly flat over them and the likelihood levels off. With few moves it
does so not far below its peak, and a wide prior then gives the plateau a real share of the posterior. That share is
found by summing over a grid of sigma and the baseline. Density follows them, and all else stays at its mode.
"""

from functools import cached_property

import numpy as np

from bugsda.activity import step
from bugsda.arrays import Array, distinct_rows, log_sum_exp, softmax
from bugsda.draws import Draws, select_draws
from bugsda.errors import as_yaml
from bugsda.model.approximation import Approximation
from bugsda.model.nodes import Node
from bugsda.model.priors import COEFFICIENT, Prior
from bugsda.observation.histories.detection import DetectionNode
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.memory import grid_bytes
from bugsda.observation.spatial.quadrature import MOST_BYTES, REACHES, SPACINGS, GridQuadrature
from bugsda.observation.spatial.scale import LOG_SIGMA

MOST_SHARE = 0.01  # of the posterior. Much more would move the limit of a 95% interval far.
LEAST_SD = 0.1  # of log(sigma) in the posterior, under which the plateau lies too far below the peak to count
WIDE_PRIOR = 1.0  # the SD of log(sigma) in a prior, up to which the plateau is a tail that the chains cover
FAR_BELOW = 15.0  # in the log likelihood, which no prior makes up for
FLAT_FROM = 30  # spans. The likelihood is taken to be the same for every larger sigma.
BASELINE_SHIFTS = np.arange(-9, 3, 0.3)  # the changes in log(baseline) that are summed over
CURE_SDS = (0.7, 0.5, 0.35, 0.25)  # the SDs of the priors that are tried in turn
LOG_ZERO = -1e12  # the log of a likelihood that cannot be worked out


def _log_prior(priors: list[Prior], values: Array) -> Array:
    """Return the log density of these coefficients, which are (draws, coefficients)."""
    total = np.zeros(len(values))
    for prior, own in zip(priors, values.T, strict=True):
        low, high = prior.support
        total += np.where((low <= own) & (own <= high), prior.log_kernel(own), LOG_ZERO)
    return total


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


class Plateau:
    """The posterior as some animals' sigma grows. A shift is a change in their log(sigma) from its mode."""

    def __init__(self, approximation: Approximation, quadrature: GridQuadrature, moved: Array) -> None:
        """`moved` is 1 for the rows of sigma's design that grow, and 0 for the others."""
        self.model = approximation.model
        self.mode = approximation.mode
        self.quadrature = quadrature
        self.setup = quadrature.setup
        self.direction = self.setup.sigma_direction(moved)
        self.baseline_direction = self.setup.baseline_direction(moved)
        self.priors = self.model.parameters.blocks[LOG_SIGMA].priors
        self.coefficient = int(np.argmax(np.abs(self.direction).round(6)))  # the first that carries the direction
        span = self.setup.span
        sigma = float(self.setup.scale.sigma(self.mode)[0, moved > 0].min())
        self.start_shift = np.log(max(span / sigma, 3))  # where the plateau begins
        self.flat_shift = self.start_shift + np.log(FLAT_FROM)
        self.likely_shift = min(np.log(span / 2 / sigma), 0)  # the mode, unless that is on the plateau

    def _shifted(self, shift: float) -> Draws:
        """Return the mode with this shift, for each of the baselines."""
        theta = select_draws(self.mode, np.zeros(len(BASELINE_SHIFTS), int))
        theta[LOG_SIGMA] = theta[LOG_SIGMA] + shift * self.direction
        theta[DetectionNode.ALPHA] = theta[DetectionNode.ALPHA] + BASELINE_SHIFTS[:, None] * self.baseline_direction
        return theta

    def _likelihood(self, theta: Draws) -> SpatialLikelihood | None:
        """Return the likelihood on a grid that suits these sigmas, unless that is too large."""
        sigma = self.setup.scale.sigma(theta)
        power = self.setup.kernel.power
        spacing = min(SPACINGS[power][0] * sigma.min(), self.setup.state_spaces.size.min() / 12)
        rule = {"spacing": spacing, "reach": 1.2 * REACHES[power][0] * sigma.max()}
        distinct = self.quadrature.distinct
        return SpatialLikelihood(self.model, rule, distinct) if grid_bytes(distinct, rule) < MOST_BYTES else None

    def _with_density(self, theta: Draws, detected: Array) -> Draws:
        """Return the draws with abundance changed so as to expect the numbers caught that the mode does."""
        abundance = self.model.abundance
        change = np.log(self._detected_at_mode / detected) @ np.linalg.pinv(abundance.X).T
        theta = theta | {Node.BETA: theta[Node.BETA] + change}
        expected = (np.exp(abundance.log_lambda(theta)) * detected).sum(axis=1, keepdims=True) * theta.get(Node.A, 1)
        level = np.log(self.model.study.n / expected)
        return theta | {Node.BETA: theta[Node.BETA] + level * abundance.level_direction}

    @cached_property
    def _detected_at_mode(self) -> Array:
        return self.quadrature.likelihood(self.model, self.quadrature.rough).detected(self.mode)

    def log_likelihood(self, shift: float) -> float:
        """Return the log likelihood at this shift, with the baseline summed over its prior."""
        theta = self._shifted(shift)
        likelihood = self._likelihood(theta)
        if likelihood is None:
            return LOG_ZERO
        detected = likelihood.detected(theta)
        theta = self._with_density(theta, detected)
        counts = likelihood.counts(theta, self.model.abundance.log_lambda(theta), detected)
        logs = (counts + likelihood.records(theta)).sum(axis=1)
        for node in (DetectionNode.ALPHA, Node.BETA):
            logs += _log_prior(self.model.parameters.blocks[node].priors, theta[node])
        return float(log_sum_exp(np.nan_to_num(logs, nan=LOG_ZERO, neginf=LOG_ZERO)))

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        """Shifts as far as any prior reaches, and the log likelihood at each."""
        near = np.arange(self.likely_shift - 1, 1, 0.15)
        known = np.append(near, np.linspace(1, self.flat_shift, 10))
        shifts = np.append(near, np.geomspace(1, 1e4, 500))
        return shifts, np.interp(shifts, known, list(map(self.log_likelihood, known)))

    def share(self, priors: list[Prior]) -> float:
        """Return the plateau's share of the posterior, under these priors on sigma's coefficients."""
        shifts, log_likelihood = self._curve
        log_prior = _log_prior(priors, self.mode[LOG_SIGMA] + shifts[:, None] * self.direction)
        weight = softmax(log_likelihood + log_prior + np.log(np.gradient(shifts)))
        return float(weight[shifts > self.start_shift].sum())

    @property
    def matters(self) -> bool:
        """Whether it holds too much of the posterior to be left out. Three shifts suffice to clear most studies."""
        _, prior_sd = self.priors[self.coefficient].centre_and_spread
        if prior_sd <= WIDE_PRIOR:
            return False
        on_plateau = max(self.log_likelihood(self.start_shift), self.log_likelihood(self.flat_shift))
        if on_plateau < self.log_likelihood(0) - FAR_BELOW:
            return False
        return self.share(self.priors) > MOST_SHARE

    def cure(self) -> Prior:
        """Return the widest of some priors for the coefficient that leaves the plateau next to nothing."""
        centre = (self.mode[LOG_SIGMA][0] + self.likely_shift * self.direction)[self.coefficient]
        priors = self.priors.copy()
        for sd in CURE_SDS:
            priors[self.coefficient] = Prior("normal", (round(float(centre), 1) + 0.0, sd), COEFFICIENT)
            if self.share(priors) < MOST_SHARE / 10:
                break
        return priors[self.coefficient]

    def warning(self) -> str:
        scale = self.setup.scale
        name = f"{LOG_SIGMA}[{scale.names[self.coefficient]}]"
        cure = self.cure()
        centre, sd = cure.centre_and_spread
        low, high = np.exp([centre - 2 * sd, centre + 2 * sd])
        ends = f"{_two_digits(low)} and {_two_digits(high)}"
        belief = f"sigma is between {ends} m" if len(scale.names) == 1 else f"exp({name}) is between {ends}"
        return (
            f"The moves are too few to rule out a sigma beyond the traps' span of {self.setup.span:,.0f} m, and the "
            f"prior {name} ~ {self.priors[self.coefficient]} puts about {self.share(self.priors):.0%} of the posterior "
            "there. Chains seldom find that part, so the intervals of sigma and density may be too narrow. Give it a "
            f"prior from what else is known: if {belief}, write priors: {{{as_yaml(name)}: {as_yaml(str(cure))}}}."
        )


def _rows_that_can_grow(V: Array) -> list[Array]:
    """Return marks of 0 and 1 for the rows of sigma's design: for all, and for each kind that can grow by itself."""
    kind = distinct_rows(V).which
    of_each_kind = kind == np.unique(kind)[:, None]
    marks = np.unique(np.vstack([np.ones(len(V)), of_each_kind]), axis=0)[::-1]
    return [mark for mark in marks if np.allclose(V @ np.linalg.pinv(V) @ mark, mark, atol=1e-6)]


@step("Looking for a plateau of sigma")
def plateau_warnings(approximation: Approximation, quadrature: GridQuadrature) -> list[str]:
    """Return a warning for each coefficient of sigma whose prior gives the plateau a real share of the posterior."""
    V = quadrature.setup.scale.V
    sd = (approximation.sample(200)[LOG_SIGMA] @ V.T).std(axis=0)
    warnings: dict[int, str] = {}
    for moved in _rows_that_can_grow(V):
        if quadrature.setup.span > 0 and sd[moved > 0].min() > LEAST_SD:
            plateau = Plateau(approximation, quadrature, moved)
            with np.errstate(all="ignore"):
                if plateau.coefficient not in warnings and plateau.matters:
                    warnings[plateau.coefficient] = plateau.warning()
    return list(warnings.values())
