"""What an animal may be like: each way to fill in its unrecorded covariates, its class and its own random effect."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bugsda.arrays import Array, distinct_rows, normal_nodes
from bugsda.draws import Draws
from bugsda.model.likelihood import Rule
from bugsda.model.nodes import Node
from bugsda.observation.histories.detection import Detection, DetectionNode

MOST_NODES = 60  # for one animal and combination. Only the padded forms have any, and they do not sample with them.


@dataclass
class Traits:
    """A row for each option, in the order of their owners."""

    detection: Detection
    owner: Array
    combination: Array
    latent_class: Array
    setting: Array
    x: Array  # the continuous covariates, and last the random effect; NaN where they are integrated over
    node: Array  # standard normal, in those places
    log_node_weight: Array

    @classmethod
    def of(cls, detection: Detection, allowed: Array, x: Array, setting: Array, rule: Rule) -> "Traits":
        """Where the rule has no order for `covariate` and `individual`, a cheap one is used."""
        x = np.column_stack([x, np.full(len(x), np.nan if detection.logit_normal else 0)])
        cheap = int(np.clip(MOST_NODES ** (1 / max(x.shape[1] - 1 + detection.logit_normal, 1)), 2, 14))
        first, pattern = distinct_rows(np.isnan(x))
        orders = [rule.get(axis) or cheap for axis in ["covariate"] * (x.shape[1] - 1) + ["individual"]]
        axes = [list(zip(*normal_nodes(order), strict=True)) for order in orders]
        grids = [
            np.array(list(product(*(axis if gap else [(0.0, 1.0)] for axis, gap in zip(axes, gaps, strict=True)))))
            for gaps in np.isnan(x[first])
        ]
        owner, combination, latent = np.nonzero(allowed[..., None] & np.ones(detection.classes, bool))
        points = [grids[at] for at in pattern[owner]]
        owner, combination, latent = (np.repeat(v, list(map(len, points))) for v in (owner, combination, latent))
        node, weight = np.moveaxis(np.concatenate(points), -1, 0)
        return cls(detection, owner, combination, latent, setting[owner], x[owner], node, np.log(weight).sum(axis=1))

    def __getitem__(self, options: Array) -> "Traits":
        return replace(self, **{name: values[options] for name, values in vars(self).items() if name != "detection"})

    @property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    def alike(self) -> Array:
        """For each option, the first that has the same effect on the baseline."""
        unknown = np.isnan(self.x[:, :-1]).any(axis=1)
        first, group = distinct_rows(self.combination, self.latent_class, self.x, self.node, self.setting * unknown)
        return first[group]

    def _means(self, theta: Draws, option: Array | slice) -> Array:
        individuals = self.detection.individuals
        return individuals.means(theta)[:, individuals.subgroup(self.setting[option], self.combination[option])]

    def log_weight(self, theta: Draws) -> Array:
        """(draws, options): the chance of each, with the density of the covariates that were recorded."""
        individuals = self.detection.individuals
        total = np.log(individuals.shares(theta)[:, self.setting, self.combination]) + self.log_node_weight
        if self.detection.classes > 1:
            total = total + np.log(theta[DetectionNode.CLASS_SHARE][:, self.latent_class])
        if individuals.continuous:
            sd = theta[Node.X_SD][:, None]
            density = -0.5 * ((self.x[:, :-1] - self._means(theta, slice(None))) / sd) ** 2 - np.log(sd)
            total = total + np.where(np.isnan(self.x[:, :-1]), 0, density).sum(axis=-1)
        return total

    def log_baseline(self, theta: Draws, row: Array, option: Array) -> Array:
        """(draws, pairs): on these rows of the detection design, for these options."""
        detection, x = self.detection, self.x[option, :-1]
        slopes = detection.slopes(theta)[:, row, self.combination[option]]
        if detection.individuals.continuous:
            guess = self._means(theta, option) + theta[Node.X_SD][:, None] * self.node[option, :-1]
            slopes = slopes * detection.basis_values(np.where(np.isnan(x), guess, x))
        own = theta[DetectionNode.SIGMA_INDIVIDUAL] * self.node[option, -1] if detection.logit_normal else 0
        if detection.classes > 1:
            own = own + theta[DetectionNode.CLASS_SHIFT][:, self.latent_class[option]]
        return slopes.sum(axis=-1) + own
