"""`predict`: abundance on strata that were not sampled, under other conditions, or in periods to come."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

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
from bugsda.errors import InputError, listing
from bugsda.files import frame_as_csv
from bugsda.formulas.strata import encode_strata
from bugsda.model import Model
from bugsda.model.forecast import Outlook, draw_sizes, effects_for, range_warnings
from bugsda.model.individuals import Individuals
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.observation import covariates_of
from bugsda.results.level import has_level, without_ceiling
from bugsda.run import Run, RunOrPath
from bugsda.seeds import Purpose, generator
from bugsda.tasks.prediction import Prediction, has_unstable_mean, statistics

MAX_ROWS = 10_000
MAX_AHEAD = 1000
Rows: TypeAlias = str | os.PathLike[str] | pd.DataFrame


class _Strata(NamedTuple):
    """The strata to predict for."""

    table: Table | None  # None for the fit's own
    labels: list[str]
    guesses: list[str]  # that were made in reading the table


@step("Predicting")
def predict(
    run: RunOrPath,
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
    table, labels, guesses = _strata(run, new)
    coming = None if future is None else _read(run, future, "the future", list(covariates_of(run.config)))
    asked = Outlook(table, labels, ahead, interval, coming)
    _check_request(run, asked)

    model = run.model
    if seed is None:
        seed = run.seed
    theta = without_ceiling(model, run.draws.theta, run.M, seed)
    rng = generator(seed, Purpose.PREDICT)
    if table is None or model.observation.can_forecast:
        prediction = _over_periods(model, theta, asked, rng)
    else:
        prediction = _at_one_time(model, theta, table, labels, rng)

    prediction.warnings += _warnings(run, asked, prediction, guesses)
    if table is not None and not ahead:
        _add_individuals(prediction, model.individuals, theta, table, rng)
    return prediction


# Reading the request


def _read(run: Run, given: Rows, name: str, headings: list[str]) -> Table:
    """Return a table from a file or a DataFrame. Messages call a DataFrame by `name`."""
    if isinstance(given, pd.DataFrame):
        return read_table(Source(Path(name), frame_as_csv(given)), headings)
    return read_table(Source.read(Path(given), run.config.data.encoding), headings)


def _strata(run: Run, new: Rows | None) -> _Strata:
    """Return the new strata, or the fit's own if there are none."""
    if new is None:
        return _Strata(None, run.model.study.labels, guesses=[])
    keys = run.config.data.stratum
    table = _read(run, new, "the new strata", [*keys, *run.model.abundance.encoder.formula.names()])
    guesses = list(table.account.guesses)
    if len(keys) == 1 and _has_named_rows(table):
        key_from_row_names(table, keys[0], "stratum")
    for column in table.find_all([*keys, *covariates_of(run.config)]):
        table.refuse_errors(column)
    if len(table) > MAX_ROWS:
        raise InputError(f"{table.name} has {len(table):,} rows; predict takes {MAX_ROWS:,} at a time. Split it.")
    return _Strata(table, _labels(table, keys), guesses)


def _has_named_rows(table: Table) -> bool:
    """Return whether the table has R's row names, and they are more than numbers."""
    column = table.row_names()
    if not column:
        return False
    return not all(map(str.isdecimal, table.columns[column]))


def _labels(table: Table, keys: list[str]) -> list[str]:
    """Return each row's label from the columns of data.stratum, or its number if the table lacks any of those."""
    columns = [table.find(key) or "" for key in keys]
    if all(columns):
        return [label(key) for key in keys_of(table, columns)]
    return [str(row + 1) for row in range(len(table))]


def _check_request(run: Run, asked: Outlook) -> None:
    has_strata = asked.strata is not None
    ahead = asked.ahead
    future = asked.future
    if not run.model.observation.can_forecast and (ahead or not has_strata):
        raise InputError(
            f"{run.path} is no open model, so it has no periods to go ahead by. Name a table of new strata."
        )
    least_ahead = 0 if has_strata else 1
    if not least_ahead <= ahead <= MAX_AHEAD:
        raise InputError(f"Name a table of new strata, or how many periods to go --ahead, from 1 to {MAX_AHEAD}.")
    if not ahead and (future or asked.interval is not None):
        raise InputError("--interval and --future describe the periods ahead. Say how many with --ahead.")
    if asked.interval is not None and not 0 < asked.interval < np.inf:
        raise InputError("--interval must be above 0, in the unit of the fit's own intervals.")
    if future and len(future) != ahead:
        raise InputError(f"{future.name} has {len(future)} rows, and needs one for each of the {ahead} periods ahead.")


# Abundance


