"""The chances of spatial capture histories, with the centres summed over a grid."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows, group_sum, log_sum_runs, padded_rows, softmax
from bugsda.draws import Draws, batches
from bugsda.errors import InputError
from bugsda.machine import usable_memory
from bugsda.model import Model
from bugsda.model.individuals import Individuals
from bugsda.model.likelihood import Likelihood, Rule
from bugsda.model.nodes import Node
from bugsda.observation.spatial.grid import FieldGrid, LayoutGrid, Window
from bugsda.observation.spatial.thinning import thinned_grid, thinned_shares, thinned_windows
from bugsda.observation.spatial.trials import Trials
from bugsda.planning.quadrature import too_large

CACHED = 150_000  # numbers in a working array that stays in the processor's cache
# About what JAGS needs for an orbit with a trap, an orbit with a term, a window's cell, and each use of that cell.
KERNEL_BYTES, TERM_BYTES, WINDOW_BYTES, PAIR_BYTES = 60.0, 90.0, 800.0, 90.0
Method = Callable[[FieldGrid, Array, Array, Array], Array]


def grid_bytes(trials: Trials, rule: Rule) -> float:
    """At most about what NumPy needs, told before any array is made."""
    cells = [layout.most_cells(rule["spacing"], rule["reach"]) for layout in trials.layouts]
    window, total = np.pi * (rule["reach"] / rule["spacing"] + 1) ** 2, 0.0
    for layout, count in zip(trials.layouts, cells, strict=True):
        total += count * (16 * len(layout.traps) / len(layout.symmetries) + 100)
    for field in trials.fields:
        captures = [sum(times for _, times in footprint) for footprint in field.footprints]
        for integral in field.integrals:
            own = min(cells[field.layout], window / captures[integral.footprint] ** (2 / trials.setup.kernel.power))
            total += 90 * own * (1 + len(integral.own))
    return total


class SpatialLikelihood(Likelihood):
    def __init__(self, model: Model, rule: Rule, trials: Trials, thin_for: Callable[[], Draws] | None = None) -> None:
        """With `thin_for`, the windows are thinned to suit those draws."""
        super().__init__(model, rule)
        self._thin_for = thin_for
        self.trials, self.setup, self.traits = trials, trials.setup, trials.traits
        self.unseen = int((self.traits.owner < trials.uncaught).sum())  # the options of the animals never caught
        self.option_field, self.option_target = np.array([(o.field, o.target) for o in trials.options]).T

    @cached_property
    def whole_fields(self) -> list[FieldGrid]:
        spacing, reach = self.rule["spacing"], self.rule["reach"]
        if (needed := grid_bytes(self.trials, self.rule)) > usable_memory():
            raise InputError(too_large(needed, usable_memory()))
        grids = [LayoutGrid(self.setup, layout, layout.cells(spacing, reach), reach) for layout in self.trials.layouts]
        return [FieldGrid(field, grids[field.layout]) for field in self.trials.fields]

    @cached_property
    def _thinned(self) -> tuple[list[FieldGrid], list[FieldGrid]]:
        """For every sum, and then with the few orbits that the animals never caught need."""
        if self._thin_for is None:
            return self.whole_fields, self.whole_fields
        whole, theta = self.whole_fields, self._thin_for()
        windows: dict[int, list[Window]] = defaultdict(list)
        for at, piece, _, log_pairs in self._by_piece(FieldGrid.log_pairs, theta, whole, False):
            windows[at] += thinned_windows(piece, log_pairs, self.rule["thinned"])
        fields, unseen = [], []
        for at, _, _, caught in self._by_piece(FieldGrid.caught, theta, whole, True):
            field, grid = whole[at].field, whole[at].grid
            share = thinned_shares(grid, caught.reshape(-1, caught.shape[-1]))
            fields.append(FieldGrid(field, thinned_grid(grid, share, windows[at]), windows[at]))
            unseen.append(FieldGrid(field, thinned_grid(grid, share, [])))
        del self.whole_fields  # they are large, and seldom needed again
        return fields, unseen

    @property
    def fields(self) -> list[FieldGrid]:
        return self._thinned[0]

    @property
    def grids(self) -> list[LayoutGrid]:
        """Fields of one layout share a grid, until they are thinned."""
        return list(dict.fromkeys(own.grid for own in self.fields))

    @cached_property
    def rates(self) -> Array:
        """(2, rates): each one's row and option."""
        return np.array(list(self.trials.rates)).T

    def _by_piece(
        self, method: Method, theta: Draws, fields: list[FieldGrid], unseen: bool
    ) -> Iterator[tuple[int, FieldGrid, list[int], Array]]:
        """Each field's number, a piece of it, the numbers of that piece's integrals, and its result."""
        rates = np.exp(np.clip(self.traits.log_baseline(theta, *self.rates), -300, 300))
        steepness = self.setup.scale.sigma(theta) ** -self.setup.kernel.power
        first, draw = distinct_rows(rates, steepness)  # the search for the mode repeats many
        kept = len(draw) if method is FieldGrid.log_pairs else 1
        for at, whole in enumerate(fields):
            field, traps = whole.field, len(whole.grid.layout.traps)
            usage, rate = map(np.array, zip(*(self.trials.profiles[p] for p in field.profiles), strict=True))
            for numbers, piece in [([], whole)] if unseen else whole.pieces(kept) if field.integrals else ():
                results = []
                for some in np.array_split(first, min(len(first), 1 + len(first) * piece.width(unseen) // CACHED)):
                    profiles = usage * (rates[some][:, rate] / rates[some][:, rate[:, :1]])
                    results.append(method(piece, steepness[some, field.scale], rates[some], profiles[..., :traps]))
                yield at, piece, numbers, np.concatenate(results)[draw]

    def by_option(self, method: Method, theta: Draws, fields: list[FieldGrid]) -> Array:
        """A result whose last axis is over integrals, for each option of the animals caught."""
        starts = np.cumsum([0, *(len(own.field.integrals) for own in fields)])
        pieces = [
            (starts[at] + numbers, values) for at, _, numbers, values in self._by_piece(method, theta, fields, False)
        ]
        order = np.argsort(np.concatenate([numbers for numbers, _ in pieces]))
        wanted = (starts[self.option_field] + self.option_target)[self.unseen :]
        return np.concatenate([values for _, values in pieces], axis=-1)[..., order[wanted]]

    def batches(self, theta: Draws) -> list[Draws]:
        return batches(theta, len(self.option_field) + self.rates.shape[1] + self.setup.detection.offset.size)

    def option_detected(self, theta: Draws) -> Array:
        """(draws, options of the animals never caught): the chance of any capture."""
        chances = [values for *_, values in self._by_piece(FieldGrid.detected, theta, self._thinned[1], True)]
        starts = np.cumsum([0, *(values.shape[1] for values in chances)])
        return np.hstack(chances)[:, (starts[self.option_field] + self.option_target)[: self.unseen]]

    def detected(self, theta: Draws) -> Array:
        starts = self.traits.starts[: self.model.study.S]
        weighted = (
            self.option_detected(part) * np.exp(self.traits.log_weight(part)[:, : self.unseen])
            for part in self.batches(theta)
        )
        return np.concatenate([np.add.reduceat(part, starts, axis=1) for part in weighted]).clip(1e-300, 1)

    @cached_property
    def hits(self) -> tuple[Array, Array]:
        """(options of the animals caught, some width): the rates of their captures, and how many were at each."""
        hits = [option.hits for option in self.trials.options[self.unseen :]]
        return padded_rows([list(own) for own in hits], 0), padded_rows([list(own.values()) for own in hits], 0)

    @cached_property
    def seen_starts(self) -> Array:
        """Where each record of a caught animal starts among those options."""
        return self.traits.starts[self.model.study.S :] - self.unseen

    def log_options(self, theta: Draws) -> Array:
        """(draws, options of the animals caught): the log chance of each, with its record."""
        found = self.traits.log_weight(theta) + [option.constant for option in self.trials.options]
        found = found[:, self.unseen :] + self.by_option(FieldGrid.log_integrals, theta, self.fields)
        rate, times = self.hits
        return found + (self.traits.log_baseline(theta, *self.rates)[:, rate] * times).sum(axis=-1)

    def option_chances(self, theta: Draws) -> Array:
        """The same options' chances, given their records."""
        options, record = self.log_options(theta), self.traits.owner[self.unseen :] - self.model.study.S
        return np.exp(options - log_sum_runs(options, self.seen_starts)[:, record])

    def _animals(self, theta: Draws) -> Array:
        return log_sum_runs(self.log_options(theta), self.seen_starts)[:, self.trials.of_animal - self.model.study.S]

    def records(self, theta: Draws) -> Array:
        study = self.model.study
        return np.concatenate([group_sum(self._animals(part), study.stratum, study.S) for part in self.batches(theta)])

    @cached_property
    def regime(self) -> Array:
        S = self.model.study.S
        chances = (values[: self.unseen].reshape(S, -1) for values in (self.option_field, self.option_target))
        return distinct_rows(*chances, self.model.individuals.settings.of_stratum)[1]

    def _caught_with(self, individuals: Individuals) -> Callable[[Draws], Array]:
        """A function for (draws, animals): the log chance of the covariates that these know, and of any capture."""
        stratum = self.model.study.stratum
        if not individuals:
            return lambda theta: np.log(self.detected(theta)[:, stratum])
        first, alike = distinct_rows(stratum, individuals.allowed, individuals.x)
        trials = Trials(self.setup, (stratum[first], individuals.allowed[first], individuals.x[first]))
        own = SpatialLikelihood(self.model, self.rule, trials)

        def log_chance(theta: Draws) -> Array:
            options = np.log(np.maximum(own.option_detected(theta), 1e-300)) + own.traits.log_weight(theta)
            return log_sum_runs(options, own.traits.starts)[:, alike]

        return log_chance

    def given_caught(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        individuals = self.model.individuals
        given_all = self._caught_with(individuals)
        if not scored:
            return lambda theta: self._animals(theta) - given_all(theta)
        part = individuals.knowing_only(scored)
        given_scored, stratum = self._caught_with(part), self.model.study.stratum
        return lambda theta: (
            self._animals(theta)
            - given_all(theta)
            + (given_scored(theta) - np.log(self.detected(theta)[:, stratum]) + part.log_constant)
        )

    def by_combination(self, theta: Draws, rng: np.random.Generator) -> Iterator[Array]:
        study, individuals, traits = self.model.study, self.model.individuals, self.traits
        P, known = len(individuals.combinations), individuals.categories_known
        recorded = group_sum(1 * individuals.allowed[known], study.stratum[known], study.S, axis=0)
        cell, unsure = traits.owner * P + traits.combination, np.flatnonzero(~known)
        for part in self.batches(theta):
            missed = np.maximum(1 - self.option_detected(part), 1e-12)
            missed *= np.exp(traits.log_weight(part)[:, : self.unseen])
            odds = group_sum(missed, cell[: self.unseen], study.S * P).reshape(-1, study.S, P)
            counts = recorded + rng.multinomial(part[Node.N_STRATUM] - study.caught, softmax(np.log(odds)))
            if len(unsure):
                odds = group_sum(self.option_chances(part), cell[self.unseen :], len(self.trials.records) * P)
                odds = odds.reshape(len(odds), -1, P)[:, self.trials.of_animal[unsure]]
                placed = rng.multinomial(1, odds / odds.sum(axis=-1, keepdims=True))
                counts += group_sum(placed, study.stratum[unsure], study.S, axis=1)
            yield counts

    @cached_property
    def collapsed_bytes(self) -> float:
        total = 0.0
        for own in self.fields:
            field, traps = own.field, len(own.grid.layout.traps)
            by_trap = len(field.situations) if self.setup.is_logit_by_trap else self.setup.kernel.power == 1
            total += own.orbits * (KERNEL_BYTES * traps * by_trap + TERM_BYTES * (own.group_term.size + 10))
            total += own.orbits * WINDOW_BYTES * (2 + len(field.profiles))
            lengths = [len(window.cell) for window in own.windows]
            total += WINDOW_BYTES * sum(lengths)
            total += PAIR_BYTES * sum(lengths[i.footprint] * (1 + len(i.own)) for i in field.integrals)
            total += sum(lengths[spot] * (PAIR_BYTES * len(parts) + WINDOW_BYTES / 2) for spot, parts in field.weights)
        return total
