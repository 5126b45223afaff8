"""Where the traps stand: the unit of their coordinates, traps that share a place, and one that is far from the rest."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.choices import UNITS
from bugsda.data import headings
from bugsda.data.mask import coordinates
from bugsda.data.roles.space import PROJECT
from bugsda.data.schedule.traps import traps_of
from bugsda.data.space import Space, to_nearest, trap_spacing
from bugsda.data.strata import joined
from bugsda.data.study import Study
from bugsda.data.verify.doubt import Doubt, Reading
from bugsda.errors import listing

CLOSE = 5  # metres between traps
TOO_CLOSE = 1
MINUTE = 0.003  # of space.unit: a trapped area under this is too small for it
SAME_PLACE = 0.02  # of the usual distance to the third nearest trap
ROUND_THE_EARTH = 40_000_000  # metres
_STATE_THE_UNIT = "If these are kilometres, set data.coordinate_unit: km, and if metres, data.coordinate_unit: m."


class _Twins(NamedTuple):
    """Two traps that share a place, and were set at the same time."""

    captures_in_both: int  # of one animal on one occasion
    first: int  # rows of the traps
    second: int


def units(reading: Reading) -> Iterator[Doubt]:
    """Doubt coordinates that seem to be in another unit than they are read in."""
    traps = reading.selection.traps
    roles = reading.roles
    config = reading.config
    if not traps or config.trap_grid:
        return
    xy = coordinates(traps, roles.traps_xy, config)
    stratum = joined(traps, roles.traps_key)
    arrays = [xy[rows] for rows in pd.Series(stratum).groupby(stratum).indices.values()]
    spacing = trap_spacing([np.delete(array, _pairs_at_one_place(array)[:, 1], axis=0) for array in arrays])
    as_written = spacing / config.metres
    found = f"{traps.name}, columns {listing(roles.traps_xy)}: neighbouring traps are {as_written:.3g} apart"
    if _look_like_degrees(xy / config.metres, as_written):
        yield Doubt(f"{found}, so these seem to be degrees, and metres are needed. {PROJECT}", "close_traps", sure=True)
    elif config.coordinate_unit == "km" and np.abs(xy).max() > ROUND_THE_EARTH:
        yield Doubt(f"{found}, which as kilometres is off the Earth. Remove data.coordinate_unit.", sure=True)
    elif config.coordinate_unit or not np.isfinite(spacing):
        return
    elif sign := _sign_of_kilometres(reading, xy, arrays, spacing):
        text = f"{found}, which is read as metres. {sign}. {_STATE_THE_UNIT}"
        yield Doubt(text, "close_traps", sure=spacing < TOO_CLOSE)
    elif spacing < CLOSE:
        # A tape gives round numbers, and a GPS in km gives no northing of millions.
        are_metres = spacing >= 2 and ((xy == xy.round(1)).all() or np.abs(xy).max() > 100_000)
        yield Doubt(
            f"{found}, which is read as metres. {_STATE_THE_UNIT} A grid's rows and columns must be multiplied by its "
            "spacing.",
            "close_traps",
            sure=spacing < TOO_CLOSE,
            harmless=bool(are_metres),
        )


def _look_like_degrees(xy: Array, spacing: float) -> bool:
    """Return whether the traps, as written, are very close, within the range of degrees, and far from the origin."""
    smaller, larger = np.sort(np.abs(xy).max(axis=0))
    width = np.ptp(xy, axis=0).max()
    return spacing < 0.2 and smaller <= 90 and larger <= 360 and larger > 3 * width


def _sign_of_kilometres(reading: Reading, xy: Array, arrays: list[Array], spacing: float) -> str | None:
    """Return what suggests that coordinates which are read as metres are kilometres, if anything does."""
    unit, square_metres = UNITS[reading.area_unit]
    width = max(np.ptp(array, axis=0).max() for array in arrays) + 2 * spacing
    east, north = np.sort(np.abs(xy).min(axis=0))
    if all(headings.means(column, ".*km") for column in reading.roles.traps_xy):
        return "Their headings say km"
    if width**2 < MINUTE * square_metres and reading.area_unit != "ha":
        return f"They then span {width:.0f} m, a minute part of the {unit} of space.unit"
    if 160 < east < 840 and 1000 < north < 10_000 and spacing < 20 and (xy != xy.round(1)).mean() > 0.5:
        return "They look like UTM coordinates in km"
    return None


def _pairs_at_one_place(xy: Array) -> Array:
    """Return (pairs, 2): the traps that stand at one place, or far closer together than to any others."""
    from scipy.spatial import KDTree

    points = np.unique(xy, axis=0)
    reach = SAME_PLACE * np.median(to_nearest(points, points, rank=4)) if len(points) > 4 else 0
    return KDTree(xy).query_pairs(min(reach, 50), output_type="ndarray")


def shared_places(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """Doubt traps that share a place.

    Two cameras at a station record one visit twice. Two traps that each hold an animal do no harm.
    """
    _, one_stratum_of_each_array = np.unique(space.row, axis=0, return_index=True)
    twins = []
    for s in one_stratum_of_each_array:
        twins += _twins_in(study, space, s)
    if not twins:
        return
    worst = max(twins)
    text = (
        f"{space.traps.where(worst.second)}: traps '{space.names[worst.first]}' and '{space.names[worst.second]}' "
        f"share a place, as {len(twins)} pairs do in all."
    )
    counted_twice = sum(pair.captures_in_both for pair in twins)
    if counted_twice:
        text += f" {counted_twice} captures are in both traps of such a pair, and count twice."
    text += (
        " If they are one station, give them one name in the captures and one row here. If not, check their "
        "coordinates."
    )
    yield Doubt(text, "shared_place", harmless=not counted_twice)


def _twins_in(study: Study, space: Space, s: int) -> list[_Twins]:
    """Return the twins among stratum s's traps, with the captures of every stratum that those traps serve."""
    traps = traps_of(space, s)
    is_set = space.effort[s] > 0  # (occasions, positions)
    pairs = [(a, b) for a, b in _pairs_at_one_place(space.xy[traps]) if (is_set[:, a] & is_set[:, b]).any()]
    if not pairs:
        return []
    is_served = space.row[:, 0] == traps[0]  # (strata,)
    captures = pd.DataFrame({"animal": study.record_animal, "occasion": space.occasion, "position": space.place})
    captures = captures[is_served[study.stratum[study.record_animal]]].drop_duplicates()
    in_both = captures.merge(captures, on=["animal", "occasion"]).value_counts(["position_x", "position_y"])
    return [_Twins(in_both.get((a, b), 0), traps[a], traps[b]) for a, b in pairs]


def far_trap(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """Doubt a trap far from the rest. A slip in one coordinate stretches the state space, and any move to that trap."""
    for padded_rows in np.unique(space.row, axis=0):
        traps = padded_rows[padded_rows >= 0]
        points, first_at_point = np.unique(space.xy[traps], axis=0, return_index=True)
        if len(points) < 6:
            continue
        to_neighbour = to_nearest(points, points, rank=2)
        farthest = np.argmax(to_neighbour)
        distance = to_neighbour[farthest]
        span_of_others = np.hypot(*np.ptp(np.delete(points, farthest, axis=0), axis=0))
        if distance > max(5 * np.delete(to_neighbour, farthest).max(), span_of_others / 2):
            trap = traps[first_at_point[farthest]]
            yield Doubt(
                f"{space.traps.where(trap)}: trap '{space.names[trap]}' is {distance:,.0f} m from any other, and the "
                f"others span {span_of_others:,.0f} m. Check its {' and '.join(reading.roles.traps_xy)}.",
                "far_trap",
                sure=bool(distance > 50 * span_of_others),
            )
            return
