"""Choosing the buffer, and checking the state space against sigma."""

from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.data.space import Habitat, to_nearest
from bugsda.draws import Draws, thinned
from bugsda.model.review import Finding
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.records import DistinctRecords
from bugsda.observation.spatial.setup import Setup

MOST_RANGE = 3  # times the median sigma, beyond which no buffer is chosen for


def largest_sigma(setup: Setup, theta: Draws, quantile: float = 0.5) -> float:
    """Return this quantile of sigma, for the animals that have the largest."""
    return float(np.quantile(setup.scale.sigma(theta), quantile, axis=0).max())


def suited_buffer(setup: Setup, theta: Draws) -> float:
    return setup.buffer_for(min(largest_sigma(setup, theta, 0.9), MOST_RANGE * largest_sigma(setup, theta)))


def is_too_narrow(setup: Setup, theta: Draws) -> bool:
    return setup.buffer < setup.kernel.least_buffer * largest_sigma(setup, theta)


def is_unbounded(setup: Setup, theta: Draws) -> bool:
    """Return whether the data put no bound on sigma.

    Once sigma passes the traps' span, the kernel is nearly flat over them, and no larger sigma fits any worse.
    """
    return largest_sigma(setup, theta, 0.975) > max(setup.span, MOST_RANGE * largest_sigma(setup, theta, 0.025))


def buffer_finding(likelihood: SpatialLikelihood, theta: Draws) -> Finding:
    """Return whether the state space holds all the animals that could be caught."""
    setup = likelihood.setup
    if is_unbounded(setup, theta):
        return Finding(
            "buffer",
            "no",
            f"Sigma may be as large as {largest_sigma(setup, theta, 0.975):,.3g} m, and the traps span only "
            f"{setup.span:,.3g} m. So the moves do not bound it, and density rests on the buffer and the prior. "
            "Give priors.log_sigma a prior from another study, or simplify space.sigma.",
        )
    if setup.space.habitats:
        return _mask_finding(likelihood, theta)
    return _rectangle_finding(likelihood, theta)


def _rectangle_finding(likelihood: SpatialLikelihood, theta: Draws) -> Finding:
    setup = likelihood.setup
    sigma = largest_sigma(setup, theta)
    which = "sigma" if setup.scale.is_constant else "the largest sigma"
    text = f"The buffer of {setup.buffer:,g} m is {setup.buffer / sigma:.1f} times {which}, {sigma:,.4g} m."
    if not is_too_narrow(setup, theta):
        return Finding("buffer", "yes", text)
    wanted = suited_buffer(setup, theta)
    bias = _growth_of_sampled_area(likelihood, theta, wanted)
    size = f"by about {100 * bias:.2g}%" if bias >= 0.005 else "though by under 0.5%"
    or_auto = "" if setup.chooses_buffer else " or to auto"
    return Finding(
        "buffer",
        "no",
        f"{text} That is too small for the {setup.kernel.name} kernel: it leaves out animals that could be caught, "
        f"which biases density upward, {size}. Set space.buffer to {wanted:g}{or_auto}.",
    )


def _mask_finding(likelihood: SpatialLikelihood, theta: Draws) -> Finding:
    setup = likelihood.setup
    space = setup.space
    sigma = largest_sigma(setup, theta)
    margin = min(
        _margin(habitat, traps=space.xy[np.unique(space.filled[space.habitat == number])])
        for number, habitat in enumerate(space.habitats)
    )
    growth = _growth_of_sampled_area(likelihood, theta, suited_buffer(setup, theta))
    text = f"Of the area that the traps would sample, {growth / (1 + growth):.0%} lies outside the mask, as no habitat."
    if margin >= setup.kernel.least_buffer * sigma or "small_mask" in setup.config.data.accept:
        return Finding("buffer", "yes", text)
    return Finding(
        "buffer",
        "no",
        f"The mask ends {margin:,.0f} m from the traps, which is {margin / sigma:.1f} times sigma. {text} So narrow a "
        "buffer biases density upward, unless the habitat ends there. Extend the mask to "
        f"{setup.buffer_for(sigma):,.0f} m. If it is right as it is, set data.accept: [small_mask].",
    )


def _margin(habitat: Habitat, traps: Array) -> float:
    """Return how far a mask reaches beyond the traps.

    Ragged edges may be the habitat's own, so the widest margin counts. A rectangle's are likely a buffer's, so the
    narrowest does.
    """
    midpoints = habitat.midpoints
    is_ragged = len(midpoints) < np.prod(habitat.cells.max(axis=0) + 1)
    if is_ragged:
        return float(to_nearest(midpoints, traps).max() + habitat.side / 2)
    margins = [traps.min(axis=0) - midpoints.min(axis=0), midpoints.max(axis=0) - traps.max(axis=0)]
    return max(float(np.min(margins) + habitat.side / 2), 0)


def _growth_of_sampled_area(likelihood: SpatialLikelihood, theta: Draws, buffer: float) -> float:
    """Return the share by which the effective sampling area would grow with this buffer and no mask."""
    setup = likelihood.setup
    theta = thinned(theta, 20)
    rule = {"spacing": max(likelihood.rule["spacing"], buffer / 30), "reach": buffer}

    def sampled_area(distinct: DistinctRecords) -> Array:
        return SpatialLikelihood(likelihood.model, rule, distinct).detected(theta) @ distinct.setup.state_spaces.area

    config = setup.config.changed(space={"buffer": buffer})
    wider = replace(setup, config=config, space=replace(setup.space, habitats=[]))
    area = sampled_area(likelihood.distinct)
    wider_area = sampled_area(DistinctRecords(wider))
    return max(float(np.median(wider_area / area) - 1), 0)
