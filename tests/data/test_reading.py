"""Reading captures: what each layout means, and what is refused."""

import numpy as np
import openpyxl
import pytest
from helpers import SHARED, needs_shared, said, shown

from bugsda import InputError
from bugsda.config import load_config
from bugsda.data import read_study
from bugsda.data.assembly.histories import history_matrix
from bugsda.data.formats.mark import FREQUENCY, read_mark
from bugsda.data.formats.source import Source


def test_na_is_a_removal_or_an_unsampled_occasion(read):
    study = read("stratum,y1,y2,y3 / A,1,NA,NA / A,0,1,0 / B,1,0,NA / B,0,1,NA / C,1,NA,1")
    assert study.removed.tolist() == [True, False, False, False, False]
    assert study.sampled.tolist() == [[1, 1, 1], [1, 1, 0], [1, 0, 1]]


def test_n_occasions_settles_a_stratum_that_ends_after_a_capture(read):
    captures = "stratum,y1,y2,y3 / A,0,1,NA / B,1,0,0"
    assert read(captures).removed.tolist() == [True, False]
    assert read(captures, strata="stratum,n_occasions / A,2 / B,3").removed.tolist() == [False, False]


def test_zeros_beyond_n_occasions_are_not_trials(read):
    study = read("stratum,y1,y2,y3 / A,1,0,0 / B,1,0,0", strata="stratum,n_occasions / A,2 / B,3")
    assert shown(study) == ["A 10.", "B 100"]
    assert said(study, "read as NA")


def test_y10_sorts_after_y9(read):
    header = ",".join(f"y{k}" for k in sorted(range(1, 11), key=str))
    assert shown(read(f"{header} / 0,1,0,0,0,0,0,0,0,0")) == ["all 0000000001"]


def test_keys_of_several_columns_match_across_number_spellings(read):
    study = read("unit,year,ch / 1,2001.0,01", strata="unit,year / 1,2000 / 1,2001", stratum=["unit", "year"])
    assert shown(study) == ["1_2001 01"]


def test_a_frequency_repeats_its_row_and_a_negative_one_is_a_removal(read):
    assert shown(read("ch,freq / 010,2 / 100,-1 / 111,0")) == ["all 010", "all 010", "all 1.."]


def test_the_papers_counts_give_the_times_caught_and_no_order(read):
    study = read("y,g / 1,1 / 3,2", n_occasions=3)
    assert study.times_caught.tolist() == [1, 3]
    assert study.labels == ["1", "2"]
    assert not study.has_order


def test_no_strata_table_warns_of_bias(read):
    assert said(read("stratum,ch / A,01 / B,11"), "biases abundance upward")


@pytest.fixture
def field_log(read):
    """A log with a repeated row, the tags 007 and 7, a tag in two strata, a death and another species."""
    log = "id,stratum,occasion,species,dead / 007,A,1,PEMA, / 007,A,1,PEMA,"
    log += " / 7,A,2,PEMA,yes / 007,B,3,PEMA, / 9,C,1,TAMI,"
    return read(log, n_occasions=4, deaths="dead", filter={"species": "PEMA"})


def test_a_field_log_gives_a_history_for_each_tag_in_each_stratum(field_log):
    assert shown(field_log) == ["A 1000", "A 01..", "B 0010"]


def test_a_stratum_that_caught_only_other_species_is_kept(field_log):
    assert field_log.labels == ["A", "B", "C"]


@pytest.mark.parametrize("words", ["1 repeat", "more than one stratum", "007, 7"])
def test_the_oddities_of_a_field_log_are_reported(field_log, words):
    assert said(field_log, words)


def test_the_account_counts_the_rows_that_a_filter_leaves_out(field_log):
    assert field_log.account.files["captures"].tally() == "4 of 5 rows kept; 1 left out: data.filter on 'species'"


@pytest.mark.parametrize(
    ("options", "history", "inferred"),
    [
        ({}, "11", True),
        ({"n_occasions": 4}, "1010", True),
        ({"occasions": "date / 2024-06-12 / 2024-06-13 / 2024-06-14 / 2024-06-15"}, "0101", False),
    ],
)
def test_dates_on_which_nothing_was_caught_are_inferred_unless_they_are_listed(read, options, history, inferred):
    study = read("tag,date / a,13/06/2024 / a,15/06/2024", **options)
    assert shown(study) == [f"all {history}"]
    assert said(study, "inferred") == inferred


