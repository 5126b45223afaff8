"""Whether the design can tell entry, survival and detection apart.

Parameters are confounded if some change of them leaves the expected number of every history as it was. Short
histories show all that long ones do, so the rank of their derivatives decides it. Those are taken by central
differences, at a point where nothing is special.
"""

from dataclasses import replace

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws, batches
from bugsda.errors import listing
from bugsda.formulas.columns import level_owner
from bugsda.model.abundance import Abundance
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.observation.histories.detection import DETECTION, DetectionNode
from bugsda.observation.histories.identify import spanning_designs
from bugsda.observation.open.identify import possible_designs, possible_states
from bugsda.observation.open.lives import Records
from bugsda.observation.open.rates import SURVIVAL
from bugsda.observation.open.setup import Setup
from bugsda.text import plural

STEP = 1e-3  # of the differences
FLAT = 1e-6  # a singular value counts as 0 below this share of the largest
MOVES = 1e-3  # the least change in a linear predictor that counts as one
SHORT_HISTORIES = [(0,), (0, 1), (0, 2), (0, 3), (0, 1, 2), (0, 2, 3)]  # their captures, in steps from the first


def confounding(setup: Setup, abundance: Abundance) -> str | None:
    """Return a warning that says what cannot be told apart and gives the cure, or None if nothing is confounded."""
    with np.errstate(all="ignore"):
        changes = _unseen_changes(setup, abundance)
    if not len(changes[SURVIVAL]):
        return None

    def moved_rows(design: Array, node: str) -> Array:
        return (np.abs(design @ changes[node].T) > MOVES).reshape(len(design), -1).any(axis=1)

    # Whether each period's entry, survival and detection are among what those changes move.
    entry = moved_rows(abundance.X, Node.BETA).reshape(-1, setup.T).sum(axis=0) > 0
    survival = moved_rows(setup.survival.W, SURVIVAL)[setup.survival.row].sum(axis=0) > 0
    in_states = moved_rows(spanning_designs(setup.detection), DetectionNode.ALPHA)[setup.detection.row]
    on_occasions = (in_states & possible_states(setup)).any(axis=-1)
    detection = np.isin(np.arange(setup.T), setup.periods.of_occasion[on_occasions])

    confounded = []
    if detection.any():
        confounded.append(f"detection in {_periods(detection)}")
    if survival.any():
        confounded.append(f"survival from {_periods(survival)}")
    if entry[0]:
        confounded.append("abundance in period 1")
    if entry[1:].any():
        confounded.append(f"recruitment into {_periods(entry[1:], first=2)}")
    also = ", as do N and the numbers alive then" if entry.any() else ""
    return (
        f"These are confounded, so the data cannot estimate them: {'; '.join(confounded)}. "
        f"They rest on the priors{also}. {_cure(setup, involves_detection=detection.any())}"
    )


def _periods(is_named: Array, first: int = 1) -> str:
    """Return words such as "periods 1, 6". `first` is the number of the period that the array starts at."""
    return f"{plural(is_named.sum(), 'period')} {listing(np.flatnonzero(is_named) + first, 8)}"


def _cure(setup: Setup, involves_detection: bool | np.bool_) -> str:
    if (setup.periods.occasions.sum(axis=0) == 0).any():
        return "A period without trapping cannot have effects of its own: write (1 | period) in place of period."
    names = setup.detection.encoder.formula.names()
    if "caught_earlier" in names and not setup.periods.is_robust:
        return "With one occasion in a period, leave out caught_earlier; caught_last_period can be estimated."
    if not involves_detection:
        return "Simplify open.survival or open.recruitment, or make their terms random effects."
    cure = "use (1 | period), or a covariate such as effort."
    word = "period" if "period" in names else "occasion"
    if word in names:
        cure = f"write inner_period for {word}, which ties the first and last to their neighbours; or {cure}"
    return f"The usual cure is in detection.formula: {cure}"


def _unseen_changes(setup: Setup, abundance: Abundance) -> Draws:
    """Return the changes of the coefficients that no history shows, by node, (changes, coefficients).

    Each moves its predictors by about 1.
    """
    rng = np.random.default_rng(1)
    histories = _ShortHistories(setup, abundance, rng)
    designs = {
        DetectionNode.ALPHA: possible_designs(setup),
        SURVIVAL: setup.survival.design,
        Node.BETA: abundance.X,
    }
    coordinates = _Coordinates(designs)
    steps = STEP * np.eye(coordinates.size)
    theta = coordinates.coefficients(rng.normal(0, 0.5, coordinates.size) + np.vstack([steps, -steps]))
    for node, level in _plausible_levels(setup, abundance).items():
        design = designs[node]
        theta[node] += np.linalg.lstsq(design, level * np.ones(len(design)), rcond=None)[0]
    theta |= _other_nodes(setup, abundance, draws=2 * len(steps))

    up, down = np.split(histories.log_expected(theta), 2)
    slopes = (up - down).T / (2 * STEP)  # (histories, coordinates)
    slopes = np.vstack([slopes, np.zeros_like(steps)])  # so that there are no fewer rows than columns
    _, singular_values, directions = np.linalg.svd(np.linalg.qr(slopes, mode="r"))
    return coordinates.coefficients(directions[singular_values < FLAT * singular_values[0]])


