"""The regression on detection.

The design W has a row for each distinct mix of a stratum, an occasion and whether the animal was caught before. It
depends on the animal's combination of categories too. A column with a continuous individual covariate is that design
times a basis, a function of the covariate: logit(p) = sum over bases of slope[row, combination] * basis(x).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.config.schema import Config, IndividualsConfig
from bugsda.data import Study
from bugsda.draws import Draws
from bugsda.errors import InputError
from bugsda.formulas.columns import (
    Factor,
    Grouping,
    Value,
    complete_column,
    level_index,
    logical_columns,
    numbers_of,
)
from bugsda.formulas.design import INTERCEPT, Encoder
from bugsda.formulas.strata import read_groupings
from bugsda.formulas.syntax import Formula, Term, parse_formula
from bugsda.formulas.tree import COMPARISONS, Expr
from bugsda.model.individuals import Individuals, read_individuals
from bugsda.model.nodes import Node
from bugsda.observation.histories.sources import home_of, occasion_values

NAIVE, CAUGHT_EARLIER, CAUGHT_LAST = STATES = range(3)  # of an animal, on an occasion
BEHAVIOUR = {"caught_before": [0.0, 1.0, 1.0], "caught_last": [0.0, 0.0, 1.0]}  # each word's value in each state
MAX_GRID = 60_000_000  # numbers in the design, before its alike rows are merged
DETECTION = "detection"  # among the linear predictors that take random effects
INDIVIDUAL = ("individual",)  # the group of (1 | individual)


class DetectionNode:
    """The regression's nodes in `Draws`, under the names that run folders store."""

    P = "p"  # constant detection
    ALPHA = "alpha"  # the coefficients of logit(p)
    SIGMA_INDIVIDUAL = "sigma_individual"  # the SD of (1 | individual)
    CLASS_SHIFT = "class_shift"  # each latent class's intercept, less the first's
    CLASS_SHARE = "class_share"


@dataclass
class Detection:
    """The design of the regression on detection, and what else its formula asks for."""

    encoder: Encoder
    names: list[str]  # of the coefficients
    W: Array  # (rows, combinations, coefficients)
    offset: Array  # (rows, combinations)
    levels: Array  # (rows, groupings): positions among the random effects
    row: Array  # (strata, occasions, states); a spatial model splits the states by trap
    bases: list[Term]  # the first is empty, and equals 1
    basis: Array  # (coefficients,): which of the bases each multiplies
    individuals: Individuals
    groupings: list[Grouping]
    logit_normal: bool  # whether the formula has (1 | individual)
    classes: int
    is_chance: bool  # whether it is the logit of a chance of capture

    @property
    def has_heterogeneity(self) -> bool:
        """Whether there is individual heterogeneity: latent classes, or (1 | individual)."""
        return self.logit_normal or self.classes > 1

    @property
    def by_animal(self) -> bool:
        """Whether animals differ, by heterogeneity or by covariates of their own."""
        return self.has_heterogeneity or bool(self.individuals)

    @property
    def behaviour(self) -> list[str]:
        """The words for a behavioural response that the formula uses."""
        return [word for word in BEHAVIOUR if word in self.encoder.formula.names()]

    @property
    def constant(self) -> bool:
        """Whether the paper's p ~ U(0, 1) takes the place of a regression."""
        varies = self.has_heterogeneity or self.groupings or self.encoder.formula.offsets
        return self.is_chance and self.names == [INTERCEPT] and not varies

    @cached_property
    def by_basis(self) -> Array:
        """The design as (rows, combinations, bases, coefficients), with each coefficient under its basis."""
        return self.W[:, :, None, :] * (self.basis == np.arange(len(self.bases))[:, None])

    def slopes(self, theta: Draws) -> Array:
        """Return (draws, rows, combinations, bases): the slopes. The first has the offset and the random effects."""
        slopes = np.tensordot(theta[DetectionNode.ALPHA], self.by_basis, (1, 3))
        slopes[..., 0] += self.offset
        if self.groupings:
            slopes[..., 0] += theta[Node.effects(DETECTION)][:, self.levels].sum(axis=-1)[..., None]
        return slopes

    def basis_values(self, x: Array) -> Array:
        """Return (..., bases): their values, where `x` is (..., continuous covariates)."""
        names = list(self.individuals.continuous)

        def frame(name: str, _: bool) -> Value:
            return self.individuals.natural(name, x[..., names.index(name)])

        values = np.ones((*x.shape[:-1], len(self.bases)))
        for m, term in enumerate(self.bases):
            for variable in term:
                values[..., m] *= self.encoder.numbers(variable, frame)
        return values

    def rows_of(self, y: Array, stratum: Array) -> Array:
        """Return (animals, occasions): the row that applies at each step of a history."""
        return self.row[stratum[:, None], np.arange(y.shape[1]), states_of(y)]


