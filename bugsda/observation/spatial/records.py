"""The study's animals reduced to distinct records, and those to the distinct integrals that they need on any grid."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, padded_rows
from bugsda.data.study import NOT_AT_RISK
from bugsda.observation.histories.traits import Traits
from bugsda.observation.spatial.factors import Exposure, Integral
from bugsda.observation.spatial.given_centre import Capture, ChanceGivenCentre, Record
from bugsda.observation.spatial.layout import Layout, distinct_layouts
from bugsda.observation.spatial.pooling import Numbered, Pooling
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.symmetry import Symmetry

MOST_SUMS = 16  # over the traps, in one set of integrals, since each is worked out in all of that set's cells


@dataclass
class IntegralSet:
    """Some integrals over one layout with one sigma, which are worked out together."""

    layout: int
    sigma_row: int  # of sigma's design
    integrals: list[Integral]


class Option(NamedTuple):
    """One record, for one option of its animal's traits. `ChanceGivenCentre` says what its parts are."""

    layout: int
    sigma_row: int
    integral: Integral
    hits: Counter[int]
    constant: float


class Baselines(NamedTuple):
    """The distinct baselines that the records need."""

    row: Array  # (baselines,): of the detection design
    option: Array  # (baselines,): of `Traits`


class BaselineAmounts(NamedTuple):
    """Lists of baselines with an amount of each, as matrices that are padded with amounts of 0."""

    baseline: Array  # (lists, longest list)
    amount: Array  # (lists, longest list)

    @classmethod
    def of(cls, lists: Collection[Collection[tuple[int, float]]], zero: float) -> "BaselineAmounts":
        """Return the matrices for these pairs of a baseline and an amount. The amounts take the type of `zero`."""
        return cls(
            baseline=padded_rows([[baseline for baseline, _ in pairs] for pairs in lists], 0),
            amount=padded_rows([[amount for _, amount in pairs] for pairs in lists], zero),
        )


def _with_few_sums(integrals: Iterable[Integral]) -> Iterator[list[Integral]]:
    """Split the integrals into runs that each need only a few sums over the traps."""
    run: list[Integral] = []
    sums: set[Exposure] = set()
    for integral in integrals:
        needed = integral.summed_exposures
        if len(sums) >= MOST_SUMS and not needed <= sums:
            yield run
            run = []
            sums = set()
        run.append(integral)
        sums |= needed
    yield run


class Options:
    """The options of the animals never caught, or those of the animals caught, with their distinct integrals."""

    def __init__(self, options: list[Option]) -> None:
        self.each = options
        distinct = defaultdict[tuple[int, int], dict[Integral, None]](dict)
        for option in options:
            distinct[option.layout, option.sigma_row][option.integral] = None

        self.sets: list[IntegralSet] = []
        numbers: dict[Hashable, int] = {}
        for (layout, sigma_row), integrals in distinct.items():
            self.sets += [IntegralSet(layout, sigma_row, run) for run in _with_few_sums(integrals)]
            for integral in integrals:
                numbers[layout, sigma_row, integral] = len(numbers)
        # (options,): each one's integral, where the sets' integrals are laid end to end
        self.integral = np.array([numbers[option.layout, option.sigma_row, option.integral] for option in options])

    @cached_property
    def hits(self) -> BaselineAmounts:
        """For each option, the baselines of its captures and how many were at each."""
        return BaselineAmounts.of([option.hits.items() for option in self.each], zero=0)


class Uncaught(NamedTuple):
    """Some animals that were never caught, and what is known of them."""

    stratum: Array  # (animals,)
    allowed: Array  # (animals, combinations of categories)
    x: Array  # (animals, continuous covariates): NaN where they are not known

    @classmethod
    def in_each_stratum(cls, setup: Setup) -> "Uncaught":
        """Return an animal for each stratum, of which nothing else is known."""
        S = setup.study.S
        individuals = setup.detection.individuals
        return cls(
            stratum=np.arange(S),
            allowed=np.ones((S, len(individuals.combinations)), bool),
            x=np.full((S, individuals.x.shape[1]), np.nan),
        )


