"""Trapping new populations by the study's design. The chances are those in the table in factors.py."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, draw_category
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws
from bugsda.observation.histories.detection import CAUGHT_EARLIER, CAUGHT_LAST, NAIVE, DetectionNode
from bugsda.observation.histories.population import Population, loss_on_capture, new_animals
from bugsda.observation.spatial.detections import COUNT, MULTI, Detections
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.state_space import StateSpaces
from bugsda.observation.spatial.within_reach import WithinReach

AT_A_TIME = 300_000  # animals times traps
MOST_DETECTIONS = 1e6  # of one animal in one trap on one occasion


@dataclass
class Trapped(Population):
    """A population, with where and when its animals were caught."""

    detections: Detections


class Catch(NamedTuple):
    """One occasion's captures, with a row for each animal and trap."""

    animal: Array
    trap: Array
    times: Array


def _catch(setup: Setup, w: Array, wait: Array, rng: np.random.Generator) -> Catch:
    """Draw one occasion's captures from the weights, as (animals, traps).

    An animal is caught if its hazard passes its `wait`, which is a standard exponential draw.
    """
    if setup.detector == MULTI:
        animal = np.flatnonzero(wait < setup.hazard(w.sum(axis=1)))
        return Catch(animal, draw_category(w[animal], rng), times=np.ones(len(animal), int))
    # The traps' hazards lie end to end, under a Poisson process whose first event is at the wait.
    hazard = np.minimum(setup.hazard(w), MOST_DETECTIONS)
    beyond_wait = np.cumsum(hazard, axis=1) - wait[:, None]
    animal, trap = np.nonzero((beyond_wait > 0) & (hazard > 0))
    has_first_event = np.diff(animal, prepend=-1) > 0
    times = has_first_event + rng.poisson(np.minimum(beyond_wait, hazard)[animal, trap])
    is_hit = times > 0
    if setup.detector != COUNT:
        times = np.ones_like(times)
    return Catch(animal[is_hit], trap[is_hit], times[is_hit])


def _kernels(setup: Setup, theta: Draws, animals: Population, centre: Array) -> Array:
    """Return the kernel from each centre to each trap, as (animals, traps), in single precision for speed."""
    sigma = setup.scale.sigma(theta)[animals.draw, setup.scale.row[animals.stratum, animals.combination]]
    sigma = sigma.clip(1e-9, 1e9).astype(np.float32)
    traps = (setup.space.location - setup.state_spaces.corner[:, None]).astype(np.float32)
    centre = centre.astype(np.float32)
    squares = sum((traps[..., axis][animals.stratum] - centre[:, [axis]]) ** 2 for axis in (0, 1))
    return np.exp(-setup.powered(np.sqrt(squares) / sigma[:, None]))


