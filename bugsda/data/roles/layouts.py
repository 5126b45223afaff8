"""Which layout a table of captures has, where the config does not say."""

import re

import numpy as np

from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.formats import listed
from bugsda.data.headings import HISTORY_COLUMNS, ID_COLUMNS, OCCASION_COLUMNS, Series, meaning, means
from bugsda.data.table import Table, is_mark
from bugsda.data.times import holds_dates
from bugsda.errors import InputError, as_yaml, listing

STATE_CODES = "If these are the state codes of a multi-state model, which bugsda does not fit, write 1 for any state."
_IN_PERIODS = "In a robust design, open.period names the column of the primary periods."


def repeats(table: Table, column: str, within: list[str]) -> bool:
    """Whether a value stands twice among rows that are alike in the columns `within`."""
    groups = table.groups([column, *within])[~table.missing(column)]
    return bool(np.bincount(groups, minlength=1).max() > 1)


def date_parts(columns: list[str]) -> list[str]:
    """The columns for year, month and day, in that order, if there is one of each."""
    parts = [meaning(columns, pattern) for pattern in headings.DATE_PARTS]
    return [found[0] for found in parts] if all(len(found) == 1 for found in parts) else []


def _are_passes(table: Table, run: Series, stratum: list[str]) -> bool:
    """Passes with a 0/1 row for each animal, some of them caught again, are occasions like any others."""
    if not means(run.stem, headings.CATCH):
        return False
    names = table.row_names()
    named = names and not all(map(str.isdecimal, table.columns[names]))
    by_animal = repeats(table, stratum[0], stratum[1:]) if stratum else len(table) > 1 and not named
    marks = all(is_mark(cell) for column in run.columns for cell in set(table.columns[column]))
    return not (by_animal and marks and (headings.ones_in(table, run.columns) > 0).all())


def _documented_layout(table: Table, free: list[str], stratum: list[str]) -> str | None:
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


def _likely_layout(table: Table, config: DataConfig, free: list[str], stratum: list[str]) -> str | None:
    """The strongest sign decides: recaptures in rows, then numbered columns, then single columns."""
    tags = [table.need(name, "data.id") for name in listed(config.id)] or meaning(free, headings.TAG)
    recaptures = any(repeats(table, tag, stratum) for tag in tags)
    named_occasion = bool(config.occasion) and all(map(table.find, listed(config.occasion)))
    timed = named_occasion or meaning(free, headings.OCCASION) or date_parts(free)
    dated = [column for column in free if recaptures and holds_dates(table, column)]
    passes = meaning(listed(config.occasion) if named_occasion else free, headings.PASS)
    if (named_occasion and not (passes and (config.frequency or not tags))) or (
        recaptures and (timed or passes or dated)
    ):
        return "long"
    if any(len(run.columns) > 1 and _are_passes(table, run, stratum) for run in headings.series_in(free)):
        return "removals"
    if headings.history_like(table, free):
        return "wide"
    if passes:
        return "removals"
    if table.find(*OCCASION_COLUMNS) and table.find(*listed(config.id), *ID_COLUMNS):
        return "long"
    if table.find("y") in free and not (tags and timed and table.find("x")):
        return "counts"
    if headings.history_strings(table, free):
        return "history"
    return "long" if (tags and timed) or (config.occasion and not config.occasions) else None


def _unclear(table: Table, config: DataConfig, free: list[str], stratum: list[str]) -> InputError:
    """What the columns come nearest to, and the key that would say so."""
    tags = [*table.find_all(listed(config.id)), *meaning(free, headings.TAG)]
    if recaptured := [tag for tag in tags if repeats(table, tag, stratum)]:
        return InputError(
            f"{table.name}: '{recaptured[0]}' repeats as in a log of captures, but none of {listing(free)} is known as "
            f"the occasion. Name its column with data.occasion. {_IN_PERIODS}"
        )
    runs = [run for run in headings.series_in(free) if len(run.columns) > 1]
    counts = [run for run in runs if headings.holds_counts(table, run.columns)]
    if counts and len(columns := counts[0].columns) > 2 and headings.flag_columns(table, columns) == columns[:-1]:
        return InputError(
            f"{table.name}: columns {counts[0]} hold 0 and 1, but for the last. If that counts the animals of a row, "
            f"set data.frequency: {as_yaml(columns[-1])}."
        )
    if counts:
        return InputError(
            f"{table.name}: columns {counts[0]} are no capture histories. If they count the animals removed on each "
            "pass, set data.layout: removals. Repeated counts of animals that were not marked cannot be fitted. "
            + STATE_CODES
        )
    if len(flags := headings.flag_columns(table, free)) > 1:
        return InputError(
            f"{table.name}: columns {listing(flags)} hold 0 and 1, but their names do not say which are occasions. "
            f"List those in order, as in data.occasion_columns: {as_yaml(flags[:30])}."
        )
    return InputError(
        f"{table.name}: the layout is not clear from its columns ({listing(table.columns)}). For a row for each "
        "capture, name data.id and data.occasion; for each animal, data.occasion_columns or data.history; and for "
        f"removals, set data.layout: removals. {_IN_PERIODS}"
    )


def choose_layout(table: Table, config: DataConfig, stratum: list[str]) -> str:
    free = table.account.unused
    if config.history:
        return "history"
    if config.occasion_columns:
        stem = re.sub(r"\d", "", headings.plain(config.occasion_columns[0].partition(" to ")[0]))
        runs = [run for run in headings.series_in(free) if run.stem == stem]
        return "removals" if runs and _are_passes(table, runs[0], stratum) else "wide"
    layout = _documented_layout(table, free, stratum)
    layout = layout or ("long" if config.is_spatial else _likely_layout(table, config, free, stratum))
    if layout is None:
        raise _unclear(table, config, free, stratum)
    return layout
