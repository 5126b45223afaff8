"""What a model says, apart from how its chances are worked out."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from bugsda.arrays import Array
from bugsda.choices import FORMS, Form
from bugsda.config import Config
from bugsda.data import Study
from bugsda.formulas.columns import Grouping
from bugsda.formulas.design import Encoder
from bugsda.model.abundance import Abundance
from bugsda.model.individuals import Individuals
from bugsda.model.parameters import Parameters


@dataclass
class Regression:
    """One of a model's formulas, with the names of its coefficients."""

    encoder: Encoder
    names: list[str]
    design: Callable[[], Array]  # (rows, coefficients); seldom needed, and it can be as long as the captures
    multiplies: str = ""  # what the exponential of a coefficient is a factor on


@dataclass
class Description(ABC):
    """The data, the regressions and the parameters of a model.

    This is all that a likelihood, a simulator or a fit check sees. `Model` adds the observation model that has them.
    """

    config: Config  # with psi and the priors filled in
    study: Study
    abundance: Abundance
    individuals: Individuals
    regressions: dict[str, Regression]  # by the name of their coefficients, with those of abundance first
    parameters: Parameters
    warnings: list[str]

    @abstractmethod
    def rebuilt(self, config: Config) -> "Description":
        """Return the same kind of model of the same study, under another config."""

    @property
    def form(self) -> Form:
        return FORMS[self.config.augmentation.form]

    @property
    def has_ceiling(self) -> bool:
        return self.config.augmentation.M != "none"

    @property
    def groupings(self) -> dict[str, list[Grouping]]:
        """The random effects of each linear predictor that has any, with those of abundance last."""
        return self.parameters.groupings

    @property
    def observation_regressions(self) -> dict[str, Regression]:
        """The regressions other than those of abundance."""
        return {name: own for name, own in self.regressions.items() if name not in self.abundance.parts}

    @property
    def encoders(self) -> list[Encoder]:
        """The encoders of all its formulas."""
        of_regressions = [regression.encoder for regression in self.regressions.values()]
        return [*of_regressions, self.individuals.settings.encoder]
