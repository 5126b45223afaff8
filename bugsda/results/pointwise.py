"""The log likelihood of each unit that `compare` leaves out: a stratum, or in a single stratum an animal."""

import itertools
from collections.abc import Callable, Collection, Sequence

import numpy as np
from scipy.special import gammaln

from bugsda.arrays import Array, group_sum, normal_nodes
from bugsda.draws import Draws, batches
from bugsda.formulas.columns import Grouping, level_index, level_owner, level_sets
from bugsda.model import Model
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import ABUNDANCE, Node

REACH = 6.0  # SDs of a stratum's own random effect that the grid covers
NEWTON_STEPS, STEP = 2, 0.01
ORDERS = {1: 7, 2: 4, 3: 3}  # of quadrature, by the number of axes; with more, it is Laplace's approximation


class Pointwise:
    """See `Likelihood.given_caught` for the covariates that are `scored`."""

    def __init__(self, model: Model, likelihood: Likelihood, scored: Collection[str] = ()) -> None:
        self.likelihood, self.model, self.animals = likelihood, model, likelihood.given_caught(scored)
        self.scored = scored

    def strata(self, theta: Draws) -> Array:
        """(draws, strata): the log chance of n[s] and its records, with the stratum's own latent terms
        integrated out: N[s], eta, and any random effect whose level has no other stratum."""
        model, sds, starts = self.model, {}, {}
        if not model.observation.knows_cells:
            return self._with_periods(theta)
        for predictor, groupings in model.observation.groupings.items():
            theta, sds[predictor], starts[predictor] = self._without_own(theta, predictor, groupings)
        theta, abundance_sd, _ = self._without_own(theta, ABUNDANCE, model.abundance.groupings)
        sds = {predictor: sd for predictor, sd in sds.items() if sd.any()}

        def at(point: Sequence[Array]) -> Array:
            """With each predictor's own effects at so many SDs."""
            shifted = theta
            for (predictor, sd), z in zip(sds.items(), point, strict=True):
                shifted = self._with_own(shifted, predictor, z, sd)
            return self._given_detection(shifted, abundance_sd)

        if (information := self.likelihood.information) is None:
            return _about_the_mode(at, np.array([starts[predictor] for predictor in sds])) if sds else at([])
        total, grids = np.array(-np.inf), (zip(*_grid(sd, information), strict=True) for sd in sds.values())
        for point in itertools.product(*grids):
            total = np.logaddexp(total, at([z for z, _ in point]) + sum(weight for _, weight in point))
        return total

    def _with_periods(self, theta: Draws) -> Array:
        """A stratum may then have an effect of its own in each period, so each is an axis of the integral."""
        score, S = self.likelihood.of_strata(self.scored), self.model.study.S
        axes = []  # the node, the SD, and each stratum's effect or -1
        for predictor, groupings in self.model.groupings.items():
            for term, grouping in enumerate(groupings):
                level, at = grouping.level.reshape(S, -1), np.argmax(level_owner(groupings) == term)
                strata = np.bincount(np.concatenate([np.unique(row[row >= 0]) for row in level]))
                sd = theta[Node.sigma(predictor)][:, [term]]
                for own in level_sets(np.where(strata[level] == 1, level, -1)):
                    axes.append((Node.effects(predictor), sd, np.where(own >= 0, own + at, -1)))

        def at_point(point: Sequence[Array]) -> Array:
            moved = theta | {node: theta[node].copy() for node, _, _ in axes}
            for (node, sd, own), z in zip(axes, point, strict=True):
                moved[node][:, own[own >= 0]] = (z * sd)[:, own >= 0]
            return score(moved)

        start = np.array([theta[node][:, own] / sd * (own >= 0) for node, sd, own in axes])
        return _about_the_mode(at_point, start) if axes else score(theta)

    def _given_detection(self, theta: Draws, abundance_sd: Array) -> Array:
        study, log_lambda = self.model.study, self.model.abundance.log_lambda(theta)
        detected, total = self.likelihood.detected(theta), np.array(-np.inf)
        for u, weight in zip(*_grid(abundance_sd, study.caught), strict=True):
            total = np.logaddexp(total, self.likelihood.counts(theta, log_lambda + u * abundance_sd, detected) + weight)
        animals = np.concatenate([group_sum(self.animals(p), study.stratum, study.S) for p in batches(theta, study.n)])
        return total + animals + study.caught * np.log(detected) - gammaln(study.caught + 1)

    def _with_own(self, theta: Draws, predictor: str, z: Array, sd: Array) -> Draws:
        """Set each stratum's own effects to add up to z times their combined SD, each by its share of the variance."""
        theta, node = dict(theta), Node.effects(predictor)
        for term, own in enumerate(_own_levels(self.model.observation.groupings[predictor], self.model.study.S)):
            part = theta[Node.sigma(predictor)][:, [term]] ** 2 / np.maximum(sd, 1e-300)
            theta[node] = theta[node].copy()
            theta[node][:, own[own >= 0]] = (z * part)[:, own >= 0]
        return theta

    def _without_own(self, theta: Draws, predictor: str, groupings: list[Grouping]) -> tuple[Draws, Array, Array]:
        """Zero the effects that belong to one stratum alone. Also gives their combined SD, and their sum in SDs."""
        theta, node = dict(theta), Node.effects(predictor)
        variance, total = np.zeros((2, len(theta[Node.BETA]), self.model.study.S))
        for term, own in enumerate(_own_levels(groupings, self.model.study.S)):
            total += theta[node][:, own] * (own >= 0)
            theta[node] = theta[node].copy()
            theta[node][:, own[own >= 0]] = 0
            variance += theta[Node.sigma(predictor)][:, [term]] ** 2 * (own >= 0)
        return theta, np.sqrt(variance), total / np.sqrt(np.maximum(variance, 1e-300))


