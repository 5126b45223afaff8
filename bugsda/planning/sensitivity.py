"""Whether a prior that was meant to be vague decides an effect or N, and what to do about it.

The model is approximated again with that prior relaxed. No draws are needed, so `check` can tell before a fit.
"""

import math
from dataclasses import replace

import numpy as np

from bugsda.errors import InputError, as_yaml
from bugsda.formulas.design import INTERCEPT
from bugsda.model import Description, Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.model.parameters import Block
from bugsda.model.priors import CV_PRIOR, PROBABILITY, Prior
from bugsda.planning.centring import FarTerms
from bugsda.planning.estimates import (
    SHARES,
    Change,
    Coefficient,
    Estimate,
    estimate_coefficients,
    estimate_effects_and_N,
    estimate_N,
    estimate_survival,
    material_change,
)
from bugsda.planning.laplace import approximate

MOST_WIDENING = 1.2  # of an SD
MOST_WIDENING_BY_CV = 1.3  # higher, since the prior on the CV errs on the wide side
MOST_WIDENING_BY_UNIT = 1.5  # higher, since the two approximations are made on different scales
LEAST_PULL = 0.15  # of all the vague priors together, for the model to be approximated without them
LOOSE_N = 0.3  # the SD of log(N)
# In place of U(0, 1). Near 0 it is almost flat on the logit scale, where U(0, 1) is worth one more recapture.
LOOSER_CHANCE = Prior("beta", (0.1, 0.5), PROBABILITY)
SEARCH_RAN_OFF = (InputError, np.linalg.LinAlgError)  # as it can with no prior to hold it


def decisive_priors(model: Model, approximation: Approximation, likelihood: Likelihood, of_a: bool = True) -> list[str]:
    """Return a sentence or two for each prior that moves an effect or N, or its SD, materially."""
    with np.errstate(all="ignore"):
        if of_unit := _warning_of_unit(model, approximation, likelihood):
            return [of_unit]  # the other tests would blame the data for what the unit does
        chances = approximation.model.parameters.constant_chances
        warnings = [_warning_of_chance(model, approximation, likelihood, block) for block in chances]
        warnings.append(_warning_of_coefficients(model, approximation, likelihood))
        if of_a:
            warnings.append(_warning_of_a(approximation, likelihood))
    return [warning for warning in warnings if warning]


def _warning_of_unit(model: Model, approximation: Approximation, likelihood: Likelihood) -> str | None:
    """Return a warning if survival or N would differ with the typical interval as the unit of time."""
    other = model.observation.in_typical_unit(approximation)
    if not other:
        return None
    other_model = replace(model, observation=other.observation, parameters=other.parameters)
    try:
        typical = approximate(other_model)
    except SEARCH_RAN_OFF:
        return None
    before = estimate_survival(model, approximation) | estimate_N(approximation, likelihood)
    after = estimate_survival(other_model, typical) | estimate_N(typical, other_model.likelihood(likelihood.rule))
    change = material_change(before, after, MOST_WIDENING_BY_UNIT)
    if change is None:
        return None
    return f"{other.cause}. With that interval as the unit, {change}. {other.cure}"


def _warning_of_chance(model: Model, approximation: Approximation, likelihood: Likelihood, block: Block) -> str | None:
    """Return a warning if the uniform prior of a constant chance, as p or phi, decides an effect, survival or N."""
    prior = block.priors[0]
    logit_sd = np.linalg.norm(approximation.root[model.parameters.positions[block.node]])
    if not prior.is_vague or logit_sd < 0.3:  # the looser prior can move nothing by more SDs than that
        return None
    parameters = model.parameters.with_blocks([replace(block, priors=[LOOSER_CHANCE])])
    try:
        looser = approximate(replace(model, parameters=parameters))
    except SEARCH_RAN_OFF:
        return None
    before = estimate_effects_and_N(approximation, likelihood) | estimate_survival(model, approximation)
    after = estimate_effects_and_N(looser, likelihood) | estimate_survival(model, looser)
    change = material_change(before, after, MOST_WIDENING)
    if change is None:
        return None
    name = block.names[0]
    return (
        f"The data say so little about {name} that its prior, {prior}, decides the answer: under {LOOSER_CHANCE}, "
        f"{change}. Give it a prior from what else is known, as in priors: "
        f"{{{name}: {as_yaml('beta(2, 4)' + prior.per_text)}}} for a chance near a third."
    )


def _warning_of_a(approximation: Approximation, likelihood: Likelihood) -> str | None:
    """Return a warning if a prior on the noise's CV, in place of the DCM's vague one on a, would change an effect."""
    model = approximation.model
    if not model.abundance.dcm:
        return None
    prior = model.parameters.blocks[Node.A].priors[0]
    if not prior.is_vague:
        return None
    before = estimate_effects_and_N(approximation, likelihood)
    after = estimate_effects_and_N(approximation, likelihood, a_prior=CV_PRIOR)
    change = material_change(before, after, MOST_WIDENING_BY_CV)
    if change is None:
        return None
    return (
        f"The prior a ~ {prior} holds the DCM near the Poisson model, which the data cannot overrule. With a prior on "
        f"the noise's coefficient of variation, {change}. Write priors: {{a: {CV_PRIOR}}}."
    )


