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
from bugsda.observation.spatial.likelihood import SpatialLikelihood, grid_bytes
from bugsda.observation.spatial.quadrature import MOST_BYTES, REACHES, SPACINGS, Grid
from bugsda.observation.spatial.scale import LOG_SIGMA

MOST_SHARE = 0.01  # of the posterior. Much more would move the limit of a 95% interval far.
LEAST_SD = 0.1  # of log(sigma) in the posterior, under which the plateau lies too far below the peak to count
WIDE_PRIOR = 1.0  # the SD of log(sigma) in a prior, up to which the plateau is a tail that the chains cover
FAR_BELOW = 15.0  # in the log likelihood, which no prior makes up for
FLAT_FROM = 30  # spans. The likelihood is taken to be the same for every larger sigma.
BASELINES = np.arange(-9, 3, 0.3)  # the shifts in its log that are summed over
CURES = (0.7, 0.5, 0.35, 0.25)  # the SDs of the priors that are tried in turn
NOTHING = -1e12  # the log of a likelihood that cannot be worked out


def _log_prior(priors: list[Prior], values: Array) -> Array:
    """Return the log density of these coefficients, which are (draws, coefficients)."""
    total = np.zeros(len(values))
    for prior, own in zip(priors, values.T, strict=True):
        low, high = prior.support
        total += np.where((low <= own) & (own <= high), prior.log_kernel(own), NOTHING)
    return total


