"""Whether the data can identify the spatial model, and what else is plain before any fit."""

import numpy as np

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.study import NOT_AT_RISK
from bugsda.data.table import to_number
from bugsda.errors import InputError, as_yaml
from bugsda.formulas.design import collinearity, dependent_column
from bugsda.observation.histories.detection import NAIVE, states_of
from bugsda.observation.histories.identify import spanning_designs, unrecorded
from bugsda.observation.spatial.detections import COUNT
from bugsda.observation.spatial.setup import Setup

_COUNTS = rf"{headings.COUNT}|times|.*(count|det|captures|hits|events|photos|visits|freq).*"
# Buffers, in widths of the trapped area, that are warned of and that are refused.
FAR_BUFFER = 100
ABSURD_BUFFER = 1000


def uncollapsible_effects(setup: Setup) -> list[str]:
    """Return the effects that would give each animal an integral of its own, over and above that of its centre."""
    effects = [f"the continuous covariate '{name}'" for name in setup.detection.individuals.continuous]
    if setup.detection.logit_normal:
        effects.append("(1 | individual)")
    return effects


def refuse_uncollapsible(setup: Setup) -> None:
    if effects := uncollapsible_effects(setup):
        with_M = ", with M: auto" if setup.config.augmentation.M == "none" else ""
        raise InputError(
            f"augmentation.form: a spatial model with {effects[0]} cannot be collapsed, since each animal would need a "
            f"grid of its own. Use form: augmented or joint{with_M}."
        )


def check_identified(setup: Setup, sigma_has_a_prior: bool) -> list[str]:
    """Refuse a model that the data cannot identify, and return the warnings about one that they can."""
    detection = setup.detection
    _refuse_unread_counts(setup)
    of_sigma = _check_sigma(setup, sigma_has_a_prior)
    if reason := collinearity(detection.names, observed_designs(setup)):
        raise detection.encoder.formula.error(reason)
    return _check_detector(setup) + _check_buffer(setup) + of_sigma + unrecorded(setup.study, detection.individuals)


def observed_designs(setup: Setup) -> Array:
    """Return the baseline's design wherever some trap applied it to some animal, as (rows, coefficients)."""
    rows = _rows_of_new_traps(setup)
    if setup.has_caught_here:
        rows = np.concatenate([rows, _rows_of_familiar_traps(setup)])
    return spanning_designs(setup.detection)[np.unique(rows)].reshape(-1, len(setup.detection.names))


def _rows_of_new_traps(setup: Setup) -> Array:
    """Return the rows of the design that any animal, caught or not, met in a trap that had not caught it."""
    study = setup.study
    animal, k = np.nonzero(study.y != NOT_AT_RISK)
    is_met = np.zeros(setup.rows.shape[:3], bool)  # (strata, occasions, states)
    is_met[study.stratum[animal], k, states_of(study.y)[animal, k]] = True
    is_met[..., NAIVE] |= study.sampled
    return setup.rows[:, :, :, 0][is_met[..., None] & setup.is_set[:, :, None]]


def _rows_of_familiar_traps(setup: Setup) -> Array:
    """Return the rows of the design that any animal met in a trap that had caught it."""
    study = setup.study
    detections = setup.detections
    is_later = np.arange(study.K) > detections.occasion[:, None]
    detection, k = np.nonzero(is_later & (study.y[detections.animal] != NOT_AT_RISK))
    animal = detections.animal[detection]
    trap = detections.trap[detection]
    stratum = study.stratum[animal]
    rows = setup.row_at(stratum, k, states_of(study.y)[animal, k], caught_here=1, trap=trap)
    return rows[setup.space.effort[stratum, k, trap] > 0]


def _check_sigma(setup: Setup, has_a_prior: bool) -> list[str]:
    """Refuse a coefficient of sigma that no move shows, or warn that it rests on its prior.

    Only an animal caught in two traps shows sigma.
    """
    study = setup.study
    scale = setup.scale
    moves = setup.detections.moves
    movers = np.unique(moves.animal[moves.distance > 0])
    shown_rows = scale.row[study.stratum[movers]][setup.detection.individuals.allowed[movers]]
    dependent = dependent_column(scale.V[np.unique(shown_rows)])
    if not dependent:
        return []
    if len(movers):
        column, _ = dependent
        reason = f"on one side of '{scale.names[column]}', no animal was recaptured in a second trap"
        cure = "Simplify space.sigma"
    else:
        reason = f"no animal in {study.animals.name} was recaptured in a second trap"
        cure = "Leave data.traps out"
    if has_a_prior:
        return [f"Since {reason}, sigma and density rest on your prior for log_sigma."]
    raise InputError(
        f"space.sigma: {reason}, so sigma cannot be estimated. {cure}, or give it a prior from another study, "
        'as in priors: {log_sigma: "normal(3, 0.2)"} for about 20 m.'
    )


def _check_detector(setup: Setup) -> list[str]:
    if setup.config.space.detector != "single":
        return []
    return [
        "Single-catch traps are fitted as multi-catch. Density is then little biased, unless nearly all traps are "
        "full, but the baseline is too low."
    ]


def _check_buffer(setup: Setup) -> list[str]:
    """Warn of a buffer that does nothing, or that is so wide as to suggest a mistake in the units."""
    buffer = setup.config.space.buffer
    if buffer == "auto":
        return []
    if setup.space.habitats:
        return ["space.buffer does nothing, since the state space is the mask's cells."]
    width = np.ptp(setup.space.location, axis=1).max()
    if not 0 < width < buffer / FAR_BUFFER:
        return []
    text = (
        f"space.buffer is {buffer:,.0f} m, and the traps span {width:,.3g} m. Both must be metres: if the coordinates "
        f"in {setup.space.traps.name} are kilometres, set data.coordinate_unit: km."
    )
    if buffer > ABSURD_BUFFER * width:
        raise InputError(f"{text} If not, leave the buffer at auto.")
    return [text]


def _refuse_unread_counts(setup: Setup) -> None:
    """Refuse the captures of count detectors if a column that is not read seems to hold the counts."""
    records = setup.study.records
    account = setup.study.account.files.get("captures")
    if setup.detector != COUNT or not records or not account or setup.config.data.frequency:
        return
    for column in headings.meaning(account.unused, _COUNTS):
        values = records.each(column, to_number, float)
        if headings.means(column, headings.TRAP):
            continue
        if (values > 1).any() and 0 < np.median(values) <= 5 * values.min():
            raise InputError(
                f"{records.name}: each row is read as one detection. If column '{column}' counts them, set "
                f"data.frequency: {as_yaml(column)}; if not, data.frequency: none."
            )