def test_date_order_settles_dates_that_could_be_read_either_way(read):
    log = "id,date / a,01/02/2024 / b,02/01/2024"
    assert shown(read(log, date_order="dmy")) == ["all 01", "all 10"]
    assert shown(read(log, date_order="mdy")) == ["all 10", "all 01"]


def test_a_mark_file_gives_groups_covariates_and_losses(read):
    text = "/* a; note */ 101 2 0 3.5; / /* two\nlines */ 0.1 0 1 4;  010 -1 0 ."
    study = read(text, "a.inp", groups=["m", "f"], covariates=["w"])
    assert shown(study) == ["m 101", "m 101", "f 0.1", "m 01."]
    assert study.animals.columns["w"].tolist() == ["3.5", "3.5", "4", "."]


def test_a_secr_file_gives_deaths_and_empty_sessions(read):
    study = read("# Session ID Occasion Detector / s1 1 1 A / s1 1 -2 B / s1 2 3 A / s2 NONE 3 0", "a.txt")
    assert shown(study) == ["s1 11.", "s1 001"]
    assert study.labels == ["s1", "s2"]


def study_of(captures, **data):
    return read_study(load_config({"data": {"captures": captures, **data}}).data)


@pytest.fixture
def two_sheets(tmp_path):
    """A workbook whose second sheet has the number 101, shown as 00101."""
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    page = book.create_sheet("Captures")
    page.append(["ch"])
    page.append([101])
    page["A2"].number_format = "00000"
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def test_a_workbook_of_two_sheets_asks_for_one_to_be_named(two_sheets):
    with pytest.raises(InputError, match=r"data\.sheet"):
        study_of(two_sheets)


def test_a_named_sheets_cells_keep_the_leading_zeros_that_they_are_shown_with(two_sheets):
    assert shown(study_of(two_sheets, sheet="captures")) == ["all 00101"]


@pytest.mark.parametrize(
    ("captures", "options", "message"),
    [
        ("id,y1,y2 / 1,1,2 / 2,x,1", {}, r"(?s)2 problems.*line 3, column 'y1': 'x'.*line 2, column 'y2': '2'"),
        ("id,y1,y2 / 1,1,0 / 2,0,0", {}, "line 3: this history has no capture"),
        ("id,y1,y2,y3 / 1,1,0,1 / 2,1,0", {}, "line 3: 3 cells where the header has 4"),
        ("id,y1,y3 / 1,1,0", {}, "'y3' stands where occasion 2"),
        ("id,y1,y1 / 1,1,0", {}, "'y1' 2 times"),
        ("id,y1,y2 / 1,1,0 / 1,0,1", {}, "line 3, column 'id': '1' is already"),
        ("y1,y2,y3 / 1,NA,1 / 1,0,1", {}, "line 2, column 'y2': NA on occasion 2"),
        ("y1,y2,y3 / 1,0,1", {"n_occasions": 2}, "a capture on occasion 3"),
        ("y1,y2 / 1,0", {"n_occasions": 3}, "has 2 occasions"),
        ("ch / 101 / 10101 / 11", {}, "stripped the leading zeros"),
        ("ch / 1.01E+11", {}, "Excel turned into a number"),
        ("stratum,ch / plot a,01", {"strata": "stratum / Plot A / B"}, "differs from 'Plot A' only in case"),
        ("stratum,ch / 7,01", {"strata": "stratum / 007 / 008"}, "stratum '7' is not in"),
        ("ch / 01", {"strata": "stratum / A / B"}, "no column 'stratum'"),
        ("stratum,ch / A,01", {"strata": "stratum / A / A"}, "also on line 2"),
        ("stratum,ch / A,01", {"strata": "stratum,area / A,2 / Total,2"}, "a row of totals"),
        ("y / 2", {}, r"needs data\.n_occasions"),
        ("id,date / a,01/02/2024", {}, "day first or month first"),
        ("id,occasion / a,152 / a,153", {}, "do not seem to count from 1"),
        ("id,occasion / a,5", {"n_occasions": 4}, "line 2, column 'occasion': '5'"),
        ("id,occasion,dead / a,1,1 / a,2,0", {"deaths": "dead"}, "line 3.*after its death"),
        ("id,occasion,sp / a,1,PEMA / b,2,pema", {"filter": {"sp": "PEMA"}}, "line 3.*only in case"),
        ("stratum,pass1,pass2 / A,3,1", {"strata": "stratum / A / B"}, "no row for stratum 'B'"),
        ('id,y1,y2,note / 1,1,0,"wet / 2,1,1,dry / 3,0,1,dry', {}, "line 2: a quote opens"),
        ("101 999999999;", {"name": "a.inp"}, "to 1,000,000"),
        ("101 1 2.5;", {"name": "a.inp"}, "groups or covariates"),
        ("101 1; /* open", {"name": "a.inp"}, "never ends"),
        ("101 1 / 110 1; / 011 1; / 111 1;", {"name": "a.inp"}, "line 1.*semicolon"),
        ("ch / " + "1" * 1001, {}, "limit is 1000"),
        ("", {}, "is empty"),
    ],
)
def test_a_faulty_file_is_refused_with_its_fault_named(read, captures, options, message):
    with pytest.raises(InputError, match=message):
        read(captures, **options)


