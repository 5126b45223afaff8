"""Program MARK's .inp files, whose records are a history, a frequency for each group, and any covariates."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data.account import FileAccount
from bugsda.data.formats.source import Source
from bugsda.data.study import MAX_FREQUENCY
from bugsda.data.table import Table, text_array, to_number
from bugsda.errors import InputError, Problems, listing

FREQUENCY = "(frequency)"
_TOKEN = re.compile(r"/\*.*?(?:\*/|\Z)|[;\n]|(?:[^\s;/]|/(?!\*))+", re.DOTALL)  # a comment, an end, or a field


class _Record(NamedTuple):
    """One record, with the line on which it begins."""

    line: int
    fields: list[str]


class MarkFile(NamedTuple):
    """The two tables that a MARK file gives."""

    captures: Table  # a row for each record and group, with the group as its stratum
    groups: Table  # a row for each group


def looks_like_mark(source: Source) -> bool:
    comment_or_record = r"\s*(/\*|[01.]{2,}([ \t]+-?[\d.]+)+[ \t]*;[ \t]*(\n|/\*))"
    return source.suffix == ".inp" or bool(re.match(comment_or_record, source.text[:5000]))


def _split_records(tokens: list[str], end: str, path: Path) -> list[_Record]:
    """Return the records, each of which runs to the token `end` or to the end of the file."""
    records: list[_Record] = []
    line = 1
    in_record = False
    for token in tokens:
        if token.startswith("/*"):
            if len(token) < 4 or not token.endswith("*/"):
                raise InputError(f"{path}, line {line}: this comment never ends. Close it with */.")
        elif token == end:
            in_record = False
        elif token != "\n":
            if not in_record:
                records.append(_Record(line, []))
            records[-1].fields.append(token)
            in_record = True
        line += token.count("\n")
    return records


def _records(source: Source, config: DataConfig, account: FileAccount) -> list[_Record]:
    """Return the records, also of a file that has no semicolons or no frequencies."""
    tokens = _TOKEN.findall(source.text)
    has_semicolons = ";" in tokens
    records = _split_records(tokens, ";" if has_semicolons else "\n", source.path)
    if not records:
        raise InputError(f"{source.path} has no records. Each looks like: 01101 1;")
    if not has_semicolons and len(records) > 1:
        account.guess("it has no semicolons, so each line is read as one record.")
    if all(len(record.fields) == 1 for record in records) and not (config.groups or config.covariates):
        account.guess("its histories have no frequencies, so each is read as one animal.")
        return [_Record(line, [*fields, "1"]) for line, fields in records]
    return records


def _group_names(path: Path, records: list[_Record], config: DataConfig, account: FileAccount) -> list[str]:
    """Return the groups' names. Unnamed columns are groups only if each record is in one, as no covariate would be."""
    if config.groups:
        return config.groups
    width, _ = Counter(len(record.fields) for record in records).most_common(1)[0]
    numbers = width - 1 - len(config.covariates)
    if numbers <= 1:
        return ["all"]
    frequencies = [record.fields[1 : 1 + numbers] for record in records if len(record.fields) == width]
    is_member = np.array([list(map(to_number, own)) for own in frequencies]) != 0  # (records, groups)
    if (is_member.sum(axis=1) > 1).any():
        named = f", before {listing(config.covariates)}," if config.covariates else ""
        raise InputError(
            f"{path}, line {records[0].line}: the {numbers} numbers after each history{named} could be groups or "
            "covariates. Name every one with data.groups and data.covariates, as in groups: [male, female]."
        )
    groups = [str(group + 1) for group in range(numbers)]
    text = f"the {numbers} numbers after each history are read as the frequencies of {numbers} groups, each a stratum"
    if not is_member.any(axis=0).all():
        text += ", and some with no animals"
    account.guess(f"{text}. data.groups names them.", groups=groups)
    return groups


def _table_of_records(
    path: Path, records: list[_Record], frequencies: list[str], config: DataConfig, account: FileAccount
) -> Table:
    """Return a row for each record. `frequencies` has a heading for each group's column."""
    names = ["history", *frequencies, *config.covariates]
    names_differ = len({*names, config.stratum[0]}) == len(names) + 1
    if not names_differ or len(config.stratum) > 1:
        raise InputError(
            f"{path}: data.groups and data.covariates need names that differ, and data.stratum one column."
        )
    problems = Problems()
    for line, fields in records:
        if len(fields) != len(names):
            problems.add(
                f"{path}, line {line}: '{' '.join(fields)[:60]}' has {len(fields)} fields, not a history, "
                f"{len(frequencies)} frequencies and {len(config.covariates)} covariates. "
                "Check its semicolon, data.groups and data.covariates."
            )
    problems.raise_any()
    columns = {name: text_array(record.fields[at] for record in records) for at, name in enumerate(names)}
    lines = np.array([record.line for record in records])
    account.rows = len(set(lines))
    account.set_columns(names)
    account.use(frequencies, "frequency", "config" if config.groups else "guess")
    return Table(str(path), columns, lines, account=account)


def _refuse_group_as_covariate(table: Table, uncounted: Array, config: DataConfig) -> None:
    """Refuse one covariate too many, which turns the last group into records that count no animal."""
    if not (config.covariates and uncounted.any()):
        return
    first = config.covariates[0]
    is_nonzero = table.each(first, to_number, float) != 0
    if (is_nonzero == uncounted).all():
        raise InputError(
            f"{table.where(np.argmax(uncounted))}: '{first}' is 0 wherever there is a frequency, "
            "and nowhere else, so it is another group's frequency. Correct data.groups and data.covariates."
        )


def read_mark(source: Source, config: DataConfig) -> MarkFile:
    account = source.new_account()
    records = _records(source, config, account)
    groups = _group_names(source.path, records, config, account)
    frequency_columns = [f"frequency of {group}" for group in groups]
    table = _table_of_records(source.path, records, frequency_columns, config, account)

    frequency = np.column_stack([table.counts(name, MAX_FREQUENCY, signed=True) for name in frequency_columns])
    gets_a_row = frequency != 0  # (records, groups)
    uncounted = ~gets_a_row.any(axis=1)
    _refuse_group_as_covariate(table, uncounted, config)
    gets_a_row[uncounted, 0] = True  # so that it is left out by name, as any row with a frequency of 0
    record, group = np.nonzero(gets_a_row)

    key = config.stratum[0]
    captures = table.take(record)
    captures.columns = {name: captures.columns[name] for name in ("history", *config.covariates)}
    captures.columns[key] = text_array(groups)[group]
    captures.columns[FREQUENCY] = text_array(frequency[record, group])
    strata = Table.of(f"the groups of {source.path}", {key: groups})
    if not strata.find("group"):
        strata.columns["group"] = strata.columns[key]
    return MarkFile(captures, strata)
