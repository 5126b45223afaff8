"""The figures. Each function draws on the Matplotlib figure that it is given."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.palette import BLUE, CHAINS, GREY, ORANGE
from bugsda.report.curves import Curve
from bugsda.run import Run
from bugsda.text import short

MOST_NAMED_STRATA = 60
MOST_TRACES = 12
MOST_POINTS_IN_TRACE = 500


def _panels(figure: Any, count: int, height: float) -> list[Any]:
    """Return so many axes, three to a row, and make the figure tall enough for rows of this height."""
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_figheight(height * rows + 0.2)
    grid = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(grid[at]) for at in range(count)]


def _name_ticks(axes: Any, at: Array, names: list[str], room: int, size: float) -> None:
    """Put names along the x axis, on end if they have more letters in all than there is `room` for."""
    letters = sum(len(name) for name in names)
    axes.set_xticks(at, names, rotation=90 if letters > room else 0, size=size)


def effects(table: pd.DataFrame, figure: Any) -> None:
    """Draw each coefficient's median, with its 50% and 95% intervals."""
    figure.set_figheight(0.9 + 0.25 * len(table))
    axes = figure.subplots()
    at = np.arange(len(table))
    axes.axvline(0, color=GREY, lw=0.8)
    axes.hlines(at, table["q2.5"], table["q97.5"], color=BLUE, lw=1.2)
    axes.hlines(at, table["q25"], table["q75"], color=BLUE, lw=3.5)
    axes.plot(table["q50"], at, "o", color="white", mec=BLUE, ms=5)
    axes.set_yticks(at, [short(name, 40) for name in table["parameter"]])
    axes.set(ylim=(len(table) - 0.4, -0.6), xlabel="effect on the log or logit scale")


def curves(found: list[Curve], unit: str, figure: Any) -> None:
    """Draw a band for each continuous covariate, and an interval at each level of a factor."""
    for axes, curve in zip(_panels(figure, len(found), height=2.5), found, strict=True):
        low, middle, high = curve.band
        if curve.values.dtype.kind == "f":
            axes.fill_between(curve.values, low, high, color=BLUE, alpha=0.2, lw=0)
            axes.plot(curve.values, middle, color=BLUE)
        else:
            at = np.arange(len(middle))
            names = [short(name, 14) for name in curve.values]
            axes.errorbar(at, middle, [middle - low, high - middle], fmt="o", color=BLUE)
            _name_ticks(axes, at, names, room=24, size=9 if len(at) < 13 else 5)
            axes.set_xlim(-0.6, len(at) - 0.4)
        axes.set(
            xlabel=short(curve.column),
            ylabel=f"expected animals per {unit}" if unit else "expected N in a stratum",
            ylim=(0, None),
        )


def _by_stratum(table: pd.DataFrame, quantity: str, unit: str, figure: Any) -> None:
    """Draw each stratum's mean and interval. The table has the columns stratum, mean, q2.5, q97.5 and perhaps n."""
    axes = figure.subplots()
    marker_scale = 1
    if len(table) == 1:
        figure.set_figheight(1.7)
        _one_stratum(axes, table, quantity, unit)
    elif len(table) <= MOST_NAMED_STRATA:
        figure.set_figheight(3.9)
        _named_strata(axes, table, quantity, unit)
    else:
        figure.set_figheight(3.9)
        _ranked_strata(axes, table, quantity, unit)
        marker_scale = 3
    legend = figure.legend(loc="outside upper center", ncols=3, markerscale=marker_scale)
    legend.legend_handles[0].set_alpha(1)


def _one_stratum(axes: Any, table: pd.DataFrame, quantity: str, unit: str) -> None:
    axes.hlines(0, table["q2.5"], table["q97.5"], color=BLUE, label="95% interval")
    axes.plot(table["mean"], [0], "o", color=BLUE, label=f"posterior mean of {quantity}")
    if "n" in table:
        axes.plot(table["n"], [0], "x", color=ORANGE, label="number caught")
    axes.set(yticks=[], xlabel=unit, xlim=(0, None))
    axes.spines["left"].set_visible(False)


def _named_strata(axes: Any, table: pd.DataFrame, quantity: str, unit: str) -> None:
    at = _intervals(axes, table, quantity, marker_size=4, line_width=1, alpha=1)
    names = [short(name, 18) for name in table["stratum"]]
    _name_ticks(axes, at, names, room=75, size=7.5 if len(at) > 20 else 9)
    axes.set(xlabel="stratum", ylabel=unit, ylim=(0, None), xlim=(0.2, len(at) + 0.8))


def _ranked_strata(axes: Any, table: pd.DataFrame, quantity: str, unit: str) -> None:
    alpha = min(0.35, 300 / len(table))
    at = _intervals(axes, table.sort_values("mean"), quantity, marker_size=1.5, line_width=0.6, alpha=alpha)
    ranked_by = "abundance" if "n" in table else quantity
    axes.set(xlabel=f"strata, ranked by {ranked_by}", ylabel=unit, ylim=(0, None), xlim=(0.2, len(at) + 0.8))


