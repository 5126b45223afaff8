"""Reading an open study's periods and intervals, from every layout."""

import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import said, shown
from hypothesis import given, settings
from hypothesis import strategies as st

from bugsda import InputError
from bugsda.config import load_config
from bugsda.data import read_study
from bugsda.data.stored import load_study, save_study
from bugsda.observation import covariates_of

HISTORIES = "ch / 110100 / 001011 / 100001"
NIGHTS = "occasion,primary,day / 1,1,0 / 2,1,1 / 3,2,30 / 4,2,31 / 5,3,90 / 6,3,91"
FOREIGN = "occasion,Runde,Fangtag / 1,1,13.05.2024 / 2,1,14.05.2024 / 3,2,13.06.2024 / 4,2,14.06.2024 / 5,3,13.10.2024"
FOREIGN += " / 6,3,14.10.2024"
DATED = "id,date / a,2024-01-01 / a,2024-01-02 / b,2024-01-29 / a,2024-01-30 / b,2024-03-25 / c,2024-03-26"


def periods(study):
    """Return each stratum's occasions as a string of their periods from 1, with . for one that was not sampled."""
    return ["".join(".123456789"[t + 1] for t in row) for row in study.periods.of_occasion]


def test_each_occasion_is_a_period_unless_the_config_says_otherwise(read):
    study = read(HISTORIES, open={})
    assert periods(study) == ["123456"]
    assert study.periods.intervals.tolist() == [1, 1, 1, 1, 1]
    assert study.warnings == []


@pytest.mark.parametrize(
    ("keys", "intervals"),
    [
        ({"period": "primary", "intervals": [1, 2]}, [1, 2]),
        ({"period": "primary", "intervals": 3}, [3, 3]),
        ({"period": "primary", "time": "day"}, [30, 60]),
        ({"period": "primary", "time": "day", "unit": 30}, [1, 2]),
        ({"intervals": [0, 1, 0, 2, 0]}, [1, 2]),
    ],
)
def test_a_column_or_zeros_in_the_intervals_give_the_robust_design(read, keys, intervals):
    study = read(HISTORIES, occasions=NIGHTS, open=keys)
    assert periods(study) == ["112233"]
    assert study.periods.intervals.tolist() == intervals
    assert study.warnings == []


@pytest.mark.parametrize(
    ("keys", "intervals", "unit"),
    [({"gap": 5, "unit": "weeks"}, [4, 8], "1 week"), ({"gap": 5}, [28 / 30.4375, 56 / 30.4375], "1 month")],
)
def test_dates_give_periods_and_intervals(read, keys, intervals, unit):
    study = read(DATED, open=keys)
    assert periods(study) == ["112233"]
    assert study.periods.unit == unit
    assert study.periods.intervals == pytest.approx(intervals)
    assert said(study, "open.unit settles it") == ("unit" not in keys)


def test_a_calendar_word_groups_dates(read):
    study = read(DATED.replace("01-29", "02-01").replace("01-30", "02-02"), open={"period": "month", "unit": "day"})
    assert study.periods.names == ["2024-01", "2024-02", "2024-03"]
    assert study.periods.intervals.tolist() == [31, 53]


def test_strata_visited_days_apart_share_a_period_and_one_may_miss_it(read):
    visits = {"A": ["2021-06-01", "2022-06-02", "2023-06-01"], "B": ["2021-06-04", "2023-06-05"]}
    rows = [f"{s}1,{s},{day}" for s, days in visits.items() for day in days]
    study = read(" / ".join(["id,stratum,date", *rows]), strata="stratum / A / B / C", open={"time": "date"})
    assert periods(study) == ["123", "13.", "123"]
    assert study.periods.unit == "1 year"


def log_of(*sessions):
    """Return a log of these sessions, each of which has two nights and its own animal."""
    rows = (f"tag{at},{name},{night}" for at, name in enumerate(sessions) for night in (1, 2))
    return " / ".join(["id,trip,night", *rows])


@pytest.mark.parametrize(
    "names",
    [
        ["11/2019", "12/2019", "01/2020", "02/2020"],
        ["S2_2019", "S1_2020", "S2_2020", "S1_2021"],
        ["Mar", "April", "May", "Aug"],
    ],
)
def test_periods_are_ordered_by_year_and_month_however_the_log_is_sorted(read, names):
    for listed in (names, names[::-1], [names[at] for at in (2, 0, 3, 1)]):
        assert read(log_of(*listed), open={"period": "trip"}).periods.names == names


