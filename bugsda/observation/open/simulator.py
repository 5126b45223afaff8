"""Trapping new open populations by the study's design, and the files that would record it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.periods import Periods
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.model.nodes import Node
from bugsda.observation.histories.population import (
    Catchable,
    Population,
    design_tables,
    history_table,
    loss_on_capture,
)
from bugsda.observation.open.behaviour import Memory
from bugsda.observation.open.realised import sizes_of
from bugsda.observation.open.setup import Setup

# The columns that the files get.
PERIOD = "period"
LOST = "lost_on_capture"


@dataclass
class Trapped(Population):
    """Simulated animals, caught or not, with their lives. These arrays are (animals,)."""

    lost: Array  # whether it was lost on capture
    entry: Array  # the first period alive
    last: Array  # the last period alive


def draw_population(model: Description, setup: Setup, theta: Draws, rng: np.random.Generator) -> Trapped:
    """Return each draw's N[s] new animals. A capture removes one as often as it did in the study."""
    size = sizes_of(model, theta)
    entering = rng.multinomial(theta[Node.N_STRATUM], size / size.sum(axis=-1, keepdims=True))
    cell = np.repeat(np.arange(entering.size), entering.ravel())
    draw, stratum, entry = np.unravel_index(cell, entering.shape)
    animals = Catchable(setup.detection, theta, draw, stratum, rng)
    count = len(draw)

    log_phi = setup.survival.log_chance(theta)
    last = entry.copy()
    for t, interval in enumerate(setup.periods.intervals):
        log_chance = interval * log_phi[draw, setup.survival.row[stratum, t], animals.combination]
        survives = -rng.exponential(size=count) < log_chance  # the left side is the log of a uniform
        last += (last == t) & survives

    loss = loss_on_capture(setup.study)
    y = np.empty((setup.study.K, count), np.int8)
    memory = Memory(count)
    lost = np.zeros(count, bool)
    for k in range(setup.study.K):
        period = setup.periods.of_occasion[stratum, k]
        p = animals.chance(setup.detection.row[stratum, k, memory.state(k, period)])
        is_present = ~lost & (entry <= period) & (period <= last)
        is_caught = is_present & (rng.random(count) < p)
        y[k] = np.where(lost | (period < 0), NOT_AT_RISK, is_caught)
        memory.record(is_caught, k, period)
        if loss:
            dies = is_caught & (rng.random(count) < loss)
            lost |= dies
            last = np.where(dies, period, last)
    return Trapped(draw, stratum, animals.combination, animals.x, y.T, lost=lost, entry=entry, last=last)


def alive_name(period: int) -> str:
    """Return what a simulation's truth calls the number alive in a period, which is counted from 0."""
    return f"alive[{period + 1}]"


def simulated_tables(
    model: Description, setup: Setup, theta: Draws, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Return the data files of one new population, by their keys in the config, and the true numbers alive."""
    population = draw_population(model, setup, theta, rng)
    design = design_tables(model)
    captures = history_table(model.study, setup.detection, population)
    was_caught = (population.y == 1).any(axis=1)
    captures[LOST] = population.lost[was_caught].astype(int)
    occasions = _occasions_table(setup, design.get("occasions"))
    alive = [((population.entry <= t) & (t <= population.last)).sum() for t in range(setup.T)]
    truth = pd.DataFrame({"parameter": [alive_name(t) for t in range(setup.T)], "value": alive})
    return {"captures": captures} | design | {"occasions": occasions, "truth": truth}


def _occasions_table(setup: Setup, given: pd.DataFrame | None) -> pd.DataFrame:
    """Return the design's table of occasions, or else a bare one, with the column of periods that the config needs."""
    stratum, occasion = np.nonzero(setup.study.sampled)
    table = given
    if table is None:
        table = pd.DataFrame({"stratum": np.array(setup.study.labels)[stratum], "occasion": occasion + 1})
    table = table.drop(columns=[column for column in table if column.casefold() == PERIOD])
    if _all_were_sampled(setup.periods):
        table.insert(2, PERIOD, setup.periods.of_occasion[stratum, occasion] + 1)
    return table


def period_config(periods: Periods) -> dict[str, Any]:
    """Return the keys of `open` that read the simulated files.

    A period that no stratum had is in no table. Then MARK's notation must place it, with an interval after each
    occasion that is 0 within a period.
    """
    unset: dict[str, Any] = dict.fromkeys(("gap", "time", "unit"))
    if _all_were_sampled(periods):
        return unset | {"period": [PERIOD], "intervals": periods.intervals.tolist()}
    elapsed = periods.elapsed[_period_of_every_occasion(periods)]
    return unset | {"period": [], "intervals": np.diff(elapsed).tolist()}


def _all_were_sampled(periods: Periods) -> bool:
    return bool(periods.occasions.any(axis=0).all())


def _period_of_every_occasion(periods: Periods) -> Array:
    """Return each occasion's period, (occasions,). One that no stratum had opens a period that none had, if it can."""
    period = periods.of_occasion.max(axis=0)
    for k in np.flatnonzero(period < 0):
        previous = period[k - 1] if k else -1
        later = period[k:]
        next_sampled = later[later >= 0].min(initial=len(periods))
        period[k] = previous + 1 if previous + 1 < next_sampled else max(previous, 0)
    return period
