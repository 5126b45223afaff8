"""What `predict` asks of an open model, and the random effects of rows that the fit did not have."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import Table
from bugsda.draws import Draws
from bugsda.errors import InputError, listing
from bugsda.formulas.columns import Grouping, read_grouping
from bugsda.model.nodes import Node

MAX_ABUNDANCE = 1e15


@dataclass
class Outlook:
    strata: Table | None  # new ones; else the fit's own go on from their last period
    labels: list[str]
    ahead: int  # periods
    interval: float | None
    future: Table | None  # a row for each of those periods


@dataclass
class Forecast:
    expected: Array  # (draws, strata): in the last period ahead, or else all that were alive in any period
    realised: Array
    rows: pd.DataFrame  # stratum, period and quantity
    draws: Array  # (draws, rows)
    warnings: list[str]


def refuse_absurd(rate: Array, table: Table) -> None:
    """`rate` is (draws, rows)."""
    for row in np.flatnonzero(~(np.median(rate, axis=0) < MAX_ABUNDANCE / 1e3) | ~np.isfinite(rate.sum(axis=0)))[:1]:
        raise InputError(f"{table.where(row)}: the prediction is absurdly large. Are its units those of the fit?")


def effects_for(
    table: Table,
    labels: list[str],
    groupings: list[Grouping],
    term: int,
    theta: Draws,
    predictor: str,
    rng: np.random.Generator,
) -> tuple[Array, list[str]]:
    """(draws, rows) for one of the groupings, and notes. A group that the fit saw keeps its effect."""
    fitted, start = groupings[term], sum(len(grouping.levels) for grouping in groupings[:term])
    named = any(table.find(column) for column in fitted.columns)
    new = read_grouping(table, fitted.columns, labels) if named else None
    levels, level = (new.levels, new.level) if new else ([""] * len(table), np.arange(len(table)))
    sd = theta[Node.sigma(predictor)][:, [term]]
    effects = sd * rng.standard_normal((len(sd), len(levels)))
    for at, name in enumerate(levels):
        if name in fitted.levels:
            effects[:, at] = theta[Node.effects(predictor)][:, start + fitted.levels.index(name)]
    fresh = [name for name in levels if name not in fitted.levels]
    which = listing(fresh, 5) if new else "every row, as there is no such column"
    return effects[:, level], [f"New random effects for (1 | {fitted.name}) are drawn for {which}."] * bool(fresh)
