"""Whether a prior that was meant to be vague decides an effect or N, and what to do about it.

The model is approximated again with that prior relaxed. No draws are needed, so `check` can tell before a fit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import nudges
from bugsda.errors import InputError, as_yaml
from bugsda.formulas.design import INTERCEPT
from bugsda.model import Description, Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.model.parameters import Block
from bugsda.model.priors import COEFFICIENT, CV_PRIOR, PROBABILITY, Prior
from bugsda.planning.catches import Catches
from bugsda.planning.centring import FarTerms
from bugsda.planning.laplace import approximate

MOST_SHIFT = 0.5  # in SDs
MOST_WIDENING = 1.2
MOST_WIDENING_BY_CV = 1.3  # higher, since the prior on the CV errs on the wide side
MOST_WIDENING_BY_UNIT = 1.5  # higher, since the two approximations are made on different scales
LOOSE_N = 0.3  # the SD of log(N)
STEP = 1e-3
# In place of U(0, 1). Near 0 it is almost flat on the logit scale, where U(0, 1) is worth one more recapture.
LOOSER_CHANCE = Prior("beta", (0.1, 0.5), PROBABILITY)
LEAST_SURVIVAL_SD = 0.03  # added to its own, since a survival near 1 has a tiny SD that any prior changes
SHARES = "proportion"  # under a flat Dirichlet, a log odds has an SD of 1.8

Moments = dict[str, tuple[float, float]]  # each effect's centre and SD, and those of log(N)


def effect_names(model: Description) -> list[str]:
    """The coefficients that compare one thing with another."""
    individuals = model.individuals
    baselines = {f"mean[{label}{end}]" for label in individuals.x_labels for end in ("", ":baseline")}
    linear = (name for block in model.parameters.blocks.values() if block.kind == "linear" for name in block.names)
    return [name for name in linear if not name.endswith(f"[{INTERCEPT}]") and name not in baselines]


def _coefficients(approximation: Approximation) -> dict[str, tuple[float, float, Prior]]:
    """Each one's centre, SD and prior. Survival's are for the interval that their priors are for."""
    theta = approximation.theta(nudges(len(approximation.centre), STEP))
    found: dict[str, tuple[float, float, Prior]] = {}
    for node, block in approximation.model.parameters.blocks.items():
        if block.kind == "linear":
            values = block.as_in_priors(theta[node])
            sds = np.linalg.norm(values[1:] - values[0], axis=0) / STEP
            found |= dict(zip(block.names, zip(values[0], sds, block.priors, strict=True), strict=True))
    if Node.SHARE_SLOPE in theta:  # the shares are those coefficients' intercept
        odds = np.log(theta[Node.SHARE].max(axis=1) / theta[Node.SHARE].min(axis=1))
        found[SHARES] = (
            odds[0],
            float(np.linalg.norm(odds[1:] - odds[0])) / STEP,
            Prior("normal", (0, 1.8), COEFFICIENT),
        )
    return found


def _label(model: Description, name: str) -> str:
    """The coefficient's name, with the interval if `_coefficients` does not give it for one unit of time."""
    block = model.parameters.blocks.get(name.partition("[")[0])
    if block and block.per_interval and not block.per_interval.is_per_unit[block.names.index(name)]:
        return f"{name} per {block.per_interval.interval:.3g}"
    return name


def _survival_moments(model: Model, approximation: Approximation) -> Moments:
    chances = model.observation.survival_chances(approximation.sample(200))
    return {name: (draws.mean(), math.hypot(draws.std(), LEAST_SURVIVAL_SD)) for name, draws in chances.items()}


def _moments(approximation: Approximation, likelihood: Likelihood, a_prior: Prior | None = None) -> Moments:
    model = approximation.model
    coefficients = _coefficients(approximation)
    moments = {_label(model, name): coefficients[name][:2] for name in effect_names(model)}
    if model.abundance.dcm and (catches := Catches(approximation, likelihood)).affordable:
        fit = catches.fit(a_prior or model.parameters.blocks[Node.A].priors[0])
        at_mode = catches.at(approximation.mode[Node.A][0])
        whole = (approximation.root[model.parameters.positions[Node.BETA]] ** 2).sum(axis=1)
        for j, name in enumerate(model.parameters.blocks[Node.BETA].names):
            if name in moments:  # with what the uncertainty in detection adds
                variance = fit.variance[j] + max(whole[j] - at_mode.covariance[0, j, j], 0)
                moments[name] = fit.mean[j], np.sqrt(variance)
    sizes, detected = likelihood.expected_sizes(approximation.theta(nudges(len(approximation.centre), STEP)))
    missed = (sizes * (1 - detected)).sum(axis=1)
    N = model.study.n + missed[0]
    return moments | {"N": (math.log(N), math.sqrt((((missed[1:] - missed[0]) / STEP) ** 2).sum() + missed[0] + 1) / N)}


