"""A published table beside a run's own."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import Table
from bugsda.data.formats.sheets import read_table
from bugsda.data.formats.source import Source
from bugsda.data.roles import key_from_row_names
from bugsda.data.table import mapped
from bugsda.errors import InputError, listing
from bugsda.results.diagnostics import QUANTILES
from bugsda.run.result import Run


class BesidePublished(NamedTuple):
    """A row for each parameter that the run and the publication share, and the warnings about the rest."""

    table: pd.DataFrame
    warnings: list[str]


def beside_published(run: Run, path: Path) -> BesidePublished:
    """Set the run's estimates beside those in a file. If that has a `family` column, the run's family picks rows."""
    table = _read_published(path, run.config.abundance.family)
    name, mean, sd = (table.need(column, "--against") for column in ("parameter", "mean", "sd"))
    table.refuse(table.missing(mean), mean, "should be the published mean.")
    table.refuse(~(table.numbers(sd) > 0), sd, "should be a positive SD.")

    summary = run.summary.set_index("parameter")
    is_known = np.isin(table.columns[name], summary.index)
    if not is_known.any():
        raise InputError(f"{path} names none of this run's parameters, which are: {listing(summary.index, 30)}.")
    warnings = []
    if not is_known.all():
        warnings.append(f"Not in this run: {listing(table.columns[name][~is_known])}.")

    published = table.take(np.flatnonzero(is_known))
    fitted = summary.loc[published.columns[name]].reset_index()
    published_mean = published.numbers(mean)
    published_sd = published.numbers(sd)
    columns = {
        "parameter": fitted["parameter"],
        "published": published_mean,
        "fitted": fitted["mean"],
        "diff_in_sd": (fitted["mean"] - published_mean) / published_sd,
        "published_sd": published_sd,
        "fitted_sd": fitted["sd"],
        "sd_ratio": fitted["sd"] / published_sd,
    }
    return BesidePublished(pd.DataFrame(columns | _quantile_columns(published, fitted)), warnings)


def _read_published(path: Path, family: str) -> Table:
    table = read_table(Source.read(path), ["parameter", "mean"])
    key_from_row_names(table, "parameter", "parameter")
    if column := table.find("family"):
        families = mapped(table.columns[column], str.lower)
        return table.take(np.flatnonzero(families == family))
    return table


def _quantile_columns(published: Table, fitted: pd.DataFrame) -> dict[str, Array]:
    """Return each quantile that was published, apart from the median, followed by the run's."""
    columns = {}
    for quantile in QUANTILES:
        if quantile == "q50":
            continue
        column = published.find(quantile)
        if column and not published.missing(column).all():
            columns[f"published_{quantile}"] = published.numbers(column)
            columns[f"fitted_{quantile}"] = fitted[quantile]
    return columns
