"""The finding on the fit of the individual covariates, with advice that this study and config can follow."""

import numpy as np

from bugsda.draws import Draws, thinned
from bugsda.errors import as_yaml
from bugsda.formulas.syntax import in_formula
from bugsda.model import Description
from bugsda.model.nodes import Node
from bugsda.model.review import Finding
from bugsda.observation.histories.checks.replicates import Replicates
from bugsda.observation.histories.checks.statistics import Departure, WorstCheck
from bugsda.results.misfit import POOR_FIT, can_add

MOST_NEGATIVE = 0.05  # the share of the fitted animals that may lie below 0, in a covariate whose records do not
SHAPES = ("skew", "tails")  # the kinds of `Departure` that fault a distribution's family


def _negative_shares(model: Description, theta: Draws) -> dict[str, float]:
    """Return, for each normal covariate whose records are all positive, the share of the fitted animals below 0."""
    individuals = model.individuals
    if not individuals.continuous:
        return {}
    from scipy.special import ndtr

    theta = thinned(theta, 200)
    setting = individuals.settings.of_stratum
    weight = individuals.shares(theta)[:, setting] * theta[Node.PI][..., None]  # (draws, strata, combinations)
    means = individuals.means(theta).reshape(len(weight), len(individuals.settings), len(individuals.combinations), -1)
    below = ndtr(-means / theta[Node.X_SD][:, None, None])[:, setting]  # as weight, by continuous covariate
    shares = np.median((below * weight[..., None]).sum(axis=(1, 2)), axis=0)
    return {
        name: share
        for (name, x), share in zip(individuals.continuous.items(), shares, strict=True)
        if name not in individuals.logged and np.nanmin(x) > 0
    }


def _write_individuals(model: Description, **keys: str | list[str]) -> str:
    """Return the advice to set these keys. It gives the whole section, which can replace the one in the config."""
    section = model.config.individuals.model_dump(exclude_defaults=True) | keys
    entries = ", ".join(f"{key}: {as_yaml(value)}" for key, value in section.items())
    return f"Write individuals: {{{entries}}}."


def _advice_without_a_term(model: Description) -> str:
    advice = "Name the column of the strata that explains it in individuals.formula"
    by_stratum = " * ".join(f"factor({in_formula(column)})" for column in model.config.data.stratum)
    if can_add(model, "individuals", by_stratum):
        return f"{advice}, or {by_stratum} for each stratum's own."
    return f"{advice}."


def _advice_to_add_a_term(model: Description, departure: Departure) -> str:
    term = f"{departure.term} * {in_formula(departure.within)}" if departure.within else departure.term
    if not can_add(model, "individuals", term):
        return "Look for a term that individuals.formula lacks."
    formula = model.config.individuals.formula
    return _write_individuals(model, formula=term if formula in ("1", departure.term) else f"{formula} + {term}")


def _differs(model: Description, departure: Departure, check: WorstCheck) -> str:
    """Return the fault of a covariate that differs among the strata."""
    subject = f"'{departure.measure}'"
    if departure.kind == "spread":
        subject = f"The spread of {subject}"
        advice = (
            f"The model has one SD. Cut it into classes and use those, with {departure.term} in individuals.formula."
        )
    elif departure.term:
        advice = _advice_to_add_a_term(model, departure)
    else:
        advice = _advice_without_a_term(model)
    return (
        f"{subject} differs {departure.where} more than the model allows (p = {check.p:.3f}). "
        f"Where it affects detection, that biases the comparison of abundance. {advice}"
    )


def _misshapen(model: Description, name: str, check: WorstCheck | None, negative: float) -> str:
    """Return the fault of a covariate whose distribution has the wrong shape. `negative` is its share below 0."""
    individuals = model.individuals
    lognormal = model.config.individuals.lognormal
    family = "lognormal" if name in individuals.logged else "normal"
    skew = check.scores.get(Departure(name, "skew"), 0) if check else 0
    is_positive = np.nanmin(individuals.continuous[name]) > 0
    if family == "normal" and is_positive and (skew > 2 or negative > MOST_NEGATIVE):
        advice = _write_individuals(model, lognormal=[*lognormal, name])
    elif name in lognormal and skew < -2:
        advice = "Try it without individuals.lognormal."
    else:
        advice = (
            "Look for mistyped values. If it mixes groups such as young and adults, name their column in "
            "individuals.covariates; or cut it into classes, and use those."
        )
    below = f" {negative:.0%} of the fitted animals have a value below 0." if negative > 0.01 else ""
    return f"'{name}' is not {family}, which the estimate of the animals never caught rests on.{below} {advice}"


def _failed_parts(model: Description, check: WorstCheck, negative: dict[str, float]) -> dict[tuple[str, str], str]:
    """Return the faults behind a failed check: each covariate's clearest "difference" among strata, and its "shape"."""
    faults = {}
    for name in dict.fromkeys(departure.measure for departure in check.failing):
        own = [departure for departure in check.failing if departure.measure == name]
        differences = [departure for departure in own if departure.kind not in SHAPES]
        if differences:
            faults[name, "difference"] = _differs(model, differences[0], check)
        has_wrong_shape = len(differences) < len(own)
        if has_wrong_shape and own[0].kind != "spread":  # unequal spreads make heavy tails, which no family would cure
            faults[name, "shape"] = _misshapen(model, name, check, negative.get(name, 0))
    return faults


def covariates_fit(model: Description, theta: Draws, replicates: Replicates | None) -> Finding:
    if not model.individuals:
        return Finding("covariates", "not tested", "The model has no individual covariates.")
    check = replicates.covariates if replicates else None
    negative = _negative_shares(model, theta)
    faults = _failed_parts(model, check, negative) if check and check.p < POOR_FIT / 2 else {}
    for name, share in negative.items():
        if share > MOST_NEGATIVE:
            faults[name, "shape"] = _misshapen(model, name, check, share)
    if faults:
        return Finding("covariates", "no", " ".join(faults.values()))
    if not check:
        text = "Categories are tested among two or more strata, with N under 5 million."
        return Finding("covariates", "not tested", text)
    text = f"Bayesian p = {check.p:.3f} for their differences among strata and the shape of their distributions."
    return Finding("covariates", "yes", text)
