"""The model as equations, in plain text that can be pasted into a manuscript."""

from bugsda.formulas.design import INTERCEPT
from bugsda.model import Model
from bugsda.model.nodes import Node
from bugsda.model.priors import LEAST_CV
from bugsda.model.wording import Line, sum_of


def _covariates(model: Model) -> list[Line]:
    individuals, lines = model.individuals, []
    if individuals.categorical:
        lines.append((f"{', '.join(individuals.categorical)} ~ Categorical(proportion)", "over all their combinations"))
    for level in individuals.contrasts if individuals.odds_terms else ():
        terms = {f"log_odds[{level}:{name}]": name for name in individuals.settings.names}
        lines.append((f"log odds of {level} = baseline + {sum_of(terms)}", "against the first level"))
    for label in individuals.x_labels:
        terms = {f"mean[{label}{':baseline' * bool(individuals.mean_terms)}]": INTERCEPT}
        terms |= {f"mean[{label}:{term}]": term for term in individuals.mean_terms}
        lines.append((f"{label} ~ Normal({sum_of(terms)}, sd[{label}])", "for the animals caught and not"))
    return lines


def equations(model: Model, M: int | None) -> list[Line]:
    """Normal distributions are given by mean and SD."""
    scalings = [
        (
            f"{expr} = ({expr.parts[0]} {'-' if centre >= 0 else '+'} {abs(centre):.6g}) / {scale:.6g}",
            f"in {encoder.formula.key}",
        )
        for encoder in model.encoders
        for expr, (centre, scale) in encoder.scalings.items()
    ]
    abundance = model.observation.abundance_equations(model, M)
    return [*abundance, *model.observation.wording.equations, *_covariates(model), *scalings]


def priors(model: Model) -> list[Line]:
    """Each prior, and the parameters that have it."""
    holders: dict[str, list[str]] = {}
    for node, block in model.parameters.blocks.items():
        skip = node == Node.BETA and model.abundance.free
        if block.kind == "shares":
            holders.setdefault("Dirichlet(1, ..., 1)", []).append("proportion" + "[class]" * (node != Node.SHARE))
        elif block.kind != "rising":
            for name, prior in zip(block.names[skip:], block.priors[skip:], strict=True):
                text = f"{str(prior).removeprefix('cv_')}, above {LEAST_CV}" if prior.on_cv else str(prior)
                holders.setdefault(text, []).append("cv" if prior.on_cv else name)
    if model.parameters.psi:
        holders.setdefault(str(model.parameters.psi), []).append("psi")
    return [
        (f"{', '.join(names)} ~ {prior}", "prior" + "s, independent" * (len(names) > 1))
        for prior, names in holders.items()
    ]
