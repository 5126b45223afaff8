"""The finding on the fit of detection, with advice that this study and config can follow."""

from bugsda.formulas.syntax import in_formula
from bugsda.model import Description
from bugsda.model.review import Finding
from bugsda.observation.histories.checks.replicates import Replicates
from bugsda.observation.histories.checks.statistics import Departure, WorstCheck
from bugsda.observation.histories.checks.sums import TIMES
from bugsda.observation.histories.detection import Detection
from bugsda.results.misfit import FURTHER, POOR_FIT, can_add


def _frequency_advice(model: Description, detection: Detection) -> str:
    terms = ["caught_before", "caught_here", "occasion"]
    if not detection.has_heterogeneity:
        terms.append("(1 | individual)")
    if usable := [term for term in terms if can_add(model, "detection", term)]:
        return f"Try adding {' or '.join(usable)} to detection.formula."
    closure = "Check also that no animals came or left during the sampling."
    if not model.study.has_order:
        return f"Capture histories, in place of counts, would let detection change over time. {closure}"
    if model.study.is_removal:
        return f"If effort changed between passes, put it in an occasions table and in detection.formula. {closure}"
    return f"Look for a trait of the animals that detection.formula lacks. {closure}"


def _curing_terms(detection: Detection, departure: Departure) -> list[str]:
    """Return the terms of detection.formula that would allow for this difference, with the best first."""
    if not departure.term:
        return ["(1 | stratum)"]
    term = f"{in_formula(departure.within)} * {departure.term}" if departure.within else departure.term
    # With a behavioural response, N rests on the first captures, and recaptures may differ in another way.
    if "caught_before" in detection.behaviour:
        return [f"caught_before * {term}", term]
    return [term]


def _unequal_detection(model: Description, detection: Detection, check: WorstCheck) -> str:
    worst = check.failing[0]
    how = "often animals are recaptured" if worst.measure == TIMES else "soon animals are first caught"
    usable = next((term for term in _curing_terms(detection, worst) if can_add(model, "detection", term)), None)
    advice = f"Add {usable} to" if usable else "Look for what differs there, for"
    return (
        f"How {how} differs {worst.where} (p = {check.p:.3f}), so a difference in detection can pass for "
        f"one in abundance. {advice} detection.formula."
    )


def detection_fit(
    model: Description, detection: Detection, replicates: Replicates | None, covariates_fit: bool
) -> Finding:
    if not replicates or not (replicates.frequencies or replicates.detection_by_term):
        return Finding("detection_fit", "not tested", "The checks on detection need 3 occasions and N under 5 million.")
    frequencies = replicates.frequencies
    by_term = replicates.detection_by_term
    unequal = by_term if by_term and by_term.p < FURTHER else None
    passed = []
    faults = []
    if frequencies:
        text = f"Bayesian p = {frequencies.p:.3f} for the capture frequencies ({' and '.join(frequencies.tallies)})."
        passed.append(text)
        if frequencies.p < POOR_FIT:
            faults += [text, "The detection model misses them, which can bias N."]
    if unequal:
        faults.append(_unequal_detection(model, detection, unequal))
    elif faults:
        faults.append(_frequency_advice(model, detection))

    if faults:
        if not covariates_fit:
            faults.append("Mend the individual covariates first, since their misfit can cause this.")
        return Finding("detection_fit", "no", " ".join(faults))
    if by_term:
        passed.append(f"Detection does not differ among strata or animals beyond the model (p = {by_term.p:.3f}).")
    return Finding("detection_fit", "yes", " ".join(passed))
