"""Capture histories as sums: the trials and hits on each row of the detection design."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array
from bugsda.data.study import NOT_AT_RISK
from bugsda.observation.histories.pairs import distinct_pairs


@dataclass
class Tally:
    """Histories, each with an entry for every row of the detection design that it meets.

    Each field is (histories, entries). A history that meets fewer rows is padded with entries that have no trials.
    """

    row: Array
    trials: Array  # the occasions at risk
    hits: Array  # the captures

    def __getitem__(self, index: Array | slice) -> "Tally":
        return Tally(self.row[index], self.trials[index], self.hits[index])


def tally(rows: Array, y: Array) -> Tally:
    """Return the tallies of the histories y, given the design's row at each step. Both are (histories, occasions)."""
    at_risk = y != NOT_AT_RISK
    history, _ = np.nonzero(at_risk)
    entry_history, entry_row, entry_of_trial = distinct_pairs(history, rows[at_risk])
    column = np.arange(len(entry_history)) - np.searchsorted(entry_history, entry_history)

    row, trials, hits = np.zeros((3, len(y), column.max(initial=0) + 1), int)
    is_first = column == 0
    row[entry_history[is_first]] = entry_row[is_first, None]  # the padding repeats a history's first row
    row[entry_history, column] = entry_row
    trials[entry_history, column] = np.bincount(entry_of_trial)
    hits[entry_history, column] = np.bincount(entry_of_trial, y[at_risk])
    return Tally(row, trials, hits)
