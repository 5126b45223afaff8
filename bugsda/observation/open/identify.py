"""Whether the design can tell entry, survival and detection apart.

Parameters are confounded if some change of them leaves the expected number of every history as it was. Short
histories show all that long ones do, so the rank of their derivatives decides it.
"""

from dataclasses import replace

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws, batches
from bugsda.errors import InputError, listing
from bugsda.formulas.columns import level_owner
from bugsda.formulas.design import collinearity
from bugsda.model.abundance import Abundance
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.observation import Bound
from bugsda.model.recruitment import RECRUITMENT
from bugsda.observation.histories.detection import BEHAVIOUR, DETECTION, STATES, DetectionNode
from bugsda.observation.histories.identify import spanning_designs, unrecorded
from bugsda.observation.open.behaviour import PASTS
from bugsda.observation.open.lives import Records
from bugsda.observation.open.rates import SURVIVAL
from bugsda.observation.open.setup import Setup

STEP, FLAT, MOVES = 1e-3, 1e-6, 1e-3
NO_RECAPTURES = (
    "No animal was caught twice, so the data cannot bound N, or tell survival from detection: the posterior reflects "
    "the priors and M. Do not report it as an estimate. Check the tags; more trapping in each period would help."
)


def _possible(setup: Setup) -> Array:
    """(strata, occasions, states): those that an animal can be in."""
    period = setup.periods.of_occasion
    latest = np.maximum.accumulate(np.pad(period, ((0, 0), (1, 0)), constant_values=-1), axis=1)[:, :-1]
    first = np.where(period >= 0, period, setup.T).min(axis=1, keepdims=True)
    within = (np.array(STATES) == 0) | (latest == period)[..., None]
    past = (np.array(PASTS) == 0) | (period > first)[..., None]
    return (past[..., None] & within[:, :, None]).reshape(*period.shape, -1) & (period >= 0)[..., None]


def possible_designs(setup: Setup) -> Array:
    rows = np.unique(setup.detection.row[_possible(setup)])
    return spanning_designs(setup.detection)[rows].reshape(-1, len(setup.detection.names))


def _short_histories(period: Array) -> Array:
    """Up to three captures within four occasions, or within four periods."""
    k = np.flatnonzero(period >= 0)
    starts = k[np.diff(period[k], prepend=-1) > 0]
    patterns = [(0,), (0, 1), (0, 2), (0, 3), (0, 1, 2), (0, 2, 3)]
    shapes = [(at, steps) for at in ([k, starts] if len(starts) < len(k) else [k]) for steps in patterns]
    captures = [at[i + np.array(steps)] for at, steps in shapes for i in range(len(at) - steps[-1])]
    y = np.tile(np.where(period >= 0, 0, NOT_AT_RISK).astype(np.int8), (len(captures), 1))
    for history, hits in zip(y, captures, strict=True):
        history[hits] = 1
    return y


def _made_up_records(setup: Setup, strata: Array, rng: np.random.Generator) -> tuple[Records, Array]:
    """With every combination of categories, and their strata."""
    individuals, P = setup.detection.individuals, len(setup.detection.individuals.combinations)
    schedules = {key: _short_histories(row) for key, row in {bytes(r): r for r in setup.periods.of_occasion}.items()}
    each = [schedules[bytes(setup.periods.of_occasion[s])] for s in strata]
    y, stratum = np.repeat(np.vstack(each), P, axis=0), np.repeat(strata, [P * len(own) for own in each])
    x = np.nanmean(individuals.x, axis=0) + np.nanstd(individuals.x, axis=0) * rng.random(
        (len(y), len(individuals.continuous))
    )
    allowed = np.arange(len(y))[:, None] % P == np.arange(P)
    return Records(setup, {}, stratum, y, np.zeros(len(y), bool), allowed, x), stratum


def _flat_changes(setup: Setup, abundance: Abundance, designs: dict[str, Array]) -> Draws:
    """The changes of the coefficients that no history shows, each moving its predictors by about 1."""
    rng, study, individuals = np.random.default_rng(1), setup.study, setup.detection.individuals
    plain = replace(setup, detection=replace(setup.detection, classes=1, logit_normal=False))
    strata = distinct_rows(abundance.X.reshape(study.S, -1), plain.regimes[1])[0]
    records, stratum = _made_up_records(plain, strata, rng)
    # Coordinates in which each design is orthogonal, and a point in them where nothing is special.
    roots = {
        node: np.linalg.inv(np.linalg.qr(X, mode="r")) * np.sqrt(len(X) / X.shape[1]) for node, X in designs.items()
    }
    ends = np.cumsum([len(root) for root in roots.values()])

    def coefficients(v: Array) -> Draws:
        return {n: part @ root.T for (n, root), part in zip(roots.items(), np.split(v, ends[:-1], axis=1), strict=True)}

    steps = STEP * np.eye(ends[-1])
    theta = coefficients(rng.normal(0, 0.5, ends[-1]) + np.vstack([steps, -steps]))
    levels = {
        DetectionNode.ALPHA: -np.log(setup.periods.occasions.max()) - setup.detection.offset.mean(),
        SURVIVAL: np.log(2 * setup.periods.intervals.mean()),
        Node.BETA: -abundance.offset,
    }
    for node, level in levels.items():
        theta[node] += np.linalg.lstsq(designs[node], level * np.ones(len(designs[node])), rcond=None)[0]
    groupings = {
        ABUNDANCE: abundance.groupings,
        DETECTION: setup.detection.groupings,
        SURVIVAL: setup.survival.groupings,
    }
    widths = {Node.effects(predictor): len(level_owner(own)) for predictor, own in groupings.items()}
    widths |= {Node.X_MEAN: len(individuals.continuous) * individuals.mean_design.shape[1]}
    theta |= {node: np.zeros((2 * len(steps), width)) for node, width in widths.items()}
    theta[Node.X_SD] = np.ones((2 * len(steps), len(individuals.continuous)))

    def log_rates(part: Draws) -> Array:
        chance, scale = (values[:, records.of_animal] for values in records.by_entry(part, weighted=False))
        size = np.exp(abundance.log_lambda(part)).reshape(len(chance), study.S, -1)[:, stratum]
        return np.log(np.einsum("dkt,dkt->dk", chance, size)) + scale

    up, down = np.split(np.vstack(list(map(log_rates, batches(theta, records.width + len(stratum) * setup.T)))), 2)
    slopes = np.vstack([(up - down).T / (2 * STEP), 0 * steps])
    _, sizes, directions = np.linalg.svd(np.linalg.qr(slopes, mode="r"))
    return coefficients(directions[sizes < FLAT * sizes[0]])


