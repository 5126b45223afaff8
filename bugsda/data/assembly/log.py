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
    """Return each row's tag. One of several columns, such as species and number, has spaces between its parts."""
    tags = table.columns[roles.tag[0]]
    for column in roles.tag[1:]:
        tags = tags + " " + table.columns[column]
    return tags


@dataclass
class Animals:
    """Whose capture each row of a log is, and what the NAs in its caught flag mean."""

    of_row: Array  # (captures,): each one's animal, from 0
    first_row: Array  # (animals,)
    removed: Array  # (animals,): whether its NAs in the caught flag run from its last capture to the end
    missed: pd.DataFrame  # the visits whose other NAs show that there was no trapping


def read_animals(log: Visits) -> Animals:
    """Return the animals that the tags tell apart. In removals, every row is of other animals."""
    table = log.table
    roles = log.roles
    missed = log.selection.missed
    if roles.layout == "removals":
        rows = np.arange(len(table))
        return Animals(of_row=rows, first_row=rows, removed=np.ones(len(table), bool), missed=log.untrapped(missed))
    for column in roles.tag:
        complaint = f"is no tag. Fill it in, or leave such rows out with data.exclude: {{{as_yaml(column)}: ''}}."
        table.refuse(table.missing(column), column, complaint)
    animal = table.groups(roles.tag, log.stratum)
    _, first_row = np.unique(animal, return_index=True)
    animals = Animals(animal, first_row, removed=np.zeros(len(first_row), bool), missed=log.untrapped(missed))
    if roles.caught and len(missed):
        return _with_removals(log, animals)
    return animals


def _with_removals(log: Visits, animals: Animals) -> Animals:
    """Return the animals with the removals that NAs in the caught flag show. An NA means what it does in a history."""
    roles = log.roles
    na_rows = log.selection.missed
    zero_rows = log.selection.empty
    na_visits = log.of(na_rows)
    zero_visits = log.of(zero_rows)
    # The occasions are ranked from 1, so that 0 can stand for never.
    rank = pd.concat([log.captures, zero_visits, na_visits]).groupby(["within", "label"]).ngroup().to_numpy() + 1
    capture_time, zero_time, na_time = np.split(rank, np.cumsum([len(log.captures), len(zero_visits)]))
    first_row = animals.first_row
    known = pd.MultiIndex.from_arrays([tags_of(log.table, roles)[first_row], log.stratum[first_row]])

    def animal_of(table: Table, visits: pd.DataFrame) -> Array:
        """Return each row's animal, or -1 if it was never caught."""
        return known.get_indexer(pd.MultiIndex.from_arrays([tags_of(table, roles), visits["stratum"]]))

    def latest(animal: Array, times: Array) -> Array:
        """Return (animals + 1,): each animal's latest time. The spare entry takes the rows of no known animal."""
        last = np.zeros(len(known) + 1, int)
        np.maximum.at(last, animal, times)
        return last

    na_animal = animal_of(na_rows, na_visits)
    if roles.effort:  # an NA where there was no effort says nothing of the animal
        na_animal[na_rows.each(roles.effort, to_number, float) == 0] = -1
    last_capture = latest(animals.of_row, capture_time)[na_animal]
    last_zero = latest(animal_of(zero_rows, zero_visits), zero_time)[na_animal]
    after_removal = (na_animal >= 0) & (na_time > last_capture) & (last_zero < last_capture)
    na_rows.refuse(
        (na_animal >= 0) & ~after_removal & among(na_visits, log.trapped),
        str(roles.caught),
        "is NA on an occasion that its stratum was sampled. Write 0 if the animal was not caught. NA is for an "
        "occasion that the whole stratum missed, or runs from a removal's capture to the end.",
    )
    removed = np.isin(np.arange(len(known)), na_animal[after_removal])
    missed = log.untrapped(na_rows.take(np.flatnonzero(~after_removal)))
    return replace(animals, removed=removed, missed=missed)


def read_log(log: Visits, config: DataConfig, animals: Animals, k: Array, sampled: Array) -> Study:
    """Return the study of a log. `k` (captures,) is each one's occasion, and `sampled` is (strata, occasions)."""
    table = log.table
    roles = log.roles
    animal = animals.of_row
    stratum = log.stratum[animals.first_row]
    K = sampled.shape[1]
    refuse_oversize(table, len(stratum), K)
    y = np.zeros((len(stratum), K), np.int8)
    y[animal, k] = 1

    died = deaths(table, roles, config) | log.marked_dead  # (captures,)
    death_occasion = np.full(len(y), K)
    np.minimum.at(death_occasion, animal[died], k[died])
    complaint = "is caught after its death. Check the tag and the death mark."
    table.refuse(k > death_occasion[animal], roles.tag[-1], complaint)
    removed = animals.removed | (death_occasion < K)
    after_removal = after_last_capture(y) & removed[:, None]
    y[after_removal | ~sampled[stratum]] = NOT_AT_RISK

    repeats = len(table) - int((y == 1).sum())
    if repeats and not roles.where:
        table.account.notes.append(f"{repeats} repeat captures on one occasion count once.")

    per_animal = {
        columns[0]: one_value(table, columns, animal, k, config.per_animal[name])[animal]
        for name, columns in roles.per_animal.items()
    }
    table = table.with_columns(per_animal)
    return Study(
        layout=roles.layout,
        strata=log.strata.table,
        labels=log.strata.labels,
        sampled=sampled,
        animals=table.take(animals.first_row),
        stratum=stratum,
        y=y,
        records=table,
        record_animal=animal,
        not_released=removed,
    )
