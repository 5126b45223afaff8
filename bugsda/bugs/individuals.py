"""The individual covariates in BUGS, for any observation model to use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, draw_category, group_sum
from bugsda.bugs.priors import PRIORS, dirichlet_by_element
from bugsda.bugs.program import padded
from bugsda.bugs.text import Parts, comment, lines, paragraphs
from bugsda.data.table import to_number
from bugsda.draws import Draws
from bugsda.formulas.design import Encoder
from bugsda.formulas.tree import Expr
from bugsda.model.code import Values
from bugsda.model.individuals import MAX_TILT, Individuals
from bugsda.model.nodes import Node

INDIVIDUALS = Parts("bugs/individuals")
# Each operator and function of a formula, in BUGS.
_IN_BUGS = {
    "+": "({} + {})", "-": "({} - {})", "*": "({} * {})", "/": "({} / {})", "^": "pow({}, {})",
    "negative": "(-{})", "(": "{}", "I": "{}", "log": "log({})", "log10": "(log({}) / log(10))",
    "sqrt": "sqrt({})", "exp": "exp({})",
}  # fmt: skip


def arithmetic(expr: Expr, individuals: Individuals, encoder: Encoder, point: str) -> str:
    """Return the BUGS for a function of continuous covariates, rebuilt from the tree with our own names and numbers.

    `point` is the covariates' array with its first index, such as `x[i`.
    """
    if expr.kind == "name":
        x = f"{point}, {list(individuals.continuous).index(expr.word) + 1}]"
        return f"exp({x})" if expr.word in individuals.logged else x
    if expr.kind in ("number", "logical"):
        return f"{to_number(expr.word):.17g}"
    parts = [arithmetic(part, individuals, encoder, point) for part in expr.parts]
    if expr.is_call("scale"):
        centre, scale = encoder.scalings[expr]
        return f"(({parts[0]} - ({centre:.17g})) / {scale:.17g})"
    return _IN_BUGS[expr.word if expr.kind == "call" else expr.kind].format(*parts)


def covariate_distribution(individuals: Individuals) -> str:
    """Return the BUGS that defines share_in, where the shares differ among settings, and x_centre."""
    texts = []
    if individuals.odds_terms:
        texts.append(INDIVIDUALS("shares", most=MAX_TILT))
    if individuals.continuous:
        width = individuals.mean_design.shape[1]
        means = [
            INDIVIDUALS("mean", k=k, first=(k - 1) * width + 1, last=k * width, label=comment(label))
            for k, label in enumerate(individuals.x_labels, 1)
        ]
        where = " in each setting" if len(individuals.settings) > 1 else ""
        texts.append(INDIVIDUALS("means", means=lines(*means), where=where))
    return paragraphs(*texts)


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
    """The individual covariates in the padded forms, where each of the M rows has its own."""

    individuals: Individuals
    M: int

    @cached_property
    def _partly_known(self) -> Array:
        """The animals of which some categories were recorded, and others not."""
        choices = self.individuals.allowed.sum(axis=1)
        return np.flatnonzero((choices > 1) & (choices < len(self.individuals.combinations)))

    def share_prior(self) -> str:
        if self.individuals.odds_terms:
            return dirichlet_by_element(Node.SHARE, "share_weight", "combinations")
        return PRIORS("dirichlet", share=Node.SHARE, size=len(self.individuals.combinations))

    def text(self, more_traits: str, setting: str = "setting[g[i]]") -> str:
        """Return the loop that gives each row its covariates and `more_traits`. `setting` is the BUGS for row i's."""
        individuals = self.individuals
        traits = []
        subgroup = "1"
        if individuals.categorical:
            shares = f"share_in[{setting}, ]" if individuals.odds_terms else "share[]"
            traits.append(INDIVIDUALS("combination", shares=shares))
            subgroup = "combination[i]"
        if len(individuals.settings) > 1:
            subgroup = f"({setting} - 1) * combinations + {subgroup}"
        for k, label in enumerate(individuals.x_labels, 1):
            traits.append(INDIVIDUALS("covariate", k=k, subgroup=subgroup, label=comment(label)))
        partly_known = INDIVIDUALS("partly_known") if len(self._partly_known) else ""
        return INDIVIDUALS("rows", traits=lines(*traits, more_traits), partly_known=partly_known)

    def data(self) -> Values:
        individuals = self.individuals
        partly = self._partly_known
        combination = np.where(individuals.categories_known, individuals.allowed.argmax(axis=1) + 1, np.nan)
        return distribution_data(individuals) | {
            "combination": padded(combination, self.M, np.nan),
            "x": padded(individuals.x, self.M, np.nan),
            "setting": self._setting_of_stratum + 1,
            "share_prior": np.ones(len(individuals.combinations)),
            "partly_known": len(partly),
            "partly": partly + 1,
            "allowed": individuals.allowed[partly],
            "agrees": np.ones(len(partly)),
        }

    @property
    def _setting_of_stratum(self) -> Array:
        """(strata + 1,): the last is for the joint form's rows that are not animals."""
        return np.append(self.individuals.settings.of_stratum, 0)

    def inits(self, theta: Draws, stratum: Array, rng: np.random.Generator) -> Values:
        """Return initial values for what was not recorded. `stratum` is (M,), and S for a row that is no animal."""
        individuals = self.individuals
        setting = self._setting_of_stratum[stratum]
        combination = np.zeros(self.M, int)
        inits = {}
        if individuals.categorical:
            allowed = padded(individuals.allowed, self.M, 1)
            combination = draw_category(allowed * individuals.shares(theta)[0, setting], rng)
            is_known = padded(individuals.categories_known, self.M, 0)
            inits["combination"] = np.where(is_known, np.nan, combination + 1)
            inits["share_weight"] = theta[Node.SHARE][0] * len(individuals.combinations)
        if individuals.continuous:
            means = individuals.means(theta)[0, individuals.subgroup(setting, combination)]
            is_missing = np.isnan(padded(individuals.x, self.M, np.nan))
            inits["x"] = np.where(is_missing, means, np.nan)
        return inits

    def links(self, cells: int) -> int:
        """Return about how many links a padded row has in JAGS's graph, if its covariates depend on its stratum."""
        if len(self.individuals.settings) == 1:
            return 0
        return cells + self.individuals.mean_design.size


