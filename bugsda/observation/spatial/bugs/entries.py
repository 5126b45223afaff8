"""The occasions of the padded forms, pooled by kind so that JAGS needs fewer nodes."""

from collections import Counter

import numpy as np

from bugsda.arrays import Array
from bugsda.data.study import NOT_AT_RISK
from bugsda.observation.histories.detection import NAIVE, states_of
from bugsda.observation.spatial.pooling import Numbered
from bugsda.observation.spatial.setup import Setup


class Entries:
    """An entry is an animal's occasions of one kind: those with the same usage and design for every trap."""

    def __init__(self, setup: Setup) -> None:
        study = setup.study
        detections = setup.detections
        self._setup = setup
        self._traps = np.arange(setup.most_traps)
        self._kind_numbers = Numbered[bytes]()
        self.usage: list[Array] = []  # for each kind, (traps,)
        self.row: list[Array] = []  # for each kind, (traps,): of the baseline's design

        # For each stratum, the occasions of each kind that an animal never caught goes through.
        self.naive = [
            Counter(self._kind(s, k, NAIVE, caught_here=0) for k in np.flatnonzero(sampled).tolist())
            for s, sampled in enumerate(study.sampled)
        ]

        numbers = Numbered[tuple[int, int]]()
        entry = np.full(study.y.shape, -1)  # (animals, occasions)
        states = states_of(study.y)
        for i, own in enumerate(detections.by_animal(study.n)):
            for k in np.flatnonzero(study.y[i] != NOT_AT_RISK).tolist():
                kind = self._kind(study.stratum[i], k, states[i, k], self._caught_here(own, k))
                entry[i, k] = numbers[i, kind]
        self.animal, self.kind = np.array(list(numbers)).T  # (entries,)
        self.trials = np.bincount(entry[entry >= 0])  # (entries,): the occasions in each

        # A count of several is as many captures.
        self.capture_entry = np.repeat(entry[detections.animal, detections.occasion], detections.times)
        self.capture_trap = np.repeat(detections.trap, detections.times)

    def __len__(self) -> int:
        return len(self.trials)

    def _caught_here(self, own: slice, k: int) -> Array | int:
        """Return 1 for each trap that has any of these detections before occasion k, if that matters."""
        if not self._setup.has_caught_here:
            return 0
        detections = self._setup.detections
        return np.isin(self._traps, detections.trap[own][detections.occasion[own] < k]).astype(int)

    def _kind(self, s: int, k: int, state: int, caught_here: Array | int) -> int:
        """Return the number of this kind of occasion, and add the kind if it is new."""
        usage = self._setup.space.effort[s, k]
        row = self._setup.row_at(s, k, state, caught_here, self._traps)
        number = self._kind_numbers[usage.tobytes() + row.tobytes()]
        if number == len(self.usage):
            self.usage.append(usage)
            self.row.append(row)
        return number
