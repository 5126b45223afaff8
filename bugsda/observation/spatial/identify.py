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


def own_integrals(setup: Setup) -> list[str]:
    """The terms that would give each animal its own, over and above its centre."""
    covariates = [f"the continuous covariate '{name}'" for name in setup.detection.individuals.continuous]
    return covariates + ["(1 | individual)"] * setup.detection.logit_normal


def refuse_uncollapsible(setup: Setup) -> None:
    for term in own_integrals(setup):
        raise InputError(
            f"augmentation.form: a spatial model with {term} cannot be collapsed, since each animal would need a grid "
            f"of its own. Use form: augmented or joint{', with M: auto' * (setup.config.augmentation.M == 'none')}."
        )


def used_rows(setup: Setup) -> Array:
    """The rows of the detection design that some trap applied to some animal, caught or not."""
    study, found, effort = setup.study, setup.detections, setup.space.effort
    animal, k = np.nonzero(study.y != NOT_AT_RISK)
    met = np.zeros(setup.rows.shape[:3], bool)
    met[study.stratum[animal], k, states_of(study.y)[animal, k]] = True
    met[..., NAIVE] |= study.sampled
    rows = [setup.rows[:, :, :, 0][met[..., None] & setup.is_set[:, :, None]]]
    if setup.has_here:
        at, k = np.nonzero((np.arange(study.K) > found.occasion[:, None]) & (study.y[found.animal] != NOT_AT_RISK))
        animal, place = found.animal[at], found.place[at]
        again = setup.row_at(study.stratum[animal], k, states_of(study.y)[animal, k], 1, place)
        rows.append(again[effort[study.stratum[animal], k, place] > 0])
    return np.unique(np.concatenate(rows))


def observed_designs(setup: Setup) -> Array:
    return spanning_designs(setup.detection)[used_rows(setup)].reshape(-1, len(setup.detection.names))


def _of_sigma(setup: Setup, informed: bool) -> list[str]:
    """Only an animal caught in two places shows sigma."""
    study, scale, (distance, animal) = setup.study, setup.scale, setup.detections.moves
    movers = np.unique(animal[distance > 0])
    shown = scale.V[np.unique(scale.row[study.stratum[movers]][setup.detection.individuals.allowed[movers]])]
    if not (found := dependent_column(shown)):
        return []
    if len(movers):
        reason = f"on one side of '{scale.names[found[0]]}', no animal was recaptured in a second trap"
        cure = "Simplify space.sigma, or give"
    else:
        reason, cure = (
            f"no animal in {study.animals.name} was recaptured in a second trap",
            "Leave data.traps out, or give",
        )
    if informed:
        return [f"Since {reason}, sigma and density rest on your prior for log_sigma."]
    raise InputError(
        f"space.sigma: {reason}, so sigma cannot be estimated. {cure} it a prior from another study, "
        'as in priors: {log_sigma: "normal(3, 0.2)"} for about 20 m.'
    )


def _of_config(setup: Setup) -> list[str]:
    config, space, warnings = setup.config.space, setup.space, []
    if config.detector == "single":
        warnings.append(
            "Single-catch traps are fitted as multi-catch. Density is then little biased, unless nearly all traps are "
            "full, but the baseline is too low."
        )
    if space.habitats and config.buffer != "auto":
        warnings.append("space.buffer does nothing, since the state space is the mask's cells.")
    elif config.buffer != "auto" and 0 < (width := np.ptp(space.location, axis=1).max()) < config.buffer / FAR_BUFFER:
        units = (
            f"the traps span {width:,.3g} m. Both must be metres: if the coordinates in {space.traps.name} are "
            "kilometres, set data.coordinate_unit: km."
        )
        if config.buffer > ABSURD_BUFFER * width:
            raise InputError(f"space.buffer is {config.buffer:,.0f} m, and {units} If not, leave the buffer at auto.")
        warnings.append(f"space.buffer is {config.buffer:,.0f} m, and {units}")
    return warnings


def _refuse_unread_counts(setup: Setup) -> None:
    records, account = setup.study.records, setup.study.account.files.get("captures")
    if setup.detector != COUNT or not records or not account or setup.config.data.frequency:
        return
    for column in headings.meaning(account.unused, _COUNTS):
        values = records.each(column, to_number, float)
        if (
            not headings.means(column, headings.TRAP)
            and (values > 1).any()
            and 0 < np.median(values) <= 5 * values.min()
        ):
            raise InputError(
                f"{records.name}: each row is read as one detection. If column '{column}' counts them, set "
                f"data.frequency: {as_yaml(column)}; if not, data.frequency: none."
            )


def check_identified(setup: Setup, informed_sigma: bool) -> list[str]:
    detection = setup.detection
    _refuse_unread_counts(setup)
    warnings = _of_sigma(setup, informed_sigma)
    if reason := collinearity(detection.names, observed_designs(setup)):
        raise detection.encoder.formula.error(reason)
    return _of_config(setup) + warnings + unrecorded(setup.study, detection.individuals)
