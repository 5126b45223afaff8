"""The last step: hold the reading against the files. Refuse what is surely wrong, and warn of what may be meant."""

from collections.abc import Iterable

from bugsda.data.study import Study
from bugsda.data.verify import cells, columns, counts, effort, pooling, space, tags, trapping
from bugsda.data.verify.doubt import Doubt, Reading
from bugsda.errors import Problems

__all__ = ["Reading", "verify_rows", "verify_study"]


def verify_rows(reading: Reading) -> list[str]:
    """What the rows show by themselves. It comes before assembly, which would trip on a symptom instead."""
    checks = []
    if len(reading.table):
        cells.refuse_errors(reading)
        checks += [cells.totals, cells.missing_codes, tags.rounded, tags.placeholders, tags.row_numbers]
        checks += [*columns.CHECKS, *counts.CHECKS, *pooling.CHECKS, *effort.CHECKS]
    return [warning for check in (*checks, *space.CHECKS) for warning in _settle(check(reading), reading)]


def verify_study(reading: Reading, study: Study) -> list[str]:
    checks = (tags.shared, tags.alike, *trapping.CHECKS, space.of_the_study)
    return [warning for check in checks for warning in _settle(check(reading, study), reading)]


def _settle(doubts: Iterable[Doubt], reading: Reading) -> list[str]:
    """The warnings, less those that the config accepts."""
    problems = Problems()
    warnings: list[str] = []
    for doubt in (doubt for doubt in doubts if doubt.name not in reading.config.accept):
        text = doubt.text + (f" If it is right as it is, set data.accept: [{doubt.name}]." if doubt.name else "")
        (problems.add if doubt.sure else warnings.append)(text)
    problems.raise_any()
    return warnings
