"""What `predict` needs of any model for rows that the fit did not have, and what it asks of an open one."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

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
    """What an open model is asked to forecast."""

    strata: Table | None  # new ones; else the fit's own go on from their last period
    labels: list[str]  # of the strata
    ahead: int  # periods
    interval: float | None  # between those periods; else the study's median
    future: Table | None  # a row of covariates for each of those periods


@dataclass
class Forecast:
    """An open model's forecast."""

    expected: Array  # (draws, strata): the animals in the last period ahead, or else all that were alive in any period
    realised: Array  # (draws, strata): the same, as whole animals drawn at random
    rows: pd.DataFrame  # the stratum, period and quantity of each row of the table by period
    draws: Array  # (draws, rows)
    warnings: list[str]


class NewSizes(NamedTuple):
    """The mean number of animals in new rows, each (draws, rows)."""

    expected: Array  # over the DCM's noise
    with_noise: Array  # given a new draw of that noise. The number itself is Poisson with this mean


class NewEffects(NamedTuple):
    """One grouping's random effects in new rows."""

    effects: Array  # (draws, rows)
    notes: list[str]  # says which of them had to be drawn anew, if any


def draw_sizes(log_lambda: Array, theta: Draws, table: Table, rng: np.random.Generator) -> NewSizes:
    """Return the mean abundance in each row of the table, or refuse an absurd one. `log_lambda` is (draws, rows)."""
    with np.errstate(over="ignore"):
        rate = np.exp(log_lambda)
    refuse_absurd(rate, table)
    if Node.A not in theta:
        return NewSizes(rate, np.minimum(rate, MAX_ABUNDANCE))
    eta = rng.gamma(theta[Node.A], size=rate.shape)
    return NewSizes(theta[Node.A] * rate, np.minimum(eta * rate, MAX_ABUNDANCE))


def refuse_absurd(rate: Array, table: Table) -> None:
    """Refuse the first row of the table whose lambda is far too large. `rate` is (draws, rows)."""
    is_sensible = (np.median(rate, axis=0) < MAX_ABUNDANCE / 1e3) & np.isfinite(rate.sum(axis=0))
    if not is_sensible.all():
        row = int(np.argmin(is_sensible))
        raise InputError(f"{table.where(row)}: the prediction is absurdly large. Are its units those of the fit?")


def range_warnings(outside: Collection[str]) -> list[str]:
    """Return the warning that new rows go beyond the fitted values of these columns, if there are any."""
    if len(outside) == 0:
        return []
    return [f"Some rows lie outside the fitted range of {listing(outside)}."]


def effects_for(
    table: Table,
    labels: list[str],
    groupings: list[Grouping],
    term: int,
    theta: Draws,
    predictor: str,
    rng: np.random.Generator,
) -> NewEffects:
    """Return the random effect of `groupings[term]` in each row of the table, whose strata have these labels.

    A group that the fit saw keeps its effect, and any other gets a new one. If the table has none of the grouping's
    columns, each row is a new group.
    """
    fitted = groupings[term]
    has_groups = any(table.find(column) for column in fitted.columns)
    if has_groups:
        new = read_grouping(table, fitted.columns, labels)
        groups = new.levels
        group_of_row = new.level
    else:
        groups = ["" for _ in range(len(table))]
        group_of_row = np.arange(len(table))

    sd = theta[Node.sigma(predictor)][:, [term]]
    effects = sd * rng.standard_normal((len(sd), len(groups)))
    start = sum(len(earlier.levels) for earlier in groupings[:term])  # of its effects, among the predictor's
    unseen = []
    for at, group in enumerate(groups):
        if group in fitted.levels:
            effects[:, at] = theta[Node.effects(predictor)][:, start + fitted.levels.index(group)]
        else:
            unseen.append(group)

    notes = []
    if unseen:
        which = listing(unseen, 5) if has_groups else "every row, as there is no such column"
        notes.append(f"New random effects for (1 | {fitted.name}) are drawn for {which}.")
    return NewEffects(effects[:, group_of_row], notes)
