"""Capture histories in the collapsed form: the sums and integrals of closed/integrals.py, in BUGS."""

from collections.abc import Collection

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.bugs.coordinates import mapped_block
from bugsda.bugs.individuals import recorded_covariates
from bugsda.bugs.text import Parts, lines
from bugsda.errors import InputError
from bugsda.model.approximation import Approximation
from bugsda.model.code import CollapsedPart, CollapsedText, Values
from bugsda.model.individuals import Individuals
from bugsda.observation.closed.integrals import Integrals, build_integrals
from bugsda.observation.closed.likelihood import ClosedLikelihood
from bugsda.observation.histories.classes import ClassCoordinates
from bugsda.observation.histories.detection import Detection
from bugsda.observation.histories.predictor import basis_values, design_data, design_rows, deviation, logit_p
from bugsda.observation.histories.quadrature import mixture_nodes

HISTORIES = Parts("closed/collapsed")
SEEN, GAP, NEVER = "seen_", "gap_", "never_"  # prefixes: complete records, those that lack a covariate, no capture
# JAGS multiplies chances within an integral, and a longer history could underflow.
MAX_INTEGRATED_OCCASIONS = 100


def _integral_data(integrals: Integrals, individuals: Individuals) -> Values:
    count = integrals.pattern_integral[-1] + 1
    # A second column keeps a pattern's cells a matrix in JAGS; it has no trials.
    wide = ((0, 0), (0, int(integrals.cell.shape[1] == 1)))
    return {
        "cells": len(integrals.cell_row),
        "row": integrals.cell_row * len(individuals.combinations) + integrals.combination[integrals.cell_point] + 1,
        "cell_point": integrals.cell_point + 1,
        "patterns": len(integrals.cell),
        "cell": np.pad(integrals.cell, wide) + 1,
        "trials": np.pad(integrals.trials, wide),
        "hits": np.pad(integrals.hits, wide),
        "total": integrals.hits.sum(axis=1),
        "point": integrals.pattern_point + 1,
        "points": len(integrals.combination),
        "combination": integrals.combination + 1,
        "setting": integrals.setting + 1,
        "subgroup": individuals.subgroup(integrals.setting, integrals.combination) + 1,
        "known": integrals.x,
        "unknown": integrals.unknown,
        "node": integrals.node,
        "node_weight": integrals.node_weight,
        "integrals": count,
        "first": np.searchsorted(integrals.pattern_integral, np.arange(count)) + 1,
        "last": np.searchsorted(integrals.pattern_integral, np.arange(count), "right"),
        "times": np.bincount(integrals.of_history),
    }


def _complete_data(detection: Detection, integrals: Integrals) -> Values:
    """With every covariate known, hits add up over animals, and so do trials if nothing is latent."""
    data = _integral_data(integrals, detection.individuals)
    data["basis"] = detection.basis_values(integrals.x)[:, 1:]
    for name in ("hits",) if detection.is_mixture else ("hits", "trials"):
        data[name] = np.bincount(integrals.cell.ravel(), (getattr(integrals, name) * data["times"][:, None]).ravel())
    if detection.is_mixture:
        first, pattern = distinct_rows(data["cell"], data["trials"], data["total"])
        data |= {name: data[name][first] for name in ("cell", "trials", "total")}
        data |= {"patterns": len(first), "times": np.bincount(pattern, data["times"])}
    return data


