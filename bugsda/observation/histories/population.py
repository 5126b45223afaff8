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
    """The animals of one or several draws, caught or not, end to end."""

    draw: Array  # (animals,)
    stratum: Array  # (animals,)
    combination: Array  # (animals,)
    x: Array  # (animals, continuous covariates)
    y: Array  # (animals, occasions)

    @classmethod
    def of(cls, study: Study) -> "Population":
        """Return the study's own animals, as one draw. Their covariates are in `Individuals`, and not here."""
        return cls(np.zeros(study.n, int), study.stratum, combination=np.zeros(0, int), x=np.zeros(0), y=study.y)


def loss_on_capture(study: Study) -> float:
    """Return the share of the study's captures, of those with an occasion left, that ended in removal."""
    has_later_occasion = np.cumsum(study.sampled[:, ::-1], axis=1)[:, ::-1] > 1
    captures = ((study.y == 1) & has_later_occasion[study.stratum]).sum()
    return float(study.removed.sum() / max(captures, 1))


def new_animals(theta: Draws) -> tuple[Array, Array]:
    """Return the draw and the stratum of each of the N[s] animals of every draw."""
    N = theta[Node.N_STRATUM]
    draw, stratum = np.indices(N.shape)
    return np.repeat(draw, N.ravel()), np.repeat(stratum, N.ravel())


class Catchable:
    """New animals, each in its draw and stratum, with covariates and an individual effect drawn for it."""

    def __init__(
        self, detection: Detection, theta: Draws, draw: Array, stratum: Array, rng: np.random.Generator
    ) -> None:
        self.draw = draw
        self.combination, self.x = detection.individuals.draw(theta, draw, stratum, rng)
        self.individual_effect = np.zeros(len(draw))
        if detection.logit_normal:
            self.individual_effect += theta[DetectionNode.SIGMA_INDIVIDUAL][draw, 0] * rng.standard_normal(len(draw))
        if detection.classes > 1:
            latent_class = draw_category(theta[DetectionNode.CLASS_SHARE][draw], rng)
            self.individual_effect += theta[DetectionNode.CLASS_SHIFT][draw, latent_class]
        self.slopes = detection.slopes(theta)
        self.bases = detection.basis_values(self.x)
        self.shared_p = None if detection.by_animal else expit(self.slopes[:, :, 0, 0])  # (draws, rows)

    def chance(self, row: Array) -> Array:
        """Return each animal's chance of capture, given its row of the detection design."""
        if self.shared_p is not None:
            return self.shared_p[self.draw, row]
        logit = (self.slopes[self.draw, row, self.combination] * self.bases).sum(axis=1)
        return expit(logit + self.individual_effect)


def _written(text: str, logical: bool) -> str:
    """Return a table's value as the simulated files spell it."""
    if is_missing(text):
        return "NA"
    if logical:
        return "TRUE" if to_number(text) else "FALSE"
    return level_name(text)


def copied(table: Table, rows: Array, leave_out: Iterable[str]) -> dict[str, Array]:
    """Return the columns of these rows of a table, ready to be written, but for those named in `leave_out`."""
    skipped = {name.casefold() for name in leave_out}
    logical = logical_columns(list(table.columns), table)
    return {
        name: mapped(values[rows], partial(_written, logical=name in logical))
        for name, values in table.columns.items()
        if name.casefold() not in skipped
    }


def covariate_columns(detection: Detection, population: Population, animals: Array) -> dict[str, Array]:
    """Return the individual covariates of some of the animals, ready to be written."""
    individuals = detection.individuals
    columns = {}
    for (name, factor), codes in zip(individuals.categorical.items(), individuals.combinations.T, strict=True):
        levels = [_written(level, name in detection.encoder.logical) for level in factor.levels]
        columns[name] = np.array(levels)[codes[population.combination[animals]]]
    for name, x in zip(individuals.continuous, population.x[animals].T, strict=True):
        columns[name] = individuals.natural(name, x)
    return columns


def history_table(study: Study, detection: Detection, population: Population) -> pd.DataFrame:
    """Return the animals caught, in the wide layout."""
    caught = np.flatnonzero((population.y == 1).any(axis=1))
    y = np.where(population.y[caught] == NOT_AT_RISK, "NA", population.y[caught].astype(str))
    columns = {"id": np.arange(len(caught)) + 1, "stratum": np.array(study.labels)[population.stratum[caught]]}
    columns |= {f"y{k + 1}": y[:, k] for k in range(study.K)}
    return pd.DataFrame(columns | covariate_columns(detection, population, caught))


def design_tables(model: Description) -> dict[str, pd.DataFrame]:
    """Return the table of strata, and one of occasions if the study had one or a stratum skipped an occasion."""
    study = model.study
    covariates = copied(study.strata, np.arange(study.S), ["stratum", "n_occasions", *model.individuals.names])
    tables = {"strata": pd.DataFrame({"stratum": study.labels, **covariates, "n_occasions": study.sampled.sum(axis=1)})}

    skips_an_occasion = (np.diff(1 * study.sampled, axis=1) > 0).any()
    if study.occasions is None and not skips_an_occasion:
        return tables
    s, k = np.nonzero(study.sampled)
    occasions = {"stratum": np.array(study.labels)[s], "occasion": k + 1}
    if study.occasions is not None and study.occasion_row is not None:
        keys = ["stratum", "occasion", *model.config.data.stratum]
        occasions |= copied(study.occasions, study.occasion_row[s, k], keys)
    return tables | {"occasions": pd.DataFrame(occasions)}
