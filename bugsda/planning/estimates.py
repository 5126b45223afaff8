"""The effects, survival and N under a normal approximation, and how far they change from one to another."""

import math
from dataclasses import dataclass

import numpy as np

from bugsda.arrays import nudges
from bugsda.draws import Draws
from bugsda.formulas.design import INTERCEPT
from bugsda.model import Description, Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.model.priors import COEFFICIENT, Prior
from bugsda.planning.catches import Catches
from bugsda.planning.ceiling import missed_at

MOST_SHIFT = 0.5  # in SDs
STEP = 1e-3
LEAST_SURVIVAL_SD = 0.03  # added to its own, since a survival near 1 has a tiny SD that any prior changes
SHARES = "proportion"  # the name of the widest log odds between two categories, taken as a coefficient
SHARES_PRIOR = Prior("normal", (0, 1.8), COEFFICIENT)  # under a flat Dirichlet, a log odds has an SD of 1.8


@dataclass
class Estimate:
    """The centre and SD of an effect."""

    mean: float
    sd: float

    def __str__(self) -> str:
        decimals = max(0, 1 - math.floor(math.log10(self.sd)))
        return f"{self.mean:.{decimals}f} (SD {self.sd:.2g})"


class LogN(Estimate):
    """The centre and SD of log(N), which are shown as those of N."""

    def __str__(self) -> str:
        N = math.exp(self.mean)
        return f"{N:,.0f} (SD {N * self.sd:,.0f})"


class Survival(Estimate):
    """The centre and SD of a chance of surviving. The SD is not shown, since it has LEAST_SURVIVAL_SD added."""

    def __str__(self) -> str:
        return f"{self.mean:.2f}"


@dataclass
class Coefficient(Estimate):
    """The centre and SD of a coefficient, with its prior."""

    prior: Prior


Estimates = dict[str, Estimate]  # by the names that messages give them


def effect_names(model: Description) -> list[str]:
    """Return the names of the coefficients that compare one thing with another."""
    baselines = set()
    for label in model.individuals.x_labels:
        baselines |= {f"mean[{label}]", f"mean[{label}:baseline]"}
    coefficients = []
    for block in model.parameters.blocks.values():
        if block.kind == "linear":
            coefficients += block.names
    return [name for name in coefficients if not name.endswith(f"[{INTERCEPT}]") and name not in baselines]


def _about_the_mode(approximation: Approximation) -> Draws:
    """Return the mode, and then a small step from it along each coordinate, from which the delta method gives SDs."""
    return approximation.theta(nudges(len(approximation.centre), STEP))


def estimate_coefficients(approximation: Approximation) -> dict[str, Coefficient]:
    """Return each coefficient by its name. Survival's are for the interval that their priors are for."""
    theta = _about_the_mode(approximation)
    coefficients = {}
    for node, block in approximation.model.parameters.blocks.items():
        if block.kind == "linear":
            values = block.as_in_priors(theta[node])
            sds = np.linalg.norm(values[1:] - values[0], axis=0) / STEP
            for name, mean, sd, prior in zip(block.names, values[0], sds, block.priors, strict=True):
                coefficients[name] = Coefficient(mean, sd, prior)
    if Node.SHARE_SLOPE in theta:  # the shares are those coefficients' intercept
        log_odds = np.log(theta[Node.SHARE].max(axis=1) / theta[Node.SHARE].min(axis=1))
        sd = float(np.linalg.norm(log_odds[1:] - log_odds[0])) / STEP
        coefficients[SHARES] = Coefficient(log_odds[0], sd, SHARES_PRIOR)
    return coefficients


def _label(model: Description, name: str) -> str:
    """Return the coefficient's name, with the interval if it is not estimated for one unit of time."""
    node, _, _ = name.partition("[")
    block = model.parameters.blocks.get(node)
    if block and block.per_interval and not block.per_interval.is_per_unit[block.names.index(name)]:
        return f"{name} per {block.per_interval.interval:.3g}"
    return name


def _beta_over_a(approximation: Approximation, likelihood: Likelihood, a_prior: Prior | None) -> Estimates:
    """Return the DCM's beta with a integrated out, or nothing if that would take too long."""
    catches = Catches(approximation, likelihood)
    if not catches.affordable:
        return {}
    parameters = approximation.model.parameters
    over_a = catches.fit(a_prior or parameters.blocks[Node.A].priors[0])
    at_mode = catches.at(approximation.mode[Node.A][0])
    whole_variance = (approximation.root[parameters.positions[Node.BETA]] ** 2).sum(axis=1)
    estimates = {}
    for j, name in enumerate(parameters.blocks[Node.BETA].names):
        from_detection = max(whole_variance[j] - at_mode.covariance[0, j, j], 0)  # which `catches` holds fixed
        estimates[name] = Estimate(over_a.mean[j], np.sqrt(over_a.variance[j] + from_detection))
    return estimates


def estimate_N(approximation: Approximation, likelihood: Likelihood) -> Estimates:
    """Return log(N), whose variance has the parameters' part and the Poisson part of the animals never caught."""
    missed = missed_at(likelihood, _about_the_mode(approximation))
    N = approximation.model.study.n + missed[0]
    slopes = (missed[1:] - missed[0]) / STEP
    variance = (slopes**2).sum() + missed[0] + 1
    return {"N": LogN(math.log(N), math.sqrt(variance) / N)}


def estimate_effects_and_N(
    approximation: Approximation, likelihood: Likelihood, a_prior: Prior | None = None
) -> Estimates:
    """Return each effect and log(N). Under the DCM, `a_prior` takes the place of the model's own prior on a."""
    model = approximation.model
    coefficients = estimate_coefficients(approximation)
    effects: Estimates = {_label(model, name): coefficients[name] for name in effect_names(model)}
    if model.abundance.dcm:
        beta = _beta_over_a(approximation, likelihood, a_prior)
        effects |= {name: estimate for name, estimate in beta.items() if name in effects}
    return effects | estimate_N(approximation, likelihood)


def estimate_survival(model: Model, approximation: Approximation) -> Estimates:
    """Return each chance of surviving a typical interval. A closed model has none."""
    chances = model.observation.survival_chances(approximation.sample(200))
    return {name: Survival(draws.mean(), math.hypot(draws.std(), LEAST_SURVIVAL_SD)) for name, draws in chances.items()}


@dataclass
class Change:
    """One quantity's estimate under the model's priors, and under others."""

    name: str
    before: Estimate
    after: Estimate

    def size(self, most_widening: float) -> float:
        """Return the change in the centre or in the SD, over the most that is allowed. Above 1 is material."""
        shift = abs(self.after.mean - self.before.mean) / self.before.sd
        log_widening = abs(np.log(self.after.sd / self.before.sd))
        return max(shift / MOST_SHIFT, log_widening / math.log(most_widening))

    def __str__(self) -> str:
        if self.after.sd > 5 * self.before.sd and self.after.sd > 2:
            return f"{self.name} would have no useful bound"
        return f"{self.name} would be about {self.after} in place of {self.before}"


def material_change(before: Estimates, after: Estimates, most_widening: float) -> Change | None:
    """Return the largest change, if it is material."""
    changes = (Change(name, before[name], after[name]) for name in before)
    largest = max(changes, key=lambda change: np.nan_to_num(change.size(most_widening)))
    return largest if largest.size(most_widening) > 1 else None
