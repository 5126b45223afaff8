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
from bugsda.data import Study, Table
from bugsda.data.table import mapped
from bugsda.draws import Draws
from bugsda.errors import InputError, suggestion
from bugsda.formulas.columns import (
    Factor,
    Grouping,
    Value,
    complete_column,
    level_index,
    level_name,
    logical_columns,
    numbers_of,
    read_column,
)
from bugsda.formulas.design import INTERCEPT, Encoder, Frame
from bugsda.formulas.strata import read_groupings
from bugsda.formulas.syntax import COMPARISONS, Expr, Formula, Term, parse_formula
from bugsda.model.individuals import Individuals, read_individuals
from bugsda.model.nodes import Node

NAIVE, CAUGHT_EARLIER, CAUGHT_LAST = STATES = range(3)  # of an animal, on an occasion
BEHAVIOUR = {"caught_before": [0.0, 1.0, 1.0], "caught_last": [0.0, 0.0, 1.0]}
MAX_GRID = 60_000_000
DETECTION = "detection"  # among the linear predictors that take random effects


class DetectionNode:
    """Its nodes in `Draws`, under the names that run folders store."""

    P = "p"  # constant detection
    ALPHA = "alpha"  # the coefficients of logit(p)
    SIGMA_INDIVIDUAL = "sigma_individual"  # the SD of (1 | individual)
    CLASS_SHIFT = "class_shift"  # each latent class's intercept, less the first's
    CLASS_SHARE = "class_share"


@dataclass
class Detection:
    encoder: Encoder
    names: list[str]
    W: Array  # (rows, combinations, coefficients)
    offset: Array  # (rows, combinations)
    levels: Array  # (rows, groupings): positions among the random effects
    row: Array  # (strata, occasions, states); a spatial model splits the states by trap
    bases: list[Term]  # the first is empty, and equals 1
    basis: Array  # of each coefficient
    individuals: Individuals
    groupings: list[Grouping]
    logit_normal: bool  # whether the formula has (1 | individual)
    classes: int
    is_chance: bool  # whether it is the logit of a chance of capture

    @property
    def is_mixture(self) -> bool:
        """Whether animals differ by something latent: a class or a random effect."""
        return self.logit_normal or self.classes > 1

    @property
    def by_animal(self) -> bool:
        return self.is_mixture or bool(self.individuals)

    @property
    def behaviour(self) -> list[str]:
        """The words for a behavioural response that the formula uses."""
        return [word for word in BEHAVIOUR if word in self.encoder.formula.names()]

    @property
    def constant(self) -> bool:
        """The paper's p ~ U(0, 1), in place of a regression."""
        varies = self.is_mixture or self.groupings or self.encoder.formula.offsets
        return self.is_chance and self.names == [INTERCEPT] and not varies

    @cached_property
    def by_basis(self) -> Array:
        """(rows, combinations, bases, coefficients): the design, with each coefficient under its basis."""
        return self.W[:, :, None, :] * (self.basis == np.arange(len(self.bases))[:, None])

    def slopes(self, theta: Draws) -> Array:
        """(draws, rows, combinations, bases)."""
        slopes = np.tensordot(theta[DetectionNode.ALPHA], self.by_basis, (1, 3))
        slopes[..., 0] += self.offset
        if self.groupings:
            slopes[..., 0] += theta[Node.effects(DETECTION)][:, self.levels].sum(axis=-1)[..., None]
        return slopes

    def basis_values(self, x: Array) -> Array:
        """The bases, along the last axis, for continuous covariates along the last axis of `x`."""
        names = list(self.individuals.continuous)

        def frame(name: str, _: bool) -> Value:
            return self.individuals.natural(name, x[..., names.index(name)])

        values = np.ones((*x.shape[:-1], len(self.bases)))
        for m, term in enumerate(self.bases):
            for variable in term:
                values[..., m] *= self.encoder.numbers(variable, frame)
        return values

    def rows_of(self, y: Array, stratum: Array) -> Array:
        """(animals, occasions): the row that applies at each step of a history."""
        return self.row[stratum[:, None], np.arange(y.shape[1]), states_of(y)]


