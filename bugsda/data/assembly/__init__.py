"""The study, from its schedule and from rows and roles that are already settled."""

from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.data.assembly import removals
from bugsda.data.assembly.capture_traps import with_captures
from bugsda.data.assembly.gaps import resolve_gaps
from bugsda.data.assembly.histories import other_animals, read_histories
from bugsda.data.assembly.log import read_animals, read_log
from bugsda.data.roles import Covariates, Roles
from bugsda.data.schedule.described import with_headings, with_log_columns
from bugsda.data.schedule.inferred import from_log
from bugsda.data.schedule.periods import with_periods
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.schedule.stated import Stated, read_stated
from bugsda.data.schedule.traps import Traps
from bugsda.data.schedule.visits import Visits
from bugsda.data.selection import Selection
from bugsda.data.strata import Strata, listed_strata, strata_seen_in
from bugsda.data.study import Study
from bugsda.data.table import Table, to_flag
from bugsda.errors import InputError


@dataclass
class Assembled:
    """A study, with the schedule that it was built on."""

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
        assembled = _from_log(stated.log, stated, config, covariates, periods)
    elif config.captures:
        assembled = _from_histories(selection, roles, config, strata, stated.schedule)
    else:
        assembled = _design(stated.schedule, stated.traps)
    study = assembled.study
    schedule = assembled.schedule
    if config.captures and not study.n:
        raise no_captures
    if periods:
        if roles.layout == "wide":
            schedule = with_headings(schedule, roles.history)
        schedule, study.periods = with_periods(study, schedule, selection, roles, periods)
    return replace(assembled, study=_with_occasion_covariates(study, schedule), schedule=schedule)


def _strata(selection: Selection, roles: Roles, config: DataConfig) -> Strata:
    """Return the strata. Without a table, they come from all the rows: a plot that caught only other species counts."""
    if selection.strata is not None and config.strata:
        return listed_strata(selection.strata, roles.strata_key)
    if selection.strata is not None:
        return strata_seen_in(selection.strata, roles.stratum, complete=True)
    if selection.traps is not None and len(roles.traps_key) == len(config.stratum):
        return _strata_of_traps(selection, selection.traps, roles)
    if not config.captures:
        return listed_strata(Table.of("the study", {"stratum": ["all"]}), [])
    holds_removal_counts = roles.layout == "removals" and bool(roles.history or roles.frequency)
    return strata_seen_in(selection.listing, roles.stratum, complete=holds_removal_counts)


def _strata_of_traps(selection: Selection, traps: Table, roles: Roles) -> Strata:
    """Return the strata that the traps name, which include those that caught nothing.

    If none did, the strata are those of the captures, which may have their covariates.
    """
    of_a_trap = {roles.traps_name, *roles.traps_xy, *roles.traps_usage, *roles.deployment, *roles.out_of_action}
    of_a_trap -= set(roles.traps_key)  # a coordinate may name the strata too, as it can of transects
    traps = replace(traps, columns={name: cells for name, cells in traps.columns.items() if name not in of_a_trap})
    trapped = strata_seen_in(traps, roles.traps_key, complete=True)
    if not roles.stratum:
        return trapped
    caught = strata_seen_in(selection.listing, roles.stratum, complete=False)
    return replace(caught, complete=True) if set(caught.keys) == set(trapped.keys) else trapped


def _design(schedule: Schedule | None, traps: Traps | None) -> Assembled:
    """Return a study with no captures yet, as a simulation starts from."""
    if schedule is None:
        raise InputError("Without data.captures, give the occasions with data.n_occasions or data.occasions.")
    space = None
    if traps:
        schedule, space = traps.with_effort(schedule, traps.effort(schedule, log=None))
    nobody = np.zeros(0, int)
    study = Study(
        layout="design",
        strata=schedule.strata.table,
        labels=schedule.strata.labels,
        sampled=schedule.sampled_grid(),
        animals=Table("the captures", columns={}, lines=nobody),
        stratum=nobody,
        y=np.zeros((0, schedule.K), np.int8),
        space=space,
    )
    return Assembled(study, schedule)


def _from_log(
    log: Visits, stated: Stated, config: DataConfig, covariates: Covariates, periods: OpenConfig | None
) -> Assembled:
    animals = read_animals(log)
    schedule = stated.schedule
    if not schedule:
        schedule = from_log(log, config, counts=stated.counts, missed=animals.missed, is_open=periods is not None)
    schedule = log.without_idle(schedule)
    traps = stated.traps
    effort = traps.effort(schedule, log) if traps else None  # the usage covers the occasions that the filters take too
    schedule = log.filtered(schedule, animals.missed)
    row = log.capture_rows(schedule)
    k = schedule.k[row]
    space = None
    if traps and effort is not None:
        schedule, space = traps.with_effort(schedule, effort)
        space = with_captures(space, log, config, k)
    sampled = schedule.sampled_grid()
    if log.roles.layout == "removals":
        study = removals.by_row(log, k, sampled)
    else:
        study = replace(read_log(log, config, animals, k, sampled), space=space)
    schedule = with_log_columns(schedule, log, row=row, animal=animals.of_row, covariates=covariates, periods=periods)
    return Assembled(study, schedule, occasion=k)


def _from_histories(
    selection: Selection, roles: Roles, config: DataConfig, strata: Strata, schedule: Schedule | None
) -> Assembled:
    if roles.layout == "removals":
        histories = removals.by_stratum(selection, roles, strata)
    else:
        sampled = schedule.sampled_grid() if schedule else None
        histories = read_histories(selection.captures, roles, config, strata, sampled)
    table = histories.table
    K = histories.y.shape[1]
    if schedule and schedule.are_days and schedule.K > K:  # the dates without effort have no column
        schedule = schedule.closed_up(schedule.idle)
    stratum = strata.locate(table, roles.stratum)
    resolved = resolve_gaps(
        histories,
        stratum,
        strata,
        schedule=schedule,
        by_stratum=bool(roles.effort_by_occasion or (roles.occasions_key and roles.occasions_when)),
        others=other_animals(selection.others, roles, strata),
    )
    if not (schedule and schedule.listed):
        schedule = Schedule.counted(strata, config, source=table.name, counts=np.full(len(strata.keys), K))
    schedule = schedule.take(schedule.k < K)
    study = Study(
        layout=roles.layout,
        strata=strata.table,
        labels=strata.labels,
        sampled=resolved.sampled,
        animals=table,
        stratum=stratum,
        y=resolved.y,
        not_released=histories.removed,
        warnings=resolved.warnings,
    )
    return Assembled(study, replace(schedule, sampled=resolved.sampled[schedule.stratum, schedule.k]))


def _with_occasion_covariates(study: Study, schedule: Schedule) -> Study:
    """Return the study with the table of the occasions' covariates: the user's own, unless other files add to it."""
    schedule = schedule.only_sampled()
    listed_columns = list(schedule.listed.columns) if schedule.listed else []
    if set(schedule.covariates) <= set(listed_columns):
        table = schedule.listed
        rows = schedule.listed_row
    else:
        columns = schedule.table.find_all(listed_columns + schedule.covariates)
        table = replace(schedule.table, columns={column: schedule.table.columns[column] for column in columns})
        rows = np.arange(len(schedule))
    if not table:
        return study
    return replace(study, occasions=table, occasion_row=schedule.grid(rows, fill=-1, K=study.K))
