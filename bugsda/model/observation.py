"""What the rest of bugsda asks of an observation model.

Abundance decides how many animals each stratum has. The observation model decides what trapping records of them.
Neither looks inside the other. Its methods answer five questions, in the order below.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import Config
from bugsda.data import Study
from bugsda.draws import Draws
from bugsda.formulas.columns import Grouping
from bugsda.formulas.design import Encoder
from bugsda.model.abundance import Abundance
from bugsda.model.approximation import Approximation
from bugsda.model.code import CollapsedPart, PaddedPart
from bugsda.model.description import Description, Regression
from bugsda.model.forecast import Forecast, Outlook
from bugsda.model.individuals import Individuals
from bugsda.model.likelihood import Likelihood, Rule
from bugsda.model.parameters import Block, Guess, Parameters
from bugsda.model.priors import PriorBook
from bugsda.model.quadrature import Quadrature
from bugsda.model.review import Review
from bugsda.model.wording import Line, Wording, abundance_equations

NEARLY_NORMAL = 200  # animals caught, from which the approximation to the posterior can be relied on for proposals

OwnLikelihood = TypeVar("OwnLikelihood", bound=Likelihood)


@dataclass
class Bound:
    """What the data can say of the animals never caught."""

    hopeless: str | None  # the warning, if it is plain before any fit that they say nothing
    cause: str  # why, if the fit shows that they leave N unbounded
    cure: str


@dataclass
class Revision:
    """New values for the keys at `auto`, with which sampling starts again."""

    reason: str
    settled: dict[str, float]


@dataclass
class OtherUnit:
    """A model in another unit of time, and what to say if its answers differ."""

    observation: "Observation[Any]"
    parameters: Parameters
    cause: str
    cure: str


class Observation(ABC, Generic[OwnLikelihood]):
    """A model for what trapping records of each animal. A method with a body gives the usual answer."""

    individuals: Individuals
    groupings: dict[str, list[Grouping]]  # the random effects by stratum, for each of its linear predictors

    # Whether the data show which cell of abundance a caught animal is in. Its period of entry, for one, is unknown.
    knows_cells = True
    uses_space = False  # whether it reads the config's `space` and data.mask
    can_forecast = False  # whether it has periods for `predict` to go ahead by
    against_free_psi = ""  # if psi cannot take the intercept's place, this ends "psi cannot be free in ..."

    @classmethod
    @abstractmethod
    def columns(cls, config: Config) -> dict[str, str]:
        """Return the data columns that its formulas name, each with where, so that the readers keep them."""

    @classmethod
    @abstractmethod
    def build(cls, config: Config, study: Study, coding: type[Encoder]) -> tuple[Abundance, Self]:
        """Return the regression on abundance, and this model.

        They are built together, since this decides what lambda counts: a stratum's animals, or an area's.
        """

    @classmethod
    def abundance_unit(cls, config: Config) -> str:
        """Return what the regression on abundance counts, in words."""
        return "animals in a stratum"

    # 1. What are your parameters and their priors?

    @abstractmethod
    def blocks(self, book: PriorBook) -> list[Block]:
        """Return its parameters, with their priors from the book."""

    @property
    @abstractmethod
    def regressions(self) -> dict[str, Regression]:
        """Its regressions, by the node of their coefficients."""

    @property
    def exponentials(self) -> dict[str, str]:
        """Further rows of the tables, each with the parameter that is its log."""
        return {}

    @abstractmethod
    def first_guess(self) -> dict[str, Guess]:
        """Return where the search for the mode starts, by node."""

    @abstractmethod
    def check_identified(self, book: PriorBook) -> list[str]:
        """Refuse what the data cannot identify, and return warnings."""

    @property
    def forewarnings(self) -> list[str]:
        """Those of its warnings that are worth stopping for, and so are given before sampling."""
        return []

    @property
    @abstractmethod
    def bound(self) -> Bound:
        """What its data can say of the animals never caught."""

    def is_unsettled(self, truth_is_known: bool) -> bool:
        """Return whether a key at `auto` has yet to be chosen, from the data or from a simulation's truth."""
        return False

    def settle(self, theta: Draws) -> dict[str, float]:
        """Return the values that suit these draws, for the keys at `auto`. They become `Config.settled`."""
        return {}

    def hidden_from_chains(self, approximation: Approximation) -> list[str]:
        """Return a warning for each prior that puts a part of the posterior where the chains may never go."""
        return []

    def survival_chances(self, theta: Draws) -> dict[str, Array]:
        """Return the draws of each chance of surviving a typical interval, where animals come and go."""
        return {}

    def in_typical_unit(self, approximation: Approximation) -> OtherUnit | None:
        """Return the model with the typical interval as its unit of time, if that may give other answers."""
        return None

    def foreseen(self, likelihood: OwnLikelihood, theta: Draws) -> list[str]:
        """Return the warnings that these draws, which only approximate the posterior, can give before a fit."""
        return []

    def resettle(self, likelihood: OwnLikelihood, theta: Draws, is_too_coarse: Callable[[], bool]) -> Revision | None:
        """Return other values for the keys at `auto`, if the posterior shows that those settled do not suffice."""
        return None

    # 2. What is the chance of each caught animal's record, and of never being caught?

    @property
    @abstractmethod
    def quadrature(self) -> Quadrature: ...

    @abstractmethod
    def likelihood(self, model: Description, rule: Rule) -> OwnLikelihood: ...

    # 3. What BUGS text and data say that, in each form?

    @abstractmethod
    def padded(self, likelihood: OwnLikelihood, M: int) -> PaddedPart: ...

    @property
    def can_collapse(self) -> bool:
        return True

    @abstractmethod
    def collapsed(self, likelihood: OwnLikelihood, approximation: Approximation) -> CollapsedPart: ...

    def is_near_normal(self, model: Description) -> bool:
        """Return whether the approximation to the posterior makes good proposals; see model/effort.py."""
        return model.study.n >= NEARLY_NORMAL

    # 4. What would trapping these animals give?

    @abstractmethod
    def simulate(self, model: Description, theta: Draws, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        """Return the data files, by their keys in the config, for one draw that holds N[s].

        Any further true values are under `truth`, with the columns parameter and value.
        """

    @property
    def simulated_keys(self) -> dict[str, dict[str, Any]]:
        """The keys that a config needs to fit those files, beside their names, by section."""
        return {}

    def forecast(self, model: Description, theta: Draws, asked: Outlook, rng: np.random.Generator) -> Forecast:
        """Return the animals of each stratum in each period. This is asked only if it `can_forecast`."""
        raise NotImplementedError

    # 5. Which checks, tables, figures and words apply?

    def derived(self, theta: Draws) -> dict[str, Array]:
        """Return the draws of what else a design study sets against the truth."""
        return {}

    def labelled(self, theta: Draws) -> dict[str, tuple[dict[str, list[Any]], Array]]:
        """Return further variables of posterior.nc, each with the labels along its axes."""
        return {}

    @abstractmethod
    def review(self, likelihood: OwnLikelihood, theta: Draws, chains: int, seed: int) -> Review:
        """Return its findings, tables and figures for these draws."""

    def refuse_totals_by(self, columns: list[str]) -> None:
        """Refuse to sum N by a word of this model's own, whose numbers stand in another table."""
        return

    def abundance_equations(self, model: Description, M: int | None) -> list[Line]:
        """Return the equations of abundance, for the report."""
        return abundance_equations(model.abundance, M)

    @property
    @abstractmethod
    def wording(self) -> Wording: ...
