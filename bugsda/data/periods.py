"""The periods of an open study. Animals come and go between them, and not within one."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array


@dataclass
class Periods:
    of_occasion: Array  # (strata, occasions): its period from 0, or -1 where the stratum was not sampled
    intervals: Array  # from each period to the next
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

    @property
    def occasions(self) -> Array:
        """(strata, periods): how many each had."""
        stratum, k = np.nonzero(self.of_occasion >= 0)
        cells = stratum * len(self) + self.of_occasion[stratum, k]
        return np.bincount(cells, minlength=len(self.of_occasion) * len(self)).reshape(-1, len(self))

    @property
    def is_robust(self) -> bool:
        """Whether it is the robust design, with several occasions in some period."""
        return bool(self.occasions.max() > 1)