def _least_image(layout: Layout, traps: Array) -> tuple[Symmetry, list[int]]:
    """Return the layout's symmetry that takes these traps to the lowest numbers, and those numbers."""
    images = {symmetry: image[traps].tolist() for symmetry, image in layout.symmetries.items()}
    least = min(images, key=lambda symmetry: sorted(images[symmetry]))
    return least, images[least]


class DistinctRecords:
    """The record of an uncaught animal in each stratum, and then the distinct records of the animals caught.

    If `uncaught` is given, there are only the records of those animals.
    """

    def __init__(self, setup: Setup, uncaught: Uncaught | None = None) -> None:
        individuals = setup.detection.individuals
        self.setup = setup
        self.layouts, self.layout = distinct_layouts(setup)  # `layout` has the number of each stratum's

        stratum, allowed, x = uncaught or Uncaught.in_each_stratum(setup)
        empty_histories = np.where(setup.study.sampled, 0, NOT_AT_RISK).tolist()
        self.records = [Record(s, tuple(empty_histories[s]), captures=()) for s in stratum.tolist()]
        if not uncaught:
            first = self._add_caught()
            allowed = np.vstack([allowed, individuals.allowed[first]])
            x = np.vstack([x, individuals.x[first]])

        setting = individuals.settings.of_stratum[[record.stratum for record in self.records]]
        rule = dict.fromkeys(("covariate", "individual"), setup.config.detection.nodes)
        self.traits = Traits.of(setup.detection, allowed, x, setting, rule)

        self.pooling = Pooling(setup)
        options = list(self._options())
        self.unseen = Options([option for option in options if not option.integral.captures])
        self.seen = Options([option for option in options if option.integral.captures])

    @cached_property
    def baselines(self) -> Baselines:
        return Baselines(*np.array(list(self.pooling.baselines)).T)

    @cached_property
    def multiples(self) -> BaselineAmounts:
        """For each multiple of an exposure, the baselines that it adds up and the effort that each counts by."""
        return BaselineAmounts.of(self.pooling.multiples, zero=0.0)

    def _add_caught(self) -> list[int]:
        """Add the caught animals' distinct records, and return the first animal of each.

        Each is replaced by its least image under the layout's symmetries, so that more are alike.
        """
        study = self.setup.study
        detections = self.setup.detections
        individuals = self.setup.detection.individuals
        self.symmetries: list[Symmetry] = []  # the one that was applied to each animal
        self.of_animal = np.zeros(study.n, int)  # (animals,): each one's record
        numbers = Numbered[Hashable]()
        first = []
        for i, own in enumerate(detections.by_animal(study.n)):
            s = int(study.stratum[i])
            symmetry, traps = _least_image(self.layouts[self.layout[s]], detections.trap[own])
            captures = map(Capture, detections.occasion[own].tolist(), traps, detections.times[own].tolist())
            record = Record(s, tuple(study.y[i].tolist()), tuple(sorted(captures)))
            self.symmetries.append(symmetry)
            self.of_animal[i] = study.S + numbers[record, individuals.allowed[i].tobytes(), individuals.x[i].tobytes()]
            if self.of_animal[i] == len(self.records):
                self.records.append(record)
                first.append(i)
        return first

    def _options(self) -> Iterator[Option]:
        """Yield each record with each option for its animal's traits, in the order of `traits`."""
        traits = self.traits
        for owner, combination, first_alike in zip(traits.owner, traits.combination, traits.alike(), strict=True):
            record = self.records[owner]
            chance = ChanceGivenCentre(self.pooling, record, combination, first_alike)
            yield Option(
                layout=int(self.layout[record.stratum]),
                sigma_row=int(self.setup.scale.row[record.stratum, combination]),
                integral=chance.integral(),
                hits=chance.hits,
                constant=chance.constant,
            )
