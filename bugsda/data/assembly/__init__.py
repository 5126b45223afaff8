"""The fourth step: the study, from rows and roles that are already settled.

The schedule comes first. It is listed by an occasions table, given by the traps' dates or by n_occasions, or else
inferred from the captures. The filters act on it, and the histories, the effort and the periods are read from it.
"""

from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.data.assembly import listed, removals
from bugsda.data.assembly.described import with_headings, with_log_columns
from bugsda.data.assembly.gaps import resolve_gaps
from bugsda.data.assembly.histories import other_animals, read_histories
from bugsda.data.assembly.inferred import from_log
from bugsda.data.assembly.log import read_animals, read_log, tags_of
from bugsda.data.assembly.period_names import find_restarts
from bugsda.data.assembly.periods import with_periods
from bugsda.data.assembly.places import with_captures
from bugsda.data.assembly.schedule import Schedule
from bugsda.data.assembly.traps import Traps, read_traps
from bugsda.data.assembly.visits import Visits, log_clock
from bugsda.data.roles import Covariates, Roles
from bugsda.data.selection import Selection
from bugsda.data.space import Space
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
    clock = log_clock(table, roles, config) if roles.occasion else None
    restarts = find_restarts(selection, roles, config, periods)
    log = Visits(selection, roles, strata, clock, restarts) if clock else None

    schedule, counts = None, strata.stated_occasions(config)
    if selection.occasions is not None:
        schedule = listed.from_table(selection.occasions, strata, roles, config, restarts)
    elif roles.effort_by_occasion:
        schedule = listed.from_effort_columns(strata, roles, config)
    most = schedule.k.max() + 1 if schedule else None if counts is None else counts.max()
    if traps := read_traps(selection, roles, config, strata, log, most):
        schedule = schedule or traps.schedule(strata, config)
        counts = traps.counts if counts is None else counts
    if config.occasion_length and not (schedule.dated_by if schedule else clock and clock.are_days):
        raise InputError(
            "data.occasion_length groups dates, and the occasions have none. Name them with data.occasion."
        )

    if log:
        found = _from_log(log, config, schedule, counts, traps, covariates, periods)
    else:
        if not schedule and counts is not None:
            schedule = Schedule.counted(strata, config, table.name, counts)
        found = (
            _from_histories(selection, roles, config, strata, schedule) if config.captures else _design(schedule, traps)
        )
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


def _with_effort(schedule: Schedule, traps: Traps, effort: Array) -> tuple[Schedule, Space]:
    """An occasion on which no trap was set was not sampled. `effort` is (traps, occasions)."""
    space = replace(traps.space, usage=effort[:, : schedule.k.max() + 1])
    schedule = replace(schedule, sampled=schedule.sampled & space.effort[schedule.stratum, schedule.k].any(axis=1))
    schedule.refuse_idle_strata(f"{space.traps.name}: by its usage, no trap of stratum {{}} was ever set")
    return schedule, space


def _design(schedule: Schedule | None, traps: Traps | None) -> Assembled:
    """A study with no captures yet, as a simulation starts from."""
    if schedule is None:
        raise InputError("Without data.captures, give the occasions with data.n_occasions or data.occasions.")
    space = None
    if traps:
        schedule, space = _with_effort(schedule, traps, traps.effort(schedule, None))
    sampled, nobody = schedule.grid(schedule.sampled, False), np.zeros(0, int)
    y = np.zeros((0, sampled.shape[1]), np.int8)
    study = Study(
        "design", schedule.strata.table, schedule.strata.labels, sampled, Table("the captures", {}, nobody), nobody, y
    )
    return Assembled(replace(study, space=space), schedule)


def _from_log(
    log: Visits,
    config: DataConfig,
    schedule: Schedule | None,
    counts: Array | None,
    traps: Traps | None,
    covariates: Covariates,
    periods: OpenConfig | None,
) -> Assembled:
    animals = read_animals(log)
    schedule = log.without_idle(schedule or from_log(log, config, counts, animals.missed, periods is not None))
    effort = traps.effort(schedule, log) if traps else None
    schedule = log.filtered(schedule, animals.missed)
    row = log.placed(schedule)
    k, space = schedule.k[row], None
    if traps and effort is not None:
        schedule, space = _with_effort(schedule, traps, effort)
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
    table, K = histories.table, histories.y.shape[1]
    if schedule and schedule.are_days and schedule.k.max() >= K:  # the dates without effort have no column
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
        table, rows = schedule.listed, schedule.listed_row
    else:
        columns = filter(None, map(schedule.table.find, own + schedule.covariates))
        table = replace(schedule.table, columns={column: schedule.table.columns[column] for column in columns})
        rows = np.arange(len(schedule))
    return replace(study, occasions=table, occasion_row=schedule.grid(rows, -1, study.K)) if table else study
