"""The study, from its schedule and from rows and roles that are already settled."""

from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.data.assembly import removals
from bugsda.data.assembly.gaps import resolve_gaps
from bugsda.data.assembly.histories import other_animals, read_histories
from bugsda.data.assembly.log import read_animals, read_log, tags_of
from bugsda.data.assembly.places import with_captures
from bugsda.data.roles import Covariates, Roles
from bugsda.data.schedule.described import with_headings, with_log_columns
from bugsda.data.schedule.inferred import from_log
from bugsda.data.schedule.periods import with_periods
from bugsda.data.schedule.stated import Stated, read_stated
from bugsda.data.schedule.table import Schedule
from bugsda.data.schedule.traps import Traps
from bugsda.data.schedule.visits import Visits
from bugsda.data.selection import Selection
from bugsda.data.strata import Strata, listed_strata, strata_seen_in
from bugsda.data.study import Study
from bugsda.data.table import Table, to_flag
from bugsda.errors import InputError


@dataclass
class Assembled:
    study: Study
    schedule: Schedule
    occasion: Array | None = None  # (captures,): each one's column in the histories, where a row has one occasion


def assemble(
    selection: Selection, roles: Roles, config: DataConfig, covariates: Covariates, periods: OpenConfig | None
) -> Assembled:
    table = selection.captures
    no_captures = InputError(f"{table.name} holds no captures, so there is nothing to estimate abundance from.")
    if config.captures and not len(table):
        raise no_captures
    if column := roles.caught:
        complaint = "should be 1, TRUE or yes for a capture, and 0, FALSE or no otherwise (data.caught)."
        table.refuse(table.each(column, to_flag, float) != 1, column, complaint)
    strata = _strata(selection, roles, config)
    stated = read_stated(selection, roles, config, strata, periods)
    if stated.log:
        found = _from_log(stated.log, stated, config, covariates, periods)
    elif config.captures:
        found = _from_histories(selection, roles, config, strata, stated.schedule)
    else:
        found = _design(stated.schedule, stated.traps)
    if config.captures and not found.study.n:
        raise no_captures
    if periods:
        if roles.layout == "wide":
            found.schedule = with_headings(found.schedule, roles.history)
        found.schedule, found.study.periods = with_periods(found.study, found.schedule, selection, roles, periods)
    return replace(found, study=_with_occasions(found.study, found.schedule))


def _strata(selection: Selection, roles: Roles, config: DataConfig) -> Strata:
    """Without a table of them, strata come from all the rows: a plot that caught only other species counts."""
    if selection.strata is not None and config.strata:
        return listed_strata(selection.strata, roles.strata_key)
    if selection.strata is not None:
        return strata_seen_in(selection.strata, roles.stratum, complete=True)
    if selection.traps is not None and len(roles.traps_key) == len(config.stratum):
        return _trapped_strata(selection, selection.traps, roles)
    if not config.captures:
        return listed_strata(Table.of("the study", {"stratum": ["all"]}), [])
    complete = roles.layout == "removals" and bool(roles.history or roles.frequency)
    return strata_seen_in(selection.listing, roles.stratum, complete)


def _trapped_strata(selection: Selection, traps: Table, roles: Roles) -> Strata:
    """The traps show the strata that caught nothing. If there are none, the captures may have the covariates."""
    own = {roles.traps_name, *roles.traps_xy, *roles.traps_usage, *roles.deployment, *roles.out_of_action}
    traps = replace(traps, columns={name: cells for name, cells in traps.columns.items() if name not in own})
    trapped = strata_seen_in(traps, roles.traps_key, complete=True)
    seen = strata_seen_in(selection.listing, roles.stratum, complete=False) if roles.stratum else trapped
    return replace(seen, complete=True) if set(seen.keys) == set(trapped.keys) else trapped


def _design(schedule: Schedule | None, traps: Traps | None) -> Assembled:
    """A study with no captures yet, as a simulation starts from."""
    if schedule is None:
        raise InputError("Without data.captures, give the occasions with data.n_occasions or data.occasions.")
    space = None
    if traps:
        schedule, space = traps.on(schedule, traps.effort(schedule, None))
    sampled = schedule.grid(schedule.sampled, False)
    nobody = np.zeros(0, int)
    animals = Table("the captures", {}, nobody)
    y = np.zeros((0, schedule.K), np.int8)
    study = Study("design", schedule.strata.table, schedule.strata.labels, sampled, animals, nobody, y)
    return Assembled(replace(study, space=space), schedule)


def _from_log(
    log: Visits, stated: Stated, config: DataConfig, covariates: Covariates, periods: OpenConfig | None
) -> Assembled:
    animals = read_animals(log)
    schedule = stated.schedule or from_log(log, config, stated.counts, animals.missed, is_open=periods is not None)
    schedule = log.without_idle(schedule)
    traps = stated.traps
    effort = traps.effort(schedule, log) if traps else None
    schedule = log.filtered(schedule, animals.missed)
    row = log.placed(schedule)
    k = schedule.k[row]
    space = None
    if traps and effort is not None:
        schedule, space = traps.on(schedule, effort)
        space = with_captures(space, log, config, k, tags_of(log.table, log.roles))
    sampled = schedule.grid(schedule.sampled, False)
    if log.roles.layout == "removals":
        study = removals.by_row(log, k, sampled)
    else:
        study = replace(read_log(log, config, animals, k, sampled), space=space)
    return Assembled(study, with_log_columns(schedule, log, row, animals.of_row, covariates, periods), k)


def _from_histories(
    selection: Selection, roles: Roles, config: DataConfig, strata: Strata, schedule: Schedule | None
) -> Assembled:
    if roles.layout == "removals":
        histories = removals.by_stratum(selection, roles, strata)
    else:
        stated = schedule.grid(schedule.sampled, False) if schedule else None
        histories = read_histories(selection.captures, roles, config, strata, stated)
    table = histories.table
    K = histories.y.shape[1]
    if schedule and schedule.are_days and schedule.K > K:  # the dates without effort have no column
        schedule = schedule.closed_up(schedule.idle)
    stratum = strata.locate(table, roles.stratum)
    by_stratum = bool(roles.effort_by_occasion or (roles.occasions_key and roles.occasions_when))
    others = other_animals(selection.others, roles, strata)
    y, sampled, warnings = resolve_gaps(histories, stratum, strata, schedule, by_stratum, others)
    if not (schedule and schedule.listed):
        schedule = Schedule.counted(strata, config, table.name, np.full(len(strata.keys), K))
    schedule = schedule.take(schedule.k < K)
    study = Study(roles.layout, strata.table, strata.labels, sampled, table, stratum, y)
    study = replace(study, not_released=histories.removed, warnings=warnings)
    return Assembled(study, replace(schedule, sampled=sampled[schedule.stratum, schedule.k]))


def _with_occasions(study: Study, schedule: Schedule) -> Study:
    """With the table of the occasions' covariates: the user's own, unless other files add to it."""
    schedule = schedule.take(schedule.sampled)
    own = list(schedule.listed.columns) if schedule.listed else []
    if set(schedule.covariates) <= set(own):
        table = schedule.listed
        rows = schedule.listed_row
    else:
        columns = schedule.table.find_all(own + schedule.covariates)
        table = replace(schedule.table, columns={column: schedule.table.columns[column] for column in columns})
        rows = np.arange(len(schedule))
    return replace(study, occasions=table, occasion_row=schedule.grid(rows, -1, study.K)) if table else study
