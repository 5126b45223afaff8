"""The last step: hold the reading against the files. Refuse what is surely wrong, and warn of what may be meant."""

from collections.abc import Iterable
from dataclasses import replace

from bugsda.data.assembly import Assembled
from bugsda.data.verify import (
    cells,
    columns,
    counts,
    effort,
    occasions,
    periods,
    pooling,
    sessions,
    space,
    tags,
    trapping,
    traps,
)
from bugsda.data.verify.doubt import Doubt, Reading
from bugsda.errors import Problems

__all__ = ["Reading", "verify_rows", "verify_study"]


def verify_rows(reading: Reading) -> list[Doubt]:
    """What the rows show by themselves. It comes before assembly, which would trip on a symptom instead."""
    checks = []
    if len(reading.table):
        cells.refuse_errors(reading)
        checks += [*cells.CHECKS, tags.rounded, tags.placeholders, tags.row_numbers]
        checks += [*columns.CHECKS, *counts.CHECKS, *pooling.CHECKS, *sessions.CHECKS, *effort.CHECKS]
    checks += [traps.units, *space.CHECKS]
    return [doubt for check in checks for doubt in _settle(check(reading), reading)]


def verify_study(reading: Reading, found: Assembled) -> list[Doubt]:
    doubts = [check(reading, found) for check in (*occasions.CHECKS, effort.by_catches)]
    doubts += [check(reading, found.study) for check in (tags.shared, tags.alike, *trapping.CHECKS)]
    if found.study.periods:
        doubts += [check(reading, found, found.study.periods) for check in periods.CHECKS]
    if found.study.space:
        doubts += [check(reading, found.study, found.study.space) for check in (*traps.CHECKS, *space.STUDY_CHECKS)]
    return [doubt for of_one_check in doubts for doubt in _settle(of_one_check, reading)]


def _settle(doubts: Iterable[Doubt], reading: Reading) -> list[Doubt]:
    """Raise those that are sure, and return the rest, less those that the config accepts."""
    problems = Problems()
    warnings = []
    for doubt in (doubt for doubt in doubts if doubt.name not in reading.config.accept):
        text = doubt.text + (f" If it is right as it is, set data.accept: [{doubt.name}]." if doubt.name else "")
        if doubt.sure:
            problems.add(text)
        warnings.append(replace(doubt, text=text))
    problems.raise_any()
    return warnings
