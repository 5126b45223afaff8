"""The open model's figures. Each function draws on the Matplotlib figure that it is given."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.periods import Periods
from bugsda.observation.histories.checks.review import against_simulations
from bugsda.palette import BLUE, CHAINS, GREY, ORANGE
from bugsda.text import short

MOST_STRATA = 24
LETTERS = 85  # that fit along the axis of a figure of full width
COLOURS = (BLUE, *CHAINS[2:], GREY, "black")  # of the series over time
AXIS_LABELS = {"N": "animals alive", "recruits": "recruits", "survival": "survival over the interval"}


def label_periods(axes: Any, periods: Periods, at: Array, letters: int) -> None:
    """Mark the first so many periods at these places, each with its name under its number.

    The axis has room for so many `letters`, and periods that are too close for a label of their own go without.
    """
    labels = [str(t + 1) for t in range(len(periods))]
    if not periods.are_numbered:
        labels = [f"{number}\n{short(name, 12)}" for number, name in zip(labels, periods.names, strict=True)]
    widest = max(len(line) for label in labels for line in label.split("\n"))
    room = (at[-1] - at[0]) * (widest + 2) / letters
    ticks = [0]
    for t in range(1, len(at)):
        if at[t] - at[ticks[-1]] >= room:
            ticks.append(t)
    axes.set_xticks(at[ticks], [labels[t] for t in ticks])


def _time_axis(axes: Any, periods: Periods, letters: int) -> None:
    """Mark the periods at their times."""
    at = periods.elapsed
    label_periods(axes, periods, at, letters)
    axes.set_xlim(-0.04 * at[-1], 1.04 * at[-1])


def fit_by_period(periods: Periods, title: str, p: float, panels: dict[tuple[str, str], Array], figure: Any) -> None:
    """Draw the data against the simulations, as `against_simulations` does, for tallies by period."""
    against_simulations(title, p, panels, figure)
    for axes, tally in zip(figure.axes, panels.values(), strict=True):
        label_periods(axes, periods, np.arange(tally.shape[1]) + 1, LETTERS // 2)
        axes.set_xlim(0.4, tally.shape[1] + 0.6)


def _intervals(axes: Any, at: Array, rows: pd.DataFrame, colour: str, label: str | None = None) -> None:
    """Draw the means and 95% intervals of these rows of a table."""
    axes.vlines(at, rows["q2.5"], rows["q97.5"], color=colour, lw=1.2)
    axes.plot(at, rows["mean"], "o-", color=colour, ms=3.5, lw=0.7, label=label)


def over_time(periods: Periods, series: dict[str, pd.DataFrame], caught: Array, figure: Any) -> None:
    """Draw a panel each for abundance, recruits and survival.

    `series` are rows of period_totals.csv, by their legend, and `caught` has the number caught in each period.
    """
    figure.set_figheight(6.2)
    panels = figure.subplots(3, sharex=True)
    at = periods.elapsed
    places = {"N": at, "recruits": at[1:], "survival": (at[1:] + at[:-1]) / 2}
    for axes, (quantity, x) in zip(panels, places.items(), strict=True):
        for number, (name, table) in enumerate(series.items()):
            shift = 0.008 * at[-1] * (number - (len(series) - 1) / 2)  # so that the series stand side by side
            _intervals(axes, x + shift, table[table["quantity"] == quantity], COLOURS[number], name)
        axes.set_ylim(0, 1.03 if quantity == "survival" else None)
        axes.set_ylabel(AXIS_LABELS[quantity])
    panels[0].plot(at, caught, "x", color=ORANGE, label="number caught", clip_on=False)
    _time_axis(panels[-1], periods, LETTERS)
    panels[-1].set_xlabel("period")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)


def by_stratum(periods: Periods, table: pd.DataFrame, caught: dict[str, Array], figure: Any) -> None:
    """Draw abundance over time, from periods.csv, in a panel for each stratum in `caught`.

    That has their numbers caught in each period, which are NaN where they were not sampled.
    """
    columns = min(len(caught), 4 if len(caught) > 6 else 3)
    rows = math.ceil(len(caught) / columns)
    figure.set_figheight((1.6 if periods.are_numbered else 1.8) * rows + 0.5)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, (name, numbers) in zip(panels, caught.items(), strict=False):
        _intervals(axes, periods.elapsed, table[(table["stratum"] == name) & (table["quantity"] == "N")], BLUE)
        axes.plot(periods.elapsed, numbers, "x", color=ORANGE, ms=4, clip_on=False)
        axes.set_title(short(name, 22))
        _time_axis(axes, periods, LETTERS // columns - 2)
    for axes in panels[len(caught) :]:
        axes.set_visible(False)
    panels[0].set_ylim(0, None)
    figure.supxlabel("period", size=9.5)
    figure.supylabel("animals alive", size=9.5)
