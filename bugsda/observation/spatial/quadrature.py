"""Choosing the grid of activity centres: the width of its cells, and how far from a trap or a capture it reaches.

A grid that fails in a tail of sigma can keep the chains out of that tail, where no check on their draws would see it.
So the wider the posterior, the further beyond it the grid is made to hold.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bugsda.draws import Draws, draw_count, join_draws, select_draws, thinned
from bugsda.machine import usable_memory
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Rule
from bugsda.model.nodes import Node
from bugsda.model.quadrature import Quadrature
from bugsda.observation.histories.detection import DETECTION, DetectionNode
from bugsda.observation.spatial.likelihood import SpatialLikelihood, ThinnedLikelihood, grid_bytes
from bugsda.observation.spatial.scale import LOG_SIGMA
from bugsda.observation.spatial.trials import Trials
from bugsda.planning.laplace import approximate
from bugsda.planning.quadrature import quadrature_error

# In sigmas, by the kernel's power.
SPACINGS = {1: 0.5 * 0.87 ** np.arange(14), 2: 0.8 * 0.87 ** np.arange(14)}
REACHES = {1: 12.5 * 1.25 ** np.arange(8), 2: 4.6 * 1.2 ** np.arange(8)}
WHOLE = 1e9  # the reach that leaves out no cell
WIDE, WIDEST = 0.12, 0.5  # SDs of log(sigma): from which its tails may be long, and beyond which no more is allowed for
FEW_BYTES, MOST_BYTES = 3e7, 6e8  # by `grid_bytes`: up to which a grid may be whole, and `auto` may refine it
THINNED_FROM = 3e6  # bytes
# Multiples of sigma that thinning suits too. Without them, a far cell can get a weight so large that it makes a false
# mode at a huge sigma.
ANCHORS = (0.5, 1.6, 2.5, 5, 30)
LEVELS = (1, 2, 3)  # of thinning, from the roughest
MANY = 2000  # animals, whose errors add up too far for the first level


def _rounded(metres: float) -> float:
    return float(f"{metres:.3g}")


def _widened(theta: Draws, times: float) -> Draws:
    """In the coefficients and random effects of the baseline and of sigma."""
    nodes = theta.keys() & {DetectionNode.ALPHA, LOG_SIGMA, Node.effects(DETECTION), Node.effects(LOG_SIGMA)}
    return theta | {node: theta[node] + (times - 1) * (theta[node] - theta[node].mean(axis=0)) for node in nodes}


class Grid(Quadrature):
    is_used = by_quantiles = True
    tolerance, most_draws = 0.05, 500

    def __init__(self, trials: Trials) -> None:
        self.trials, self.setup, self.power = trials, trials.setup, trials.setup.kernel.power
        # Many animals make each draw costly, and the posterior so narrow that a few draws span it.
        self.checked_draws = int(np.clip(10_000 // self.setup.study.n, 20, 200))
        self.tried_draws = int(np.clip(6000 // self.setup.study.n, 12, 40))
        self._draws_each = int(np.clip(4000 // self.setup.study.n, 7, 20))  # for thinning, for each coefficient
        self._approximation: Approximation | None = None
        self._thinned: SpatialLikelihood | None = None

    @property
    def rough(self) -> Rule:
        sigma = self.setup.pilot_sigma
        return self._whole_if_cheap({"spacing": 0.8 * sigma, "reach": 1.7 * REACHES[self.power][0] * sigma})

    def _whole_if_cheap(self, rule: Rule) -> Rule:
        whole = rule | {"reach": WHOLE}
        return whole if grid_bytes(self.trials, whole) < FEW_BYTES else rule

    def _width(self, rule: Rule) -> float:
        """Of the widest cells. A mask's are split or merged, which can leave them well under the rule's spacing."""
        return float(max(layout.lattice(rule["spacing"])[0].max() for layout in self.trials.layouts))

    def finer(self, rule: Rule) -> Rule:
        return {"spacing": self._width(rule) / (2 if self.setup.space.habitats else 2.1), "reach": 1.5 * rule["reach"]}

    def checked(self, theta: Draws) -> Draws:
        """A few with the largest sigma are pushed further out, where a failing grid may have kept the chains away."""
        some = thinned(theta, self.checked_draws)
        highest = np.argsort(self.setup.scale.sigma(theta).max(axis=1))[draw_count(theta) * 9 // 10 :]
        return join_draws([some, thinned(select_draws(_widened(theta, 1.5), highest), 1 + draw_count(some) // 20)])

    def _least_sigma(self, theta: Draws) -> float:
        return float(np.median(self.setup.scale.sigma(theta), axis=0).min())

    def fault(self, rule: Rule, theta: Draws) -> str:
        width, sigma = self._width(rule), self._least_sigma(theta)
        text = f"The grid's cells, at a spacing of {width:.3g} m, are wider than sigma, {sigma:.3g} m."
        return text if width > sigma else ""

    def cure(self, rule: Rule, theta: Draws) -> str:
        spacing = min(self._width(rule), self._least_sigma(theta)) / 2
        return f"Set space.spacing to {spacing:.2g}{' or to auto' * (self.setup.config.space.spacing != 'auto')}"

    def likelihood(self, model: Model, rule: Rule) -> SpatialLikelihood:
        """The thinned one is kept, since planning and the checks each ask for it."""
        if not rule.get("thinned"):
            return SpatialLikelihood(model, rule, self.trials)
        if not (self._thinned and self._thinned.model is model and self._thinned.rule == rule):
            self._thinned = ThinnedLikelihood(
                model, rule, self.trials, partial(self._wide_draws, model, rule["thinned"])
            )
        return self._thinned

    def _wide_draws(self, model: Model, level: int) -> Draws:
        """That thinned windows must suit, none of which they are tried on. A finished run finds the same ones again."""
        self._approximation = self._approximation or approximate(model)
        count = self.tried_draws + level * self._draws_each * min(model.parameters.observation_size + 1, 10)
        theta = select_draws(self._approximation.sample(count), slice(self.tried_draws, None))
        return join_draws(
            [self.far_off(self._approximation, ANCHORS), _widened(theta, 3 if self._is_wide(theta) else 2)]
        )

    def far_off(self, approximation: Approximation, factors: Sequence[float]) -> Draws:
        """The mode with every sigma so many times as large, and a baseline that keeps the captures about as many."""
        theta, logs = select_draws(approximation.mode, np.zeros(len(factors), int)), np.log(factors)[:, None]
        W = self.setup.detection.W
        designs = {LOG_SIGMA: self.setup.scale.V, DetectionNode.ALPHA: W.reshape(-1, W.shape[-1])}
        for (node, design), shift in zip(designs.items(), (logs, -2 * np.minimum(logs, 1.5)), strict=True):
            theta[node] = theta[node] + shift * np.linalg.lstsq(design, np.ones(len(design)), rcond=None)[0]
        return theta

    def _is_wide(self, theta: Draws) -> bool:
        """Random effects do not count, since their normal prior keeps their tails short."""
        return bool((theta[LOG_SIGMA] @ self.setup.scale.V.T).std(axis=0).max() > WIDE)

    def choose(self, approximation: Approximation) -> Rule:
        model, settled, self._approximation = approximation.model, approximation.model.config.settled, approximation
        if "spacing" in settled:
            return {name: settled[name] for name in ("spacing", "reach", "thinned") if name in settled}
        theta, many = approximation.sample(self.tried_draws, width=1.3), approximation.sample(200)
        whole = self.likelihood(model, rule := self.suited(model, many, theta, self.tolerance / 2))
        if model.form.padded or grid_bytes(self.trials, rule) < THINNED_FROM:
            return rule
        for level in LEVELS[model.study.n > MANY :]:
            thin = self.likelihood(model, rule | {"thinned": level})
            if quadrature_error(thin, whole, self.checked(theta)) < self.tolerance / 3:
                return thin.rule
        return rule

    def refined(self, likelihood: SpatialLikelihood, theta: Draws) -> Rule | None:
        """For a rule that failed its check on this posterior, if there is a better one."""
        rule = likelihood.rule
        if self.setup.config.space.spacing != "auto":  # then only what was left out of the user's grid can be at fault
            whole = self.likelihood(likelihood.model, {"spacing": rule["spacing"], "reach": 1.5 * rule["reach"]})
            if quadrature_error(likelihood, whole, self.checked(theta)) < self.tolerance / 2:
                return None
        better = self.suited(likelihood.model, theta, self.checked(theta), self.tolerance / 3)
        better |= {"thinned": LEVELS[-1]} if 0 < rule.get("thinned", 0) < LEVELS[-1] else {}
        differs = better["spacing"] < rule["spacing"] or better["reach"] > rule["reach"] or "thinned" in rule
        return better if differs else None

    def suited(self, model: Model, theta: Draws, tried: Draws, error: float) -> Rule:
        """The cheapest rule for the range of `theta` that has about this error over the draws `tried`.

        The padded forms do not sample with theirs, so it is rougher.
        """
        logs, given = np.log(self.setup.scale.sigma(theta)), self.setup.config.space.spacing
        middle, sd = np.median(logs, axis=0), np.minimum(logs.std(axis=0), WIDEST)
        is_wide = self._is_wide(theta)
        low, high = np.exp([(middle - 1.5 * sd).min(), (middle + (7 if is_wide else 4.5) * sd).max()])
        spacings, reaches = ([*map(_rounded, steps[self.power] * s)] for steps, s in ((SPACINGS, low), (REACHES, high)))
        most, error = min(MOST_BYTES, usable_memory() / 20), error * (4 if model.form.padded else 1)

        def first_good(others: Rule, axis: str, values: list[float], error: float) -> Rule:
            rules = [others | {axis: value} for value in values]
            rules = rules[:1] + [rule for rule in rules[1:] if grid_bytes(self.trials, rule) < most]
            for rule in rules[:-1]:
                finer = rule | {axis: self.finer(rule)[axis]}
                if quadrature_error(model.likelihood(rule), model.likelihood(finer), tried) < error:
                    return rule
            return rules[-1]

        rule = {"spacing": spacings[0], "reach": reaches[0]}
        rule = self._whole_if_cheap(rule) if is_wide else rule
        if rule["reach"] < WHOLE:
            rule = first_good(rule, "reach", reaches, error / 2)
        return first_good(rule, "spacing", spacings if given == "auto" or model.form.padded else [given], error)
