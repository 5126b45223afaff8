"""Choosing the grid of activity centres: the width of its cells, and how far from a trap or a capture it reaches."""

from functools import partial

import numpy as np

from bugsda.draws import Draws, select_draws
from bugsda.machine import usable_memory
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Rule
from bugsda.model.nodes import Node
from bugsda.model.quadrature import Quadrature
from bugsda.observation.spatial.likelihood import SpatialLikelihood, grid_bytes
from bugsda.observation.spatial.trials import Trials
from bugsda.planning.laplace import approximate
from bugsda.planning.quadrature import quadrature_error

# In sigmas, by the kernel's power.
SPACINGS = {1: 0.5 * 0.87 ** np.arange(14), 2: 0.8 * 0.87 ** np.arange(14)}
REACHES = {1: 14 * 1.25 ** np.arange(8), 2: 5.2 * 1.2 ** np.arange(8)}
MOST_BYTES = 3e8  # by `grid_bytes`, beyond which `auto` refines no further
TRIED_DRAWS = 12
THINNED_FROM = 30_000  # cells, over all the integrals' windows
DRAWS_EACH, WIDENING = 7, 2  # thinning suits so many draws for each coefficient, spread so many times as widely
MOST_RANGE = 3  # the factor by which a draw's sigma may differ from the median, and still count


def _rounded(metres: float) -> float:
    return float(f"{metres:.3g}")


class Grid(Quadrature):
    is_used = by_quantiles = True
    tolerance, checked_draws, most_draws = 0.05, 20, 500

    def __init__(self, trials: Trials) -> None:
        self.trials, self.setup, self.power = trials, trials.setup, trials.setup.kernel.power
        self._approximation: Approximation | None = None
        self._thinned: SpatialLikelihood | None = None

    @property
    def rough(self) -> Rule:
        sigma = self.setup.pilot_sigma
        return {"spacing": 0.8 * sigma, "reach": 1.5 * REACHES[self.power][0] * sigma}

    def finer(self, rule: Rule) -> Rule:
        return {"spacing": min(rule["spacing"], self._mask_side(rule)) / 2.1, "reach": 1.5 * rule["reach"]}

    def _mask_side(self, rule: Rule) -> float:
        """The width that a mask's cells are split to, which can be well under the rule's."""
        sides = [
            h.side / np.ceil(h.side / rule["spacing"]) for h in self.setup.space.habitats if h.side > rule["spacing"]
        ]
        return 1.05 * min(sides, default=np.inf)

    def least_sigma(self, theta: Draws) -> float:
        return float(np.median(self.setup.scale.sigma(theta), axis=0).min())

    def fault(self, rule: Rule, theta: Draws) -> str:
        spacing, sigma = min(rule["spacing"], self._mask_side(rule) / 1.05), self.least_sigma(theta)
        return f"The grid's cells, of {spacing:g} m, are wider than sigma, {sigma:.3g} m." * bool(spacing > sigma)

    def cure(self, rule: Rule, theta: Draws) -> str:
        spacing = min(rule["spacing"], self.least_sigma(theta)) / 2
        return f"Set space.spacing to {spacing:.2g}{' or to auto' * (self.setup.config.space.spacing != 'auto')}"

    def likelihood(self, model: Model, rule: Rule) -> SpatialLikelihood:
        """The thinned one is kept, since planning and the checks each ask for it."""
        if not rule.get("thinned"):
            return SpatialLikelihood(model, rule, self.trials)
        if not (self._thinned and self._thinned.model is model and self._thinned.rule == rule):
            self._thinned = SpatialLikelihood(model, rule, self.trials, partial(self._wide_draws, model))
        return self._thinned

    def _wide_draws(self, model: Model) -> Draws:
        """That thinned windows must suit. A finished run finds the same ones again."""
        self._approximation = self._approximation or approximate(model)
        theta = self._approximation.sample(TRIED_DRAWS + DRAWS_EACH * min(model.parameters.observation_size + 1, 12))
        theta = select_draws(theta, slice(TRIED_DRAWS, None))  # the first are those that it is tried on
        linear = theta.keys() & {*model.observation.regressions, *map(Node.effects, model.observation.groupings)}
        return theta | {
            node: theta[node] + (WIDENING - 1) * (theta[node] - theta[node].mean(axis=0)) for node in linear
        }

    def choose(self, approximation: Approximation) -> Rule:
        model, settled, self._approximation = approximation.model, approximation.model.config.settled, approximation
        if "spacing" in settled:
            return {name: settled[name] for name in ("spacing", "reach")}
        theta = approximation.sample(TRIED_DRAWS, width=1.3)
        whole = self.likelihood(model, rule := self.suited(model, theta, self.tolerance / 2))
        if model.form.padded or sum(len(own.pairs[1]) for own in whole.fields if own.field.integrals) < THINNED_FROM:
            return rule
        thinned = self.likelihood(model, rule | {"thinned": 1})
        thinned.whole_fields = whole.whole_fields
        return thinned.rule if quadrature_error(thinned, whole, theta) < self.tolerance / 3 else rule

    def suited(self, model: Model, theta: Draws, error: float) -> Rule:
        """The cheapest rule with about this error over these draws. The padded forms do not sample with theirs."""
        sigma, given = self.setup.scale.sigma(theta), "auto" if model.form.padded else self.setup.config.space.spacing
        middle = np.median(sigma, axis=0)
        low, high = middle.min(), min(np.quantile(sigma, 0.75, axis=0).max(), MOST_RANGE * middle.max())
        spacings, reaches = ([*map(_rounded, steps[self.power] * s)] for steps, s in ((SPACINGS, low), (REACHES, high)))
        most, error = min(MOST_BYTES, usable_memory() / 20), error * (1 + 3 * model.form.padded)

        def first_good(others: Rule, axis: str, values: list[float], error: float) -> Rule:
            rules = [others | {axis: value} for value in values]
            rules = rules[:1] + [rule for rule in rules[1:] if grid_bytes(self.trials, rule) < most]
            for rule in rules[:-1]:
                finer = rule | {axis: self.finer(rule)[axis]}
                if quadrature_error(model.likelihood(rule), model.likelihood(finer), theta) < error:
                    return rule
            return rules[-1]

        rule = first_good({"spacing": spacings[0]}, "reach", reaches, error / 2)
        return first_good(rule, "spacing", spacings if given == "auto" else [given], error)
