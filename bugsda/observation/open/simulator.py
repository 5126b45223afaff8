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

PERIOD, LOST = "period", "lost_on_capture"  # the columns that the files get


@dataclass
class Trapped(Population):
    lost: Array
    entry: Array
    last: Array  # the last period alive


def draw_population(model: Description, setup: Setup, theta: Draws, rng: np.random.Generator) -> Trapped:
    """Each draw's N[s] new animals. A capture removes one as often as it did in the study."""
    study, size, loss = setup.study, sizes_of(model, theta), loss_on_capture(setup.study)
    cells = rng.multinomial(theta[Node.N_STRATUM], size / size.sum(axis=-1, keepdims=True))
    draw, stratum, entry = np.unravel_index(np.repeat(np.arange(cells.size), cells.ravel()), cells.shape)
    animals, count = Catchable(setup.detection, theta, draw, stratum, rng), len(draw)
    stays, last = setup.survival.log_chance(theta), entry.copy()
    for t, interval in enumerate(setup.periods.intervals):
        log_chance = interval * stays[draw, setup.survival.row[stratum, t], animals.combination]
        last += (last == t) & (-rng.exponential(size=count) < log_chance)

    y, memory, lost = np.empty((study.K, count), np.int8), Memory(count), np.zeros(count, bool)
    for k in range(study.K):
        period = setup.periods.of_occasion[stratum, k]
        p = animals.chance(setup.detection.row[stratum, k, memory.state(k, period)])
        hit = ~lost & (entry <= period) & (period <= last) & (rng.random(count) < p)
        y[k] = np.where(lost | (period < 0), NOT_AT_RISK, hit)
        memory.record(hit, k, period)
        if loss:
            dies = hit & (rng.random(count) < loss)
            lost, last = lost | dies, np.where(dies, period, last)
    return Trapped(draw, stratum, animals.combination, animals.x, y.T, lost, entry, last)


def alive_name(period: int) -> str:
    return f"alive[{period + 1}]"


def period_config(periods: Periods) -> dict[str, Any]:
    """The keys of `open` for the files. A period that no stratum had is in no table, so MARK's zeros must place it."""
    keys: dict[str, Any] = dict.fromkeys(("gap", "time", "unit"))
    if periods.occasions.any(axis=0).all():
        return keys | {"period": [PERIOD], "intervals": periods.intervals.tolist()}
    period = periods.of_occasion.max(axis=0)
    for k in np.flatnonzero(period < 0):
        before, later = period[k - 1] if k else -1, period[k:][period[k:] >= 0]
        period[k] = max(before + (before + 1 < later.min(initial=len(periods))), 0)
    return keys | {"period": [], "intervals": np.diff(periods.elapsed[period]).tolist()}


def simulated_tables(
    model: Description, setup: Setup, theta: Draws, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    study, population, tables = model.study, draw_population(model, setup, theta, rng), design_tables(model)
    captures = history_table(study, setup.detection, population)
    captures[LOST] = 1 * population.lost[(population.y == 1).any(axis=1)]
    stratum, k = np.nonzero(study.sampled)
    occasions = tables.get("occasions", pd.DataFrame({"stratum": np.array(study.labels)[stratum], "occasion": k + 1}))
    occasions = occasions.drop(columns=[column for column in occasions if column.casefold() == PERIOD])
    if period_config(setup.periods)["period"]:
        occasions.insert(2, PERIOD, setup.periods.of_occasion[stratum, k] + 1)
    alive = {alive_name(t): ((population.entry <= t) & (t <= population.last)).sum() for t in range(setup.T)}
    truth = pd.DataFrame({"parameter": list(alive), "value": list(alive.values())})
    return {"captures": captures} | tables | {"occasions": occasions, "truth": truth}
