"""How the collapsed form spends its time: the samplers that it gets, and the draws that it starts with."""

from bugsda.model.model import Model

MANY_POOLS = 200  # from which an iteration takes milliseconds
MANY_STRATA = 2000  # from which drawing and diagnosing each N[s] takes far longer than the sampling


def by_quantiles(model: Model) -> bool:
    """Return whether JAGS samples each coordinate by its quantile, with under half the evaluations of the likelihood.

    See templates/bugs/coordinates.bug.j2. JAGS must then not adapt, which latent classes need.
    """
    if model.observation.quadrature.by_quantiles:
        return True
    return model.observation.is_near_normal(model) and not model.parameters.rising


def run_lengths(model: Model) -> dict[str, int]:
    """Return the defaults for mcmc.adapt, mcmc.burnin and mcmc.draws."""
    form = model.form
    if form.padded:
        return {"adapt": form.adapt, "burnin": form.burnin, "draws": form.draws}
    return {"adapt": 0 if by_quantiles(model) else form.adapt, "burnin": form.burnin, "draws": _first_draws(model)}


def _first_draws(model: Model) -> int:
    """Return fewer draws where each is costly. Sampling goes on if they are too few."""
    draws = model.observation.quadrature.most_draws or model.form.draws
    if not model.observation.knows_cells:
        return draws
    if model.study.S > MANY_STRATA:
        return min(draws, 500)
    if len(model.abundance.alike().first) > MANY_POOLS:
        return min(draws, 1000)
    return draws
