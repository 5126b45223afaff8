"""What `init` can make of data that have no config yet."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from bugsda.config import DataConfig, OpenConfig
from bugsda.data import headings
from bugsda.data.account import Account
from bugsda.data.formats import Files, open_files
from bugsda.data.formats.source import read_sources
from bugsda.data.read import study_from
from bugsda.errors import InputError


@dataclass
class Draft:
    """What `init` made of the data."""

    settings: dict[str, Any] = field(default_factory=dict)  # data keys that it guessed
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None  # why the data cannot be read yet
    covariates: list[str] = field(default_factory=list)  # the columns of the strata table that nothing uses
    periods: OpenConfig | None = None  # the section `open`, with what it guessed
    several_traps: bool = False  # whether some animal was in two on one occasion


def draft_of(data: DataConfig, periods: OpenConfig | None) -> Draft:
    """Read the data as far as they can be read. A refusal does not undo the guesses that were made before it."""
    sources = read_sources(data)
    draft = Draft(periods=periods)
    try:
        files = open_files(sources, data, periods)
    except InputError as error:
        draft.refusal = str(error)
        return draft
    try:
        _guess_and_read(draft, files, data)
    except InputError as error:
        draft.refusal = str(error)
    _take_guesses(draft, files)
    return draft


def _guess_and_read(draft: Draft, files: Files, data: DataConfig) -> None:
    """Guess the columns of the periods and the strata, read the study with those, and note what it shows."""
    of_periods = {}
    if draft.periods:
        draft.periods = _with_likely_columns(draft.periods, files, data)
        of_periods = {column: "period" for column in [*draft.periods.period, draft.periods.time] if column}
    if stratum := _likely_stratum(files, data, taken=of_periods):
        text = f"column '{stratum}' is read as the stratum. data.stratum settles it."
        files.captures.account.guess(text, stratum=stratum)
        data = data.model_copy(update={"stratum": [stratum]})
    study = study_from(files, data, of_periods, draft.periods)
    draft.warnings = study.warnings
    draft.several_traps = study.has_two_traps_at_once


def _take_guesses(draft: Draft, files: Files) -> None:
    """Copy into the draft all that was guessed of the files, here or by the readers."""
    account = Account(files={role: table.account for role, table in files.tables.items()})
    draft.guesses = account.guesses
    draft.settings = {key: value for key, value in account.settings.items() if key != "open.period"}
    if draft.periods and "open.period" in account.settings:
        draft.periods = draft.periods.model_copy(update={"period": account.settings["open.period"]})
    if files.strata:
        draft.covariates = files.strata.account.unused


def _likely_stratum(files: Files, data: DataConfig, taken: Collection[str]) -> str | None:
    """Return the column that most likely names the stratum, unless the config or a column `stratum` says.

    `fit` takes a file with no such column for one stratum. A new config can do better.
    """
    captures = files.captures
    if data.stratum != ["stratum"] or any(column.casefold() == "stratum" for column in captures.columns):
        return None
    likely = headings.meaning(captures.columns, headings.STRATUM)
    # A site that holds all the plots tells none apart, so it goes last.
    likely.sort(key=lambda column: len(captures.distinct(column)) == 1)
    if keys := _keys_of_strata(files):
        likely = [column for column in likely if column in keys] or keys
    return next((column for column in likely if column not in (*data.unused, *taken)), None)


def _keys_of_strata(files: Files) -> list[str]:
    """Return the captures' named columns that the strata table has too, with another value in each of its rows."""
    strata = files.strata
    if not strata:
        return []
    shared = [column for column in files.captures.columns if column in strata.columns and "(column" not in column]
    return [column for column in shared if len(set(strata.columns[column])) == len(strata)]


def _with_likely_columns(periods: OpenConfig, files: Files, data: DataConfig) -> OpenConfig:
    """Return the section `open` with the column of periods and that of dates, where it leaves them open."""
    table = files.occasions or files.captures
    free = [column for column in table.columns if column not in (*data.stratum, *data.unused, data.occasion)]
    has_rows_by_occasion = files.occasions or headings.meaning(free, headings.OCCASION) or data.occasion
    if not has_rows_by_occasion:
        return periods

    found: dict[str, Any] = {}
    likely_periods = headings.meaning(free, headings.PERIOD)
    if likely_periods and not (periods.period or periods.gap):
        table.account.guess(f"column '{likely_periods[0]}' is read as the period. open.period settles it.")
        found["period"] = [likely_periods[0]]
    likely_dates = headings.meaning(table.columns, headings.DATE)
    if likely_dates and not (periods.time or periods.intervals):
        found["time"] = likely_dates[0]
    return periods.model_copy(update=found)
