"""Animals that were trapped in a simulation, and the files that would record them and their design."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bugsda.arrays import Array, draw_category, expit
from bugsda.data import Study, Table
from bugsda.data.study import NOT_AT_RISK
from bugsda.data.table import is_missing, mapped, to_number
from bugsda.draws import Draws
from bugsda.formulas.columns import level_name, logical_columns
from bugsda.model import Description
from bugsda.model.nodes import Node
from bugsda.observation.histories.detection import Detection, DetectionNode


@dataclass
class Population:
    draw: Array  # of each animal
    stratum: Array
    combination: Array
    x: Array
    y: Array

    @classmethod
    def of(cls, study: Study) -> "Population":
        """The study's own animals, as one draw. Their covariates are in `Individuals`."""
        return cls(np.zeros(study.n, int), study.stratum, np.zeros(0, int), np.zeros(0), study.y)


def loss_on_capture(study: Study) -> float:
    """The share of the study's captures, of those with an occasion left, that ended in removal."""
    more = np.cumsum(study.sampled[:, ::-1], axis=1)[:, ::-1] > 1
    return float(study.removed.sum() / max(((study.y == 1) & more[study.stratum]).sum(), 1))


def _written(cell: str, logical: bool) -> str:
    if is_missing(cell):
        return "NA"
    return ("TRUE" if to_number(cell) else "FALSE") if logical else level_name(cell)


def copied(table: Table, rows: Array, leave_out: Iterable[str]) -> dict[str, Array]:
    skipped = {name.casefold() for name in leave_out}
    logical = logical_columns(list(table.columns), table)
    return {
        name: mapped(cells[rows], partial(_written, logical=name in logical))
        for name, cells in table.columns.items()
        if name.casefold() not in skipped
    }


def new_animals(theta: Draws) -> tuple[Array, Array]:
    """The draw and the stratum of each draw's N[s] animals."""
    N = theta[Node.N_STRATUM]
    return np.divmod(np.repeat(np.arange(N.size), N.ravel()), N.shape[1])


class Catchable:
    """New animals with their traits, each in its draw and stratum."""

    def __init__(
        self, detection: Detection, theta: Draws, draw: Array, stratum: Array, rng: np.random.Generator
    ) -> None:
        self.draw, (self.combination, self.x) = draw, detection.individuals.draw(theta, draw, stratum, rng)
        self.deviation = np.zeros(len(draw))
        if detection.logit_normal:
            self.deviation += theta[DetectionNode.SIGMA_INDIVIDUAL][draw, 0] * rng.standard_normal(len(draw))
        if detection.classes > 1:
            latent = draw_category(theta[DetectionNode.CLASS_SHARE][draw], rng)
            self.deviation += theta[DetectionNode.CLASS_SHIFT][draw, latent]
        self.slopes, self.bases = detection.slopes(theta), detection.basis_values(self.x)
        self.plain = None if detection.by_animal else expit(self.slopes[:, :, 0, 0])

    def chance(self, row: Array) -> Array:
        """Of capture, for each on its row of the detection design."""
        if self.plain is not None:
            return self.plain[self.draw, row]
        return expit((self.slopes[self.draw, row, self.combination] * self.bases).sum(axis=1) + self.deviation)


def covariate_columns(detection: Detection, population: Population, animals: Array) -> dict[str, Array]:
    individuals, columns = detection.individuals, {}
    for (name, factor), codes in zip(individuals.categorical.items(), individuals.combinations.T, strict=True):
        levels = [_written(level, name in detection.encoder.logical) for level in factor.levels]
        columns[name] = np.array(levels)[codes[population.combination[animals]]]
    for name, x in zip(individuals.continuous, population.x[animals].T, strict=True):
        columns[name] = individuals.natural(name, x)
    return columns


def history_table(study: Study, detection: Detection, population: Population) -> pd.DataFrame:
    """The animals caught, in the wide layout."""
    caught = np.flatnonzero((population.y == 1).any(axis=1))
    y = np.where(population.y[caught] == NOT_AT_RISK, "NA", population.y[caught].astype(str))
    columns = {"id": np.arange(len(caught)) + 1, "stratum": np.array(study.labels)[population.stratum[caught]]}
    columns |= {f"y{k + 1}": y[:, k] for k in range(study.K)} | covariate_columns(detection, population, caught)
    return pd.DataFrame(columns)


def design_tables(model: Description) -> dict[str, pd.DataFrame]:
    study = model.study
    own = copied(study.strata, np.arange(study.S), ["stratum", "n_occasions", *model.individuals.names])
    design = {"strata": {"stratum": study.labels, **own, "n_occasions": study.sampled.sum(axis=1)}}
    s, k = np.nonzero(study.sampled)
    if study.occasions is not None or (np.diff(1 * study.sampled, axis=1) > 0).any():
        design["occasions"] = {"stratum": np.array(study.labels)[s], "occasion": k + 1}
    if study.occasions is not None and study.occasion_row is not None:
        keys = ["stratum", "occasion", *model.config.data.stratum]
        design["occasions"] |= copied(study.occasions, study.occasion_row[s, k], keys)
    return {role: pd.DataFrame(columns) for role, columns in design.items()}
