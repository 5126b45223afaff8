"""The last step: hold the reading against the files. Refuse what is surely wrong, and warn of what may be meant.

A check yields a `Doubt` for each thing that it finds. The checks run in the order of the lists below, and the first
that is sure of a fault ends the reading, so a check of a cause goes before those of its symptoms.
"""

from collections.abc import Iterable
from dataclasses import replace

from bugsda.data.assembly import Assembled
from bugsda.data.verify import (
    cells,
    closure,
    columns,
    counts,
    effort,
    intervals,
    occasions,
    periods,
    pooling,
    sessions,
    space,
    tags,
    trapping,
    traps,
    usage,
)
from bugsda.data.verify.doubt import Doubt, Reading
from bugsda.errors import Problems

__all__ = ["Reading", "verify_rows", "verify_study"]

# Before assembly, each is given the reading.
CAPTURE_CHECKS = (
    cells.totals,
    cells.missing_codes,
    cells.unknown_categories,
    tags.rounded,
    tags.placeholders,
    tags.row_numbers,
    columns.caught_flags,
    columns.histories,
    columns.lost_occasions,
    columns.unnamed_fields,
    columns.better_tags,
    counts.merged_cells,
    counts.animals_without_counts,
    counts.blank_rows,
    counts.in_a_log,
    counts.beside_tags,
    counts.unread,
    pooling.species,
    pooling.groupings,
    sessions.unread_periods,
    sessions.finer_occasions,
    sessions.finer_dates,
    sessions.pooled_sessions,
    sessions.day_without_month,
    effort.of_occasions,
    effort.of_strata,
)
TRAP_CHECKS = (traps.units, space.unread_habitat, space.traps_left_set)

# After assembly, each is given the reading, and the study with its schedule.
SCHEDULE_CHECKS = (
    occasions.unseen_strata,
    occasions.inferred,
    occasions.shared_trap_dates,
    occasions.listed_too_long,
    closure.long_strata,
    effort.by_catches,
)
# Each is given the reading and the study.
STUDY_CHECKS = (
    tags.in_several_strata,
    tags.removed_twice,
    tags.alike,
    trapping.no_recaptures,
    trapping.live_dead,
    trapping.unread_deaths,
    trapping.filters,
)
# Each is given the reading, the study with its schedule, and the periods.
OPEN_CHECKS = (
    periods.overlapping,
    closure.long_periods,
    periods.runs_of_nights,
    periods.cut_run,
    intervals.uneven,
    intervals.out_of_step,
    periods.empty_periods,
)
# Each is given the reading, the study and its space.
SPATIAL_CHECKS = (
    traps.shared_places,
    traps.far_trap,
    usage.unread_spells,
    usage.unread_usage,
    space.other_coordinates,
    space.far_move,
    space.unread_key,
    space.separate_grids,
    space.traps_off_mask,
)


def verify_rows(reading: Reading) -> list[Doubt]:
    """Return the doubts that the rows raise by themselves.

    This comes before assembly, which would trip on a symptom instead.
    """
    findings = []
    if len(reading.table):
        cells.refuse_errors(reading)
        findings += [check(reading) for check in CAPTURE_CHECKS]
    findings += [check(reading) for check in TRAP_CHECKS]
    return _settle(findings, reading)


def verify_study(reading: Reading, assembled: Assembled) -> list[Doubt]:
    """Return the doubts that the assembled study raises."""
    study = assembled.study
    findings = [check(reading, assembled) for check in SCHEDULE_CHECKS]
    findings += [check(reading, study) for check in STUDY_CHECKS]
    if study.periods:
        findings += [check(reading, assembled, study.periods) for check in OPEN_CHECKS]
    if study.space:
        findings += [check(reading, study, study.space) for check in SPATIAL_CHECKS]
    return _settle(findings, reading)


def _settle(findings: Iterable[Iterable[Doubt]], reading: Reading) -> list[Doubt]:
    """Return the doubts of each check in turn, less those that the config accepts. Raise a check's sure ones."""
    warnings = []
    for doubts in findings:
        problems = Problems()
        for doubt in doubts:
            if doubt.name in reading.config.accept:
                continue
            text = doubt.text
            if doubt.name:
                text += f" If it is right as it is, set data.accept: [{doubt.name}]."
            if doubt.sure:
                problems.add(text)
            warnings.append(replace(doubt, text=text))
        problems.raise_any()
    return warnings
