"""One random study, written in every layout under random headings, is read as itself or draws a message."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from bugsda import InputError
from bugsda.config import load_config
from bugsda.data import read_study
from bugsda.observation import covariates_of

HEADINGS = {
    "id": ["id", "Tag", "Individual", "Marke", "individuo"],
    "occasion": ["occasion", "night", "SO", "Nacht", "noche"],
    "date": ["date", "DateTimeOriginal", "captdate", "Fangdatum", "fecha"],
    "period": ["Primary", "session", "trip", "Durchgang", "campagne"],
    "trap": ["trap", "Station", "LOC_ID", "Falle", "piège"],
    "start": ["Setup_date", "start", "Aufbau", "inicio"],
    "end": ["Retrieval_date", "end", "Abbau", "fin"],
    "usage": ["", "usage", "X", "Nacht", "d_"],
}
NONSENSE = st.text("bcdfgkqvzäøж", min_size=4, max_size=8)


def headings_for(role):
    """Return a strategy for a usual heading or for nonsense, which a run of q's keeps apart from the other roles'."""
    ending = "q" * list(HEADINGS).index(role)
    return st.sampled_from(HEADINGS[role]) | NONSENSE.map(lambda word: word + ending)


def all_differ(names):
    return len(set(names.values())) == len(names)


NAMES = st.fixed_dictionaries({role: headings_for(role) for role in HEADINGS}).filter(all_differ)
STYLES = st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d-%b-%Y", "%Y-%m-%d 21:30:00", "%Y%m%d"])
SLOW_TO_SHRINK = settings(max_examples=10, phases=[Phase.generate])


@dataclass
class Layout:
    """One way of writing a study."""

    tables: dict  # DataFrames by role
    data: dict  # the keys that settle it, under the columns' usual names
    periods: dict | None = None  # the same, of the section `open`


def dates(days, style):
    return [(datetime.date(2023, 5, 13) + datetime.timedelta(int(day))).strftime(style) for day in days]


def read(layout, names, settled):
    """Return the study under these headings, or the message that refuses it. If `settled`, it has its keys."""

    def renamed(value):
        return list(map(renamed, value)) if isinstance(value, list) else names.get(value, value)

    data = {role: table.rename(columns=names) for role, table in layout.tables.items()}
    data |= {key: renamed(value) for key, value in layout.data.items() if settled}
    periods = layout.periods and {key: renamed(value) for key, value in layout.periods.items() if settled}
    config = load_config({"data": data, "open": periods})
    try:
        return read_study(config.data, covariates_of(config), periods=config.open)
    except InputError as error:
        return str(error)


def columns_in_keys(layout, names):
    """Return the headings of the columns that the layout's keys name."""
    columns = []
    for value in [*layout.data.values(), *(layout.periods or {}).values()]:
        columns += map(str, np.atleast_1d(value))
    return [names.get(column, column) for column in columns]


def assert_read_or_named(layout, names, is_right):
    """With its keys the study is read rightly. Without them it is too, or a message names a column that they name."""
    settled = read(layout, names, settled=True)
    assert not isinstance(settled, str), settled
    assert is_right(settled)
    assert settled.warnings == settled.harmless
    guessed = read(layout, names, settled=False)
    if isinstance(guessed, str):
        message = guessed
    elif is_right(guessed):
        return
    else:
        message = " ".join(set(guessed.warnings) - set(guessed.harmless))
    assert any(column in message for column in columns_in_keys(layout, names)), (layout, message)


def open_histories(rng, period):
    """Return the histories of the animals that were caught, (animals, occasions). `period` is each occasion's."""
    T = period.max() + 1
    entry = rng.integers(-1, T, (30 * T, 1))
    alive = (entry <= period) & (period < entry + 1 + rng.geometric(0.6, entry.shape))
    y = (alive & (rng.random(alive.shape) < 0.6)).astype(int)
    return y[y.any(axis=1)]


def as_strings(marks):
    return ["".join(map(str, row)) for row in marks]


