"""The spatial model's figures. Each function draws on the Matplotlib figure that it is given."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.state_space import StateSpaces
from bugsda.palette import BLUE, CHAINS, GREY, ORANGE
from bugsda.text import short

MOST_MAPS = 6
MOST_CURVES = 4


def detection_function(distances: Array, chances: dict[str, Array], figure: Any) -> None:
    """Draw a curve for each group. Its chances are (draws, distances)."""
    figure.set_size_inches(6.0, 3.2)
    axes = figure.subplots()
    for colour, (name, draws) in zip(CHAINS, chances.items(), strict=False):
        low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
        axes.fill_between(distances, low, high, color=colour, alpha=0.2, lw=0)
        axes.plot(distances, middle, color=colour, label=short(name))
    axes.set(xlabel="distance from the activity centre (m)", ylabel="chance of first capture", xlim=(0, distances[-1]))
    axes.set_ylim(0, None)
    if len(chances) > 1:
        axes.legend()


def distances_moved(edges: Array, bins: Array, p: float, figure: Any) -> None:
    """Draw the moves in each bin. `bins` is (populations, bins), with the data first and then the simulations."""
    figure.set_size_inches(4.0, 3.9)
    axes = figure.subplots()
    observed = bins[0]
    low, high = np.quantile(bins[1:], [0.025, 0.975], axis=0)
    last = max(np.flatnonzero((observed > 0) | (high > 0)).max(initial=0) + 1, 2)
    at = np.arange(last)
    axes.bar(at, (high - low)[:last], bottom=low[:last], color=BLUE, alpha=0.35, width=0.6, label="95% of simulations")
    axes.plot(at, observed[:last], "x", color=ORANGE, mew=1.6, label="observed", clip_on=False)
    names = ["0", *(f"{edge:,.0f}" for edge in edges[2:]), "more"][:last]
    is_crowded = sum(map(len, names)) > 30
    axes.set_xticks(at, names, rotation=90 if is_crowded else 0)
    axes.set(xlabel="up to this distance (m)", ylabel="successive captures", ylim=(0, None))
    axes.set_title(f"Distances moved\nBayesian p = {p:.3f}")
    figure.legend(loc="outside lower center", ncols=2)


def _mapped_strata(setup: Setup) -> Array:
    """Return the strata that caught most, in their own order."""
    caught = setup.study.caught
    return np.sort(np.argsort(-caught, kind="stable")[: min(MOST_MAPS, (caught > 0).sum())])


def _shade_state_space(spaces: StateSpaces, s: int, axes: Any) -> None:
    left, bottom = spaces.corner[s]
    right, top = spaces.corner[s] + spaces.size[s]
    inside = np.ones((1, 1))
    if habitat := spaces.habitat[s]:
        pixels = habitat.cells // (1 + habitat.cells.max() // 1000)  # at most 1,000 along a side
        inside = np.full(pixels.max(axis=0)[::-1] + 1, np.nan)
        inside[pixels[:, 1], pixels[:, 0]] = 1
    axes.imshow(
        inside, extent=(left, right, bottom, top), origin="lower", cmap="Greens", vmin=0, vmax=10, interpolation="none"
    )


def _map(setup: Setup, centres: pd.DataFrame, s: int, axes: Any) -> None:
    study = setup.study
    detections = setup.detections
    _shade_state_space(setup.state_spaces, s, axes)
    own = study.stratum[detections.animal] == s
    new_animal = np.flatnonzero(np.diff(detections.animal[own])) + 1
    path = np.insert(detections.xy[own], new_animal, np.nan, axis=0)  # a NaN breaks the line
    axes.plot(*setup.space.location[s].T, "+", color=GREY, ms=4, mew=0.7, label="trap")
    axes.plot(*path.T, color=ORANGE, lw=0.8, alpha=0.7, label="move between captures")
    axes.plot(*centres[study.stratum == s][["x", "y"]].to_numpy().T, "o", color=BLUE, ms=3, label="estimated centre")
    axes.set_title(f"{short(study.labels[s])}: {study.caught[s]} caught")
    axes.ticklabel_format(style="plain")
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=7.5)


def maps(setup: Setup, centres: pd.DataFrame, figure: Any) -> None:
    """Draw a map of each of the strata that caught most."""
    strata = _mapped_strata(setup)
    columns = 2 if len(strata) == 4 else min(len(strata), 3)
    rows = math.ceil(len(strata) / columns)
    width, height = setup.state_spaces.size[strata].mean(axis=0)
    map_inches = min(7.0 / columns * max(height / width, 0.3), 5.5)
    figure.set_figheight(rows * (map_inches + 0.5) + 0.5)
    for at, s in enumerate(strata):
        _map(setup, centres, s, figure.add_subplot(rows, columns, at + 1))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