class CollapsedHistories(CollapsedPart):
    def __init__(self, likelihood: ClosedLikelihood, approximation: Approximation) -> None:
        self.likelihood, self.model, self.detection = likelihood, likelihood.model, likelihood.detection
        self.classes = (
            ClassCoordinates(likelihood, self.detection, approximation) if self.detection.classes > 1 else None
        )
        self.complete, K = self.model.individuals.complete, self.model.study.K
        self.animals = "in_mixture" if self.detection.is_mixture else "alike"  # as the parts' names end
        if (self.detection.is_mixture or not self.complete.all()) and K > MAX_INTEGRATED_OCCASIONS:
            raise InputError(
                f"Heterogeneity and missing covariates cannot be collapsed over more than {MAX_INTEGRATED_OCCASIONS} "
                f"occasions, and there are {K}. Use form: augmented."
            )

    def _mixture(self) -> str:
        detection, has_classes = self.detection, self.detection.classes > 1
        return HISTORIES(
            "mixture",
            components=" times ".join(["classes"] * has_classes + ["Gauss-Hermite nodes"] * detection.logit_normal),
            deviation=deviation(detection, "class_shift[component_class[j]]", "component_node[j]"),
            times_share=" * class_share[component_class[j]]" * has_classes,
        )

    def _cells(self, p: str) -> str:
        part = "capped_logit" if self.model.individuals.logged and p != SEEN else "logit"
        logit = logit_p(self.detection, f"{p}row[]", f"{p}basis", f"{p}cell_point[]")
        return lines(HISTORIES(part, p=p, logit_p=logit), HISTORIES(f"miss_{self.animals}", p=p))

    def _misses(self, p: str) -> str:
        return HISTORIES(f"misses_{self.animals}", p=p, hits=f"{p}total[h] * deviation[] " * (p != NEVER))

    def _chances(self, p: str) -> str:
        individuals, caught = self.model.individuals, p != NEVER
        slots = {"p": p, "cells": self._cells(p), "misses": self._misses(p)}
        if not individuals:
            return HISTORIES("chances", **slots)
        covariates = (
            HISTORIES(
                "covariate_if_known" if caught else "unknown_covariate",
                p=p,
                v=v,
                centre=f"x_centre[{p}subgroup[k], {v}]",
            )
            for v in range(1, len(individuals.continuous) + 1)
        )
        share = f"share_in[{p}setting[k], {p}combination[k]]" if individuals.odds_terms else f"share[{p}combination[k]]"
        weights = [
            f"{p}node_weight[k]",
            share * bool(individuals.categorical),
            f"exp(sum({p}density[k, ]))" * (caught and bool(individuals.continuous)),
        ]
        return HISTORIES(
            "chances_over_covariates",
            covariates=lines(*covariates, basis_values(self.detection, f"{p}basis", f"{p}x", "k")),
            weight=" * ".join(filter(None, weights)),
            hits=f" * exp(inprod({p}hits[h, ], {p}logit[{p}cell[h, ]]))" * caught,
            **slots,
        )

    def text(self) -> CollapsedText:
        model, seen, gaps, terms = self.model, "", "", []
        if self.complete.any():
            covariates, their_terms = recorded_covariates(model.individuals)
            seen = HISTORIES(
                "seen",
                which="" if self.complete.all() else ", where all their covariates are known",
                cells=self._cells(SEEN),
                loglik=HISTORIES(f"seen_{self.animals}", misses=self._misses(SEEN)),
                covariates=covariates,
            )
            terms += ["seen_loglik", *their_terms]
        if not self.complete.all():
            gaps = HISTORIES("gaps", chances=self._chances(GAP))
            terms += ["inprod(gap_times[], log(gap_chance[]))"]
        histories = HISTORIES(
            "histories",
            design_rows=design_rows(self.detection),
            mixture=self._mixture() * self.detection.is_mixture,
            seen=seen,
            gaps=gaps,
            never=self._chances(NEVER),
        )
        if self.classes:
            return CollapsedText(self.classes.text(), histories, terms, log_level="log_pcap")
        return CollapsedText(
            lines(*(mapped_block(model, node) for node in model.parameters.observation_nodes)), histories, terms
        )

    def data(self) -> Values:
        likelihood, individuals, complete = self.likelihood, self.model.individuals, self.complete
        parts = {NEVER: _integral_data(likelihood.unseen, individuals)}
        if complete.any():  # their covariates' own distribution enters by sums, so these can ignore the setting
            known = likelihood.histories[complete], individuals.allowed[complete], individuals.x[complete]
            parts[SEEN] = _complete_data(
                self.detection, build_integrals(*known, np.zeros(complete.sum(), int), likelihood.rule)
            )
        if not complete.all():
            parts[GAP] = _integral_data(likelihood.integrals(likelihood.histories, ~complete), individuals)
        classes, nodes, weights = mixture_nodes(self.detection, likelihood.rule)
        data = {prefix + name: value for prefix, part in parts.items() for name, value in part.items()}
        data |= {
            "components": len(nodes),
            "component_class": classes + 1,
            "component_node": nodes,
            "node_weight": weights,
        }
        return data | design_data(self.detection) | (self.classes.data if self.classes else {})

    def inits(self, w: Array, stochastic: Collection[str]) -> Values:
        return self.classes.inits(w) if self.classes and "class_move" in stochastic else {}
