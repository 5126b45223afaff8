"""The traps against the captures, the strata and the mask."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bugsda.data import headings
from bugsda.data.assembly.log import tags_of
from bugsda.data.space import Space, moves, to_nearest
from bugsda.data.study import Study
from bugsda.data.table import Table, canonical, to_flag
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside
from bugsda.errors import as_yaml, listing

FAR_BEYOND = 3  # times the longest move of any other animal
LEAST_MOVERS = 6


def unread_habitat(reading: Reading) -> Iterator[Doubt]:
    """Doubt a column of the mask that may mark cells as no habitat. A raster lists those too."""
    mask = reading.selection.mask
    if not mask:
        return
    for column in reading.unused(table=mask):
        cells = mask.distinct(column)
        is_flag = headings.flag_columns(mask, [column]) or len(cells) == 2
        zeros = [cell for cell in cells if to_flag(cell) == 0] if is_flag else []
        if zeros or 0 < mask.missing(column).mean() < 1:
            no_habitat = zeros[0] if zeros else ""
            yield Doubt(
                f"{mask.name}: every row counts as habitat. If column '{column}' marks cells that are none, set "
                f"data.exclude: {{{as_yaml(column)}: {as_yaml(no_habitat)}}}. {or_set_aside(column)}"
            )


def traps_left_set(reading: Reading) -> Iterator[Doubt]:
    """Doubt a condition on the captures that takes some traps' every row and no other's, as one on their grid would."""
    table = reading.files.captures
    roles = reading.roles
    if not roles.where:
        return
    trap_key = roles.where + roles.stratum if roles.traps_key else roles.where
    on_rows = [condition for condition in reading.selection.conditions if condition.scope == "rows"]
    for condition in on_rows:
        trap = table.groups(trap_key)
        is_gone = condition.fails("captures")
        emptied = np.unique(trap[is_gone])
        kept = trap[~is_gone]
        if [table.find(condition.name)] == roles.where or not len(kept) or np.isin(emptied, kept).any():
            continue
        share_alone = (np.bincount(kept)[kept] == 1).mean()  # of the rows, in their traps
        chance_at_random = share_alone ** len(emptied)  # that rows taken at random were each alone
        if chance_at_random < 0.01:
            yield Doubt(
                f"{table.name}: {condition} takes every capture of {len(emptied)} traps, which still count as set. "
                f"That biases density downward. Add column '{condition.name}' to the traps, so that they go too.",
                "filters",
            )


def other_coordinates(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """Doubt a log that gives both the trap and its coordinates, where the two disagree."""
    table = reading.table
    columns = []
    for name in reading.roles.traps_xy:
        columns += reading.unused(headings.plain(name))
    if len(columns) != 2:
        return
    xy = np.column_stack([numbers_in(table, column) for column in columns]) * reading.config.metres
    distance = np.hypot(*(xy - study.capture_points).T)
    is_elsewhere = distance > space.spacing / 2
    if is_elsewhere.any():
        row = np.argmax(is_elsewhere)
        yield Doubt(
            f"{table.where(row)}: {listing(columns)} lie {distance[row]:,.0f} m from where {space.traps.name} has this "
            f"row's trap, which is what counts. Correct one of them, or set data.unused: {as_yaml(columns)}."
        )


def far_move(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """Doubt one animal's move that is far longer than any other's."""
    assert study.record_animal is not None
    distance, ending_row = moves(study.record_animal, space.occasion, study.capture_points)
    longest_by_animal = pd.Series(distance).groupby(study.record_animal[ending_row]).max()
    longest = longest_by_animal.nlargest(LEAST_MOVERS).to_numpy()
    if (longest > 0).sum() == LEAST_MOVERS and longest[0] > FAR_BEYOND * longest[1]:
        row = ending_row[np.argmax(distance)]
        yield Doubt(
            f"{reading.table.where(row)}: animal '{tags_of(reading.table, reading.roles)[row]}' moves "
            f"{longest[0]:,.0f} m between captures, and no other animal over {longest[1]:,.0f} m. One such move "
            "inflates sigma and lowers density. Check its tag and its traps.",
            "far_move",
        )


def unread_key(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """Doubt a column of the traps or the mask that holds the strata's names, under another heading than theirs."""
    roles = reading.roles
    for table, key in ((space.traps, roles.traps_key), (reading.selection.mask, roles.mask_key)):
        if not table or key or study.S < 2:
            continue
        for column in reading.unused(table=table):
            if _holds_strata(table, column, study, space):
                yield Doubt(
                    f"{table.name}: all its rows count in every stratum, but column '{column}' holds the strata's "
                    f"names. If it says whose each row is, rename it {listing(reading.config.stratum)}. "
                    f"{or_set_aside(column)}"
                )


def _holds_strata(table: Table, column: str, study: Study, space: Space) -> bool:
    """Return whether the column holds the strata's names. In the traps, it must agree with their captures."""
    cells = table.each(column, canonical)
    names = set(cells)
    if not (set(study.labels) <= names and np.isin(cells, study.labels).mean() > 0.5 and len(names) < len(table) / 2):
        return False
    if table is not space.traps:
        return True
    stratum = study.stratum[study.record_animal]  # (captures,)
    trap = space.row[stratum, space.place]
    return (cells[trap] == np.array(study.labels)[stratum]).mean() > 0.9


def separate_grids(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """Doubt one table of traps, with no key, where each stratum seems to have had only its own."""
    if reading.roles.traps_key or study.S < 2:
        return
    _, first_capture = np.unique(np.asarray(study.record_animal), return_index=True)
    points = pd.DataFrame(study.capture_points[first_capture]).groupby(study.stratum)
    low = points.min()  # (strata with captures, 2): the corners of a box round each one's points
    high = points.max()
    n = study.caught
    largest = int(np.argmax(n))
    is_apart = ((low > high.loc[largest]) | (high < low.loc[largest])).any(axis=1)
    for s in low.index[is_apart]:
        orders = math.comb(int(n[s] + n[largest]), int(n[s]))  # along an axis, of which 2 would set them apart
        if orders > 4e4 * study.S:
            yield Doubt(
                f"{space.traps.name} has no column for the stratum, so all its traps count as set in each. But strata "
                f"'{study.labels[largest]}' and '{study.labels[s]}' caught their animals in separate places. If each "
                f"had its own traps, add the column {listing(reading.config.stratum)} there.",
                "separate_grids",
            )
            return


def traps_off_mask(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    mask = reading.selection.mask
    if not mask:
        return
    for i, habitat in enumerate(space.habitats):
        traps = np.unique(space.filled[space.habitat == i])
        distance = to_nearest(space.xy[traps], habitat.midpoints)
        is_off = distance > habitat.side + 2 * space.spacing
        if is_off.any():
            yield Doubt(
                f"{space.traps.where(traps[np.argmax(distance)])}: this trap is {distance.max():,.0f} m from any cell "
                f"of {mask.name}, and {is_off.sum()} of the {len(traps)} traps lie well outside it. Give both files "
                "the same coordinates, in metres, and let the mask cover all the habitat round the traps.",
                "traps_off_mask",
                sure=bool(is_off.all()),
            )
            return
