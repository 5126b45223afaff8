"""The records reduced to the distinct sums that their likelihood needs, whatever the grid.

Given a centre, a record's log chance is the log weights of its captures, plus terms in a sum of weights W:

- MISS, the log chance of no capture, for each occasion. With the logit link it is also a capture's denominator.
- GAIN, log((1 - exp(-W)) / W), which takes its place for a capture by a hazard.

The captures' kernels multiply to a function of the footprint: the animal's traps, each with its captures. The terms
are shared by a group of animals, apart from the own terms that `caught_here` and proximity detectors add.
A field is a layout with one sigma. In it, a profile is the traps' weights against the first trap's, and a situation
is a profile with that trap's baseline. A rate is a baseline: a row of the design, for an option of `Traits`.
"""

import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.data.study import NOT_AT_RISK
from bugsda.observation.histories.detection import states_of
from bugsda.observation.histories.traits import Traits
from bugsda.observation.spatial.detections import MULTI, PROXIMITY
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.state_space import TURNS, Layout, Turn, symmetries

MISS, GAIN = 0, 1
Key = TypeVar("Key", bound=Hashable)
Terms = tuple[tuple[int, int], ...]  # 2 * (a situation or an own weight) + MISS or GAIN, and how many times it counts


class Numbered(dict[Key, int], Generic[Key]):
    """Gives each new key the next number."""

    def __missing__(self, key: Key) -> int:
        self[key] = len(self)
        return self[key]


class Part(NamedTuple):
    """Of an own weight: factor * rate * (a trap's kernel, or a profile's sum of kernels)."""

    is_sum: bool
    source: int
    rate: int
    factor: float


class Integral(NamedTuple):
    footprint: int
    group: int
    own: Terms


class Record(NamedTuple):
    stratum: int
    y: tuple[int, ...]
    captures: tuple[tuple[int, int, int], ...]  # the occasion, place and times


