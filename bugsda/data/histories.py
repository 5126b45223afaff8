"""Layouts with a row for each animal or count: wide, history, counts and removals."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.sheets import UNNAMED
from bugsda.data.study import MAX_ANIMALS, MAX_HISTORY_CELLS, NOT_AT_RISK
from bugsda.data.table import Table, is_missing, mapped, to_number
from bugsda.errors import InputError, Problems

MAX_FREQUENCY = 1_000_000
HISTORY_COLUMNS = ("ch", "history")
_FREQUENCY_COLUMNS = ("freq", "frequency")
_WIDE = "y"
_PASSES = "pass|removal"
_YES = {"yes": 1.0, "y": 1.0, "t": 1.0, "dead": 1.0, "no": 0.0, "n": 0.0, "f": 0.0, "alive": 0.0}


@dataclass
class Histories:
    """Capture histories as the file has them: an NA is not yet a removal or an unsampled occasion."""

    table: Table  # a row for each history
    y: Array
    columns: list[str]  # the column behind each occasion, for messages
    removed: Array  # the file says outright that the animal was not released after its last capture
    blank: Array | None = None  # (rows of the file, occasions): not sampled; else the NAs of `y` tell

    def repeated(self, frequency: Array) -> "Histories":
        """One history for each animal. A negative frequency counts removed animals, as in MARK."""
        times = np.abs(frequency)
        refuse_oversize(self.table, int(times.sum()), self.y.shape[1])
        rows = np.repeat(np.arange(len(times)), times)
        removed = (self.removed | (frequency < 0))[rows]
        return replace(self, table=self.table.take(rows), y=self.y[rows], removed=removed)


def refuse_oversize(table: Table, animals: int, occasions: int) -> None:
    if occasions > MAX_OCCASIONS:
        raise InputError(f"{table.name} has {occasions:,} occasions; the limit is {MAX_OCCASIONS}. Pool them.")
    if animals > MAX_ANIMALS or animals * occasions > MAX_HISTORY_CELLS:
        raise InputError(
            f"{table.name} holds {animals:,} animals on {occasions} occasions; the limits are {MAX_ANIMALS:,} "
            f"animals and {MAX_HISTORY_CELLS:,} animal-occasions. Check the frequencies."
        )


def _numbered(table: Table, prefix: str) -> list[tuple[int, str]]:
    matches = (re.fullmatch(rf"(?i)(?:{prefix})[._ ]?(\d{{1,4}})", column) for column in table.columns)
    return sorted((int(match[1]), match[0]) for match in matches if match)


def has_wide_columns(table: Table) -> bool:
    return bool(_numbered(table, _WIDE))


def has_pass_columns(table: Table) -> bool:
    return bool(_numbered(table, _PASSES))


def _occasion_columns(table: Table, prefix: str) -> list[str]:
    found = _numbered(table, prefix)
    if not found:
        raise InputError(
            f"{table.name} has no columns {prefix.split('|')[0]}1, {prefix.split('|')[0]}2, ... for the "
            f"occasions. Rename them so. Its columns are: {', '.join(table.columns)}."
        )
    for expected, (number, column) in enumerate(found, 1):
        if number != expected:
            raise InputError(
                f"{table.name}: column '{column}' stands where occasion {expected} should. Number the occasions "
                "from 1 without gaps or repeats; a column of NA marks one that was not sampled."
            )
    refuse_oversize(table, len(table), len(found))
    return [column for _, column in found]


def _mark(cell: str) -> int:
    if is_missing(cell):
        return NOT_AT_RISK
    return {0.0: 0, 1.0: 1}.get(to_number(cell), -2)


def name_bare_columns(table: Table, config: DataConfig) -> Table:
    """Name the columns of a file with no header: [id] [stratum] and then the history."""
    cells = list(table.columns.values())
    lead = len(cells)
    while lead and (mapped(cells[lead - 1], _mark, int) > -2).mean() > 0.9:
        lead -= 1
    names = [f"y{k + 1}" for k in range(len(cells) - lead)]
    if lead == len(cells):
        lead, names = lead - 1, ["ch"]
    doubtful = len(names) > 1 and len(table) > 1 and len(set(cells[lead])) == 1 and cells[lead][0] == "1"
    if lead > 2 or doubtful or (lead and len(config.stratum) > 1):
        raise InputError(
            f"{table.name}, line {table.lines[0]}: there is no header, and the columns cannot be told apart "
            "without one. Add a first line such as: id,stratum,y1,y2,y3"
        )
    keys = [config.id or "id", config.stratum[0]][:lead]
    if lead == 1 and len(set(cells[0])) < len(table):
        keys = [config.stratum[0]]
    note = f"{table.name} has no header; its columns were read as {', '.join(keys + names)}."
    return replace(table, columns=dict(zip(keys + names, cells, strict=True)), notes=[*table.notes, note])


def has_no_header(table: Table) -> bool:
    return list(table.columns) == [UNNAMED.format(at + 1) for at in range(len(table.columns))]


def deaths(table: Table, config: DataConfig) -> Array:
    if config.deaths is None:
        return np.zeros(len(table), bool)
    column = table.need(config.deaths, "data.deaths")
    marks = mapped(table.columns[column], lambda cell: _YES.get(cell.casefold(), to_number(cell)), float)
    wrong = ~np.isin(marks, (0, 1)) & ~table.missing(column)
    table.refuse(wrong, column, "should be 1, TRUE or yes for a death, and 0, FALSE, no or empty otherwise.")
    return marks == 1


def _by_animal(table: Table, y: Array, columns: list[str], config: DataConfig) -> Histories:
    histories = Histories(table, y, columns, deaths(table, config))
    column = frequency_column(table, config)
    return histories if column is None else histories.repeated(table.counts(column, MAX_FREQUENCY, signed=True))


def frequency_column(table: Table, config: DataConfig) -> str | None:
    return table.need(config.frequency, "data.frequency") if config.frequency else table.find(*_FREQUENCY_COLUMNS)


def read_wide(table: Table, config: DataConfig) -> Histories:
    columns = _occasion_columns(table, _WIDE)
    y = np.column_stack([mapped(table.columns[column], _mark, np.int8) for column in columns])
    problems = Problems()
    for k, column in enumerate(columns):
        complaint = "should be 1 (caught), 0 (not caught) or NA. For counts by pass, set data.layout: removals."
        table.complain(problems, y[:, k] < NOT_AT_RISK, column, complaint)
    problems.raise_any()
    return _by_animal(table, y, columns, config)


def history_matrix(table: Table, column: str) -> Array:
    """Strings such as 01.01 as rows of 0, 1 and NOT_AT_RISK."""
    cells = mapped(table.columns[column], lambda cell: cell.lstrip("'").replace(" ", ""))
    problems = Problems()
    mangled = mapped(cells, lambda cell: bool(re.fullmatch(r"\d([.,]\d+)?[eE]\+?\d+", cell)), bool)
    as_text = "Format the column as text in Excel and enter the histories again."
    table.complain(problems, mangled, column, f"is a history that Excel turned into a number. {as_text}")
    wrong = ~mapped(cells, lambda cell: bool(re.fullmatch(r"[01.-]+", cell)), bool) & ~mangled
    table.complain(problems, wrong, column, "should hold only 1, 0 and . (not sampled), such as 01.01.")
    problems.raise_any()
    lengths = mapped(cells, len, int)
    K = int(lengths.max())
    refuse_oversize(table, len(table), K)
    if (lengths < K).any() and all(cell.startswith("1") for cell in cells):
        row = int(np.argmin(lengths))
        raise InputError(
            f"{table.where(row, column)}: '{cells[row]}' is shorter than the {K} occasions of other rows, and no "
            f"history starts with 0: Excel seems to have stripped the leading zeros. {as_text}"
        )
    usual = Counter(lengths.tolist()).most_common(1)[0][0]
    table.refuse(lengths != usual, column, f"does not have {usual} occasions as most do. Write . for one not sampled.")
    codes = np.frombuffer("".join(cells).encode(), np.uint8).reshape(len(table), K)
    return np.where(codes >= ord("0"), codes.astype(np.int8) - ord("0"), NOT_AT_RISK).astype(np.int8)


def read_history(table: Table, config: DataConfig) -> Histories:
    named = None if config.history else table.find(*HISTORY_COLUMNS)
    column = named or table.need(config.history or "ch", "the capture history (data.history)")
    y = history_matrix(table, column)
    return _by_animal(table, y, [column] * y.shape[1], config)


def read_counts(table: Table, config: DataConfig, sampled: Array) -> Histories:
    """Times caught, on each row's `sampled` occasions. The captures are laid on the first ones."""
    column = table.need("y", "the number of times caught")
    times = table.counts(column, MAX_OCCASIONS)
    table.refuse(times > sampled.sum(axis=1), column, "is more than the stratum's n_occasions. Correct one.")
    y = np.where(sampled, np.cumsum(sampled, axis=1) <= times[:, None], NOT_AT_RISK).astype(np.int8)
    histories = _by_animal(table, y, [column] * y.shape[1], config)
    if histories.removed.any():
        raise InputError(f"{table.name}: counts do not say when an animal was removed. Use the wide layout.")
    return histories


def read_removals(table: Table) -> Histories:
    others = [prefix for prefix in (_PASSES, _WIDE, "[a-z]+") if _numbered(table, prefix)]
    columns = _occasion_columns(table, others[0] if others else _PASSES)
    blank = np.column_stack([table.missing(column) for column in columns])
    filled = replace(table, columns={c: np.where(blank[:, k], "0", table.columns[c]) for k, c in enumerate(columns)})
    counts = np.column_stack([filled.counts(column, MAX_FREQUENCY) for column in columns])
    rows, passes = np.nonzero(counts)
    y = np.where(blank[rows], NOT_AT_RISK, np.arange(len(columns)) == passes[:, None]).astype(np.int8)
    histories = Histories(table.take(rows), y, columns, np.ones(len(rows), bool), blank)
    return histories.repeated(counts[rows, passes])
