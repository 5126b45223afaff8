"""Where each row belongs to one occasion: which that is, and which occasions each stratum had."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.assembly.histories import refuse_oversize
from bugsda.data.assembly.occasions import Design
from bugsda.data.conditions import Condition
from bugsda.data.roles import Roles
from bugsda.data.selection import Selection
from bugsda.data.table import Table, to_number
from bugsda.data.times import read_clock
from bugsda.errors import InputError, as_yaml, listing

_STATE_THEM = "Give data.n_occasions or an occasions table (data.occasions)"


@dataclass
class Times:
    """The stratum and the occasion's number or day of some rows."""

    stratum: Array
    values: Array

    def __getitem__(self, rows: Array) -> "Times":
        return Times(self.stratum[rows], self.values[rows])

    def __add__(self, other: "Times") -> "Times":
        return Times(np.append(self.stratum, other.stratum), np.append(self.values, other.values))

    @property
    def known(self) -> "Times":
        return self[self.stratum >= 0]

    @property
    def codes(self) -> Array:
        """One number for each stratum and occasion, in their order."""
        return self.stratum.astype(np.int64) * 2**32 + self.values

    def among(self, other: "Times") -> Array:
        return np.isin(self.codes, other.codes)


class Timeline:
    """The rows of a log or of removals, on the occasions of their strata."""

    def __init__(self, selection: Selection, roles: Roles, config: DataConfig, design: Design) -> None:
        self.selection, self.roles, self.design = selection, roles, design
        self.table, self.column = selection.captures, roles.occasion[-1]
        for name in roles.occasion:
            complaint = (
                f"names no occasion. Fill it in, or leave such rows out with data.exclude: {{{as_yaml(name)}: ''}}."
            )
            self.table.refuse(self.table.missing(name), name, complaint)
        self.clock = read_clock(self.table, roles.occasion, config.date_order)
        values = self.clock.values(self.table).astype(int)
        self.negative = (values < 0) & (roles.layout == "secr")  # secr's mark of a death
        self.captures = Times(design.strata.locate(self.table, roles.stratum), np.where(self.negative, -values, values))
        self.trapped = self.captures + self.of(selection.empty).known + self.of(selection.others).known
        self.conditions = [condition for condition in selection.conditions if condition.scope == "occasions"]
        self.warnings: list[str] = []
        self.days: dict[tuple[int, int], int] = {}  # by stratum and occasion, where dates alone placed the rows
        if roles.effort:
            complaint = "is no effort, in a row with a capture (data.effort). Correct one of them."
            self.table.refuse(self.table.each(roles.effort, to_number, float) <= 0, roles.effort, complaint)

    def of(self, table: Table) -> Times:
        """For rows that hold no capture of ours, and so are not checked: stratum -1 marks one that makes no sense."""
        values = np.abs(self.clock.values(table))
        sound = (values >= 1) & (self.clock.are_days or self.design.occasions is not None or values <= MAX_OCCASIONS)
        stratum = np.where(sound, self.design.strata.search(table, self.roles.stratum), -1)
        return Times(stratum, np.nan_to_num(values).astype(int))

    def place(self, missed: Times) -> tuple[Array, Array]:
        """Each capture's occasion from 0, and (strata, occasions) whether it was sampled.

        `missed` are rows that record no trapping. They count where no other row records some.
        """
        missed, stratum = missed[~missed.among(self.trapped)] if len(missed.values) else missed, self.captures.stratum
        if self.design.occasions is not None:
            k, sampled = self._listed(missed)
        elif self.clock.are_days:
            k, sampled = self._dated(missed)
        else:
            k, sampled = self._numbered(missed)
        K = sampled.shape[1]
        self.table.refuse(
            (k < 0) | (k >= K) | ~sampled[stratum, k.clip(0, K - 1)],
            self.column,
            "is not one of its stratum's occasions, which count from 1. "
            f"Correct it, or {'the usage, ' * bool(self.roles.traps_usage)}n_occasions or the occasions table.",
        )
        for s in np.flatnonzero(~sampled.any(axis=1))[:1]:
            label = self.design.strata.labels[s]
            raise InputError(
                f"{self.table.name} leaves stratum '{label}' no occasion that was sampled. "
                f"Leave it out with data.exclude: {{stratum: {as_yaml(label)}}}."
            )
        return k, sampled[:, : np.flatnonzero(sampled.any(axis=0))[-1] + 1]

    def _wanted(self, condition: Condition, values: Array) -> Array:
        """Which occasions pass a condition: on their own column, however it is spelt, or on the occasions table."""
        if self.design.occasions and [self.table.find(condition.name)] != self.roles.occasion:
            return condition.passes_in(self.design.occasions.table)
        return np.isin(values, [self.clock.read(value) for value in condition.values]) == (condition.key == "filter")

    def _listed(self, missed: Times) -> tuple[Array, Array]:
        occasions, at = self.design.occasions, self.captures
        assert occasions is not None
        if self.clock.are_days != occasions.are_days:
            raise InputError(
                f"{self.table.name} and {occasions.table.name} give occasions one as dates and one as numbers. "
                "Use the same in both; data.occasion names the column."
            )
        idle = occasions.positions(occasions.idle, at.stratum, at.values) >= 0
        complaint = f"has a capture, but no effort in {occasions.table.name} (data.effort). Correct one of them."
        self.table.refuse(idle, self.column, complaint)
        self.design = self.design.closed_up()
        occasions, stated = self.design.occasions, self.design.stated
        assert occasions is not None and stated is not None
        k = occasions.positions(occasions.row, at.stratum, at.values)
        self.table.refuse(k < 0, self.column, f"is not listed for its stratum in {occasions.table.name}. Add it there.")
        wanted = np.isin(np.arange(len(occasions.table)), occasions.row)
        for condition in self.conditions:
            passes = self._wanted(condition, occasions.values)
            occasions.table.account.leave_out(int((wanted & ~passes).sum()), str(condition))
            wanted &= passes
        sampled = stated & wanted[occasions.row]
        skipped = occasions.positions(occasions.row, missed.stratum, missed.values)
        sampled[missed.stratum[skipped >= 0], skipped[skipped >= 0]] = False
        return k, sampled

    def _numbered(self, missed: Times) -> tuple[Array, Array]:
        stated = self.design.stated
        sampled = self._inferred_numbers(missed) if stated is None else stated.copy()
        missed = missed[missed.values <= sampled.shape[1]]
        sampled[missed.stratum, missed.values - 1] = False
        for condition in self.conditions:
            sampled &= self._wanted(condition, np.arange(sampled.shape[1]) + 1)
        return self.captures.values - 1, sampled

    def _inferred_numbers(self, missed: Times) -> Array:
        table, column, values = self.table, self.column, self.captures.values
        complaint = f"is beyond the limit of {MAX_OCCASIONS} occasions. Number them from 1, or format them as dates."
        table.refuse(values > MAX_OCCASIONS, column, complaint)
        table.refuse(values < 0, column, "is no occasion's number. If it marks a death, set data.layout: secr.")
        table.refuse(values < 1, column, "is not an occasion number. Number them from 1.")
        spans = pd.Series(self.trapped.values).groupby(self.trapped.stratum).agg(["min", "max", "size"])
        K, busy = int(spans["max"].max()), spans[spans["size"] >= 10]
        late = spans["min"].min() > max(3, K / 2) or (len(busy) > 1 and busy["min"].max() > busy["max"].min())
        if late and not any(condition.key == "filter" for condition in self.conditions):
            row = int(np.argmax(values))
            raise InputError(
                f"{table.where(row, column)}: occasions such as '{values[row]}' do not seem to count from 1 within "
                "each stratum. List those that each stratum had in an occasions table (data.occasions)."
            )
        last = np.full(len(self.design.strata.keys), K)
        records_zeros = bool(self.roles.caught or self.roles.frequency)
        if records_zeros or self.roles.layout == "secr":
            last[spans.index] = spans["max"]
        complete = records_zeros and len(np.unique((self.trapped + missed[missed.values <= K]).codes)) == len(last) * K
        if last.min() < K and not complete:
            self.warnings.append(
                f"The occasions were inferred: each stratum is taken to have had 1 to its own highest number in "
                f"{table.name} ({last.min()} to {K}). {_STATE_THEM} if any later ones caught nothing."
            )
        elif not complete:
            self.warnings.append(
                f"The occasions were inferred: every stratum is taken to have had 1 to {K}, the highest number in "
                f"{table.name}. {_STATE_THEM} if some had fewer, or the last ones caught nothing."
            )
        return np.arange(K) < last[:, None]

    def _dated(self, missed: Times) -> tuple[Array, Array]:
        """Number each stratum's dates. With `n_occasions`, dates that caught nothing get a place too."""
        counts, labels, days, n = self.design.counts, self.design.strata.labels, self.trapped.values, len(self.table)
        k, seen = np.zeros(len(days), int), np.zeros(len(labels), int)
        placed: list[str] = []
        counts = None if counts is None else counts.copy()
        for s, rows in pd.Series(days).groupby(self.trapped.stratum).indices.items():
            if counts is not None and len(set(days[rows])) > counts[s]:
                rows = rows[rows < n]  # the other animals may have been trapped for longer
            dates, k[rows] = np.unique(days[rows], return_inverse=True)
            seen[s] = len(dates)
            self.days |= {(s, at): day for at, day in enumerate(dates)}
            if counts is None or not len(dates):
                continue
            if len(dates) > counts[s]:
                raise InputError(
                    f"{self.table.where(rows[np.argmax(days[rows])])}: stratum '{labels[s]}' has {len(dates)} "
                    f"dates, but n_occasions is {counts[s]}. Correct one of them."
                )
            placed += [labels[s]] * int(len(dates) < counts[s])
            counts[s] = max(len(dates), counts[s] - len(set(missed.values[missed.stratum == s])))
            if len(dates) < counts[s]:
                steps = [step for step in (1, np.gcd.reduce(dates - dates[0])) if np.ptp(dates) < step * counts[s]]
                if steps:
                    k[rows] = (days[rows] - dates[0]) // steps[0]
        if counts is None:
            counts = np.where(seen > 0, seen, seen.max())
            refuse_oversize(self.table, 0, counts.max())
            if not (len(self.selection.empty) and seen.all()):
                self.warnings.append(
                    f"The occasions were inferred from the dates with captures ({counts.min()} to {counts.max()} a "
                    f"stratum), so a date that caught nothing is missed, which biases detection upward. {_STATE_THEM}."
                )
        if placed:
            self.warnings.append(
                f"The place of the occasions that caught nothing was inferred in {listing(placed, 5)}: in the gaps "
                "between evenly spaced dates, else at the end. List the dates in an occasions table to be sure."
            )
        return k[:n], np.arange(counts.max()) < counts[:, None]
