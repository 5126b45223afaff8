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
from bugsda.observation.histories.checks.replicates import Departure, Replicates, WorstCheck
from bugsda.observation.histories.population import Population
from bugsda.observation.spatial.baseline import HERE
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.simulator import Trapped
from bugsda.results.misfit import can_add

MOVED, POOR_FIT, BINS = "distance moved", 0.02, 12
SHAPES = ("mean", "same trap", "tails", "longest")


@dataclass
class Movement:
    model: Description
    setup: Setup

    @cached_property
    def edges(self) -> Array:
        """Of the figure's bins: the first is for the same trap, and the last has no end."""
        spacing = self.setup.space.spacing if np.isfinite(self.setup.space.spacing) else 1
        width = spacing * max(1, np.ceil(self.setup.detections.moves[0].max(initial=0) / spacing / (BINS - 2)))
        return np.append([0, 1e-9], width * (np.arange(1, BINS - 1) + 0.25))

    def sums(self, population: Population, draws: int) -> tuple[Draws, dict[str, Array]]:
        """As `Trapper.more`."""
        assert isinstance(population, Trapped)
        distance, animal = population.detections.moves
        draw, longest = population.draw[animal], np.zeros(draws)
        np.maximum.at(longest, draw, distance)
        count, first, second, stays = (
            np.bincount(draw, values, draws) + 1e-9 for values in (None, distance, distance**2, distance == 0)
        )
        shapes = [
            first / count,
            stays / count,
            np.log(second * np.maximum(count - stays, 1) / first**2),
            np.log1p(longest),
        ]
        bins = np.bincount(draw * BINS + np.searchsorted(self.edges, distance, "right") - 1, minlength=draws * BINS)
        with np.errstate(invalid="ignore"):
            means = np.bincount(animal, distance, len(population.draw)) / np.bincount(
                animal, minlength=len(population.draw)
            )
        return {"shapes": np.column_stack(shapes), "bins": bins.reshape(draws, -1)}, {MOVED: np.sqrt(means)}

    def check(self, replicates: Replicates) -> WorstCheck | None:
        sums = replicates.sums
        found = [(Departure(MOVED, kind), values) for kind, values in zip(SHAPES, sums["shapes"].T, strict=True)]
        found += replicates.among_strata(Departure(MOVED, "term"), sums[f"by stratum {MOVED}"], whole=True)

        def mean(name: str) -> Array:
            animals, total = sums[name].sum(axis=2).T
            return total / np.maximum(animals, 1)

        for name, code in replicates.levels:
            excess = mean(f"by stratum {MOVED} {name} {code}") - mean(f"by stratum {MOVED}")
            found.append((Departure(MOVED, "trait", in_formula(name)), excess))
        return WorstCheck.of(found)

    def _longest(self) -> str:
        study, (distance, animal) = self.setup.study, self.setup.detections.moves
        where = study.animals.where(animal[np.argmax(distance)])
        return (
            f"The longest move, of {distance.max():,.0f} m, is by the animal first seen in {where}: check its records."
        )

    def _cause(self, check: WorstCheck) -> str:
        """Differences among groups come before the tails, which they make heavy."""
        setup, failing = self.setup, check.failing
        worst = next((departure for departure in failing if departure.kind not in ("tails", "longest")), failing[0])
        more = check.scores[worst] > 0
        if worst.kind not in SHAPES:
            term = worst.term or "(1 | stratum)"
            cure = (
                f"Add {term} to" if can_add(self.model, "space", term, "sigma") else "Look for what differs there, for"
            )
            return (
                f"They differ {worst.where}, so a difference in sigma can pass for one in density. {cure} space.sigma."
            )
        other = next(name for name in KERNELS if name != setup.config.space.kernel)
        kernel, kernel_helps = f"space.kernel: {other}", more == (other == "exponential")
        if worst.kind == "same trap":
            cures = [f"{HERE} in detection.formula"] * can_add(self.model, "detection", HERE) + [kernel] * kernel_helps
            cure = f"Try {' or '.join(cures)}." if cures else "Look for a trait such as sex, for space.sigma."
            return f"Animals return to the same trap {'more' if more else 'less'} often than it allows. {cure}"
        if worst.kind == "mean":
            return f"They are {'longer' if more else 'shorter'} than it expects. Try {kernel}, and check the buffer."
        look = "a trait such as sex, for space.sigma" if more else "a barrier, which a mask could mark"
        cure = f"Try {kernel}." if kernel_helps else f"Look for {look}."
        return (
            f"Long moves are {'commoner' if more else 'rarer'} than it expects. {cure} {self._longest() * more}".strip()
        )

    def finding(self, check: WorstCheck | None) -> Finding:
        if check is None:
            return Finding("movement_fit", "not tested", "The check needs recaptures, and N under 5 million.")
        text = f"Bayesian p = {check.p:.3f} for the distances moved between captures."
        if check.p >= POOR_FIT:
            return Finding("movement_fit", "yes", text)
        return Finding("movement_fit", "no", f"{text} The model misses them. {self._cause(check)}")
