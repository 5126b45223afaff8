"""Layouts with a row for each capture: long tables and secr's text format."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.gaps import after_last_capture
from bugsda.data.histories import deaths, refuse_oversize
from bugsda.data.occasions import Occasions, occasion_values, stated_sampling
from bugsda.data.strata import Strata
from bugsda.data.study import NOT_AT_RISK
from bugsda.data.table import Table, loosely, mapped
from bugsda.errors import InputError, Problems, listing
from bugsda.files import decode, read_bytes

ID_COLUMNS = ("id", "tag")
OCCASION_COLUMNS = ("occasion", "survey", "date")
_STATE_THEM = "Give data.n_occasions or an occasions table (data.occasions)"


@dataclass
class Log:
    y: Array
    sampled: Array
    first_row: Array  # of each animal
    animal: Array  # of each row
    warnings: list[str]
    notes: list[str]


def read_secr(path: Path, config: DataConfig) -> Table:
    """Session, ID, occasion, detector and covariates. A negative occasion marks a death."""
    rows = []
    for line, text in enumerate(decode(read_bytes(path), path).split("\n"), 1):
        if cells := text.partition("#")[0].replace(",", " ").replace('"', " ").split():
            rows.append((line, cells))
    if not rows:
        raise InputError(f"{path} has no captures. Each line needs: Session ID Occasion Detector.")
    width = max(len(rows[0][1]), 4 + len(config.covariates))
    problems = Problems()
    for line, cells in rows:
        if len(cells) != width:
            problems.add(
                f"{path}, line {line}: '{' '.join(cells)[:60]}' does not have {width} fields. "
                "Write Session ID Occasion Detector, then the covariates of data.covariates."
            )
    problems.raise_any()
    places = {config.stratum[0]: 0, "id": 1, "occasion": 2}
    places |= {name: width - len(config.covariates) + at for at, name in enumerate(config.covariates)}
    table = Table.of(str(path), {name: [cells[at] for _, cells in rows] for name, at in places.items()})
    table.lines = np.array([line for line, _ in rows])
    return table


def read_log(
    table: Table,
    config: DataConfig,
    stratum: Array,
    strata: Strata,
    occasions: Occasions | None,
    secr: bool,
) -> Log:
    tag = (not config.id and table.find(*ID_COLUMNS)) or table.need(config.id or "id", "the tag (data.id)")
    column = (not config.occasion and table.find(*OCCASION_COLUMNS)) or table.need(
        config.occasion or "occasion", "the occasion (data.occasion)"
    )
    table.refuse(table.missing(tag), tag, "is no tag. Give each capture its animal's tag, or remove the row.")
    values, are_days = occasion_values(table, column, config)
    died = deaths(table, config)
    real = np.ones(len(table), bool)
    if secr:
        died, values = died | (values < 0), np.abs(values)
        real = table.columns[tag] != "NONE"  # secr's placeholder for a session without captures
    counts = strata.stated_occasions(config)
    warnings: list[str] = []
    sampled = stated_sampling(strata, counts, occasions)
    if occasions is not None:
        k = _listed_positions(table, column, values, are_days, stratum, occasions)
    elif are_days:
        k, sampled = _dated_positions(table, values, stratum, strata, counts, warnings)
    else:
        k = values - 1
        if sampled is None:
            sampled = _numbered_sampling(table, column, values, stratum, strata, warnings)
    assert sampled is not None
    K = sampled.shape[1]
    table.refuse(
        (k < 0) | (k >= K) | ~sampled[stratum, k.clip(0, K - 1)],
        column,
        "is not one of its stratum's occasions, which count from 1. Correct it, or n_occasions or the occasions table.",
    )

    code, tags = pd.factorize(table.columns[tag])
    animal = np.full(len(table), -1)
    animal[real] = pd.factorize(code[real] * len(strata.keys) + stratum[real])[0]
    rows = np.flatnonzero(real)
    first_row = rows[np.unique(animal[rows], return_index=True)[1]]
    refuse_oversize(table, len(first_row), K)
    y = np.zeros((len(first_row), K), np.int8)
    y[animal[rows], k[rows]] = 1
    death = np.full(len(y), K)
    np.minimum.at(death, animal[died & real], k[died & real])
    table.refuse(real & (k > death[animal]), tag, "is caught after its death. Check the tag and the death mark.")

    notes = []
    if repeats := len(rows) - int(y.sum()):
        notes.append(f"{repeats} repeat captures on one occasion count once.")
    several = np.bincount(code[first_row], minlength=len(tags)) > 1
    if several.any():
        warnings.append(
            f"{several.sum()} tags are in more than one stratum, and count as one animal in each: "
            f"{listing(tags[several], 5)}."
        )
    warnings += _alike_tags(tags)
    if config.deaths is None and (unused := table.find("dead", "death", "died", "removed")):
        warnings.append(f"Column '{unused}' is not used. If it marks deaths, set data.deaths: {unused}.")
    y[(after_last_capture(y) & (death < K)[:, None]) | ~sampled[stratum[first_row]]] = NOT_AT_RISK
    return Log(y, sampled, first_row, animal, warnings, notes)


def _alike_tags(tags: Array) -> list[str]:
    loose = pd.Series(mapped(tags, loosely))
    alike = loose.duplicated(keep=False)
    if not alike.any():
        return []
    example = tags[(loose == loose[alike].iloc[0]).to_numpy()]
    return [f"Tags that differ only in case, spacing or zeros count as different animals: {listing(example)}."]


def _listed_positions(
    table: Table, column: str, values: Array, are_days: bool, stratum: Array, occasions: Occasions
) -> Array:
    if are_days != occasions.are_days:
        raise InputError(
            f"{table.name} and {occasions.table.name} give occasions one as dates and one as numbers. "
            "Use the same in both; data.occasion names the column."
        )
    s, k = np.nonzero(occasions.row >= 0)
    listed = pd.MultiIndex.from_arrays([s, occasions.values[occasions.row[s, k]]])
    found = listed.get_indexer(pd.MultiIndex.from_arrays([stratum, values]))
    table.refuse(found < 0, column, f"is not listed for its stratum in {occasions.table.name}. Add it there.")
    return k[found]


def _numbered_sampling(
    table: Table, column: str, values: Array, stratum: Array, strata: Strata, warnings: list[str]
) -> Array:
    table.refuse(
        values > MAX_OCCASIONS,
        column,
        f"is beyond the limit of {MAX_OCCASIONS} occasions. Number them from 1, or format them as dates.",
    )
    table.refuse(values < 1, column, "is not an occasion number. Number them from 1.")
    K = int(values.max())
    spans = pd.Series(values).groupby(stratum).agg(["min", "max", "size"])
    busy = spans[spans["size"] >= 10]
    if values.min() > max(3, K / 2) or (len(busy) > 1 and busy["min"].max() > busy["max"].min()):
        row = int(np.argmax(values))
        raise InputError(
            f"{table.where(row, column)}: occasions such as '{values[row]}' do not seem to count from 1 within "
            f"each stratum. {_STATE_THEM} to say which ones each stratum had."
        )
    warnings.append(
        f"The occasions were inferred: every stratum is taken to have had 1 to {K}, the highest number in "
        f"{table.name}. {_STATE_THEM} if some had fewer, or the last ones caught nothing."
    )
    return np.ones((len(strata.keys), K), bool)


def _dated_positions(
    table: Table, days: Array, stratum: Array, strata: Strata, counts: Array | None, warnings: list[str]
) -> tuple[Array, Array]:
    """Number each stratum's dates. With `n_occasions`, dates that caught nothing get a place too."""
    k = np.zeros(len(days), int)
    seen = np.zeros(len(strata.keys), int)
    placed = []
    for s, rows in pd.Series(days).groupby(stratum).indices.items():
        dates, k[rows] = np.unique(days[rows], return_inverse=True)
        seen[s] = len(dates)
        if counts is not None and len(dates) > counts[s]:
            raise InputError(
                f"{table.where(rows[np.argmax(days[rows])])}: stratum '{strata.labels[s]}' has {len(dates)} "
                f"dates, but n_occasions is {counts[s]}. Correct one of them."
            )
        if counts is not None and len(dates) < counts[s]:
            placed.append(strata.labels[s])
            steps = [step for step in (1, np.gcd.reduce(dates - dates[0])) if np.ptp(dates) < step * counts[s]]
            if steps:
                k[rows] = (days[rows] - dates[0]) // steps[0]
    if counts is None:
        counts = np.where(seen > 0, seen, seen.max())
        refuse_oversize(table, 0, counts.max())
        warnings.append(
            f"The occasions were inferred from the dates with captures ({counts.min()} to {counts.max()} a "
            f"stratum), so a date that caught nothing is missed, which biases detection upward. {_STATE_THEM}."
        )
    if placed:
        warnings.append(
            f"The place of the occasions that caught nothing was inferred in {listing(placed, 5)}: in the gaps "
            "between evenly spaced dates, else at the end. List the dates in an occasions table to be sure."
        )
    return k, np.arange(counts.max()) < counts[:, None]