@pytest.mark.parametrize("stated", [2, 6])
def test_n_occasions_places_an_empty_night_in_its_own_period(read, stated):
    study = read(log_of(1, 2, 3).replace(" / tag1,2,2", ""), n_occasions=stated, open={"period": "trip"})
    assert periods(study) == ["112233"]
    assert study.warnings == []


def test_n_occasions_places_an_empty_year(read):
    study = read("id,year / a,2001 / a,2002 / b,2004", n_occasions=4, open={"period": "year"})
    assert shown(study) == ["all 1100", "all 0001"]
    assert study.periods.names[2] == "2003"
    assert study.warnings == []


@pytest.mark.parametrize(
    ("log", "exclude", "left"),
    [(log_of(1, 2, 3, 4), {"trip": 2}, "112233"), (log_of(1, 2, 3, 4) + " / tag0,2,2", {"night": 1}, "1234")],
)
def test_occasions_that_are_left_out_do_not_count_as_sampled(read, log, exclude, left):
    study = read(log, exclude=exclude, open={"period": "trip"})
    assert periods(study) == [left]
    assert (study.y == 1).any(axis=0).all()


def test_a_log_by_year_has_a_period_for_each_year_with_captures(read):
    study = read("id,year / a,2001 / a,2002 / b,2002 / b,2004", occasion="year", open={"time": "year"})
    assert shown(study) == ["all 110", "all 011"]
    assert study.periods.intervals.tolist() == [1, 2]
    assert study.periods.names == ["2001", "2002", "2004"]


@pytest.mark.parametrize(
    ("captures", "data", "keys", "intervals"),
    [
        ("id,year / a,2001 / a,2002 / b,2004", {}, {}, [1, 2]),
        ("y2001,y2002,y2004 / 1,1,0", {}, {}, [1, 2]),
        ("y2011,y2012,y2021 / 1,1,0", {}, {}, [1, 9]),
        ("2015_1,2015_2,2016_1,2019_1,2019_2 / 1,1,0,1,0", {}, {}, [1, 3]),
        ("id,year,month / a,2019,7 / a,2019,8 / b,2020,6", {}, {"period": ["year", "month"]}, [1, 10]),
        (log_of("2019-07", "2019-08", "2020-06"), {}, {"period": "trip"}, [1, 10]),
        (log_of(201907, 201908, 202006), {}, {"period": "trip"}, [1, 10]),
        (log_of("juillet 2019", "août 2019", "juin 2020"), {}, {"period": "trip"}, [1, 10]),
        (log_of("June 2019", "June 2020", "June 2022"), {}, {"period": "trip"}, [1, 2]),
        (log_of("Nov 2019", "Dec 2019", "March 2020"), {}, {"period": "trip"}, [1, 3]),
    ],
)
def test_uneven_years_and_months_give_the_intervals(read, captures, data, keys, intervals):
    study = read(captures, open=keys, **data)
    assert study.periods.intervals.tolist() == intervals
    assert said(study, f"open.intervals: {intervals} settles it")
    assert study.warnings == study.harmless


def test_evenly_spaced_years_are_one_interval_apart_unless_a_unit_is_given(read):
    years = "y2001,y2003,y2005 / 1,1,0"
    assert read(years, open={}).periods.intervals.tolist() == [1, 1]
    assert read(years, open={"unit": "year"}).periods.intervals.tolist() == [2, 2]


@pytest.mark.parametrize(
    "header",
    ["c11,c12,c21,c31,c32", "y1.1,y1.2,y2.1,y3.1,y3.2", "p1s1,p1s2,p2s1,p3s1,p3s2", "o101,o102,o201,o301,o302"],
)
def test_headings_give_a_period_and_an_occasion(read, header):
    study = read(f"{header} / 1,0,1,0,1 / 0,1,1,1,0", open={})
    assert shown(study) == ["all 10101", "all 01110"]
    assert periods(study) == ["11233"]