def _intervals(
    axes: Any, table: pd.DataFrame, quantity: str, marker_size: float, line_width: float, alpha: float
) -> Array:
    """Draw the table's rows side by side, and return where they are on the x axis."""
    at = np.arange(len(table)) + 1
    axes.vlines(at, table["q2.5"], table["q97.5"], color=BLUE, label="95% interval", lw=line_width, alpha=alpha)
    axes.plot(at, table["mean"], "o", color=BLUE, ms=marker_size, label=f"posterior mean of {quantity}")
    if "n" in table:
        axes.plot(at, table["n"], "x", color=ORANGE, ms=marker_size + 1, label="number caught", clip_on=False)
    return at


def abundance(run: Run, figure: Any) -> None:
    _by_stratum(run.abundance, "N", "animals", figure)


def density(run: Run, figure: Any) -> None:
    names = {"stratum": "stratum", "density": "mean", "density_q2.5": "q2.5", "density_q97.5": "q97.5"}
    table = run.abundance[list(names)].rename(columns=names)
    _by_stratum(table, "density", f"animals per {run.model.abundance.unit}", figure)


def traces(run: Run, figure: Any) -> None:
    """Draw the traces of all the parameters, or if they are many of those that mix worst."""
    worst_first = run.summary.sort_values("ess_bulk", na_position="first")
    names = worst_first.head(MOST_TRACES).sort_index()["parameter"]
    panels = _panels(figure, len(names), height=1.5)
    figure.set_layout_engine(None)  # fitting so many panels' margins would take as long as drawing them
    height = figure.get_figheight()
    figure.subplots_adjust(left=0.07, right=0.98, bottom=0.3 / height, top=1 - 0.3 / height, wspace=0.28, hspace=0.52)
    for axes, name in zip(panels, names, strict=True):
        chains = run.draws.by_chain(run.draws.parameters[name])
        draws = chains.shape[1]
        at = np.arange(0, draws, math.ceil(draws / MOST_POINTS_IN_TRACE))
        for number, chain in enumerate(chains):
            axes.plot(at, chain[at], lw=0.4, alpha=0.7, color=CHAINS[number % len(CHAINS)])
        axes.set_title(short(name, 34))
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=3)
        axes.ticklabel_format(axis="y", scilimits=(-4, 6))


def ceiling(run: Run, figure: Any) -> None:
    """Draw the posterior of N, between the number caught and M."""
    N = run.draws.parameters["N"]
    n = run.model.study.n
    axes = figure.subplots()
    figure.set_figheight(2.4)
    bin_width = math.ceil((np.ptp(N) + 1) / 60)
    counts, edges = np.histogram(N, np.arange(N.min() - 0.5, N.max() + bin_width, bin_width))
    axes.stairs(counts, edges, color=BLUE, fill=True)
    axes.axvline(n, color=ORANGE, label=f"caught, n = {n:,}")
    if run.M:
        axes.axvline(run.M, color="black", ls="--", label=f"ceiling, M = {run.M:,}")
    axes.set(xlabel="total abundance N", ylabel="draws")
    figure.legend(loc="outside upper center", ncols=2)


def fit_statistics(runs: list[Run], figure: Any) -> None:
    """Draw the paper's Figure 1: the fit statistic of simulated against observed data, with a panel for each run."""
    figure.set_size_inches(4.0 * len(runs), 3.9)
    (panels,) = figure.subplots(1, len(runs), squeeze=False)
    for axes, run in zip(panels, runs, strict=True):
        check = run.strata_check
        assert check is not None
        ends = _shared_limits(check.observed, check.simulated)
        axes.plot(check.observed, check.simulated, ".", ms=2, alpha=0.3, color=BLUE, mew=0.5)
        axes.plot(ends, ends, color=GREY, lw=1)
        axes.set(
            xlim=ends,
            ylim=ends,
            aspect=1,
            xlabel="fit statistic, observed data",
            ylabel="fit statistic, simulated data",
        )
        axes.set_title(f"{_label(run)}\nBayesian p = {check.p:.3f}")


def _shared_limits(observed: Array, simulated: Array) -> tuple[float, float]:
    """Return the limits of both axes, which hold all but the furthest draws of either statistic."""
    low, high = np.quantile([observed, simulated], [0.002, 0.998], axis=1)
    least = low.min()
    most = max(high.max(), 1e-3)
    is_far_from_0 = least > most / 2  # as it is with thousands of strata
    bottom = least - 0.1 * (most - least) if is_far_from_0 else 0
    return bottom, most + 0.1 * (most - bottom)


def shares(first: Run, second: Run, figure: Any) -> None:
    """Draw the paper's Figure 2: each stratum's share of N under one run against that under another."""
    figure.set_size_inches(4.6, 4.6)
    both = first.abundance.merge(second.abundance, on="stratum")
    axes = figure.subplots()
    top = 1.08 * both[["pi_x", "pi_y"]].max().max()
    axes.plot([0, top], [0, top], color=GREY, lw=1)
    axes.plot(both["pi_x"], both["pi_y"], "o", color=BLUE, ms=4.5, alpha=0.7)
    axes.set(
        xlim=(0, top), ylim=(0, top), aspect=1, xlabel=f"pi[s], {_label(first)}", ylabel=f"pi[s], {_label(second)}"
    )


def _label(run: Run) -> str:
    return f"{short(run.name)} ({run.model.abundance.family.label})"
