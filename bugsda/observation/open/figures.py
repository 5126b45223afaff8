"""The open model's figures. Each function draws on the Matplotlib figure that it is given."""

import math
from typing import Any

import pandas as pd

from bugsda.arrays import Array
from bugsda.data.periods import Periods
from bugsda.palette import BLUE, CHAINS, GREY, ORANGE
from bugsda.text import short

MOST_STRATA, MOST_TICKS = 24, 15


def _time_axis(axes: Any, periods: Periods, most: int = MOST_TICKS) -> None:
    """Periods stand at their times, and those too close for a label of their own go without."""
    at, room, ticks = periods.elapsed, periods.elapsed[-1] / most, [0]
    for t in range(1, len(periods)):
        ticks += [t] * bool(at[t] - at[ticks[-1]] >= 0.7 * room)
    axes.set_xticks(at[ticks], [str(t + 1) for t in ticks])
    axes.set_xlim(-0.04 * at[-1], 1.04 * at[-1])


def _intervals(axes: Any, at: Array, rows: pd.DataFrame, colour: str, label: str | None = None) -> None:
    axes.vlines(at, rows["q2.5"], rows["q97.5"], color=colour, lw=1.2)
    axes.plot(at, rows["mean"], "o-", color=colour, ms=3.5, lw=0.7, label=label)


def over_time(periods: Periods, series: dict[str, pd.DataFrame], caught: Array, figure: Any) -> None:
    """`series` are rows of period_totals.csv, by their legend."""
    figure.set_figheight(6.2)
    panels, at = figure.subplots(3, sharex=True), periods.elapsed
    places = {"N": at, "recruits": at[1:], "survival": (at[1:] + at[:-1]) / 2}
    for axes, (quantity, x) in zip(panels, places.items(), strict=True):
        for number, (name, table) in enumerate(series.items()):
            shift = 0.008 * at[-1] * (number - (len(series) - 1) / 2)
            colour = (BLUE, *CHAINS[2:], GREY, "black")[number]
            _intervals(axes, x + shift, table[table["quantity"] == quantity], colour, name)
        axes.set_ylim(0, 1.03 if quantity == "survival" else None)
    panels[0].plot(at, caught, "x", color=ORANGE, label="number caught", clip_on=False)
    for axes, label in zip(panels, ("animals alive", "recruits", "survival over the interval"), strict=True):
        axes.set_ylabel(label)
    _time_axis(panels[-1], periods)
    panels[-1].set_xlabel(
        f"period, from {short(periods.names[0])} to {short(periods.names[-1])}" if periods.names[0] != "1" else "period"
    )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)


def by_stratum(periods: Periods, table: pd.DataFrame, caught: dict[str, Array], figure: Any) -> None:
    """For the strata in `caught`, whose numbers are NaN where they were not sampled."""
    columns = min(len(caught), 4 if len(caught) > 6 else 3)
    rows = math.ceil(len(caught) / columns)
    figure.set_figheight(1.6 * rows + 0.5)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, (name, numbers) in zip(panels, caught.items(), strict=False):
        _intervals(axes, periods.elapsed, table[(table["stratum"] == name) & (table["quantity"] == "N")], BLUE)
        axes.plot(periods.elapsed, numbers, "x", color=ORANGE, ms=4, clip_on=False)
        axes.set_title(short(name, 22))
        _time_axis(axes, periods, 6)
    for axes in panels[len(caught) :]:
        axes.set_visible(False)
    panels[0].set_ylim(0, None)
    figure.supxlabel("period", size=9.5)
    figure.supylabel("animals alive", size=9.5)
