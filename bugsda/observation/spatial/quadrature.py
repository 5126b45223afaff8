"""Choosing the grid of activity centres: the width of its cells, and how far from a trap or a capture it reaches.

A grid that fails in a tail of sigma can keep the chains out of that tail, where no check on their draws would see it.
So the wider the posterior, the further beyond it the grid is made to hold.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from bugsda.activity import step
from bugsda.arrays import Array
from bugsda.draws import Draws, draw_count, join_draws, select_draws, thinned
from bugsda.machine import usable_memory
from bugsda.model import Description
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood, Rule
from bugsda.model.nodes import Node
from bugsda.model.parameters import Guess
from bugsda.model.quadrature import Quadrature
from bugsda.observation.histories.detection import DETECTION, DetectionNode
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.memory import grid_bytes
from bugsda.observation.spatial.records import DistinctRecords
from bugsda.observation.spatial.scale import LOG_SIGMA
from bugsda.observation.spatial.thinning import ThinnedLikelihood
from bugsda.planning.laplace import approximate_from
from bugsda.planning.quadrature import error_sd, log_likelihood, quadrature_error

# The spacings and reaches that are tried in turn. They are in sigmas, by the kernel's power.
SPACINGS = {1: 0.5 * 0.87 ** np.arange(14), 2: 0.8 * 0.87 ** np.arange(14)}
REACHES = {1: 12.5 * 1.25 ** np.arange(8), 2: 4.6 * 1.2 ** np.arange(8)}
ENDLESS_REACH = 1e9  # the reach that leaves out no cell
# An animal's captures fix its centre to within about sigma / sqrt(captures). No cell is wider than so many of those.
WIDEST_CELL = 2.6

# SDs of log(sigma): from which its tails may be long, and beyond which no more is allowed for.
WIDE_SD = 0.12
WIDEST_SD = 0.5

THINNED_FROM = 5e7  # bytes in JAGS
# Sizes by `grid_bytes`: up to which a grid may cover the whole state space, and up to which `auto` refines it.
FEW_BYTES = 3e7
MOST_BYTES = 6e8

# Multiples of sigma that thinning suits too. Without them, a far cell can get a weight so large that it makes a false
# mode at a huge sigma.
ANCHORS = (0.5, 1.6, 2.5, 5, 30)
LEVELS = (1, 2, 3)  # of thinning, from the roughest
# Numbers of animals: from which a few records may stand for all, unless random effects would need too many; and above
# which the errors add up too far for the first level.
FEW_RECORDS_FROM = 200
FIRST_LEVEL_UP_TO = 2000

OnGrid = Callable[..., Array]  # the log likelihood of some draws, at a spacing and a reach


def _rounded(metres: float) -> float:
    return float(f"{metres:.3g}")


def _widened(theta: Draws, times: float) -> Draws:
    """Spread the draws out in the coefficients and random effects of the baseline and of sigma."""
    nodes = theta.keys() & {DetectionNode.ALPHA, LOG_SIGMA, Node.effects(DETECTION), Node.effects(LOG_SIGMA)}
    return theta | {node: theta[node] + (times - 1) * (theta[node] - theta[node].mean(axis=0)) for node in nodes}


class GridQuadrature(Quadrature):
    """Chooses and checks the grid.

    A rule has the `spacing` and the `reach` in metres. It may have a level of `thinned`, and `few_records`; see
    thinning.py.
    """

    is_used = True
    by_quantiles = True
    tolerance = 0.05
    most_draws = 500

    def __init__(self, distinct: DistinctRecords, first_guess: Callable[[], dict[str, Guess]]) -> None:
        self.distinct = distinct
        self.first_guess = first_guess
        self.setup = distinct.setup
        self.power = distinct.setup.kernel.power
        # Many animals make each draw costly, and the posterior so narrow that a few draws span it.
        self.checked_draws = int(np.clip(10_000 // self.setup.study.n, 20, 200))
        self.tried_draws = int(np.clip(6000 // self.setup.study.n, 12, 40))
        self._draws_each = int(np.clip(4000 // self.setup.study.n, 7, 20))  # for thinning, for each coefficient
        self._approximation: Approximation | None = None  # the one that `choose` had, which thinning draws from
        self._thinned: ThinnedLikelihood | None = None

    @property
    def _widest_cell(self) -> float:
        """The widest cell, in sigmas, that can resolve the centre of the animal that was caught most often."""
        detections = self.setup.detections
        most_captures = np.bincount(detections.animal, detections.times).max(initial=1)
        return WIDEST_CELL / np.sqrt(most_captures)

    @property
    def rough(self) -> Rule:
        sigma = self.setup.pilot_sigma
        spacing = min(0.8, self._widest_cell) * sigma
        return self._endless_if_cheap({"spacing": spacing, "reach": 1.7 * REACHES[self.power][0] * sigma})

    def _endless_if_cheap(self, rule: Rule) -> Rule:
        endless = rule | {"reach": ENDLESS_REACH}
        return endless if grid_bytes(self.distinct, endless) < FEW_BYTES else rule

    def _width(self, spacing: float) -> float:
        """Return the width of the widest cells. A mask's are split or merged, which can leave them well under it."""
        return float(max(layout.lattice(spacing).step.max() for layout in self.distinct.layouts))

    def finer(self, rule: Rule) -> Rule:
        times = 2 if self.setup.space.habitats else 2.1
        return {"spacing": self._width(rule["spacing"]) / times, "reach": 1.5 * rule["reach"]}

    def checked(self, theta: Draws) -> Draws:
        """Return the draws to check on.

        A few with the largest sigma are pushed further out, where a failing grid may have kept the chains away.
        """
        some = thinned(theta, self.checked_draws)
        highest = np.argsort(self.setup.scale.sigma(theta).max(axis=1))[draw_count(theta) * 9 // 10 :]
        pushed = select_draws(_widened(theta, 1.5), highest)
        return join_draws([some, thinned(pushed, 1 + draw_count(some) // 20)])

    def _least_sigma(self, theta: Draws) -> float:
        return float(np.median(self.setup.scale.sigma(theta), axis=0).min())

    def fault(self, rule: Rule, theta: Draws) -> str:
        width = self._width(rule["spacing"])
        sigma = self._least_sigma(theta)
        if width > sigma:
            return f"The grid's cells, at a spacing of {width:.3g} m, are wider than sigma, {sigma:.3g} m."
        return ""

    def cure(self, rule: Rule, theta: Draws) -> str:
        spacing = min(self._width(rule["spacing"]), self._least_sigma(theta)) / 2
        or_auto = "" if self.setup.config.space.spacing == "auto" else " or to auto"
        return f"Set space.spacing to {spacing:.2g}{or_auto}"

    def likelihood(self, model: Description, rule: Rule) -> SpatialLikelihood:
        """Return the likelihood at this rule. A thinned one is kept, since planning and the checks each ask for it."""
        if not rule.get("thinned"):
            return SpatialLikelihood(model, rule, self.distinct)
        if not (self._thinned and self._thinned.model is model and self._thinned.rule == rule):
            self._thinned = ThinnedLikelihood(model, rule, self.distinct, partial(self._draws_for_thinning, model))
        return self._thinned

    def _draws_for_thinning(self, model: Description, level: int) -> Draws:
        """Return the draws that thinned cells must suit, none of which they are tried on.

        A finished run finds the same ones again.
        """
        if self._approximation is None:
            self._approximation = approximate_from(self.likelihood(model, self.rough), self.first_guess())
        count = level * self._draws_each * min(model.parameters.observation_size + 1, 10)
        theta = select_draws(self._approximation.sample(self.tried_draws + count), slice(self.tried_draws, None))
        widened = _widened(theta, 3 if self._is_wide(theta) else 2)
        return join_draws([self.far_off(self._approximation, ANCHORS), widened])

    def far_off(self, approximation: Approximation, multiples: Sequence[float]) -> Draws:
        """Return the mode with every sigma so many times as large, and a baseline that keeps the captures as many."""
        theta = select_draws(approximation.mode, np.zeros(len(multiples), int))
        logs = np.log(multiples)[:, None]
        everywhere = np.ones(len(self.setup.scale.V))
        theta[LOG_SIGMA] = theta[LOG_SIGMA] + logs * self.setup.sigma_direction(everywhere)
        baseline = -2 * np.minimum(logs, 1.5) * self.setup.baseline_direction(everywhere)
        theta[DetectionNode.ALPHA] = theta[DetectionNode.ALPHA] + baseline
        return theta

    def _is_wide(self, theta: Draws) -> bool:
        """Return whether sigma's tails may be long. Its random effects do not count, since their prior is normal."""
        return bool((theta[LOG_SIGMA] @ self.setup.scale.V.T).std(axis=0).max() > WIDE_SD)

    def _thinnings(self, theta: Draws) -> list[Rule]:
        """Return the ways of thinning to try in turn. Long tails need the last, though the approximation hides that."""
        if self._is_wide(theta):
            return [{"thinned": LEVELS[-1]}]
        levels = LEVELS[1:] if self.setup.study.n > FIRST_LEVEL_UP_TO else LEVELS
        thinnings = [{"thinned": level} for level in levels]
        has_random_effects = bool(self.setup.detection.groupings or self.setup.scale.groupings)
        if self.setup.study.n >= FEW_RECORDS_FROM and not has_random_effects:
            thinnings.insert(0, thinnings[0] | {"few_records": 1})
        return thinnings

    @step("Choosing the grid of activity centres")
    def choose(self, approximation: Approximation, likelihood_at: Callable[[Rule], Likelihood]) -> Rule:
        self._approximation = approximation
        model = approximation.model
        settled = model.config.settled
        if "spacing" in settled:
            return {name: settled[name] for name in ("spacing", "reach", "thinned") if name in settled}
        tried = self.checked(approximation.sample(self.tried_draws, width=1.3))
        theta = approximation.sample(200)
        rule = self._cheapest(model, theta, tried, self.tolerance / 2)
        unthinned = self.likelihood(model, rule)
        if model.form.padded or unthinned.collapsed_bytes < THINNED_FROM:
            return rule
        whole = log_likelihood(unthinned, tried)
        for thinning in self._thinnings(theta):
            thin = self.likelihood(model, rule | thinning)
            if error_sd(log_likelihood(thin, tried), whole) < self.tolerance / 3:
                return thin.rule
        return rule

    def refined(self, likelihood: SpatialLikelihood, theta: Draws) -> Rule | None:
        """Return a rule that is nowhere rougher than this one, which failed its check; or None if there is none."""
        rule = likelihood.rule
        checked = self.checked(theta)
        if self.setup.config.space.spacing != "auto":  # then only what was left out of the user's grid can be at fault
            wider = self.likelihood(likelihood.model, {"spacing": rule["spacing"], "reach": 1.5 * rule["reach"]})
            if quadrature_error(likelihood, wider, checked) < self.tolerance / 2:
                return None
        suited = self._cheapest(likelihood.model, theta, checked, self.tolerance / 3)
        better = {"spacing": min(suited["spacing"], rule["spacing"]), "reach": max(suited["reach"], rule["reach"])}
        if 0 < rule.get("thinned", 0) < LEVELS[-1]:
            better["thinned"] = LEVELS[-1]
        return None if better == rule else better

    def _candidates(self, theta: Draws) -> tuple[list[float], list[float]]:
        """Return the spacings and the reaches to try for these draws' range of sigma, each from the cheapest."""
        logs = np.log(self.setup.scale.sigma(theta))
        middle = np.median(logs, axis=0)
        sd = np.minimum(logs.std(axis=0), WIDEST_SD)
        low = np.exp(middle - 1.5 * sd).min()
        high = np.exp(middle + (7 if self._is_wide(theta) else 4.5) * sd).max()
        spacings = SPACINGS[self.power] * min(1, self._widest_cell / SPACINGS[self.power][0])
        return list(map(_rounded, spacings * low)), list(map(_rounded, REACHES[self.power] * high))

    def _affordable(self, rules: list[Rule]) -> list[Rule]:
        """Return the first of these rules, and those of the others that are not too large."""
        most = min(MOST_BYTES, usable_memory() / 20)
        return rules[:1] + [rule for rule in rules[1:] if grid_bytes(self.distinct, rule) < most]

    def _cheapest(self, model: Description, theta: Draws, tried: Draws, error: float) -> Rule:
        """Return the cheapest rule for the range of `theta` that has about this error over the draws `tried`.

        The padded forms do not sample with theirs, so it is rougher.
        """
        if model.form.padded:
            error = 4 * error
        spacings, reaches = self._candidates(theta)

        @cache
        def on_grid(spacing: float, reach: float) -> Array:
            return log_likelihood(self.likelihood(model, {"spacing": spacing, "reach": reach}), tried)

        rule = {"spacing": spacings[0], "reach": reaches[0]}
        if self._is_wide(theta):
            rule = self._endless_if_cheap(rule)
        if rule["reach"] < ENDLESS_REACH:
            rule = self._shortest_reach([rule | {"reach": reach} for reach in reaches], on_grid, error / 2)
        given = self.setup.config.space.spacing
        if given != "auto" and not model.form.padded:
            return rule | {"spacing": given}
        return self._widest_spacing([rule | {"spacing": spacing} for spacing in spacings], on_grid, error)

    def _shortest_reach(self, rules: list[Rule], on_grid: OnGrid, error: float) -> Rule:
        """Return the first of these rules that a longer reach changes by less than this, or the last affordable."""
        for rule in self._affordable(rules):
            if error_sd(on_grid(**rule), on_grid(rule["spacing"], self.finer(rule)["reach"])) < error:
                break
        return rule

    def _widest_spacing(self, rules: list[Rule], on_grid: OnGrid, error: float) -> Rule:
        """Return the first of these rules that finer cells change by less than this, or the last affordable."""
        *others, finest = self._affordable(rules)
        fine = np.inf  # the spacing that they are judged against, which serves for as long as it is much finer
        for rule in others:
            if self._width(rule["spacing"]) < 1.5 * fine:
                fine = self.finer(rule)["spacing"]
            if error_sd(on_grid(**rule), on_grid(fine, rule["reach"])) < error:
                return rule
        return finest
