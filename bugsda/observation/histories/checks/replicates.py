"""Posterior predictive checks on the animals: the study's against those of populations trapped anew."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws, batches, draw_count, join_draws, thinned
from bugsda.formulas.columns import Factor, read_grouping
from bugsda.formulas.strata import strata_frame
from bugsda.formulas.syntax import Expr
from bugsda.model import Description
from bugsda.model.nodes import Node
from bugsda.model.review import Check
from bugsda.observation.histories.population import Population
from bugsda.results.tables import few_valued
from bugsda.seeds import Purpose, generator

MOST_POPULATIONS = 400
MOST_SIMULATED_ANIMALS = 5_000_000
LEAST_IN_LEVEL = 20  # animals, for a level of a category to be looked at alone
TIMES, FIRST = "times caught", "occasion of first capture"


@dataclass
class FrequencyCheck(Check):
    tallies: dict[str, Array]  # animals by a mark from 1 to K: the data's row first, then each simulation's

    @classmethod
    def of(cls, tallies: dict[str, Array]) -> "FrequencyCheck":
        worst = np.max([_distances(tally) for tally in tallies.values()], axis=0)
        return cls(np.full(len(worst) - 1, worst[0]), worst[1:], tallies)


@dataclass(frozen=True)
class Departure:
    """What is measured of the animals, and how it is looked at: along a term of the strata, or as `kind` says."""

    measure: str
    kind: str  # term, strata, trait, spread, skew or tails
    term: str = ""
    within: str = ""  # a category, if only one of its levels is looked at

    @property
    def where(self) -> str:
        level = f" within a level of {self.within}" if self.within else ""
        return f"with {self.term}{level}" if self.term else "among strata"


@dataclass
class WorstCheck(Check):
    """Several statistics as one: the furthest of them from its simulations, in their SDs."""

    scores: dict[Departure, float]  # the data's

    @classmethod
    def of(cls, statistics: list[tuple[Departure, Array]]) -> "WorstCheck | None":
        """Each array holds the data's value first."""
        scores: dict[Departure, Array] = {}
        for departure, values in statistics:
            if values.std() > 1e-9:
                z = (values - values.mean()) / values.std()
                z = np.maximum(z, 0) if departure.kind == "strata" else z
                scores[departure] = np.where(np.abs(z) > np.abs(scores.get(departure, 0)), z, scores.get(departure, 0))
        if not scores:
            return None
        worst = np.abs(list(scores.values())).max(axis=0)
        return cls(np.full(len(worst) - 1, worst[0]), worst[1:], {key: float(z[0]) for key, z in scores.items()})

    @property
    def failing(self) -> list[Departure]:
        """The worst first, with any others that would have failed alone.

        A difference within one level counts as one among all the animals if that is nearly as clear.
        """
        ranked = sorted(self.scores, key=lambda departure: -abs(self.scores[departure]))
        failing = ranked[:1] + [d for d in ranked[1:] if abs(self.scores[d]) > np.quantile(self.simulated, 0.99)]
        overall = {d: replace(d, within="") for d in failing}
        # A difference along a term also shows among the strata as a whole, and the term says more.
        failing.sort(key=lambda d: d.kind == "strata")
        return [overall[d] if abs(self.scores.get(overall[d], 0)) > 0.8 * abs(self.scores[d]) else d for d in failing]


def _distances(tallies: Array) -> Array:
    """The Freeman-Tukey distance of each row from the shape of all but the first, in SDs of theirs."""
    share = tallies[1:].sum(axis=0) / max(tallies[1:].sum(), 1)
    distance = ((np.sqrt(tallies) - np.sqrt(tallies.sum(axis=1, keepdims=True) * share)) ** 2).sum(axis=1)
    return (distance - distance[1:].mean()) / max(distance[1:].std(), 1e-9)


