"""The findings on an open model's fit, with advice that this study and config can follow."""

import numpy as np

from bugsda.model import Model
from bugsda.model.review import Finding
from bugsda.observation.histories.checks.replicates import WorstCheck
from bugsda.observation.open.checks import CAUGHT, DEPENDENCE, TRANSIENCE, OpenChecks
from bugsda.results.misfit import FURTHER, POOR_FIT, can_add

KEYS = {"detection": ("detection", "formula"), "survival": ("open", "survival"), "recruitment": ("open", "recruitment")}


def _additions(model: Model, *wanted: tuple[str, str]) -> str:
    """Of these terms, each for its formula, those that the model could take."""
    usable = ((term, *KEYS[formula]) for formula, term in wanted)
    return ", or ".join(f"{term} to {part}.{key}" for term, part, key in usable if can_add(model, part, term, key))


def _try(additions: str, otherwise: str) -> str:
    return f"Try adding {additions}." if additions else otherwise


def _unequal(model: Model, check: WorstCheck, what: str, formula: str) -> str:
    worst = check.failing[0]
    advice = _try(_additions(model, (formula, worst.term or "(1 | stratum)")), "Look for what differs there.")
    return f"{what} differs {worst.where} more than the model allows (p = {check.p:.3f}). {advice}"


def _recapture_fault(model: Model, checks: OpenChecks, measure: str, score: float) -> str:
    uneven = [("detection", "(1 | individual)")] * (not checks.setup.detection.is_mixture)
    if measure == TRANSIENCE and score < 0:
        advice = _try(_additions(model, *uneven), "")
        return (
            "Newly marked animals are caught again less often than those marked earlier, as when transients pass "
            "through, or the young survive less. Survival is then too low for the residents, and recruits and N are "
            "too many. If a column such as age tells them apart, add it to open.survival. Animals that differ in "
            f"detection do it too. {advice}"
        ).strip()
    if measure == TRANSIENCE:
        advice = _try(_additions(model, ("survival", "(1 | period)")), "Check for lost or misread tags.")
        return (
            f"Newly marked animals are caught again more often than those marked earlier, as if "
            f"old ones died sooner or lost their tags. {advice}"
        )
    if measure == DEPENDENCE:
        advice = _additions(model, ("detection", "caught_last_period"), *uneven * (score > 0))
        away = ", or leave the plot for a time" * (score > 0)
        return (
            f"Animals caught in one period are {'more' if score > 0 else 'less'} often caught in the next than other "
            f"marked ones: they show trap dependence{away}, which biases N. "
            + _try(advice, "Look for a trait of the animals that detection.formula lacks.")
        )
    advice = _additions(model, ("survival", "(1 | period)"), ("detection", "(1 | period)"))
    return (
        f"The m-array of releases and next recaptures misfits. {_try(advice, 'Check the intervals and the periods.')}"
    )


def survival_fit(model: Model, checks: OpenChecks) -> Finding:
    if not (check := checks.recaptures):
        return Finding("survival_fit", "not tested", "No simulated population had a recapture to compare.")
    text, faults = f"Bayesian p = {check.p:.3f} for the m-array, transients and trap dependence.", []
    if check.p < FURTHER:
        named = [each for each in check.failing if each.measure in (TRANSIENCE, DEPENDENCE)] or check.failing
        faults = [text, *(_recapture_fault(model, checks, each.measure, check.scores[each]) for each in named)]
    if (by_term := checks.survival_by_term) and by_term.p < FURTHER:
        faults.append(_unequal(model, by_term, "How often animals return in a later period", "survival"))
    return Finding("survival_fit", "no" if faults else "yes", " ".join(faults) or text)


def period_fit(model: Model, checks: OpenChecks) -> Finding:
    if not (check := checks.numbers):
        return Finding("period_fit", "not tested", "Too few animals were caught to compare.")
    text = (
        f"Bayesian p = {check.p:.3f} for the numbers caught in each period, and the new ones among them{checks.sample}."
    )
    if check.p >= FURTHER:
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


def detection_fit(model: Model, checks: OpenChecks) -> Finding:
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