@SLOW_TO_SHRINK
@given(st.lists(st.integers(2, 4), min_size=3, max_size=6), NAMES, STYLES, st.integers(0, 2**32))
def test_a_robust_design_is_read_as_itself_or_draws_a_message(nights, names, style, seed):
    rng = np.random.default_rng(seed)
    T = len(nights)
    period = np.repeat(np.arange(T), nights)
    night = np.concatenate([np.arange(count) for count in nights])
    starts = np.cumsum(np.append(0, rng.permutation([200, *rng.integers(20, 50, T - 2)])))
    y = open_histories(rng, period)
    when = pd.DataFrame({"period": period + 1, "occasion": night + 1, "date": dates(starts[period] + night, style)})
    through = when.assign(occasion=np.arange(len(when)) + 1)
    animal, k = rng.permutation(np.argwhere(y)).T
    tags = [f"A{number + 100}" for number in animal]
    wide = pd.DataFrame(y).rename(columns=lambda k: f"y{k + 1}")
    history = pd.DataFrame({"ch": as_strings(y)})
    log = {"id": "id", "occasion": "occasion"}
    timed = {"period": "period", "time": "date"}

    def logged(table):
        return table.iloc[k].assign(id=tags).reset_index(drop=True)

    def is_right(study):
        if sorted(study.y.tolist()) != sorted(y.tolist()) or study.periods.of_occasion.tolist() != [list(period)]:
            return False
        days_between_middles = np.diff(starts + (np.array(nights) - 1) / 2)
        scale = study.periods.intervals / days_between_middles
        return np.allclose(scale, scale[0])

    by_period = pd.DataFrame({"period": np.arange(T) + 1, "rain": rng.integers(2, size=T)})
    for layout in [
        Layout({"captures": logged(when)}, log, timed),
        Layout({"captures": logged(through)}, log, timed),
        Layout({"captures": logged(when[["date", "period"]])}, {"id": "id", "occasion": "date"}, timed),
        Layout({"captures": logged(when[["date"]])}, {"id": "id", "occasion": "date"}, {"gap": 9, "time": "date"}),
        Layout({"captures": logged(when[["period", "occasion"]]), "occasions": when}, log, timed),
        Layout({"captures": logged(when), "occasions": by_period}, log, timed),
        Layout({"captures": wide, "occasions": through}, {"occasion": "occasion"}, timed),
        Layout({"captures": history, "occasions": when}, {"occasion": "occasion"}, timed),
        Layout(
            {
                "captures": wide.set_axis([f"y{t + 1}.{j + 1}" for t, j in zip(period, night, strict=True)], axis=1),
                "occasions": through.drop(columns="period"),
            },
            {"occasion": "occasion"},
            {"period": "(headings)", "time": "date"},
        ),
    ]:
        assert_read_or_named(layout, names | {"(headings)": "period"}, is_right)


@SLOW_TO_SHRINK
@given(st.integers(8, 25), NAMES, STYLES, st.integers(0, 2**32))
def test_a_camera_survey_is_read_as_itself_or_draws_a_message(K, names, style, seed):
    rng = np.random.default_rng(seed)
    J = 16
    first = np.append(0, rng.integers(0, K // 2, J - 1))  # the first camera runs throughout
    last = np.append(K - 1, rng.integers(K // 2, K, J - 1))
    is_set = (first[:, None] <= np.arange(K)) & (np.arange(K) <= last[:, None])  # (traps, occasions)
    effort = is_set.astype(int)
    traps = pd.DataFrame(
        {"trap": [f"C{j}" for j in range(J)], "x": 500.0 * np.arange(J), "y": 700.0 * (np.arange(J) % 2)}
    )
    near = np.abs(rng.integers(J, size=(30, 1)) - np.arange(J)) < 2  # (animals, traps)
    animal, trap, k = np.nonzero(near[..., None] & is_set & (rng.random((30, J, K)) < 0.2))
    log = pd.DataFrame({"id": [f"A{number + 100}" for number in animal], "trap": traps.trap[trap].to_numpy()})
    numbered = log.assign(occasion=k + 1)
    dated = log.assign(date=dates(k, style))
    columns = [f"{names['usage']}{day + 1}" for day in range(K)]
    marks = pd.DataFrame(effort, columns=columns)
    operation = pd.DataFrame(np.where(effort, "1", "NA"), traps.trap.to_numpy(), dates(range(K), "%Y-%m-%d"))
    deployed = traps.assign(start=dates(first, style), end=dates(last, style))
    by_number = {"id": "id", "occasion": "occasion", "trap": "trap"}
    by_date = by_number | {"occasion": "date"}

    def is_right(study):
        records = [study.record_animal, study.space.place, study.space.occasion]
        truth = [pd.factorize(animal)[0], trap, k]
        return np.array_equal(study.space.effort[0].T, effort) and np.array_equal(records, truth)

    strings = traps.assign(marks=as_strings(effort))
    for layout in [
        Layout({"captures": numbered, "traps": traps.join(marks)}, by_number | {"usage": columns}),
        Layout({"captures": numbered, "traps": strings}, by_number | {"usage": "marks"}),
        Layout({"captures": numbered, "traps": traps, "operation": traps[["trap"]].join(marks)}, by_number),
        Layout({"captures": dated, "traps": traps, "operation": operation}, by_date),
        Layout({"captures": dated, "traps": deployed}, by_date | {"deployment": ["start", "end"]}),
        Layout(
            {"captures": numbered, "traps": deployed},
            by_number | {"deployment": ["start", "end"], "occasion_length": "1 day"},
        ),
    ]:
        assert_read_or_named(layout, names, is_right)