class Plateau:
    """The posterior as some animals' sigma grows. A shift is a change in their log(sigma) from its mode."""

    def __init__(self, approximation: Approximation, grid: Grid, moved: Array) -> None:
        """`moved` is 1 for the rows of sigma's design that grow, and 0 for the others."""
        self.model = approximation.model
        self.mode = approximation.mode
        self.grid = grid
        self.trials = grid.trials
        self.setup = grid.setup
        self.direction = self.setup.sigma_direction(moved)
        self.baseline_direction = self.setup.baseline_direction(moved)
        self.priors = self.model.parameters.blocks[LOG_SIGMA].priors
        self.coefficient = int(np.argmax(np.abs(self.direction).round(6)))  # the first that carries the direction
        self.sigma = float(self.setup.scale.sigma(self.mode)[0, moved > 0].min())
        self.start = np.log(max(self.setup.span / self.sigma, 3))  # the shift at which the plateau begins
        self.flat = self.start + np.log(FLAT_FROM)
        self.likely = min(np.log(self.setup.span / 2 / self.sigma), 0)  # the mode, unless that is on the plateau

    def _shifted(self, shift: float) -> Draws:
        """Return the mode with this shift, for each of the baselines."""
        theta = select_draws(self.mode, np.zeros(len(BASELINES), int))
        theta[LOG_SIGMA] = theta[LOG_SIGMA] + shift * self.direction
        theta[DetectionNode.ALPHA] = theta[DetectionNode.ALPHA] + BASELINES[:, None] * self.baseline_direction
        return theta

    def _likelihood(self, theta: Draws) -> SpatialLikelihood | None:
        """Return the likelihood on a grid that suits these sigmas, unless that is too large."""
        sigma = self.setup.scale.sigma(theta)
        power = self.setup.kernel.power
        spacing = min(SPACINGS[power][0] * sigma.min(), self.setup.spaces.size.min() / 12)
        rule = {"spacing": spacing, "reach": 1.2 * REACHES[power][0] * sigma.max()}
        return SpatialLikelihood(self.model, rule, self.trials) if grid_bytes(self.trials, rule) < MOST_BYTES else None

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
        return self.grid.likelihood(self.model, self.grid.rough).detected(self.mode)

    def log_likelihood(self, shift: float) -> float:
        """Return the log likelihood at this shift, with the baseline summed over its prior."""
        theta = self._shifted(shift)
        if (likelihood := self._likelihood(theta)) is None:
            return NOTHING
        detected = likelihood.detected(theta)
        theta = self._with_density(theta, detected)
        counts = likelihood.counts(theta, self.model.abundance.log_lambda(theta), detected)
        logs = (counts + likelihood.records(theta)).sum(axis=1)
        for node in (DetectionNode.ALPHA, Node.BETA):
            logs += _log_prior(self.model.parameters.blocks[node].priors, theta[node])
        return float(log_sum_exp(np.nan_to_num(logs, nan=NOTHING, neginf=NOTHING)))

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        """Shifts as far as any prior reaches, and the log likelihood at each."""
        near = np.arange(self.likely - 1, 1, 0.15)
        known = np.append(near, np.linspace(1, self.flat, 10))
        shifts = np.append(near, np.geomspace(1, 1e4, 500))
        return shifts, np.interp(shifts, known, list(map(self.log_likelihood, known)))

    def share(self, priors: list[Prior]) -> float:
        """Return the plateau's share of the posterior, under these priors on sigma's coefficients."""
        shifts, log_likelihood = self._curve
        log_prior = _log_prior(priors, self.mode[LOG_SIGMA] + shifts[:, None] * self.direction)
        weight = softmax(log_likelihood + log_prior + np.log(np.gradient(shifts)))
        return float(weight[shifts > self.start].sum())

    @property
    def counts(self) -> bool:
        """Whether it holds too much of the posterior to be left out. Three shifts suffice to clear most studies."""
        if self.priors[self.coefficient].centre_and_spread[1] <= WIDE_PRIOR:
            return False
        if max(self.log_likelihood(self.start), self.log_likelihood(self.flat)) < self.log_likelihood(0) - FAR_BELOW:
            return False
        return self.share(self.priors) > MOST_SHARE

    def cure(self) -> Prior:
        """Return the widest of some priors for the coefficient that leaves the plateau next to nothing."""
        centre = (self.mode[LOG_SIGMA][0] + self.likely * self.direction)[self.coefficient]
        priors = self.priors.copy()
        for sd in CURES:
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
        ends = f"{float(f'{low:.2g}'):,g} and {float(f'{high:.2g}'):,g}"
        belief = f"sigma is between {ends} m" if len(scale.names) == 1 else f"exp({name}) is between {ends}"
        return (
            f"The moves are too few to rule out a sigma beyond the traps' span of {self.setup.span:,.0f} m, and the "
            f"prior {name} ~ {self.priors[self.coefficient]} puts about {self.share(self.priors):.0%} of the posterior "
            "there. Chains seldom find that part, so the intervals of sigma and density may be too narrow. Give it a "
            f"prior from what else is known: if {belief}, write priors: {{{as_yaml(name)}: {as_yaml(str(cure))}}}."
        )


def _groups(V: Array) -> list[Array]:
    """Return marks for the rows of sigma's design: for all of them, and for each kind that can grow by itself."""
    _, kind = distinct_rows(V)
    marks = np.unique(np.vstack([np.ones(len(V)), kind == np.unique(kind)[:, None]]), axis=0)[::-1]
    return [mark for mark in marks if np.allclose(V @ np.linalg.pinv(V) @ mark, mark, atol=1e-6)]


@step("Looking for a plateau of sigma")
def plateau_warnings(approximation: Approximation, grid: Grid) -> list[str]:
    """Return a warning for each coefficient of sigma whose prior gives the plateau a real share of the posterior."""
    V = grid.setup.scale.V
    sd = (approximation.sample(200)[LOG_SIGMA] @ V.T).std(axis=0)
    warnings: dict[int, str] = {}
    for moved in _groups(V):
        if grid.setup.span > 0 and sd[moved > 0].min() > LEAST_SD:
            plateau = Plateau(approximation, grid, moved)
            with np.errstate(all="ignore"):
                if plateau.coefficient not in warnings and plateau.counts:
                    warnings[plateau.coefficient] = plateau.warning()
    return list(warnings.values())
