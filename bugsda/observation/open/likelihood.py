"""The likelihood of an open population, in NumPy."""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, Distinct, distinct_rows, group_sum, log_sum_runs
from bugsda.draws import Draws, batches, draw_count, join_draws, select_draws
from bugsda.model import Description
from bugsda.model.individuals import Individuals
from bugsda.model.likelihood import CellCatches, Likelihood, Rule
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.observation.histories.traits import Traits
from bugsda.observation.open.entry import Entries
from bugsda.observation.open.lives import TINY, Lines, Records
from bugsda.observation.open.realised import ENTERED, LEFT, Numbers, Realiser, sizes_of
from bugsda.observation.open.setup import Setup

ABUNDANCE_NODES = {ENTERED, LEFT, Node.BETA, Node.A, Node.ETA, Node.SIZE, Node.PI, Node.PSI, Node.N_STRATUM}
ABUNDANCE_NODES |= {Node.effects(ABUNDANCE), Node.sigma(ABUNDANCE)}


class OpenLikelihood(Likelihood):
    """The chances of an open study's records, summed over each animal's periods of entry and exit."""

    effects_are_by_stratum = False

    def __init__(self, model: Description, rule: Rule, setup: Setup) -> None:
        super().__init__(model, rule)
        self.setup = setup

    @cached_property
    def anyone(self) -> Lines:
        return Lines.of_any_animal(self.setup, self.rule)

    @cached_property
    def caught(self) -> Records:
        study, individuals = self.model.study, self.model.individuals
        return Records(
            self.setup, self.rule, study.stratum, study.y, self.setup.lost, individuals.allowed, individuals.x
        )

    @cached_property
    def kinds(self) -> tuple[Array, Array, Array, Array]:
        """The distinct records in each stratum: their strata, records and numbers, and each animal's."""
        records = len(self.caught.animal)
        keys = self.model.study.stratum * records + self.caught.of_animal
        keys, of_animal, times = np.unique(keys, return_inverse=True, return_counts=True)
        return keys // records, keys % records, times, of_animal

    @property
    def regime(self) -> Array:
        return self.setup.regimes.which

    @cached_property
    def pools(self) -> Distinct:
        abundance, S = self.model.abundance, self.model.study.S
        cells = (values.reshape(S, values.size // S) for values in (abundance.X, abundance.offset, abundance.levels))
        return distinct_rows(*cells, self.regime, np.arange(S) * abundance.dcm)

    def _cells(self, values: Array) -> Array:
        return values.reshape(len(values), -1, self.setup.T)

    def detected(self, theta: Draws) -> Array:
        def of(part: Draws) -> Array:
            seen = self.anyone.fates(part).seen * np.exp(self.anyone.traits.log_weight(part))[..., None]
            by_regime = seen.reshape(len(seen), len(self.setup.regimes.first), -1, self.setup.T).sum(axis=2)
            return np.clip(by_regime, TINY, 1)[:, self.regime].reshape(len(seen), -1)

        return np.concatenate(list(map(of, batches(theta, self.anyone.width))))

    def _entries(self, theta: Draws) -> Iterator[tuple[Draws, Entries]]:
        stratum, record, times, _ = self.kinds
        for part in batches(theta, self.caught.width + len(record) * self.setup.T):
            chance, scale = self.caught.by_entry(part)
            yield part, Entries(stratum, times, chance[:, record], scale[:, record], self._cells(self.detected(part)))

    def _log_likelihoods(self, theta: Draws, log_lambda: Array, is_fine: bool) -> Array:
        """(draws, strata). Draws that differ only in abundance, as many do in the search for the mode, share work."""
        own = {node: theta[node] for node in theta.keys() - ABUNDANCE_NODES}
        first, alike = distinct_rows(*own.values())
        total = np.empty((len(log_lambda), self.model.study.S))
        start = 0
        for part, entries in self._entries(select_draws(own, first)):
            end = start + draw_count(part)
            sharing = {"draw": np.flatnonzero((start <= alike) & (alike < end))}
            for draws in (batch["draw"] for batch in batches(sharing, entries.chance[0].size)):
                a = theta[Node.A][draws] if Node.A in theta else None
                total[draws] = entries[alike[draws] - start].log_likelihood(self._cells(log_lambda[draws]), a, is_fine)
            start = end
        return total

    def by_stratum(self, theta: Draws, log_lambda: Array) -> Array:
        return self._log_likelihoods(theta, log_lambda, False)

    def records(self, theta: Draws) -> Array:
        return np.concatenate([e.records(self._shares(part)) for part, e in self._entries(theta)])

    def _shares(self, theta: Draws) -> Array:
        """(draws, strata, periods): of the stratum's animals, by period of entry."""
        size = sizes_of(self.model, theta)
        return size / size.sum(axis=-1, keepdims=True)

    def _likely_sizes(self, theta: Draws, entries: Entries) -> Array:
        rate = self._cells(np.exp(self.model.abundance.log_lambda(theta)))
        return entries.likely_sizes(rate, theta[Node.A]) if self.model.abundance.dcm else rate

    def expected_sizes(self, theta: Draws) -> tuple[Array, Array]:
        if not self.model.abundance.dcm:
            return super().expected_sizes(theta)
        sizes = np.concatenate([self._likely_sizes(*batch) for batch in self._entries(theta)])
        return sizes.reshape(len(sizes), -1), self.detected(theta)

    def catches(self, theta: Draws) -> CellCatches:
        entries = next(self._entries(theta))[1]
        size = self._likely_sizes(theta, entries)
        caught, squares = (entries.caught(size, power).ravel() for power in (1, 2))
        return CellCatches(caught, sureness=(squares + 0.01) / (caught + 0.01))

    def _covariates(self, known: Individuals) -> Callable[[Draws], Array]:
        """A function for (draws, animals): the log chance of what `known` knows of each, given that it was caught."""
        stratum, setup = self.model.study.stratum, self.setup
        animal, alike = distinct_rows(stratum, known.allowed, known.x)
        own = stratum[animal]
        traits = Traits.of(
            setup.detection, known.allowed[animal], known.x[animal], known.settings.of_stratum[own], self.rule
        )
        lines = Lines(setup, traits, self.regime[own[traits.owner]])

        def of(part: Draws) -> Array:
            shares = self._shares(part)
            seen = (lines.fates(part).seen * shares[:, own[traits.owner]]).sum(axis=-1)
            chance = log_sum_runs(np.log(seen + TINY) + traits.log_weight(part), traits.starts)
            return chance - np.log((shares * self._cells(self.detected(part))).sum(axis=-1))[:, own]

        return lambda theta: np.concatenate(list(map(of, batches(theta, lines.width))))[:, alike]

    def _unscored(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        """A function for (draws, animals): what takes the covariates that are not `scored` out of a record's chance."""
        individuals, n = self.model.individuals, self.model.study.n
        if not individuals:
            return lambda theta: np.zeros((len(theta[Node.BETA]), n))
        part = individuals.knowing_only(scored)
        whole, kept = self._covariates(individuals), self._covariates(part) if scored else None
        return lambda theta: (kept(theta) + part.log_constant if kept else 0) - whole(theta)

    def given_caught(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        unscored, (stratum, _, _, of_animal) = self._unscored(scored), self.kinds

        def of(part: Draws, entries: Entries) -> Array:
            shares = self._shares(part)
            return entries.log_rates(shares) - np.log((shares * entries.detected).sum(axis=-1))[:, stratum]

        return lambda theta: np.concatenate([of(*b) for b in self._entries(theta)])[:, of_animal] + unscored(theta)

    def of_strata(self, scored: Collection[str]) -> Callable[[Draws], Array]:
        from scipy.special import gammaln

        study, unscored = self.model.study, self._unscored(scored)

        def of(theta: Draws) -> Array:
            covariates = np.concatenate(
                [group_sum(unscored(p), study.stratum, study.S) for p in batches(theta, study.n)]
            )
            total = self._log_likelihoods(theta, self.model.abundance.log_lambda(theta), True)
            return total + covariates - gammaln(study.caught + 1)

        return of

    def completed(self, theta: Draws, rng: np.random.Generator) -> Draws:
        realiser = Realiser(self.model, self.anyone, self.caught, *self.kinds[:3])
        return theta | join_draws([realiser.draw(part, rng) for part in batches(theta, realiser.width)])

    def by_combination(self, theta: Draws, rng: np.random.Generator) -> Iterator[Array]:
        yield Numbers.of(self.setup, theta).entered.sum(axis=-1)
