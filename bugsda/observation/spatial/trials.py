"""The study's records reduced to the distinct integrals that their likelihood needs, whatever the grid."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.data.study import NOT_AT_RISK
from bugsda.observation.histories.traits import Traits
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.state_space import TURNS, Layout, Turn, symmetries
from bugsda.observation.spatial.terms import Baselines, Chance, Integral, Numbered, Record, Source

MOST_PROFILES = 16  # in one field, since each is summed in all of that field's cells


@dataclass
class Field:
    """A layout with one sigma, and some integrals over it."""

    layout: int
    scale: int  # the row of sigma's design
    integrals: list[Integral]


class Option(NamedTuple):
    """One record, for one option of its animal's traits. `Chance` says what its parts are."""

    layout: int
    scale: int
    integral: Integral
    hits: Counter[int]
    constant: float


def _by_profiles(integrals: Iterable[Integral]) -> Iterator[list[Integral]]:
    """Split the integrals into runs that each need only a few profiles."""
    run: list[Integral] = []
    profiles: set[Source] = set()
    for integral in integrals:
        needed = {part.source for term, _ in integral.terms for part in term.parts if part.source.is_sum}
        if len(profiles) >= MOST_PROFILES and not needed <= profiles:
            yield run
            run = []
            profiles = set()
        run.append(integral)
        profiles |= needed
    yield run


class Options:
    """The options of the animals never caught, or those of the animals caught, with their distinct integrals."""

    def __init__(self, options: list[Option]) -> None:
        self.each = options
        distinct = defaultdict[tuple[int, int], dict[Integral, None]](dict)
        for option in options:
            distinct[option.layout, option.scale][option.integral] = None
        self.fields = [Field(*key, run) for key, integrals in distinct.items() for run in _by_profiles(integrals)]
        in_order = ((field.layout, field.scale, integral) for field in self.fields for integral in field.integrals)
        numbers = {key: number for number, key in enumerate(in_order)}
        # Each option's integral, where the fields' integrals are laid end to end.
        self.integral = np.array([numbers[option.layout, option.scale, option.integral] for option in options])


class Uncaught(NamedTuple):
    """Some animals that were never caught, and what is known of them."""

    stratum: Array  # (animals,)
    allowed: Array  # (animals, combinations of categories)
    x: Array  # (animals, continuous covariates): NaN where they are not known


def _layouts(setup: Setup) -> tuple[list[Layout], Array]:
    """Return the distinct layouts, and the number of each stratum's."""
    space = setup.space
    spaces = setup.spaces
    area = spaces.area
    layouts: list[Layout] = []
    numbers = Numbered[Hashable]()
    of_stratum = np.zeros(len(space.row), int)
    known = {}  # the symmetries, which are slow to find
    for s, habitat in enumerate(spaces.habitat):
        places = int((space.row[s] >= 0).sum())
        traps = (space.location[s, :places] - spaces.corner[s]).round(6)
        rows = setup.rows[s][..., :places]
        designs = rows.reshape(-1, rows.shape[-1]).T if rows.shape[-1] > 1 else np.zeros(places)
        _, kind = distinct_rows(space.effort[s, :, :places].T, designs)
        key = traps.tobytes(), kind.tobytes(), habitat
        if key not in known:
            known[key] = {TURNS[0]: np.arange(places)} if habitat else symmetries(traps, spaces.size[s], kind)
        of_stratum[s] = numbers[traps.tobytes(), tuple(known[key]), habitat]
        if of_stratum[s] == len(layouts):
            layouts.append(Layout(traps, spaces.size[s], habitat, area[s], known[key]))
    return layouts, of_stratum


class Trials:
    """The records of an uncaught animal in each stratum, and then the distinct records of the animals caught.

    If `uncaught` is given, there are only the records of those animals.
    """

    def __init__(self, setup: Setup, uncaught: Uncaught | None = None) -> None:
        study = setup.study
        individuals = setup.detection.individuals
        self.setup = setup
        self.layouts, self.layout = _layouts(setup)
        anyone = Uncaught(
            stratum=np.arange(study.S),
            allowed=np.ones((study.S, len(individuals.combinations)), bool),
            x=np.full((study.S, individuals.x.shape[1]), np.nan),
        )
        stratum, allowed, x = uncaught or anyone
        histories = np.where(study.sampled, 0, NOT_AT_RISK).tolist()
        self.records = [Record(s, tuple(histories[s]), ()) for s in stratum.tolist()]
        if not uncaught:
            first = self._add_caught()
            allowed = np.vstack([allowed, individuals.allowed[first]])
            x = np.vstack([x, individuals.x[first]])
        setting = individuals.settings.of_stratum[[record.stratum for record in self.records]]
        rule = dict.fromkeys(("covariate", "individual"), setup.config.detection.nodes)
        self.traits = Traits.of(setup.detection, allowed, x, setting, rule)

        self.baselines = Baselines(setup)
        options = []
        traits = self.traits
        for owner, combination, like in zip(traits.owner, traits.combination, traits.alike(), strict=True):
            record = self.records[owner]
            layout = int(self.layout[record.stratum])
            scale = int(setup.scale.row[record.stratum, combination])
            chance = Chance(self.baselines, record, combination, like)
            options.append(Option(layout, scale, chance.integral, chance.hits, chance.constant))
        self.unseen = Options([option for option in options if not option.integral.footprint])
        self.seen = Options([option for option in options if option.integral.footprint])

    def _add_caught(self) -> list[int]:
        """Add the caught animals' distinct records, and return the first animal of each.

        Each is turned to its least image under the layout's symmetries, so that more are alike.
        """
        study = self.setup.study
        found = self.setup.detections
        individuals = self.setup.detection.individuals
        self.turns: list[Turn] = []  # of each animal
        self.of_animal = np.zeros(study.n, int)  # each one's record
        numbers = Numbered[Hashable]()
        first = []
        bounds = np.searchsorted(found.animal, np.arange(study.n + 1))
        for i, (s, y) in enumerate(zip(study.stratum.tolist(), study.y.tolist(), strict=True)):
            own = slice(bounds[i], bounds[i + 1])
            turns = self.layouts[self.layout[s]].symmetries
            images = {turn: to[found.place[own]].tolist() for turn, to in turns.items()}
            turn = min(images, key=lambda turn: sorted(images[turn]))
            captures = zip(found.occasion[own].tolist(), images[turn], found.times[own].tolist(), strict=True)
            record = Record(s, tuple(y), tuple(sorted(captures)))
            self.turns.append(turn)
            self.of_animal[i] = study.S + numbers[record, individuals.allowed[i].tobytes(), individuals.x[i].tobytes()]
            if self.of_animal[i] == len(self.records):
                self.records.append(record)
                first.append(i)
        return first