@dataclass
class Change:
    name: str
    before: tuple[float, float]
    after: tuple[float, float]

    def size(self, widening: float) -> float:
        """Above 1 is material."""
        (mean, sd), (new_mean, new_sd) = self.before, self.after
        return max(abs(new_mean - mean) / sd / MOST_SHIFT, abs(np.log(new_sd / sd)) / math.log(widening))

    def __str__(self) -> str:
        def shown(mean: float, sd: float) -> str:
            if self.name == "N":
                return f"{math.exp(mean):,.0f} (SD {math.exp(mean) * sd:,.0f})"
            return f"{mean:.{max(0, 1 - math.floor(math.log10(sd)))}f} (SD {sd:.2g})"

        if self.name.startswith("survival "):
            return f"{self.name} would be about {self.after[0]:.2f} in place of {self.before[0]:.2f}"
        if self.after[1] > 5 * self.before[1] and self.after[1] > 2:
            return f"{self.name} would have no useful bound"
        return f"{self.name} would be about {shown(*self.after)} in place of {shown(*self.before)}"


def _material(before: Moments, after: Moments, widening: float) -> Change | None:
    changes = (Change(name, before[name], after[name]) for name in before)
    worst = max(changes, key=lambda change: np.nan_to_num(change.size(widening)))
    return worst if worst.size(widening) > 1 else None


def _cure(model: Model, name: str, prior: Prior, sd: float, free_sd: float, loose_N: bool) -> str:
    """`free_sd` is the coefficient's SD when only the data inform it, and `loose_N` whether they say little of N."""
    far = FarTerms.of(model, name)
    formula = far.encoder.formula
    if terms := [f"{new.source({})} for {old.source({})}" for old, new in far.rewritten.items()]:
        return f"In {formula.key}, write {' and '.join(terms)}."
    if loose_N:
        return f"The data say little about N. {model.observation.bound.cure}"
    is_level = name.endswith(f"[{INTERCEPT}]") or not formula.intercept
    per = (prior.written or prior).per_text
    if free_sd > min(prior.centre_and_spread[1] / (1 if is_level else 3), 2 * sd):
        return (
            f"The data say little about {name}: simplify {formula.key}, or give it a prior from what else is known, "
            f"as in priors: {{{as_yaml(name)}: {as_yaml('normal(0, 1.5)' + per)}}}."
        )
    units = "The units of the offset put it far from 0. " * bool(formula.offsets and is_level)
    key = name if formula.intercept else name.partition("[")[0]
    return f"{units}Widen it: priors: {{{as_yaml(key)}: {as_yaml('normal(0, 1000)' + per)}}}."


def _vague_coefficients(approximation: Approximation) -> dict[str, tuple[float, float, Prior]]:
    model, found = approximation.model, _coefficients(approximation)
    individuals = model.individuals
    vague = {name for name, (_, _, prior) in found.items() if prior.is_vague and not name.startswith("mean")}
    if individuals.continuous:  # their priors are on the covariates' own scales
        scales = np.repeat(np.nanstd(individuals.x, axis=0), len(individuals.mean_terms) + 1)
        names = model.parameters.blocks[Node.X_MEAN].names
        vague |= {name for name, s in zip(names, scales, strict=True) if found[name][2].centre_and_spread[1] > 5 * s}
    for node in model.regressions:
        # No prior, however narrow, is likely to have been meant for a level far outside the data.
        vague |= {f"{node}[{column}]" for column in FarTerms.of(model, node).far_intercepts()}
    # Where a rare category is never caught, its wide interval says so itself, and nothing else is moved.
    odds = {name for name in found if name.startswith("log_odds")}
    vague = vague | {SHARES} if odds and FarTerms.of(model, SHARES).rewritten else vague - odds
    vague -= {f"beta[{INTERCEPT}]"} if model.abundance.free else set()
    return {name: entry for name, entry in found.items() if name in vague}


