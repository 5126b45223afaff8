"""What the config, the occasions table and the traps state of the occasions, before the captures are placed."""

from dataclasses import dataclass

from bugsda.arrays import Array
from bugsda.config import DataConfig, OpenConfig
from bugsda.data.roles import Roles
from bugsda.data.schedule import listed
from bugsda.data.schedule.period_names import find_restarts
from bugsda.data.schedule.table import Schedule
from bugsda.data.schedule.traps import Traps, read_traps
from bugsda.data.schedule.visits import Visits, log_clock
from bugsda.data.selection import Selection
from bugsda.data.strata import Strata
from bugsda.errors import InputError


@dataclass
class Stated:
    schedule: Schedule | None  # none if only the captures can show it
    counts: Array | None  # (strata,): n_occasions, or the length of the traps' usage
    traps: Traps | None
    log: Visits | None  # where each row belongs to one occasion


def read_stated(
    selection: Selection, roles: Roles, config: DataConfig, strata: Strata, periods: OpenConfig | None
) -> Stated:
    """The first source that has the occasions gives them: a table, the traps' dates, and then their number.

    With a log, a number alone gives no schedule yet, since the log shows which occasions it counts.
    """
    clock = log_clock(selection.captures, roles, config) if roles.occasion else None
    restarts = find_restarts(selection, roles, config, periods)
    log = Visits(selection, roles, strata, clock, restarts) if clock else None
    counts = strata.stated_occasions(config)
    most = 0 if counts is None else counts.max()
    schedule = None
    if selection.occasions is not None:
        schedule = listed.from_table(selection.occasions, strata, roles, config, restarts)
    elif roles.effort_by_occasion:
        schedule = listed.from_effort_columns(strata, roles, config)
    if traps := read_traps(selection, roles, config, strata, log, schedule.K if schedule else most):
        schedule = schedule or traps.schedule(strata, config)
        counts = traps.counts if counts is None else counts
    if not (schedule or log) and counts is not None:
        schedule = Schedule.counted(strata, config, selection.captures.name, counts)
    are_dated = schedule.dated_by if schedule else clock and clock.are_days
    if config.occasion_length and not are_dated:
        raise InputError(
            "data.occasion_length groups dates, and the occasions have none. Name them with data.occasion."
        )
    are_counted = clock and not (clock.are_days or config.occasion_length or selection.occasions)
    if are_counted and traps and traps.usage and traps.usage.days is not None:
        raise InputError(
            f"{traps.usage.source} has dates, and {selection.captures.name} numbers its occasions. Say how many days "
            "each lasted with data.occasion_length, or name the captures' dates with data.occasion."
        )
    return Stated(schedule, counts, traps, log)
