"""Reading the individual covariates, and deciding whether each is categorical, normal or lognormal."""

import math
import re
from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.config.schema import IndividualsConfig
from bugsda.data import Study
from bugsda.errors import InputError, as_yaml
from bugsda.formulas.columns import Factor, Value, numbers_of, read_column
from bugsda.formulas.syntax import Formula
from bugsda.model.individuals.distribution import Individuals
from bugsda.model.settings import read_settings

MAX_COMBINATIONS = 64
MAX_CONTINUOUS = 6


def read_individuals(
    study: Study, formula: Formula, homes: dict[str, Formula], config: IndividualsConfig
) -> Individuals:
    """Return the individual covariates that the observation model's formulas or the config name.

    `homes` has the animals' columns that those formulas use, each with its formula. `formula` is detection's.
    """
    individuals = _Reader(study, formula, homes, config).read()
    if math.prod(len(factor.levels) for factor in individuals.categorical.values()) > MAX_COMBINATIONS:
        raise formula.error(f"the individual categories make over {MAX_COMBINATIONS} combinations. Merge some levels.")
    if len(individuals.continuous) > MAX_CONTINUOUS:
        raise InputError(f"{formula.key} has over {MAX_CONTINUOUS} continuous individual covariates. Use fewer.")
    settings = read_settings(study, config.formula, individuals.categorical)
    if not individuals:  # individuals.formula has been checked, but has nothing to act on
        return individuals
    return replace(individuals, settings=settings)


def column_of(entry: str) -> str:
    """Return the column that an entry of individuals.covariates names.

    The entry is the column itself, or factor(column) for categories that are numbers.
    """
    return re.sub(r"^factor\((.+)\)$", r"\1", entry)


class _Reader:
    """Reads each covariate as the formulas and the config ask for it."""

    def __init__(self, study: Study, formula: Formula, homes: dict[str, Formula], config: IndividualsConfig) -> None:
        self.study = study
        self.formula = formula
        self.homes = homes
        columns = [column_of(entry) for entry in config.covariates]
        self.listed = _spelt_as_known(study, "individuals.covariates", columns, known=list(homes))
        self.lognormal = _spelt_as_known(study, "individuals.lognormal", config.lognormal, known=[*self.listed, *homes])
        self.listed_as_factor = {
            name for name, entry in zip(self.listed, config.covariates, strict=True) if entry != column_of(entry)
        }
        self.used_as_factor = _arguments_of(homes, "factor", "relevel")
        self.used_as_positive = _arguments_of(homes, "log", "log10", "sqrt")

    def read(self) -> Individuals:
        """Return the covariates, with all the strata as one setting."""
        individuals = Individuals(self.study.n, read_settings(self.study, "1", []))
        for name in dict.fromkeys([*self.homes, *self.listed, *self.lognormal]):
            self._add(individuals, name)
        return individuals

    def _add(self, individuals: Individuals, name: str) -> None:
        value = _animal_values(self.study, name, as_factor=name in self.used_as_factor)
        numbers = numbers_of(value)
        distinct = len(set(numbers[np.isfinite(numbers)]))
        if distinct < 2:
            raise self._does_not_vary(name)
        if not isinstance(value, Factor) and (distinct == 2 or name in self.listed_as_factor):
            individuals.indicators.add(name)
            value = _animal_values(self.study, name, as_factor=True)

        if isinstance(value, Factor):
            if name in self.lognormal:
                raise InputError(f"individuals.lognormal: '{name}' holds categories. List it under covariates instead.")
            individuals.categorical[name] = value
        elif name in self.lognormal or name in self.used_as_positive:
            self._refuse_unless_positive(name, value)
            individuals.logged.add(name)
            individuals.continuous[name] = np.log(value)
        else:
            individuals.continuous[name] = value

    def _does_not_vary(self, name: str) -> InputError:
        complaint = f"'{name}' does not vary among the animals in {self.study.animals.name}. Leave it out."
        if name in self.homes:
            return self.homes[name].error(complaint)
        return InputError(f"individuals.covariates: {complaint}")

    def _refuse_unless_positive(self, name: str, values: Array) -> None:
        if name in self.lognormal:
            complaint = "is not positive, as individuals.lognormal needs. If it was not measured, write NA."
        else:
            complaint = "is not positive, and its log or root is modelled as lognormal. Change the term."
        animals = self.study.animals
        animals.refuse(values <= 0, animals.need(name, self.formula.key), complaint)


def _spelt_as_known(study: Study, key: str, listed: list[str], known: list[str]) -> list[str]:
    """Return the covariates that a key of the config lists. One that is already `known` keeps that spelling."""
    for name in listed:
        if study.strata.find(name) or (study.occasions and study.occasions.find(name)):
            raise InputError(f"{key}: '{name}' describes the strata or occasions, not the animals. Leave it out.")
    spelling = {study.animals.find(name): name for name in known}  # by the column
    return [spelling.setdefault(study.animals.need(name, key), name) for name in listed]


def _arguments_of(homes: dict[str, Formula], *functions: str) -> set[str]:
    """Return the columns that stand within a call of one of these functions, in any of the formulas."""
    columns = set()
    variables = [variable for formula in homes.values() for variable in formula.variables()]
    for variable in variables:
        for part in variable.walk():
            if part.is_call(*functions):
                columns.update(part.names())
    return columns


def _animal_values(study: Study, name: str, as_factor: bool) -> Value:
    """Return each animal's value. In a log of captures, that is the one value that its rows give."""
    table = study.records or study.animals
    column = table.need(name, "an individual covariate")
    value = read_column(table, column, as_factor)
    animal = study.record_animal  # of each row of a log
    if animal is None:
        return value

    cells = numbers_of(value)
    is_given = np.isfinite(cells)
    backwards = np.flatnonzero(is_given)[::-1]  # so that an animal's first value is the last to be written
    first = np.full(study.n, np.nan)
    first[animal[backwards]] = cells[backwards]

    rule = "majority" if isinstance(value, Factor) else "mean"
    complaint = (
        "differs from this animal's earlier value. An individual covariate needs one value for each animal: set "
        f"data.per_animal: {{{as_yaml(column)}: {rule}}}, or first. "
        "One that changes by occasion goes in the occasions table."
    )
    if study.space:
        complaint += " A trap's goes in data.traps."
    table.refuse(is_given & (cells != first[animal]), column, complaint)
    return Factor(first, value.levels) if isinstance(value, Factor) else first
