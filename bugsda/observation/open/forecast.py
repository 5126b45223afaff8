"""Abundance in each period on new strata, and in periods still to come.

A future period has its own random effects. What else of it is unknown, such as an effect of `period`, is in each
draw that of one of the study's intervals, chosen at random.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array, softplus
from bugsda.data import Table
from bugsda.data.table import to_number
from bugsda.draws import Draws, draw_count
from bugsda.errors import InputError, listing
from bugsda.formulas.columns import Grouping, complete_column, level_name
from bugsda.formulas.design import Encoder
from bugsda.formulas.strata import encode_strata
from bugsda.formulas.syntax import Formula
from bugsda.model import Description
from bugsda.model.forecast import MAX_ABUNDANCE, Forecast, Outlook, effects_for, refuse_absurd
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.recruitment import RECRUITMENT
from bugsda.observation.open.covariates import FACTORS, as_text, by_period, occasion_columns, with_periods
from bugsda.observation.open.rates import SURVIVAL, encode_rows
from bugsda.observation.open.realised import Numbers
from bugsda.observation.open.setup import Setup

MOST_VALUES = 30_000_000  # draws times strata times periods
TOTAL = "(all)"


@dataclass
class Forecaster:
    """Step t leads from period t to t + 1, counting from 0. A formula's row is that of the period left, plus `lag`."""

    model: Description
    setup: Setup
    theta: Draws
    asked: Outlook
    rng: np.random.Generator
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        periods, asked, T = self.setup.periods, self.asked, self.setup.T
        self.strata = asked.strata or self.setup.study.strata
        further = np.full(asked.ahead, asked.interval or np.median(periods.intervals))
        self.intervals = np.append(periods.intervals, further)
        self.steps = range(0 if asked.strata else T - 1, len(self.intervals))
        self.like = np.tile(np.arange(len(self.intervals)), (draw_count(self.theta), 1))  # the step whose values it has
        self.like[:, T - 1 :] = self.rng.integers(T - 1, size=(len(self.like), asked.ahead))
        self.borrowed: dict[str, None] = {}

    def _fitted(self, name: str, formula: Formula, period: int) -> Array:
        """A column of the occasions table, for each stratum."""
        study = self.setup.study
        assert study.occasions is not None
        cells = study.occasions.columns[study.occasions.need(name, "")][
            by_period(study, name, formula, np.array([period]))
        ]
        if self.asked.strata and len(set(map(level_name, cells[:, 0]))) > 1:
            raise InputError(f"{self.strata.name} needs a column '{name}', since that differs among the fitted strata.")
        return np.resize(cells[:, 0], len(self.strata))

    def _refuse_trend(self, name: str, formula: Formula, lag: int) -> None:
        cells = [self._fitted(name, formula, t + lag)[0] for t in range(self.setup.T - 1)]
        changes = np.diff(list(map(to_number, cells)))
        if np.count_nonzero(changes) > 1 and ((changes >= 0).all() or (changes <= 0).all()):
            raise InputError(
                f"'{name}' in {formula.key} runs one way through the study, so its earlier values are no guide to "
                "later ones. Give them with --future, in a file with a row for each period ahead."
            )

    def _table(self, encoder: Encoder, period: int, like: int | None, lag: int) -> Table:
        """The strata in a period. What is not known of it is taken from the period `like`, or else is new."""
        T, future, own = self.setup.T, self.asked.future, {}
        formula, known = encoder.formula, like is None or like == period
        assert self.model.config.open is not None
        factors = encoder.factors & set(self.model.config.open.period)
        table = with_periods(self.strata, self.setup.periods, np.array([min(period if like is None else like, T - 1)]))
        own["elapsed"] = as_text(self.intervals[:period].sum(keepdims=True))
        own |= dict.fromkeys(FACTORS, as_text(np.array([period + 1]))) if like is None and period >= T else {}
        self.borrowed |= {} if known else dict.fromkeys(word for word in FACTORS if word in formula.names())
        for name in (name for name in occasion_columns(self.setup.study, formula) if not self.strata.find(name)):
            if name in factors and like is not None:  # the periods' own names, which stand for `period`
                own[name] = self._fitted(name, formula, like)
                self.borrowed |= {} if known else {name: None}
            elif period < T:
                own[name] = self._fitted(name, formula, period)
            elif future and (column := future.find(name)):
                own[name] = future.columns[column][[period - T]]
            elif like is None:
                own[name] = np.array([f"(period {period + 1})"], object)
            else:
                own[name] = self._fitted(name, formula, like)
                if name in formula.names() and name not in self.borrowed:
                    self._refuse_trend(name, formula, lag)
                    self.borrowed[name] = None
        return replace(
            table, columns=table.columns | {name: np.resize(cells, len(table)) for name, cells in own.items()}
        )

    def _effects(self, tables: list[Table], groupings: list[Grouping], predictor: str) -> Array:
        """(draws, tables, strata): those of some of a predictor's groupings, added up."""
        every, labels, total = self.model.groupings.get(predictor, []), self.asked.labels * len(tables), np.zeros(())
        columns = {name: np.concatenate([table.columns[name] for table in tables]) for name in tables[0].columns}
        for name in (name for grouping in groupings for name in grouping.columns if not tables[0].find(name)):
            own = name == "stratum" and not self.asked.strata
            columns[name] = np.array(labels if own else [f"(new: {label})" for label in labels], object)
        table = replace(tables[0], columns=columns, lines=np.tile(tables[0].lines, len(tables)))
        for grouping in groupings:
            effects, notes = effects_for(
                table, labels, every, [g is grouping for g in every].index(True), self.theta, predictor, self.rng
            )
            total, self.notes = total + effects, self.notes + notes
        return np.broadcast_to(total, (len(self.like), len(table))).reshape(len(self.like), len(tables), -1)

    def _linear(self, name: str, lag: int) -> Array:
        """(draws, steps, strata, combinations): recruitment's or survival's predictor."""
        encoder, width = self.model.regressions[name].encoder, len(self.model.regressions[Node.BETA].names)
        if name == SURVIVAL:
            coefficients, predictor, groupings = self.theta[SURVIVAL], SURVIVAL, self.setup.survival.groupings
        else:
            coefficients, predictor = self.theta[Node.BETA][:, width:], ABUNDANCE
            groupings = [grouping for grouping in self.model.abundance.groupings if grouping.family]
        effects = self._effects([self._table(encoder, t + lag, None, lag) for t in self.steps], groupings, predictor)
        linear = np.repeat(effects[..., None], len(self.model.individuals.combinations), axis=-1)
        for at, t in enumerate(self.steps):
            for like in np.unique(self.like[:, t]).tolist():
                table, draws = self._table(encoder, t + lag, like + lag, lag), self.like[:, t] == like
                _, W, offset = encode_rows(encoder, table, self.model.individuals)
                linear[draws, at] += np.tensordot(coefficients[draws], W, (1, 2)) + offset
        return linear

    def _shares(self) -> Array:
        """(draws, strata, combinations)."""
        individuals = self.model.individuals
        each = individuals.settings.each_of(self.strata)
        return np.stack([replace(individuals, settings=own).shares(self.theta)[:, 0] for own in each], axis=1)

    def _arriving(self, log_lambda: Array, shares: Array) -> tuple[Array, Array]:
        """Expected and realised, by combination."""
        with np.errstate(over="ignore"):
            rate, a = np.exp(log_lambda), self.theta.get(Node.A, np.ones((1, 1)))
        refuse_absurd(rate, self.strata)
        noise = self.rng.gamma(a, size=rate.shape) if self.model.abundance.dcm else 1
        realised = self.rng.poisson(np.minimum(noise * rate, MAX_ABUNDANCE)[..., None] * shares)
        return (a * rate)[..., None] * shares, realised

    def _first(self, shares: Array) -> tuple[Array, Array]:
        first = self.model.abundance.parts[Node.BETA]
        _, X, offset = encode_strata(first.encoder, self.strata)
        groupings = [grouping for grouping in self.model.abundance.groupings if not grouping.family]
        effects = self._effects([self.strata], groupings, ABUNDANCE)[:, 0]
        return self._arriving(self.theta[Node.BETA][:, : X.shape[1]] @ X.T + offset + effects, shares)

    def _outside_the_fit(self) -> list[str]:
        """The strata's numbers that recruitment or survival depends on."""
        fitted, found = self.setup.study.strata, []
        for name in dict.fromkeys(
            n for key in (RECRUITMENT, SURVIVAL) for n in self.model.regressions[key].encoder.formula.names()
        ):
            if fitted.find(name) and self.strata.find(name):
                old, new = (table.each(table.need(name, ""), to_number, float) for table in (fitted, self.strata))
                found += [name] * bool(((new < old.min()) | (new > old.max())).any())
        return found

    def run(self) -> Forecast:
        shares = self._shares()
        found: dict[tuple[int, str], Array] = {}
        if self.asked.strata:
            expected, alive = self._first(shares)
            found |= {(1, "expected_N"): expected.sum(axis=-1), (1, "N"): alive.sum(axis=-1)}
        else:
            expected = alive = Numbers.of(self.setup, self.theta).survivors[..., -1]
        ever = expected, alive
        recruitment, survival = self._linear(RECRUITMENT, 1)[..., 0], self._linear(SURVIVAL, 0)
        for at, t in enumerate(self.steps):
            stays = np.exp(-softplus(-survival[:, at]) * self.intervals[t])
            coming, recruits = self._arriving(recruitment[:, at] + np.log(self.intervals[t]), shares)
            expected, alive = expected * stays + coming, self.rng.binomial(alive, stays) + recruits
            ever = ever[0] + coming, ever[1] + recruits
            own = {"expected_N": expected, "N": alive, "recruits": recruits}
            found |= {(t + 2, quantity): values.sum(axis=-1) for quantity, values in own.items()}

        labels, draws = self.asked.labels, np.stack(list(found.values()), axis=-1)
        if len(labels) > 1 and not self.asked.strata:
            labels, draws = [*labels, TOTAL], np.concatenate([draws, draws.sum(axis=1, keepdims=True)], axis=1)
        rows = pd.DataFrame(
            [(label, *key) for label in labels for key in found], columns=["stratum", "period", "quantity"]
        )
        if outside := self._outside_the_fit():
            self.notes.append(f"Some rows lie outside the fitted range of {listing(outside)}.")
        if self.borrowed:
            self.notes.append(
                f"Ahead of the study, each draw takes {listing(map(repr, self.borrowed))} from one of the study's own "
                "intervals, at random. So the future is taken to be like those."
            )
        compared = [values.sum(axis=-1) for values in ((expected, alive) if self.asked.ahead else ever)]
        return Forecast(compared[0], compared[1], rows, draws.reshape(len(draws), -1), list(dict.fromkeys(self.notes)))


def _check_future(model: Description, future: Table) -> None:
    """Its cells go into other tables, so a fault must be found while its own file and line are known."""
    for encoder in (model.regressions[name].encoder for name in (RECRUITMENT, SURVIVAL)):
        for name in (name for name in encoder.formula.names() if future.find(name)):
            future.refuse_errors(column := future.need(name, ""))
            complete_column(future, column, as_factor=True)
            if name not in encoder.factors:
                future.numbers(column)


def forecast(model: Description, setup: Setup, theta: Draws, asked: Outlook, rng: np.random.Generator) -> Forecast:
    if asked.future:
        _check_future(model, asked.future)
    periods = asked.ahead + setup.T * bool(asked.strata)
    if (rows := MOST_VALUES // (draw_count(theta) * len(model.individuals.combinations))) < len(asked.labels) * periods:
        raise InputError(
            f"{len(asked.labels):,} strata in {periods:,} periods are too many to predict at once; the limit for this "
            f"run is {rows:,} in all. Give fewer strata, or a smaller --ahead."
        )
    return Forecaster(model, setup, theta, asked, rng).run()
