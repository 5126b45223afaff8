"""Findings and fit checks, and an observation model's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from bugsda.arrays import Array

QUESTIONS = {
    "convergence": "Converged?",
    "ceiling": "Is N bounded, well below M?",
    "quadrature": "Is the quadrature accurate?",
    "abundance_fit": "Does abundance fit?",
    "detection_fit": "Does detection fit?",
    "data": "Were the data read without doubt?",
    "priors": "Do the data outweigh the default priors?",
    "covariates": "Do the individual covariates fit?",
    "buffer": "Does the state space reach far enough?",
    "movement_fit": "Do the distances moved fit?",
    "identified": "Can the design tell the parameters apart?",
    "survival_fit": "Do the recaptures in later periods fit?",
    "period_fit": "Do the numbers caught in each period fit?",
}


@dataclass
class Finding:
    """The answer to one of the verdict's `QUESTIONS`."""

    check: str
    status: Literal["yes", "no", "not tested"]
    text: str

    @property
    def question(self) -> str:
        return QUESTIONS[self.check]


@dataclass
class Check:
    """A posterior predictive check."""

    observed: Array  # (draws,): the fit statistic of the data
    simulated: Array  # (draws,): that of data simulated from each draw

    @property
    def p(self) -> float:
        """The Bayesian p-value, in which a tie counts as a half."""
        tied = np.isclose(self.simulated, self.observed, rtol=1e-9)
        return float(np.where(tied, 0.5, self.simulated > self.observed).mean())


@dataclass
class Figure:
    """A figure of the report."""

    caption: str
    draw: Callable[[Any], None]  # on an empty Matplotlib figure
    section: Literal["time", "abundance", "detection", "fit"] = "fit"  # of the report


class Review(ABC):
    """What an observation model makes of a posterior."""

    @property
    @abstractmethod
    def findings(self) -> list[Finding]: ...

    @property
    @abstractmethod
    def frequency_check(self) -> Check | None:
        """The check of how many times the animals were caught, if the design allows one."""

    @property
    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """Its tables, by the name of their file. `detection` is one."""

    @property
    def judged(self) -> pd.DataFrame | None:
        """Further rows that must have converged, with the columns of summary.csv."""
        return None

    @property
    def over_time(self) -> pd.DataFrame | None:
        """A short table of the periods, for the terminal and the report."""
        return None

    @property
    def shown(self) -> dict[str, str]:
        """The further tables that the report shows under detection, each with a remark."""
        return {}

    @property
    @abstractmethod
    def figures(self) -> dict[str, Figure]:
        """Its figures, by the name of their file."""
