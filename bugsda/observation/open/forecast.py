"""Abundance in each period on new strata, and in periods still to come.

Step t leads from period t to t + 1, counting from 0. In each step, and for each combination of categories,

    N[t + 1] = Binomial(N[t], phi[t] ^ interval[t]) + Poisson(eta[t + 1] lambda[t + 1])

A future period has its own random effects. What else of it is unknown, such as an effect of `period`, is in each
draw that of one of the study's intervals, chosen at random.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array, softplus
from bugsda.data import Table
from bugsda.data.table import to_number
from bugsda.draws import Draws, draw_count
from bugsda.errors import InputError, listing
from bugsda.formulas.columns import Grouping
from bugsda.formulas.design import Encoder
from bugsda.formulas.strata import encode_strata
from bugsda.model import Description
from bugsda.model.forecast import Forecast, Outlook, draw_sizes, effects_for, range_warnings
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.recruitment import RECRUITMENT
from bugsda.observation.open.future import PeriodCovariates, check_future
from bugsda.observation.open.rates import SURVIVAL, encode_rows
from bugsda.observation.open.realised import Numbers
from bugsda.observation.open.setup import Setup

MOST_VALUES = 30_000_000  # draws times strata times periods times combinations
TOTAL = "(all)"


def forecast(model: Description, setup: Setup, theta: Draws, asked: Outlook, rng: np.random.Generator) -> Forecast:
    """Return the forecast that is asked for, or refuse one that is too large."""
    if asked.future:
        check_future(model, asked.future)
    strata = len(asked.labels)
    periods = asked.ahead + setup.T if asked.strata else asked.ahead
    most = MOST_VALUES // (draw_count(theta) * len(model.individuals.combinations))
    if strata * periods > most:
        raise InputError(
            f"{strata:,} strata in {periods:,} periods are too many to predict at once; the limit for this "
            f"run is {most:,} in all. Give fewer strata, or a smaller --ahead."
        )
    return _Forecaster(model, setup, theta, asked, rng).run()


class _Animals(NamedTuple):
    """A number of animals, both as its mean and as drawn. Each is (draws, strata, combinations)."""

    expected: Array
    realised: Array

    def plus(self, others: "_Animals") -> "_Animals":
        return _Animals(self.expected + others.expected, self.realised + others.realised)


@dataclass
class _Rate:
    """The regression on recruitment, or that on survival."""

    encoder: Encoder
    coefficients: Array  # (draws, coefficients)
    predictor: str  # the linear predictor that has its random effects
    groupings: list[Grouping]
    lag: int  # step t has the covariates of period t + lag


class _Forecaster:
    """Follows new strata from the first period, or the fit's own from the last."""

    def __init__(
        self, model: Description, setup: Setup, theta: Draws, asked: Outlook, rng: np.random.Generator
    ) -> None:
        self.model = model
        self.setup = setup
        self.theta = theta
        self.asked = asked
        self.rng = rng
        self.draws = draw_count(theta)
        self.notes: list[str] = []

        studied = setup.periods.intervals
        self.intervals = np.append(studied, np.full(asked.ahead, asked.interval or np.median(studied)))
        self.steps = range(0 if asked.strata else len(studied), len(self.intervals))
        # (draws, steps): the step of the study that lends what is unknown. Each of the study's own has itself.
        self.like = np.tile(np.arange(len(self.intervals)), (self.draws, 1))
        self.like[:, len(studied) :] = rng.integers(len(studied), size=(self.draws, asked.ahead))

        self.covariates = PeriodCovariates(model, setup, asked, self.intervals)
        self.strata = self.covariates.strata
        self.shares = self._shares()

    def run(self) -> Forecast:
        by_period: dict[tuple[int, str], Array] = {}  # (draws, strata), by the period from 1 and the quantity
        if self.asked.strata:
            alive = self._first_period()
            by_period[1, "expected_N"] = alive.expected.sum(axis=-1)
            by_period[1, "N"] = alive.realised.sum(axis=-1)
        else:
            remaining = Numbers.of(self.setup, self.theta).survivors[..., -1]
            alive = _Animals(remaining, remaining)
        ever_alive = alive

        log_recruitment = self._linear_predictor(self._recruitment())[..., 0]
        logit_phi = self._linear_predictor(self._survival())
        for at, t in enumerate(self.steps):
            survives = np.exp(-softplus(-logit_phi[:, at]) * self.intervals[t])
            recruits = self._entering(log_recruitment[:, at] + np.log(self.intervals[t]))
            survivors = _Animals(alive.expected * survives, self.rng.binomial(alive.realised, survives))
            alive = survivors.plus(recruits)
            ever_alive = ever_alive.plus(recruits)
            by_period[t + 2, "expected_N"] = alive.expected.sum(axis=-1)
            by_period[t + 2, "N"] = alive.realised.sum(axis=-1)
            by_period[t + 2, "recruits"] = recruits.realised.sum(axis=-1)
        return self._result(alive if self.asked.ahead else ever_alive, by_period)

    def _result(self, compared: _Animals, by_period: dict[tuple[int, str], Array]) -> Forecast:
        labels = self.asked.labels
        draws = np.stack(list(by_period.values()), axis=-1)
        if len(labels) > 1 and not self.asked.strata:
            labels = [*labels, TOTAL]
            draws = np.concatenate([draws, draws.sum(axis=1, keepdims=True)], axis=1)
        rows = [(label, period, quantity) for label in labels for period, quantity in by_period]
        return Forecast(
            expected=compared.expected.sum(axis=-1),
            realised=compared.realised.sum(axis=-1),
            rows=pd.DataFrame(rows, columns=["stratum", "period", "quantity"]),
            draws=draws.reshape(self.draws, -1),
            warnings=self._warnings(),
        )

    def _shares(self) -> Array:
        """Return each combination's share of the animals that enter, (draws, strata, combinations)."""
        individuals = self.model.individuals
        of_strata = [replace(individuals, settings=own) for own in individuals.settings.each_of(self.strata)]
        return np.stack([own.shares(self.theta)[:, 0] for own in of_strata], axis=1)

    def _entering(self, log_lambda: Array) -> _Animals:
        """Return the animals that enter in one period. `log_lambda` is (draws, strata)."""
        sizes = draw_sizes(log_lambda, self.theta, self.strata, self.rng)
        realised = self.rng.poisson(sizes.with_noise[..., None] * self.shares)
        return _Animals(sizes.expected[..., None] * self.shares, realised)

    def _first_period(self) -> _Animals:
        abundance = self.model.abundance
        _, X, offset = encode_strata(abundance.parts[Node.BETA].encoder, self.strata)
        beta = self.theta[Node.BETA][:, : X.shape[1]]
        groupings = [grouping for grouping in abundance.groupings if grouping.family != RECRUITMENT]
        effects = self._effects([self.strata], groupings, ABUNDANCE)[:, 0]
        return self._entering(beta @ X.T + offset + effects)

    def _recruitment(self) -> _Rate:
        """Return recruitment's regression, whose coefficients and effects follow those of the first period."""
        regressions = self.model.regressions
        return _Rate(
            encoder=regressions[RECRUITMENT].encoder,
            coefficients=self.theta[Node.BETA][:, len(regressions[Node.BETA].names) :],
            predictor=ABUNDANCE,
            groupings=[grouping for grouping in self.model.abundance.groupings if grouping.family == RECRUITMENT],
            lag=1,
        )

    def _survival(self) -> _Rate:
        survival = self.setup.survival
        return _Rate(survival.encoder, self.theta[SURVIVAL], predictor=SURVIVAL, groupings=survival.groupings, lag=0)

    def _linear_predictor(self, rate: _Rate) -> Array:
        """Return a rate's linear predictor, (draws, steps, strata, combinations)."""
        individuals = self.model.individuals
        tables = [self.covariates.for_effects(rate.encoder, t + rate.lag) for t in self.steps]
        effects = self._effects(tables, rate.groupings, rate.predictor)
        linear = np.repeat(effects[..., None], len(individuals.combinations), axis=-1)
        for at, t in enumerate(self.steps):
            for like in np.unique(self.like[:, t]).tolist():
                table = self.covariates.for_design(rate.encoder, t + rate.lag, like + rate.lag, rate.lag)
                design = encode_rows(rate.encoder, table, individuals)
                draws = self.like[:, t] == like
                linear[draws, at] += np.tensordot(rate.coefficients[draws], design.W, (1, 2)) + design.offset
        return linear

    def _effects(self, tables: list[Table], groupings: list[Grouping], predictor: str) -> Array:
        """Return the sum of some of a predictor's random effects, (draws, tables, strata)."""
        labels = [label for _ in tables for label in self.asked.labels]
        table = self._stacked(tables, labels, groupings)
        total = np.zeros(())
        of_predictor = self.model.groupings.get(predictor, [])
        for term, grouping in enumerate(of_predictor):
            if any(grouping is wanted for wanted in groupings):
                new = effects_for(table, labels, of_predictor, term, self.theta, predictor, self.rng)
                total = total + new.effects
                self.notes += new.notes
        return np.broadcast_to(total, (self.draws, len(table))).reshape(self.draws, len(tables), -1)

    def _stacked(self, tables: list[Table], labels: list[str], groupings: list[Grouping]) -> Table:
        """Return the tables end to end. In a grouping's column that they lack, each stratum is a group of its own."""
        first = tables[0]
        columns = {name: np.concatenate([table.columns[name] for table in tables]) for name in first.columns}
        needed = [name for grouping in groupings for name in grouping.columns]
        for name in needed:
            if first.find(name):
                continue
            if name == "stratum" and not self.asked.strata:
                columns[name] = np.array(labels, object)
            else:
                columns[name] = np.array([f"(new: {label})" for label in labels], object)
        return replace(first, columns=columns, lines=np.tile(first.lines, len(tables)))

    def _warnings(self) -> list[str]:
        regressions = self.model.regressions
        names = regressions[RECRUITMENT].encoder.formula.names() + regressions[SURVIVAL].encoder.formula.names()
        warnings = self.notes + range_warnings([name for name in dict.fromkeys(names) if self._is_outside_fit(name)])
        if borrowed := self.covariates.borrowed:
            warnings.append(
                f"Ahead of the study, each draw takes {listing(map(repr, borrowed))} from one of the study's own "
                "intervals, at random. So the future is taken to be like those."
            )
        return list(dict.fromkeys(warnings))

    def _is_outside_fit(self, name: str) -> bool:
        """Return whether this is a column of numbers in which the strata go beyond those that were fitted."""
        fitted = self.setup.study.strata
        if not (fitted.find(name) and self.strata.find(name)):
            return False
        old = fitted.each(fitted.need(name, ""), to_number, float)
        new = self.strata.each(self.strata.need(name, ""), to_number, float)
        return bool(((new < old.min()) | (new > old.max())).any())