def _terms(model: Description) -> list[tuple[str, Array]]:
    """What the study compares strata by: a formula's term, and a number for each stratum, or one for each level."""
    study, found = model.study, []
    for encoder in (model.abundance.encoder, model.individuals.settings.encoder):
        for variable in encoder.formula.variables():
            value = encoder.value(variable, strata_frame(encoder, study.strata))
            columns = (
                [value.codes == code for code in range(len(value.levels))] if isinstance(value, Factor) else [value]
            )
            found += [(variable.source({}), np.broadcast_to(1.0 * column, study.S)) for column in columns]
    names = {name for total in model.config.abundance.totals for name in total.by}
    names |= {name for grouping in model.abundance.groupings for name in grouping.columns}
    for name in few_valued(study, sorted(names - set(model.abundance.encoder.formula.names()))):
        grouping = read_grouping(study.strata, (name,), study.labels)
        term = Expr("call", "factor", (Expr("name", name),)).source({})
        found += [(term, 1.0 * (grouping.level == code)) for code in range(len(grouping.levels))]
    return found


@dataclass
class Trapper:
    trap: Callable[[Draws, np.random.Generator], Population]  # each draw's N[s] new animals
    observed: Population
    width: int  # of the working arrays for one draw, beside its animals'
    most: int = MOST_POPULATIONS
    # Further sums of a population with so many draws, and further measures of each animal, NaN where it has none.
    more: Callable[[Population, int], tuple[Draws, dict[str, Array]]] = lambda *_: ({}, {})


