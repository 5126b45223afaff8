"""The findings on an open model's fit, with advice that this study and config can follow."""

from typing import NamedTuple

import numpy as np

from bugsda.model import Description
from bugsda.model.review import Finding
from bugsda.observation.histories.checks.statistics import WorstCheck
from bugsda.observation.open.checks import CAUGHT, DEPENDENCE, M_ARRAY, TRANSIENCE, OpenChecks
from bugsda.results.misfit import FURTHER, POOR_FIT, can_add

LEAST_P = {M_ARRAY: 0.02, TRANSIENCE: 0.025, DEPENDENCE: FURTHER}  # together they stay near 5%


class _Formula(NamedTuple):
    """Where a formula stands in the config."""

    section: str
    key: str


_DETECTION = _Formula("detection", "formula")
_SURVIVAL = _Formula("open", "survival")
_RECRUITMENT = _Formula("open", "recruitment")
_Addition = tuple[str, _Formula]  # a term, and the formula to add it to


def survival_fit(model: Description, checks: OpenChecks) -> Finding:
    """Return whether the recaptures in later periods fit."""
    p_values = ", ".join(f"{check.p:.3f} ({what})" for what, check in checks.recaptures.items())
    text = f"Bayesian p = {p_values}."
    failed = {what for what, check in checks.recaptures.items() if check.p < LEAST_P[what]}
    faults = [text] if failed else []
    if TRANSIENCE in failed:
        faults.append(_transients(model, checks))
    if DEPENDENCE in failed:
        faults.append(_trap_dependence(model, checks))
    if failed == {M_ARRAY}:  # the other two say more
        advice = _advice(
            model,
            [("(1 | period)", _SURVIVAL), ("(1 | period)", _DETECTION)],
            otherwise="Check the intervals and periods.",
        )
        faults.append(f"The m-array of releases and next recaptures misfits. {advice}")
    by_term = checks.survival_by_term
    if by_term and by_term.p < FURTHER:
        faults.append(_unequal(model, by_term, "How often animals return in a later period", _SURVIVAL))
    if faults:
        return Finding("survival_fit", "no", " ".join(faults))
    return Finding("survival_fit", "yes", text)


def _transients(model: Description, checks: OpenChecks) -> str:
    text = (
        "Newly marked animals are caught again less often than those marked earlier, as when transients pass "
        "through, or the young survive less. Survival is then too low for the residents. If a column such as age "
        "tells them apart, add it to open.survival."
    )
    if additions := _possible(model, _heterogeneity(checks)):
        text += f" Animals that differ in detection do the same: try adding {additions}."
    return text


def _trap_dependence(model: Description, checks: OpenChecks) -> str:
    additions = [("caught_last_period", _DETECTION)]
    is_trap_happy = checks.attraction[0] > 0
    if is_trap_happy:
        how = "more"
        cause = "they show trap dependence, or leave the plot for a time"
        additions += _heterogeneity(checks)
    else:
        how = "less"
        cause = "they show trap dependence"
    advice = _advice(model, additions, otherwise="Look for a trait of the animals that detection.formula lacks.")
    return (
        f"Animals caught in one period are {how} often caught in the next than other marked ones: {cause}, which "
        f"biases N. {advice}"
    )


def period_fit(model: Description, checks: OpenChecks) -> Finding:
    """Return whether the numbers caught in each period fit."""
    check = checks.numbers
    if not check:
        return Finding("period_fit", "not tested", "Too few animals were caught to compare.")
    text = (
        f"Bayesian p = {check.p:.3f} for the numbers caught in each period, and the new ones among them{checks.sample}."
    )
    if check.p >= POOR_FIT:
        return Finding("period_fit", "yes", text)
    return Finding("period_fit", "no", f"{text} {_worst_period(model, checks, check)}")


def _worst_period(model: Description, checks: OpenChecks, check: WorstCheck) -> str:
    """Return which period's count misfits most, and the advice. A misfit of all strata together comes first."""
    worst = min(check.failing, key=lambda departure: bool(departure.term))
    is_by_stratum = bool(worst.term)
    counts = checks.replicates.sums[worst.measure]
    if not is_by_stratum:
        counts = counts.sum(axis=1, keepdims=True)
    observed = counts[0]
    simulated = counts[1:]
    z = (observed - simulated.mean(axis=0)) / (simulated.std(axis=0) + 0.5)
    s, t = np.unravel_index(np.abs(z).argmax(), z.shape)

    where = f"Period {t + 1}"
    term = "(1 | period)"
    if is_by_stratum:
        where += f" of stratum '{model.study.labels[s]}'"
        term = "(1 | stratum:period)"
    animals = "animals" if worst.measure == CAUGHT else "new animals"
    advice = _advice(
        model,
        [(term, _RECRUITMENT), (term, _DETECTION), (term, _SURVIVAL)],
        otherwise="Check the intervals, and that unmarked animals were recorded as marked ones were.",
    )
    return (
        f"{where} caught {observed[s, t]} {animals} where the model expects {simulated[:, s, t].mean():.1f}, so its "
        f"intervals are too narrow. {advice}"
    )


def detection_fit(model: Description, checks: OpenChecks) -> Finding:
    """Return whether the captures within periods fit, and the recaptures in each stratum and category."""
    frequencies = checks.frequencies
    by_term = checks.detection_by_term
    if not (frequencies or by_term):
        text = "It takes 3 occasions in a period, or strata or categories to compare. survival_fit tests detection too."
        return Finding("detection_fit", "not tested", text)
    passed = []
    faults = []
    if frequencies:
        text = f"Bayesian p = {frequencies.p:.3f} for the capture frequencies within periods."
        passed.append(text)
        if frequencies.p < POOR_FIT:
            additions = [("caught_before", _DETECTION), *_heterogeneity(checks), ("(1 | occasion)", _DETECTION)]
            advice = _advice(model, additions, otherwise="Check that no animals came or left within a period.")
            faults.append(f"{text} The detection model misses them, which can bias N. {advice}")
    if by_term:
        passed.append(f"Detection does not differ among strata or categories beyond the model (p = {by_term.p:.3f}).")
        if by_term.p < FURTHER:
            faults.append(_unequal(model, by_term, "How often animals are recaptured", _DETECTION))
    if faults:
        return Finding("detection_fit", "no", " ".join(faults))
    return Finding("detection_fit", "yes", " ".join(passed))


def _unequal(model: Description, check: WorstCheck, what: str, formula: _Formula) -> str:
    """Return the fault that something differs among strata or categories, with the term that would allow for it."""
    worst = check.failing[0]
    advice = _advice(model, [(worst.term or "(1 | stratum)", formula)], otherwise="Look for what differs there.")
    return f"{what} differs {worst.where} more than the model allows (p = {check.p:.3f}). {advice}"


def _heterogeneity(checks: OpenChecks) -> list[_Addition]:
    """Return the term that lets animals differ in detection, unless the model lets them already."""
    if checks.setup.detection.has_heterogeneity:
        return []
    return [("(1 | individual)", _DETECTION)]


def _advice(model: Description, additions: list[_Addition], otherwise: str) -> str:
    possible = _possible(model, additions)
    return f"Try adding {possible}." if possible else otherwise


def _possible(model: Description, additions: list[_Addition]) -> str:
    """Return those of the additions that the model could take, in words."""
    return ", or ".join(
        f"{term} to {formula.section}.{formula.key}"
        for term, formula in additions
        if can_add(model, formula.section, term, formula.key)
    )
