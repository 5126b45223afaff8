"""How the collapsed form spends its time: the samplers that it gets, and the draws that it starts with."""

from bugsda.arrays import distinct_rows
from bugsda.model.model import Model

MANY_POOLS = 200  # from which an iteration takes milliseconds
MANY_STRATA = 2000  # from which drawing and diagnosing each N[s] takes far longer than the sampling


def _has_many_pools(model: Model) -> bool:
    abundance = model.abundance
    return len(distinct_rows(abundance.X, abundance.offset, abundance.levels)[0]) > MANY_POOLS


def by_quantiles(model: Model) -> bool:
    """Whether JAGS samples each coordinate by its quantile, which takes under half the evaluations of the likelihood.

    See templates/bugs/coordinates.bug.j2. JAGS must then not adapt, which latent classes need.
    """
    suits = model.observation.is_near_normal(model) and not model.parameters.rising
    return suits or model.observation.quadrature.by_quantiles


def run_lengths(model: Model) -> dict[str, int]:
    """The defaults. Where a draw is costly there are fewer, and sampling goes on if they are too few."""
    form = model.form
    lengths = {"adapt": form.adapt, "burnin": form.burnin, "draws": form.draws}
    if form.padded:
        return lengths
    draws = model.observation.quadrature.most_draws or form.draws
    if model.observation.knows_cells:
        draws = min(draws, 500 if model.study.S > MANY_STRATA else 1000 if _has_many_pools(model) else draws)
    return lengths | {"draws": draws, "adapt": form.adapt * (not by_quantiles(model))}
