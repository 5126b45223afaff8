"""The traps of each stratum, when they were set, and the trap of each capture."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array, padded_rows
from bugsda.config.schema import MAX_OCCASIONS
from bugsda.data.assembly.mask import coordinates, read_habitats
from bugsda.data.assembly.occasions import Design, widened
from bugsda.data.assembly.placing import Timeline
from bugsda.data.roles import Roles
from bugsda.data.selection import Selection
from bugsda.data.space import Space, distances
from bugsda.data.strata import Strata, joined
from bugsda.data.study import MAX_FREQUENCY
from bugsda.data.table import Table, canonical, loosely, to_flag
from bugsda.errors import InputError, Problems, as_yaml, suggestion

MAX_TRAPS = 5000  # in one stratum
SNAP = 0.05  # of the traps' spacing: how far a capture's x and y may lie from its trap's, at least with a metre


def _usage_in_cells(table: Table, column: str, one_occasion: bool) -> list[list[float]]:
    """The column as a whole tells a string such as 101 from a number of days, and a decimal comma from a separator."""
    cells = [cell.lstrip("'") for cell in table.columns[column]]
    if not one_occasion and 2 * sum(bool(re.fullmatch(r"[01]{2,}", cell)) for cell in cells) > len(cells):
        return [[float(mark) if mark in "01" else np.nan for mark in cell] or [np.nan] for cell in cells]
    spaced = any(re.search(r"[\s;|]", cell) for cell in cells)
    decimal = (one_occasion or table.delimiter == ";") and all(cell.count(",") < 2 for cell in cells)
    return [[*map(to_flag, re.split(r",?[\s;|]+" if spaced or decimal else ",", cell))] for cell in cells]


def _read_usage(table: Table, columns: list[str], one_occasion: bool) -> tuple[Array, Array]:
    """(rows, occasions), and how many occasions each row gives."""
    if len(columns) > 1:
        usage = np.column_stack([table.each(column, to_flag, float) for column in columns])
        blank = np.column_stack([table.missing(column) for column in columns])
        late = np.cumprod(blank[:, ::-1], axis=1)[:, ::-1].astype(bool)  # where a stratum had fewer occasions
        for column, wrong in zip(columns, (~(usage >= 0) & ~late).T, strict=True):
            table.refuse(wrong, column, "is no usage. Write 0 if the trap was not set, and else 1 or its effort.")
        return np.where(late, 0, usage), (~late).sum(axis=1)
    values = _usage_in_cells(table, columns[0], one_occasion)
    wrong = [len(row) > MAX_OCCASIONS or not (np.array(row) >= 0).all() for row in values]
    complaint = (
        "is no usage. Write a 0 or 1 for each occasion, as in 01101, or a number for each with spaces between. "
        "In Excel, format the column as text."
    )
    table.refuse(np.array(wrong), columns[0], complaint)
    return padded_rows(values, 0.0), np.array(list(map(len, values)))


@dataclass
class TrapLines:
    """The traps, before the occasions are known."""

    roles: Roles
    strata: Strata
    space: Space
    counts: Array | None  # the occasions that each stratum's usage gives

    def informing(self, design: Design) -> Design:
        """Where nothing else states the occasions, the usage does."""
        return design if design.stated is not None else replace(design, counts=self.counts)

    def on_occasions(self, design: Design, K: int) -> Space:
        space, stated = self.space, design.stated
        if self.counts is None or stated is None:
            return replace(space, usage=np.ones((len(space.traps), K)))
        needed = stated.shape[1] - np.argmax(stated[:, ::-1], axis=1)
        last_set = np.where(space.effort.any(axis=2), np.arange(space.usage.shape[1]) + 1, 0).max(axis=1)
        too_long = last_set > pd.Series(needed).groupby(space.row[:, 0]).transform("max").to_numpy()
        for s in np.flatnonzero((self.counts < needed) | too_long)[:1]:
            raise InputError(
                f"{space.traps.where(space.row[s, 0], self.roles.traps_usage[0])}: the usage has {self.counts[s]} "
                f"occasions, but n_occasions or the occasions table gives stratum '{self.strata.labels[s]}' "
                f"{needed[s]}. Make them agree."
            )
        return replace(space, usage=widened(space.usage, K, 0)[:, :K])

    def refuse_unplaced_dates(self, timeline: Timeline, k: Array) -> None:
        """The dates alone place the captures in the usage only if they run from its first occasion to its last."""
        if self.counts is None or not timeline.clock.are_days or timeline.design.occasions:
            return
        for s, own in pd.Series(k).groupby(timeline.captures.stratum):
            usage = self.space.effort[s, : self.counts[s]]
            if np.ptp(usage, axis=0).any() and (timeline.conditions or own.max() - own.min() + 1 != len(usage)):
                raise InputError(
                    f"{timeline.table.name}: the dates of stratum '{self.strata.labels[s]}' do not show which of the "
                    f"{len(usage)} occasions of the usage in {self.space.traps.name} each is. List every occasion's "
                    "date in an occasions table (data.occasions)."
                )

    def sampled(self, space: Space, sampled: Array) -> Array:
        """An occasion on which no trap was set is none."""
        sampled = sampled & space.effort.any(axis=2)
        for s in np.flatnonzero(~sampled.any(axis=1))[:1]:
            label = self.strata.labels[s]
            raise InputError(
                f"{space.traps.name}: by its usage, no trap of stratum '{label}' was ever set. Correct it, or leave "
                f"the stratum out with data.exclude: {{stratum: {as_yaml(label)}}}."
            )
        return sampled

    def _by_name(self, table: Table, stratum: Array) -> Array:
        space, column, problems = self.space, self.roles.where[0], Problems()
        table.refuse(table.missing(column), column, "names no trap. Fill it in; a spatial model needs every capture's.")
        names, (s, j) = table.each(column, canonical), np.nonzero(space.row >= 0)
        known = np.array(space.names, object)[space.row[s, j]]
        found = pd.MultiIndex.from_arrays([s, known]).get_indexer(pd.MultiIndex.from_arrays([stratum, names]))
        for row in np.flatnonzero(found < 0):
            own = known[s == stratum[row]] if problems.total < 15 else []
            alike = [name for name in own if loosely(name) == loosely(names[row])]
            hint = f"It differs from '{alike[0]}' only in case, spacing or zeros." if alike else ""
            where = f" for stratum '{self.strata.labels[stratum[row]]}'" * bool(self.roles.traps_key)
            problems.add(
                f"{table.where(row, column)}: trap '{names[row][:60]}' is not in {space.traps.name}{where}. "
                f"{hint or suggestion(names[row], own, 'It lists')} Correct it, or add the trap there."
            )
        problems.raise_any()
        return j[found]

    def _by_location(self, space: Space, table: Table, stratum: Array, k: Array) -> Array:
        """Of two traps at one point, it is the one that was set."""
        xy, place, problems = coordinates(table, self.roles.where), np.zeros(len(table), int), Problems()
        slack = min(max(1, SNAP * space.spacing), 0.3 * space.spacing, 50)
        for s, rows in pd.Series(stratum).groupby(stratum).indices.items():
            gaps = distances(xy[rows], space.xy[space.row[s][space.row[s] >= 0]])
            place[rows] = np.argmin(gaps + 1e-6 * (space.effort[s, k[rows], : gaps.shape[1]] == 0), axis=1)
            for row, gap in zip(rows, gaps.min(axis=1), strict=True):
                if gap > slack:
                    problems.add(
                        f"{table.where(row, ', '.join(self.roles.where))}: there is no trap at {xy[row, 0]:.10g}, "
                        f"{xy[row, 1]:.10g}. The nearest in {space.traps.name} is "
                        f"'{space.names[space.row[s, place[row]]]}', {gap:,.3g} m away. "
                        "Correct it, or add the trap there."
                    )
        problems.raise_any()
        return place

    def with_captures(self, space: Space, table: Table, stratum: Array, k: Array, tags: Array) -> Space:
        roles, problems = self.roles, Problems()
        place = self._by_name(table, stratum) if len(roles.where) == 1 else self._by_location(space, table, stratum, k)
        for row in np.flatnonzero(space.effort[stratum, k, place] == 0):
            trap = space.row[stratum[row], place[row]]
            problems.add(
                f"{table.where(row)}: animal '{tags[row]}' of stratum '{self.strata.labels[stratum[row]]}' is caught "
                f"in trap '{space.names[trap]}' on occasion {k[row] + 1}, when that trap was not set, by its usage "
                f"in {space.traps.where(trap)}. Correct one of them."
            )
        problems.raise_any()
        times = table.counts(roles.frequency, MAX_FREQUENCY) if roles.frequency else np.ones(len(table), int)
        return replace(space, place=place, occasion=k, times=times)


def _rows_by_stratum(table: Table, roles: Roles, strata: Strata, xy: Array, names: Array) -> Array:
    again = pd.DataFrame({"stratum": joined(table, roles.traps_key), "name": names}).duplicated().to_numpy()
    key = ", or add the stratum's key column" * (len(strata.keys) > 1)
    table.refuse(again, roles.traps_name, f"is listed twice. Keep one row for each trap{key}.")
    rows = strata.served_by(table, roles.traps_key, "trap")
    if (most := max(map(len, rows))) > MAX_TRAPS:
        raise InputError(f"{table.name} has {most:,} traps in one stratum; the limit is {MAX_TRAPS:,}. Split it.")
    return padded_rows([own[np.lexsort(xy[own].T[::-1])] for own in rows], -1)


def read_trap_lines(selection: Selection, table: Table, roles: Roles, design: Design) -> TrapLines:
    strata, one_occasion = design.strata, design.stated is not None and design.stated.shape[1] == 1
    table.refuse(table.missing(roles.traps_name), roles.traps_name, "names no trap. Fill it in, or remove the row.")
    xy, names = coordinates(table, roles.traps_xy), table.each(roles.traps_name, canonical)
    row, usage, counts = _rows_by_stratum(table, roles, strata, xy, names), np.ones((len(table), 1)), None
    if roles.traps_usage:
        usage, lengths = _read_usage(table, roles.traps_usage, one_occasion)
        counts = np.where(row >= 0, lengths[row], 0).max(axis=1)
        table.refuse(
            np.isin(np.arange(len(table)), row[(row >= 0) & (lengths[row] < counts[:, None])]),
            roles.traps_usage[-1],
            "gives fewer occasions than other traps of its stratum. Write 0 where the trap was not set. If Excel took "
            "leading zeros away, format the column as text and enter it again.",
        )
    nothing = np.zeros(0, int)
    habitats = read_habitats(selection.mask, roles, strata)
    return TrapLines(
        roles, strata, Space(table, list(names), xy, usage, row, nothing, nothing, nothing, *habitats), counts
    )
