"""Program MARK's .inp files."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data.account import FileAccount, Use
from bugsda.data.formats.source import Source
from bugsda.data.study import MAX_FREQUENCY
from bugsda.data.table import Table, text_array, to_number
from bugsda.errors import InputError, Problems, listing

FREQUENCY = "(frequency)"
Record = tuple[int, list[str]]  # the line and the fields


def looks_like_mark(source: Source) -> bool:
    record = r"\s*(/\*|[01.]{2,}([ \t]+-?[\d.]+)+[ \t]*;[ \t]*(\n|/\*))"
    return source.suffix == ".inp" or bool(re.match(record, source.text[:5000]))


def _records(text: str, path: Path, account: FileAccount) -> list[Record]:
    """A record ends at a semicolon or the end of the file; in a file with no semicolon, at the end of its line."""
    records: list[Record] = []
    line, open_record = 1, False
    tokens = re.findall(r"/\*.*?(?:\*/|\Z)|[;\n]|(?:[^\s;/]|/(?!\*))+", text, re.DOTALL)
    end = ";" if ";" in tokens else "\n"
    for token in tokens:
        if token.startswith("/*"):
            if len(token) < 4 or not token.endswith("*/"):
                raise InputError(f"{path}, line {line}: this comment never ends. Close it with */.")
        elif token == end:
            open_record = False
        elif token != "\n":
            if not open_record:
                records.append((line, []))
            records[-1][1].append(token)
            open_record = True
        line += token.count("\n")
    if not records:
        raise InputError(f"{path} has no records. Each looks like: 01101 1;")
    if end != ";" and len(records) > 1:
        account.guess("it has no semicolons, so each line is read as one record.")
    return records


def _group_names(path: Path, records: list[Record], config: DataConfig, account: FileAccount) -> list[str]:
    """Unnamed columns are groups only if each record is in one, as a covariate would not allow."""
    if config.groups:
        return config.groups
    width = Counter(len(fields) for _, fields in records).most_common(1)[0][0]
    numbers = width - 1 - len(config.covariates)
    if numbers <= 1:
        return ["all"]
    members = np.array([[to_number(f) != 0 for f in fs[1 : 1 + numbers]] for _, fs in records if len(fs) == width])
    if (members.sum(axis=1) > 1).any():
        named = f", before {listing(config.covariates)}," if config.covariates else ""
        raise InputError(
            f"{path}, line {records[0][0]}: the {numbers} numbers after each history{named} could be groups or "
            "covariates. Name every one with data.groups and data.covariates, as in groups: [male, female]."
        )
    groups = [str(group + 1) for group in range(numbers)]
    account.guess(
        f"the {numbers} numbers after each history are read as the frequencies of {numbers} groups, each a stratum"
        f"{', and some with no animals' * (not members.any(axis=0).all())}. data.groups names them.",
        groups=groups,
    )
    return groups


def _refuse_group_as_covariate(table: Table, uncounted: Array, config: DataConfig) -> None:
    """Naming one covariate too many turns the last group into records that count no animal."""
    if config.covariates and uncounted.any():
        values = np.array([to_number(cell) for cell in table.columns[config.covariates[0]]])
        if ((values != 0) == uncounted).all():
            raise InputError(
                f"{table.where(np.argmax(uncounted))}: '{config.covariates[0]}' is 0 wherever there is a frequency, "
                "and nowhere else, so it is another group's frequency. Correct data.groups and data.covariates."
            )


def read_mark(source: Source, config: DataConfig) -> tuple[Table, Table]:
    """A row for each record and group, with the group as its stratum; and a table of all the groups."""
    path, account, key = source.path, source.new_account(), config.stratum[0]
    records = _records(source.text, path, account)
    if all(len(fields) == 1 for _, fields in records) and not (config.groups or config.covariates):
        records = [(line, [*fields, "1"]) for line, fields in records]
        account.guess("its histories have no frequencies, so each is read as one animal.")
    groups = _group_names(path, records, config, account)
    counted = [f"frequency of {group}" for group in groups]
    names = ["history", *counted, *config.covariates]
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
    columns = {name: text_array(fields[at] for _, fields in records) for at, name in enumerate(names)}
    table = Table(str(path), columns, np.array([line for line, _ in records]), account=account)
    account.rows, account.columns = len(set(table.lines)), {name: Use() for name in names}
    account.use(counted, "frequency", "config" if config.groups else "guess")
    frequency = np.column_stack([table.counts(name, MAX_FREQUENCY, True) for name in counted])
    listed = frequency != 0
    uncounted = ~listed.any(axis=1)
    _refuse_group_as_covariate(table, uncounted, config)
    listed[uncounted, 0] = True  # so that it is left out by name, as any row with a frequency of 0
    rows, group = np.nonzero(listed)
    table = table.take(rows)
    table.columns = {name: table.columns[name] for name in ("history", *config.covariates)}
    table.columns |= {key: text_array(groups)[group], FREQUENCY: text_array(frequency[rows, group])}
    strata = Table.of(f"the groups of {path}", {key: groups})
    strata.columns |= {} if strata.find("group") else {"group": strata.columns[key]}
    return table, strata
