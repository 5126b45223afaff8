"""A model in words and equations, as plain text that can be pasted into a manuscript."""

from dataclasses import dataclass

from markupsafe import Markup

from bugsda.formulas.columns import Grouping
from bugsda.formulas.design import INTERCEPT
from bugsda.formulas.syntax import Formula
from bugsda.model.abundance import Abundance

Line = tuple[str, str]  # an equation, and what it says


@dataclass
class Wording:
    """An observation model's. The mappings are lines of `bugsda check`, where an empty one is left out."""

    trapping: dict[str, object]
    predictors: dict[str, object]
    latent: dict[str, object]
    sampled: str  # ends "We fitted the model to n animals in S strata, ..."
    methods: Markup  # its sentences in the report's methods
    chances: str  # what the detection table holds
    equations: list[Line]
    remark: str = ""  # follows the family in the title of the tables
    total: str = "Total abundance"  # what N is


def sum_of(terms: dict[str, str], *others: str) -> str:
    """`terms` maps each coefficient to its column."""
    products = [
        name if column == INTERCEPT else f"{name} \u00d7 ({column})" if "=" in column else f"{name} \u00d7 {column}"
        for name, column in terms.items()
    ]
    return " + ".join([*products, *others]) or "0"


def extras_of(formula: Formula, predictor: str, groupings: list[Grouping]) -> tuple[list[str], list[Line]]:
    """A predictor's offsets and random effects, and the lines that give the latter's distributions."""
    effects = {f"u_{predictor}[{g.name}]": f"sigma_{predictor}[{g.name}]" for g in groupings}
    lines = [(f"{effect} ~ Normal(0, {sd})", "a random effect for each level") for effect, sd in effects.items()]
    return [*map(str, formula.offsets), *effects], lines


def abundance_equations(abundance: Abundance, M: int | None) -> list[Line]:
    size = "eta[s] lambda[s]" if abundance.dcm else "lambda[s]"
    extras, effects = extras_of(abundance.encoder.formula, "abundance", abundance.groupings)
    terms = {f"beta[{name}]": name for name in abundance.names[abundance.free :]}
    lines = [(f"N[s] ~ Poisson({size})", "the animals in stratum s")]
    if M:
        lines = [
            (f"N ~ Binomial({M}, psi)", "the animals in all strata"),
            ("N[1], ..., N[S] ~ Multinomial(N, pi)", "their strata"),
            (f"pi[s] = {size} / \u03a3 {size}", "the share of stratum s"),
            *[(f"psi = \u03a3 {size} / {M}", "at most 1")] * (not abundance.free),
        ]
    lines += [("eta[s] ~ Gamma(a, 1)", "noise, whose coefficient of variation cv is 1 / \u221aa")] * abundance.dcm
    if abundance.unit:
        lines.append(("lambda[s] = density[s] \u00d7 area[s]", f"the area of the state space, in {abundance.unit}"))
    return [*lines, (f"log {'density' if abundance.unit else 'lambda'}[s] = {sum_of(terms, *extras)}", ""), *effects]
