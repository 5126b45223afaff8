"""Tell the layout, read the files and put the study together."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data import histories as tables
from bugsda.data.gaps import any_in_stratum, resolve_gaps
from bugsda.data.histories import HISTORY_COLUMNS, Histories
from bugsda.data.log import ID_COLUMNS, OCCASION_COLUMNS, read_log, read_secr
from bugsda.data.mark import read_mark
from bugsda.data.occasions import Occasions, read_occasions, stated_sampling, widened
from bugsda.data.sheets import read_table
from bugsda.data.strata import Strata, key_columns, keys_of, read_strata, strata_seen_in
from bugsda.data.study import Study
from bugsda.data.table import Table, canonical, loosely, mapped
from bugsda.errors import InputError, Problems, listing, suggestion
from bugsda.files import decode, read_bytes


def read_study(config: DataConfig) -> Study:
    path = config.captures
    if path is None:
        raise InputError("The config has no data.captures. Name the file of captures there.")
    layout = config.layout or text_layout(path)
    histories = None
    if layout == "mark":
        histories, table = read_mark(path, config)
        kept, notes = _filter(histories.table, config)
        histories = histories.repeated(kept.astype(int))
        if config.strata is None:
            table.columns |= {} if table.find("group") else {"group": table.columns[config.stratum[0]]}
    else:
        table = read_secr(path, config) if layout == "secr" else read_captures(path, config)
        layout = layout or table_layout(table, config)
        if layout == "counts" and not table.find("stratum") and (g := table.find("g")):
            table.columns["stratum"] = table.columns[g]  # the paper's name for it
        kept, notes = _filter(table, config)
    columns = key_columns(table, config)
    if layout == "mark" and list(table.columns[columns[0]]) == ["all"]:
        columns = [] if config.strata else columns
    # Strata come from all the rows: a plot that caught only other species is a plot with no captures.
    strata = read_strata(config) if config.strata else strata_seen_in(table, columns, layout in ("mark", "removals"))
    if histories is None:
        table = table.take(np.flatnonzero(kept))
    occasions = read_occasions(config, strata)
    if layout in ("long", "secr"):
        study = _from_log(layout, table, columns, config, strata, occasions)
    else:
        study = _from_histories(layout, histories, table, columns, config, strata, occasions)
    if study.n == 0:
        raise InputError(f"{path} holds no captures, so there is nothing to estimate abundance from.")
    study.warnings[:0] = strata.warnings
    study.notes[:0] = [*table.notes, *(strata.table.notes if config.strata else []), *notes]
    return _with_occasions(study, occasions)


def read_design(config: DataConfig) -> Study:
    """A study that has its strata and occasions, and no captures yet."""
    whole = Table.of("the study", {"stratum": ["all"]})
    strata = read_strata(config) if config.strata else Strata(whole, keys_of(whole, []), [])
    occasions = read_occasions(config, strata)
    sampled = stated_sampling(strata, strata.stated_occasions(config), occasions)
    if sampled is None:
        raise InputError("Without data.captures, give the occasions with data.n_occasions or data.occasions.")
    nobody = Table("the captures", {}, np.zeros(0, int))
    y = np.zeros((0, sampled.shape[1]), np.int8)
    return _with_occasions(
        Study("design", strata.table, strata.labels, sampled, nobody, np.zeros(0, int), y), occasions
    )


def read_captures(path: Path, config: DataConfig) -> Table:
    named = [name for name in (config.id, config.occasion, config.history) if name]
    usual = [*ID_COLUMNS, *OCCASION_COLUMNS, *HISTORY_COLUMNS, "y", "y1", "y.1", "y_1", "pass1"]
    table = read_table(path, [*named, *config.stratum, *usual], config.sheet)
    return tables.name_bare_columns(table, config) if tables.has_no_header(table) else table


def text_layout(path: Path) -> str | None:
    """`mark` or `secr`, which are not tables with a header."""
    if path.suffix.lower() == ".inp":
        return "mark"
    content = read_bytes(path)
    if content.startswith((b"PK", b"\xd0\xcf")):
        return None
    head = decode(content, path)[:5000]
    if re.search(r"(?im)^\s*#\s*session\s+id\s+occasion\b", head):
        return "secr"
    return "mark" if re.match(r"\s*(/\*|[01.]{2,}([ \t]+-?[\d.]+)+[ \t]*;[ \t]*(\n|/\*))", head) else None


def table_layout(table: Table, config: DataConfig) -> str:
    if config.history:
        return "history"
    is_log = table.find(config.id or "", *ID_COLUMNS) and table.find(config.occasion or "", *OCCASION_COLUMNS)
    signs = {
        "wide": tables.has_wide_columns(table),
        "history": table.find(*HISTORY_COLUMNS),
        "removals": tables.has_pass_columns(table),
    }
    found = [layout for layout, sign in signs.items() if sign]
    if len(found) > 1:
        raise InputError(f"{table.name} has the columns of layouts {' and '.join(found)}. Choose with data.layout.")
    if found or is_log or config.occasion:
        return found[0] if found else "long"
    if table.find("y"):
        return "counts"
    raise InputError(
        f"{table.name}: the layout is not clear from its columns ({listing(table.columns)}). It needs y1, y2, ... "
        "(wide), ch (history), y (counts), id and occasion (long), or pass1, pass2, ... (removals). Name columns "
        "that are called something else with data.id, data.occasion or data.history, or set data.layout."
    )


def _filter(table: Table, config: DataConfig) -> tuple[Array, list[str]]:
    kept = np.ones(len(table), bool)
    problems = Problems()
    for name, wanted in config.filter.items():
        column = table.need(name, "data.filter")
        cells = mapped(table.columns[column], canonical)
        values = {canonical(value) for value in wanted}
        for value in sorted(values - set(cells)):
            hint = suggestion(value, sorted(set(cells)), "It holds")
            problems.add(f"{table.name}, column '{column}': no row has '{value}' (data.filter). {hint}")
        chosen = mapped(cells, values.__contains__, bool)
        near = np.isin(mapped(cells, loosely), [loosely(value) for value in values]) & ~chosen
        table.complain(problems, near, column, "differs from data.filter only in case or spacing. Spell it alike.")
        kept &= chosen
    problems.raise_any()
    if not kept.any():
        raise InputError(f"{table.name}: no row passes every part of data.filter. Loosen it.")
    return kept, [f"data.filter keeps {kept.sum()} of {len(table)} rows."] if config.filter else []


def _from_log(
    layout: str, table: Table, columns: list[str], config: DataConfig, strata: Strata, occasions: Occasions | None
) -> Study:
    if config.frequency:
        raise InputError(f"{table.name} has a row for each capture, so data.frequency has no meaning. Remove it.")
    stratum = strata.locate(table, columns)
    log = read_log(table, config, stratum, strata, occasions, layout == "secr")
    real = np.flatnonzero(log.animal >= 0)
    return Study(
        layout,
        strata.table,
        strata.labels,
        log.sampled,
        table.take(log.first_row),
        stratum[log.first_row],
        log.y,
        records=table.take(real),
        record_animal=log.animal[real],
        warnings=log.warnings,
        notes=log.notes,
    )


def _from_histories(
    layout: str,
    histories: Histories | None,
    table: Table,
    columns: list[str],
    config: DataConfig,
    strata: Strata,
    occasions: Occasions | None,
) -> Study:
    counts, blank = strata.stated_occasions(config), None
    warnings: list[str] = []
    if histories is None:
        stratum = strata.locate(table, columns)
        if layout == "removals":
            histories = tables.read_removals(table)
            blank = _unsampled_passes(histories, table, stratum, strata, columns)
        else:
            _refuse_repeated_tags(table, stratum, config)
            histories = _read_animals(layout, table, config, stratum, strata, counts, occasions)
            if (column := tables.frequency_column(table, config)) and not config.frequency:
                note = f"Column '{column}' is read as the number of animals that each row stands for."
                (warnings if table.find(config.id or "", *ID_COLUMNS) else table.notes).append(note)
    empty = ~(histories.y == 1).any(axis=1)
    problems = Problems()
    for row in np.flatnonzero(empty)[np.unique(histories.table.lines[empty], return_index=True)[1]]:
        problems.add(
            f"{histories.table.where(row)}: this history has no capture (all zero). List only animals that were "
            "caught; bugsda pads the data itself, and empty strata go in the strata table."
        )
    problems.raise_any()
    stratum = strata.locate(histories.table, columns)
    y, sampled, doubts = resolve_gaps(histories, stratum, strata, counts, occasions, blank)
    return Study(layout, strata.table, strata.labels, sampled, histories.table, stratum, y, warnings=warnings + doubts)


def _read_animals(
    layout: str,
    table: Table,
    config: DataConfig,
    stratum: Array,
    strata: Strata,
    counts: Array | None,
    occasions: Occasions | None,
) -> Histories:
    if layout == "wide":
        return tables.read_wide(table, config)
    if layout == "history":
        return tables.read_history(table, config)
    sampled = stated_sampling(strata, counts, occasions)
    if sampled is None:
        raise InputError(f"{table.name} has counts of captures (column y), so it needs data.n_occasions.")
    return tables.read_counts(table, config, sampled[stratum])


def _refuse_repeated_tags(table: Table, stratum: Array, config: DataConfig) -> None:
    column = table.need(config.id, "data.id") if config.id else table.find(*ID_COLUMNS)
    if column:
        again = pd.DataFrame({"tag": table.columns[column], "stratum": stratum}).duplicated().to_numpy()
        complaint = "is already in this stratum. Keep one row for each animal, or use the long layout."
        table.refuse(again & ~table.missing(column), column, complaint)


def _unsampled_passes(histories: Histories, table: Table, stratum: Array, strata: Strata, columns: list[str]) -> Array:
    assert histories.blank is not None
    again = pd.Series(stratum).duplicated().to_numpy()
    table.refuse(again, (columns or histories.columns)[0], "repeats a stratum. Removals need one row for each.")
    table.refuse(
        np.asarray(histories.blank.all(axis=1)), histories.columns[0], "starts a row with no counts. Remove the row."
    )
    for s in np.setdiff1d(np.arange(len(strata.keys)), stratum)[:1]:
        raise InputError(
            f"{table.name} has no row for stratum '{strata.labels[s]}'. Add it, with zeros if it was empty."
        )
    return any_in_stratum(histories.blank, stratum, len(strata.keys))


def _with_occasions(study: Study, occasions: Occasions | None) -> Study:
    if occasions is None:
        return study
    row = widened(occasions.row[:, : study.K], study.K, -1)
    return replace(study, occasions=occasions.table, occasion_row=np.where(study.sampled, row, -1))
