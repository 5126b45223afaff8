"""From the cells to the study, as format 1 read it."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array, widened
from bugsda.config import DataConfig
from bugsda.data.assembly.gaps import after_last_capture, any_in_stratum
from bugsda.data.format1.tables import read_mark, read_secr, read_table
from bugsda.data.strata import keys_of, label, natural_order
from bugsda.data.study import NOT_AT_RISK, Study
from bugsda.data.table import Table, canonical, is_missing, mapped, text_array, to_number
from bugsda.data.times import day_of

_KNOWN = ("id", "tag", "occasion", "survey", "date", "ch", "history", "y", "y1", "y.1", "y_1", "pass1")


@dataclass
class _Design:
    config: DataConfig
    keys: Array
    counts: Array | None
    occasions: Table | None = None
    row: Array | None = None  # (strata, occasions): the row of `occasions`, or -1
    values: Array | None = None
    by_stratum: bool = False

    def locate(self, table: Table) -> Array:
        if len(self.keys) == 1:
            return np.zeros(len(table), int)
        return pd.Index(self.keys).get_indexer(keys_of(table, _key_columns(table, self.config)))

    @property
    def stated(self) -> Array | None:
        if self.row is None:
            return None if self.counts is None else np.arange(self.counts.max()) < self.counts[:, None]
        listed = self.row >= 0
        return listed if self.counts is None else listed & (np.cumsum(listed, axis=1) <= self.counts[:, None])


def _cells(table: Table, *names: object) -> Array:
    return table.columns[table.find(*(str(name) for name in names if name)) or ""]


def _numbers(cells: Array) -> Array:
    return np.nan_to_num(mapped(cells, to_number, float)).astype(int)


def _mark(cell: str) -> int:
    return NOT_AT_RISK if is_missing(cell) else {0.0: 0, 1.0: 1}.get(to_number(cell), -2)


def _key_columns(table: Table, config: DataConfig) -> list[str]:
    return [column for name in config.stratum if (column := table.find(name))]


def _captures(config: DataConfig) -> Table:
    assert config.captures is not None
    if config.layout == "secr":
        return read_secr(config.captures, config)
    named = [str(name) for name in (config.id, config.occasion, config.history) if name]
    table = read_table(config.captures, [*named, *config.stratum, *_KNOWN], config.sheet)
    cells = list(table.columns.values())
    if list(table.columns) == [f"(column {at + 1})" for at in range(len(cells))]:
        lead = len(cells)
        while lead and (mapped(cells[lead - 1], _mark, int) > -2).mean() > 0.9:
            lead -= 1
        names = [f"y{k + 1}" for k in range(len(cells) - lead)] or ["ch"]
        keys = [str(config.id or "id"), config.stratum[0]][: len(cells) - len(names)]
        if len(keys) == 1 and len(set(cells[0])) < len(table):
            keys = config.stratum[:1]
        table.columns = dict(zip(keys + names, cells, strict=True))
    if config.layout == "counts" and not table.find("stratum") and table.find("g"):
        table.columns["stratum"] = _cells(table, "g")
    return table


def _strata(config: DataConfig, captures: Table) -> tuple[Table, Array]:
    if config.strata:
        table = read_table(config.strata, [*config.stratum, "n_occasions"], config.strata_sheet)
        return table, keys_of(table, _key_columns(table, config))
    columns = _key_columns(captures, config)
    keys = keys_of(captures, columns)
    rows = pd.Series(keys).drop_duplicates().index.to_numpy()
    rows = rows if config.layout in ("mark", "removals") else rows[natural_order(keys[rows])]
    table, code = captures.take(rows), pd.Index(keys[rows]).get_indexer(keys)
    table.columns = {n: c for n, c in table.columns.items() if n in columns or (c[code] == captures.columns[n]).all()}
    table.columns |= {} if columns else {"stratum": text_array(["all"])}
    return table, keys[rows]


def _occasion_values(cells: Array, config: DataConfig) -> tuple[Array, bool]:
    if np.isfinite(mapped(cells, to_number, float)).all():
        return _numbers(cells), False
    days = mapped(cells, lambda cell: day_of(cell, config.date_order or "dmy"), float)
    return (mapped(cells, lambda cell: day_of(cell, "mdy"), float) if np.isnan(days).any() else days).astype(int), True


def _design(config: DataConfig, strata: Table, keys: Array) -> _Design:
    if isinstance(config.n_occasions, int):
        design = _Design(config, keys, np.full(len(keys), config.n_occasions))
    else:
        column = strata.find(config.n_occasions or "n_occasions")
        design = _Design(config, keys, _numbers(strata.columns[column]) if column else None)
    if config.occasions is None:
        return design
    names = [str(config.occasion or ""), "occasion", "date"]
    table = read_table(config.occasions, [*names, *config.stratum], config.occasions_sheet)
    values, are_days = _occasion_values(_cells(table, *names), config)
    by_stratum = bool(_key_columns(table, config))
    stratum = design.locate(table) if by_stratum else np.zeros(len(table), int)
    position = pd.Series(values).groupby(stratum).rank().to_numpy().astype(int) - 1
    if not are_days and values.min() == 1 and values.max() <= min(2 * position.max() + 1, 1000):
        position = values - 1
    row = np.full((len(keys), position.max() + 1), -1)
    row[stratum if by_stratum else slice(None), position] = np.arange(len(table))
    return replace(design, occasions=table, row=row, values=values, by_stratum=by_stratum)


def _deaths(table: Table, config: DataConfig) -> Array:
    if config.deaths is None:
        return np.zeros(len(table), bool)
    cells = _cells(table, config.deaths)
    return mapped(cells, lambda cell: cell.casefold() in ("yes", "y", "t", "dead") or to_number(cell) == 1, bool)


def _dated(days: Array, stratum: Array, design: _Design) -> tuple[Array, Array]:
    k, seen, counts = np.zeros(len(days), int), np.zeros(len(design.keys), int), design.counts
    for s, rows in pd.Series(days).groupby(stratum).indices.items():
        dates, k[rows] = np.unique(days[rows], return_inverse=True)
        seen[s] = len(dates)
        if counts is not None and len(dates) < counts[s]:
            steps = [step for step in (1, np.gcd.reduce(dates - dates[0])) if np.ptp(dates) < step * counts[s]]
            k[rows] = (days[rows] - dates[0]) // steps[0] if steps else k[rows]
    counts = np.where(seen > 0, seen, seen.max()) if counts is None else counts
    return k, np.arange(counts.max()) < counts[:, None]


def _from_log(table: Table, strata: Table, design: _Design) -> Study:
    config, stratum, sampled = design.config, design.locate(table), design.stated
    tags = _cells(table, config.id, "id", "tag")
    values, are_days = _occasion_values(_cells(table, config.occasion, "occasion", "survey", "date"), config)
    died, rows = _deaths(table, config), np.arange(len(table))
    if config.layout == "secr":
        died, values, rows = died | (values < 0), np.abs(values), rows[tags != "NONE"]
    if design.row is not None and design.values is not None:
        s, k = np.nonzero(design.row >= 0)
        listed = pd.MultiIndex.from_arrays([s, design.values[design.row[s, k]]])
        k = k[listed.get_indexer(pd.MultiIndex.from_arrays([stratum, values]))]
    elif are_days:
        k, sampled = _dated(values, stratum, design)
    else:
        k = values - 1
    sampled = np.ones((len(design.keys), values.max()), bool) if sampled is None else sampled
    records, stratum = table.take(rows), stratum[rows]
    animal = pd.factorize(pd.factorize(tags[rows])[0] * len(design.keys) + stratum)[0]
    first = np.unique(animal, return_index=True)[1]
    y = np.zeros((len(first), sampled.shape[1]), np.int8)
    y[animal, k[rows]] = 1
    dead = np.isin(np.arange(len(first)), animal[died[rows]])
    y[(after_last_capture(y) & dead[:, None]) | ~sampled[stratum[first]]] = NOT_AT_RISK
    study = Study(str(config.layout), strata, [], sampled, records.take(first), stratum[first], y)
    return replace(study, records=records, record_animal=animal)


def _numbered(table: Table, *stems: str) -> list[Array]:
    for stem in stems:
        matches = (re.fullmatch(rf"(?i)(?:{stem})[._ ]?(\d{{1,4}})", column) for column in table.columns)
        if found := sorted((int(match[1]), match[0]) for match in matches if match):
            return [table.columns[column] for _, column in found]
    return []


def _histories(table: Table, design: _Design) -> tuple[Table, Array, Array, Array | None]:
    """A row for each animal, its history, whether it is said to be removed, and any passes without counts."""
    config, stated, blank = design.config, design.stated, None
    if config.layout == "removals":
        passes = _numbered(table, "pass|removal", "y", "[a-z]+")
        counts = np.column_stack([_numbers(cells) for cells in passes])
        gaps = np.column_stack([mapped(cells, is_missing, bool) for cells in passes])
        blank, (rows, k) = any_in_stratum(gaps, design.locate(table), len(design.keys)), np.nonzero(counts)
        y = np.where(gaps[rows], NOT_AT_RISK, np.arange(len(passes)) == k[:, None])
        table, frequency, removed = table.take(rows), counts[rows, k], np.ones(len(rows), bool)
    elif config.layout == "mark":
        frequency, removed = _numbers(table.columns.pop("")), np.zeros(len(table), bool)
        y = np.array([list(map(_mark, cell.lstrip("'"))) for cell in table.columns["history"]])
    else:
        column = table.find(config.frequency) if config.frequency else table.find("freq", "frequency")
        frequency = _numbers(table.columns[column]) if column else np.ones(len(table), int)
        removed = _deaths(table, config)
        if config.layout == "wide":
            y = np.column_stack([mapped(cells, _mark, int) for cells in _numbered(table, "y")])
        elif config.layout == "history":
            cells = _cells(table, config.history, "ch", "history")
            y = np.array([list(map(_mark, cell.lstrip("'").replace(" ", ""))) for cell in cells])
        else:
            assert stated is not None
            trials = stated[design.locate(table)]
            y = np.where(trials, np.cumsum(trials, axis=1) <= _numbers(_cells(table, "y"))[:, None], NOT_AT_RISK)
    rows = np.repeat(np.arange(len(table)), np.abs(frequency))
    return table.take(rows), y[rows], (removed | (frequency < 0))[rows], blank


def _from_histories(table: Table, strata: Table, design: _Design) -> Study:
    table, y, removed, blank = _histories(table, design)
    stratum, stated, S, K = design.locate(table), design.stated, len(design.keys), y.shape[1]
    gap, late = y == NOT_AT_RISK, after_last_capture(y)
    gone = late & (removed | gap.all(axis=1, where=late))[:, None]
    skipped = any_in_stratum(gap & ~gone, stratum, S) if blank is None else blank
    recorded = any_in_stratum(~gap & ~gone, stratum, S)
    sampled, shown = ~skipped, ~skipped | recorded
    if stated is not None:
        sampled = widened(stated[:, :K], K, False)
        if not design.by_stratum and design.counts is None:
            sampled = sampled & shown
        elif not design.by_stratum:
            sampled = np.where((shown.sum(axis=1) == design.counts)[:, None], shown, sampled)
    elif blank is None and not recorded.any(axis=1).all():
        sampled &= ~skipped.any(axis=0) | recorded.any(axis=0)
    y = np.where(gone | ~sampled[stratum], NOT_AT_RISK, y).astype(np.int8)
    return Study(str(design.config.layout), strata, [], sampled, table, stratum, y)


def read_study(config: DataConfig) -> Study:
    """`config` is a run folder's, which always names its layout."""
    assert config.captures is not None
    if config.layout == "mark":
        table, groups = read_mark(config.captures, config)
        listing = Table.of(f"the groups of {config.captures}", {config.stratum[0]: groups})
        listing.columns |= {} if listing.find("group") else {"group": text_array(groups)}
    else:
        table = listing = _captures(config)
    strata, keys = _strata(config, listing)
    for name, wanted in config.filter.items():
        table = table.take(np.flatnonzero(np.isin(mapped(_cells(table, name), canonical), [*map(canonical, wanted)])))
    design = _design(config, strata, keys)
    study = (_from_log if config.layout in ("long", "secr") else _from_histories)(table, strata, design)
    study.labels = [label(key) for key in keys]
    if design.row is not None:
        row = widened(design.row[:, : study.K], study.K, -1)
        study.occasions, study.occasion_row = design.occasions, np.where(study.sampled, row, -1)
    return study
