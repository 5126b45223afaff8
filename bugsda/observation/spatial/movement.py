"""The check on the distances moved between captures, with advice that this study and config can follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.choices import KERNELS
from bugsda.draws import Draws
from bugsda.formulas.syntax import in_formula
from bugsda.model import Description
from bugsda.model.review import Finding
from bugsda.observation.histories.checks.replicates import Replicates
from bugsda.observation.histories.checks.statistics import Departure, WorstCheck
from bugsda.observation.histories.population import Population
from bugsda.observation.spatial.baseline import CAUGHT_HERE
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.simulator import Trapped
from bugsda.results.misfit import can_add

MOVED = "distance moved"
POOR_FIT = 0.02  # the Bayesian p under which the check fails
BINS = 12
SHAPES = ("mean", "same trap", "tails", "longest")  # the statistics of the distances' distribution


def _shapes(distance: Array, draw: Array, draws: int) -> Array:
    """Return the statistics in `SHAPES` of each draw's moves, as (draws, shapes)."""

    def total(values: Array | None) -> Array:
        return np.bincount(draw, values, draws) + 1e-9

    count = total(None)
    distances = total(distance)
    stays = total(distance == 0)
    longest = np.zeros(draws)
    np.maximum.at(longest, draw, distance)
    # The mean square over the squared mean, of the moves to another trap.
    tails = total(distance**2) * np.maximum(count - stays, 1) / distances**2
    return np.column_stack([distances / count, stays / count, np.log(tails), np.log1p(longest)])


@dataclass
class Movement:
    """Compares the study's moves with those of populations simulated from the posterior."""

    model: Description
    setup: Setup

    @cached_property
    def edges(self) -> Array:
        """The lower edges of the figure's bins. The first bin is for the same trap, and the last has no end."""
        spacing = self.setup.space.spacing if np.isfinite(self.setup.space.spacing) else 1
        longest = self.setup.detections.moves.distance.max(initial=0)
        width = spacing * max(1, np.ceil(longest / spacing / (BINS - 2)))
        return np.append([0, 1e-9], width * (np.arange(1, BINS - 1) + 0.25))

    def sums(self, population: Population, draws: int) -> tuple[Draws, dict[str, Array]]:
        """Return each draw's statistics of the moves, and the root of each animal's mean move, for `Trapper.more`."""
        assert isinstance(population, Trapped)
        distance, animal = population.detections.moves
        draw = population.draw[animal]
        in_bin = np.searchsorted(self.edges, distance, "right") - 1
        bins = np.bincount(draw * BINS + in_bin, minlength=draws * BINS).reshape(draws, -1)
        animals = len(population.draw)
        with np.errstate(invalid="ignore"):
            means = np.bincount(animal, distance, animals) / np.bincount(animal, minlength=animals)
        return {"shapes": _shapes(distance, draw, draws), "bins": bins}, {MOVED: np.sqrt(means)}

    def check(self, replicates: Replicates) -> WorstCheck | None:
        """Return the check on the moves' distribution, and on their differences among strata and among animals."""
        sums = replicates.sums
        found = [(Departure(MOVED, shape), values) for shape, values in zip(SHAPES, sums["shapes"].T, strict=True)]
        found += replicates.among_strata(Departure(MOVED, "term"), sums[f"by stratum {MOVED}"], whole=True)

        def mean(name: str) -> Array:
            animals, total = sums[name].sum(axis=2).T
            return total / np.maximum(animals, 1)

        for name, code in replicates.levels:
            excess = mean(f"by stratum {MOVED} {name} {code}") - mean(f"by stratum {MOVED}")
            found.append((Departure(MOVED, "trait", in_formula(name)), excess))
        return WorstCheck.of(found)

    def finding(self, check: WorstCheck | None) -> Finding:
        if check is None:
            return Finding("movement_fit", "not tested", "The check needs recaptures, and N under 5 million.")
        text = f"Bayesian p = {check.p:.3f} for the distances moved between captures."
        if check.p >= POOR_FIT:
            return Finding("movement_fit", "yes", text)
        return Finding("movement_fit", "no", f"{text} The model misses them. {self._advice(check)}")

    def _advice(self, check: WorstCheck) -> str:
        """Return the likely cause and its cure. Differences among groups come before the tails that they make heavy."""
        not_of_tails = [departure for departure in check.failing if departure.kind not in ("tails", "longest")]
        worst = (not_of_tails or check.failing)[0]
        is_excess = check.scores[worst] > 0
        if worst.kind not in SHAPES:
            return self._advice_on_groups(worst)
        if worst.kind == "same trap":
            return self._advice_on_returns(is_excess)
        if worst.kind == "mean":
            longer = "longer" if is_excess else "shorter"
            return f"They are {longer} than it expects. Try space.kernel: {self._other_kernel}, and check the buffer."
        return self._advice_on_long_moves(is_excess)

    @property
    def _other_kernel(self) -> str:
        return next(name for name in KERNELS if name != self.setup.config.space.kernel)

    def _other_kernel_helps(self, is_excess: bool) -> bool:
        """Return whether it would mend an excess or a lack. The exponential has more returns and more long moves."""
        return is_excess == (self._other_kernel == "exponential")

    def _advice_on_groups(self, worst: Departure) -> str:
        addition = worst.term or "(1 | stratum)"
        if can_add(self.model, "space", addition, "sigma"):
            cure = f"Add {addition} to space.sigma."
        else:
            cure = "Look for what differs there, for space.sigma."
        return f"They differ {worst.where}, so a difference in sigma can pass for one in density. {cure}"

    def _advice_on_returns(self, is_excess: bool) -> str:
        cures = []
        if can_add(self.model, "detection", CAUGHT_HERE):
            cures.append(f"{CAUGHT_HERE} in detection.formula")
        if self._other_kernel_helps(is_excess):
            cures.append(f"space.kernel: {self._other_kernel}")
        cure = f"Try {' or '.join(cures)}." if cures else "Look for a trait such as sex, for space.sigma."
        return f"Animals return to the same trap {'more' if is_excess else 'less'} often than it allows. {cure}"

    def _advice_on_long_moves(self, is_excess: bool) -> str:
        if self._other_kernel_helps(is_excess):
            cure = f"Try space.kernel: {self._other_kernel}."
        elif is_excess:
            cure = "Look for a trait such as sex, for space.sigma."
        else:
            cure = "Look for a barrier, which a mask could mark."
        if not is_excess:
            return f"Long moves are rarer than it expects. {cure}"
        distance, animal = self.setup.detections.moves
        where = self.setup.study.animals.where(animal[np.argmax(distance)])
        return (
            f"Long moves are commoner than it expects. {cure} "
            f"The longest move, of {distance.max():,.0f} m, is by the animal first seen in {where}: check its records."
        )
