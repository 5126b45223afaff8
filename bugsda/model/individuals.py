"""Individual covariates, and their distribution in the population.

The categorical ones make up a profile, with a share for each. Given the profile, each continuous one is
normal, or lognormal if the formula takes its log or root, about a mean that the categories shift.
"""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, Draws
from bugsda.data import Study
from bugsda.errors import InputError, as_yaml
from bugsda.model.columns import Factor, Value, numbers_of, read_column
from bugsda.model.formula import Formula

MAX_PROFILES = 64
MAX_CONTINUOUS = 6


@dataclass
class Individuals:
    animals: int
    categorical: dict[str, Factor] = field(default_factory=dict)
    continuous: dict[str, Array] = field(default_factory=dict)  # on the scale where it is normal
    logged: set[str] = field(default_factory=set)
    indicators: set[str] = field(default_factory=set)  # categorical, but a number in the formula

    def __bool__(self) -> bool:
        return bool(self.categorical or self.continuous)

    @cached_property
    def profiles(self) -> Array:
        """(profiles, categorical covariates): the level of each."""
        levels = [range(len(factor.levels)) for factor in self.categorical.values()]
        return np.array(list(itertools.product(*levels)), int)

    @cached_property
    def allowed(self) -> Array:
        """(animals, profiles): those that agree with what was recorded."""
        fits = np.ones((self.animals, len(self.profiles)), bool)
        for factor, level in zip(self.categorical.values(), self.profiles.T, strict=True):
            fits &= np.isnan(factor.codes)[:, None] | (factor.codes[:, None] == level)
        return fits

    @cached_property
    def x(self) -> Array:
        """(animals, continuous covariates), NaN where missing."""
        return np.array(list(self.continuous.values())).reshape(len(self.continuous), self.animals).T

    @cached_property
    def marks(self) -> dict[str, Array]:
        """For each level, such as sex=m, the profiles that have it."""
        return {
            f"{name}={level}": 1.0 * (codes == code)
            for (name, factor), codes in zip(self.categorical.items(), self.profiles.T, strict=True)
            for code, level in enumerate(factor.levels)
        }

    @cached_property
    def shifts(self) -> list[str]:
        return [f"{name}={level}" for name, factor in self.categorical.items() for level in factor.levels[1:]]

    @cached_property
    def mean_design(self) -> Array:
        return np.column_stack([np.ones(len(self.profiles)), *(self.marks[shift] for shift in self.shifts)])

    @property
    def x_labels(self) -> list[str]:
        return [f"log({name})" if name in self.logged else name for name in self.continuous]

    def means(self, theta: Draws) -> Array:
        """(draws, profiles, continuous covariates)."""
        coefficients = theta["x_mean"].reshape(len(theta["x_mean"]), len(self.continuous), -1)
        return (coefficients @ self.mean_design.T).transpose(0, 2, 1)

    def value(self, name: str, as_factor: bool, factor: Factor | None = None) -> Value:
        """A covariate as the formula sees it, for the caught animals or for the levels in `factor`."""
        if name in self.continuous:
            return self.natural(name, self.continuous[name])
        factor = factor or self.categorical[name]
        if as_factor or name not in self.indicators:
            return factor
        return np.array([*map(float, factor.levels), np.nan])[np.nan_to_num(factor.codes, nan=-1).astype(int)]

    def profile_value(self, name: str, as_factor: bool) -> Value:
        codes = self.profiles[:, list(self.categorical).index(name)].astype(float)
        return self.value(name, as_factor, Factor(codes, self.categorical[name].levels))

    def natural(self, name: str, x: Array) -> Array:
        return np.exp(x) if name in self.logged else x


def _animal_values(study: Study, name: str, as_factor: bool) -> Value:
    """Each animal's value. In a log of captures, that is the one value its rows give."""
    table = study.records or study.animals
    column = table.need(name, "detection.formula")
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
        "One that changes by occasion goes in the occasions table.",
    )
    return Factor(first, value.levels) if isinstance(value, Factor) else first


def read_individuals(study: Study, formula: Formula, names: list[str]) -> Individuals:
    nodes = [node for variable in formula.variables() for node in variable.walk()]
    factors = {name for node in nodes if node.is_call("factor", "relevel") for name in node.names()}
    positive = {name for node in nodes if node.is_call("log", "log10", "sqrt") for name in node.names()}
    found = Individuals(study.n)
    for name in names:
        value = _animal_values(study, name, name in factors)
        known = numbers_of(value)[np.isfinite(numbers_of(value))]
        if len(set(known)) < 2:
            raise formula.error(f"'{name}' does not vary among the animals in {study.animals.name}. Leave it out.")
        if not isinstance(value, Factor) and len(set(known)) == 2:
            found.indicators.add(name)
            value = _animal_values(study, name, True)
        if isinstance(value, Factor):
            found.categorical[name] = value
        elif name in positive:
            complaint = "is not positive, and its log or root is modelled as lognormal. Change the term."
            study.animals.refuse(value <= 0, study.animals.need(name, formula.key), complaint)
            found.logged.add(name)
            found.continuous[name] = np.log(value)
        else:
            found.continuous[name] = value
    if np.prod([float(len(f.levels)) for f in found.categorical.values()]) > MAX_PROFILES:
        raise formula.error(f"the individual categories make over {MAX_PROFILES} combinations. Merge some levels.")
    if len(found.continuous) > MAX_CONTINUOUS:
        raise InputError(f"{formula.key} has over {MAX_CONTINUOUS} continuous individual covariates. Use fewer.")
    return found