class Replicates:
    """Each population is reduced to sums as it is drawn. Row 0 of every sum is the data's."""

    def __init__(self, model: Description, trapper: Trapper, theta: Draws, seed: int) -> None:
        self.model, self.individuals, self.trapper = model, model.individuals, trapper
        study, rng = model.study, generator(seed, Purpose.CHECKS, 1)
        self._gaps = generator(seed, Purpose.CHECKS, 2)
        codes = {name: factor.codes for name, factor in self.individuals.categorical.items()}
        self.recorded = codes | self.individuals.continuous
        self.marks = [TIMES] * (not study.is_removal) + [FIRST] * study.has_order
        self.levels = [
            (name, code)
            for name, values in codes.items()
            for code in np.unique(values)
            if (values == code).sum() >= LEAST_IN_LEVEL
        ]
        size = int(theta[Node.N_STRATUM].sum(axis=1).mean())
        chosen = thinned(theta, int(np.clip(MOST_SIMULATED_ANIMALS // size, 50, trapper.most)))
        parts = [self._sums(trapper.observed, 1, self.recorded)]
        for part in batches(chosen, size + trapper.width + self.individuals.mean_design.size):
            new = trapper.trap(part, rng)
            parts.append(self._sums(new, draw_count(part), self._as_recorded(new)))
        self.sums = join_draws(parts)

    def _as_recorded(self, new: Population) -> dict[str, Array]:
        """The covariates, left unrecorded as often as the data's were."""
        columns = zip(self.recorded, [*self.individuals.combinations[new.combination].T, *new.x.T], strict=True)
        return {
            name: np.where(self._gaps.random(len(values)) < np.isnan(self.recorded[name]).mean(), np.nan, values)
            for name, values in columns
        }

    def _sums(self, population: Population, draws: int, covariates: dict[str, Array]) -> Draws:
        study, draw, stratum, hit = self.model.study, population.draw, population.stratum, population.y == 1
        marks = {TIMES: hit.sum(axis=1), FIRST: hit.any(axis=1) * (hit.argmax(axis=1) + 1)}
        caught, cell = marks[TIMES] > 0, draw * study.S + stratum
        sums, further = self.trapper.more(population, draws)

        def by_stratum(known: Array, columns: list[Array]) -> Array:
            """(draws, 1 + columns, strata): the animals, and each column's sum."""
            totals = [np.bincount(cell[known], w, draws * study.S) for w in [None, *(c[known] for c in columns)]]
            return np.stack([total.reshape(draws, -1) for total in totals], axis=1)

        for what, values in marks.items():
            sums[what] = np.bincount(draw * (study.K + 1) + values, minlength=draws * (study.K + 1)).reshape(draws, -1)
        measures = {what: marks[what] for what in self.marks} | {
            name: covariates[name] for name in self.individuals.continuous
        }
        for what, values in (measures | further).items():
            known = caught & np.isfinite(values)
            sums[f"by stratum {what}"] = by_stratum(known, [values])
            for name, code in self.levels:
                sums[f"by stratum {what} {name} {code}"] = by_stratum(known & (covariates[name] == code), [values])
        for name, values in covariates.items():
            known = caught & np.isfinite(values)
            owner, animals = draw[known], np.maximum(np.bincount(draw[known], minlength=draws), 1)
            factor = self.individuals.categorical.get(name)
            columns = [values == code for code in range(len(factor.levels))] if factor else [values]
            residuals = [c[known] - (np.bincount(owner, c[known], draws) / animals)[owner] for c in columns]
            products = [np.bincount(owner, r * marks[what][known], draws) for what in self.marks for r in residuals]
            sums[f"with marks {name}"] = np.column_stack(products) / np.sqrt(animals)[:, None]
            if factor:
                sums[f"by stratum {name}"] = by_stratum(known, columns)
                continue
            moments = [np.bincount(owner, residuals[0] ** power, draws) / animals for power in (2, 3, 4)]
            sums[f"moments {name}"] = np.column_stack(moments)
            number, total = sums[f"by stratum {name}"].swapaxes(0, 1).reshape(2, -1)
            sums[f"spread {name}"] = by_stratum(known, [np.abs(values - (total / np.maximum(number, 1))[cell])])
        return sums

    def among_strata(self, like: Departure, sums: Array, whole: bool = False) -> list[tuple[Departure, Array]]:
        """Scores along each term, and with `whole` the spread among strata, of what the simulations do not expect."""
        animals, found = sums[:, 0], []
        total = np.maximum(animals.sum(axis=1, keepdims=True), 1)
        for values in sums[:, 1:].transpose(1, 0, 2):
            residual = values - animals * values.sum(axis=0) / np.maximum(animals.sum(axis=0), 1)
            residual = residual - animals * residual.sum(axis=1, keepdims=True) / total
            for term, column in self._terms:
                squares = (animals * (column - animals @ column[:, None] / total) ** 2).sum(axis=1)
                found.append((replace(like, term=term), residual @ column / np.sqrt(squares + 1e-6)))
            if whole:
                strata = np.maximum((animals > 0).sum(axis=1) - 1, 1)
                between = (residual**2 / np.maximum(animals, 1)).sum(axis=1) / strata
                found.append((replace(like, kind="strata"), np.cbrt(between.round(12))))
        return found

    def _within_levels(self, measure: str) -> list[tuple[Departure, Array]]:
        return [
            score
            for name, code in self.levels
            for score in self.among_strata(
                Departure(measure, "term", within=name), self.sums[f"by stratum {measure} {name} {code}"]
            )
        ]

    @cached_property
    def _terms(self) -> list[tuple[str, Array]]:
        return [(term, column / column.std()) for term, column in _terms(self.model) if np.ptp(column)]

    @cached_property
    def frequencies(self) -> FrequencyCheck | None:
        """The animals by times caught, which shows heterogeneity, and by first capture, which shows behaviour
        and time, as far as the design shows either. The statistic is the worse of the two distances."""
        if self.model.study.K < 3:
            return None
        return FrequencyCheck.of({what: self.sums[what][:, 1:] for what in self.marks})

    @cached_property
    def detection_by_term(self) -> WorstCheck | None:
        """Whether animals are caught more often, or sooner, in some strata or with a trait of their own."""
        found = []
        for what in self.marks:
            found += self.among_strata(Departure(what, "term"), self.sums[f"by stratum {what}"], whole=True)
            found += self._within_levels(what)
        for name in self.recorded:
            term = Expr("name", name)
            if name in self.individuals.continuous:
                term = Expr("call", "scale", (term,))
            elif name in self.individuals.indicators and len(self.individuals.categorical[name].levels) > 2:
                term = Expr("call", "factor", (term,))
            for what, products in zip(
                self.marks, np.split(self.sums[f"with marks {name}"].T, len(self.marks)), strict=True
            ):
                found += [(Departure(what, "trait", term.source({})), values) for values in products]
        return WorstCheck.of(found)

    @cached_property
    def covariates(self) -> WorstCheck | None:
        found = []
        for name in self.recorded:
            found += self.among_strata(Departure(name, "term"), self.sums[f"by stratum {name}"], whole=True)
        for name in self.individuals.continuous:
            second, third, fourth = self.sums[f"moments {name}"].T + 1e-150
            found += self._within_levels(name) + self.among_strata(
                Departure(name, "spread"), self.sums[f"spread {name}"]
            )
            found += [(Departure(name, "skew"), third / second**1.5)]
            found += [(Departure(name, "tails"), -np.minimum(second**2 / fourth, 1))]
        return WorstCheck.of(found)
