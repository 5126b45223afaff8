"""The individual covariates in BUGS, for any observation model to use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, draw_category, group_sum
from bugsda.bugs.priors import PRIORS, dirichlet_by_element
from bugsda.bugs.program import padded
from bugsda.bugs.text import Parts, comment, lines, paragraphs, plus
from bugsda.data.table import to_number
from bugsda.draws import Draws
from bugsda.formulas.design import Encoder
from bugsda.formulas.syntax import Expr
from bugsda.model.code import Values
from bugsda.model.individuals import MAX_TILT, Individuals
from bugsda.model.nodes import Node

INDIVIDUALS = Parts("bugs/individuals")


def arithmetic(expr: Expr, individuals: Individuals, encoder: Encoder, point: str) -> str:
    """BUGS for a function of continuous covariates, rebuilt from the tree with our own names and numbers.

    `point` is the covariates' array with its first index, such as `x[i`.
    """
    if expr.kind == "name":
        x = f"{point}, {list(individuals.continuous).index(expr.word) + 1}]"
        return f"exp({x})" if expr.word in individuals.logged else x
    if expr.kind in ("number", "logical"):
        return f"{to_number(expr.word):.17g}"
    parts = [arithmetic(part, individuals, encoder, point) for part in expr.parts]
    if expr.is_call("scale"):
        return "(({} - ({:.17g})) / {:.17g})".format(parts[0], *encoder.scalings[expr])
    forms = {
        "+": "({} + {})", "-": "({} - {})", "*": "({} * {})", "/": "({} / {})", "^": "pow({}, {})",
        "negative": "(-{})", "(": "{}", "I": "{}", "log": "log({})", "log10": "(log({}) / log(10))",
        "sqrt": "sqrt({})", "exp": "exp({})",
    }  # fmt: skip
    return forms[expr.word if expr.kind == "call" else expr.kind].format(*parts)


def covariate_distribution(individuals: Individuals) -> str:
    """Defines share_in, where the shares differ among settings, and x_centre."""
    width = individuals.mean_design.shape[1]
    means = lines(
        *(
            INDIVIDUALS("mean", k=k, first=(k - 1) * width + 1, last=k * width, label=comment(label))
            for k, label in enumerate(individuals.x_labels, 1)
        )
    )
    return paragraphs(
        INDIVIDUALS("shares", most=MAX_TILT) * bool(individuals.odds_terms),
        means and INDIVIDUALS("means", means=means, where=" in each setting" * (len(individuals.settings) > 1)),
    )


def distribution_data(individuals: Individuals) -> Values:
    return {
        "combinations": len(individuals.combinations),
        "settings": len(individuals.settings),
        "subgroups": len(individuals.mean_design),
        "B": individuals.mean_design,
        "C": individuals.odds_design,
    }


@dataclass
class RowCovariates:
    """In the padded forms, each of the M rows has its own."""

    individuals: Individuals
    M: int

    @cached_property
    def _partly_known(self) -> Array:
        choices = self.individuals.allowed.sum(axis=1)
        return np.flatnonzero((choices > 1) & (choices < len(self.individuals.combinations)))

    def share_prior(self) -> str:
        if self.individuals.odds_terms:
            return dirichlet_by_element(Node.SHARE, "share_weight", "combinations")
        return PRIORS("dirichlet", share=Node.SHARE, size=len(self.individuals.combinations))

    def text(self, more_traits: str) -> str:
        individuals, has_categories = self.individuals, bool(self.individuals.categorical)
        by_setting = "(setting[g[i]] - 1) * combinations" * (len(individuals.settings) > 1)
        subgroup = plus(by_setting, "combination[i]" if has_categories else "1")
        traits = lines(
            INDIVIDUALS("combination", shares="share_in[setting[g[i]], ]" if individuals.odds_terms else "share[]")
            * has_categories,
            *(
                INDIVIDUALS("covariate", k=k, subgroup=subgroup, label=comment(label))
                for k, label in enumerate(individuals.x_labels, 1)
            ),
            more_traits,
        )
        partly_known = INDIVIDUALS("partly_known") * bool(len(self._partly_known))
        return INDIVIDUALS("rows", traits=traits, partly_known=partly_known)

    def data(self) -> Values:
        individuals, allowed, partly = self.individuals, self.individuals.allowed, self._partly_known
        return distribution_data(individuals) | {
            "combination": padded(
                np.where(individuals.categories_known, allowed.argmax(axis=1) + 1, np.nan), self.M, np.nan
            ),
            "x": padded(individuals.x, self.M, np.nan),
            "setting": np.append(individuals.settings.of_stratum + 1, 1),
            "share_prior": np.ones(len(individuals.combinations)),
            "partly_known": len(partly),
            "partly": partly + 1,
            "allowed": allowed[partly],
            "agrees": np.ones(len(partly)),
        }

    def inits(self, theta: Draws, stratum: Array, rng: np.random.Generator) -> Values:
        """`stratum` is each row's, or S for a row of the joint form that is no animal."""
        individuals, combination = self.individuals, np.zeros(self.M, int)
        setting, inits = np.append(individuals.settings.of_stratum, 0)[stratum], {}
        if individuals.categorical:
            allowed = padded(individuals.allowed, self.M, 1)
            combination = draw_category(allowed * individuals.shares(theta)[0, setting], rng)
            unknown = np.where(padded(individuals.categories_known, self.M, 0), np.nan, combination + 1)
            inits = dict.fromkeys(("combination", "profile"), unknown)  # the second is its name in older run folders
            inits["share_weight"] = theta[Node.SHARE][0] * len(individuals.combinations)
        if individuals.continuous:
            means = individuals.means(theta)[0, individuals.subgroup(setting, combination)]
            inits["x"] = np.where(np.isnan(padded(individuals.x, self.M, np.nan)), means, np.nan)
        return inits

    def links(self, S: int) -> int:
        """For each padded row, whose covariates depend on its stratum."""
        return (S + self.individuals.mean_design.size) * (len(self.individuals.settings) > 1)


def recorded_covariates(individuals: Individuals) -> tuple[str, list[str]]:
    """In the collapsed form: the text and the log terms for the animals whose covariates are complete."""
    shares = (
        "sum(count_in[, ] * log(share_in[, ]))" if individuals.odds_terms else "inprod(subgroup_count[], log(share[]))"
    )
    covariates = len(individuals.continuous)
    terms = [shares] * bool(individuals.categorical) + ["sum(x_loglik[, ])"] * bool(covariates)
    return INDIVIDUALS("recorded", covariates=covariates) * bool(covariates), terms


def recorded_data(individuals: Individuals, stratum: Array) -> Values:
    subgroup = individuals.subgroup(individuals.settings.of_stratum[stratum], individuals.allowed.argmax(axis=1))
    x, subgroup = individuals.x[individuals.complete], subgroup[individuals.complete]
    counts = np.bincount(subgroup, minlength=len(individuals.mean_design))
    average = group_sum(x, subgroup, len(counts), axis=0) / np.maximum(counts, 1)[:, None]
    return distribution_data(individuals) | {
        "subgroup_count": counts,
        "count_in": counts.reshape(-1, len(individuals.combinations)),
        "x_average": average,
        "x_squares": group_sum((x - average[subgroup]) ** 2, subgroup, len(counts), axis=0),
    }
