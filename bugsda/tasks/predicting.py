"""`predict`: abundance on strata that were not sampled, or under other conditions."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import Table
from bugsda.data.formats.sheets import read_table
from bugsda.data.formats.source import Source
from bugsda.data.roles import key_from_row_names
from bugsda.data.strata import keys_of, label
from bugsda.errors import InputError, listing, suggestion
from bugsda.files import frame_as_csv
from bugsda.model import covariates_of
from bugsda.model.abundance import encode_strata
from bugsda.model.columns import read_grouping
from bugsda.results.diagnostics import describe
from bugsda.results.run import Run
from bugsda.seeds import Purpose, generator

MAX_ROWS = 10_000
MAX_ABUNDANCE = 1e15
_SHOWN = ("mean", "sd", "q2.5", "q50", "q97.5")


@dataclass
class Prediction:
    labels: list[str]
    expected: Array  # (draws, rows): the mean abundance of such a stratum
    realised: Array  # the number of animals on one of them
    warnings: list[str]

    @property
    def table(self) -> pd.DataFrame:
        columns = {"stratum": self.labels}
        for kind, draws in (("expected", self.expected), ("realised", self.realised)):
            described = describe(draws)
            columns |= {f"{kind}_{name}": described[name] for name in _SHOWN}  # type: ignore[misc]
        return pd.DataFrame(columns)

    def _row(self, name: str) -> int:
        if self.labels.count(name) == 1:
            return self.labels.index(name)
        if name.isdecimal() and 1 <= int(name) <= len(self.labels):
            return int(name) - 1
        raise InputError(f"--contrast: '{name}' is not one row's name or number. {suggestion(name, self.labels)}")

    def contrasts(self, *pairs: tuple[str, str]) -> pd.DataFrame:
        """Each pair's expected abundances, the first over the second and the first less the second."""
        rows = []
        for pair in pairs:
            i, j = (self._row(str(name)) for name in pair)
            first, second = self.expected[:, i], self.expected[:, j]
            for kind, draws in (("ratio", first / second), ("difference", first - second)):
                described = {name: float(value) for name, value in describe(draws).items() if name in _SHOWN}
                head = {"first": self.labels[i], "second": self.labels[j], "contrast": kind}
                rows.append(head | described | {"p_greater": float((first > second).mean())})
        return pd.DataFrame(rows)


def _random_effects(run: Run, table: Table, labels: list[str], rng: np.random.Generator) -> tuple[Array, list[str]]:
    """The fitted effect for a group that the fit saw, and a fresh one, shared by its rows, for a new group."""
    theta, notes, start = run.draws.theta, [], 0
    total = np.zeros((len(theta["beta"]), len(table)))
    for term, fitted in enumerate(run.model.abundance.groupings):
        named = any(table.find(column) for column in fitted.columns)
        new = read_grouping(table, fitted.columns, labels) if named else None
        levels, level = (new.levels, new.level) if new else ([""] * len(table), np.arange(len(table)))
        effects = theta["sigma_abundance"][:, [term]] * rng.standard_normal((len(total), len(levels)))
        for at, name in enumerate(levels):
            if name in fitted.levels:
                effects[:, at] = theta["u_abundance"][:, start + fitted.levels.index(name)]
        if fresh := [name for name in levels if name not in fitted.levels]:
            which = listing(fresh, 5) if new else "every row, as there is no such column"
            notes.append(f"New random effects for (1 | {fitted.name}) are drawn for {which}.")
        total += effects[:, level]
        start += len(fitted.levels)
    return total, notes


def predict(
    run: Run | str | os.PathLike[str], new: str | os.PathLike[str] | pd.DataFrame, *, seed: int | None = None
) -> Prediction:
    """Predict for each row of `new`, with the fit's own scalings and factor levels."""
    run = run if isinstance(run, Run) else Run(run)
    abundance, theta, keys = run.model.abundance, run.draws.theta, run.config.data.stratum
    if isinstance(new, pd.DataFrame):
        source = Source(Path("the new strata"), frame_as_csv(new))
    else:
        source = Source.read(Path(new), run.config.data.encoding)
    table = read_table(source, [*keys, *abundance.encoder.formula.names()])
    guesses = list(table.account.guesses)
    if len(keys) == 1 and (names := table.row_names()) and not all(map(str.isdecimal, table.columns[names])):
        key_from_row_names(table, keys[0], "stratum")
    for column in filter(None, map(table.find, [*keys, *covariates_of(run.config)])):
        table.refuse_errors(column)
    if len(table) > MAX_ROWS:
        raise InputError(f"{table.name} has {len(table):,} rows; predict takes {MAX_ROWS:,} at a time. Split it.")
    columns = [table.find(key) or "" for key in keys]
    labels = list(map(label, keys_of(table, columns))) if all(columns) else [str(i + 1) for i in range(len(table))]
    try:
        _, X, offset = encode_strata(abundance.encoder, table)
    except InputError as error:
        raise error if table.name in str(error) else InputError(f"{table.name}: {error}") from None
    rng = generator(run.seed if seed is None else seed, Purpose.PREDICT)
    effects, warnings = _random_effects(run, table, labels, rng)
    with np.errstate(over="ignore"):
        rate = np.exp(theta["beta"] @ X.T + offset + effects)
    for row in np.flatnonzero(~(rate.max(axis=0) < MAX_ABUNDANCE))[:1]:
        raise InputError(f"{table.where(row)}: the prediction is absurdly large. Are its units those of the fit?")
    low, high = abundance.X.min(axis=0), abundance.X.max(axis=0)
    if (outside := (np.clip(X, low - 1e-9, high + 1e-9) != X).any(axis=0)).any():
        warnings.append(f"Some rows lie outside the fitted range of {listing(np.array(abundance.names)[outside])}.")
    if not run.record.get("reliable", True):
        warnings.append(f"{run.path} did not converge or had too small an M; see its warnings before using this.")
    warnings += filter(None, [*guesses, run.model.study.misread])
    a = theta.get("a", np.ones((1, 1)))
    noise = rng.gamma(a, size=rate.shape) if abundance.dcm else 1
    return Prediction(labels, a * rate, rng.poisson(noise * rate), warnings)