def states_of(y: Array) -> Array:
    """Return (animals, occasions): the state that each animal's earlier captures put it in."""
    hit = y == 1
    state = (np.cumsum(hit, axis=1) > hit).astype(np.int8)  # NAIVE or CAUGHT_EARLIER
    state[:, 1:] += hit[:, :-1]  # one more makes CAUGHT_LAST
    return state


def detection_formula(config: Config) -> Formula:
    return parse_formula(config.detection.formula, "detection.formula")


class Columns:
    """The formula's columns, as a `Frame`: each broadcasts to (strata, occasions, states, combinations)."""

    words: tuple[str, ...] = (*BEHAVIOUR, "occasion")  # the names that need no column in a file
    states = len(STATES)
    is_chance = True

    def __init__(
        self, study: Study, formula: Formula, individuals: IndividualsConfig, others: dict[str, Formula]
    ) -> None:
        """`others` are the animals' columns in other formulas."""
        self.study = study
        self.formula = formula
        tables = {"strata": study.strata, "occasions": study.occasions, "traps": study.traps, "animals": study.animals}
        self.tables = {role: table for role, table in tables.items() if table is not None}
        self.source = {name: self._source(name) for name in formula.names()}
        own = {name: formula for name, source in self.source.items() if source == "animals"}
        self.individuals = read_individuals(study, formula, others | own, individuals)

    @classmethod
    def named(cls, config: Config) -> dict[str, str]:
        """Return the files' columns that the formula names, as `Observation.columns` does."""
        names = detection_formula(config).all_names()
        return {name: "detection" for name in names if name not in (*cls.words, *INDIVIDUAL)}

    def _source(self, name: str) -> str:
        """Return "word", or else the role of the table that gives this column."""
        study = self.study
        source = "word" if name in self.words else home_of(name, study, self.formula, self.tables, self.words)
        if not study.has_order and source in ("word", "occasions"):
            raise self.formula.error(f"'{name}' needs capture histories, and {study.animals.name} has only counts.")
        return source

    def __call__(self, name: str, as_factor: bool) -> Value:
        study = self.study
        source = self.source[name]
        if name in BEHAVIOUR:
            return np.array(BEHAVIOUR[name]).reshape(1, 1, -1, 1)
        if name == "occasion":
            codes = np.where(study.sampled.any(axis=0), np.arange(study.K), np.nan)
            return Factor(codes.reshape(1, -1, 1, 1), [str(k + 1) for k in range(study.K)])
        if source == "strata":
            return complete_column(study.strata, study.strata.need(name, ""), as_factor)[:, None, None, None]
        if source == "animals":
            return self.individuals.combination_value(name, as_factor)[None, None, None, :]
        return occasion_values(study, name, as_factor)[:, :, None, None]

    def random_effects(self, encoder: Encoder, groups: list[tuple[str, ...]]) -> tuple[list[Grouping], Array]:
        """Return the groupings, and their effects' positions, which broadcast to (strata, occasions, groupings)."""
        groupings = read_groupings(self.study.strata, self.study.labels, encoder, groups)
        if not groupings:
            return [], np.zeros((1, 1, 0), int)
        return groupings, level_index(groupings, self.study.S)[:, None]

    def prepare(self, encoder: Encoder) -> frozenset[Expr]:
        """Have the encoder learn the individual covariates' scalings, and return the continuous ones' variables."""
        held = set()
        for variable in self.formula.variables() + self.formula.offsets:
            names = variable.names()
            if any(name in self.individuals.continuous for name in names):
                self._check_continuous(variable)
                held.add(variable)
            if names and all(self.source[name] == "animals" for name in names):
                self._learn_from_animals(variable, encoder)
        return frozenset(held)

    def _check_continuous(self, variable: Expr) -> None:
        """Refuse a variable that has a continuous individual covariate but cannot be a basis."""
        names = variable.names()
        continuous = [name for name in names if name in self.individuals.continuous]
        if continuous != names or variable in self.formula.offsets:
            raise self.formula.error(f"'{continuous[0]}' can be combined only by an interaction, as in a:b.")
        if any(node.kind in COMPARISONS for node in variable.walk()):
            raise self.formula.error(f"'{variable}' cuts a continuous covariate. Make the classes a column.")

    def _learn_from_animals(self, variable: Expr, encoder: Encoder) -> None:
        """Evaluate a variable for the animals caught, which fixes its scaling, and refuse it where it is not finite."""
        animals = self.study.animals
        names = variable.names()
        values = numbers_of(encoder.value(variable, self.individuals.value))
        recorded = np.all([np.isfinite(numbers_of(self.individuals.value(name, False))) for name in names], axis=0)
        column = animals.need(names[0], "")
        animals.refuse(recorded & ~np.isfinite(values), column, f"gives {variable} no finite value.")


