"""Whether the data can identify the detection model, and through it N."""

import numpy as np

from bugsda.arrays import Array, distinct_rows, expit
from bugsda.data import Study
from bugsda.data.study import NOT_AT_RISK
from bugsda.formulas.design import collinearity, dependent_column
from bugsda.model.observation import Bound
from bugsda.observation.histories.detection import NAIVE, Detection
from bugsda.observation.histories.identify import spanning_designs, unrecorded
from bugsda.observation.histories.pairs import distinct_pairs

NO_RECAPTURES = (
    "No animal was caught twice, so the data cannot bound N: its posterior reflects the priors and M. "
    "Do not report it as an estimate. More occasions, or a prior on detection from another study, would help."
)


def observed_designs(study: Study, detection: Detection) -> Array:
    """Return (designs, coefficients): each design that an animal met, of those whose covariates are all known."""
    individuals = detection.individuals
    rows = detection.rows_of(study.y, study.stratum)
    i, k = np.nonzero((study.y != NOT_AT_RISK) & individuals.complete[:, None])
    animal, row, _ = distinct_pairs(i, rows[i, k])
    combination = individuals.allowed.argmax(axis=1)[animal]
    bases = detection.basis_values(individuals.x[animal])[:, detection.basis]
    return detection.W[row, combination] * bases


def check_identified(study: Study, detection: Detection, informed: bool) -> list[str]:
    """Refuse a model that the design cannot identify, unless the user's priors have `informed` it. Return warnings."""
    formula = detection.encoder.formula
    if detection.behaviour and study.is_removal:
        raise formula.error(
            f"in removal data no animal is released, so the data cannot identify {detection.behaviour[0]}. "
            "Leave it out."
        )
    designs = spanning_designs(detection)
    marked_rows = _marked_rows(study, detection)
    if reason := _collinearity(study, detection, designs, marked_rows):
        raise formula.error(reason)

    warnings = []
    if coefficient := _confounded_with_N(study, detection, designs, marked_rows):
        reason = (
            f"the data cannot identify '{coefficient}' together with N: that takes recaptures which share "
            "it, or first captures on several occasions with the same detection."
        )
        if not informed:
            raise formula.error(f"{reason} Simplify the formula, or give detection a prior from another study.")
        warnings.append(f"In detection.formula, {reason} N rests on your priors.")
    warnings += unrecorded(study, detection.individuals)
    if detection.has_heterogeneity and (study.is_removal or 2 * detection.classes + detection.logit_normal > study.K):
        warnings.append(
            "With so few occasions, or no releases, the data say little of heterogeneity in detection. "
            "N rests largely on the priors."
        )
    return warnings


def _marked_rows(study: Study, detection: Detection) -> Array:
    """Return the rows of the design on which a marked animal was at risk."""
    hit = study.y == 1
    is_marked = np.cumsum(hit, axis=1) > hit
    return np.unique(detection.rows_of(study.y, study.stratum)[is_marked & (study.y != NOT_AT_RISK)])


def _collinearity(study: Study, detection: Detection, designs: Array, marked_rows: Array) -> str | None:
    """Return why the design's columns could not be told apart even if N were known, if that is so."""
    names = detection.names
    rows = np.union1d(marked_rows, detection.row[:, :, NAIVE][study.sampled])
    if reason := collinearity(names, designs[rows].reshape(-1, len(names))):
        if detection.behaviour and "occasion" in detection.encoder.formula.names():
            word = detection.behaviour[0]
            reason += f" With occasion * {word}, recaptures say nothing of first captures: use + in place of *."
        return reason
    if detection.individuals and study.caught.all():
        return collinearity(names, observed_designs(study, detection))
    return None


def _confounded_with_N(study: Study, detection: Detection, designs: Array, marked_rows: Array) -> str | None:
    """Return the first coefficient that the data cannot identify when N is unknown, if there is one.

    Recaptures show p itself. First captures show only their timing.
    """
    shown = [designs[marked_rows].reshape(-1, len(detection.names))]
    naive_rows = np.where(study.sampled, detection.row[:, :, NAIVE], -1)
    for rows in naive_rows[distinct_rows(naive_rows).first]:
        shown.append(_first_capture_slopes(designs, rows[rows >= 0]))
    dependent = dependent_column(np.vstack(shown))
    if dependent is None:
        return None
    column, _ = dependent
    return detection.names[column]


def _first_capture_slopes(designs: Array, rows: Array) -> Array:
    """Return how the log odds of a first capture on each occasion, against the first, change with each coefficient.

    `rows` has each occasion's row of `designs`. The slopes are taken at arbitrary coefficients of a moderate size.
    """
    largest = np.abs(designs).max(axis=(0, 1))
    coefficients = len(largest)
    alpha = np.random.default_rng(1).normal(size=coefficients) / np.maximum(largest, 1e-300) / coefficients**0.5
    design = designs[rows]  # (occasions, individuals, coefficients)
    # log Pr(first caught on k) = logit p[k] + the sum over j up to k of log(1 - p[j])
    p = expit(design @ alpha)
    slopes = design - np.cumsum(p[..., None] * design, axis=0)
    return (slopes[1:] - slopes[0]).reshape(-1, coefficients)


def bound_on_N(study: Study, detection: Detection) -> Bound:
    """Return what to tell the user if the data leave N without an upper bound."""
    if study.is_removal:
        cause = "The catches do not fall enough"
    elif detection.behaviour:
        cause = "The numbers of new animals do not fall enough"
    else:
        cause = "Recaptures are too few"

    occasions = "passes" if study.is_removal else "occasions"
    node = "p" if detection.constant else "alpha"
    cure = f"More {occasions} would help, or a prior on detection from another study (priors.{node})."
    if not detection.constant:
        cause += ", overall or in some group"
        cure = f"Simplify the detection model. {cure}"

    lacks_recaptures = not study.is_removal and (study.times_caught < 2).all()
    return Bound(hopeless=NO_RECAPTURES if lacks_recaptures else None, cause=cause, cure=cure)
