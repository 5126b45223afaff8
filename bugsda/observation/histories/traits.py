"""What an animal may be like: each way to fill in its unrecorded covariates, its class and its own random effect."""

from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.draws import Draws
from bugsda.model.likelihood import Rule
from bugsda.model.nodes import Node
from bugsda.observation.histories.detection import Detection, DetectionNode
from bugsda.observation.histories.quadrature import node_grid

MOST_NODES = 60  # for one animal and combination. Only the padded forms have any, and they do not sample with them.


def _orders(detection: Detection, rule: Rule) -> list[int]:
    """Return the order for each continuous covariate and then for (1 | individual): the rule's, or else a cheap one."""
    covariates = len(detection.individuals.continuous)
    dimensions = max(covariates + detection.logit_normal, 1)
    cheap = int(np.clip(MOST_NODES ** (1 / dimensions), 2, 14))
    orders = [rule.get("covariate") or cheap for _ in range(covariates)]
    return [*orders, rule.get("individual") or cheap]


@dataclass
class Traits:
    """The sets of traits that some animals may have, in the order of the animals. Each set is one of their options."""

    detection: Detection
    owner: Array  # (options,): the animal
    combination: Array  # (options,)
    latent_class: Array  # (options,)
    setting: Array  # (options,)
    x: Array  # (options, continuous covariates + 1), with (1 | individual) last; NaN where it is integrated over
    node: Array  # as x: the standard normal node that stands in for each NaN
    log_node_weight: Array  # (options,)

    @classmethod
    def of(cls, detection: Detection, allowed: Array, x: Array, setting: Array, rule: Rule) -> "Traits":
        """Return the options of some animals, from what was recorded of them.

        `allowed` is (animals, combinations), `x` is (animals, continuous covariates) and `setting` is (animals,).
        """
        own_effect = np.full(len(x), np.nan if detection.logit_normal else 0)
        x = np.column_stack([x, own_effect])
        in_any_class = allowed[..., None] & np.ones(detection.classes, bool)
        animal, combination, latent_class = np.nonzero(in_any_class)
        grid = node_grid(np.isnan(x)[animal], _orders(detection, rule))
        owner = animal[grid.animal]
        return cls(
            detection=detection,
            owner=owner,
            combination=combination[grid.animal],
            latent_class=latent_class[grid.animal],
            setting=setting[owner],
            x=x[owner],
            node=grid.node,
            log_node_weight=np.log(grid.weight).sum(axis=1),
        )

    def __getitem__(self, options: Array) -> "Traits":
        return replace(self, **{name: values[options] for name, values in vars(self).items() if name != "detection"})

    @property
    def starts(self) -> Array:
        """Each animal's first option."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    @property
    def _covariates(self) -> Array:
        return self.x[:, :-1]

    def alike(self) -> Array:
        """Return, for each option, the first that has the same effect on the baseline."""
        # The setting matters only through the mean of a covariate that is unknown.
        has_unknown = np.isnan(self._covariates).any(axis=1)
        setting = np.where(has_unknown, self.setting, 0)
        distinct = distinct_rows(self.combination, self.latent_class, self.x, self.node, setting)
        return distinct.first[distinct.which]

    def _means(self, theta: Draws, option: Array | slice) -> Array:
        """Return (draws, options, continuous covariates): the means in these options' subgroups."""
        individuals = self.detection.individuals
        return individuals.means(theta)[:, individuals.subgroup(self.setting[option], self.combination[option])]

    def log_weight(self, theta: Draws) -> Array:
        """Return (draws, options): the log chance of each, with the density of the covariates that were recorded."""
        individuals = self.detection.individuals
        total = np.log(individuals.shares(theta)[:, self.setting, self.combination]) + self.log_node_weight
        if self.detection.classes > 1:
            total = total + np.log(theta[DetectionNode.CLASS_SHARE][:, self.latent_class])
        if individuals.continuous:
            sd = theta[Node.X_SD][:, None]
            log_density = -0.5 * ((self._covariates - self._means(theta, slice(None))) / sd) ** 2 - np.log(sd)
            total = total + np.where(np.isnan(self._covariates), 0, log_density).sum(axis=-1)
        return total

    def log_baseline(self, theta: Draws, row: Array, option: Array) -> Array:
        """Return (draws, pairs): the linear predictor for each pair of a row of the detection design and an option."""
        detection = self.detection
        terms = detection.slopes(theta)[:, row, self.combination[option]]
        if detection.individuals.continuous:
            recorded = self._covariates[option]
            at_node = self._means(theta, option) + theta[Node.X_SD][:, None] * self.node[option, :-1]
            terms = terms * detection.basis_values(np.where(np.isnan(recorded), at_node, recorded))
        individual_effect: Array | float = 0
        if detection.logit_normal:
            individual_effect = theta[DetectionNode.SIGMA_INDIVIDUAL] * self.node[option, -1]
        if detection.classes > 1:
            individual_effect = individual_effect + theta[DetectionNode.CLASS_SHIFT][:, self.latent_class[option]]
        return terms.sum(axis=-1) + individual_effect