def _periods(moved: Array, first: int = 1) -> str:
    return f"period{'s' * int(moved.sum() > 1)} {listing(np.flatnonzero(moved) + first, 8)}"


def _cure(setup: Setup, detection: Array) -> str:
    if (setup.periods.occasions.sum(axis=0) == 0).any():
        return "A period without trapping cannot have effects of its own: write (1 | period) in place of period."
    names = setup.detection.encoder.formula.names()
    if "caught_earlier" in names and not setup.periods.is_robust:
        return "With one occasion in a period, leave out caught_earlier; caught_last_period can be estimated."
    if not detection.any():
        return "Simplify open.survival or open.recruitment, or make their terms random effects."
    word = next((word for word in ("period", "occasion") if word in names), None)
    tie = f"write inner_period for {word}, which ties the first and last to their neighbours; or " * bool(word)
    return f"The usual cure is in detection.formula: {tie}use (1 | period), or a covariate such as effort."


def confounding(setup: Setup, abundance: Abundance) -> str | None:
    """What cannot be told apart, and the cure."""
    survival, detection, possible = setup.survival, setup.detection, _possible(setup)
    designs = {DetectionNode.ALPHA: possible_designs(setup), SURVIVAL: survival.W.reshape(-1, len(survival.names))}
    with np.errstate(all="ignore"):
        flat = _flat_changes(setup, abundance, designs | {Node.BETA: abundance.X})
    if not len(flat[SURVIVAL]):
        return None

    def moves(design: Array, node: str) -> Array:
        return (np.abs(design @ flat[node].T) > MOVES).reshape(len(design), -1).any(axis=1)

    entry = moves(abundance.X, Node.BETA).reshape(-1, setup.T).sum(axis=0) > 0
    leaving = moves(survival.W, SURVIVAL)[survival.row].sum(axis=0) > 0
    occasions = (moves(spanning_designs(detection), DetectionNode.ALPHA)[detection.row] & possible).any(axis=-1)
    capture = np.isin(np.arange(setup.T), setup.periods.of_occasion[occasions])
    parts = {
        f"detection in {_periods(capture)}": capture.any(),
        f"survival from {_periods(leaving)}": leaving.any(),
        "abundance in period 1": entry[0],
        f"recruitment into {_periods(entry[1:], 2)}": entry[1:].any(),
    }
    return (
        "These are confounded, so the data cannot estimate them: "
        f"{'; '.join(p for p, is_so in parts.items() if is_so)}. They rest on the "
        f"priors{', as do N and the numbers alive then' * bool(entry.any())}. {_cure(setup, capture)}"
    )


def check_design(setup: Setup, abundance: Abundance) -> list[str]:
    """Refuse a detection model that has no meaning here, and return warnings."""
    study, detection, formula, periods = setup.study, setup.detection, setup.detection.encoder.formula, setup.periods
    if study.is_removal:
        raise InputError(f"open: no animal in {study.animals.name} was released, so survival cannot be estimated.")
    for word in (word for word in BEHAVIOUR if word in formula.names() and not periods.is_robust):
        raise formula.error(
            f"{word} starts afresh in each period, and each has one occasion. For a response that lasts into the next "
            "period write caught_last_period, or group the occasions with open.period."
        )
    if reason := collinearity(detection.names, possible_designs(setup)):
        raise formula.error(reason)
    warnings = unrecorded(study, detection.individuals)
    if detection.is_mixture and 2 * detection.classes + detection.logit_normal > study.K - 2 * (not periods.is_robust):
        warnings.append("With so few occasions, the data say little of heterogeneity. N rests largely on the priors.")
    if abundance.encoder.formula.offsets and not abundance.parts[RECRUITMENT].encoder.formula.offsets:
        warnings.append(
            "abundance.formula has an offset, which is for period 1 alone, and open.recruitment has none. "
            "Add it there too, or offset(0) if recruitment does not grow with it."
        )
    if study.n >= 10 and not periods.of_occasion[study.stratum, (study.y == 1).argmax(axis=1)].any():
        warnings.append(
            "Every animal was first caught in period 1. If unmarked animals were not caught or recorded later, these "
            "data show survival alone: do not report abundance or recruitment."
        )
    return warnings


def bound_on_N(setup: Setup) -> Bound:
    key, simpler = ("p", "") if setup.detection.constant else ("alpha", "Simplify the detection model. ")
    return Bound(
        hopeless=NO_RECAPTURES if (setup.study.times_caught < 2).all() else None,
        cause="Recaptures are too few" + ", overall or in some group or period" * (not setup.detection.constant),
        cure=f"{simpler}More occasions in a period would help, or a prior on detection from another study "
        f"(priors.{key}).",
    )
