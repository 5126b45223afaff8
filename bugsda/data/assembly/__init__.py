"""The fourth step: the study, from rows and roles that are already settled. Nothing here looks at a heading."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.data.assembly import removals
from bugsda.data.assembly.by_occasion import with_occasion_covariates
from bugsda.data.assembly.fates import deaths
from bugsda.data.assembly.gaps import resolve_gaps
from bugsda.data.assembly.histories import Histories, counts_matrix, history_matrix, wide_matrix
from bugsda.data.assembly.log import read_log, tags_of
from bugsda.data.assembly.logged import with_logged_occasions
from bugsda.data.assembly.numbering import Numbering
from bugsda.data.assembly.occasions import Design, read_design, widened
from bugsda.data.assembly.periods import read_periods
from bugsda.data.assembly.placing import Timeline
from bugsda.data.assembly.traps import TrapLines, read_trap_lines
from bugsda.data.per_animal import one_value
from bugsda.data.roles import Covariates, Roles
from bugsda.data.selection import Selection
from bugsda.data.strata import Strata, listed_strata, strata_seen_in
from bugsda.data.study import MAX_FREQUENCY, Study
from bugsda.data.table import Table, to_flag
from bugsda.errors import InputError, Problems

NO_STRATA_TABLE = (
    "There is no strata table, so strata without captures cannot be seen, which biases abundance "
    "upward. If any trapped stratum caught nothing, list all strata in data.strata."
)


def assemble(numbering: Numbering, covariates: Covariates, periods: OpenConfig | None) -> Study:
    selection, roles, config = numbering.selection, numbering.roles, numbering.config
    table = selection.captures
    no_captures = InputError(f"{table.name} holds no captures, so there is nothing to estimate abundance from.")
    if config.captures and not len(table):
        raise no_captures
    if column := roles.caught:
        complaint = "should be 1, TRUE or yes for a capture, and 0, FALSE or no otherwise (data.caught)."
        table.refuse(table.each(column, to_flag, float) != 1, column, complaint)
    strata, warnings = _strata(selection, roles, config)
    design = read_design(strata, selection.occasions, roles, config)
    traps = None if selection.traps is None else read_trap_lines(selection, selection.traps, roles, design)
    design = traps.informing(design) if traps else design
    if not config.captures:
        study = _without_captures(design, traps)
    elif roles.occasion:
        timeline = Timeline(selection, roles, config, design)
        study = removals.by_row(timeline) if roles.layout == "removals" else read_log(timeline, config, traps)
        design = timeline.design
        if periods and study.records and design.occasions is None:
            study = with_logged_occasions(study, timeline, numbering, periods.period, covariates)
        else:
            study = with_occasion_covariates(study, timeline, covariates)
    else:
        histories = _histories(selection, roles, config, design)
        if design.occasions and design.occasions.row.shape[1] > histories.y.shape[1]:
            design = design.closed_up()
        study = _from_histories(histories, selection, roles, design)
    if config.captures and not study.n:
        raise no_captures
    study.warnings[:0] = warnings
    if design.occasions is not None:
        row = widened(design.occasions.row[:, : study.K], study.K, -1)
        study = replace(study, occasions=design.occasions.table, occasion_row=np.where(study.sampled, row, -1))
    if periods:
        study.periods, warnings = read_periods(study, numbering, periods)
        study.warnings += numbering.warnings + warnings
    return study


def _strata(selection: Selection, roles: Roles, config: DataConfig) -> tuple[Strata, list[str]]:
    """Without a table of them, strata come from all the rows: a plot that caught only other species counts."""
    if selection.strata is not None and config.strata:
        return listed_strata(selection.strata, roles.strata_key), []
    if selection.strata is not None:
        return strata_seen_in(selection.strata, roles.stratum, complete=True), []
    if selection.traps is not None and len(roles.traps_key) == len(config.stratum):
        return _trapped_strata(selection, selection.traps, roles), []
    if not config.captures:
        return listed_strata(Table.of("the study", {"stratum": ["all"]}), []), []
    complete = roles.layout == "removals" and bool(roles.history or roles.frequency)
    strata = strata_seen_in(selection.listing, roles.stratum, complete)
    return strata, [NO_STRATA_TABLE] * (len(strata.keys) > 1 and not complete)


def _trapped_strata(selection: Selection, traps: Table, roles: Roles) -> Strata:
    """The traps show the strata that caught nothing. If there are none, the captures may have the covariates."""
    own = {roles.traps_name, *roles.traps_xy, *roles.traps_usage}
    traps = replace(traps, columns={name: cells for name, cells in traps.columns.items() if name not in own})
    trapped = strata_seen_in(traps, roles.traps_key, complete=True)
    seen = strata_seen_in(selection.listing, roles.stratum, complete=False) if roles.stratum else trapped
    return seen if set(seen.keys) == set(trapped.keys) else trapped


def _without_captures(design: Design, traps: TrapLines | None) -> Study:
    if design.stated is None:
        raise InputError("Without data.captures, give the occasions with data.n_occasions or data.occasions.")
    nobody, y = Table("the captures", {}, np.zeros(0, int)), np.zeros((0, design.stated.shape[1]), np.int8)
    study = Study("design", design.strata.table, design.strata.labels, design.stated, nobody, np.zeros(0, int), y)
    if traps is None:
        return study
    space = traps.on_occasions(design, study.K)
    return replace(study, space=space, sampled=traps.sampled(space, study.sampled))


def _refuse_repeated_tags(table: Table, roles: Roles, stratum: Array) -> None:
    column = roles.tag[-1]
    again = pd.DataFrame({"tag": tags_of(table, roles), "stratum": stratum}).duplicated().to_numpy()
    complaint = (
        f"is already in this stratum, and each row here is one animal. If '{column}' names the plot, put it in "
        "data.stratum; if it is no tag, in data.unused."
    )
    table.refuse(again & ~table.missing(column), column, complaint)


def _histories(selection: Selection, roles: Roles, config: DataConfig, design: Design) -> Histories:
    if roles.layout == "removals":
        return removals.by_stratum(selection, roles, design.strata)
    table, columns = selection.captures, roles.history
    stratum = design.strata.locate(table, roles.stratum)
    if roles.tag:
        _refuse_repeated_tags(table, roles, stratum)
    if roles.layout == "wide":
        y = wide_matrix(table, columns)
    elif roles.layout != "counts":
        y = history_matrix(table, columns[0])
    elif design.stated is None:
        raise InputError(f"{table.name} has counts of captures (column y), so it needs data.n_occasions.")
    else:
        y = counts_matrix(table, columns[0], design.stated[stratum])
    rows = np.arange(len(table))
    settled = {name: one_value(table, c, rows, rows, config.per_animal[name]) for name, c in roles.per_animal.items()}
    table = replace(table, columns=table.columns | settled)
    histories = Histories(
        table, y, columns if roles.layout == "wide" else columns * y.shape[1], deaths(table, roles, config)
    )
    if roles.frequency:
        hint = "If the column counts no animals, set data.frequency: none."
        histories = histories.repeated(table.counts(roles.frequency, MAX_FREQUENCY, True, hint))
    if roles.layout == "counts" and histories.removed.any():
        raise InputError(f"{table.name}: counts do not say when an animal was removed. Use the wide layout.")
    return histories


def _other_animals(table: Table, roles: Roles, strata: Strata) -> tuple[Array, Array] | None:
    """Their histories and strata. They were left out, so a fault in them only means that they tell nothing."""
    if not len(table) or roles.layout in ("counts", "removals"):
        return None
    try:
        y = wide_matrix(table, roles.history) if roles.layout == "wide" else history_matrix(table, roles.history[0])
    except InputError:
        return None
    stratum = strata.search(table, roles.stratum)
    known = (stratum >= 0) & (y == 1).any(axis=1)
    return y[known], stratum[known]


def _from_histories(histories: Histories, selection: Selection, roles: Roles, design: Design) -> Study:
    table, empty, problems = histories.table, ~(histories.y == 1).any(axis=1), Problems()
    for row in np.flatnonzero(empty)[np.unique(table.lines[empty], return_index=True)[1]]:
        problems.add(
            f"{table.where(row)}: this history has no capture (all zero). List only animals that were "
            "caught; bugsda pads the data itself, and empty strata go in the strata table."
        )
    problems.raise_any()
    stratum = design.strata.locate(table, roles.stratum)
    others = _other_animals(selection.others, roles, design.strata)
    y, sampled, warnings = resolve_gaps(histories, stratum, design, others)
    study = Study(roles.layout, design.strata.table, design.strata.labels, sampled, table, stratum, y)
    return replace(study, not_released=histories.removed, warnings=warnings)