def _at_one_time(model: Model, theta: Draws, table: Table, labels: list[str], rng: np.random.Generator) -> Prediction:
    """Return the prediction of a model without periods: N ~ Poisson(eta * lambda), with eta ~ Gamma(a, 1) in a DCM."""
    abundance = model.abundance
    try:
        _, X, offset = encode_strata(abundance.encoder, table)
    except InputError as error:
        if table.name in str(error):
            raise error from None
        raise InputError(f"{table.name}: {error}") from None
    area = _area(model, table)
    if area is not None:
        offset = offset + np.log(area)

    effects = np.zeros(())
    warnings = []
    for term in range(len(abundance.groupings)):
        of_term, notes = effects_for(table, labels, abundance.groupings, term, theta, ABUNDANCE, rng)
        effects = effects + of_term
        warnings += notes

    sizes = draw_sizes(theta[Node.BETA] @ X.T + offset + effects, theta, table, rng)
    realised = rng.poisson(sizes.with_noise)
    return Prediction(labels, expected=sizes.expected, realised=realised, warnings=warnings, area=area)


def _area(model: Model, table: Table) -> Array | None:
    """Return each row's area if the fit was of density: 1, unless a column `area` that is no covariate gives it."""
    unit = model.abundance.unit
    if not unit:
        return None
    column = table.find("area")
    is_covariate = "area" in map(str.casefold, model.abundance.encoder.formula.names())
    if not column or is_covariate:
        return np.ones(len(table))
    area = table.numbers(column)
    table.refuse(~(area > 0), column, f"is no area. Give it in units of {unit}, or remove the column.")
    return area


def _over_periods(model: Model, theta: Draws, asked: Outlook, rng: np.random.Generator) -> Prediction:
    """Return the prediction of a model with periods, which its observation model makes."""
    forecast = model.observation.forecast(model, theta, asked, rng)
    periods = forecast.rows.assign(**statistics(forecast.draws), unstable_mean=has_unstable_mean(forecast.draws))
    return Prediction(asked.labels, forecast.expected, forecast.realised, forecast.warnings, periods=periods)


# The animals' covariates


def _add_individuals(
    prediction: Prediction, fitted: Individuals, theta: Draws, table: Table, rng: np.random.Generator
) -> None:
    """Give the prediction its table of individual covariates, or a warning of the columns that this would need."""
    absent = [name for name in fitted.settings.encoder.formula.names() if not table.find(name)]
    if absent:
        prediction.warnings.append(
            f"To predict the individual covariates too, give {table.name} the column {listing(absent)}."
        )
    elif fitted.categorical or fitted.settings.names:
        parts = [
            _individuals_of_row(prediction, row, replace(fitted, settings=settings), theta, rng)
            for row, settings in enumerate(fitted.settings.each_of(table))
        ]
        prediction.individuals = pd.concat(parts, ignore_index=True)


def _individuals_of_row(
    prediction: Prediction, row: int, individuals: Individuals, theta: Draws, rng: np.random.Generator
) -> pd.DataFrame:
    """Return one row's abundance in each category, and its mean of each continuous covariate.

    `individuals` has that row as its only stratum.
    """
    whole_weight = np.ones((len(prediction.expected), 1))
    shares, means = individuals.overall(theta, whole_weight)  # (draws, combinations) and (draws, covariates)
    by_combination = {
        "expected": prediction.expected[:, [row]] * shares,
        "realised": rng.multinomial(prediction.realised[:, row], shares),
    }
    draws = {}
    for kind, animals in by_combination.items():
        for level, is_of_level in individuals.marks.items():
            draws[f"{kind}[{level}]"] = animals @ is_of_level
    for covariate, mean in zip(individuals.x_labels, means.T, strict=True):
        draws[f"mean[{covariate}]"] = mean

    quantities = list(draws)
    is_abundance = ~np.char.startswith(quantities, "mean")
    columns = {
        "stratum": prediction.labels[row],
        "quantity": quantities,
        **statistics(np.column_stack(list(draws.values()))),
        "unstable_mean": prediction.unstable[row] & is_abundance,
    }
    return pd.DataFrame(columns)


# Warnings


def _warnings(run: Run, asked: Outlook, prediction: Prediction, guesses: list[str]) -> list[str]:
    """Return the warnings about a prediction, other than those that it has."""
    warnings = []
    if asked.strata:
        extrapolated = range_warnings(_outside_the_fit(run.model, asked.strata))
        warnings += [warning for warning in extrapolated if warning not in prediction.warnings]
    if run.M and not has_level(run.model):
        warnings.append("These intervals are too narrow, since M narrows them. Fit with augmentation.M: none.")
    warnings += guesses
    if asked.future:
        warnings += asked.future.account.guesses
    warnings += run.cautions
    if prediction.unstable.any():
        rows = listing(np.array(asked.labels)[prediction.unstable], 5)
        warnings.append(
            f"The mean and SD are unstable for {rows}: they rest on a few extreme "
            "draws, and change with the seed. Quote the median (q50) and the interval."
        )
    return warnings


def _outside_the_fit(model: Model, table: Table) -> list[str]:
    """Return the columns of the regression on abundance in which some row lies beyond every fitted stratum.

    In an open model, that is the regression on the first period's abundance.
    """
    regression = model.abundance.parts[Node.BETA]
    _, X, _ = encode_strata(regression.encoder, table)
    lowest = regression.X.min(axis=0) - 1e-9
    highest = regression.X.max(axis=0) + 1e-9
    is_outside = (np.clip(X, lowest, highest) != X).any(axis=0)
    return list(np.array(regression.names)[is_outside])