@pytest.mark.parametrize("condition", [{"filter": {"survey": [3, 4, 5]}}, {"exclude": {"year": [2001, 2002]}}])
@pytest.mark.parametrize("intervals", [[1, 2, 3, 4], [3, 4]])
def test_a_filter_on_the_first_periods_leaves_none_to_extrapolate(read, condition, intervals):
    log = "id,survey,year / " + " / ".join(f"{tag},{k},{2000 + k}" for tag in "abc" for k in range(1, 6))
    study = read(log, open={"intervals": intervals}, **condition)
    assert study.periods.names == ["3", "4", "5"]
    assert study.periods.intervals.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("trip,rain,day / wet,5,0 / dry,1,30 / hot,2,90", {"period": "trip", "time": "day"}),
        ("trip,rain,day / hot,2,90 / wet,5,0 / cold,9,99 / dry,1,30", {"period": "trip", "time": "day"}),
        ("trip,rain / wet,5 / dry,1 / hot,2", {"period": "trip", "intervals": [30, 60]}),
    ],
)
def test_a_table_of_periods_gives_their_order_times_and_covariates(read, table, keys):
    study = read(log_of("dry", "hot", "wet"), occasions=table, open=keys | {"survival": "rain"})
    assert study.occasions.numbers("rain")[study.occasion_row].tolist() == [[5, 5, 1, 1, 2, 2]]
    assert study.periods.intervals.tolist() == [30, 60]


def test_a_table_of_periods_may_number_them_and_lack_the_last(read):
    study = read(
        HISTORIES, occasions="period,rain / 1,5 / 2,1", open={"intervals": [0, 1, 0, 1, 0], "survival": "rain"}
    )
    assert study.occasions.columns["rain"][study.occasion_row[0]].tolist() == ["5", "5", "1", "1", "NA", "NA"]


def test_periods_that_are_only_numbered_are_named_by_their_dates(read):
    study = read(HISTORIES, occasions=FOREIGN, open={"period": "Runde", "time": "Fangtag"})
    assert study.periods.names == ["2024-05-13", "2024-06-13", "2024-10-13"]


def test_secr_s_sessions_stay_strata_where_each_numbers_its_own_animals(read):
    rows = (f"{session} {tag} {k} T" for session in "AB" for tag in (1, 2, 3) for k in (1, 2, 3))
    study = read(" / ".join(["# Session ID Occasion Detector", *rows]), name="capt.txt", open={})
    assert study.labels == ["A", "B"]
    assert said(study, "name their column in open.period")


def test_secr_s_sessions_are_periods_and_keep_their_deaths(read):
    text = "# Session ID Occasion Detector / 1 a 1 T / 1 b 2 T / 2 a -1 T / 2 b 2 T / 3 NONE 2 0 / 10 b 1 T"
    study = read(text, name="capt.txt", open={"period": "session", "intervals": 1})
    assert shown(study) == ["all 101....", "all 0101001"]
    assert periods(study) == ["1122334"]


def test_a_covariate_of_the_log_that_follows_the_occasions_describes_them(read):
    log = "id,occasion,season / a,1,wet / a,2,dry / b,2,dry / b,3,wet"
    study = read(log, n_occasions=3, open={"survival": "season"})
    assert study.occasions.columns["season"][study.occasion_row[0]].tolist() == ["wet", "dry", "wet"]


