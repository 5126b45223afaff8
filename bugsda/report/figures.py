"""The figures. Each function draws on the Matplotlib figure that it is given."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bugsda.palette import BLUE, CHAINS, GREY, ORANGE
from bugsda.report.curves import Curve
from bugsda.run import Run
from bugsda.text import short

MOST_NAMED_STRATA = 60
MOST_TRACES = 12


def _panels(figure: Any, count: int, height: float) -> list[Any]:
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_figheight(height * rows + 0.2)
    grid = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(grid[at]) for at in range(count)]


def effects(table: pd.DataFrame, figure: Any) -> None:
    figure.set_figheight(0.9 + 0.25 * len(table))
    axes, at = figure.subplots(), np.arange(len(table))
    axes.axvline(0, color=GREY, lw=0.8)
    axes.hlines(at, table["q2.5"], table["q97.5"], color=BLUE, lw=1.2)
    axes.hlines(at, table["q25"], table["q75"], color=BLUE, lw=3.5)
    axes.plot(table["q50"], at, "o", color="white", mec=BLUE, ms=5)
    axes.set_yticks(at, [short(name, 40) for name in table["parameter"]])
    axes.set(ylim=(len(table) - 0.4, -0.6), xlabel="effect on the log or logit scale")


def curves(found: list[Curve], unit: str, figure: Any) -> None:
    for axes, curve in zip(_panels(figure, len(found), 2.5), found, strict=True):
        low, middle, high = curve.band
        if curve.values.dtype.kind == "f":
            axes.fill_between(curve.values, low, high, color=BLUE, alpha=0.2, lw=0)
            axes.plot(curve.values, middle, color=BLUE)
        else:
            at, names = np.arange(len(middle)), [short(name, 14) for name in curve.values]
            axes.errorbar(at, middle, [middle - low, high - middle], fmt="o", color=BLUE)
            axes.set_xticks(at, names, rotation=90 * (sum(map(len, names)) > 24), size=9 if len(at) < 13 else 5)
            axes.set_xlim(-0.6, len(at) - 0.4)
        axes.set(
            xlabel=short(curve.column),
            ylabel=f"expected animals per {unit}" if unit else "expected N in a stratum",
            ylim=(0, None),
        )


def _by_stratum(table: pd.DataFrame, quantity: str, unit: str, figure: Any) -> None:
    """The table has the columns stratum, mean, q2.5 and q97.5, and may have n."""
    axes, named = figure.subplots(), len(table) <= MOST_NAMED_STRATA
    if len(table) == 1:
        figure.set_figheight(1.7)
        axes.hlines(0, table["q2.5"], table["q97.5"], color=BLUE, label="95% interval")
        axes.plot(table["mean"], [0], "o", color=BLUE, label=f"posterior mean of {quantity}")
        if "n" in table:
            axes.plot(table["n"], [0], "x", color=ORANGE, label="number caught")
        axes.set(yticks=[], xlabel=unit, xlim=(0, None))
        axes.spines["left"].set_visible(False)
    else:
        table, at, size = table if named else table.sort_values("mean"), np.arange(len(table)) + 1, 4 if named else 1.5
        figure.set_figheight(3.9)
        line = {"lw": 1, "alpha": 1} if named else {"lw": 0.6, "alpha": min(0.35, 300 / len(at))}
        axes.vlines(at, table["q2.5"], table["q97.5"], color=BLUE, label="95% interval", **line)
        axes.plot(at, table["mean"], "o", color=BLUE, ms=size, label=f"posterior mean of {quantity}")
        if "n" in table:
            axes.plot(at, table["n"], "x", color=ORANGE, ms=size + 1, label="number caught", clip_on=False)
        if named:
            names = [short(name, 18) for name in table["stratum"]]
            axes.set_xticks(at, names, rotation=90 * (sum(map(len, names)) > 75), size=7.5 if len(at) > 20 else 9)
        ranked = f"strata, ranked by {'abundance' if 'n' in table else quantity}"
        axes.set(xlabel="stratum" if named else ranked, ylabel=unit, ylim=(0, None), xlim=(0.2, len(at) + 0.8))
    legend = figure.legend(loc="outside upper center", ncols=3, markerscale=1 if named else 3)
    legend.legend_handles[0].set_alpha(1)


def abundance(run: Run, figure: Any) -> None:
    _by_stratum(run.abundance, "N", "animals", figure)


def density(run: Run, figure: Any) -> None:
    names = {"stratum": "stratum", "density": "mean", "density_q2.5": "q2.5", "density_q97.5": "q97.5"}
    table = run.abundance[list(names)].rename(columns=names)
    _by_stratum(table, "density", f"animals per {run.model.abundance.unit}", figure)


def traces(run: Run, figure: Any) -> None:
    """Of all the parameters, or of those that mix worst."""
    worst = run.summary.sort_values("ess_bulk", na_position="first").head(MOST_TRACES).sort_index()["parameter"]
    panels = _panels(figure, len(worst), 1.5)
    figure.set_layout_engine(None)  # fitting so many panels' margins would take as long as drawing them
    height = figure.get_figheight()
    figure.subplots_adjust(left=0.07, right=0.98, bottom=0.3 / height, top=1 - 0.3 / height, wspace=0.28, hspace=0.52)
    for axes, name in zip(panels, worst, strict=True):
        chains = run.draws.by_chain(run.draws.parameters[name])
        at = np.arange(0, chains.shape[1], math.ceil(chains.shape[1] / 500))
        for number, chain in enumerate(chains):
            axes.plot(at, chain[at], lw=0.4, alpha=0.7, color=CHAINS[number % len(CHAINS)])
        axes.set_title(short(name, 34))
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=3)
        axes.ticklabel_format(axis="y", scilimits=(-4, 6))


def ceiling(run: Run, figure: Any) -> None:
    N, n, axes = run.draws.parameters["N"], run.model.study.n, figure.subplots()
    figure.set_figheight(2.4)
    width = math.ceil((np.ptp(N) + 1) / 60)
    axes.stairs(*np.histogram(N, np.arange(N.min() - 0.5, N.max() + width, width)), color=BLUE, fill=True)
    axes.axvline(n, color=ORANGE, label=f"caught, n = {n:,}")
    if run.M:
        axes.axvline(run.M, color="black", ls="--", label=f"ceiling, M = {run.M:,}")
    axes.set(xlabel="total abundance N", ylabel="draws")
    figure.legend(loc="outside upper center", ncols=2)


def fit_statistics(runs: list[Run], figure: Any) -> None:
    """The paper's Figure 1, with a panel for each run."""
    figure.set_size_inches(4.0 * len(runs), 3.9)
    for axes, run in zip(figure.subplots(1, len(runs), squeeze=False)[0], runs, strict=True):
        check = run.strata_check
        assert check is not None
        low, high = np.quantile([check.observed, check.simulated], [0.002, 0.998], axis=1)
        least, most = low.min(), max(high.max(), 1e-3)
        bottom = least - 0.1 * (most - least) if least > most / 2 else 0  # as it is with thousands of strata
        ends = bottom, most + 0.1 * (most - bottom)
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


def shares(first: Run, second: Run, figure: Any) -> None:
    """The paper's Figure 2."""
    figure.set_size_inches(4.6, 4.6)
    both = first.abundance.merge(second.abundance, on="stratum")
    axes, top = figure.subplots(), 1.08 * both[["pi_x", "pi_y"]].max().max()
    axes.plot([0, top], [0, top], color=GREY, lw=1)
    axes.plot(both["pi_x"], both["pi_y"], "o", color=BLUE, ms=4.5, alpha=0.7)
    axes.set(
        xlim=(0, top), ylim=(0, top), aspect=1, xlabel=f"pi[s], {_label(first)}", ylabel=f"pi[s], {_label(second)}"
    )


def _label(run: Run) -> str:
    return f"{short(run.name)} ({run.model.abundance.family.label})"
