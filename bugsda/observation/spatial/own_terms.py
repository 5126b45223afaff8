"""The terms that are an animal's own, over its window, in NumPy. trials.py says what they are."""

from collections.abc import Callable

import numpy as np

from bugsda.arrays import Array, group_sum, quick_exp
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.trials import GAIN, MISS, Field, Numbered

TINY = 1e-9  # added to a weight, so that its GAIN is defined at 0


def gain(weight: Array) -> Array:
    return np.log(-np.expm1(-weight - TINY) / (weight + TINY))


def _starts(lengths: Array) -> Array:
    return np.cumsum(lengths) - lengths


def _runs(starts: Array, lengths: Array) -> Array:
    """The numbers from each start on, end to end."""
    return np.repeat(starts - _starts(lengths), lengths) + np.arange(lengths.sum())


def _added_at(values: Array, index: Array, size: int) -> Array:
    return np.array([np.bincount(index, row, size) for row in values])


class OwnTerms:
    """Sources, weights and terms each run over their footprint's `cells`, and are laid end to end."""

    def __init__(
        self,
        setup: Setup,
        field: Field,
        cells: list[Array],
        orbit: Array,
        orbits: int,
        to_trap: Callable[[int, Array], Array],
    ) -> None:
        self.setup, window = setup, np.array(list(map(len, cells)))
        parts = [(at, spot, part) for at, (spot, own) in enumerate(field.weights) for part in own]
        sources = sorted({(part.is_sum, spot, part.source) for _, spot, part in parts})  # the traps' come first
        source_start = dict(zip(sources, _starts(window[[spot for _, spot, _ in sources]]), strict=True))
        self.distance = np.concatenate([to_trap(j, cells[spot]) for is_sum, spot, j in sources if not is_sum])
        in_sums = [profile * orbits + orbit[cells[spot]] for is_sum, spot, profile in sources if is_sum]
        self.in_sums = np.concatenate([np.zeros(0, int), *in_sums])

        # An entry is a weight's parts with one source.
        entries, lengths = Numbered[tuple[int, int]](), window[[spot for spot, _ in field.weights]]
        self.entry = np.array([entries[at, source_start[part.is_sum, spot, part.source]] for at, spot, part in parts])
        self.rate, self.factor = (
            np.array([part.rate for *_, part in parts]),
            np.array([part.factor for *_, part in parts]),
        )
        weight, start = np.array(list(entries)).T
        self.entry_length, self.weights = lengths[weight], int(lengths.sum())
        self.source, self.weight = _runs(start, lengths[weight]), _runs(_starts(lengths)[weight], lengths[weight])

        uses = np.array([(at, *term) for at, integral in enumerate(field.integrals) for term in integral.own])
        pair_lengths = window[[integral.footprint for integral in field.integrals]]
        self.size, self.pairs, self.uses = len(self.source), int(pair_lengths.sum()), []
        for kind in (MISS, GAIN):
            integral, term, times = uses[uses[:, 1] % 2 == kind].T if len(uses) else np.zeros((3, 0), int)
            own = lengths[term // 2]
            self.uses.append(
                (
                    _runs(_starts(lengths)[term // 2], own),
                    _runs(_starts(pair_lengths)[integral], own),
                    np.repeat(times, own),
                )
            )

    def __call__(self, steepness: Array, rates: Array, sums: Array) -> Array:
        """(draws, pairs): what they add to each integral's window."""
        kernels = quick_exp(np.multiply.outer(-steepness, self.distance), len(self.distance))
        values = np.hstack([kernels, sums.reshape(len(sums), -1)[:, self.in_sums]]).take(self.source, axis=1)
        values *= np.repeat(
            group_sum(rates[:, self.rate] * self.factor, self.entry, len(self.entry_length)), self.entry_length, axis=1
        )
        weight, total = np.maximum(_added_at(values, self.weight, self.weights), 0), np.zeros(1)
        for function, (at, pair, times) in zip((lambda w: -self.setup.hazard(w), gain), self.uses, strict=True):
            total = total + _added_at(function(weight.take(at, axis=1)) * times, pair, self.pairs)
        return total
