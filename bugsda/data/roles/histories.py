"""The columns of the captures that hold a row's history, or its counts on each pass."""

from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.formats import listed
from bugsda.data.headings import HISTORY_COLUMNS, Series, meaning, means
from bugsda.data.roles.choosing import (
    Covariates,
    has_all,
    use_documented,
    use_guessed,
    use_named,
    use_sole_candidate,
)
from bugsda.data.table import Table
from bugsda.errors import InputError, listing

# The documented stems of each layout's numbered columns, in order of preference.
_STEMS = {"wide": ("y", "pass", "removal"), "removals": ("pass", "removal", "y")}


def _use_named_run(table: Table, names: list[str], role: str) -> list[str]:
    """Return the columns of data.occasion_columns, which lists them in order or gives their common stem."""
    run = headings.run_named(table.account.unused, names[0]) if len(names) == 1 else []
    columns = use_named(table, run or names, role, key="occasion_columns")
    if len(set(columns)) < len(columns):
        raise InputError("data.occasion_columns names a column twice. List each once, in the order of the occasions.")
    return columns


def _documented_run(table: Table, layout: str) -> Series | None:
    series = headings.series_in(table.account.unused)
    for stem in _STEMS[layout]:
        for run in series:
            if run.stem == stem:
                return run
    return None


def _runs_of_catches(table: Table, runs: list[Series], free: list[str]) -> list[Series]:
    """Return those of the runs that could count the animals removed on each pass."""
    counts = [run for run in runs if headings.holds_counts(table, run.columns)]
    named_so = [run for run in counts if means(run.stem, headings.CATCH)]
    if named_so or meaning(free, headings.PASS):  # beside a column of passes, the others are measurements
        return named_so
    return counts


def _likely_run(table: Table, covariates: Covariates, layout: str) -> Series | None:
    """Return the numbered columns of a wide table or of removal counts, under a stem that is not documented."""
    modelled = {name.casefold() for name in covariates}
    free = [column for column in table.account.unused if column.casefold() not in modelled]
    runs = [run for run in headings.runs_in(free) if not means(run.stem, headings.EFFORT)]
    if layout == "removals":
        runs = _runs_of_catches(table, runs, free)
    elif histories := headings.history_like(table, free):
        runs = histories
    if len(runs) > 1:
        raise InputError(
            f"{table.name}: the occasions could be columns {' or '.join(map(str, runs))}. "
            "Name them with data.occasion_columns."
        )
    return runs[0] if runs else None


def _refuse_gaps(table: Table, run: Series, first: int, is_open: bool) -> None:
    """Refuse a run whose numbers do not count up from `first`."""
    advice = (
        "Number the occasions from 1 without gaps or repeats, or list their columns in order in data.occasion_columns."
    )
    if is_open:
        advice += " For the robust design, also give the periods, with zeros in open.intervals or with open.period."
    elif headings.in_periods(run.columns):
        advice += " If they give a period and then an occasion, add the section `open` for the robust design."
    for expected, (number, column) in enumerate(zip(run.numbers, run.columns, strict=True), first):
        if number != expected:
            raise InputError(f"{table.name}: column '{column}' stands where occasion {expected} should. {advice}")


def _use_run(table: Table, run: Series, role: str, is_open: bool) -> list[str]:
    """Return the run's columns. Their numbers must have no gaps, unless an open study's are years or give periods."""
    robust = headings.in_periods(run.columns)
    if robust and is_open:
        return use_guessed(table, robust.columns, role, key="occasion_columns")
    first = 1 if 0 < run.numbers[0] < 10 else run.numbers[0]  # a year, or Python's 0, is a start too
    may_have_gaps = is_open and first >= 100 and len(set(run.numbers)) == len(run.numbers)
    if not may_have_gaps:
        _refuse_gaps(table, run, first, is_open)
    is_documented = run.stem in _STEMS["wide"] and first == 1
    if not is_documented:
        return use_guessed(table, run.columns, role, key="occasion_columns")
    columns = [table.need(column, role) for column in run.columns]
    table.account.use(columns, role, "guess")
    return columns


def _use_numbered(table: Table, config: DataConfig, covariates: Covariates, layout: str, is_open: bool) -> list[str]:
    """Return the columns for each occasion of a wide table, or for each pass of removals if they have such."""
    role = "occasions" if layout == "wide" else "passes"
    if config.occasion_columns:
        return _use_named_run(table, config.occasion_columns, role)
    if layout == "removals" and has_all(table, listed(config.occasion)):
        return []
    run = _documented_run(table, layout) or _likely_run(table, covariates, layout)
    if run:
        return _use_run(table, run, role, is_open)
    if layout == "wide":
        raise InputError(
            f"{table.name} has no numbered columns for the occasions, such as y1, y2, ... Name them with "
            f"data.occasion_columns. Its columns are: {listing(table.columns, 30)}."
        )
    return []


def _use_history_string(table: Table, config: DataConfig) -> list[str]:
    if columns := use_named(table, config.history, "history", key="history"):
        return columns
    if columns := use_documented(table, HISTORY_COLUMNS, "history"):
        return columns
    likely = headings.history_strings(table, table.account.unused)
    return [use_sole_candidate(table, likely, "history", key="history")]


def use_history(table: Table, config: DataConfig, covariates: Covariates, layout: str, is_open: bool) -> list[str]:
    """Return the columns that hold a row's history or counts; none if each row belongs to one occasion."""
    if layout == "long":
        return []
    if layout == "counts":
        return use_documented(table, ("y",), "times caught") or [table.need("y", "the number of times caught")]
    if layout == "history":
        return _use_history_string(table, config)
    return _use_numbered(table, config, covariates, layout, is_open)