def build_detection(columns: Columns, classes: int, coding: type[Encoder]) -> Detection:
    """Evaluate the formula on every stratum, occasion, state and combination, and keep the distinct rows."""
    study = columns.study
    formula = columns.formula
    if classes > 1 and not formula.intercept:
        raise formula.error("detection.classes gives each class an intercept, so keep the intercept.")
    in_files = [name for name, source in columns.source.items() if source != "word"]
    logical = logical_columns([*in_files, *columns.individuals.categorical], *columns.tables.values())
    encoder = coding(formula, logical)
    held = columns.prepare(encoder)  # these count as 1 in W, and make the bases
    groupings, level = columns.random_effects(encoder, [group for group in formula.groups if group != INDIVIDUAL])

    # The grid has length 1 along any axis that nothing varies by.
    variables = [variable for variable in formula.variables() + formula.offsets if variable not in held]
    shapes = [numbers_of(encoder.value(variable, columns)).shape for variable in variables]
    shape = np.broadcast_shapes((*level.shape[:2], 1, len(columns.individuals.combinations)), *shapes)
    _refuse_undefined(columns, encoder, shape, held)
    _refuse_too_large(columns, encoder, shape, held)

    row_shape = shape[:3]  # strata, occasions and states
    names, W, basis_of_column = encoder.matrix(columns, shape, held)
    W = np.nan_to_num(W, posinf=0, neginf=0).reshape(-1, *W.shape[3:])
    offset = np.nan_to_num(encoder.offset(columns, shape), posinf=0, neginf=0).reshape(len(W), -1)
    levels = np.broadcast_to(level[:, :, None], (*row_shape, len(groupings))).reshape(len(W), len(groupings))
    rows = distinct_rows(W, offset, levels)
    bases = list(dict.fromkeys([(), *basis_of_column]))
    return Detection(
        encoder=encoder,
        names=names,
        W=W[rows.first],
        offset=offset[rows.first],
        levels=levels[rows.first],
        row=np.broadcast_to(rows.which.reshape(row_shape), (study.S, study.K, columns.states)),
        bases=bases,
        basis=np.array([bases.index(term) for term in basis_of_column]),
        individuals=columns.individuals,
        groupings=groupings,
        logit_normal=INDIVIDUAL in formula.groups,
        classes=classes,
        is_chance=columns.is_chance,
    )


def _refuse_undefined(columns: Columns, encoder: Encoder, shape: tuple[int, ...], held: frozenset[Expr]) -> None:
    """Refuse a variable that is not finite on an occasion that was sampled."""
    study = columns.study
    constant_axes = tuple(axis for axis in (0, 1) if shape[axis] == 1)
    sampled = study.sampled.any(axis=constant_axes, keepdims=True)
    for variable, is_undefined in encoder.undefined(columns, shape, held).items():
        faults = np.argwhere(is_undefined.any(axis=(2, 3)) & sampled)
        if len(faults):
            s, k = faults[0]
            where = f"stratum '{study.labels[s]}', occasion {k + 1}"
            raise columns.formula.error(f"{variable} has no finite value in {where}.")


def _refuse_too_large(columns: Columns, encoder: Encoder, shape: tuple[int, ...], held: frozenset[Expr]) -> None:
    def first_corner(name: str, as_factor: bool) -> Value:
        """Return a column's first value alone, which is enough to count the coefficients."""
        return columns(name, as_factor)[:1, :1, :1, :1]

    names, _, _ = encoder.matrix(first_corner, (1, 1, 1, 1), held)
    if np.prod(shape) * len(names) > MAX_GRID:
        key = columns.formula.key
        raise InputError(f"{key} has too many coefficients for this many strata and occasions. Simplify it.")
