"""The traps by themselves: the unit of their coordinates, their places, and columns that may say when they were set."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.choices import UNITS
from bugsda.data import headings
from bugsda.data.mask import coordinates
from bugsda.data.roles.space import PROJECT
from bugsda.data.roles.usage import slash_column
from bugsda.data.space import Space, to_nearest, trap_spacing
from bugsda.data.strata import joined
from bugsda.data.study import Study
from bugsda.data.table import Table, is_history
from bugsda.data.times import holds_dates
from bugsda.data.verify.doubt import Doubt, Reading, numbers_in, or_set_aside
from bugsda.data.verify.effort import catches_follow
from bugsda.errors import as_yaml, listing

CLOSE = 5  # metres between traps
TOO_CLOSE = 1
MINUTE = 0.003  # of space.unit: a trapped area under this is too small for it
SAME_PLACE = 0.02  # of the usual distance to the third nearest trap
_WHEN_SET = (
    f"{headings.EFFORT}|{headings.USAGE}|.*(nights|days).*|active|operat.*|(setup|retriev|deploy|start|end|problem).*"
)


def _in_kilometres(reading: Reading, xy: Array, arrays: list[Array], spacing: float) -> str | None:
    """What suggests that coordinates which are read as metres are kilometres, if anything does."""
    unit, square_metres = UNITS[reading.area_unit]
    width = max(np.ptp(own, axis=0).max() for own in arrays) + 2 * spacing
    east, north = np.sort(np.abs(xy).min(axis=0))
    if all(headings.means(column, ".*km") for column in reading.roles.traps_xy):
        return "Their headings say km"
    if width**2 < MINUTE * square_metres and reading.area_unit != "ha":
        return f"They then span {width:.0f} m, a minute part of the {unit} of space.unit"
    if 160 < east < 840 and 1000 < north < 10_000 and spacing < 20 and (xy != xy.round(1)).mean() > 0.5:
        return "They look like UTM coordinates in km"
    return None


def units(reading: Reading) -> Iterator[Doubt]:
    traps = reading.selection.traps
    roles = reading.roles
    config = reading.config
    if not traps or config.trap_grid:
        return
    xy = coordinates(traps, roles.traps_xy, config)
    stratum = joined(traps, roles.traps_key)
    arrays = [xy[rows] for rows in pd.Series(stratum).groupby(stratum).indices.values()]
    spacing = trap_spacing([np.delete(own, _twins(own)[:, 1], axis=0) for own in arrays])
    start = (
        f"{traps.name}, columns {listing(roles.traps_xy)}: neighbouring traps are {spacing / config.metres:.3g} apart"
    )
    reach = np.sort(np.abs(xy).max(axis=0)) / config.metres
    cure = "If these are kilometres, set data.coordinate_unit: km, and if metres, data.coordinate_unit: m."
    if (
        spacing / config.metres < 0.2
        and (reach <= (90, 360)).all()
        and reach[1] > 3 * np.ptp(xy / config.metres, axis=0).max()
    ):
        yield Doubt(f"{start}, so these seem to be degrees, and metres are needed. {PROJECT}", "close_traps", sure=True)
    elif config.coordinate_unit == "km" and np.abs(xy).max() > 40_000_000:
        yield Doubt(f"{start}, which as kilometres is off the Earth. Remove data.coordinate_unit.", sure=True)
    elif config.coordinate_unit or not np.isfinite(spacing):
        return
    elif reason := _in_kilometres(reading, xy, arrays, spacing):
        yield Doubt(f"{start}, which is read as metres. {reason}. {cure}", "close_traps", sure=spacing < TOO_CLOSE)
    elif spacing < CLOSE:
        # A tape gives round numbers, and a GPS in km gives no northing of millions.
        are_metres = spacing >= 2 and ((xy == xy.round(1)).all() or reach[1] > 100_000)
        text = f"{start}, which is read as metres. {cure} A grid's rows and columns must be multiplied by its spacing."
        yield Doubt(text, "close_traps", sure=spacing < TOO_CLOSE, harmless=bool(are_metres))


def _twins(xy: Array) -> Array:
    """(pairs, 2): the traps that stand at one place, or far closer together than to any others."""
    from scipy.spatial import KDTree

    points = np.unique(xy, axis=0)
    reach = SAME_PLACE * np.median(to_nearest(points, points, 4)) if len(points) > 4 else 0
    return KDTree(xy).query_pairs(min(reach, 50), output_type="ndarray")


def shared_places(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """Two cameras at a station record one visit twice. Two traps that each hold an animal do no harm."""
    assert study.record_animal is not None
    records = pd.DataFrame({"animal": study.record_animal, "occasion": space.occasion, "place": space.place})
    found = []
    for s in np.unique(space.row, axis=0, return_index=True)[1]:
        rows = space.row[s][space.row[s] >= 0]
        is_set = space.effort[s] > 0
        pairs = [(a, b) for a, b in _twins(space.xy[rows]) if (is_set[:, a] & is_set[:, b]).any()]
        if pairs:
            own = records[(space.row[:, 0] == rows[0])[study.stratum[study.record_animal]]].drop_duplicates()
            both = own.merge(own, on=["animal", "occasion"]).value_counts(["place_x", "place_y"])
            found += [(both.get((a, b), 0), rows[a], rows[b]) for a, b in pairs]
    if found:
        twice = sum(times for times, _, _ in found)
        _, a, b = max(found)
        effect = f"{twice} captures are in both traps of such a pair, and count twice. " if twice else ""
        yield Doubt(
            f"{space.traps.where(b)}: traps '{space.names[a]}' and '{space.names[b]}' share a place, as {len(found)} "
            f"pairs do in all. {effect}If they are one station, give them one name in the captures and one row here. "
            "If not, check their coordinates.",
            "shared_place",
            harmless=not twice,
        )


def far_trap(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """A slip in one coordinate stretches the state space, and any move to that trap."""
    for rows in np.unique(space.row, axis=0):
        rows = rows[rows >= 0]
        points, first = np.unique(space.xy[rows], axis=0, return_index=True)
        if len(points) < 6:
            continue
        gaps = to_nearest(points, points, 2)
        far = np.argmax(gaps)
        span = np.hypot(*np.ptp(np.delete(points, far, axis=0), axis=0))
        if gaps[far] > max(5 * np.delete(gaps, far).max(), span / 2):
            row = rows[first[far]]
            yield Doubt(
                f"{space.traps.where(row)}: trap '{space.names[row]}' is {gaps[far]:,.0f} m from any other, and the "
                f"others span {span:,.0f} m. Check its {' and '.join(reading.roles.traps_xy)}.",
                "far_trap",
                sure=bool(gaps[far] > 50 * span),
            )
            return


def _usage_like(traps: Table, unused: list[str], K: int) -> list[list[str]]:
    """Sets of columns that could give each occasion's usage."""
    runs = [run.columns for run in headings.series_in(unused) if len(run.columns) > 1]
    found = [
        run
        for run in runs
        if headings.holds_marks(traps, run) or (len(run) == K > 2 and headings.holds_counts(traps, run))
    ]
    found += [[c] for c in unused if traps.each(c, lambda cell: is_history(cell.replace(" ", "")), bool).mean() > 0.8]
    ones = {column: numbers_in(traps, column) == 1 for column in unused if headings.holds_marks(traps, [column])}
    flags = [column for column, is_one in ones.items() if is_one.any()]
    if len(flags) < K:
        flags = [column for column in flags if ones[column].mean() > 0.5]
    return [*found, flags] if len(flags) > 2 else found


