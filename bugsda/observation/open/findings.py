"""The findings on an open model's fit, with advice that this study and config can follow."""

import numpy as np

from bugsda.model import Description
from bugsda.model.review import Finding
from bugsda.observation.histories.checks.replicates import WorstCheck
from bugsda.observation.open.checks import CAUGHT, DEPENDENCE, M_ARRAY, TRANSIENCE, OpenChecks
from bugsda.results.misfit import FURTHER, POOR_FIT, can_add

LEAST_P = {M_ARRAY: 0.02, TRANSIENCE: 0.025, DEPENDENCE: FURTHER}  # together they stay near 5%
KEYS = {"detection": ("detection", "formula"), "survival": ("open", "survival"), "recruitment": ("open", "recruitment")}


def _additions(model: Description, *wanted: tuple[str, str]) -> str:
    """Of these terms, each for its formula, those that the model could take."""
    usable = ((term, *KEYS[formula]) for formula, term in wanted)
    return ", or ".join(f"{term} to {part}.{key}" for term, part, key in usable if can_add(model, part, term, key))


def _try(additions: str, otherwise: str) -> str:
    return f"Try adding {additions}." if additions else otherwise


def _unequal(model: Description, check: WorstCheck, what: str, formula: str) -> str:
    worst = check.failing[0]
    advice = _try(_additions(model, (formula, worst.term or "(1 | stratum)")), "Look for what differs there.")
    return f"{what} differs {worst.where} more than the model allows (p = {check.p:.3f}). {advice}"


def _recapture_fault(model: Description, checks: OpenChecks, measure: str) -> str:
    uneven = [("detection", "(1 | individual)")] * (not checks.setup.detection.is_mixture)
    if measure == TRANSIENCE:
        advice = _additions(model, *uneven)
        return (
            "Newly marked animals are caught again less often than those marked earlier, as when transients pass "
            "through, or the young survive less. Survival is then too low for the residents. If a column such as age "
            "tells them apart, add it to open.survival."
        ) + f" Animals that differ in detection do the same: try adding {advice}." * bool(advice)
    if measure == DEPENDENCE:
        is_happy = bool(checks.attraction[0] > 0)
        advice = _additions(model, ("detection", "caught_last_period"), *uneven * is_happy)
        return (
            f"Animals caught in one period are {'more' if is_happy else 'less'} often caught in the next than other "
            f"marked ones: they show trap dependence{', or leave the plot for a time' * is_happy}, which biases N. "
            + _try(advice, "Look for a trait of the animals that detection.formula lacks.")
        )
    advice = _additions(model, ("survival", "(1 | period)"), ("detection", "(1 | period)"))
    return f"The m-array of releases and next recaptures misfits. {_try(advice, 'Check the intervals and periods.')}"


def survival_fit(model: Description, checks: OpenChecks) -> Finding:
    text = f"Bayesian p = {', '.join(f'{check.p:.3f} ({what})' for what, check in checks.recaptures.items())}."
    failed = [what for what, check in checks.recaptures.items() if check.p < LEAST_P[what]]
    causes = [what for what in failed if what != M_ARRAY] or failed  # the others say more
    faults = [text] * bool(causes) + [_recapture_fault(model, checks, what) for what in causes]
    if (by_term := checks.survival_by_term) and by_term.p < FURTHER:
        faults.append(_unequal(model, by_term, "How often animals return in a later period", "survival"))
    return Finding("survival_fit", "no" if faults else "yes", " ".join(faults) or text)


def period_fit(model: Description, checks: OpenChecks) -> Finding:
    if not (check := checks.numbers):
        return Finding("period_fit", "not tested", "Too few animals were caught to compare.")
    text = (
        f"Bayesian p = {check.p:.3f} for the numbers caught in each period, and the new ones among them{checks.sample}."
    )
    if check.p >= POOR_FIT:
        return Finding("period_fit", "yes", text)
    worst = min(check.failing, key=lambda each: bool(each.term))
    counts = checks.replicates.sums[worst.measure]
    counts = counts if worst.term else counts.sum(axis=1, keepdims=True)
    z = (counts[0] - counts[1:].mean(axis=0)) / (counts[1:].std(axis=0) + 0.5)
    s, t = np.unravel_index(np.abs(z).argmax(), z.shape)
    where, term = (
        (f" of stratum '{model.study.labels[s]}'", "(1 | stratum:period)") if worst.term else ("", "(1 | period)")
    )
    advice = _additions(model, ("recruitment", term), ("detection", term), ("survival", term))
    return Finding(
        "period_fit",
        "no",
        f"{text} Period {t + 1}{where} caught {counts[0, s, t]}{'' if worst.measure == CAUGHT else ' new'} animals "
        f"where the model expects {counts[1:, s, t].mean():.1f}, so its intervals are too narrow. "
        + _try(advice, "Check the intervals, and that unmarked animals were recorded as marked ones were."),
    )


def detection_fit(model: Description, checks: OpenChecks) -> Finding:
    frequencies, by_term = checks.frequencies, checks.detection_by_term
    if not (frequencies or by_term):
        text = "It takes 3 occasions in a period, or strata or categories to compare. survival_fit tests detection too."
        return Finding("detection_fit", "not tested", text)
    passed, faults = [], []
    if frequencies:
        passed.append(f"Bayesian p = {frequencies.p:.3f} for the capture frequencies within periods.")
        if frequencies.p < POOR_FIT:
            terms = ["caught_before", *["(1 | individual)"] * (not checks.setup.detection.is_mixture), "(1 | occasion)"]
            advice = _additions(model, *(("detection", term) for term in terms))
            faults += [*passed, "The detection model misses them, which can bias N."]
            faults.append(_try(advice, "Check that no animals came or left within a period."))
    if by_term:
        passed.append(f"Detection does not differ among strata or categories beyond the model (p = {by_term.p:.3f}).")
        faults += (
            [_unequal(model, by_term, "How often animals are recaptured", "detection")] if by_term.p < FURTHER else []
        )
    return Finding("detection_fit", "no" if faults else "yes", " ".join(faults or passed))
