"""Whether the data can identify the detection model, and through it N."""

import numpy as np

from bugsda.arrays import Array, distinct_rows, expit
from bugsda.data import Study
from bugsda.data.study import NOT_AT_RISK
from bugsda.formulas.design import collinearity, dependent_column
from bugsda.model.observation import Bound
from bugsda.observation.histories.detection import NAIVE, Detection
from bugsda.observation.histories.identify import spanning_designs, unrecorded

NO_RECAPTURES = (
    "No animal was caught twice, so the data cannot bound N: its posterior reflects the priors and M. "
    "Do not report it as an estimate. More occasions, or a prior on detection from another study, would help."
)


def _first_capture_slopes(designs: Array, rows: Array) -> Array:
    """How the odds of being first caught on each occasion, against the first, change with each coefficient."""
    reach = np.abs(designs).max(axis=(0, 1))
    alpha = np.random.default_rng(1).normal(size=len(reach)) / np.maximum(reach, 1e-300) / len(reach) ** 0.5
    design = designs[rows]
    lost = expit(design @ alpha)[..., None] * design
    slopes = design - np.cumsum(lost, axis=0)
    return (slopes[1:] - slopes[0]).reshape(-1, len(reach))


def observed_designs(study: Study, detection: Detection) -> Array:
    """The design at each capture chance of the animals whose covariates are all known."""
    individuals, rows = detection.individuals, detection.rows_of(study.y, study.stratum)
    animal, k = np.nonzero((study.y != NOT_AT_RISK) & individuals.complete[:, None])
    pairs = np.unique(animal * len(detection.W) + rows[animal, k])
    animal, row = np.divmod(pairs, len(detection.W))
    values = detection.basis_values(individuals.x[animal])[:, detection.basis]
    return detection.W[row, individuals.allowed.argmax(axis=1)[animal]] * values


def check_identified(study: Study, detection: Detection, informed: bool) -> list[str]:
    """Refuse a model that the design cannot identify, unless the user's priors have `informed` it."""
    formula, names = detection.encoder.formula, detection.names
    behaviour = detection.behaviour
    if behaviour and study.is_removal:
        raise formula.error(
            f"in removal data no animal is released, so the data cannot identify {behaviour[0]}. Leave it out."
        )
    designs = spanning_designs(detection)
    rows = detection.rows_of(study.y, study.stratum)
    released = np.unique(rows[(np.cumsum(study.y == 1, axis=1) > (study.y == 1)) & (study.y != NOT_AT_RISK)])
    naive = np.where(study.sampled, detection.row[:, :, NAIVE], -1)
    everything = designs[np.union1d(released, naive[naive >= 0])].reshape(-1, len(names))
    # Recaptures show p itself. First captures show only their timing, since N is unknown.
    schedules = naive[distinct_rows(naive)[0]]
    shown = [designs[released].reshape(-1, len(names)), *(_first_capture_slopes(designs, s[s >= 0]) for s in schedules)]
    reason = collinearity(names, everything)
    if reason and behaviour and "occasion" in formula.names():
        reason += f" With occasion * {behaviour[0]}, recaptures say nothing of first captures: use + in place of *."
    if not reason and detection.individuals:
        seen = observed_designs(study, detection)
        reason = collinearity(names, seen) if study.caught.all() else None
    if reason:
        raise formula.error(reason)
    warnings = []
    if found := dependent_column(np.vstack(shown)):
        reason = (
            f"the data cannot identify '{names[found[0]]}' together with N: that takes recaptures which share "
            "it, or first captures on several occasions with the same detection."
        )
        if not informed:
            raise formula.error(f"{reason} Simplify the formula, or give detection a prior from another study.")
        warnings.append(f"In detection.formula, {reason} N rests on your priors.")
    warnings += unrecorded(study, detection.individuals)
    if detection.is_mixture and (study.is_removal or 2 * detection.classes + detection.logit_normal > study.K):
        warnings.append(
            "With so few occasions, or no releases, the data say little of heterogeneity in detection. "
            "N rests largely on the priors."
        )
    return warnings


def bound_on_N(study: Study, detection: Detection) -> Bound:
    cause = "Recaptures are too few"
    if study.is_removal or detection.behaviour:
        cause = f"The {'catches' if study.is_removal else 'numbers of new animals'} do not fall enough"
    simpler = "" if detection.constant else "Simplify the detection model. "
    more, key = "passes" if study.is_removal else "occasions", "p" if detection.constant else "alpha"
    return Bound(
        hopeless=NO_RECAPTURES if not study.is_removal and (study.times_caught < 2).all() else None,
        cause=cause if detection.constant else f"{cause}, overall or in some group",
        cure=f"{simpler}More {more} would help, or a prior on detection from another study (priors.{key}).",
    )