def _of_coefficients(model: Model, approximation: Approximation, likelihood: Likelihood) -> str | None:
    vague = _vague_coefficients(approximation)

    def pull(mean: float, sd: float, prior: Prior) -> float:
        """About how many SDs the prior can move anything, and the share of the precision that it gives."""
        centre, spread = prior.centre_and_spread
        return (abs(mean - centre) + sd) * sd / spread**2

    if sum(pull(*entry) for entry in vague.values()) < 0.15:
        return None
    before = _moments(approximation, likelihood)
    try:
        relaxed = approximate(replace(model, parameters=model.parameters.relaxed(set(vague))), near=approximation)
        after = _moments(relaxed, likelihood)
    except (InputError, np.linalg.LinAlgError):  # with no prior to hold it, the search ran off
        relaxed, after, change = approximation, before, None
    else:
        if (change := _material(before, after, MOST_WIDENING)) is None:
            return None
    free = _coefficients(relaxed)
    name = max(vague, key=lambda name: pull(*free[name][:2], vague[name][2]))
    without = f": without it, {change}" if change else ""
    if name == SHARES:  # their log odds in the year 0 are too far out for the approximation to reach
        without = ": it holds the trend in the categories' odds near 0"
    prior = vague[name][2]
    cure = _cure(model, name, prior, vague[name][1], free[name][1] if change else math.inf, after["N"][1] > LOOSE_N)
    return (
        f"The prior {name} ~ {'Dirichlet(1, ..., 1)' if name == SHARES else prior} decides the answer{without}. {cure}"
    )


def _of_unit(model: Model, approximation: Approximation, likelihood: Likelihood) -> str | None:
    """Whether survival or N would differ if the typical interval were the unit of time."""
    if not (other := model.observation.in_typical_unit(approximation)):
        return None
    in_typical_unit = replace(model, observation=other.observation, parameters=other.parameters)
    try:
        typical = approximate(in_typical_unit)
    except (InputError, np.linalg.LinAlgError):
        return None
    before = _survival_moments(model, approximation) | {"N": _moments(approximation, likelihood)["N"]}
    after = _survival_moments(in_typical_unit, typical) | {
        "N": _moments(typical, in_typical_unit.likelihood(likelihood.rule))["N"]
    }
    if (change := _material(before, after, MOST_WIDENING_BY_UNIT)) is None:
        return None
    return f"{other.cause}. With that interval as the unit, {change}. {other.cure}"


def _of_chance(model: Model, approximation: Approximation, likelihood: Likelihood, block: Block) -> str | None:
    """Whether the uniform prior of a constant chance, such as p or phi, decides an effect, survival or N."""
    prior = block.priors[0]
    logit_sd = np.linalg.norm(approximation.root[model.parameters.positions[block.node]])
    if not prior.is_vague or logit_sd < 0.3:  # the looser prior can move nothing by more SDs than that
        return None
    try:
        parameters = model.parameters.with_blocks([replace(block, priors=[LOOSER_CHANCE])])
        looser = approximate(replace(model, parameters=parameters))
    except (InputError, np.linalg.LinAlgError):
        return None
    before, after = (_moments(each, likelihood) | _survival_moments(model, each) for each in (approximation, looser))
    if (change := _material(before, after, MOST_WIDENING)) is None:
        return None
    name = block.names[0]
    return (
        f"The data say so little about {name} that its prior, {prior}, decides the answer: under {LOOSER_CHANCE}, "
        f"{change}. Give it a prior from what else is known, as in priors: "
        f"{{{name}: {as_yaml('beta(2, 4)' + prior.per_text)}}} for a chance near a third."
    )


def _of_a(approximation: Approximation, likelihood: Likelihood) -> str | None:
    model = approximation.model
    if not model.abundance.dcm or not (prior := model.parameters.blocks[Node.A].priors[0]).is_vague:
        return None
    before, after = _moments(approximation, likelihood), _moments(approximation, likelihood, CV_PRIOR)
    if (change := _material(before, after, MOST_WIDENING_BY_CV)) is None:
        return None
    return (
        f"The prior a ~ {prior} holds the DCM near the Poisson model, which the data cannot overrule. With a prior on "
        f"the noise's coefficient of variation, {change}. Write priors: {{a: {CV_PRIOR}}}."
    )


def decisive_priors(model: Model, approximation: Approximation, likelihood: Likelihood, of_a: bool = True) -> list[str]:
    """A sentence or two for each prior that moves an effect or N, or its SD, materially."""
    with np.errstate(all="ignore"):
        if of_unit := _of_unit(model, approximation, likelihood):
            return [of_unit]  # the other tests would blame the data for what the unit does
        chances = approximation.model.parameters.constant_chances
        found = [_of_chance(model, approximation, likelihood, block) for block in chances]
        found.append(_of_coefficients(model, approximation, likelihood))
        if of_a:
            found.append(_of_a(approximation, likelihood))
    return list(filter(None, found))