def _plausible_levels(setup: Setup, abundance: Abundance) -> dict[str, Array | float]:
    """Return a value for each linear predictor at which no chance is near 0 or 1, and each lambda is 1."""
    return {
        DetectionNode.ALPHA: -np.log(setup.periods.occasions.max()) - setup.detection.offset.mean(),
        SURVIVAL: np.log(2 * setup.periods.intervals.mean()),
        Node.BETA: -abundance.offset,
    }


def _other_nodes(setup: Setup, abundance: Abundance, draws: int) -> Draws:
    """Return the nodes that are held fixed: random effects of 0, and continuous covariates that are standard normal."""
    groupings = {
        ABUNDANCE: abundance.groupings,
        DETECTION: setup.detection.groupings,
        SURVIVAL: setup.survival.groupings,
    }
    theta = {Node.effects(predictor): np.zeros((draws, len(level_owner(own)))) for predictor, own in groupings.items()}
    individuals = setup.detection.individuals
    continuous = len(individuals.continuous)
    theta[Node.X_MEAN] = np.zeros((draws, continuous * individuals.mean_design.shape[1]))
    theta[Node.X_SD] = np.ones((draws, continuous))
    return theta


class _Coordinates:
    """Coordinates for the coefficients of several designs, end to end, in which each design is orthogonal."""

    def __init__(self, designs: dict[str, Array]) -> None:
        self.roots = {}
        for node, design in designs.items():
            rows, columns = design.shape
            self.roots[node] = np.linalg.inv(np.linalg.qr(design, mode="r")) * np.sqrt(rows / columns)
        self.ends = np.cumsum([len(root) for root in self.roots.values()])
        self.size = self.ends[-1]

    def coefficients(self, v: Array) -> Draws:
        """Return each design's coefficients, by its node, at the coordinates v, (draws, size)."""
        parts = np.split(v, self.ends[:-1], axis=1)
        return {node: part @ root.T for (node, root), part in zip(self.roots.items(), parts, strict=True)}


class _ShortHistories:
    """Made-up animals with every short history, in every combination of categories and every distinct stratum.

    Their detection has no latent classes and no (1 | individual).
    """

    def __init__(self, setup: Setup, abundance: Abundance, rng: np.random.Generator) -> None:
        self.abundance = abundance
        self.setup = replace(setup, detection=replace(setup.detection, classes=1, logit_normal=False))
        individuals = setup.detection.individuals
        combinations = len(individuals.combinations)

        strata = distinct_rows(abundance.X.reshape(setup.study.S, -1), self.setup.regimes.which).first
        of_strata = [_short_histories(schedule) for schedule in setup.periods.of_occasion[strata]]
        y = np.repeat(np.vstack(of_strata), combinations, axis=0)
        self.stratum = np.repeat(strata, [combinations * len(histories) for histories in of_strata])

        allowed = np.arange(len(y))[:, None] % combinations == np.arange(combinations)
        uniform = rng.random((len(y), len(individuals.continuous)))
        x = np.nanmean(individuals.x, axis=0) + np.nanstd(individuals.x, axis=0) * uniform
        self.records = Records(self.setup, {}, self.stratum, y, lost=np.zeros(len(y), bool), allowed=allowed, x=x)

    def log_expected(self, theta: Draws) -> Array:
        """Return the log of the number of animals expected with each history, (draws, histories)."""
        width = self.records.width + len(self.stratum) * self.setup.T
        return np.vstack([self._log_expected(batch) for batch in batches(theta, width)])

    def _log_expected(self, theta: Draws) -> Array:
        chance, log_scale = self.records.by_entry(theta, weighted=False)
        record = self.records.of_animal
        size = np.exp(self.abundance.log_lambda(theta)).reshape(len(chance), self.setup.study.S, -1)
        return np.log(np.einsum("dkt,dkt->dk", chance[:, record], size[:, self.stratum])) + log_scale[:, record]


def _short_histories(period: Array) -> Array:
    """Return the histories with up to three captures within four occasions, or within four periods.

    `period` is a stratum's period on each occasion, and the result is (histories, occasions).
    """
    occasions = np.flatnonzero(period >= 0)
    first_in_period = occasions[np.diff(period[occasions], prepend=-1) > 0]
    captures = _short_runs(occasions)
    if len(first_in_period) < len(occasions):
        captures += _short_runs(first_in_period)
    never_caught = np.where(period >= 0, 0, NOT_AT_RISK).astype(np.int8)
    y = np.tile(never_caught, (len(captures), 1))
    for history, own in zip(y, captures, strict=True):
        history[own] = 1
    return y


def _short_runs(occasions: Array) -> list[Array]:
    """Return the occasions of capture of each short history, from each of these occasions that it can start at."""
    runs = []
    for steps in SHORT_HISTORIES:
        runs += [occasions[start + np.array(steps)] for start in range(len(occasions) - steps[-1])]
    return runs
