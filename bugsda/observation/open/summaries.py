"""The tables of an open model's numbers in each period: periods.csv and period_totals.csv."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array, group_sum
from bugsda.config.schema import Total
from bugsda.draws import Draws, batches
from bugsda.model import Description
from bugsda.observation.open.realised import Numbers, sizes_of
from bugsda.observation.open.setup import Setup
from bugsda.results.diagnostics import describe, summarise
from bugsda.results.tables import category_totals, total_groups

FIRST_PERIOD = {"N": 1, "recruits": 2, "survival": 1, "growth": 2}  # that each quantity has


@dataclass
class _Groups:
    """A division of the animals by stratum and by their categories."""

    names: list[str]
    group: Array  # (strata, combinations): the group that such animals are in
    weight: Array  # (strata,): what each animal counts for

    def sums(self, values: Array) -> Array:
        """Return (draws, groups, periods) sums, without the weights, of (draws, strata, combinations, periods)."""
        flat = values.reshape(len(values), self.group.size, -1)
        return group_sum(flat, self.group.ravel(), len(self.names), axis=1)


@dataclass
class Summaries:
    """The posterior of abundance, recruits, survival and growth in each period."""

    model: Description
    setup: Setup
    theta: Draws
    chains: int

    @cached_property
    def periods(self) -> pd.DataFrame:
        """The table for each stratum."""
        study = self.model.study
        return self._table("stratum", self._groups(study.labels, np.arange(study.S)[:, None], np.ones(study.S, int)))

    @cached_property
    def totals(self) -> pd.DataFrame:
        """The table for all strata together, by abundance.totals, and by the animals' categories."""
        asked = [Total(), *self.model.config.abundance.totals, *category_totals(self.model)]
        distinct = {total.model_dump_json(): total for total in asked}
        tables = []
        for total in distinct.values():
            table = self._table("level", self._groups(*total_groups(self.model, total)))
            table.insert(0, "by", ":".join(total.by))
            table.insert(2, "weight", total.weight or "")
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def _groups(self, names: list[str], group: Array, weight: Array) -> _Groups:
        shape = (self.model.study.S, len(self.model.individuals.combinations))
        return _Groups(names, np.broadcast_to(group, shape), weight)

    def _table(self, heading: str, groups: _Groups) -> pd.DataFrame:
        """Return a row for each group, period and quantity. `heading` is that of the groups' column."""
        quantities = self._quantities(groups)
        labels = []
        summaries = []
        for at, name in enumerate(groups.names):
            for period in range(1, self.setup.T + 1):
                for quantity, draws in quantities.items():
                    t = period - FIRST_PERIOD[quantity]
                    if 0 <= t < draws.shape[-1]:
                        labels.append((name, period, quantity))
                        summaries.append(_summary(draws[:, at, t], self.chains))
        head = pd.DataFrame(labels, columns=[heading, "period", "quantity"])
        table = pd.concat([head, pd.concat(summaries, ignore_index=True)], axis=1)
        periods = self.setup.periods
        if periods.are_numbered:
            return table
        return table.assign(name=[periods.names[period - 1] for period in table["period"]])

    def _quantities(self, groups: _Groups) -> dict[str, Array]:
        """Return the draws of each quantity, (draws, groups, the periods that have it)."""
        each = Numbers.of(self.setup, self.theta)
        weight = groups.weight[:, None, None]
        numbers = Numbers(entered=groups.sums(each.entered * weight), left=groups.sums(each.left * weight))
        alive = numbers.alive
        before = np.where(alive[..., :-1] > 0, alive[..., :-1], np.nan)
        return {
            "N": alive,
            "recruits": numbers.entered[..., 1:],
            "survival": self._survival(groups),
            "growth": alive[..., 1:] / before,
        }

    def _survival(self, groups: _Groups) -> Array:
        """Return survival over each interval, (draws, groups, intervals).

        It is averaged over the animals that are expected to be alive at the interval's start.
        """
        setup = self.setup
        individuals = self.model.individuals
        averages = []
        for theta in batches(self.theta, 4 * groups.group.size * setup.T):
            # Both `survives` and `alive` are (draws, strata, combinations, intervals).
            log_phi = setup.survival.log_chance(theta)[:, setup.survival.row].swapaxes(2, 3)
            survives = np.exp(log_phi * setup.periods.intervals)
            shares = individuals.shares(theta)[:, individuals.settings.of_stratum] * groups.weight[:, None]
            alive = sizes_of(self.model, theta)[:, :, None, :-1] * shares[..., None]
            for t in range(1, setup.T - 1):
                alive[..., t] += alive[..., t - 1] * survives[..., t - 1]
            averages.append(groups.sums(alive * survives) / (groups.sums(alive) + 1e-300))
        return np.concatenate(averages).round(12)


def _summary(draws: Array, chains: int) -> pd.DataFrame:
    """Return one row of a table.

    Growth from no animals is undefined, so those draws are left out, and with them the diagnostics.
    """
    if draws.min() == draws.max():  # as when every animal is caught, which fixes growth too
        return summarise([np.zeros(len(draws), int)], chains).assign(**describe(draws))
    summary = summarise([draws], chains)
    defined = draws[np.isfinite(draws)]
    if 1 < len(defined) < len(draws):
        return summary.assign(**describe(defined))
    return summary
