"""A published table beside a run's own."""

from pathlib import Path

import numpy as np
import pandas as pd

from bugsda.data.formats.sheets import read_table
from bugsda.data.formats.source import Source
from bugsda.data.roles import key_from_row_names
from bugsda.data.table import mapped
from bugsda.errors import InputError, listing
from bugsda.results.diagnostics import QUANTILES
from bugsda.run.result import Run


def beside_published(run: Run, path: Path) -> tuple[pd.DataFrame, list[str]]:
    """The table, and warnings. Where the file has a `family` column, the run's family picks its rows."""
    table = read_table(Source.read(path), ["parameter", "mean"])
    key_from_row_names(table, "parameter", "parameter")
    if family := table.find("family"):
        table = table.take(np.flatnonzero(mapped(table.columns[family], str.lower) == run.config.abundance.family))
    name, mean, sd = (table.need(column, "--against") for column in ("parameter", "mean", "sd"))
    table.refuse(table.missing(mean), mean, "should be the published mean.")
    table.refuse(~(table.numbers(sd) > 0), sd, "should be a positive SD.")
    fitted = run.summary.set_index("parameter")
    known = np.isin(table.columns[name], fitted.index)
    if not known.any():
        raise InputError(f"{path} names none of this run's parameters, which are: {listing(fitted.index, 30)}.")
    warnings = [f"Not in this run: {listing(table.columns[name][~known])}."] if not known.all() else []
    table = table.take(np.flatnonzero(known))
    fitted = fitted.loc[table.columns[name]].reset_index()
    columns = {
        "parameter": fitted["parameter"],
        "published": table.numbers(mean),
        "fitted": fitted["mean"],
        "diff_in_sd": (fitted["mean"] - table.numbers(mean)) / table.numbers(sd),
        "published_sd": table.numbers(sd),
        "fitted_sd": fitted["sd"],
        "sd_ratio": fitted["sd"] / table.numbers(sd),
    }
    for quantile in QUANTILES:
        if quantile != "q50" and (column := table.find(quantile)) and not table.missing(column).all():
            columns |= {f"published_{quantile}": table.numbers(column), f"fitted_{quantile}": fitted[quantile]}
    return pd.DataFrame(columns), warnings
