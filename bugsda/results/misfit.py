"""The finding on the fit of abundance, with advice that this study and config can follow."""

from bugsda.data import Study
from bugsda.errors import InputError
from bugsda.formulas.syntax import parse_formula
from bugsda.model import Description, Model
from bugsda.model.priors import CV_PRIOR
from bugsda.model.review import Check, Finding
from bugsda.results.checks import EmptyCheck, Outlier
from bugsda.text import plural

# The p-values below which a test fails.
POOR_FIT = 0.05
FURTHER = 0.01  # for the tests that share a finding with another, so that together they stay near 5%
ODD_STRATUM = 0.025

MOST_SHIFT = 1.0  # in SDs, that an odd stratum may move an effect by


def can_add(model: Description, section: str, term: str, key: str = "formula") -> bool:
    """Return whether the formula lacks this term, and would take it without a refusal or a new warning."""
    text = getattr(getattr(model.config, section), key)
    old = parse_formula(text, section)
    new = parse_formula(f"{text} + {term}", section)
    if (old.terms, old.groups) == (new.terms, new.groups):
        return False
    try:
        wider = model.rebuilt(model.config.changed(**{section: {key: new.text}}, priors={}))
    except InputError:
        return False
    return set(wider.warnings) <= set(model.warnings)


def _cure_for_overdispersion(model: Model) -> str:
    if model.abundance.dcm:
        if model.parameters.prior_on_cv:
            return "Look for a missing covariate."
        return f"Look for a missing covariate, or write priors: {{a: {CV_PRIOR}}}."
    keys = "abundance.family: dcm"
    if not model.abundance.encoder.formula.intercept:
        keys += " and abundance.psi: constrained"
    return f"Try the DCM: {keys}, with priors: {{a: {CV_PRIOR}}}."


def _has_too_many_empty(model: Model, empty: EmptyCheck, is_overdispersed: bool) -> bool:
    if model.abundance.dcm:  # the paper's check then seldom fails, which leaves room here
        return empty.p < 2 * FURTHER
    return empty.p < FURTHER and not is_overdispersed  # for which the DCM may be the cure


def _empty_fault(study: Study, empty: EmptyCheck) -> str:
    return (
        f"{(study.caught == 0).sum()} of the {study.S} strata caught nothing. Populations drawn afresh have "
        f"{empty.expected:.1f} such on average, and seldom so many beside these other catches (p = {empty.p:.3f}). "
        "If some are not habitat, leave them out with data.exclude, or add the column that tells them apart to "
        "abundance.formula."
    )


def _outlier_fault(study: Study, outlier: Outlier) -> str:
    catches = ". ".join(
        f"Stratum '{study.labels[s]}' caught {study.caught[s]} where the others predict {expected:.1f}"
        for s, expected in zip(outlier.strata, outlier.expected, strict=True)
    )
    moved = f"{outlier.effect} would be about {outlier.without_it:.2f} in place of {outlier.with_it:.2f}"
    it = plural(len(outlier.strata), "it", "them")
    return (
        f"{catches} (p = {outlier.p:.3f}), and without {it} {moved}. Check the records, and report a fit "
        f"without {it} (data.exclude) beside this one."
    )


def abundance_fit(model: Model, check: Check | None, empty: EmptyCheck | None, outlier: Outlier | None) -> Finding:
    """Return the finding from the three checks on the numbers caught. Each is None if it could not be made."""
    if check is None:
        return Finding("abundance_fit", "not tested", "The checks on the numbers caught need at least two strata.")
    text = f"Bayesian p = {check.p:.3f} for the numbers caught in each stratum."

    faults = []
    is_overdispersed = check.p < POOR_FIT
    if is_overdispersed:
        cure = _cure_for_overdispersion(model)
        faults.append(f"{text} They vary more than the model allows, so its intervals are too narrow. {cure}")
    if empty and _has_too_many_empty(model, empty, is_overdispersed):
        faults.append(_empty_fault(model.study, empty))
    if outlier and outlier.p < ODD_STRATUM and outlier.shift > MOST_SHIFT:
        faults.append(_outlier_fault(model.study, outlier))
    if faults:
        return Finding("abundance_fit", "no", " ".join(faults))

    passed = []
    if empty:
        passed.append("no excess of empty strata shows")
    if outlier:
        passed.append("no one stratum drives an effect")
    if passed:
        text += f" {', and '.join(passed).capitalize()}."
    return Finding("abundance_fit", "yes", text)