@dataclass
class Field:
    layout: int
    scale: int
    profiles: Numbered[int] = field(default_factory=Numbered)
    situations: Numbered[tuple[int, int]] = field(default_factory=Numbered)
    groups: Numbered[Terms] = field(default_factory=Numbered)
    footprints: Numbered[tuple[tuple[int, int], ...]] = field(default_factory=Numbered)
    weights: Numbered[tuple[int, tuple[Part, ...]]] = field(default_factory=Numbered)  # own ones, by footprint
    integrals: Numbered[Integral] = field(default_factory=Numbered)
    unseen: tuple[int, int] = (0, 0)  # how many of the situations and groups, which come first, need no capture

    def piece(self, spots: range) -> tuple[list[int], "Field"]:
        """With only these footprints: the numbers that its integrals have here, and the piece."""
        piece = replace(self, footprints=Numbered(), weights=Numbered(), integrals=Numbered())
        piece.footprints.update(zip(list(self.footprints)[spots.start : spots.stop], count()))
        weights, numbers = list(self.weights), list[int]()
        for number, (spot, group, own) in enumerate(self.integrals):
            if spot in spots:
                spot -= spots.start
                own = tuple((2 * piece.weights[spot, weights[term // 2][1]] + term % 2, times) for term, times in own)
                piece.integrals[Integral(spot, group, own)] = len(numbers)
                numbers.append(number)
        return numbers, piece


@dataclass
class Option:
    """A record, for one option of its traits."""

    field: int
    target: int  # its integral in that field, or its group if it was never caught
    hits: Counter[int]  # by rate
    constant: float


def _terms(counts: Counter[int]) -> Terms:
    return tuple(sorted((term, times) for term, times in counts.items() if times))


def _layouts(setup: Setup) -> tuple[list[Layout], Array]:
    """The distinct ones, and each stratum's."""
    space, spaces, layouts, numbers = setup.space, setup.spaces, list[Layout](), Numbered[Hashable]()
    of_stratum, area, known = np.zeros(len(space.row), int), spaces.area, {}
    for s, habitat in enumerate(spaces.habitat):
        places = int((space.row[s] >= 0).sum())
        traps, rows = (space.location[s, :places] - spaces.corner[s]).round(6), setup.rows[s][..., :places]
        designs = rows.reshape(-1, rows.shape[-1]).T if rows.shape[-1] > 1 else np.zeros(places)
        kind = distinct_rows(space.effort[s, :, :places].T, designs)[1]
        if (key := (traps.tobytes(), kind.tobytes(), habitat)) not in known:
            known[key] = {TURNS[0]: np.arange(places)} if habitat else symmetries(traps, spaces.size[s], kind)
        of_stratum[s] = numbers[key[0], tuple(known[key]), habitat]
        if of_stratum[s] == len(layouts):
            layouts.append(Layout(traps, spaces.size[s], habitat, area[s], known[key]))
    return layouts, of_stratum


class Trials:
    """Of an uncaught animal in each stratum, and then of the distinct animals caught.

    With `uncaught`, only of uncaught animals: in these strata, with these combinations allowed and these covariates.
    """

    def __init__(self, setup: Setup, uncaught: tuple[Array, Array, Array] | None = None) -> None:
        self.setup, self.fields, self._field_numbers = setup, list[Field](), Numbered[tuple[int, int]]()
        self.layouts, self.layout = _layouts(setup)
        self.rates = Numbered[tuple[int, int]]()
        self.profiles: list[tuple[Array, Array]] = []  # each one's usage, and rates that are in its proportions
        self._profile_numbers, self._profile_of = Numbered[tuple[int, bytes]](), dict[tuple[int, ...], int]()
        study, individuals = setup.study, setup.detection.individuals
        anyone = np.ones((study.S, len(individuals.combinations)), bool)
        stratum, allowed, x = uncaught or (
            np.arange(study.S),
            anyone,
            np.full((study.S, individuals.x.shape[1]), np.nan),
        )
        self.records = [
            Record(s, tuple(np.where(study.sampled[s], 0, NOT_AT_RISK).tolist()), ()) for s in stratum.tolist()
        ]
        self.uncaught = len(stratum)
        if not uncaught:
            first = self._add_caught()
            allowed, x = np.vstack([allowed, individuals.allowed[first]]), np.vstack([x, individuals.x[first]])
        setting = individuals.settings.of_stratum[[record.stratum for record in self.records]]
        rule = dict.fromkeys(("covariate", "individual"), setup.config.detection.nodes)
        self.traits = Traits.of(setup.detection, allowed, x, setting, rule)
        self.options: list[Option] = []
        for option, (owner, like) in enumerate(zip(self.traits.owner, self.traits.alike(), strict=True)):
            self.options.append(self._option(self.records[owner], self.traits.combination[option], like))
            if owner < self.uncaught:
                own = self.fields[self.options[-1].field]
                own.unseen = len(own.situations), len(own.groups)

    def _add_caught(self) -> list[int]:
        """Each is turned to its least image, so that more are alike. Returns the first animal of each record."""
        study, found, individuals = self.setup.study, self.setup.detections, self.setup.detection.individuals
        self.turns: list[Turn] = []
        numbers, self.of_animal, first = Numbered[Hashable](), np.zeros(study.n, int), []
        bounds = np.searchsorted(found.animal, np.arange(study.n + 1))
        for i, (s, y) in enumerate(zip(study.stratum.tolist(), study.y.tolist(), strict=True)):
            own = slice(bounds[i], bounds[i + 1])
            images = {
                turn: to[found.place[own]].tolist() for turn, to in self.layouts[self.layout[s]].symmetries.items()
            }
            self.turns.append(min(images, key=lambda turn: sorted(images[turn])))
            captures = zip(found.occasion[own].tolist(), images[self.turns[-1]], found.times[own].tolist(), strict=True)
            record = Record(s, tuple(y), tuple(sorted(captures)))
            self.of_animal[i] = study.S + numbers[record, individuals.allowed[i].tobytes(), individuals.x[i].tobytes()]
            if self.of_animal[i] == len(self.records):
                self.records.append(record)
                first.append(i)
        return first

    @cached_property
    def _usage(self) -> Array:
        """(strata, occasions): a number for each distinct usage of the traps."""
        effort = self.setup.space.effort
        return distinct_rows(effort.reshape(-1, effort.shape[2]))[1].reshape(effort.shape[:2])

    def _profile(self, s: int, k: int, state: int, combination: int, like: int) -> int:
        """Profiles are the same if the traps' rows of the design differ from the first trap's in the same way."""
        setup, key = self.setup, (s, k, state, combination) if self.setup.rows.shape[-1] > 1 else (self._usage[s, k],)
        if key not in self._profile_of:
            rows, detection = setup.rows[s, k, state, 0], setup.detection
            design = np.column_stack([detection.W[rows, combination], detection.offset[rows, combination]])
            number = self._profile_numbers[self._usage[s, k], ((design - design[0]).round(12) + 0.0).tobytes()]
            if number == len(self.profiles):
                self.profiles.append((setup.space.effort[s, k], np.array([self.rates[row, like] for row in rows])))
            self._profile_of[key] = number
        return self._profile_of[key]

    def _option(self, record: Record, combination: int, like: int) -> Option:
        setup, s = self.setup, record.stratum
        number = self._field_numbers[key := (int(self.layout[s]), int(setup.scale.row[s, combination]))]
        if number == len(self.fields):
            self.fields.append(Field(*key))
        own_field, footprint, caught = self.fields[number], Counter[int](), dict[int, list[tuple[int, int]]]()
        for k, place, times in record.captures:
            footprint[place] += times
            caught.setdefault(k, []).append((place, times))
        spot = own_field.footprints[tuple(sorted(footprint.items()))] if footprint else -1
        shared, own, hits, constant, here = Counter[int](), Counter[int](), Counter[int](), 0.0, set[int]()
        is_multi, rows, effort = setup.detector == MULTI, setup.rows[s], setup.space.effort[s]

        def at(k: int, state: int, place: int, again: bool) -> Part:
            row = rows[k, state, int(again), place * (rows.shape[-1] > 1)]
            return Part(False, place, self.rates[row, like], effort[k, place])

        def term(*parts: Part) -> int:
            return 2 * own_field.weights[spot, parts]

        for k, (mark, state) in enumerate(zip(record.y, states_of(np.array([record.y]))[0].tolist(), strict=True)):
            if mark == NOT_AT_RISK:
                continue
            profile = own_field.profiles[self._profile(s, k, state, combination, like)]
            rate = self.rates[rows[k, state, 0, 0], like]
            kind = GAIN if mark and is_multi and not setup.is_logit else MISS
            changes = [(at(k, state, j, True), at(k, state, j, False)) for j in sorted(here) if effort[k, j]]
            if changes and is_multi:
                parts = [part for new, old in changes for part in (new, old._replace(factor=-old.factor))]
                own[term(Part(True, profile, rate, 1.0), *parts) + kind] += 1
            else:
                shared[2 * own_field.situations[profile, rate] + kind] += 1
                own.update(term(new) + MISS for new, _ in changes)
                own.subtract(term(old) + MISS for _, old in changes)
            for place, times in caught.get(k, ()):
                part = at(k, state, place, place in here)
                hits[part.rate] += times
                constant += times * math.log(part.factor) - math.lgamma(times + 1)
                if setup.detector == PROXIMITY and not setup.is_logit:
                    own.update({term(part) + GAIN: 1, term(part) + MISS: -1})
            here.update(place for place, _ in caught.get(k, ()) if setup.has_here)
        group = own_field.groups[_terms(shared)]
        return Option(
            number, own_field.integrals[Integral(spot, group, _terms(own))] if footprint else group, hits, constant
        )
