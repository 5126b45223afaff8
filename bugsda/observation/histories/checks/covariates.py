"""The finding on the fit of the individual covariates, with advice that this study and config can follow."""

import numpy as np

from bugsda.draws import Draws, thinned
from bugsda.errors import as_yaml
from bugsda.formulas.syntax import in_formula
from bugsda.model import Description
from bugsda.model.nodes import Node
from bugsda.model.review import Finding
from bugsda.observation.histories.checks.replicates import Departure, Replicates, WorstCheck
from bugsda.results.misfit import POOR_FIT, can_add

MOST_NEGATIVE = 0.05


def _negative_shares(model: Description, theta: Draws) -> dict[str, float]:
    """For each normal covariate whose records are all positive, the share of the fitted animals below 0."""
    individuals, theta = model.individuals, thinned(theta, 200)
    if not individuals.continuous:
        return {}
    from scipy.special import ndtr

    weight = (individuals.shares(theta)[:, individuals.settings.of_stratum] * theta[Node.PI][..., None])[..., None]
    means = individuals.means(theta).reshape(len(weight), len(individuals.settings), len(individuals.combinations), -1)
    below = (ndtr(-means / theta[Node.X_SD][:, None, None])[:, individuals.settings.of_stratum] * weight).sum(
        axis=(1, 2)
    )
    found = zip(individuals.continuous.items(), np.median(below, axis=0), strict=True)
    return {name: share for (name, x), share in found if name not in individuals.logged and np.nanmin(x) > 0}


def _write_individuals(model: Description, **keys: str | list[str]) -> str:
    """The whole section, so that it can replace the one in the config."""
    section = model.config.individuals.model_dump(exclude_defaults=True) | keys
    return f"Write individuals: {{{', '.join(f'{key}: {as_yaml(value)}' for key, value in section.items())}}}."


def _differs(model: Description, departure: Departure, check: WorstCheck) -> str:
    name, term = departure.measure, departure.term
    if departure.kind == "spread":
        advice = f"The model has one SD. Cut it into classes and use those, with {term} in individuals.formula."
    elif not term:
        key = " * ".join(f"factor({in_formula(column)})" for column in model.config.data.stratum)
        own = f", or {key} for each stratum's own" * can_add(model, "individuals", key)
        advice = f"Name the column of the strata that explains it in individuals.formula{own}."
    else:
        formula = model.config.individuals.formula
        term = f"{term} * {in_formula(departure.within)}" if departure.within else term
        advice = _write_individuals(model, formula=term if formula in ("1", departure.term) else f"{formula} + {term}")
        advice = advice if can_add(model, "individuals", term) else "Look for a term that individuals.formula lacks."
    return (
        f"{'The spread of ' * (departure.kind == 'spread')}'{name}' differs {departure.where} more than the model "
        f"allows (p = {check.p:.3f}). Where it affects detection, that biases the comparison of abundance. {advice}"
    )


def _misshapen(model: Description, name: str, check: WorstCheck | None, negative: float) -> str:
    individuals, skew = model.individuals, check.scores.get(Departure(name, "skew"), 0) if check else 0
    family = "lognormal" if name in individuals.logged else "normal"
    below = f" {negative:.0%} of the fitted animals have a value below 0." * bool(negative > 0.01)
    if family == "normal" and np.nanmin(individuals.continuous[name]) > 0 and (skew > 2 or negative > MOST_NEGATIVE):
        advice = _write_individuals(model, lognormal=[*model.config.individuals.lognormal, name])
    elif name in model.config.individuals.lognormal and skew < -2:
        advice = "Try it without individuals.lognormal."
    else:
        advice = (
            "Look for mistyped values. If it mixes groups such as young and adults, name their column in "
            "individuals.covariates; or cut it into classes, and use those."
        )
    return f"'{name}' is not {family}, which the estimate of the animals never caught rests on.{below} {advice}"


def _covariate_faults(model: Description, check: WorstCheck, negative: dict[str, float]) -> dict[tuple[str, bool], str]:
    """For each covariate, its clearest difference among the strata, and (True) a wrong shape."""
    faults = {}
    for name in dict.fromkeys(departure.measure for departure in check.failing):
        own = [departure for departure in check.failing if departure.measure == name]
        shapes = [departure.kind for departure in own if departure.kind in ("skew", "tails")]
        differences = [departure for departure in own if departure.kind not in shapes]
        if differences:
            faults[name, False] = _differs(model, differences[0], check)
        if shapes and own[0].kind != "spread":  # unequal spreads make heavy tails, which no family would cure
            faults[name, True] = _misshapen(model, name, check, negative.get(name, 0))
    return faults


def covariates_fit(model: Description, theta: Draws, replicates: Replicates | None) -> Finding:
    if not model.individuals:
        return Finding("covariates", "not tested", "The model has no individual covariates.")
    check, negative = replicates.covariates if replicates else None, _negative_shares(model, theta)
    faults = _covariate_faults(model, check, negative) if check and check.p < POOR_FIT / 2 else {}
    faults |= {(name, True): _misshapen(model, name, check, x) for name, x in negative.items() if x > MOST_NEGATIVE}
    if faults:
        return Finding("covariates", "no", " ".join(faults.values()))
    if not check:
        return Finding(
            "covariates", "not tested", "Categories are tested among two or more strata, with N under 5 million."
        )
    text = f"Bayesian p = {check.p:.3f} for their differences among strata and the shape of their distributions."
    return Finding("covariates", "yes", text)
