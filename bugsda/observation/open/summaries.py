"""The tables of an open model: the numbers in each period, and the chances of capture."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array, expit, group_sum
from bugsda.config.schema import Total
from bugsda.draws import Draws, batches, thinned
from bugsda.model.nodes import Node
from bugsda.observation.histories.detection import CAUGHT_EARLIER, NAIVE
from bugsda.observation.histories.groups import groups_of
from bugsda.observation.open.behaviour import ACROSS_PERIODS, EARLIER, LAST_PERIOD, NEVER, state_of
from bugsda.observation.open.likelihood import OpenLikelihood
from bugsda.observation.open.lives import Trials
from bugsda.observation.open.realised import Numbers, sizes_of
from bugsda.results.diagnostics import describe, summarise
from bugsda.results.tables import category_totals, total_groups

FIRST_PERIOD = {"N": 1, "recruits": 2, "survival": 1, "growth": 2}  # that each quantity has
MOST_DRAWS = 2000  # for the chances of capture


@dataclass
class Summaries:
    likelihood: OpenLikelihood
    theta: Draws
    chains: int

    def __post_init__(self) -> None:
        self.model, self.setup = self.likelihood.model, self.likelihood.setup
        self._known: dict[int, pd.DataFrame] = {}

    def _survival(self, group: Array, weight: Array, groups: int) -> Array:
        """(draws, groups, intervals): averaged over the animals that are expected to be alive at their start."""
        setup, individuals, found = self.setup, self.model.individuals, []
        for part in batches(self.theta, 4 * group.size * setup.T):
            stays = np.exp(
                setup.survival.log_chance(part)[:, setup.survival.row].swapaxes(2, 3) * setup.periods.intervals
            )
            shares = individuals.shares(part)[:, individuals.settings.of_stratum] * weight[:, None]
            alive = sizes_of(self.model, part)[:, :, None, :-1] * shares[..., None]
            for t in range(1, setup.T - 1):
                alive[..., t] += alive[..., t - 1] * stays[..., t - 1]
            found.append(self._grouped(alive * stays, group, groups) / (self._grouped(alive, group, groups) + 1e-300))
        return np.concatenate(found).round(12)

    @staticmethod
    def _grouped(values: Array, group: Array, groups: int) -> Array:
        return group_sum(values.reshape(len(values), group.size, -1), group.ravel(), groups, axis=1)

    def quantities(self, group: Array, weight: Array, groups: int) -> dict[str, Array]:
        """(draws, groups, periods). `group` is that of each stratum and combination, and `weight` each stratum's."""
        cells = Numbers.of(self.setup, self.theta)
        group = np.broadcast_to(group, cells.entered.shape[1:3])
        numbers = Numbers(
            *(self._grouped(v * weight[:, None, None], group, groups) for v in (cells.entered, cells.left))
        )
        alive = numbers.alive
        growth = alive[..., 1:] / np.where(alive[..., :-1] > 0, alive[..., :-1], np.nan)
        values = alive, numbers.entered[..., 1:], self._survival(group, weight, groups), growth
        return dict(zip(FIRST_PERIOD, values, strict=True))

    def _summary(self, draws: Array) -> pd.DataFrame:
        """Growth from no animals is undefined, so those draws are left out, and with them the diagnostics."""
        if (key := hash(draws.tobytes())) not in self._known:
            self._known[key] = summarise([draws], self.chains)
            if len(defined := draws[np.isfinite(draws)]) < len(draws) and len(defined) > 1:
                self._known[key] = self._known[key].assign(**describe(defined))
            if draws.min() == draws.max():  # as when every animal is caught, which fixes growth too
                self._known[key] = summarise([np.zeros(len(draws), int)], self.chains).assign(**describe(draws))
        return self._known[key]

    def _table(self, names: list[str], column: str, quantities: dict[str, Array]) -> pd.DataFrame:
        rows = [
            (name, t, quantity, draws[:, at, t - FIRST_PERIOD[quantity]])
            for at, name in enumerate(names)
            for t in range(1, self.setup.T + 1)
            for quantity, draws in quantities.items()
            if 0 <= t - FIRST_PERIOD[quantity] < draws.shape[-1]
        ]
        head = pd.DataFrame([row[:3] for row in rows], columns=[column, "period", "quantity"])
        table = pd.concat([head, pd.concat([self._summary(row[3]) for row in rows], ignore_index=True)], axis=1)
        periods = self.setup.periods
        return table if periods.are_numbered else table.assign(name=[periods.names[t - 1] for t in table["period"]])

    @cached_property
    def periods(self) -> pd.DataFrame:
        study = self.model.study
        quantities = self.quantities(np.arange(study.S)[:, None], np.ones(study.S, int), study.S)
        return self._table(study.labels, "stratum", quantities)

    @cached_property
    def totals(self) -> pd.DataFrame:
        """Over all strata, by abundance.totals, and by the animals' categories."""
        totals, parts = [Total(), *self.model.config.abundance.totals, *category_totals(self.model)], []
        for total in {total.model_dump_json(): total for total in totals}.values():
            names, group, weight = total_groups(self.model, total)
            parts.append(self._table(names, "level", self.quantities(group, weight, len(names))))
            parts[-1].insert(0, "by", ":".join(total.by))
            parts[-1].insert(2, "weight", total.weight or "")
        return pd.concat(parts, ignore_index=True)

    def _chances(self, theta: Draws, states: dict[str, Array]) -> dict[str, Array]:
        """(draws, regimes, lines of each, periods), by the name of the chance."""
        anyone, T, found = self.likelihood.anyone, self.setup.T, {}
        for name, state in states.items():
            tallies = self.setup.trials(state[None])[(anyone.regime[:, None] * T + np.arange(T)).ravel()]
            trials = Trials(anyone.traits, tallies, np.repeat(np.arange(len(anyone)), T))
            found[name] = trials.summed(expit(trials.logits(theta)), trials.trials) / np.maximum(
                tallies.trials.sum(axis=1), 1
            )
        fates = anyone.fates(theta)
        found |= {"caught in a period": 1 - fates.quiet[NEVER]} if self.setup.periods.is_robust else {}
        shape = len(fates.stays), len(self.setup.regimes[0]), -1, T
        return {name: values.reshape(shape) for name, values in (found | {"caught at all": fates.seen}).items()}

    def detection(self) -> pd.DataFrame:
        model, setup, anyone = self.model, self.setup, self.likelihood.anyone
        names, regime, occasions = (
            setup.detection.encoder.formula.names(),
            self.likelihood.regime,
            setup.periods.occasions,
        )
        states = {"capture": state_of(NEVER, NAIVE)}
        states |= {"recapture": state_of(NEVER, CAUGHT_EARLIER)} if setup.detection.behaviour else {}
        pasts = zip(ACROSS_PERIODS, (EARLIER, LAST_PERIOD), ("an earlier period", "the period before"), strict=True)
        states |= {f"capture if caught in {when}": state_of(past, NAIVE) for word, past, when in pasts if word in names}
        combination = anyone.traits.combination[anyone.regime == 0]
        groups = {
            name: (strata, marks[combination], np.ones(setup.T))
            for name, (strata, on, marks) in groups_of(model, names).items()
            if on.all()
        }
        first = setup.quiet[0].row[setup.quiet[1][:, NEVER]]
        if (first[..., 0] != first[:, :1, 0])[occasions[setup.regimes[0]] > 0].any():  # it differs among periods
            groups |= {
                f"period={t + 1}": (*groups["all"][:2], np.eye(setup.T)[t])
                for t in np.flatnonzero(occasions.any(axis=0))
            }

        found: dict[tuple[str, str], list[Array]] = {}
        for part in batches(thinned(self.theta, MOST_DRAWS), (len(states) + 2) * anyone.width + len(model.abundance.X)):
            weight = np.exp(anyone.traits.log_weight(part)).reshape(len(part[Node.PI]), regime.max() + 1, -1)
            for chance, values in self._chances(part, states).items():
                cells = part[Node.PI][..., None] * (occasions if chance in states else occasions > 0)
                cells = sizes_of(model, part) if chance == "caught at all" else cells
                for name, (strata, marks, periods) in groups.items():
                    if chance != "caught at all" or periods.all():
                        shares = group_sum(cells * strata[:, None] * periods, regime, regime.max() + 1, axis=1)
                        shares = shares[:, :, None] * (weight * marks)[..., None]
                        mean = (shares * values).sum(axis=(1, 2, 3)) / shares.sum(axis=(1, 2, 3))
                        found.setdefault((chance, name), []).append(mean)
        table = pd.DataFrame(list(found), columns=["chance", "group"])
        return table.assign(**describe(np.column_stack([np.concatenate(parts) for parts in found.values()])))
