"""What the config, the occasions table and the traps state of the occasions, before the captures are placed."""

from dataclasses import dataclass

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.data.roles import Roles
from bugsda.data.schedule import listed
from bugsda.data.schedule.restarts import find_restarts
from bugsda.data.schedule.schedule import Schedule
from bugsda.data.schedule.trap_table import read_traps
from bugsda.data.schedule.traps import Traps
from bugsda.data.schedule.visits import Visits, log_clock
from bugsda.data.selection import Selection
from bugsda.data.strata import Strata
from bugsda.errors import InputError


@dataclass
class Stated:
    """What is known of the occasions without placing the captures."""

    schedule: Schedule | None  # none if only the captures can show it
    counts: Array | None  # (strata,): n_occasions, or the length of the traps' usage
    traps: Traps | None
    log: Visits | None  # where each row belongs to one occasion


def read_stated(
    selection: Selection, roles: Roles, config: DataConfig, strata: Strata, periods: OpenConfig | None
) -> Stated:
    """Return the occasions from the first source that has them: a table, the traps' dates, and then their number.

    With a log, a number alone gives no schedule yet, since the log shows which occasions it counts.
    """
    clock = log_clock(selection.captures, roles, config) if roles.occasion else None
    restarts = find_restarts(selection, roles, config, periods)
    log = Visits(selection, roles, strata, clock, restarts) if clock else None
    counts = strata.stated_occasions(config)
    schedule = None
    if selection.occasions is not None:
        schedule = listed.from_table(selection.occasions, strata, roles, config, restarts)
    elif roles.effort_by_occasion:
        schedule = listed.from_effort_columns(strata, roles, config)
    traps = read_traps(selection, roles, config, strata, log=log, stated_K=_most_occasions(schedule, counts))
    if traps and not schedule:
        schedule = traps.schedule(strata, config)
    if traps and counts is None:
        counts = traps.counts
    if not (schedule or log) and counts is not None:
        schedule = Schedule.counted(strata, config, source=selection.captures.name, counts=counts)
    stated = Stated(schedule, counts, traps, log)
    _refuse_length_without_dates(stated, config)
    _refuse_dated_usage_of_numbered_occasions(stated, selection, config)
    return stated


def _most_occasions(schedule: Schedule | None, counts: Array | None) -> int:
    """Return the greatest number of occasions in a stratum, or 0 if nothing states it."""
    if schedule:
        return schedule.K
    return 0 if counts is None else counts.max()


def _refuse_length_without_dates(stated: Stated, config: DataConfig) -> None:
    if stated.schedule:
        are_dated = bool(stated.schedule.dated_by)
    else:
        are_dated = stated.log is not None and stated.log.clock.are_days
    if config.occasion_length and not are_dated:
        raise InputError(
            "data.occasion_length groups dates, and the occasions have none. Name them with data.occasion."
        )


def _refuse_dated_usage_of_numbered_occasions(stated: Stated, selection: Selection, config: DataConfig) -> None:
    usage = stated.traps.usage if stated.traps else None
    are_only_numbered = stated.log and not (stated.log.clock.are_days or config.occasion_length or selection.occasions)
    if are_only_numbered and usage and usage.days is not None:
        raise InputError(
            f"{usage.source} has dates, and {selection.captures.name} numbers its occasions. Say how many days "
            "each lasted with data.occasion_length, or name the captures' dates with data.occasion."
        )
