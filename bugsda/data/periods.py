"""The periods of an open study. Animals come and go between them, and not within one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array


@dataclass
class Periods:
    """Which period each occasion lies in, and the time between the periods."""

    of_occasion: Array  # (strata, occasions): its period from 0, or -1 where the stratum was not sampled
    intervals: Array  # (periods - 1,): from each period to the next
    names: list[str]  # as the files have them; where those only number them from 1, their first dates if known
    unit: str  # of the intervals, where it is known

    def __len__(self) -> int:
        return len(self.names)

    @property
    def are_numbered(self) -> bool:
        """Whether their names are only their numbers from 1."""
        return self.names == [str(t + 1) for t in range(len(self))]

    @property
    def elapsed(self) -> Array:
        """Each period's time since the first."""
        return np.append(0, np.cumsum(self.intervals))

    @cached_property
    def occasions(self) -> Array:
        """The number of occasions that each stratum had in each period, (strata, periods)."""
        stratum, k = np.nonzero(self.of_occasion >= 0)
        counts = np.zeros((len(self.of_occasion), len(self)), int)
        np.add.at(counts, (stratum, self.of_occasion[stratum, k]), 1)
        return counts

    @property
    def is_robust(self) -> bool:
        """Whether it is the robust design, with several occasions in some period."""
        return bool(self.occasions.max() > 1)
