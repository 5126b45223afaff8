"""A model in words and equations, as plain text that can be pasted into a manuscript."""

from dataclasses import dataclass
from typing import NamedTuple

from markupsafe import Markup

from bugsda.formulas.columns import Grouping
from bugsda.formulas.design import INTERCEPT
from bugsda.formulas.syntax import Formula
from bugsda.model.abundance import Abundance

Line = tuple[str, str]  # an equation, and what it says

TIMES = "\N{MULTIPLICATION SIGN}"
SUM = "\N{GREEK CAPITAL LETTER SIGMA}"


@dataclass
class Wording:
    """An observation model in words. The three mappings are lines of `bugsda check`, which leaves out an empty one."""

    trapping: dict[str, object]
    predictors: dict[str, object]
    latent: dict[str, object]
    sampled: str  # ends "We fitted the model to n animals in S strata, ..."
    methods: Markup  # its sentences in the report's methods
    chances: str  # what the detection table holds
    equations: list[Line]
    remark: str = ""  # follows the family in the title of the tables
    total: str = "Total abundance"  # what N is


class Extras(NamedTuple):
    """What a linear predictor has beside its coefficients."""

    terms: list[str]  # its offsets and random effects
    lines: list[Line]  # the distributions of those effects


def sum_of(terms: dict[str, str], *others: str) -> str:
    """Return a linear predictor as text. `terms` maps each coefficient to its column, and `others` are added on."""
    products = [_product(coefficient, column) for coefficient, column in terms.items()]
    return " + ".join([*products, *others]) or "0"


def _product(coefficient: str, column: str) -> str:
    if column == INTERCEPT:
        return coefficient
    if "=" in column:
        return f"{coefficient} {TIMES} ({column})"
    return f"{coefficient} {TIMES} {column}"


def extras_of(formula: Formula, predictor: str, groupings: list[Grouping]) -> Extras:
    """Return a predictor's offsets and random effects, and the lines that give the effects' distributions."""
    terms = [str(offset) for offset in formula.offsets]
    lines = []
    for grouping in groupings:
        effect = f"u_{predictor}[{grouping.name}]"
        terms.append(effect)
        lines.append((f"{effect} ~ Normal(0, sigma_{predictor}[{grouping.name}])", "a random effect for each level"))
    return Extras(terms, lines)


def regression_lines(left: str, family: str, names: list[str], extras: Extras) -> list[Line]:
    """Return a regression's equation and those of its random effects. Its coefficients are family[name]."""
    terms = {f"{family}[{name}]": name for name in names}
    return [(f"{left} = {sum_of(terms, *extras.terms)}", ""), *extras.lines]


def noise_line(eta: str) -> Line:
    """Return the distribution of the DCM's noise, which is written as `eta`."""
    return f"{eta} ~ Gamma(a, 1)", "noise, whose coefficient of variation cv is 1 / \N{SQUARE ROOT}a"


def abundance_equations(abundance: Abundance, M: int | None) -> list[Line]:
    """Return the equations of a closed population's abundance, under the ceiling M if there is one."""
    size = "eta[s] lambda[s]" if abundance.dcm else "lambda[s]"
    if M:
        lines = [
            (f"N ~ Binomial({M}, psi)", "the animals in all strata"),
            ("N[1], ..., N[S] ~ Multinomial(N, pi)", "their strata"),
            (f"pi[s] = {size} / {SUM} {size}", "the share of stratum s"),
        ]
        if not abundance.free:
            lines.append((f"psi = {SUM} {size} / {M}", "at most 1"))
    else:
        lines = [(f"N[s] ~ Poisson({size})", "the animals in stratum s")]
    if abundance.dcm:
        lines.append(noise_line("eta[s]"))
    if abundance.unit:
        lines.append((f"lambda[s] = density[s] {TIMES} area[s]", f"the area of the state space, in {abundance.unit}"))

    left = "log density[s]" if abundance.unit else "log lambda[s]"
    names = abundance.names[1:] if abundance.free else abundance.names  # free psi takes the intercept's place
    extras = extras_of(abundance.encoder.formula, "abundance", abundance.groupings)
    return lines + regression_lines(left, "beta", names, extras)
