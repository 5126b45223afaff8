"""`predict`: abundance on strata that were not sampled, under other conditions, or in periods to come."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from bugsda.activity import step
from bugsda.arrays import Array
from bugsda.data import Table
from bugsda.data.formats.sheets import read_table
from bugsda.data.formats.source import Source
from bugsda.data.roles import key_from_row_names
from bugsda.data.strata import keys_of, label
from bugsda.draws import Draws
from bugsda.errors import InputError, listing, suggestion
from bugsda.files import frame_as_csv
from bugsda.formulas.strata import encode_strata
from bugsda.model.forecast import MAX_ABUNDANCE, Outlook, effects_for, refuse_absurd
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.observation import covariates_of
from bugsda.results.diagnostics import describe
from bugsda.results.level import has_level, without_ceiling
from bugsda.run import Run
from bugsda.seeds import Purpose, generator

MAX_ROWS = 10_000
MAX_AHEAD = 1000
UNSTABLE_SHARE = 0.12  # of the sum, in the top 1% of the draws
Rows: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_SHOWN = ("mean", "sd", "q2.5", "q50", "q97.5")


def _is_unstable(draws: Array) -> Array:
    """Whether the mean rests on a few extreme draws, and so changes with the seed."""
    ordered = np.sort(np.abs(draws), axis=0)
    return ordered[-max(1, len(ordered) // 100) :].sum(axis=0) > UNSTABLE_SHARE * ordered.sum(axis=0)


@dataclass
class Prediction:
    labels: list[str]
    expected: Array  # (draws, rows): the mean abundance of such a stratum
    realised: Array  # the number of animals on one of them
    warnings: list[str]
    individuals: pd.DataFrame | None = None  # abundance by category, and the covariates' means
    area: Array | None = None  # of each row, where the fit was of density
    periods: pd.DataFrame | None = None  # of an open model; see `Forecast` for its `expected` and `realised`

    @cached_property
    def unstable(self) -> Array:
        return _is_unstable(self.expected)

    @property
    def _compared(self) -> Array:
        return self.expected if self.area is None else self.expected / self.area

    @property
    def table(self) -> pd.DataFrame:
        columns: dict[str, object] = {"stratum": self.labels}
        kinds = {"expected": self.expected, "realised": self.realised}
        if self.area is not None:
            columns["area"], kinds = self.area, {"density": self._compared} | kinds
        for kind, draws in kinds.items():
            described = describe(draws)
            columns |= {f"{kind}_{name}": described[name] for name in _SHOWN}
        return pd.DataFrame(columns).assign(unstable_mean=self.unstable)

    def _row(self, name: str) -> int:
        if self.labels.count(name) == 1:
            return self.labels.index(name)
        if name.isdecimal() and 1 <= int(name) <= len(self.labels):
            return int(name) - 1
        raise InputError(f"--contrast: '{name}' is not one row's name or number. {suggestion(name, self.labels)}")

    def contrasts(self, *pairs: tuple[str, str]) -> pd.DataFrame:
        """Each pair's expected abundances or densities, the first over the second and the first less the second."""
        rows = []
        for pair in pairs:
            i, j = (self._row(str(name)) for name in pair)
            first, second = self._compared[:, [i, j]].T
            for kind, draws in (("ratio", first / second), ("difference", first - second)):
                described = {name: float(value) for name, value in describe(draws).items() if name in _SHOWN}
                head = {"first": self.labels[i], "second": self.labels[j], "contrast": kind}
                rows.append(head | described | {"p_greater": float((first > second).mean())})
                rows[-1]["unstable_mean"] = bool(_is_unstable(draws))
        return pd.DataFrame(rows)


def _random_effects(
    run: Run, theta: Draws, table: Table, labels: list[str], rng: np.random.Generator
) -> tuple[Array, list[str]]:
    groupings = run.model.abundance.groupings
    found = [effects_for(table, labels, groupings, term, theta, ABUNDANCE, rng) for term in range(len(groupings))]
    return sum((effects for effects, _ in found), np.zeros(())), [note for _, notes in found for note in notes]


