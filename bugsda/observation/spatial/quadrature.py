"""Choosing the grid of activity centres: the width of its cells, and how far from a trap or a capture it reaches."""

import numpy as np

from bugsda.draws import Draws
from bugsda.machine import usable_memory
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Rule
from bugsda.model.quadrature import Quadrature
from bugsda.observation.spatial.likelihood import grid_bytes
from bugsda.observation.spatial.trials import Trials
from bugsda.planning.quadrature import quadrature_error

# In sigmas, by the kernel's power.
SPACINGS = {1: 0.7 * 0.88 ** np.arange(16), 2: 0.9 * 0.88 ** np.arange(16)}
REACHES = {1: 6.5 * 1.17 ** np.arange(12), 2: 3.6 * 1.14 ** np.arange(12)}
MOST_BYTES = 3e8  # by `grid_bytes`, beyond which `auto` refines no further
TRIED_DRAWS = 20
MOST_RANGE = 3  # the factor by which a draw's sigma may differ from the median, and still count


def _rounded(metres: float) -> float:
    return float(f"{metres:.3g}")


class Grid(Quadrature):
    is_used = by_quantiles = True
    tolerance, checked_draws, most_draws = 0.05, 50, 500

    def __init__(self, trials: Trials) -> None:
        self.trials, self.setup, self.power = trials, trials.setup, trials.setup.kernel.power

    @property
    def rough(self) -> Rule:
        sigma = self.setup.pilot_sigma
        return {"spacing": SPACINGS[self.power][1] * sigma, "reach": 2.2 * REACHES[self.power][0] * sigma}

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

    def choose(self, approximation: Approximation) -> Rule:
        settled = approximation.model.config.settled
        if "spacing" in settled:
            return {name: settled[name] for name in ("spacing", "reach")}
        return self.suited(approximation.model, approximation.sample(TRIED_DRAWS, width=1.3), self.tolerance / 2)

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