class _Trapping:
    """Some animals with their centres, as they go through the study's occasions."""

    def __init__(
        self, setup: Setup, theta: Draws, slopes: Array, animals: Population, centre: Array, rng: np.random.Generator
    ) -> None:
        """`slopes` is (draws, rows of the design, combinations, bases), and the first basis is the constant 1."""
        count = len(animals.draw)
        self.setup = setup
        self.slopes = slopes
        self.animals = animals
        self.rng = rng
        self.loss = loss_on_capture(setup.study)
        self.kernel = _kernels(setup, theta, animals, centre)
        self.kernel_sum = self.kernel.sum(axis=1)
        self.bases = setup.detection.basis_values(animals.x)[:, 1:]
        self.own_effect = np.zeros(count)
        if setup.detection.logit_normal:
            self.own_effect = theta[DetectionNode.SIGMA_INDIVIDUAL][animals.draw, 0] * rng.standard_normal(count)

        self.state = np.full(count, NAIVE)
        self.caught_here = np.zeros(self.kernel.shape, bool)
        self.is_present = np.ones(count, bool)

    def occasion(self, k: int) -> Catch:
        """Draw this occasion's captures, and enter them in the animals' histories."""
        count = len(self.state)
        at_risk = self.is_present & self.setup.study.sampled[self.animals.stratum, k]
        wait = self.rng.exponential(size=count)
        shift = self._shift(k)
        # Most animals are too far from any trap for their weights to be worth working out.
        near = np.flatnonzero(at_risk & (wait < self._most_hazard(k, shift)))
        catch = _catch(self.setup, self._weights(k, near, shift), wait[near], self.rng)
        animal = near[catch.animal]

        is_caught = np.bincount(animal, minlength=count) > 0
        self.animals.y[:, k] = np.where(at_risk, is_caught, NOT_AT_RISK)
        self.caught_here[animal, catch.trap] = True
        self.state = np.where(is_caught, CAUGHT_LAST, np.minimum(self.state, CAUGHT_EARLIER))
        self.is_present &= ~(is_caught & (self.rng.random(count) < self.loss))
        return catch._replace(animal=animal)

    def _shift(self, k: int) -> Array:
        """Return what each animal's continuous covariates and random effect add to its log baseline in every trap."""
        animals = self.animals
        row = self.setup.rows[animals.stratum, k, self.state, 0, 0]
        return (self.slopes[animals.draw, row, animals.combination, 1:] * self.bases).sum(axis=1) + self.own_effect

    def _most_hazard(self, k: int, shift: Array) -> Array:
        """Return a bound on each animal's hazard: as if every trap had the highest baseline and effort."""
        animals = self.animals
        log_baseline = self.slopes[np.unique(animals.draw)][..., 0][:, self.setup.rows[:, k]]
        highest = log_baseline.max(axis=(3, 4))  # (draws, strata, states, combinations)
        own_highest = highest[animals.draw - animals.draw[0], animals.stratum, self.state, animals.combination]
        effort = self.setup.space.effort[:, k].max(axis=1)[animals.stratum]
        return np.exp(own_highest + shift) * effort * self.kernel_sum

    def _weights(self, k: int, some: Array, shift: Array) -> Array:
        """Return w = baseline x effort x kernel for some of the animals, as (animals, traps)."""
        setup = self.setup
        animals = self.animals
        column = some[:, None]
        if setup.has_caught_here or setup.baseline_varies_by_trap:
            traps = np.arange(setup.most_traps)
            row = setup.row_at(animals.stratum[column], k, self.state[column], self.caught_here[some], traps)
        else:
            row = setup.row_at(animals.stratum[column], k, self.state[column], caught_here=0, trap=0)
        log_baseline = self.slopes[animals.draw[column], row, animals.combination[column], 0] + shift[column]
        return np.exp(np.minimum(log_baseline, 300)) * setup.space.effort[animals.stratum[some], k] * self.kernel[some]


def draw_population(setup: Setup, ground: StateSpaces | WithinReach, theta: Draws, rng: np.random.Generator) -> Trapped:
    """Trap each draw's N[s] new animals, with centres on this ground.

    A capture removes one as often as it did in the study.
    """
    draw, stratum = new_animals(theta)
    combination, x = setup.detection.individuals.draw(theta, draw, stratum, rng)
    y = np.empty((len(draw), setup.study.K), np.int8)
    slopes = setup.detection.slopes(theta)
    step = AT_A_TIME // setup.most_traps
    found = [np.zeros((4, 0), int)]  # each has the captures' animal, occasion, trap and times
    for start in range(0, len(draw), step):
        some = slice(start, start + step)
        animals = Population(draw[some], stratum[some], combination[some], x[some], y[some])
        trapping = _Trapping(setup, theta, slopes, animals, ground.draw(animals.stratum, rng), rng)
        for k in range(setup.study.K):
            catch = trapping.occasion(k)
            found.append(np.array([start + catch.animal, np.full(len(catch.animal), k), catch.trap, catch.times]))
    captures = np.hstack(found)
    animal, occasion, trap, times = captures[:, np.lexsort(captures[2::-1])]  # by animal, occasion and trap
    detections = Detections(animal, occasion, trap, times, xy=setup.space.location[stratum[animal], trap])
    return Trapped(draw, stratum, combination, x, y, detections)