def _own_levels(groupings: list[Grouping], S: int) -> list[Array]:
    """For each grouping, each stratum's effect if no other stratum shares it, else -1."""
    return [np.where(np.bincount(level)[level] == 1, level, -1) for level in level_index(groupings, S).T]


def _grid(sd: Array, information: Array) -> tuple[Array, Array]:
    """Trapezoid nodes and log weights for a standard normal, spaced to resolve the sharpest likelihood."""
    if not sd.any():
        return np.zeros(1), np.zeros(1)
    spacing = 1 / np.sqrt(1 + (sd**2 * information).max())
    nodes = np.linspace(-REACH, REACH, int(2 * REACH / spacing) + 2)
    return nodes, -0.5 * nodes**2 - np.log(np.exp(-0.5 * nodes**2).sum())


def _about_the_mode(log_chance: Callable[[Sequence[Array]], Array], start: Array) -> Array:
    """The log of a chance's mean over standard normals, by Gauss-Hermite quadrature about the mode.

    `start` is (normals, draws, strata), and is near that mode, since it is a draw from the posterior.
    """
    count, z = len(start), np.moveaxis(start, 0, -1)

    def height(z: Array) -> Array:
        return log_chance(list(np.moveaxis(z, -1, 0))) - 0.5 * (z**2).sum(axis=-1)

    for _ in range(NEWTON_STEPS):
        here, steps = height(z), STEP * np.eye(count)
        up, down = (np.stack([height(z + sign * step) - here for step in steps], axis=-1) for sign in (1, -1))
        bend = -(up + down)[..., None] * np.eye(count)
        for i, j in itertools.combinations(range(count), 2):
            bend[..., i, j] = bend[..., j, i] = up[..., i] + up[..., j] + here - height(z + steps[i] + steps[j])
        values, vectors = np.linalg.eigh(bend / STEP**2)
        root = vectors / np.sqrt(np.maximum(values, 1))[..., None, :]
        step = np.einsum("...i,...ij->...j", (up - down) / (2 * STEP), root).clip(-3, 3)
        z = z + np.einsum("...ij,...j->...i", root, step)
    total = np.array(-np.inf)
    for point in itertools.product(zip(*normal_nodes(ORDERS.get(count, 1)), strict=True), repeat=count):
        node, weight = np.array(point).T
        total = np.logaddexp(total, height(z + root @ node) + 0.5 * node @ node + np.log(weight).sum())
    return total - 0.5 * np.log(np.maximum(values, 1)).sum(axis=-1)
