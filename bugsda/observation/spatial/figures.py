"""The spatial model's figures. Each function draws on the Matplotlib figure that it is given."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.observation.spatial.setup import Setup
from bugsda.palette import BLUE, CHAINS, GREY, ORANGE
from bugsda.text import short

MOST_MAPS, MOST_CURVES = 6, 4


def detection_function(distances: Array, chances: dict[str, Array], figure: Any) -> None:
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
    """`bins` has the data's row first."""
    figure.set_size_inches(4.0, 3.9)
    axes, (low, high) = figure.subplots(), np.quantile(bins[1:], [0.025, 0.975], axis=0)
    last = max(np.flatnonzero((bins[0] > 0) | (high > 0)).max(initial=0) + 1, 2)
    at = np.arange(last)
    axes.bar(at, (high - low)[:last], bottom=low[:last], color=BLUE, alpha=0.35, width=0.6, label="95% of simulations")
    axes.plot(at, bins[0, :last], "x", color=ORANGE, mew=1.6, label="observed", clip_on=False)
    names = ["0", *(f"{edge:,.0f}" for edge in edges[2:]), "more"][:last]
    axes.set_xticks(at, names, rotation=90 * (sum(map(len, names)) > 30))
    axes.set(xlabel="up to this distance (m)", ylabel="successive captures", ylim=(0, None))
    axes.set_title(f"Distances moved\nBayesian p = {p:.3f}")
    figure.legend(loc="outside lower center", ncols=2)


def mapped_strata(setup: Setup) -> Array:
    """Those that caught most."""
    caught = setup.study.caught
    return np.sort(np.argsort(-caught, kind="stable")[: min(MOST_MAPS, (caught > 0).sum())])


def _map(setup: Setup, centres: pd.DataFrame, s: int, axes: Any) -> None:
    study, spaces, found = setup.study, setup.spaces, setup.detections
    (left, bottom), (right, top) = spaces.corner[s], spaces.corner[s] + spaces.size[s]
    inside = np.ones((1, 1))
    if habitat := spaces.habitat[s]:
        cells = habitat.cells // (1 + habitat.cells.max() // 1000)
        inside = np.full(cells.max(axis=0)[::-1] + 1, np.nan)
        inside[cells[:, 1], cells[:, 0]] = 1
    axes.imshow(
        inside, extent=(left, right, bottom, top), origin="lower", cmap="Greens", vmin=0, vmax=10, interpolation="none"
    )
    own = study.stratum[found.animal] == s
    path = np.insert(found.xy[own], np.flatnonzero(np.diff(found.animal[own])) + 1, np.nan, axis=0)
    axes.plot(*setup.space.location[s].T, "+", color=GREY, ms=4, mew=0.7, label="trap")
    axes.plot(*path.T, color=ORANGE, lw=0.8, alpha=0.7, label="move between captures")
    axes.plot(*centres[study.stratum == s][["x", "y"]].to_numpy().T, "o", color=BLUE, ms=3, label="estimated centre")
    axes.set_title(f"{short(study.labels[s])}: {study.caught[s]} caught")
    axes.ticklabel_format(style="plain")
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=7.5)


def maps(setup: Setup, centres: pd.DataFrame, figure: Any) -> None:
    strata = mapped_strata(setup)
    columns = 2 if len(strata) == 4 else min(len(strata), 3)
    rows, (width, height) = math.ceil(len(strata) / columns), setup.spaces.size[strata].mean(axis=0)
    figure.set_figheight(rows * (min(7.0 / columns * max(height / width, 0.3), 5.5) + 0.5) + 0.5)
    for at, s in enumerate(strata):
        _map(setup, centres, s, figure.add_subplot(rows, columns, at + 1))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
