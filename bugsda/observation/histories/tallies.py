"""Histories as sums."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array
from bugsda.data.study import NOT_AT_RISK


@dataclass
class Tally:
    """Histories as trials and hits on each detection row, padded with empty entries to one width."""

    row: Array
    trials: Array
    hits: Array

    def __getitem__(self, index: Array | slice) -> "Tally":
        return Tally(self.row[index], self.trials[index], self.hits[index])


def tally(rows: Array, y: Array) -> Tally:
    """`rows` has the detection row at each step of each history."""
    history, k = np.nonzero(y != NOT_AT_RISK)
    R = rows.max(initial=0) + 1
    keys, entry = np.unique(history * R + rows[history, k], return_inverse=True)
    owner = keys // R
    place = np.arange(len(keys)) - np.searchsorted(owner, owner)
    row, trials, hits = np.zeros((3, len(y), place.max(initial=0) + 1), int)
    row[owner[place == 0]] = (keys % R)[place == 0, None]
    row[owner, place] = keys % R
    trials[owner, place] = np.bincount(entry)
    hits[owner, place] = np.bincount(entry, y[history, k])
    return Tally(row, trials, hits)