def test_a_loss_on_the_last_occasion_is_kept(read, tmp_path):
    save_study(read("ch,dead / 101,1 / 110,0", deaths="dead", open={"intervals": [1, 2]}), tmp_path / "study.npz")
    study = load_study(tmp_path / "study.npz")
    assert study.not_released.tolist() == [True, False]
    assert study.periods.intervals.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("captures", "data", "keys", "warning"),
    [
        (DATED, {}, {}, "Set open.time: date"),
        ("id,census / a,216 / a,217 / b,219", {"occasion": "census"}, {}, "open.intervals: [1, 2]"),
        (log_of("M.2019.06", "M.2019.07", "M.2020.06"), {}, {"period": "trip"}, "open.intervals: [1, 11]"),
        (HISTORIES, {"occasions": FOREIGN}, {"period": "Runde"}, "Set open.time: Fangtag"),
        ("id,survey,annee / a,1,2001 / a,2,2002 / b,3,2005", {}, {}, "Set open.time: annee"),
        ("id,survey,year,month / a,1,2001,6 / a,2,2001,7 / b,3,2002,6", {}, {}, "open.intervals: [1, 11]"),
        (
            DATED.replace("01-29", "01-31").replace("01-30", "02-01"),
            {},
            {"period": "month"},
            "2024-01-31 to 2024-02-01",
        ),
        (
            "id,night,fecha / a,1,2024-01-01 / a,2,2024-01-02 / b,3,2024-01-03 / a,1,2024-05-01 / b,2,2024-05-02 / "
            "a,3,2024-05-03",
            {},
            {},
            "numbers seem to start again",
        ),
        (HISTORIES, {"occasions": NIGHTS}, {}, "set open.period: primary"),
        (HISTORIES, {"occasions": NIGHTS}, {"period": "primary"}, "Set open.time: day"),
        (
            "id,trip,fecha / "
            + " / ".join(f"{tag},{t},2024-0{t}-1{k}" for tag in "ab" for t in (1, 2, 3) for k in (3, 4)),
            {},
            {"period": "trip"},
            "set data.occasion: fecha",
        ),
        (DATED, {}, {"time": "date"}, "group them with open.gap: 13"),
        ("ch,freq / 1011,20", {}, {}, "period '2' and caught nothing"),
        (DATED + " / a,2025-01-01 / a,2026-01-01", {}, {"period": "year"}, "span 85 days"),
        (
            "id,stratum,date,trip / a,A,2024-01-01,1 / a,A,2024-02-01,2 / a,A,2024-03-01,3 / b,B,2024-01-01,1 / "
            "b,B,2024-02-25,2 / b,B,2024-03-02,3",
            {},
            {"period": "trip", "time": "date"},
            "all are given the mean",
        ),
    ],
)
def test_what_speaks_against_the_periods_is_warned_of(read, captures, data, keys, warning):
    assert any(warning in text for text in read(captures, open=keys, **data).warnings)


@pytest.mark.parametrize(
    ("captures", "data", "keys", "message"),
    [
        ("ch / 11 / 01", {}, {}, "it takes three"),
        ("ch / 11 / 01", {}, {"intervals": [0]}, "too few periods"),
        ("ch / 0A0B / A0AB / 00BB", {}, {}, "line 2.*state codes"),
        ("id,y1,y2,y3 / a,1,2,0 / b,0,2,2", {}, {}, "state codes"),
        ("tag,note1,note2 / a,1,3 / a,2,", {}, {}, "data.occasion.*open.period"),
        (log_of(1, 2, 3), {"occasions": "trip,rain / A,1 / B,2"}, {"period": "trip"}, "but the periods are 1, 2, 3"),
        (
            log_of(2002, 2003, 2004),
            {"occasions": "period,rain / 1,1 / 2,2 / 3,3 / 4,4"},
            {"period": "trip"},
            "but the periods are 2002",
        ),
        ("y / 1 / 2", {"n_occasions": 4}, {}, "needs the capture histories"),
        (HISTORIES, {}, {"intervals": [1, 2]}, "have 5 intervals"),
        (HISTORIES, {}, {"intervals": [0, 1, 0]}, "need 5 of those"),
        (HISTORIES, {}, {"period": "primary"}, "there is no occasions table"),
        (HISTORIES, {}, {"gap": 3}, "needs the occasions' dates"),
        (HISTORIES, {"occasions": NIGHTS}, {"period": "primary", "gap": 3}, "Keep one"),
        (HISTORIES, {"occasions": NIGHTS}, {"time": "primary"}, "does not rise"),
        (HISTORIES, {"occasions": NIGHTS.replace("6,3,", "6,1,")}, {"period": "primary"}, "line 7, column 'primary'"),
        ("id,trip,night / a,1,1 / a,2,1 / a,3,1 / b,3,2", {}, {}, "Set open.period: \\[trip\\]"),
        ("id,trip,night / a,1,1 / a,2,1 / b,2?,1 / a,3,1", {}, {"period": "trip"}, "line 4.*not a number"),
        ("id,trip,night / a,May,1 / b,May,2 / c,may,1 / a,June,1", {}, {"period": "trip"}, "line 4.*only in case"),
        (
            HISTORIES,
            {"occasions": NIGHTS.replace("2,30", "2,1")},
            {"period": "primary", "time": "day"},
            "not begin after",
        ),
        (
            "id,trip,night / a,1,1 / a,1,2 / a,2,3 / b,2,4 / c,1,4 / b,3,5 / b,3,6",
            {"n_occasions": 6},
            {"period": "trip"},
            "line 6.*An occasion lies in one period",
        ),
        (log_of(11, 12, 1, 2), {}, {"period": "trip"}, "order of the periods"),
        (log_of(1, 2, 4), {"n_occasions": 8}, {"period": "trip"}, "n_occasions does not say which"),
        (
            "id,year / a,2001 / a,2002 / b,2003",
            {"n_occasions": 5},
            {"period": "year"},
            "n_occasions does not say which",
        ),
        ("ch / 111", {"occasions": "occasion,date / 1,2024-01-01 / 2,2024-09-01 / 3,2024-03-01"}, {}, "dated before"),
        ("id,trip,night / a,wet,1 / a,dry,1 / b,wet,2 / a,hot,1", {}, {"period": "trip"}, "order of the periods"),
    ],
)
def test_a_mistake_in_the_periods_is_refused_by_name(read, captures, data, keys, message):
    with pytest.raises(InputError, match=message):
        read(captures, open=keys, **data)


