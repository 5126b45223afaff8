"""An observation model's part of the BUGS program, in each kind of form."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws

Values = dict[str, Any]  # by BUGS name; NaN is NA. Any that the code does not use are dropped.


@dataclass
class PaddedText:
    """The BUGS that an observation model puts in the slots of templates/bugs/rows.bug.j2."""

    priors: str
    row: str  # the record of row i, given g[i] and z[i]
    shared: str = ""  # what the other slots use
    caught: str = ""  # the records of rows 1 to n; if there is none, `row` serves them too
    missed: str = ""  # what `row` uses for the padding
    sums: str = ""  # over all the rows, where each has a period of entry
    panel: Values | None = None  # the slots of the paper's panels, if it is their observation model


class GraphSize(NamedTuple):
    """About how much an observation model adds to JAGS's graph."""

    nodes: int
    links: int


class PaddedPart(ABC):
    """An observation model's code, data and initial values in the augmented and joint forms."""

    @property
    def is_constant(self) -> bool:
        """Whether its one parameter is the paper's p."""
        return False

    @property
    def drawn_regimes(self) -> Array | None:
        """(strata,): each one's trapping regime, if a padded row should draw `regime[i]`, and then g[i] within it.

        JAGS then tries a few regimes for a row, in place of every stratum. The text must not mention g[i]: with
        anything observed below it, g would be sampled, and would hold the row in its first regime for ever.
        """
        return None

    @abstractmethod
    def text(self) -> PaddedText: ...

    @abstractmethod
    def data(self) -> Values: ...

    @abstractmethod
    def inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        """Return initial values for its latent nodes, and for any parameter that it does not sample as it stands.

        `theta` is one draw, and has the rows' g too.
        """

    @abstractmethod
    def size(self) -> GraphSize:
        """Return its size, without making any array of M rows."""


@dataclass
class CollapsedText:
    """The BUGS that an observation model puts in the slots of templates/bugs/collapsed.bug.j2."""

    coordinates: str  # its parameters as functions of v, with their log_prior
    likelihood: str  # which defines never_chance for each regime, or as templates/bugs/cells.bug.j2 says
    log_terms: list[str]  # the log chance of the caught animals' records is their sum
    log_level: str = ""  # a node that v holds beside the level of log(lambda)


class CollapsedPart(ABC):
    """An observation model's code, data and initial values in the collapsed form."""

    @abstractmethod
    def text(self) -> CollapsedText: ...

    @abstractmethod
    def data(self) -> Values: ...

    def inits(self, w: Array) -> Values:
        """Return the point that the approximation calls w, if this part has coordinates of its own."""
        return {}
