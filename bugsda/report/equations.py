"""The model as equations, in plain text that can be pasted into a manuscript."""

from bugsda.formulas.design import INTERCEPT
from bugsda.model import Model
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.priors import LEAST_CV
from bugsda.model.recruitment import RECRUITMENT
from bugsda.model.wording import Line, extras_of, sum_of


def _abundance(model: Model, M: int | None) -> list[Line]:
    abundance = model.abundance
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


def _entry(model: Model, M: int | None) -> list[Line]:
    """Abundance in an open model."""
    abundance, size = model.abundance, "eta[s, t] " * model.abundance.dcm + "lambda[s, t]"
    said = "the animals of stratum s that enter in period t; B[s, 1] are those there at the start"
    lines = [(f"B[s, t] ~ Poisson({size})", said)]
    if M:
        lines = [
            (f"N ~ Binomial({M}, \u03a3 {size} / {M})", "all that were alive in any period"),
            (f"B ~ Multinomial(N, {size} / \u03a3 {size})", f"B[s, t] is {said}"),
        ]
    lines += [("eta[s, t] ~ Gamma(a, 1)", "noise, whose coefficient of variation cv is 1 / \u221aa")] * abundance.dcm
    sides = (ABUNDANCE, "log lambda[s, 1]"), (RECRUITMENT, "log(lambda[s, t] / interval[t - 1])")
    for (family, part), (predictor, left) in zip(abundance.parts.items(), sides, strict=True):
        extras, effects = extras_of(part.encoder.formula, predictor, part.groupings)
        lines += [(f"{left} = {sum_of({f'{family}[{name}]': name for name in part.names}, *extras)}", ""), *effects]
    return lines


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
    abundance = _entry(model, M) if model.abundance.periods > 1 else _abundance(model, M)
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
