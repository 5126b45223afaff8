"""The finding on the fit of abundance, with advice that this study and config can follow."""

from bugsda.errors import InputError
from bugsda.formulas.syntax import parse_formula
from bugsda.model import Description, Model
from bugsda.model.priors import CV_PRIOR
from bugsda.model.review import Check, Finding
from bugsda.results.checks import EmptyCheck, Outlier

POOR_FIT = 0.05
FURTHER = 0.01  # for the tests that share a finding with another, so that together they stay near 5%
ODD_STRATUM = 0.025
MOST_SHIFT = 1.0  # in SDs


def can_add(model: Description, section: str, term: str, key: str = "formula") -> bool:
    """Whether the formula lacks this term, and would take it without a refusal or a new warning."""
    text = getattr(getattr(model.config, section), key)
    old, new = (parse_formula(formula, section) for formula in (text, f"{text} + {term}"))
    if (old.terms, old.groups) == (new.terms, new.groups):
        return False
    try:
        wider = model.rebuilt(model.config.changed(**{section: {key: new.text}}, priors={}))
    except InputError:
        return False
    return set(wider.warnings) <= set(model.warnings)


def _overdispersed(model: Model) -> str:
    if model.abundance.dcm:
        cure = "" if model.parameters.prior_on_cv else f", or write priors: {{a: {CV_PRIOR}}}"
        return f"Look for a missing covariate{cure}."
    psi = "" if model.abundance.encoder.formula.intercept else " and abundance.psi: constrained"
    return f"Try the DCM: abundance.family: dcm{psi}, with priors: {{a: {CV_PRIOR}}}."


def abundance_fit(model: Model, check: Check | None, empty: EmptyCheck | None, outlier: Outlier | None) -> Finding:
    if check is None:
        return Finding("abundance_fit", "not tested", "The checks on the numbers caught need at least two strata.")
    study, faults = model.study, []
    text = f"Bayesian p = {check.p:.3f} for the numbers caught in each stratum."
    if check.p < POOR_FIT:
        faults.append(f"They vary more than the model allows, so its intervals are too narrow. {_overdispersed(model)}")
    # Under the DCM the paper's check seldom fails, which leaves room here. Under the Poisson, the DCM may be the cure.
    if empty and (empty.p < 2 * FURTHER if model.abundance.dcm else empty.p < FURTHER and not faults):
        faults.append(
            f"{(study.caught == 0).sum()} of the {study.S} strata caught nothing. Populations drawn afresh have "
            f"{empty.expected:.1f} such on average, and seldom so many beside these other catches (p = {empty.p:.3f}). "
            "If some are not habitat, leave them out with data.exclude, or add the column that tells them apart to "
            "abundance.formula."
        )
    if outlier and outlier.p < ODD_STRATUM and outlier.shift > MOST_SHIFT:
        moved = f"{outlier.effect} would be about {outlier.without_it:.2f} in place of {outlier.with_it:.2f}"
        odd = (
            f"Stratum '{study.labels[s]}' caught {study.caught[s]} where the others predict {expected:.1f}"
            for s, expected in zip(outlier.strata, outlier.expected, strict=True)
        )
        it = "it" if len(outlier.strata) == 1 else "them"
        faults.append(
            f"{'. '.join(odd)} (p = {outlier.p:.3f}), and without {it} {moved}. Check the records, and report a fit "
            f"without {it} (data.exclude) beside this one."
        )
    if faults:
        return Finding("abundance_fit", "no", " ".join([text] * (check.p < POOR_FIT) + faults))
    further = ["no excess of empty strata shows"] * bool(empty) + ["no one stratum drives an effect"] * bool(outlier)
    return Finding("abundance_fit", "yes", f"{text} {', and '.join(further).capitalize()}." if further else text)
