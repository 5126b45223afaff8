"""The traps against the captures, the strata and the mask."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bugsda.data import headings
from bugsda.data.assembly.log import tags_of
from bugsda.data.space import Space, moves, to_nearest
from bugsda.data.study import Study
from bugsda.data.table import canonical, to_flag
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside
from bugsda.errors import as_yaml, listing

FAR_BEYOND = 3  # times the longest move of any other animal
LEAST_MOVERS = 6


def unread_habitat(reading: Reading) -> Iterator[Doubt]:
    """A raster lists the cells that are no habitat too."""
    mask = reading.selection.mask
    for column in reading.unused(table=mask) if mask else ():
        assert mask is not None
        cells, missing = mask.distinct(column), mask.missing(column)
        zeros = (
            [cell for cell in cells if to_flag(cell) == 0]
            if headings.flag_columns(mask, [column]) or len(cells) == 2
            else []
        )
        if zeros or 0 < missing.mean() < 1:
            yield Doubt(
                f"{mask.name}: every row counts as habitat. If column '{column}' marks cells that are none, set "
                f"data.exclude: {{{as_yaml(column)}: {as_yaml(zeros[0] if zeros else '')}}}. {or_set_aside(column)}"
            )


def traps_left_set(reading: Reading) -> Iterator[Doubt]:
    """A condition on the captures that takes some traps' every row and no other's, as one on their grid would."""
    table, roles = reading.files.captures, reading.roles
    for condition in (c for c in reading.selection.conditions if c.scope == "rows" and roles.where):
        trap, gone = table.groups([*roles.where, *roles.stratum * bool(roles.traps_key)]), condition.fails("captures")
        emptied, kept = np.unique(trap[gone]), trap[~gone]
        if [table.find(condition.name)] == roles.where or not len(kept) or np.isin(emptied, kept).any():
            continue
        if (np.bincount(kept)[kept] == 1).mean() ** len(emptied) < 0.01:  # that rows taken at random were each alone
            yield Doubt(
                f"{table.name}: {condition} takes every capture of {len(emptied)} traps, which still count as set. "
                f"That biases density downward. Add column '{condition.name}' to the traps, so that they go too.",
                "filters",
            )


def two_places(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """A log that gives both the trap and its coordinates."""
    table, columns = reading.table, [c for name in reading.roles.traps_xy for c in reading.unused(headings.plain(name))]
    if len(columns) == 2:
        xy = np.column_stack([numbers_in(table, column) for column in columns]) * reading.config.metres
        gap = np.hypot(*(xy - study.capture_points).T)
        for row in np.flatnonzero(gap > space.spacing / 2)[:1]:
            yield Doubt(
                f"{table.where(row)}: {listing(columns)} lie {gap[row]:,.0f} m from where {space.traps.name} has this "
                f"row's trap, which is what counts. Correct one of them, or set data.unused: {as_yaml(columns)}."
            )


def far_move(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    assert study.record_animal is not None
    distance, end = moves(study.record_animal, space.occasion, study.capture_points)
    longest = pd.Series(distance).groupby(study.record_animal[end]).max().nlargest(LEAST_MOVERS).to_numpy()
    if (longest > 0).sum() == LEAST_MOVERS and longest[0] > FAR_BEYOND * longest[1]:
        row = end[np.argmax(distance)]
        yield Doubt(
            f"{reading.table.where(row)}: animal '{tags_of(reading.table, reading.roles)[row]}' moves "
            f"{longest[0]:,.0f} m between captures, and no other animal over {longest[1]:,.0f} m. One such move "
            "inflates sigma and lowers density. Check its tag and its traps.",
            "far_move",
        )


def unread_key(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """A column of the traps or the mask that holds the strata's names, under another heading than theirs. In the
    traps, it must also agree with where each stratum caught its animals."""
    roles = reading.roles
    stratum = study.stratum[study.record_animal]
    keys = ((space.traps, roles.traps_key), (reading.selection.mask, roles.mask_key))
    for table in (table for table, key in keys if table and not key and study.S > 1):
        for column in reading.unused(table=table):
            cells = table.each(column, canonical)
            holds_names = set(study.labels) <= set(cells) and np.isin(cells, study.labels).mean() > 0.5
            if holds_names and table is space.traps:
                holds_names = (cells[space.row[stratum, space.place]] == np.array(study.labels)[stratum]).mean() > 0.9
            if holds_names and len(set(cells)) < len(table) / 2:
                yield Doubt(
                    f"{table.name}: all its rows count in every stratum, but column '{column}' holds the strata's "
                    f"names. If it says whose each row is, rename it {listing(reading.config.stratum)}. "
                    + or_set_aside(column)
                )


def separate_grids(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """One table of traps, with no key, though each stratum seems to have had only its own."""
    if reading.roles.traps_key or study.S < 2:
        return
    first = study.capture_points[np.unique(np.asarray(study.record_animal), return_index=True)[1]]
    boxes = pd.DataFrame(first).groupby(study.stratum)
    low, high, n, most = boxes.min(), boxes.max(), study.caught, int(np.argmax(study.caught))
    for s in low.index[((low > high.loc[most]) | (high < low.loc[most])).any(axis=1)]:
        if math.comb(int(n[s] + n[most]), int(n[s])) > 4e4 * study.S:  # of the orders along an axis, 2 would do this
            yield Doubt(
                f"{space.traps.name} has no column for the stratum, so all its traps count as set in each. But strata "
                f"'{study.labels[most]}' and '{study.labels[s]}' caught their animals in separate places. If each had "
                f"its own traps, add the column {listing(reading.config.stratum)} there.",
                "separate_grids",
            )
            return


def traps_off_mask(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    mask = reading.selection.mask
    for at, habitat in enumerate(space.habitats):
        rows = np.unique(space.filled[space.habitat == at])
        gaps = to_nearest(space.xy[rows], habitat.midpoints)
        off = gaps > habitat.side + 2 * space.spacing
        if mask and off.any():
            yield Doubt(
                f"{space.traps.where(rows[np.argmax(gaps)])}: this trap is {gaps.max():,.0f} m from any cell of "
                f"{mask.name}, and {off.sum()} of the {len(rows)} traps lie well outside it. Give both files the same "
                "coordinates, in metres, and let the mask cover all the habitat round the traps.",
                "traps_off_mask",
                sure=bool(off.all()),
            )
            return


CHECKS = (unread_habitat, traps_left_set)
STUDY_CHECKS = (two_places, far_move, unread_key, separate_grids, traps_off_mask)
