"""An observation model's part of the BUGS program, in each kind of form."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws

Values = dict[str, Any]  # by BUGS name; NaN is NA. Any that the code does not use are dropped.


@dataclass
class PaddedText:
    """The slots of templates/bugs/augmented.bug.j2."""

    priors: str
    row: str  # the record of row i, given g[i] and z[i]
    shared: str = ""  # what the other slots use
    caught: str = ""  # the records of rows 1 to n; if there is none, `row` serves them too
    missed: str = ""  # what `row` uses for the padding; where strata have several cells, sums over all the rows
    panel: Values | None = None  # the slots of the paper's panels, if it is their observation model


class PaddedPart(ABC):
    @property
    def differs_by_stratum_alone(self) -> bool:
        """Whether a padded row's chance of capture depends on g, and the row has no other latent node but z."""
        return False

    @property
    @abstractmethod
    def is_constant(self) -> bool:
        """Whether its one parameter is the paper's p."""

    @abstractmethod
    def text(self) -> PaddedText: ...

    @abstractmethod
    def data(self) -> Values: ...

    @abstractmethod
    def inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        """For its latent nodes, and for any parameter that it does not sample as it stands. `theta` has g too."""

    @abstractmethod
    def size(self) -> tuple[int, int]:
        """About how many nodes and links it adds to JAGS's graph. It is asked before any array of M rows is made."""


@dataclass
class CollapsedText:
    """The slots of templates/bugs/collapsed.bug.j2."""

    coordinates: str  # its parameters as functions of v, with their log_prior
    likelihood: str  # which defines never_chance for each regime, or as templates/bugs/cells.bug.j2 says
    log_terms: list[str]  # the log chance of the caught animals' records is their sum
    log_level: str = ""  # a node that v holds beside the level of log(lambda)


class CollapsedPart(ABC):
    @abstractmethod
    def text(self) -> CollapsedText: ...

    @abstractmethod
    def data(self) -> Values: ...

    def inits(self, w: Array, stochastic: Collection[str]) -> Values:
        """If its coordinates are not the approximation's w: the same point, for a program that samples these nodes."""
        return {}