@pytest.mark.parametrize(("cells", "values"), [("0,5 / B;1,234", [0.5, 1.234]), ("1.234 / B;2", [1.234, 2])])
def test_a_decimal_mark_may_be_a_comma_or_a_point(read, cells, values):
    assert read("stratum,ch / A,1", strata=f"stratum;x / A;{cells}").strata.numbers("x").tolist() == values


@pytest.mark.parametrize("strata", ['stratum,x / A,"1,234" / B,950', "stratum;x;w / A;1.234;0,5 / B;950;1"])
def test_a_possible_thousands_separator_is_not_guessed(read, strata):
    with pytest.raises(InputError, match="thousands"):
        read("stratum,ch / A,1", strata=strata).strata.numbers("x")


def shared(file, **data):
    return study_of(SHARED / "data" / file, **data)


@needs_shared
@pytest.mark.parametrize(
    ("file", "data", "caught"),
    [
        ("edwardsandeberhardt.inp", {}, [76]),
        ("huggins.inp", {}, [199, 195]),
        ("deer-mouse-age-3G-Y-SA-A.inp", {}, [24, 3, 11]),
        ("Neches1.INP", {}, [134]),
        ("BorealToad_CaptureRecapture.csv", {"id": "Tag", "occasion": "Survey"}, [137]),
        ("LWR_CH_QUPE_FLOY.csv", {}, [117]),
        ("secr_stoatcapt.txt", {}, [20]),
    ],
)
def test_files_are_read_as_their_owners_saved_them(file, data, caught):
    assert shared(f"formats/{file}", **data).caught.tolist() == caught


def mark_records(file, **data):
    """Return the rows of a MARK file whose study need not be of a kind that can be fitted."""
    return read_mark(Source.read(SHARED / "data/formats" / file), load_config({"data": data}).data).captures


@needs_shared
def test_a_mark_files_losses_on_capture_are_negative_frequencies():
    assert (mark_records("chase.inp").numbers(FREQUENCY) < 0).any()


@needs_shared
def test_a_mark_file_of_a_robust_design_keeps_all_its_occasions():
    assert history_matrix(mark_records("rdsalamander.inp"), "history").shape[1] == 48 + 31


@needs_shared
def test_a_mark_files_covariates_take_their_names_in_order():
    assert mark_records("blckduck.inp", covariates=["age", "weight", "wing", "index"]).numbers("weight")[0] == 1.16


@needs_shared
def test_toads_by_survey_and_by_date_agree():
    by_survey = shared("formats/BorealToad_CaptureRecapture.csv", stratum="Pond", occasion="Survey")
    by_date = shared("formats/BorealToad_CaptureRecapture.csv", stratum="Pond", occasion="Date")
    assert shown(by_survey) == shown(by_date)
    assert len(by_survey.records) == 217


@needs_shared
def test_jemez_detections_are_its_wide_twin():
    strata = SHARED / "data/jemez/strata.csv"
    wide = shared("jemez/captures.csv", strata=strata)
    long = shared("jemez/detections.csv", strata=strata)
    assert np.array_equal(wide.y == 1, long.y == 1)
    assert np.array_equal(wide.stratum, long.stratum)


def test_a_long_code_that_is_shaped_like_a_date_is_no_date(read):
    study = read("id,occasion,code / a,1,9851210123-1-1 / a,2,9851210123-1-1 / b,1,x")
    assert study.y.tolist() == [[1, 1], [1, 0]]
