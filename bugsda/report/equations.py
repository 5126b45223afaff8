"""The model as equations, in plain text that can be pasted into a manuscript."""

from collections.abc import Iterator

from bugsda.formulas.design import INTERCEPT
from bugsda.model import Model
from bugsda.model.nodes import Node
from bugsda.model.parameters import Block
from bugsda.model.priors import LEAST_CV
from bugsda.model.wording import Line, sum_of
from bugsda.text import plural


def equations(model: Model, M: int | None) -> list[Line]:
    """Return the model's equations, in which normal distributions are given by mean and SD."""
    abundance = model.observation.abundance_equations(model, M)
    return [*abundance, *model.observation.wording.equations, *_individual_covariates(model), *_scalings(model)]


def _individual_covariates(model: Model) -> list[Line]:
    individuals = model.individuals
    lines = []
    if individuals.categorical:
        lines.append((f"{', '.join(individuals.categorical)} ~ Categorical(proportion)", "over all their combinations"))
    if individuals.odds_terms:
        for level in individuals.contrasts:
            terms = {f"log_odds[{level}:{name}]": name for name in individuals.settings.names}
            lines.append((f"log odds of {level} = baseline + {sum_of(terms)}", "against the first level"))
    for label in individuals.x_labels:
        intercept = f"mean[{label}:baseline]" if individuals.mean_terms else f"mean[{label}]"
        terms = {intercept: INTERCEPT} | {f"mean[{label}:{term}]": term for term in individuals.mean_terms}
        lines.append((f"{label} ~ Normal({sum_of(terms)}, sd[{label}])", "for the animals caught and not"))
    return lines


def _scalings(model: Model) -> list[Line]:
    """Return the constants of each scale() in each formula."""
    lines = []
    for encoder in model.encoders:
        for call, (centre, scale) in encoder.scalings.items():
            sign = "-" if centre >= 0 else "+"
            equation = f"{call} = ({call.parts[0]} {sign} {abs(centre):.6g}) / {scale:.6g}"
            lines.append((equation, f"in {encoder.formula.key}"))
    return lines


def priors(model: Model) -> list[Line]:
    """Return a line for each prior, with all the parameters that have it."""
    names_by_prior: dict[str, list[str]] = {}
    for name, prior in _prior_of_each_parameter(model):
        names_by_prior.setdefault(prior, []).append(name)
    return [
        (f"{', '.join(names)} ~ {prior}", plural(len(names), "prior", "priors, independent"))
        for prior, names in names_by_prior.items()
    ]


def _prior_of_each_parameter(model: Model) -> Iterator[tuple[str, str]]:
    """Yield the name of each parameter, and its prior in words."""
    for node, block in model.parameters.blocks.items():
        if block.kind == "shares":
            name = "proportion" if node == Node.SHARE else "proportion[class]"
            yield name, "Dirichlet(1, ..., 1)"
        elif block.kind != "rising":
            yield from _priors_in(block, psi_is_intercept=node == Node.BETA and model.abundance.free)
    if model.parameters.psi:
        yield "psi", str(model.parameters.psi)


def _priors_in(block: Block, psi_is_intercept: bool) -> Iterator[tuple[str, str]]:
    """Yield each name in a block with its prior, less the intercept where a free psi takes its place."""
    first = 1 if psi_is_intercept else 0
    for name, prior in zip(block.names[first:], block.priors[first:], strict=True):
        if prior.on_cv:
            yield "cv", f"{str(prior).removeprefix('cv_')}, above {LEAST_CV}"
        else:
            yield name, str(prior)
