"""A run's draws as the text files that R's coda and posterior packages read."""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bugsda.arrays import Array

Columns = Mapping[str, Array]  # (chains, draws) by name
CODA_INDEX = "CODAindex.txt"
ROWS_AT_ONCE = 200  # since a number takes four times the memory in a list that it does in an array


def coda_chain(number: int) -> str:
    return f"CODAchain{number}.txt"


def _for_read_table(name: str) -> str:
    """Return the name, in quotes if R's read.table would split it or take part of it for a comment."""
    if not any(sign.isspace() or sign in "#'\"" for sign in name):
        return name
    # In quotes, R unescapes only the quote. So a backslash before a quote cannot be written, and a space comes between.
    escaped = name.replace('\\"', '\\ "').replace('"', '\\"')
    return f'"{escaped}"'


def write_coda_index(path: Path, columns: Columns) -> None:
    """Write each name with its first and last line in a chain's file."""
    with path.open("w", encoding="utf-8") as file:
        for at, (name, values) in enumerate(columns.items()):
            draws = values.shape[1]
            file.write(f"{_for_read_table(name)} {at * draws + 1} {(at + 1) * draws}\n")


def write_coda_chain(path: Path, columns: Columns, chain: int, iterations: range) -> None:
    """Write the draws of a chain, which counts from 0. coda takes the start and the thinning from `iterations`."""
    with path.open("w") as file:
        for values in columns.values():
            draws = values[chain].tolist()
            file.writelines(map("{} {!r}\n".format, iterations, draws))


def write_draws_table(path: Path, columns: Columns) -> None:
    """Write a CSV file with a row for each draw, as posterior's `as_draws_df` reads it."""
    chains, draws = next(iter(columns.values())).shape
    chain, iteration = np.indices((chains, draws)) + 1
    table = {".chain": chain, ".iteration": iteration, ".draw": (chain - 1) * draws + iteration, **columns}
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(table)
        for k in range(chains):
            for start in range(0, draws, ROWS_AT_ONCE):
                by_column = (values[k, start : start + ROWS_AT_ONCE].tolist() for values in table.values())
                writer.writerows(zip(*by_column, strict=True))
