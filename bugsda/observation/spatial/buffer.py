"""Choosing the buffer, and checking the state space against sigma."""

from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.data.space import Habitat, to_nearest
from bugsda.draws import Draws, thinned
from bugsda.model.review import Finding
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.trials import Trials

MOST_RANGE = 3  # times the median sigma, beyond which no buffer is chosen for


def largest_sigma(setup: Setup, theta: Draws, quantile: float = 0.5) -> float:
    return float(np.quantile(setup.scale.sigma(theta), quantile, axis=0).max())


def suited_buffer(setup: Setup, theta: Draws) -> float:
    return setup.buffer_for(min(largest_sigma(setup, theta, 0.9), MOST_RANGE * largest_sigma(setup, theta)))


def is_too_narrow(setup: Setup, theta: Draws) -> bool:
    return setup.buffer < setup.kernel.least_buffer * largest_sigma(setup, theta)


def is_unbounded(setup: Setup, theta: Draws) -> bool:
    """Once sigma passes the traps' span, the kernel is nearly flat over them, and no larger sigma fits any worse."""
    return largest_sigma(setup, theta, 0.975) > max(setup.span, MOST_RANGE * largest_sigma(setup, theta, 0.025))


def _missed(likelihood: SpatialLikelihood, theta: Draws, buffer: float) -> float:
    """By what share the area that is in effect sampled would grow with this buffer, and no mask."""
    setup, theta = likelihood.setup, thinned(theta, 20)
    config, space = setup.config.changed(space={"buffer": buffer}), replace(setup.space, habitats=[])
    rule = {"spacing": max(likelihood.rule["spacing"], buffer / 30), "reach": buffer}
    narrow, wide = (
        (SpatialLikelihood(likelihood.model, rule, trials).detected(theta) @ trials.setup.spaces.area)
        for trials in (likelihood.trials, Trials(replace(setup, config=config, space=space)))
    )
    return max(float(np.median(wide / narrow) - 1), 0)


def _reach(habitat: Habitat, traps: Array) -> float:
    """Of a mask beyond the traps. Ragged edges may be the habitat's own, but a rectangle's are likely a buffer's."""
    middles = habitat.midpoints
    if len(middles) < np.prod(habitat.cells.max(axis=0) + 1):
        return float(to_nearest(middles, traps).max() + habitat.side / 2)
    margins = traps.min(axis=0) - middles.min(axis=0), middles.max(axis=0) - traps.max(axis=0)
    return max(float(np.min(margins) + habitat.side / 2), 0)


def _of_mask(likelihood: SpatialLikelihood, theta: Draws, sigma: float) -> Finding:
    setup, space = likelihood.setup, likelihood.setup.space
    reach = min(
        _reach(own, space.xy[np.unique(space.filled[space.habitat == at])]) for at, own in enumerate(space.habitats)
    )
    missed = _missed(likelihood, theta, suited_buffer(setup, theta))
    text = f"Of the area that the traps would sample, {missed / (1 + missed):.0%} lies outside the mask, as no habitat."
    if reach >= setup.kernel.least_buffer * sigma or "small_mask" in setup.config.data.accept:
        return Finding("buffer", "yes", text)
    return Finding(
        "buffer",
        "no",
        f"The mask ends {reach:,.0f} m from the traps, which is {reach / sigma:.1f} times sigma. {text} So narrow a "
        "buffer biases density upward, unless the habitat ends there. Extend the mask to "
        f"{setup.buffer_for(sigma):,.0f} m. If it is right as it is, set data.accept: [small_mask].",
    )


def buffer_finding(likelihood: SpatialLikelihood, theta: Draws) -> Finding:
    setup = likelihood.setup
    sigma = largest_sigma(setup, theta)
    if is_unbounded(setup, theta):
        return Finding(
            "buffer",
            "no",
            f"Sigma may be as large as {largest_sigma(setup, theta, 0.975):,.3g} m, and the traps span only "
            f"{setup.span:,.3g} m. So the moves do not bound it, and density rests on the buffer and the prior. "
            "Give priors.log_sigma a prior from another study, or simplify space.sigma.",
        )
    if setup.space.habitats:
        return _of_mask(likelihood, theta, sigma)
    which = "sigma" if setup.scale.is_constant else "the largest sigma"
    text = f"The buffer of {setup.buffer:,g} m is {setup.buffer / sigma:.1f} times {which}, {sigma:,.4g} m."
    if not is_too_narrow(setup, theta):
        return Finding("buffer", "yes", text)
    wanted = suited_buffer(setup, theta)
    bias = _missed(likelihood, theta, wanted)
    size = f"by about {100 * bias:.2g}%" if bias >= 0.005 else "though by under 0.5%"
    return Finding(
        "buffer",
        "no",
        f"{text} That is too small for the {setup.kernel.name} kernel: it leaves out animals that could be caught, "
        f"which biases density upward, {size}. "
        f"Set space.buffer to {wanted:g}{' or to auto' * (not setup.chooses_buffer)}.",
    )
