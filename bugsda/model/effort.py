"""How the collapsed form spends its time: the samplers that it gets, and the draws that it starts with."""

from bugsda.arrays import distinct_rows
from bugsda.formulas.columns import level_owner
from bugsda.model.spec import Model

MANY_POOLS = 200  # from which an iteration takes milliseconds
MANY_STRATA = 2000  # from which drawing and diagnosing each N[s] takes far longer than the sampling
MANY_COORDINATES = 8  # in an open model, as effects of the periods bring; with fewer, any sampler is quick
NEARLY_NORMAL = 200  # animals caught, from which the approximation to the posterior can be relied on for proposals


def _has_many_pools(model: Model) -> bool:
    abundance = model.abundance
    return len(distinct_rows(abundance.X, abundance.offset, abundance.levels)[0]) > MANY_POOLS


def _open_model_gains(model: Model) -> bool:
    """Few animals will do, since the coordinates are then bent too; but no bend follows an SD, or the DCM's a."""
    effects = sum(len(level_owner(groupings)) for groupings in model.groupings.values())
    has_spread = bool(effects) or model.abundance.dcm
    is_near_normal = model.study.n >= NEARLY_NORMAL or not has_spread
    return is_near_normal and model.parameters.size + effects >= MANY_COORDINATES


def by_quantiles(model: Model) -> bool:
    """Whether JAGS samples each coordinate by its quantile, which takes under half the evaluations of the likelihood.

    See templates/bugs/coordinates.bug.j2. JAGS must then not adapt, which latent classes need.
    """
    gains = _open_model_gains(model) if model.abundance.periods > 1 else model.study.n >= NEARLY_NORMAL
    suits = gains and not model.parameters.rising
    return suits or model.observation.quadrature.by_quantiles


def run_lengths(model: Model) -> dict[str, int]:
    """The defaults. Where a draw is costly there are fewer, and sampling goes on if they are too few."""
    form = model.form
    lengths = {"adapt": form.adapt, "burnin": form.burnin, "draws": form.draws}
    if form.padded:
        return lengths
    draws = model.observation.quadrature.most_draws or form.draws
    if model.abundance.periods == 1:
        draws = min(draws, 500 if model.study.S > MANY_STRATA else 1000 if _has_many_pools(model) else draws)
    return lengths | {"draws": draws, "adapt": form.adapt * (not by_quantiles(model))}
