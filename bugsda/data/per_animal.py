"""One value for each animal, from those recorded at its captures."""

import re

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.table import Table, canonical, folded, mapped


def _number_text(value: float) -> str:
    """Return the number as a cell, with a further 0 where 1.234 could pass for thousands."""
    return re.sub(r"\.\d{3}$", r"\g<0>0", f"{value:.12g}")


def _means(recorded: pd.DataFrame) -> pd.Series:
    means = recorded.groupby("animal")["value"].mean()
    return means.map({mean: _number_text(mean) for mean in means.unique()})


def _firsts(recorded: pd.DataFrame) -> pd.Series:
    return recorded.sort_values("order", kind="stable").groupby("animal")["value"].first()


def _majorities(recorded: pd.DataFrame, table: Table, column: str) -> pd.Series:
    """Return each animal's commonest value, as it was first spelt. An animal with a tie gets none."""
    spelling = mapped(recorded["value"].to_numpy(), lambda cell: folded(canonical(cell)))
    votes = recorded.assign(spelling=spelling).groupby(["animal", "spelling"])["value"].agg(["size", "first"])
    most_votes = votes.groupby("animal")["size"].transform("max")
    winners = votes[votes["size"] == most_votes].droplevel("spelling")
    tied = winners.index.duplicated(keep=False)
    if ties := winners.index[tied].nunique():
        table.account.guess(
            f"'{column}' has no majority for {ties} animals, and is read as unknown for them. "
            "The rule `first` in data.per_animal gives every animal a value."
        )
    return winners["first"][~tied]


def one_value(table: Table, columns: list[str], animal: Array, order: Array, rule: str) -> Array:
    """Return a cell for each animal, from its rows and `columns`, by the rule mean, first or majority.

    `animal` and `order` have an entry for each row. `order` ranks the rows in time, and the columns follow it.
    """
    values = [table.numbers(column) if rule == "mean" else table.columns[column] for column in columns]
    known = ~np.column_stack([table.missing(column) for column in columns])  # (rows, columns)
    rows, _ = np.nonzero(known)
    recorded = pd.DataFrame({"animal": animal[rows], "order": order[rows]})
    recorded["value"] = pd.Series(np.column_stack(values)[known], dtype=float if rule == "mean" else object)
    if rule == "mean":
        chosen = _means(recorded)
    elif rule == "first":
        chosen = _firsts(recorded)
    else:
        chosen = _majorities(recorded, table, columns[0])
    cells = np.full(animal.max() + 1, "NA", dtype=object)
    cells[chosen.index] = chosen.to_numpy()
    return cells
