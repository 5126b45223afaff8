"""Which layout a table of captures has, where the config does not say.

`free` is the columns that nothing uses yet, and `stratum` the columns of the stratum's key.
"""

import re

import numpy as np

from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.formats import listed
from bugsda.data.headings import HISTORY_COLUMNS, ID_COLUMNS, OCCASION_COLUMNS, Series, meaning, means
from bugsda.data.roles.choosing import has_all
from bugsda.data.table import Table, is_mark
from bugsda.data.times import holds_dates
from bugsda.errors import InputError, as_yaml, listing

STATE_CODES = "If these are the state codes of a multi-state model, which bugsda does not fit, write 1 for any state."
_IN_PERIODS = "In a robust design, open.period names the column of the primary periods."


def repeats(table: Table, column: str, within: list[str]) -> bool:
    """Return whether a value stands twice among rows that are alike in the columns `within`."""
    groups = table.groups([column, *within])[~table.missing(column)]
    return bool(np.bincount(groups, minlength=1).max() > 1)


def date_parts(columns: list[str]) -> list[str]:
    """Return the columns for year, month and day, in that order, if there is one of each."""
    parts = [meaning(columns, pattern) for pattern in headings.DATE_PARTS]
    return [found[0] for found in parts] if all(len(found) == 1 for found in parts) else []


def _are_passes(table: Table, run: Series, stratum: list[str]) -> bool:
    """Return whether the run counts the animals removed on each pass.

    Passes with a 0/1 row for each animal, some of them caught again, are occasions like any others.
    """
    if not means(run.stem, headings.CATCH):
        return False
    if stratum:
        rows_are_animals = repeats(table, stratum[0], stratum[1:])
    else:
        names = table.row_names()
        rows_are_named = names and not all(map(str.isdecimal, table.columns[names]))
        rows_are_animals = len(table) > 1 and not rows_are_named
    holds_only_marks = all(all(map(is_mark, table.distinct(column))) for column in run.columns)
    return not (rows_are_animals and holds_only_marks and (headings.ones_in(table, run.columns) > 0).all())


def _documented_layout(table: Table, free: list[str], stratum: list[str]) -> str | None:
    """Return the layout whose documented headings the table has, if any."""
    runs = headings.series_in(free)
    passes = [run for run in runs if run.stem in ("pass", "removal")]
    signs = {
        "wide": any(run.stem == "y" for run in runs),
        "history": table.find(*HISTORY_COLUMNS) in free,
        "removals": bool(passes),
    }
    found = [layout for layout, sign in signs.items() if sign]
    if len(found) > 1:
        raise InputError(f"{table.name} has the columns of layouts {' and '.join(found)}. Choose with data.layout.")
    if found == ["removals"] and not _are_passes(table, passes[0], stratum):
        return "wide"
    return found[0] if found else None


def _layout_of_runs(table: Table, free: list[str], stratum: list[str]) -> str | None:
    """Return the layout that the table's numbered columns suggest, if any."""
    if any(_are_passes(table, run, stratum) for run in headings.runs_in(free)):
        return "removals"
    if headings.history_like(table, free):
        return "wide"
    return None


def _layout_of_single_columns(table: Table, config: DataConfig, free: list[str], could_be_log: bool) -> str | None:
    """Return the layout that one or two columns suggest, if any. `could_be_log` says that it has tags and occasions."""
    if table.find(*OCCASION_COLUMNS) and table.find(*listed(config.id), *ID_COLUMNS):
        return "long"
    if table.find("y") in free and not (could_be_log and table.find("x")):  # beside x, y is a coordinate
        return "counts"
    if headings.history_strings(table, free):
        return "history"
    if could_be_log or (config.occasion and not config.occasions):
        return "long"
    return None


def _likely_layout(table: Table, config: DataConfig, free: list[str], stratum: list[str]) -> str | None:
    """Return the layout by its strongest sign: recaptures in rows, then numbered columns, then single columns."""
    tags = [table.need(name, "data.id") for name in listed(config.id)] or meaning(free, headings.TAG)
    has_recaptures = any(repeats(table, tag, stratum) for tag in tags)
    occasion_is_named = has_all(table, listed(config.occasion))
    has_occasion = occasion_is_named or meaning(free, headings.OCCASION) or date_parts(free)
    passes = meaning(listed(config.occasion) if occasion_is_named else free, headings.PASS)
    counts_by_pass = passes and (config.frequency or not tags)
    if occasion_is_named and not counts_by_pass:
        return "long"
    if has_recaptures and (has_occasion or passes or any(holds_dates(table, column) for column in free)):
        return "long"
    if layout := _layout_of_runs(table, free, stratum):
        return layout
    if passes:
        return "removals"
    return _layout_of_single_columns(table, config, free, could_be_log=bool(tags and has_occasion))


def _unclear_counts(table: Table, run: Series) -> InputError:
    """Return the refusal of a table whose numbered columns hold counts."""
    *earlier, last = run.columns
    if len(earlier) > 1 and headings.flag_columns(table, run.columns) == earlier:
        return InputError(
            f"{table.name}: columns {run} hold 0 and 1, but for the last. If that counts the animals of a row, "
            f"set data.frequency: {as_yaml(last)}."
        )
    return InputError(
        f"{table.name}: columns {run} are no capture histories. If they count the animals removed on each "
        "pass, set data.layout: removals. Repeated counts of animals that were not marked cannot be fitted. "
        f"{STATE_CODES}"
    )


def _unclear(table: Table, config: DataConfig, free: list[str], stratum: list[str]) -> InputError:
    """Return a refusal that says what the columns come nearest to, and the key that would say so."""
    tags = [*table.find_all(listed(config.id)), *meaning(free, headings.TAG)]
    if recaptured := [tag for tag in tags if repeats(table, tag, stratum)]:
        return InputError(
            f"{table.name}: '{recaptured[0]}' repeats as in a log of captures, but none of {listing(free)} is known as "
            f"the occasion. Name its column with data.occasion. {_IN_PERIODS}"
        )
    for run in headings.runs_in(free):
        if headings.holds_counts(table, run.columns):
            return _unclear_counts(table, run)
    flags = headings.flag_columns(table, free)
    if len(flags) > 1:
        return InputError(
            f"{table.name}: columns {listing(flags)} hold 0 and 1, but their names do not say which are occasions. "
            f"List those in order, as in data.occasion_columns: {as_yaml(flags[:30])}."
        )
    return InputError(
        f"{table.name}: the layout is not clear from its columns ({listing(table.columns)}). For a row for each "
        "capture, name data.id and data.occasion; for each animal, data.occasion_columns or data.history; and for "
        f"removals, set data.layout: removals. {_IN_PERIODS}"
    )


def _layout_of_named_columns(table: Table, first_name: str, free: list[str], stratum: list[str]) -> str:
    """Return wide or removals, by the first entry of data.occasion_columns, which may be such as `p1 to p5`."""
    first_column, _, _ = first_name.partition(" to ")
    stem = re.sub(r"\d", "", headings.plain(first_column))
    runs = [run for run in headings.series_in(free) if run.stem == stem]
    return "removals" if runs and _are_passes(table, runs[0], stratum) else "wide"


def choose_layout(table: Table, config: DataConfig, stratum: list[str]) -> str:
    free = table.account.unused
    if config.history:
        return "history"
    if config.occasion_columns:
        return _layout_of_named_columns(table, config.occasion_columns[0], free, stratum)
    if layout := _documented_layout(table, free, stratum):
        return layout
    if config.is_spatial:
        return "long"
    if layout := _likely_layout(table, config, free, stratum):
        return layout
    raise _unclear(table, config, free, stratum)
