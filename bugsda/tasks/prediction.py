"""What `predict` returns: the draws for each new stratum, and the tables that describe them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.errors import InputError, suggestion
from bugsda.results.diagnostics import describe

UNSTABLE_SHARE = 0.12  # of the sum, in the top 1% of the draws
_STATISTICS = ("mean", "sd", "q2.5", "q50", "q97.5")


def statistics(draws: Array) -> dict[str, Array]:
    """Return the mean, SD, median and 95% interval of each column of (draws, columns)."""
    described = describe(draws)
    return {name: described[name] for name in _STATISTICS}


def has_unstable_mean(draws: Array) -> Array:
    """Return whether each column's mean rests on a few extreme draws, and so changes with the seed."""
    ordered = np.sort(np.abs(draws), axis=0)
    one_percent = max(1, len(ordered) // 100)
    return ordered[-one_percent:].sum(axis=0) > UNSTABLE_SHARE * ordered.sum(axis=0)


@dataclass
class Prediction:
    """The posterior predictive distribution of abundance, for each row of a table of strata."""

    labels: list[str]  # of the rows
    expected: Array  # (draws, rows): the mean abundance of such a stratum
    realised: Array  # (draws, rows): the number of animals on one of them
    warnings: list[str]
    individuals: pd.DataFrame | None = None  # abundance by category, and the covariates' means
    area: Array | None = None  # (rows,), where the fit was of density
    periods: pd.DataFrame | None = None  # of an open model; see `Forecast` for its `expected` and `realised`

    @cached_property
    def unstable(self) -> Array:
        """Whether each row's mean expected abundance changes with the seed."""
        return has_unstable_mean(self.expected)

    @property
    def table(self) -> pd.DataFrame:
        """The statistics of each row's density, where there is one, and of its expected and realised abundance."""
        columns: dict[str, object] = {"stratum": self.labels}
        quantities = {"expected": self.expected, "realised": self.realised}
        if self.area is not None:
            columns["area"] = self.area
            quantities = {"density": self._expected_per_area} | quantities
        for quantity, draws in quantities.items():
            columns |= {f"{quantity}_{name}": values for name, values in statistics(draws).items()}
        return pd.DataFrame(columns).assign(unstable_mean=self.unstable)

    def contrasts(self, *pairs: tuple[str, str]) -> pd.DataFrame:
        """Return the ratio and the difference of each pair of rows' expected abundances or densities."""
        rows = []
        for pair in pairs:
            i, j = (self._row(str(name)) for name in pair)
            first, second = self._expected_per_area[:, [i, j]].T
            for contrast, draws in {"ratio": first / second, "difference": first - second}.items():
                row = {
                    "first": self.labels[i],
                    "second": self.labels[j],
                    "contrast": contrast,
                    **{name: float(value) for name, value in statistics(draws).items()},
                    "p_greater": float((first > second).mean()),
                    "unstable_mean": bool(has_unstable_mean(draws)),
                }
                rows.append(row)
        return pd.DataFrame(rows)

    @property
    def _expected_per_area(self) -> Array:
        """The expected density (draws, rows), or the expected abundance where the rows have no area."""
        return self.expected if self.area is None else self.expected / self.area

    def _row(self, name: str) -> int:
        """Return the index of the row with this label, or with this number from 1."""
        if self.labels.count(name) == 1:
            return self.labels.index(name)
        if name.isdecimal() and 1 <= int(name) <= len(self.labels):
            return int(name) - 1
        raise InputError(f"--contrast: '{name}' is not one row's name or number. {suggestion(name, self.labels)}")
