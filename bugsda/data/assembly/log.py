"""Layouts with a row for each capture: long tables and secr's format."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data.assembly.fates import deaths
from bugsda.data.assembly.gaps import after_last_capture
from bugsda.data.assembly.histories import refuse_oversize
from bugsda.data.assembly.placing import Timeline, Times
from bugsda.data.assembly.traps import TrapLines
from bugsda.data.per_animal import one_value
from bugsda.data.roles import Roles
from bugsda.data.study import NOT_AT_RISK, Study
from bugsda.data.table import Table, to_number
from bugsda.errors import as_yaml


def tags_of(table: Table, roles: Roles) -> Array:
    """A tag of several columns, such as species and number, reads as its parts with spaces between."""
    tags = table.columns[roles.tag[0]]
    for column in roles.tag[1:]:
        tags = tags + " " + table.columns[column]
    return tags


def _read_blanks(timeline: Timeline, tags: Array, first_row: Array, animal: Array) -> tuple[Array, Times]:
    """An NA in the caught flag means what it does in a history. Returns the animals removed, and the times missed."""
    selection, roles, at = timeline.selection, timeline.roles, timeline.captures
    missed, removed = timeline.of(selection.missed), np.zeros(len(first_row), bool)
    if not (roles.caught and len(selection.missed)):
        return removed, missed.known
    animals = pd.MultiIndex.from_arrays([tags[first_row], at.stratum[first_row]])

    def whose(table: Table, times: Times) -> Array:
        return animals.get_indexer(pd.MultiIndex.from_arrays([tags_of(table, roles), times.stratum]))

    def latest(who: Array, times: Times) -> Array:
        last = np.zeros(len(animals) + 1, int)  # the spare place takes the rows of no known animal
        np.maximum.at(last, who, times.values)
        return last

    empty, who = timeline.of(selection.empty), whose(selection.missed, missed)
    if roles.effort:
        who[selection.missed.each(roles.effort, to_number, float) == 0] = -1
    last_capture, last_zero = latest(animal, at), latest(whose(selection.empty, empty), empty)
    gone = (who >= 0) & (missed.values > last_capture[who]) & (last_zero[who] < last_capture[who])
    selection.missed.refuse(
        (who >= 0) & ~gone & missed.among(timeline.trapped),
        roles.caught,
        "is NA on an occasion that its stratum was sampled. Write 0 if the animal was not caught. NA is for an "
        "occasion that the whole stratum missed, or runs from a removal's capture to the end.",
    )
    removed[who[gone]] = True
    return removed, missed[~gone].known


def read_log(timeline: Timeline, config: DataConfig, traps: TrapLines | None) -> Study:
    table, roles, stratum = timeline.table, timeline.roles, timeline.captures.stratum
    for column in roles.tag:
        complaint = f"is no tag. Fill it in, or leave such rows out with data.exclude: {{{as_yaml(column)}: ''}}."
        table.refuse(table.missing(column), column, complaint)
    tags, strata = tags_of(table, roles), timeline.design.strata
    animal = pd.factorize(pd.factorize(tags)[0] * len(strata.keys) + stratum)[0]
    first_row = np.unique(animal, return_index=True)[1]
    removed, missed = _read_blanks(timeline, tags, first_row, animal)
    k, sampled = timeline.place(missed)
    K = sampled.shape[1]
    refuse_oversize(table, len(first_row), K)
    space = None
    if traps:
        traps.refuse_unplaced_dates(timeline, k)
        space = traps.with_captures(traps.on_occasions(timeline.design, K), table, stratum, k, tags)
        sampled = traps.sampled(space, sampled)
    y = np.zeros((len(first_row), K), np.int8)
    y[animal, k] = 1

    died, death = deaths(table, roles, config) | timeline.negative, np.full(len(y), K)
    np.minimum.at(death, animal[died], k[died])
    table.refuse(k > death[animal], roles.tag[-1], "is caught after its death. Check the tag and the death mark.")
    removed |= death < K
    y[(after_last_capture(y) & removed[:, None]) | ~sampled[stratum[first_row]]] = NOT_AT_RISK
    if not space and (repeats := len(table) - int((y == 1).sum())):
        table.account.notes.append(f"{repeats} repeat captures on one occasion count once.")

    settled = {
        columns[0]: one_value(table, columns, animal, k, config.per_animal[name])[animal]
        for name, columns in roles.per_animal.items()
    }
    table = replace(table, columns=table.columns | settled)
    study = Study(roles.layout, strata.table, strata.labels, sampled, table.take(first_row), stratum[first_row], y)
    return replace(
        study, records=table, record_animal=animal, space=space, not_released=removed, warnings=timeline.warnings
    )