def states_of(y: Array) -> Array:
    hit = y == 1
    state = (np.cumsum(hit, axis=1) > hit).astype(np.int8)
    state[:, 1:] += hit[:, :-1]
    return state


class Columns:
    """The formula's columns on axes of stratum, occasion, state and combination."""

    words: tuple[str, ...] = (*BEHAVIOUR, "occasion")
    states, is_chance = len(STATES), True

    def __init__(
        self, study: Study, formula: Formula, individuals: IndividualsConfig, others: dict[str, Formula]
    ) -> None:
        """`others` are the animals' columns in other formulas."""
        self.study, self.formula = study, formula
        tables = {"strata": study.strata, "occasions": study.occasions, "traps": study.traps, "animals": study.animals}
        self.tables = {role: table for role, table in tables.items() if table is not None}
        self.source = {name: self._source(name) for name in formula.names()}
        own = {name: formula for name, source in self.source.items() if source == "animals"}
        self.individuals = read_individuals(study, formula, others | own, individuals)

    @classmethod
    def named(cls, config: Config) -> dict[str, str]:
        """As `Observation.columns`."""
        names = detection_formula(config).all_names()
        return {name: "detection" for name in names if name not in (*cls.words, "individual")}

    def _source(self, name: str) -> str:
        study = self.study
        if name in self.words:
            source = "word"
        else:
            homes = [role for role, table in self.tables.items() if table.find(name)]
            if not homes:
                known = [*self.words, *(column for table in self.tables.values() for column in table.columns)]
                raise self.formula.error(f"no data file has a column '{name}'. {suggestion(name, known, 'There are')}")
            source = homes[0]
            self._refuse_rivals(name, homes)
        if not study.has_order and source in ("word", "occasions"):
            raise self.formula.error(f"'{name}' needs capture histories, and {study.animals.name} has only counts.")
        return source

    def _refuse_rivals(self, name: str, homes: list[str]) -> None:
        """A column may be repeated in a finer table only if it says the same there."""
        study = self.study
        if homes[0] != "strata":
            return
        own = _spellings(study.strata, name)
        for role in homes[1:]:
            if role == "animals":
                table, stratum, rows = study.animals, study.stratum, np.arange(study.n)
            elif study.space and role == "traps":
                table, stratum = study.space.traps, np.nonzero(study.space.row >= 0)[0]
                rows = study.space.row[study.space.row >= 0]
            else:
                assert study.occasions is not None and study.occasion_row is not None
                table, stratum, rows = study.occasions, np.nonzero(study.sampled)[0], study.occasion_row[study.sampled]
            if (_spellings(table, name)[rows] != own[stratum]).any():
                raise self.formula.error(
                    f"{study.strata.name} and {table.name} both have '{name}', with different values. Rename one."
                )

    def __call__(self, name: str, as_factor: bool) -> Value:
        study, source = self.study, self.source[name]
        if name in BEHAVIOUR:
            return np.array(BEHAVIOUR[name]).reshape(1, 1, -1, 1)
        if name == "occasion":
            codes = np.where(study.sampled.any(axis=0), np.arange(study.K), np.nan)
            return Factor(codes.reshape(1, -1, 1, 1), [str(k + 1) for k in range(study.K)])
        if source == "strata":
            return complete_column(study.strata, study.strata.need(name, ""), as_factor)[:, None, None, None]
        if source == "animals":
            return self.individuals.combination_value(name, as_factor)[None, None, None, :]
        table, rows = study.occasions, study.occasion_row
        assert table is not None and rows is not None
        column = table.need(name, "")
        complete_column(table.take(np.unique(rows[rows >= 0])), column, as_factor)
        value = read_column(table, column, as_factor)
        if ((rows == rows.max(axis=0)) | (rows < 0)).all():
            rows = rows.max(axis=0, keepdims=True)
        cells = np.append(numbers_of(value), np.nan)[rows][:, :, None, None]
        return Factor(cells, value.levels) if isinstance(value, Factor) else cells

    def random_effects(self, encoder: Encoder, groups: list[tuple[str, ...]]) -> tuple[list[Grouping], Array]:
        """The groupings, and their effects' positions on axes of stratum, occasion and grouping."""
        groupings = read_groupings(self.study.strata, self.study.labels, encoder, groups)
        return groupings, level_index(groupings, self.study.S)[: self.study.S if groupings else 1, None]

    def prepare(self, encoder: Encoder) -> frozenset[Expr]:
        """Has the encoder learn the individual covariates' scalings. Returns the continuous ones' variables."""
        held = set()
        for variable in self.formula.variables() + self.formula.offsets:
            names = variable.names()
            continuous = [name for name in names if name in self.individuals.continuous]
            if continuous and (continuous != names or variable in self.formula.offsets):
                raise self.formula.error(f"'{continuous[0]}' can be combined only by an interaction, as in a:b.")
            if continuous and any(node.kind in COMPARISONS for node in variable.walk()):
                raise self.formula.error(f"'{variable}' cuts a continuous covariate. Make the classes a column.")
            if names and all(self.source[name] == "animals" for name in names):
                values = numbers_of(encoder.value(variable, self.individuals.value))
                known = np.all([np.isfinite(numbers_of(self.individuals.value(n, False))) for n in names], axis=0)
                column = self.study.animals.need(names[0], "")
                self.study.animals.refuse(known & ~np.isfinite(values), column, f"gives {variable} no finite value.")
            if continuous:
                held.add(variable)
        return frozenset(held)


