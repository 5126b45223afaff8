"""The finding on the fit of detection, with advice that this study and config can follow."""

from bugsda.formulas.syntax import in_formula
from bugsda.model import Description
from bugsda.model.review import Finding
from bugsda.observation.histories.checks.replicates import TIMES, Replicates, WorstCheck
from bugsda.observation.histories.detection import Detection
from bugsda.results.misfit import FURTHER, POOR_FIT, can_add


def _frequency_advice(model: Description, detection: Detection) -> str:
    terms = ["caught_before", "caught_here", "occasion", *["(1 | individual)"] * (not detection.is_mixture)]
    if usable := [term for term in terms if can_add(model, "detection", term)]:
        return f"Try adding {' or '.join(usable)} to detection.formula."
    closure = "Check also that no animals came or left during the sampling."
    if not model.study.has_order:
        return f"Capture histories, in place of counts, would let detection change over time. {closure}"
    if model.study.is_removal:
        return f"If effort changed between passes, put it in an occasions table and in detection.formula. {closure}"
    return f"Look for a trait of the animals that detection.formula lacks. {closure}"


def _unequal_detection(model: Description, detection: Detection, check: WorstCheck) -> str:
    worst = check.failing[0]
    how = "often animals are recaptured" if worst.measure == TIMES else "soon animals are first caught"
    term = f"{in_formula(worst.within)} * {worst.term}" if worst.within else worst.term
    # With a behavioural response, N rests on the first captures, and recaptures may differ in another way.
    terms = [f"caught_before * {term}"] * ("caught_before" in detection.behaviour) + [term]
    terms = terms if worst.term else ["(1 | stratum)"]
    usable = next((term for term in terms if can_add(model, "detection", term)), None)
    return (
        f"How {how} differs {worst.where} (p = {check.p:.3f}), so a difference in detection can pass for "
        f"one in abundance. {f'Add {usable} to' if usable else 'Look for what differs there, for'} detection.formula."
    )


def detection_fit(
    model: Description, detection: Detection, replicates: Replicates | None, covariates_fit: bool
) -> Finding:
    frequencies, by_term = (replicates.frequencies, replicates.detection_by_term) if replicates else (None, None)
    if not frequencies and not by_term:
        return Finding("detection_fit", "not tested", "The checks on detection need 3 occasions and N under 5 million.")
    passed, faults, unequal = [], [], by_term is not None and by_term.p < FURTHER
    if frequencies:
        text = f"Bayesian p = {frequencies.p:.3f} for the capture frequencies ({' and '.join(frequencies.tallies)})."
        passed.append(text)
        if frequencies.p < POOR_FIT:
            faults += [text, "The detection model misses them, which can bias N."]
            faults += [] if unequal else [_frequency_advice(model, detection)]
    if by_term:
        passed.append(f"Detection does not differ among strata or animals beyond the model (p = {by_term.p:.3f}).")
        faults += [_unequal_detection(model, detection, by_term)] if unequal else []
    if faults and not covariates_fit:
        faults.append("Mend the individual covariates first, since their misfit can cause this.")
    return Finding("detection_fit", "no" if faults else "yes", " ".join(faults or passed))
