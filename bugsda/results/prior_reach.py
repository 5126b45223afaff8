"""The finding on priors: what the approximation found, and the long tails that only the draws show."""

from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.errors import as_yaml
from bugsda.formulas.design import INTERCEPT
from bugsda.model.parameters import Block
from bugsda.model.priors import Prior
from bugsda.model.review import Finding
from bugsda.planning.estimates import MOST_SHIFT, effect_names
from bugsda.planning.sensitivity import MOST_WIDENING
from bugsda.results.posterior import Posterior

MOST_CLASS_WIDENING = 1.5  # higher, since a hidden class lengthens N's tail a little in any mixture


class _Interval(NamedTuple):
    """A 95% interval, with the median."""

    low: float
    median: float
    high: float

    @classmethod
    def of(cls, draws: Array) -> "_Interval":
        return cls(*np.quantile(draws, [0.025, 0.5, 0.975]))

    @property
    def width(self) -> float:
        return self.high - self.low

    def text(self, style: str) -> str:
        return f"{self.low:{style}} to {self.high:{style}}"


def _most_moved(posterior: Posterior, kept: Array, most_widening: float) -> str | None:
    """Return in words the largest change to an effect or N in the draws that are kept, if it is material."""
    change = None
    largest = 1.0
    for name in [*effect_names(posterior.model), "N"]:
        draws = posterior.parameters[name]
        before = _Interval.of(draws)
        after = _Interval.of(draws[kept])
        slack = 3 if name == "N" else 1e-9  # a count's limits move in whole steps
        narrowing = (before.width + slack) / (after.width + slack)
        shift = (abs(after.median - before.median) - slack) / (draws.std() + 1e-9)
        size = max(narrowing / most_widening, shift / MOST_SHIFT)
        if size > largest:
            style = ",.0f" if name == "N" else ".3g"
            change = f"the interval of {name} would be {after.text(style)} in place of {before.text(style)}"
            largest = size
    return change


def _warning_of_sd(posterior: Posterior, name: str, prior: Prior, draws: Array) -> str | None:
    """Return a warning if an SD reaches the top of its vague prior, and a lower top would change the answer."""
    _, top = prior.support
    if not prior.is_vague or (draws > 0.9 * top).mean() < 0.01:
        return None
    lower_top = max(top / 2, np.quantile(draws, 0.1))
    change = _most_moved(posterior, draws <= lower_top, MOST_WIDENING)
    if change is None:
        return None
    return (
        f"{name} reaches the top of its prior, {prior}, and with a lower top {change}. Give it a prior "
        f"from what else is known, as in priors: {{{as_yaml(name)}: halfnormal(1)}}."
    )


def _warning_of_classes(posterior: Posterior, block: Block) -> str | None:
    """Return a warning if the draws in which a latent class is almost never caught change the answer."""
    prior = block.priors[0]
    if not prior.is_vague:
        return None
    _, spread = prior.centre_and_spread
    lowest_logit = posterior.theta[block.intercept_of][:, 0]
    is_catchable = lowest_logit >= min(-spread, np.quantile(lowest_logit, 0.9))
    change = _most_moved(posterior, is_catchable, MOST_CLASS_WIDENING)
    if change is None:
        return None
    name = f"{block.intercept_of}[{INTERCEPT}]"
    return (
        f"The data cannot rule out a class that is almost never caught, so the prior {name} ~ {prior} "
        f"decides how large it may be: without one, {change}. Use fewer classes, or a prior from what else is known, "
        f'as in priors: {{"{name}": "normal(-1, 1)"}}.'
    )


def priors(posterior: Posterior, decisive: list[str]) -> Finding:
    """Return the finding. `decisive` are the warnings that the approximation gave."""
    parameters = posterior.model.parameters
    warnings: list[str | None] = [*decisive]
    for node, block in parameters.blocks.items():
        if node.startswith("sigma"):
            for name, prior, draws in zip(block.names, block.priors, posterior.theta[node].T, strict=True):
                warnings.append(_warning_of_sd(posterior, name, prior, draws))
    warnings += [_warning_of_classes(posterior, block) for block in parameters.rising]
    if faults := [warning for warning in warnings if warning]:
        return Finding("priors", "no", " ".join(faults))
    return Finding("priors", "yes", "Relaxing them moves no effect, nor N, nor their SDs, materially.")