def _warning_of_coefficients(model: Model, approximation: Approximation, likelihood: Likelihood) -> str | None:
    """Return a warning if flat priors in place of the vague ones would change an effect or N, or leave no mode."""
    vague = _vague_coefficients(approximation)
    if sum(_pull(coefficient.prior, coefficient) for coefficient in vague.values()) < LEAST_PULL:
        return None
    before = estimate_effects_and_N(approximation, likelihood)
    try:
        relaxed = approximate(replace(model, parameters=model.parameters.relaxed(set(vague))), near=approximation)
        after = estimate_effects_and_N(relaxed, likelihood)
    except SEARCH_RAN_OFF:
        name = _most_pulled(vague, vague)
        cure = _cure(model, name, vague[name], free_sd=math.inf, log_N=before["N"])
        return f"{_blame(name, vague[name].prior, None)}. {cure}"

    change = material_change(before, after, MOST_WIDENING)
    if change is None:
        return None
    free = estimate_coefficients(relaxed)
    name = _most_pulled(vague, free)
    cure = _cure(model, name, vague[name], free_sd=free[name].sd, log_N=after["N"])
    return f"{_blame(name, vague[name].prior, change)}. {cure}"


def _vague_coefficients(approximation: Approximation) -> dict[str, Coefficient]:
    """Return the coefficients whose priors were not meant to inform them."""
    model = approximation.model
    coefficients = estimate_coefficients(approximation)
    vague = {name for name, own in coefficients.items() if own.prior.is_vague and not name.startswith("mean")}
    vague |= _vague_means(model)
    for node in model.regressions:
        # No prior, however narrow, is likely to have been meant for a level far outside the data.
        vague |= {f"{node}[{column}]" for column in FarTerms.of(model, node).far_intercepts()}
    log_odds = {name for name in coefficients if name.startswith("log_odds")}
    if log_odds and FarTerms.of(model, SHARES).rewritten:
        vague.add(SHARES)
    else:  # where a rare category is never caught, its wide interval says so itself, and nothing else is moved
        vague -= log_odds
    if model.abundance.free:
        vague.discard(f"beta[{INTERCEPT}]")
    return {name: own for name, own in coefficients.items() if name in vague}


def _vague_means(model: Description) -> set[str]:
    """Return the coefficients of the continuous covariates' means whose priors are wide on the covariate's scale."""
    individuals = model.individuals
    if not individuals.continuous:
        return set()
    block = model.parameters.blocks[Node.X_MEAN]
    scales = np.repeat(np.nanstd(individuals.x, axis=0), len(individuals.mean_terms) + 1)
    vague = set()
    for name, prior, scale in zip(block.names, block.priors, scales, strict=True):
        _, spread = prior.centre_and_spread
        if spread > 5 * scale:
            vague.add(name)
    return vague


def _pull(prior: Prior, estimate: Estimate) -> float:
    """Return about how many SDs the prior can move anything, plus the share of the precision that it gives."""
    centre, spread = prior.centre_and_spread
    return (abs(estimate.mean - centre) + estimate.sd) * estimate.sd / spread**2


def _most_pulled(vague: dict[str, Coefficient], estimates: dict[str, Coefficient]) -> str:
    """Return the name of the vague coefficient whose prior pulls hardest on its estimate."""
    return max(vague, key=lambda name: _pull(vague[name].prior, estimates[name]))


def _blame(name: str, prior: Prior, change: Change | None) -> str:
    if name == SHARES:  # their log odds in the year 0 are too far out for the approximation to reach
        return (
            f"The prior {name} ~ Dirichlet(1, ..., 1) decides the answer: "
            "it holds the trend in the categories' odds near 0"
        )
    if change is None:
        return f"The prior {name} ~ {prior} decides the answer"
    return f"The prior {name} ~ {prior} decides the answer: without it, {change}"


def _cure(model: Model, name: str, coefficient: Coefficient, free_sd: float, log_N: Estimate) -> str:
    """Return what to do about its prior. `free_sd` is its SD, and `log_N` the estimate, from the data alone."""
    far = FarTerms.of(model, name)
    formula = far.encoder.formula
    if far.rewritten:
        terms = [f"{new.source({})} for {old.source({})}" for old, new in far.rewritten.items()]
        return f"In {formula.key}, write {' and '.join(terms)}."
    if log_N.sd > LOOSE_N:
        return f"The data say little about N. {model.observation.bound.cure}"

    prior = coefficient.prior
    per = (prior.written or prior).per_text
    _, spread = prior.centre_and_spread
    is_level = name.endswith(f"[{INTERCEPT}]") or not formula.intercept
    useful_sd = spread if is_level else spread / 3
    if free_sd > min(useful_sd, 2 * coefficient.sd):
        return (
            f"The data say little about {name}: simplify {formula.key}, or give it a prior from what else is known, "
            f"as in priors: {{{as_yaml(name)}: {as_yaml('normal(0, 1.5)' + per)}}}."
        )

    node, _, _ = name.partition("[")
    key = name if formula.intercept else node
    widen = f"Widen it: priors: {{{as_yaml(key)}: {as_yaml('normal(0, 1000)' + per)}}}."
    if formula.offsets and is_level:
        return f"The units of the offset put it far from 0. {widen}"
    return widen
