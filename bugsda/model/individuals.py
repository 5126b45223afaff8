"""Individual covariates, and their distribution in the population.

An animal has one combination of the categorical ones, such as adult female, and each combination has a share. Given
its combination, each continuous one is normal or lognormal, about a mean that the categories shift.
`individuals.formula` makes the categories' odds and those means regressions on the strata. A combination in one of
that formula's settings is a subgroup.
"""

import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, draw_category, group_sum, softmax
from bugsda.config.schema import IndividualsConfig
from bugsda.data import Study
from bugsda.draws import Draws, draw_count
from bugsda.errors import InputError, as_yaml
from bugsda.formulas.columns import Factor, Value, numbers_of, read_column
from bugsda.formulas.syntax import Formula
from bugsda.model.nodes import Node
from bugsda.model.settings import Settings, read_settings

MAX_COMBINATIONS = 64
MAX_CONTINUOUS = 6
MAX_TILT = 200  # of a log odds, so that no share is exactly 0


@dataclass
class Individuals:
    animals: int
    settings: Settings
    categorical: dict[str, Factor] = field(default_factory=dict)
    continuous: dict[str, Array] = field(default_factory=dict)  # on the scale where it is normal
    logged: set[str] = field(default_factory=set)
    indicators: set[str] = field(default_factory=set)  # categorical, but a number in the formula

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def names(self) -> list[str]:
        return [*self.categorical, *self.continuous]

    def subgroup(self, setting: Array, combination: Array) -> Array:
        """Subgroups run over combinations within settings."""
        return setting * len(self.combinations) + combination

    @cached_property
    def combinations(self) -> Array:
        """(combinations, categorical covariates): the level of each."""
        levels = [range(len(factor.levels)) for factor in self.categorical.values()]
        return np.array(list(itertools.product(*levels)), int)

    @cached_property
    def allowed(self) -> Array:
        """(animals, combinations): those that agree with what was recorded."""
        fits = np.ones((self.animals, len(self.combinations)), bool)
        for factor, level in zip(self.categorical.values(), self.combinations.T, strict=True):
            fits &= np.isnan(factor.codes)[:, None] | (factor.codes[:, None] == level)
        return fits

    @cached_property
    def x(self) -> Array:
        """(animals, continuous covariates), NaN where missing."""
        return np.array(list(self.continuous.values())).reshape(len(self.continuous), self.animals).T

    @cached_property
    def categories_known(self) -> Array:
        """The animals whose categories were all recorded, and so allow one combination."""
        return self.allowed.sum(axis=1) == 1

    @cached_property
    def complete(self) -> Array:
        """The animals whose covariates were all recorded."""
        return self.categories_known & ~np.isnan(self.x).any(axis=1)

    @cached_property
    def marks(self) -> dict[str, Array]:
        """For each level, such as sex=m, the combinations that have it."""
        return {
            f"{name}={level}": 1.0 * (codes == code)
            for (name, factor), codes in zip(self.categorical.items(), self.combinations.T, strict=True)
            for code, level in enumerate(factor.levels)
        }

    @cached_property
    def contrasts(self) -> list[str]:
        """Each category's levels but the first."""
        return [f"{name}={level}" for name, factor in self.categorical.items() for level in factor.levels[1:]]

    @cached_property
    def _contrast_design(self) -> Array:
        return np.array([self.marks[level] for level in self.contrasts]).reshape(-1, len(self.combinations)).T

    @cached_property
    def _crossed(self) -> dict[str, Array]:
        """The strata's effects on the means that differ by category, for each subgroup."""
        Z, names = self.settings.Z, self.settings.names
        return {
            f"{names[column]}:{name}={level}": np.kron(Z[:, column], self.marks[f"{name}={level}"])
            for column, name in self.settings.crossed
            for level in self.categorical[name].levels[1:]
        }

    @property
    def mean_terms(self) -> list[str]:
        return [*self.contrasts, *self.settings.names, *self._crossed]

    @cached_property
    def mean_design(self) -> Array:
        """(subgroups, 1 + mean terms)."""
        contrasts = np.tile(self._contrast_design, (len(self.settings), 1))
        strata = np.repeat(self.settings.Z, len(self.combinations), axis=0)
        return np.column_stack([np.ones(len(contrasts)), contrasts, strata, *self._crossed.values()])

    @property
    def odds_terms(self) -> list[str]:
        return [f"{level}:{name}" for name in self.settings.names for level in self.contrasts]

    @cached_property
    def odds_design(self) -> Array:
        """(subgroups, odds terms)."""
        return np.kron(self.settings.Z, self._contrast_design)

    def shares(self, theta: Draws) -> Array:
        """(draws, settings, combinations)."""
        if not self.odds_terms:
            share = theta[Node.SHARE] if self.categorical else np.ones((draw_count(theta), 1))
            return np.broadcast_to(share[:, None], (len(share), len(self.settings), len(self.combinations)))
        tilt = (theta[Node.SHARE_SLOPE] @ self.odds_design.T).reshape(-1, len(self.settings), len(self.combinations))
        return softmax(np.log(theta[Node.SHARE])[:, None] + np.clip(tilt, -MAX_TILT, MAX_TILT))

    @property
    def x_labels(self) -> list[str]:
        return [f"log({name})" if name in self.logged else name for name in self.continuous]

    def means(self, theta: Draws) -> Array:
        """(draws, subgroups, continuous covariates)."""
        coefficients = theta[Node.X_MEAN].reshape(len(theta[Node.X_MEAN]), len(self.continuous), -1)
        return (coefficients @ self.mean_design.T).transpose(0, 2, 1)

    def overall(self, theta: Draws, weights: Array) -> tuple[Array, Array]:
        """The combinations' shares and the covariates' means over all strata, given (draws, strata) weights."""
        mix = group_sum(weights / weights.sum(axis=1, keepdims=True), self.settings.of_stratum, len(self.settings))
        shares = self.shares(theta) * mix[..., None]
        if not self.continuous:
            return shares.sum(axis=1), np.zeros((len(shares), 0))
        return shares.sum(axis=1), (self.means(theta) * shares.reshape(len(shares), -1, 1)).sum(axis=1)

    def draw(self, theta: Draws, draw: Array, stratum: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The combination and the continuous covariates of new animals, each in its draw and stratum."""
        setting, combination = self.settings.of_stratum[stratum], np.zeros(len(draw), int)
        if self.categorical:
            combination = draw_category(self.shares(theta)[draw, setting], rng)
        x = rng.standard_normal((len(draw), len(self.continuous)))
        if self.continuous:
            x = self.means(theta)[draw, self.subgroup(setting, combination)] + theta[Node.X_SD][draw] * x
        return combination, x

    def recorded(self, name: str) -> Array:
        """Each animal's value, or its level's number; NaN where it is missing."""
        return self.categorical[name].codes if name in self.categorical else self.natural(name, self.continuous[name])

    def knowing_only(self, names: Collection[str]) -> "Individuals":
        """As if no other covariate had been recorded."""
        blank = np.full(self.animals, np.nan)
        return replace(
            self,
            categorical={n: f if n in names else Factor(blank, f.levels) for n, f in self.categorical.items()},
            continuous={n: x if n in names else blank for n, x in self.continuous.items()},
        )

    @property
    def log_constant(self) -> Array:
        """Of each animal's densities, with the Jacobian that puts a lognormal on the covariate's own scale."""
        logged = np.isin(list(self.continuous), list(self.logged))
        return -np.nansum(np.log(2 * np.pi) / 2 + self.x * logged, axis=1)

    def value(self, name: str, as_factor: bool, factor: Factor | None = None) -> Value:
        """A covariate as the formula sees it, for the caught animals or for the levels in `factor`."""
        if name in self.continuous:
            return self.natural(name, self.continuous[name])
        factor = factor or self.categorical[name]
        if as_factor or name not in self.indicators:
            return factor
        return np.array([*map(float, factor.levels), np.nan])[np.nan_to_num(factor.codes, nan=-1).astype(int)]

    def combination_value(self, name: str, as_factor: bool) -> Value:
        codes = self.combinations[:, list(self.categorical).index(name)].astype(float)
        return self.value(name, as_factor, Factor(codes, self.categorical[name].levels))

    def natural(self, name: str, x: Array) -> Array:
        return np.exp(x) if name in self.logged else x


def _animal_values(study: Study, name: str, as_factor: bool) -> Value:
    """Each animal's value. In a log of captures, that is the one value its rows give."""
    table = study.records or study.animals
    column = table.need(name, "an individual covariate")
    value = read_column(table, column, as_factor)
    if study.record_animal is None:
        return value
    cells, animal = numbers_of(value), study.record_animal
    rows = np.flatnonzero(np.isfinite(cells))[::-1]
    first = np.full(study.n, np.nan)
    first[animal[rows]] = cells[rows]
    rule = "majority" if isinstance(value, Factor) else "mean"
    table.refuse(
        np.isfinite(cells) & (cells != first[animal]),
        column,
        "differs from this animal's earlier value. An individual covariate needs one value for each animal: set "
        f"data.per_animal: {{{as_yaml(column)}: {rule}}}, or first. "
        "One that changes by occasion goes in the occasions table."
        + " A trap's goes in data.traps."
        * bool(study.space),
    )
    return Factor(first, value.levels) if isinstance(value, Factor) else first


def column_of(entry: str) -> str:
    """An entry of individuals.covariates is a column, or factor(column) for categories that are numbers."""
    return re.sub(r"^factor\((.+)\)$", r"\1", entry)


def _named_in(study: Study, key: str, listed: list[str], known: list[str]) -> list[str]:
    """The covariates that a key lists, spelt as they are already `known`."""
    spelt = {study.animals.find(name): name for name in known}
    for name in listed:
        if study.strata.find(name) or (study.occasions and study.occasions.find(name)):
            raise InputError(f"{key}: '{name}' describes the strata or occasions, not the animals. Leave it out.")
    return [spelt.setdefault(study.animals.need(name, key), name) for name in listed]


def read_individuals(
    study: Study, formula: Formula, homes: dict[str, Formula], config: IndividualsConfig
) -> Individuals:
    """`homes` has the animals' columns in the observation model, each with its formula. `formula` is detection's."""
    names = list(homes)
    added = _named_in(study, "individuals.covariates", list(map(column_of, config.covariates)), names)
    coded = {name for name, entry in zip(added, config.covariates, strict=True) if column_of(entry) != entry}
    lognormal = _named_in(study, "individuals.lognormal", config.lognormal, [*added, *names])
    nodes = [node for home in homes.values() for variable in home.variables() for node in variable.walk()]
    factors = {name for node in nodes if node.is_call("factor", "relevel") for name in node.names()}
    positive = {name for node in nodes if node.is_call("log", "log10", "sqrt") for name in node.names()}
    found = Individuals(study.n, read_settings(study, "1", []))
    for name in dict.fromkeys([*names, *added, *lognormal]):
        value = _animal_values(study, name, name in factors)
        known = numbers_of(value)[np.isfinite(numbers_of(value))]
        if len(set(known)) < 2:
            complaint = f"'{name}' does not vary among the animals in {study.animals.name}. Leave it out."
            raise homes[name].error(complaint) if name in names else InputError(f"individuals.covariates: {complaint}")
        if not isinstance(value, Factor) and (len(set(known)) == 2 or name in coded):
            found.indicators.add(name)
            value = _animal_values(study, name, True)
        if isinstance(value, Factor):
            if name in lognormal:
                raise InputError(f"individuals.lognormal: '{name}' holds categories. List it under covariates instead.")
            found.categorical[name] = value
        elif name in (*positive, *lognormal):
            complaint = "is not positive, and its log or root is modelled as lognormal. Change the term."
            if name in lognormal:
                complaint = "is not positive, as individuals.lognormal needs. If it was not measured, write NA."
            study.animals.refuse(value <= 0, study.animals.need(name, formula.key), complaint)
            found.logged.add(name)
            found.continuous[name] = np.log(value)
        else:
            found.continuous[name] = value
    if np.prod([float(len(f.levels)) for f in found.categorical.values()]) > MAX_COMBINATIONS:
        raise formula.error(f"the individual categories make over {MAX_COMBINATIONS} combinations. Merge some levels.")
    if len(found.continuous) > MAX_CONTINUOUS:
        raise InputError(f"{formula.key} has over {MAX_CONTINUOUS} continuous individual covariates. Use fewer.")
    settings = read_settings(study, config.formula, found.categorical)
    return replace(found, settings=settings) if found else found
