"""The individual covariates' distribution in the population.

An animal has one combination of the categorical covariates, such as adult female, and each combination has a share.
Given its combination, each continuous covariate is normal or lognormal, about a mean that the categories shift.

`individuals.formula` makes the categories' odds and those means regressions on the strata. Strata that are alike in
that formula are one setting, such as the treated plots. A subgroup is a combination in a setting, such as the adult
females of the treated plots. For the subgroup j of combination c,

    its share of its setting  is proportional to  share[c] exp(odds_design[j] . share_slope)
    covariate k               ~ Normal(mean_design[j] . x_mean[k], x_sd[k])
"""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, draw_category, group_sum, softmax
from bugsda.draws import Draws, draw_count
from bugsda.formulas.columns import Factor, Value
from bugsda.model.nodes import Node
from bugsda.model.settings import Settings

MAX_TILT = 200  # the most that the strata add to a log odds, so that no share is exactly 0


class Overall(NamedTuple):
    """The covariates' distribution over all the strata together."""

    shares: Array  # (draws, combinations)
    means: Array  # (draws, continuous covariates)


class NewAnimals(NamedTuple):
    """The covariates of simulated animals."""

    combination: Array  # (animals,)
    x: Array  # (animals, continuous covariates)


@dataclass
class Individuals:
    """The covariates of the animals caught, and the model of their distribution. It is false if there are none."""

    animals: int
    settings: Settings
    categorical: dict[str, Factor] = field(default_factory=dict)
    continuous: dict[str, Array] = field(default_factory=dict)  # each (animals,), on the scale where it is normal
    logged: set[str] = field(default_factory=set)  # the continuous ones that are lognormal
    indicators: set[str] = field(default_factory=set)  # the categorical ones that a formula takes as numbers

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def names(self) -> list[str]:
        return [*self.categorical, *self.continuous]

    @property
    def x_labels(self) -> list[str]:
        """The continuous covariates' names on the scale where they are normal, such as log(weight)."""
        return [f"log({name})" if name in self.logged else name for name in self.continuous]

    def natural(self, name: str, x: Array) -> Array:
        """Return a continuous covariate on its own scale, from the scale where it is normal."""
        return np.exp(x) if name in self.logged else x

    # The combinations of the categories

    @cached_property
    def combinations(self) -> Array:
        """The level of each covariate in each combination, (combinations, categorical covariates)."""
        levels = [range(len(factor.levels)) for factor in self.categorical.values()]
        return np.array(list(itertools.product(*levels)), int)

    def levels_in_combinations(self, name: str) -> Array:
        """Return this categorical covariate's level in each combination, (combinations,)."""
        return self.combinations[:, list(self.categorical).index(name)]

    @cached_property
    def marks(self) -> dict[str, Array]:
        """A (combinations,) array for each level, such as sex=m, that is 1 where the combination has that level."""
        marks = {}
        for name, factor in self.categorical.items():
            for code, level in enumerate(factor.levels):
                marks[f"{name}={level}"] = (self.levels_in_combinations(name) == code).astype(float)
        return marks

    def subgroup(self, setting: Array, combination: Array) -> Array:
        """Return the number of the subgroup that is this combination of categories in this setting of strata.

        The numbers run through the combinations within each setting.
        """
        return setting * len(self.combinations) + combination

    # What was recorded of the animals caught

    @cached_property
    def allowed(self) -> Array:
        """Whether each combination agrees with what was recorded of each animal, (animals, combinations)."""
        agrees = np.ones((self.animals, len(self.combinations)), bool)
        for name, factor in self.categorical.items():
            recorded = factor.codes[:, None]
            agrees &= np.isnan(recorded) | (recorded == self.levels_in_combinations(name))
        return agrees

    @cached_property
    def x(self) -> Array:
        """The continuous covariates, (animals, continuous covariates), with NaN where one is missing."""
        return np.array(list(self.continuous.values())).reshape(len(self.continuous), self.animals).T

    @cached_property
    def categories_known(self) -> Array:
        """Whether all of each animal's categories were recorded, so that it allows one combination, (animals,)."""
        return self.allowed.sum(axis=1) == 1

    @cached_property
    def complete(self) -> Array:
        """Whether all of each animal's covariates were recorded, (animals,)."""
        return self.categories_known & ~np.isnan(self.x).any(axis=1)

    @property
    def log_constant(self) -> Array:
        """The constant in the log density of each animal's continuous covariates, (animals,).

        It has the Jacobian that puts a lognormal on the covariate's own scale.
        """
        is_logged = np.isin(list(self.continuous), list(self.logged))
        return -np.nansum(np.log(2 * np.pi) / 2 + self.x * is_logged, axis=1)

    def recorded(self, name: str) -> Array:
        """Return each animal's value, or its level's number, with NaN where it is missing."""
        if name in self.categorical:
            return self.categorical[name].codes
        return self.natural(name, self.continuous[name])

    def knowing_only(self, names: Collection[str]) -> "Individuals":
        """Return the same animals, as if no other covariate had been recorded."""
        blank = np.full(self.animals, np.nan)
        categorical = {
            name: factor if name in names else Factor(blank, factor.levels) for name, factor in self.categorical.items()
        }
        continuous = {name: x if name in names else blank for name, x in self.continuous.items()}
        return replace(self, categorical=categorical, continuous=continuous)

    # The covariates as a formula sees them

    def value(self, name: str, as_factor: bool) -> Value:
        """Return a covariate's value for each animal caught."""
        if name in self.continuous:
            return self.recorded(name)
        return self._for_formula(name, self.categorical[name], as_factor)

    def combination_value(self, name: str, as_factor: bool) -> Value:
        """Return a categorical covariate's value in each combination."""
        codes = self.levels_in_combinations(name).astype(float)
        return self._for_formula(name, Factor(codes, self.categorical[name].levels), as_factor)

    def _for_formula(self, name: str, factor: Factor, as_factor: bool) -> Value:
        """Return the factor, or for an indicator the numbers that its levels stand for."""
        if as_factor or name not in self.indicators:
            return factor
        numbers = np.array([*map(float, factor.levels), np.nan])  # the last is for a missing value
        return numbers[np.nan_to_num(factor.codes, nan=-1).astype(int)]

    # The regressions of the shares and of the means. Their designs have a row for each subgroup.

    @cached_property
    def contrasts(self) -> list[str]:
        """Each categorical covariate's levels but the first, such as sex=m."""
        return [f"{name}={level}" for name, factor in self.categorical.items() for level in factor.levels[1:]]

    @cached_property
    def _contrast_design(self) -> Array:
        """The marks of those levels, (combinations, contrasts)."""
        return np.array([self.marks[level] for level in self.contrasts]).reshape(-1, len(self.combinations)).T

    @cached_property
    def _interactions(self) -> dict[str, Array]:
        """A (subgroups,) column for each effect of the strata on the means that differs by category."""
        settings = self.settings
        columns = {}
        for column, category in settings.crossed:
            for level in self.categorical[category].levels[1:]:
                contrast = f"{category}={level}"
                columns[f"{settings.names[column]}:{contrast}"] = np.kron(settings.Z[:, column], self.marks[contrast])
        return columns

    @property
    def mean_terms(self) -> list[str]:
        """The names of the effects on each continuous covariate's mean, apart from its baseline."""
        return [*self.contrasts, *self.settings.names, *self._interactions]

    @cached_property
    def mean_design(self) -> Array:
        """The design of the means, (subgroups, 1 + mean terms), with a row for each combination in each setting."""
        contrasts = np.tile(self._contrast_design, (len(self.settings), 1))
        strata = np.repeat(self.settings.Z, len(self.combinations), axis=0)
        return np.column_stack([np.ones(len(contrasts)), contrasts, strata, *self._interactions.values()])

    @property
    def odds_terms(self) -> list[str]:
        """The names of the strata's effects on the log odds of each level."""
        return [f"{level}:{name}" for name in self.settings.names for level in self.contrasts]

    @cached_property
    def odds_design(self) -> Array:
        """The design of the log odds, (subgroups, odds terms), with a row for each combination in each setting."""
        return np.kron(self.settings.Z, self._contrast_design)

    # The distribution, given the parameters

    def shares(self, theta: Draws) -> Array:
        """Return each combination's share of the animals in each setting, (draws, settings, combinations)."""
        shape = (len(self.settings), len(self.combinations))
        baseline = theta[Node.SHARE] if self.categorical else np.ones((draw_count(theta), 1))
        if not self.odds_terms:
            return np.broadcast_to(baseline[:, None], (len(baseline), *shape))
        tilt = (theta[Node.SHARE_SLOPE] @ self.odds_design.T).reshape(-1, *shape)
        return softmax(np.log(baseline)[:, None] + np.clip(tilt, -MAX_TILT, MAX_TILT))

    def means(self, theta: Draws) -> Array:
        """Return the means of each combination in each setting, (draws, subgroups, continuous covariates)."""
        coefficients = theta[Node.X_MEAN].reshape(len(theta[Node.X_MEAN]), len(self.continuous), -1)
        return (coefficients @ self.mean_design.T).transpose(0, 2, 1)

    def overall(self, theta: Draws, weights: Array) -> Overall:
        """Return the shares and the means over all strata, whose sizes are as the `weights`, (draws, strata)."""
        of_strata = weights / weights.sum(axis=1, keepdims=True)
        of_settings = group_sum(of_strata, self.settings.of_stratum, len(self.settings))
        of_subgroups = self.shares(theta) * of_settings[..., None]
        draws = len(of_subgroups)
        if self.continuous:
            means = (self.means(theta) * of_subgroups.reshape(draws, -1, 1)).sum(axis=1)
        else:
            means = np.zeros((draws, 0))
        return Overall(of_subgroups.sum(axis=1), means)

    def draw(self, theta: Draws, draw: Array, stratum: Array, rng: np.random.Generator) -> NewAnimals:
        """Simulate the covariates of new animals. `draw` and `stratum` say where each one is, (animals,)."""
        setting = self.settings.of_stratum[stratum]
        if self.categorical:
            combination = draw_category(self.shares(theta)[draw, setting], rng)
        else:
            combination = np.zeros(len(draw), int)
        x = rng.standard_normal((len(draw), len(self.continuous)))
        if self.continuous:
            x = self.means(theta)[draw, self.subgroup(setting, combination)] + theta[Node.X_SD][draw] * x
        return NewAnimals(combination, x)
