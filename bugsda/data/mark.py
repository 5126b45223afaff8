"""Program MARK's .inp files."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from bugsda.config import DataConfig
from bugsda.data.histories import MAX_FREQUENCY, Histories, history_matrix
from bugsda.data.table import Table
from bugsda.errors import InputError, Problems
from bugsda.files import decode, read_bytes


def _records(text: str, path: Path) -> list[tuple[int, list[str]]]:
    """Each record's line and fields. A record ends at a semicolon, or at the end of the file."""
    records: list[tuple[int, list[str]]] = []
    line, open_record = 1, False
    for token in re.findall(r"/\*.*?(?:\*/|\Z)|[;\n]|(?:[^\s;/]|/(?!\*))+", text, re.DOTALL):
        if token.startswith("/*"):
            if len(token) < 4 or not token.endswith("*/"):
                raise InputError(f"{path}, line {line}: this comment never ends. Close it with */.")
        elif token == ";":
            open_record = False
        elif token != "\n":
            if not open_record:
                records.append((line, []))
            records[-1][1].append(token)
            open_record = True
        line += token.count("\n")
    if not records:
        raise InputError(f"{path} has no records. Each looks like: 01101 1;")
    return records


def _group_names(path: Path, records: list[tuple[int, list[str]]], config: DataConfig) -> list[str]:
    if config.groups:
        return config.groups
    numbers = Counter(len(fields) for _, fields in records).most_common(1)[0][0] - 1 - len(config.covariates)
    if numbers <= 1:
        return ["all"]
    # Unnamed columns are groups only if each record is in one, as covariates would not allow.
    rows = [fields[1 : 1 + numbers] for _, fields in records]
    one_each = all(sum(field != "0" for field in row) <= 1 for row in rows)
    if not (one_each or config.covariates):
        raise InputError(
            f"{path}, line {records[0][0]}: the {numbers} numbers after each history could be groups or "
            "covariates. Name them with data.groups and data.covariates, as in groups: [male, female]."
        )
    return [str(group + 1) for group in range(numbers)]


def read_mark(path: Path, config: DataConfig) -> tuple[Histories, Table]:
    """The histories, with each animal's group as its stratum, and a table of all the groups."""
    records = _records(decode(read_bytes(path), path), path)
    groups = _group_names(path, records, config)
    key = config.stratum[0]
    names = ["history", *(f"frequency of {group}" for group in groups), *config.covariates]
    if len({*names, key}) <= len(names) or len(config.stratum) > 1:
        raise InputError(
            f"{path}: data.groups and data.covariates need names that differ, and data.stratum one column."
        )
    problems = Problems()
    for line, fields in records:
        if len(fields) != len(names):
            problems.add(
                f"{path}, line {line}: '{' '.join(fields)[:60]}' has {len(fields)} fields, not a history, "
                f"{len(groups)} frequencies and {len(config.covariates)} covariates. "
                "Check its semicolon, data.groups and data.covariates."
            )
    problems.raise_any()
    table = Table.of(str(path), {name: [fields[at] for _, fields in records] for at, name in enumerate(names)})
    table.lines = np.array([line for line, _ in records])
    y = history_matrix(table, "history")
    frequency = np.column_stack([table.counts(name, MAX_FREQUENCY, True) for name in names[1 : 1 + len(groups)]])
    rows, group = np.nonzero(frequency)
    animals = table.take(rows)
    animals.columns = {name: animals.columns[name] for name in ("history", *config.covariates)}
    animals.columns[key] = np.array(groups, dtype=object)[group]
    histories = Histories(animals, y[rows], ["history"] * y.shape[1], np.zeros(len(rows), bool))
    return histories.repeated(frequency[rows, group]), Table.of(f"the groups of {path}", {key: groups})
