"""What an open study cannot identify, as far as its design and formulas show. See also confounding.py."""

import numpy as np

from bugsda.arrays import Array
from bugsda.errors import InputError
from bugsda.formulas.design import collinearity
from bugsda.model.abundance import Abundance
from bugsda.model.observation import Bound
from bugsda.model.recruitment import RECRUITMENT
from bugsda.observation.histories.detection import BEHAVIOUR, NAIVE, STATES
from bugsda.observation.histories.identify import spanning_designs, unrecorded
from bugsda.observation.open.behaviour import NEVER, PASTS
from bugsda.observation.open.setup import Setup

NO_RECAPTURES = (
    "No animal was caught twice, so the data cannot bound N, or tell survival from detection: the posterior reflects "
    "the priors and M. Do not report it as an estimate. Check the tags; more trapping in each period would help."
)


def possible_states(setup: Setup) -> Array:
    """Return whether an animal can be in each state, (strata, occasions, states)."""
    period = setup.periods.of_occasion
    was_sampled = period >= 0
    previous = np.pad(period, ((0, 0), (1, 0)), constant_values=-1)[:, :-1]
    follows_in_period = np.maximum.accumulate(previous, axis=1) == period
    first_period = np.where(was_sampled, period, setup.T).min(axis=1, keepdims=True)
    follows_a_period = period > first_period

    within = (np.array(STATES) == NAIVE) | follows_in_period[..., None]
    past = (np.array(PASTS) == NEVER) | follows_a_period[..., None]
    states = (past[..., None] & within[:, :, None]).reshape(*period.shape, -1)
    return states & was_sampled[..., None]


def possible_designs(setup: Setup) -> Array:
    """Return the rows of detection's design that an animal can meet, (rows, coefficients)."""
    rows = np.unique(setup.detection.row[possible_states(setup)])
    return spanning_designs(setup.detection)[rows].reshape(-1, len(setup.detection.names))


def check_design(setup: Setup, abundance: Abundance) -> list[str]:
    """Refuse a study or a detection model that has no meaning here, and return warnings."""
    _refuse_meaningless(setup)
    study = setup.study
    warnings = unrecorded(study, setup.detection.individuals)
    if _has_too_few_occasions(setup):
        warnings.append("With so few occasions, the data say little of heterogeneity. N rests largely on the priors.")
    if abundance.encoder.formula.offsets and not abundance.parts[RECRUITMENT].encoder.formula.offsets:
        warnings.append(
            "abundance.formula has an offset, which is for period 1 alone, and open.recruitment has none. "
            "Add it there too, or offset(0) if recruitment does not grow with it."
        )
    if study.n >= 10 and setup.newly_caught[0] == study.n:
        warnings.append(
            "Every animal was first caught in period 1. If unmarked animals were not caught or recorded later, these "
            "data show survival alone: do not report abundance or recruitment."
        )
    return warnings


def _refuse_meaningless(setup: Setup) -> None:
    study = setup.study
    formula = setup.detection.encoder.formula
    if study.is_removal:
        raise InputError(f"open: no animal in {study.animals.name} was released, so survival cannot be estimated.")
    for word in BEHAVIOUR:
        if word in formula.names() and not setup.periods.is_robust:
            raise formula.error(
                f"{word} starts afresh in each period, and each has one occasion. For a response that lasts into the "
                "next period write caught_last_period, or group the occasions with open.period."
            )
    if reason := collinearity(setup.detection.names, possible_designs(setup)):
        raise formula.error(reason)


def _has_too_few_occasions(setup: Setup) -> bool:
    """Return whether the model's heterogeneity in detection needs more occasions than the study has."""
    detection = setup.detection
    if not detection.has_heterogeneity:
        return False
    needed = 2 * detection.classes + int(detection.logit_normal)
    if not setup.periods.is_robust:
        needed += 2
    return needed > setup.study.K


def bound_on_N(setup: Setup) -> Bound:
    """Return what to say if the data cannot bound N."""
    hopeless = NO_RECAPTURES if (setup.study.times_caught < 2).all() else None
    help_from = "More occasions in a period would help, or a prior on detection from another study"
    if setup.detection.constant:
        return Bound(hopeless, cause="Recaptures are too few", cure=f"{help_from} (priors.p).")
    return Bound(
        hopeless,
        cause="Recaptures are too few, overall or in some group or period",
        cure=f"Simplify the detection model. {help_from} (priors.alpha).",
    )