def _individuals(
    run: Run, theta: Draws, prediction: Prediction, table: Table, rng: np.random.Generator
) -> pd.DataFrame:
    fitted, parts = run.model.individuals, []
    for row, (name, settings) in enumerate(zip(prediction.labels, fitted.settings.each_of(table), strict=True)):
        individuals = replace(fitted, settings=settings)
        shares, means = individuals.overall(theta, np.ones((len(prediction.expected), 1)))
        animals = {
            "expected": prediction.expected[:, [row]] * shares,
            "realised": rng.multinomial(prediction.realised[:, row], shares),
        }
        draws = {
            f"{kind}[{level}]": values @ mark
            for kind, values in animals.items()
            for level, mark in individuals.marks.items()
        }
        draws |= {f"mean[{label}]": mean for label, mean in zip(individuals.x_labels, means.T, strict=True)}
        values = np.column_stack(list(draws.values()))
        described = {column: numbers for column, numbers in describe(values).items() if column in _SHOWN}
        unstable = prediction.unstable[row] & ~np.char.startswith(list(draws), "mean")
        parts.append(pd.DataFrame({"stratum": name, "quantity": list(draws), **described, "unstable_mean": unstable}))
    return pd.concat(parts, ignore_index=True)


def _area(run: Run, table: Table) -> Array | None:
    """A density's prediction is for one unit of area, unless a column `area` that is no covariate says otherwise."""
    if not run.model.abundance.unit:
        return None
    column = table.find("area")
    if not column or "area" in map(str.casefold, run.model.abundance.encoder.formula.names()):
        return np.ones(len(table))
    area = table.numbers(column)
    table.refuse(
        ~(area > 0), column, f"is no area. Give it in units of {run.model.abundance.unit}, or remove the column."
    )
    return area


def _read(run: Run, given: Rows, name: str, headings: list[str]) -> Table:
    if isinstance(given, pd.DataFrame):
        return read_table(Source(Path(name), frame_as_csv(given)), headings)
    return read_table(Source.read(Path(given), run.config.data.encoding), headings)


def _new_strata(run: Run, new: Rows) -> tuple[Table, list[str], list[str]]:
    """The table, its rows' labels, and the guesses of its reading."""
    keys = run.config.data.stratum
    table = _read(run, new, "the new strata", [*keys, *run.model.abundance.encoder.formula.names()])
    guesses = list(table.account.guesses)
    if len(keys) == 1 and (names := table.row_names()) and not all(map(str.isdecimal, table.columns[names])):
        key_from_row_names(table, keys[0], "stratum")
    for column in table.find_all([*keys, *covariates_of(run.config)]):
        table.refuse_errors(column)
    if len(table) > MAX_ROWS:
        raise InputError(f"{table.name} has {len(table):,} rows; predict takes {MAX_ROWS:,} at a time. Split it.")
    columns = [table.find(key) or "" for key in keys]
    labels = list(map(label, keys_of(table, columns))) if all(columns) else [str(i + 1) for i in range(len(table))]
    return table, labels, guesses


def _of_closed(run: Run, theta: Draws, table: Table, labels: list[str], rng: np.random.Generator) -> Prediction:
    abundance = run.model.abundance
    try:
        _, X, offset = encode_strata(abundance.encoder, table)
    except InputError as error:
        raise error if table.name in str(error) else InputError(f"{table.name}: {error}") from None
    if (area := _area(run, table)) is not None:
        offset = offset + np.log(area)
    effects, warnings = _random_effects(run, theta, table, labels, rng)
    with np.errstate(over="ignore"):
        rate = np.exp(theta[Node.BETA] @ X.T + offset + effects)
    refuse_absurd(rate, table)
    a = theta.get(Node.A, np.ones((1, 1)))
    noise = rng.gamma(a, size=rate.shape) if abundance.dcm else 1
    return Prediction(labels, a * rate, rng.poisson(np.minimum(noise * rate, MAX_ABUNDANCE)), warnings, area=area)