def recorded_covariates(individuals: Individuals) -> tuple[str, list[str]]:
    """Return the collapsed form's BUGS and its log terms, for the animals whose covariates are complete."""
    text = ""
    log_terms = []
    if individuals.odds_terms:
        log_terms.append("sum(count_in[, ] * log(share_in[, ]))")
    elif individuals.categorical:
        log_terms.append("inprod(subgroup_count[], log(share[]))")
    if individuals.continuous:
        text = INDIVIDUALS("recorded", covariates=len(individuals.continuous))
        log_terms.append("sum(x_loglik[, ])")
    return text, log_terms


def recorded_data(individuals: Individuals, stratum: Array) -> Values:
    """Return those animals' count, mean and sum of squares, for each combination in each setting."""
    setting = individuals.settings.of_stratum[stratum]
    subgroup = individuals.subgroup(setting, individuals.allowed.argmax(axis=1))[individuals.complete]
    x = individuals.x[individuals.complete]
    counts = np.bincount(subgroup, minlength=len(individuals.mean_design))
    average = group_sum(x, subgroup, len(counts), axis=0) / np.maximum(counts, 1)[:, None]
    return distribution_data(individuals) | {
        "subgroup_count": counts,
        "count_in": counts.reshape(-1, len(individuals.combinations)),
        "x_average": average,
        "x_squares": group_sum((x - average[subgroup]) ** 2, subgroup, len(counts), axis=0),
    }
