"""Gauss-Hermite quadrature, over (1 | individual) and over each continuous covariate that was not recorded."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, distinct_rows, normal_nodes
from bugsda.data import Study
from bugsda.draws import Draws, thinned
from bugsda.errors import InputError
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood, Rule
from bugsda.model.quadrature import Quadrature
from bugsda.observation.histories.detection import Detection
from bugsda.planning.quadrature import quadrature_error

ORDERS = (5, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 448, 640)
MAX_TERMS = 3_000_000


class Components(NamedTuple):
    """Individual heterogeneity as a finite mixture, with a component for each class and node of (1 | individual).

    Each field is (components,). A model without heterogeneity has one component.
    """

    latent_class: Array
    node: Array  # standard normal
    node_weight: Array


def heterogeneity_components(detection: Detection, rule: Rule) -> Components:
    nodes = np.zeros(1)
    weights = np.ones(1)
    if detection.logit_normal:
        nodes, weights = normal_nodes(rule["individual"])
    return Components(
        latent_class=np.repeat(np.arange(detection.classes), len(nodes)),
        node=np.tile(nodes, detection.classes),
        node_weight=np.tile(weights, detection.classes),
    )


class NodeGrid(NamedTuple):
    """The quadrature nodes of several animals, end to end. A variable that is known has node 0 and weight 1."""

    animal: Array  # (nodes,), rising
    node: Array  # (nodes, variables): standard normal
    weight: Array  # (nodes, variables), to be multiplied together


def _product_rule(unknown: Array, orders: list[int]) -> Array:
    """Return (nodes, variables, 2): the node and the weight of each variable, over one animal's unknown ones."""
    axes = []
    for is_unknown, order in zip(unknown, orders, strict=True):
        nodes, weights = normal_nodes(order) if is_unknown else (np.zeros(1), np.ones(1))
        axes.append(list(zip(nodes, weights, strict=True)))
    grid = list(itertools.product(*axes))
    return np.array(grid).reshape(len(grid), len(unknown), 2)


def node_grid(unknown: Array, orders: list[int]) -> NodeGrid:
    """Return each animal's nodes. `unknown` is (animals, variables), and `orders` has each variable's order."""
    alike = distinct_rows(unknown)
    animals = []
    grids = []
    for group, first in enumerate(alike.first):
        members = np.flatnonzero(alike.which == group)
        shared = _product_rule(unknown[first], orders)
        animals.append(np.repeat(members, len(shared)))
        grids.append(np.tile(shared, (len(members), 1, 1)))
    animal = np.concatenate(animals)
    by_animal = np.argsort(animal, kind="stable")
    grid = np.concatenate(grids)[by_animal]
    return NodeGrid(animal[by_animal], node=grid[..., 0], weight=grid[..., 1])


class Hermite(Quadrature):
    """A rule with two orders: `individual` for (1 | individual), and `covariate` for each continuous covariate."""

    def __init__(self, study: Study, detection: Detection) -> None:
        self.study = study
        self.detection = detection
        self.covariates = len(detection.individuals.continuous)
        self.axes = []  # the orders that this model uses
        if detection.logit_normal:
            self.axes.append("individual")
        if self.covariates:
            self.axes.append("covariate")
        self.is_used = bool(self.axes)
        if self.covariates or (detection.logit_normal and len(detection.names) > 3):
            self.most_draws = 1000

    @property
    def rough(self) -> Rule:
        return {"individual": 30, "covariate": {1: 10, 2: 6}.get(self.covariates, 3)}

    def finer(self, rule: Rule) -> Rule:
        return {"individual": 3 * rule["individual"], "covariate": 2 * rule["covariate"]}

    def cure(self, rule: Rule, theta: Draws) -> str:
        return f"Set detection.nodes to {3 * max(rule.values())}"

    def choose(self, approximation: Approximation, likelihood_at: Callable[[Rule], Likelihood]) -> Rule:
        model = approximation.model
        given = model.config.detection.nodes
        rule = dict.fromkeys(self.rough, given or ORDERS[0])
        if not given:
            for axis in self.axes:
                rule = self._refined(rule, axis, approximation, likelihood_at)
        if not model.form.padded and self.is_used and self._terms(rule) > MAX_TERMS:
            raise InputError(
                "This detection model cannot be collapsed: integrating over its continuous covariates accurately "
                f"takes over {MAX_TERMS:,} terms. Use form: augmented or joint, which sample them instead."
            )
        return rule

    def _refined(
        self, rule: Rule, axis: str, approximation: Approximation, likelihood_at: Callable[[Rule], Likelihood]
    ) -> Rule:
        """Return the rule with the lowest accurate order on this axis.

        If that takes too many terms, a padded form, which does not sample with the rule, makes do with the highest
        order that does not. The collapsed form gets a rule that is then refused.
        """
        theta = approximation.sample(30, width=1.3)
        for order in ORDERS:
            trial = rule | {axis: order}
            if self._terms(trial) > MAX_TERMS:
                return rule if approximation.model.form.padded else trial
            rule = trial
            if self._is_accurate(likelihood_at(rule), likelihood_at(rule | {axis: 2 * order + 1}), theta):
                break
        return rule

    def _is_accurate(self, coarse: Likelihood, fine: Likelihood, theta: Draws) -> bool:
        # A tenth of the draws rule out most orders, since their SD is at most sqrt(10) times that of all.
        if quadrature_error(coarse, fine, thinned(theta, 3)) > self.tolerance:
            return False
        return quadrature_error(coarse, fine, theta) < self.tolerance / 4

    def _terms(self, rule: Rule) -> float:
        """Return about how many terms one evaluation of the integrals over covariates takes."""
        study = self.study
        individuals = self.detection.individuals
        nodes = float(len(normal_nodes(rule["covariate"])[0]))

        design_rows = len(self.detection.W)
        rows_in_settings = min(design_rows * len(individuals.settings), study.sampled.sum())
        never_caught = max(design_rows, rows_in_settings) * nodes**self.covariates

        unrecorded = np.isnan(individuals.x).sum(axis=1)
        caught = study.K * (nodes ** unrecorded[unrecorded > 0]).sum()

        components = len(heterogeneity_components(self.detection, rule).node)
        return (never_caught + caught) * len(individuals.combinations) * components