def _of_open(run: Run, theta: Draws, asked: Outlook, rng: np.random.Generator) -> Prediction:
    found = run.model.observation.forecast(run.model, theta, asked, rng)
    described = {name: values for name, values in describe(found.draws).items() if name in _SHOWN}
    periods = found.rows.assign(**described, unstable_mean=_is_unstable(found.draws))
    return Prediction(asked.labels, found.expected, found.realised, found.warnings, periods=periods)


def _outside_the_fit(run: Run, table: Table) -> list[str]:
    """The strata's columns in the regression on abundance, or in an open model on the first period's."""
    abundance = run.model.abundance.parts[Node.BETA]
    X, low, high = encode_strata(abundance.encoder, table)[1], abundance.X.min(axis=0), abundance.X.max(axis=0)
    outside = np.array(abundance.names)[(np.clip(X, low - 1e-9, high + 1e-9) != X).any(axis=0)]
    return [f"Some rows lie outside the fitted range of {listing(outside)}."] * bool(len(outside))


def _check_request(run: Run, has_strata: bool, ahead: int, interval: float | None, future: Table | None) -> None:
    if not run.model.observation.can_forecast and (ahead or not has_strata):
        raise InputError(
            f"{run.path} is no open model, so it has no periods to go ahead by. Name a table of new strata."
        )
    if not (0 if has_strata else 1) <= ahead <= MAX_AHEAD:
        raise InputError(f"Name a table of new strata, or how many periods to go --ahead, from 1 to {MAX_AHEAD}.")
    if not ahead and (future or interval is not None):
        raise InputError("--interval and --future describe the periods ahead. Say how many with --ahead.")
    if interval is not None and not 0 < interval < np.inf:
        raise InputError("--interval must be above 0, in the unit of the fit's own intervals.")
    if future and len(future) != ahead:
        raise InputError(f"{future.name} has {len(future)} rows, and needs one for each of the {ahead} periods ahead.")


@step("Predicting")
def predict(
    run: Run | str | os.PathLike[str],
    new: Rows | None = None,
    *,
    seed: int | None = None,
    ahead: int = 0,
    interval: float | None = None,
    future: Rows | None = None,
) -> Prediction:
    """Predict for each row of `new`, with the fit's own scalings and factor levels.

    An open model also goes `ahead` by so many periods, on the new strata or else on its own. `future` has a row of
    covariates for each of those periods.
    """
    run = Run.of(run)
    table, labels, guesses = (None, run.model.study.labels, list[str]()) if new is None else _new_strata(run, new)
    coming = None if future is None else _read(run, future, "the future", list(covariates_of(run.config)))
    _check_request(run, table is not None, ahead, interval, coming)
    seed = run.seed if seed is None else seed
    theta, rng = without_ceiling(run.model, run.draws.theta, run.M, seed), generator(seed, Purpose.PREDICT)
    if table is None or run.model.observation.can_forecast:
        prediction = _of_open(run, theta, Outlook(table, labels, ahead, interval, coming), rng)
    else:
        prediction = _of_closed(run, theta, table, labels, rng)
    warnings = prediction.warnings
    warnings += [text for text in (_outside_the_fit(run, table) if table else []) if text not in warnings]
    if run.M and not has_level(run.model):
        warnings.append("These intervals are too narrow, since M narrows them. Fit with augmentation.M: none.")
    warnings += [*guesses, *(coming.account.guesses if coming else []), *run.cautions]
    if prediction.unstable.any():
        rows = listing(np.array(labels)[prediction.unstable], 5)
        warnings.append(
            f"The mean and SD are unstable for {rows}: they rest on a few extreme "
            "draws, and change with the seed. Quote the median (q50) and the interval."
        )
    individuals = run.model.individuals
    if table is None or ahead:
        return prediction
    if absent := [name for name in individuals.settings.encoder.formula.names() if not table.find(name)]:
        warnings.append(f"To predict the individual covariates too, give {table.name} the column {listing(absent)}.")
    elif individuals.categorical or individuals.settings.names:
        prediction.individuals = _individuals(run, theta, prediction, table, rng)
    return prediction