def unread_usage(reading: Reading, study: Study, space: Space) -> Iterator[Doubt]:
    """Unused columns that hold marks or dates, or a number that the traps' catches rise with."""
    traps = space.traps
    roles = reading.roles
    unused = [column for column in reading.unused(table=traps) if column in traps.columns]
    dated = [column for column in unused if holds_dates(traps, column)]
    if roles.deployment and (partial := [column for column in dated if traps.missing(column).any()]):
        yield Doubt(
            f"{traps.name}: the dates in {listing(partial, 4)} are not used. If they are the first and last days of "
            f"spells without work, name them in data.out_of_action. If not, set data.unused: {as_yaml(partial)}."
        )
    if roles.traps_usage or roles.deployment or roles.operation_usage:
        return
    start = f"{traps.name}: every trap counts as set on every occasion"
    for columns in [] if slash_column(traps) else _usage_like(traps, unused, study.K)[:1]:
        name = as_yaml(headings.name_of_run(columns) if headings.series_in(columns) else columns)
        yield Doubt(
            f"{start}. If that is told by {listing(columns, 4)}, set data.usage: {name}. If not, set data.unused: "
            f"{name}."
        )
        return
    if any(len(traps.distinct(column)) > 1 for column in dated):
        yield Doubt(
            f"{start}, though the dates in {listing(dated, 4)} differ. Name the columns of each trap's first and last "
            "day in data.deployment; the captures then need dates, or data.occasion_length the days in an occasion. "
            f"If they are not needed, set data.unused: {as_yaml(dated)}."
        )
        return
    stratum, place = np.nonzero(space.row >= 0)
    caught = np.zeros(space.row.shape)
    np.add.at(caught, (study.stratum[study.record_animal], space.place), 1)
    for column in (column for column in unused if len(traps.distinct(column)) > 1):
        values = numbers_in(traps, column)[space.row[stratum, place]]
        rises = catches_follow(values, caught[stratum, place], stratum)
        if rises or headings.means(column, _WHEN_SET):
            evidence = f"the catches rise with column '{column}'" if rises else f"column '{column}' differs among them"
            yield Doubt(
                f"{start}, though {evidence}. If that is each trap's total effort, set data.usage: {as_yaml(column)}. "
                f"If it describes the trap, put it in detection.formula. {or_set_aside(column)}"
            )
            return


CHECKS = (shared_places, far_trap, unread_usage)