def test_the_heading_alone_turns_the_open_model_on(tmp_path):
    (tmp_path / "config.yaml").write_text("open:\n  # period: primary\nmcmc: {seed: 1}\n")
    assert load_config(tmp_path / "config.yaml").open


def test_an_empty_override_turns_the_open_model_off(tmp_path):
    (tmp_path / "config.yaml").write_text("open:\n  # period: primary\nmcmc: {seed: 1}\n")
    assert not load_config(tmp_path / "config.yaml", ["open="]).open


@settings(max_examples=20)
@given(st.lists(st.integers(1, 3), min_size=3, max_size=11), st.integers(0, 2**32))
def test_every_layout_gives_the_same_periods_and_histories(nights, seed):
    rng = np.random.default_rng(seed)
    period = np.repeat(np.arange(len(nights)), nights)
    night = np.concatenate([np.arange(count) for count in nights])
    y = np.vstack([np.ones(len(period), int), rng.random((5, len(period))) < 0.5])
    y = y[y.any(axis=1)]
    starts = np.cumsum(rng.integers(20, 50, len(nights)))
    dates = [datetime.date(2020, 1, 1) + datetime.timedelta(int(day)) for day in starts[period] + night]
    occasions = pd.DataFrame(
        {"occasion": np.arange(len(period)) + 1, "trip": period + 1, "night": night + 1, "date": dates}
    )
    animal, k = rng.permutation(np.argwhere(y)).T
    log = occasions.iloc[k].assign(id=animal + 1).reset_index(drop=True)
    wide = pd.DataFrame(y).rename(columns=lambda k: f"y{k + 1}")
    for data, keys in [
        ({"captures": wide, "occasions": occasions}, {"period": "trip", "time": "date"}),
        ({"captures": wide, "occasions": occasions[["occasion", "date"]]}, {"gap": 9}),
        ({"captures": log[["id", "date"]]}, {"gap": 9}),
        ({"captures": log[["id", "date", "trip"]]}, {"period": "trip", "time": "date"}),
        ({"captures": log.drop(columns="night")}, {"period": "trip", "time": "date"}),
        ({"captures": log.drop(columns="occasion"), "occasion": "night"}, {"period": "trip", "time": "date"}),
        (
            {
                "captures": log[["id", "trip", "night"]],
                "occasions": occasions.drop(columns="occasion"),
                "occasion": "night",
            },
            {"period": "trip", "time": "date"},
        ),
    ]:
        config = load_config({"data": data, "open": keys | {"unit": "day"}})
        study = read_study(config.data, covariates_of(config), periods=config.open)
        assert sorted(study.y.tolist()) == sorted(y.tolist())
        assert study.periods.of_occasion.tolist() == [period.tolist()]
        assert study.periods.intervals == pytest.approx(np.diff(starts + (np.array(nights) - 1) / 2))
