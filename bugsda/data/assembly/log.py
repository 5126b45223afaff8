"""Layouts with a row for each capture: long tables and secr's format."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data.assembly.fates import deaths
from bugsda.data.assembly.gaps import after_last_capture
from bugsda.data.assembly.histories import refuse_oversize
from bugsda.data.per_animal import one_value
from bugsda.data.roles import Roles
from bugsda.data.schedule.visits import Visits, among
from bugsda.data.study import NOT_AT_RISK, Study
from bugsda.data.table import Table, to_number
from bugsda.errors import as_yaml


def tags_of(table: Table, roles: Roles) -> Array:
    """A tag of several columns, such as species and number, reads as its parts with spaces between."""
    tags = table.columns[roles.tag[0]]
    for column in roles.tag[1:]:
        tags = tags + " " + table.columns[column]
    return tags


@dataclass
class Animals:
    of_row: Array  # (captures,): each one's animal, from 0
    first_row: Array  # (animals,)
    removed: Array  # (animals,): whether its NAs in the caught flag run from its last capture to the end
    missed: pd.DataFrame  # the visits whose other NAs show that there was no trapping


def _with_blanks(log: Visits, animals: Animals, tags: Array) -> Animals:
    """An NA in the caught flag means what it does in a history."""
    selection = log.selection
    roles = log.roles
    known = pd.MultiIndex.from_arrays([tags[animals.first_row], log.captures["stratum"].to_numpy()[animals.first_row]])
    missed = log.of(selection.missed)
    empty = log.of(selection.empty)
    time = pd.concat([log.captures, empty, missed]).groupby(["within", "label"]).ngroup().to_numpy() + 1
    capture_time, empty_time, missed_time = np.split(time, np.cumsum([len(log.captures), len(empty)]))

    def whose(table: Table, visits: pd.DataFrame) -> Array:
        return known.get_indexer(pd.MultiIndex.from_arrays([tags_of(table, roles), visits["stratum"]]))

    def latest(who: Array, times: Array) -> Array:
        last = np.zeros(len(known) + 1, int)  # the spare place takes the rows of no known animal
        np.maximum.at(last, who, times)
        return last

    who = whose(selection.missed, missed)
    if roles.effort:
        who[selection.missed.each(roles.effort, to_number, float) == 0] = -1
    last_capture = latest(animals.of_row, capture_time)[who]
    last_zero = latest(whose(selection.empty, empty), empty_time)[who]
    gone = (who >= 0) & (missed_time > last_capture) & (last_zero < last_capture)
    selection.missed.refuse(
        (who >= 0) & ~gone & among(missed, log.trapped),
        str(roles.caught),
        "is NA on an occasion that its stratum was sampled. Write 0 if the animal was not caught. NA is for an "
        "occasion that the whole stratum missed, or runs from a removal's capture to the end.",
    )
    removed = np.isin(np.arange(len(known)), who[gone])
    return replace(animals, removed=removed, missed=log.untrapped(selection.missed.take(np.flatnonzero(~gone))))


def read_animals(log: Visits) -> Animals:
    """In removals, every row is of other animals."""
    table = log.table
    roles = log.roles
    if roles.layout == "removals":
        rows = np.arange(len(table))
        return Animals(rows, rows, np.ones(len(table), bool), log.untrapped(log.selection.missed))
    for column in roles.tag:
        complaint = f"is no tag. Fill it in, or leave such rows out with data.exclude: {{{as_yaml(column)}: ''}}."
        table.refuse(table.missing(column), column, complaint)
    animal = table.groups(roles.tag, log.captures["stratum"].to_numpy())
    first_row = np.unique(animal, return_index=True)[1]
    animals = Animals(animal, first_row, np.zeros(len(first_row), bool), log.untrapped(log.selection.missed))
    return _with_blanks(log, animals, tags_of(table, roles)) if roles.caught and len(log.selection.missed) else animals


def read_log(log: Visits, config: DataConfig, animals: Animals, k: Array, sampled: Array) -> Study:
    """`k` is each capture's occasion, and `sampled` is (strata, occasions)."""
    table = log.table
    roles = log.roles
    animal = animals.of_row
    stratum = log.captures["stratum"].to_numpy()[animals.first_row]
    K = sampled.shape[1]
    refuse_oversize(table, len(stratum), K)
    y = np.zeros((len(stratum), K), np.int8)
    y[animal, k] = 1

    died = deaths(table, roles, config) | log.negative
    death = np.full(len(y), K)
    np.minimum.at(death, animal[died], k[died])
    table.refuse(k > death[animal], roles.tag[-1], "is caught after its death. Check the tag and the death mark.")
    removed = animals.removed | (death < K)
    y[(after_last_capture(y) & removed[:, None]) | ~sampled[stratum]] = NOT_AT_RISK
    if not roles.where and (repeats := len(table) - int((y == 1).sum())):
        table.account.notes.append(f"{repeats} repeat captures on one occasion count once.")

    settled = {
        columns[0]: one_value(table, columns, animal, k, config.per_animal[name])[animal]
        for name, columns in roles.per_animal.items()
    }
    table = table.with_columns(settled)
    study = Study(roles.layout, log.strata.table, log.strata.labels, sampled, table.take(animals.first_row), stratum, y)
    return replace(study, records=table, record_animal=animal, not_released=removed)
