"""One value for each animal, from those recorded at its captures."""

import re

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data.table import Table, canonical, folded, mapped


def _number_text(value: float) -> str:
    """With a further 0 where 1.234 could pass for thousands."""
    return re.sub(r"\.\d{3}$", r"\g<0>0", f"{value:.12g}")


def one_value(table: Table, columns: list[str], animal: Array, order: Array, rule: str) -> Array:
    """A cell for each animal, from its rows and `columns`. `order` ranks the rows in time, and columns follow it."""
    values = [table.numbers(column) if rule == "mean" else table.columns[column] for column in columns]
    known = ~np.column_stack([table.missing(column) for column in columns])
    rows = np.nonzero(known)[0]
    frame = pd.DataFrame({"animal": animal[rows], "order": order[rows]})
    frame["value"] = pd.Series(np.column_stack(values)[known], dtype=float if rule == "mean" else object)
    if rule == "mean":
        means = frame.groupby("animal")["value"].mean()
        chosen = means.map({mean: _number_text(mean) for mean in means.unique()})
    elif rule == "first":
        chosen = frame.sort_values("order", kind="stable").groupby("animal")["value"].first()
    else:
        frame["spelling"] = mapped(frame["value"].to_numpy(), lambda cell: folded(canonical(cell)))
        votes = frame.groupby(["animal", "spelling"])["value"].agg(["size", "first"])
        winners = votes[votes["size"] == votes.groupby("animal")["size"].transform("max")].droplevel("spelling")
        tied = winners.index.duplicated(keep=False)
        chosen = winners["first"][~tied]
        if ties := winners.index[tied].nunique():
            table.account.guess(
                f"'{columns[0]}' has no majority for {ties} animals, and is read as unknown for them. "
                "The rule `first` in data.per_animal gives every animal a value."
            )
    cells = np.full(animal.max() + 1, "NA", dtype=object)
    cells[chosen.index] = chosen.to_numpy()
    return cells