def detection_formula(config: Config) -> Formula:
    return parse_formula(config.detection.formula, "detection.formula")


def build_detection(grid: Columns, classes: int, coding: type[Encoder]) -> Detection:
    study, formula = grid.study, grid.formula
    if classes > 1 and not formula.intercept:
        raise formula.error("detection.classes gives each class an intercept, so keep the intercept.")
    columns = [*(name for name, source in grid.source.items() if source != "word"), *grid.individuals.categorical]
    encoder = coding(formula, logical_columns(columns, *grid.tables.values()))
    held = grid.prepare(encoder)
    groupings, level = grid.random_effects(encoder, [group for group in formula.groups if group != ("individual",)])
    shape = np.broadcast_shapes(
        (*level.shape[:2], 1, len(grid.individuals.combinations)),
        *(numbers_of(encoder.value(v, grid)).shape for v in formula.variables() + formula.offsets if v not in held),
    )
    used = study.sampled.any(axis=tuple(axis for axis in (0, 1) if shape[axis] == 1), keepdims=True)
    for variable, cells in encoder.undefined(grid, shape, held).items():
        for s, k in np.argwhere(cells.any(axis=(2, 3)) & used)[:1]:
            raise formula.error(f"{variable} has no finite value in stratum '{study.labels[s]}', occasion {k + 1}.")
    if np.prod(shape) * len(encoder.matrix(_corner(grid), (1, 1, 1, 1), held)[0]) > MAX_GRID:
        raise InputError(f"{formula.key} has too many coefficients for this many strata and occasions. Simplify it.")
    names, W, terms = encoder.matrix(grid, shape, held)
    W = np.nan_to_num(W, posinf=0, neginf=0).reshape(-1, *W.shape[3:])
    offset = np.nan_to_num(encoder.offset(grid, shape), posinf=0, neginf=0).reshape(len(W), -1)
    levels = np.broadcast_to(level[:, :, None], (*shape[:3], len(groupings))).reshape(len(W), len(groupings))
    first, row = distinct_rows(W, offset, levels)
    bases = list(dict.fromkeys([(), *terms]))
    return Detection(
        encoder,
        names,
        W[first],
        offset[first],
        levels[first],
        np.broadcast_to(row.reshape(shape[:3]), (study.S, study.K, grid.states)),
        bases,
        np.array([bases.index(term) for term in terms]),
        grid.individuals,
        groupings,
        ("individual",) in formula.groups,
        classes,
        grid.is_chance,
    )


def _corner(grid: Columns) -> Frame:
    """The grid's first cell alone, which is enough to count the coefficients."""
    return lambda name, as_factor: grid(name, as_factor)[:1, :1, :1, :1]


def _spellings(table: Table, name: str) -> Array:
    return mapped(table.columns[table.need(name, "")], level_name)
