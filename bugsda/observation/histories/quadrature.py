"""Gauss-Hermite quadrature, over (1 | individual) and over each continuous covariate."""

from collections.abc import Callable

import numpy as np

from bugsda.arrays import Array, normal_nodes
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


def mixture_nodes(detection: Detection, rule: Rule) -> tuple[Array, Array, Array]:
    """The class, standard normal node and node weight of each component of the mixture over logit(p)."""
    nodes, weights = normal_nodes(rule["individual"]) if detection.logit_normal else (np.zeros(1), np.ones(1))
    classes = np.repeat(np.arange(detection.classes), len(nodes))
    return classes, np.tile(nodes, detection.classes), np.tile(weights, detection.classes)


def _terms(study: Study, detection: Detection, rule: Rule) -> float:
    """About how many terms one evaluation of the integrals over covariates takes."""
    individuals = detection.individuals
    nodes = float(len(normal_nodes(rule["covariate"])[0]))
    unknown = np.isnan(individuals.x).sum(axis=1)
    rows = len(detection.W)
    rows = max(rows, min(rows * len(individuals.settings), study.sampled.sum()))
    patterns = rows * nodes ** len(individuals.continuous) + study.K * (nodes ** unknown[unknown > 0]).sum()
    return patterns * len(individuals.combinations) * len(mixture_nodes(detection, rule)[0])


class Hermite(Quadrature):
    def __init__(self, study: Study, detection: Detection) -> None:
        self.study, self.detection, self.covariates = study, detection, len(detection.individuals.continuous)
        self.axes = ["individual"] * detection.logit_normal + ["covariate"] * bool(self.covariates)
        self.is_used = bool(self.axes)
        self.most_draws = 1000 if self.covariates or (detection.logit_normal and len(detection.names) > 3) else None

    @property
    def rough(self) -> Rule:
        return {"individual": 30, "covariate": {1: 10, 2: 6}.get(self.covariates, 3)}

    def finer(self, rule: Rule) -> Rule:
        return {"individual": 3 * rule["individual"], "covariate": 2 * rule["covariate"]}

    def cure(self, rule: Rule, theta: Draws) -> str:
        return f"Set detection.nodes to {3 * max(rule.values())}"

    def choose(self, approximation: Approximation, likelihood_at: Callable[[Rule], Likelihood]) -> Rule:
        model, given = approximation.model, approximation.model.config.detection.nodes
        rule, theta = dict.fromkeys(self.rough, given or ORDERS[0]), approximation.sample(30, width=1.3)

        def is_too_long(rule: Rule) -> bool:
            return _terms(self.study, self.detection, rule) > MAX_TERMS

        def is_accurate(coarse: Likelihood, fine: Likelihood) -> bool:
            """A tenth of the draws rule out most orders, since their SD is at most sqrt(10) times that of all."""
            if quadrature_error(coarse, fine, thinned(theta, 3)) > self.tolerance:
                return False
            return quadrature_error(coarse, fine, theta) < self.tolerance / 4

        for axis in [] if given else self.axes:
            for order in ORDERS:
                trial, finer = rule | {axis: order}, rule | {axis: 2 * order + 1}
                if is_too_long(trial) and model.form.padded:
                    break
                rule, pair = trial, (likelihood_at(trial), likelihood_at(finer))
                if is_too_long(trial) or is_accurate(*pair):
                    break
        if not model.form.padded and self.is_used and is_too_long(rule):
            raise InputError(
                "This detection model cannot be collapsed: integrating over its continuous covariates accurately "
                f"takes over {MAX_TERMS:,} terms. Use form: augmented or joint, which sample them instead."
            )
        return rule
