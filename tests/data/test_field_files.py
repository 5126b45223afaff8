"""Ordinary field files, read without hand edits."""

import datetime
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ANIMALS, ROOT, STRATA, invoke, said, shown, write_study

import bugsda
from bugsda import InputError

FAULTS = ROOT / "tests/fixtures/faults"
EXPECTED = pd.read_csv(FAULTS / "expected.csv", dtype=str, keep_default_na=False)
COUNTS = ["animals", "strata", "occasions", "captures"]
# The cases that are not read as they stand, and the key that their message gives.
SETTLED_BY = {"long-zero-rows": "data.caught=caught", "zero-effort-night": "data.effort=effort"}
ONLY_REFUSED = ["stray-quote-in-remark"]  # though expected.csv has a reading for it
CASES = list(EXPECTED.itertuples())
NAMED = [case for case in CASES if not case.animals or case.case in (*SETTLED_BY, *ONLY_REFUSED)]
READ = [case for case in CASES if case.animals and case.case not in ONLY_REFUSED]


@pytest.mark.parametrize("case", NAMED, ids=lambda case: case.case)
def test_a_known_fault_is_named(case):
    config = FAULTS / case.case / "config.yaml"
    try:
        _, warnings = bugsda.check(config)
        complaints = " ".join(warnings)
    except InputError as error:
        complaints = str(error)
    assert case.or_names in complaints.replace(str(config.parent), "")


@pytest.mark.parametrize("case", READ, ids=lambda case: case.case)
def test_a_file_with_a_known_pitfall_gives_the_right_counts(case):
    overrides = [SETTLED_BY[case.case]] if case.case in SETTLED_BY else []
    text, _ = bugsda.check(FAULTS / case.case / "config.yaml", overrides=overrides)
    facts = " ".join(text.split()) + " "
    expected = [f"{name}: {getattr(case, name)} " for name in COUNTS if getattr(case, name)]
    assert [fact for fact in expected if fact not in facts] == []
    assert case.shows in facts


def printed_by_check(config):
    text, _ = bugsda.check(config)
    return text


def case(what, captures, histories, **options):
    return pytest.param(captures, options, histories.split(", "), id=what)


PLOTS = "plot,year,trt / A,2021,burn / B,2021,cut / A,2022,burn / B,2022,cut / C,2022,cut"
YEARS = "plot,year,ch,species / A,2021,11,vole / A,2022,10,vole / B,2022,01,mouse"
NIGHTS = "occasion,effort / 1,50 / 2,0 / 3,40"
DATES = "date,effort / 2023-07-11,50 / 2023-07-12,0 / 2023-07-13,40"
SECR = "# Session ID Occasion Detector"


@pytest.mark.parametrize(
    ("captures", "options", "histories"),
    [
        # Headers and row names
        case("row names", '"","n.1","n.2","male" / "1",1,0,1 / "2",1,1,0', "all 10, all 11"),
        case("bare row names", '"n1" "n2" "male" / "a" 1 0 1 / "b" 1 1 0', "all 10, all 11"),
        case("bare row names, commas", '"n1","n2" / "1",1,0 / "2",1,1', "all 10, all 11"),
        case("bare row names, tabs", "stratum\tch / 1\tA\t01 / 2\tB\t11", "A 01, B 11"),
        case("row names as strata", '"","pass1","pass2" / "up",1,1 / "low",0,1', "up 1., up 01, low 01"),
        case("row names as occasions", "id,occasion / a,1 / a,3", "all 101", occasions=",rain / 1,0 / 2,4 / 3,0"),
        case("row numbers as the key", "g,y / 2,1", "2 10", strata='"","x" / "1",5 / "2",6', n_occasions=2),
        case(
            "a title over row names", 'Voles,,, / "",a1,a2,w / 1,1,0,20 / 2,1,1,21 / 3,0,1,19', "all 10, all 11, all 01"
        ),
        case("a dated title", "Date,2023,, / id,y1,y2,y3 / a,1,0,1 / b,1,1,0", "all 101, all 110"),
        case("the header again", "id,occasion / a,1 / id,occasion / a,2", "all 11"),
        case("repeated headings", "n,ch,n / x,01,y", "all 01"),
        case("no header, named", "a,north,1 / a,north,2", "north 11", columns=["id", "stratum", "occasion"]),
        case("no header, covariate", "1,0,1 / 0,1,0", "all 10, all 01", covariates=["male"]),
        case("no header, text last", "A 1 0 f / A 0 1 m", "A 10, A 01"),
        # Occasion columns
        case("ten numbered", ",".join(map(str, range(1, 11))) + " / 1,0,0,0,0,0,0,0,0,1", "all 1000000001"),
        case("from zero", "0,1,2 / 1,0,1 / 0,1,1", "all 101, all 011"),
        case("years", "bird,2001,2002 / a,1,0 / b,1,1", "all 10, all 11"),
        case("y and years", "id,y1998,y1999 / a,1,0 / b,1,1", "all 10, all 11"),
        case("dates", "tag,30/06/2023,01/07/2023 / a,1,0 / b,1,1", "all 10, all 11"),
        case("a suffix", "d1_seen,d2_seen / 1,0 / 1,1", "all 10, all 11"),
        case("beside weights", "t1,t2,w1,w2 / 1,0,20,NA / 1,1,21,22", "all 10, all 11"),
        case("beside a first date", "id,date,n1,n2 / a,2023-07-01,1,0 / b,2023-07-01,1,1", "all 10, all 11"),
        case("named", "tue,mon,male / 1,0,1 / 1,1,0", "all 01, all 11", occasion_columns=["mon", "tue"]),
        case("named by stem", "a1,a2,b1,b2 / 1,0,0,1", "all 01", occasion_columns="b"),
        case("passes with recaptures", "id,pass1,pass2 / a,1,1 / b,0,1", "all 11, all 01"),
        case("another name for ch", "encounter_history / 011 / 100", "all 011, all 100"),
        # Occasions in a log
        case("labels", "animal,night / a,Night 1 / a,night 10 / b,Night2", "all 1000000001, all 0100000000"),
        case("labels in both", "id,occasion / a,N3", "all 001", occasions="occasion / N1 / N2 / N3"),
        case("serials", "id,date / a,45118 / a,45120.75", "all 101", occasions=DATES),
        case("compact dates", "id,date / a,20230731 / a,20230801", "all 11"),
        case("date parts", "id,d,m,yy / a,30,Jun,23 / b,1,Jul,23", "all 10, all 01", occasion=["yy", "m", "d"]),
        case("parts guessed", "id,day,month,year / a,30,6,2023 / a,1,7,2023", "all 11"),
        case(
            "parts in any order",
            "id,day,month,year / a,13,7,2023",
            "all 001",
            occasion=["day", "month", "year"],
            occasions=DATES,
        ),
        case("tags by species", "sp,id,occasion / v,1,1 / m,1,2", "all 10, all 01", id=["sp", "id"]),
        # The caught flag
        case("flags", "id,occasion,seen / a,1,yes / a,2,no / b,1,no / b,2,no", "all 10", caught="seen"),
        case(
            "flags and NA",
            "id,occasion,c / a,1,1 / a,2,NA / a,3,NA / b,1,1 / b,2,NA / b,3,0",
            "all 1.., all 1.0",
            caught="c",
        ),
        case("empty dates", "id,date,c / a,2023-07-01,1 / ,2023-07-02,0 / a,2023-07-03,1", "all 101", caught="c"),
        case("flags on histories", "ch,z / 01,1 / 00,0", "all 01", caught="z"),
        # Effort
        case("effort, log", "id,occasion / a,1 / a,3", "all 1.1", occasions=NIGHTS, effort="effort"),
        case("effort, dated log", "id,date / a,2023-07-11", "all 10", occasions=DATES, effort="effort"),
        case("effort, zeros", "y1,y2,y3 / 1,0,1", "all 1.1", occasions=DATES, effort="effort"),
        case("effort, NA", "ch / 1.1", "all 1.1", occasions=NIGHTS, effort="effort", n_occasions=2),
        case("effort, no column", "y1,y2 / 1,1", "all 11", occasions=DATES, effort="effort", n_occasions=3),
        case("a first night unlisted", "y1,y2,y3 / NA,0,1", "all .01", occasions="occasion / 2 / 3"),
        case("effort, counts", "y / 2", "all 1.1", occasions=NIGHTS, effort="effort"),
        case("effort, MARK", "101 1;", "all 1.1", name="a.inp", occasions=NIGHTS, effort="effort"),
        case("effort, removals", "pass1,pass2,pass3 / 1,0,1", "all 1.., all 0.1", occasions=NIGHTS, effort="effort"),
        case("effort in the log", "id,occasion,traps / a,1,9 / ,2,0 / a,3,9", "all 1.1", effort="traps", n_occasions=3),
        case(
            "effort in the strata",
            "stratum,ch / A,10 / B,10",
            "A 1., B 10",
            strata="stratum,e1,e2 / A,5,0 / B,5,5",
            effort="e",
        ),
        case("effort by pass", "pass,n,secs / 1,1,60 / 2,0,0 / 3,1,60", "all 1.., all 0.1", effort="secs"),
        # Deaths
        case(
            "fates", "ch,fate / 100,Dead / 010,ok / 010,T", "all 1.., all 010, all 01.", deaths={"fate": ["dead", "T"]}
        ),
        case("fates, MARK", "100 1 2; 110 1 0;", "all 1.., all 110", name="a.inp", covariates="f", deaths={"f": 2}),
        case("all removed", "ch / 100 / 010", "all 1.., all 01.", deaths="all"),
        # Removals
        case("any stem", "site,e1,e2 / A,1,1", "A 1., A 01", layout="removals", stratum="site"),
        case("runs and efforts", "stratum,Run 1,Run 2,effort1,effort2 / A,2,0,60,60", "A 1., A 1."),
        case("numbered passes", "stratum,1,2 / A,2,0", "A 1., A 1.", layout="removals"),
        case(
            "counts like the header",
            "1,2,3 / 1,2,3",
            "all 1.., all 01., all 01., all 001, all 001, all 001",
            layout="removals",
        ),
        case("a bare matrix", "pass1,pass2 / 2,0 / 0,0 / 0,1", "1 1., 1 1., 3 01"),
        case("numbered fish", "pass,number / 1,1 / 1,2 / 1,3 / 1,4 / 2,1", "all 1., all 1., all 1., all 1., all 01"),
        case("a frequency with the stem", "V1,V2,V3 / 1,0,2 / 1,1,1", "all 10, all 10, all 11", frequency="V3"),
        case("a short NONE", f"{SECR} sex / t NONE 2 0 / s a 2 A f", "s 01"),
        case("a session by name", f"{SECR} / s a 1 A / t a 2 A", "t 01", filter={"session": "t"}),
        case("named passes", "a,b / 2,0", "all 1., all 1.", layout="removals", occasion_columns=["a", "b"]),
        case("by pass", "stratum,pass,count / A,1,1 / A,2,0 / A,3,NA / B,2,1 / B,3,0", "A 1.., B 01."),
        case("by pass and size", "pass,size,n / 1,S,2 / 1,L,2 / 2,S,0", "all 1., all 1., all 1., all 1."),
        case("by fish", "run,length / 1st,80 / 2nd,95", "all 1., all 01"),
        case("by fish, measured twice", "pass,len1,len2 / 1,80,81 / 2,95,95 / 2,70,71", "all 1., all 01, all 01"),
        case("by fish, wide", "id,y1,y2 / a,1,0 / b,0,1", "all 1., all 01", layout="removals"),
        case("other species' passes", "pass,species / 1,trout / 2,eel", "all 1.", filter={"species": "trout"}),
        # secr
        case("commas", "#Session,ID,Occasion,Detector / north grid,a 1,2,A 9", "north grid 01"),
        case("quotes", f'{SECR} / "north grid" a 2 A9 # lost tail', "north grid 01"),
        case("own last occasion", f"{SECR} / s a 1 A / s a 2 A / t a 3 A", "s 11., t 001"),
        case("stated occasions", f"{SECR} / s a 2 A / t a 3 A", "s 010, t 001", n_occasions=3),
        case("a plain header", "Session,ID,Occasion,Trap / s,a,-1,A / s,b,2,A", "s 1., s 01", layout="secr"),
        # MARK
        case("no semicolons", "101 2 / 011 1", "all 101, all 101, all 011", name="a.inp"),
        case("no frequencies", "101; / 011;", "all 101, all 011", name="a.inp"),
    ],
)
def test_a_file_is_read_as_these_histories(read, captures, options, histories):
    assert shown(read(captures, **options)) == histories


@pytest.mark.parametrize(
    ("captures", "options", "strata"),
    [
        (YEARS, {"filter": {"year": 2022}}, "A_2022 1, B_2022 1"),
        (YEARS, {"exclude": {"year": 2021}, "strata": PLOTS}, "A_2022 1, B_2022 1, C_2022 0"),
        (YEARS, {"filter": {"year": 2022}, "strata": "plot,year / A,2022 / B,2022"}, "A_2022 1, B_2022 1"),
        (YEARS, {"filter": {"trt": "cut"}, "strata": PLOTS}, "B_2021 0, B_2022 1, C_2022 0"),
        (YEARS, {"filter": {"plot": ["B", "C"]}, "strata": PLOTS}, "B_2021 0, B_2022 1, C_2022 0"),
        (YEARS, {"exclude": {"stratum": "A_2022"}}, "A_2021 1, B_2022 1"),
        (YEARS, {"filter": {"species": "vole"}}, "A_2021 1, A_2022 1, B_2022 0"),
        (YEARS, {"exclude": {"species": "mouse", "year": 2021}}, "A_2022 1, B_2022 0"),
        ("plot,year,ch,trt / A,1,11,x / B,1,10,z", {"filter": {"trt": "z"}}, "B_1 1"),
        ("plot,year,pass1,pass2 / A,1,3,1 / A,2,4,1", {"filter": {"year": 2}}, "A_2 5"),
        ("plot,year,pass1,pass2 / A,1,3,1 / Total,,3,1", {"exclude": {"plot": "Total"}}, "A_1 4"),
        (
            YEARS,
            {"filter": {"year": 2021}, "occasions": "plot,year,occasion / A,2021,1 / A,2021,2 / A,2022,1"},
            "A_2021 1",
        ),
        (
            "11 1 0 0; 10 0 2 0;",
            {"name": "a.inp", "stratum": "g", "groups": list("abc"), "exclude": {"g": "a"}},
            "b 2, c 0",
        ),
        (f"{SECR} / s a 1 A / t a 2 A", {"stratum": "session", "filter": {"session": "t"}}, "t 1"),
    ],
)
def test_a_filter_removes_strata_or_leaves_them_as_zeros(read, captures, options, strata):
    study = read(captures, **{"stratum": ["plot", "year"]} | options)
    assert [f"{label} {n}" for label, n in zip(study.labels, study.caught, strict=True)] == strata.split(", ")


@pytest.mark.parametrize(
    ("options", "history"),
    [
        ({"exclude": {"occasion": 2}, "n_occasions": 3}, "1.1"),
        ({"filter": {"occasion": [2, 3]}}, ".11"),
        ({"filter": {"moon": "new"}, "occasions": "occasion,moon / 1,new / 2,full / 3,new / 4,full"}, "1.1"),
    ],
)
def test_occasions_that_are_filtered_out_were_not_sampled(read, options, history):
    assert shown(read("id,occasion,moon / a,1,new / a,2,full / a,3,new", **options)) == [f"all {history}"]


@pytest.mark.parametrize(
    ("options", "histories"),
    [
        ({"filter": {"sex": "m"}}, ["111"]),
        ({"exclude": {"sex": "m"}}, ["110", "001"]),
        ({"exclude": {"sex": ""}}, ["111", "110"]),
        ({"filter": {"age": "old"}, "per_animal": {"age": "majority"}}, ["111"]),
        ({"filter": {"age": "young"}, "per_animal": {"age": "first"}}, ["111", "110", "001"]),
        ({"filter": {"adult": True}}, ["110"]),
    ],
)
def test_a_filter_on_a_trait_keeps_or_drops_whole_animals(read, options, histories):
    log = "tag,occasion,sex,age,adult / a,2,,old, / a,1,m,young,False / a,3,,old, / b,1,f,young,True / b,2,,,"
    study = read(log + " / c,3,,young,", n_occasions=3, **options)
    assert shown(study) == [f"all {history}" for history in histories]


def test_a_filter_that_takes_all_of_a_stratums_rows_leaves_it_trapped(read):
    rows = ["stratum,id,occasion,art"]
    for stratum, art in {"A": "x", "B": "z"}.items():
        rows += [f"{stratum},t{i},{k},{art}" for i in range(3) for k in (1, 2)]
    study = read(" / ".join(rows), strata="stratum / A / B", filter={"art": "x"})
    assert study.sampled.all()
    assert study.caught.tolist() == [3, 0]
    assert said(study, "no row in stratum B")


def test_a_merged_count_is_not_multiplied(read):
    rows = [["stratum", "species", "pass1", "pass2"], ["up", "trout", 14, 6], [None, "char", None, 2]]
    with pytest.raises(InputError, match="line 3, column 'pass1': this count is merged"):
        read(workbook(rows, ["A2:A3", "C2:C3"]), "a.xlsx")


def test_other_animals_show_which_occasions_a_stratum_missed(read):
    study = read("stratum,ch,species / A,110,vole / B,10.,mouse / C,01.,vole / C,10.,mouse", filter={"species": "vole"})
    assert study.sampled.sum(axis=1).tolist() == [3, 2, 2]
    assert not study.removed.any()


def test_other_animals_show_the_dates_of_trapping_but_other_years_do_not(read):
    log = "id,date,species,year / a,2023-07-01,vole,2023 / b,2023-07-02,mouse,2023 / c,2022-07-02,mouse,2022"
    assert shown(read(log, filter={"species": "vole", "year": 2023})) == ["all 10"]


@pytest.mark.parametrize(
    ("rule", "values", "expected"),
    [("mean", "10 NA 13", "11.5"), ("first", "m NA f", "f"), ("majority", "m F f", "F"), ("majority", "m NA f", "NA")],
)
def test_a_rule_gives_one_value_for_each_animal_from_a_log_or_from_columns(read, rule, values, expected):
    third, second, first = values.split()
    log = read(f"id,occasion,v / a,3,{third} / a,2,{second} / a,1,{first} / b,1,NA", per_animal={"v": rule})
    wide = read(f"ch,v1,v2,v3 / 111,{first},{second},{third} / 100,NA,NA,NA", per_animal={"v": rule})
    assert log.animals.columns["v"].tolist() == [expected, "NA"]
    assert [cell.casefold() for cell in wide.animals.columns["v"]] == [expected.casefold(), "na"]
    assert said(log, "no majority") == (expected == "NA")


def test_effort_by_pass_is_a_covariate_of_the_pass(read):
    study = read("stratum,pass,n,secs / A,2,0,30 / A,1,3,60 / B,1,2,50 / B,2,1,40", detection="log(secs)")
    assert study.occasions.numbers("secs")[study.occasion_row].tolist() == [[60, 30], [50, 40]]


LOG_WITH_EFFORT = "id,occasion,traps / a,2,30 / a,1,60 / b,1,60"


def test_effort_in_a_log_is_a_covariate_of_the_occasion(read):
    study = read(LOG_WITH_EFFORT, detection="log(traps)", effort="traps")
    assert study.occasions.numbers("traps")[study.occasion_row].tolist() == [[60, 30]]


def test_effort_in_a_log_cannot_describe_an_occasion_that_has_no_row(read):
    with pytest.raises(InputError, match=r"'traps' describes the occasions.*data\.occasions"):
        read(LOG_WITH_EFFORT, detection="log(traps)", effort="traps", n_occasions=3)


def test_log_effort_passes_over_the_occasions_without_any(tmp_path):
    nights = pd.DataFrame({"occasion": [1, 2, 3, 4], "effort": [50, 0, 40, 25]})
    animals = pd.DataFrame({"ch": ["1010", "1001", "0011", "1000"]})
    config = write_study(
        tmp_path, animals, None, nights, data={"effort": "effort"}, detection={"formula": "log(effort)"}
    )
    text, warnings = bugsda.check(config)
    assert "captures per occasion: 3 - 2 2" in text
    assert warnings == []


@pytest.mark.parametrize(
    ("header", "row", "covariates", "sex"),
    [
        ("Detector age sex", "A ad f", ["sex"], "f"),
        ("Detector Sex age", "A f ad", [], "f"),
        ("X Y sex", "1 2 f", ["sex"], "f"),
        ("Detector", "A f ad", ["sex", "age"], "f"),
        ("", "1 2 f", ["sex"], "f"),
        ("sex", "f", ["sex"], "f"),
    ],
)
def test_secrs_covariates_are_named_by_the_header_or_the_config(read, header, row, covariates, sex):
    animals = read(f"# Session ID Occasion {header} / s a 1 {row}", covariates=covariates).animals
    assert animals.columns[animals.find("sex")].tolist() == [sex]


@pytest.mark.parametrize(("encoding", "name"), [("mac_roman", "Clairière"), ("cp1250", "Łąka"), ("shift_jis", "森")])
def test_an_encoding_applies_to_the_files_that_are_not_unicode(read, tmp_path, encoding, name):
    (tmp_path / "c.csv").write_bytes(f"stratum,ch\n{name},11".encode(encoding))
    (tmp_path / "s.csv").write_bytes(f"stratum\n{name}".encode())
    data = {"captures": tmp_path / "c.csv", "strata": tmp_path / "s.csv", "encoding": encoding}
    assert f"{name}: 1" in printed_by_check({"data": data})


def test_a_file_pasted_together_from_two_encodings_spells_a_name_once(tmp_path):
    (tmp_path / "c.csv").write_bytes("stratum,ch\nÉté,11\n".encode() + "Été,01".encode("cp1252"))
    assert "caught per stratum:    Été: 2\n" in printed_by_check({"data": {"captures": tmp_path / "c.csv"}})


def workbook(rows, merged=(), **sheets):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    for title, lines in sheets.items():
        page = book.create_sheet(title.replace("_", " "), 0)
        for line in lines:
            page.append(line)
    return book


def test_merged_cells_are_filled_but_a_merged_title_is_no_header(read):
    rows = [["Voles"], ["stratum", "Night"], [None, 1, 2], ["A", 1, 0], [None, 1, 1], ["B", 0, 1]]
    book = workbook(rows, ["A1:C1", "A2:A3", "B2:C2", "A4:A5"])
    assert shown(read(book, "a.xlsx")) == ["A 10", "A 11", "B 01"]


@pytest.mark.parametrize(
    "notes", [{"Read_me": [["column", "meaning"], ["tag", "the ear tag"]]}, {"Sheet9": [["Trapped by the field crew"]]}]
)
def test_a_sheet_of_notes_needs_no_setting(read, notes):
    study = read(workbook([["tag", "date"], ["a", datetime.datetime(2023, 7, 1)]], **notes), "a.xlsx")
    assert study.n == 1
    assert said(study, "data.sheet")


def test_two_sheets_of_tables_need_a_setting(read):
    with pytest.raises(InputError, match=r"several sheets.*data\.sheet"):
        read(workbook([["ch"], ["01"]], y2022=[["ch"], ["11"]]), "a.xlsx")


ERROR_AND_FORMULA = [["ch", "x", "note"], ["11", "=1+1", "#REF!"], ["01", 2, "ok"]]


@pytest.mark.parametrize(("options", "animals"), [({}, 2), ({"detection": "x", "exclude": {"note": "#REF!"}}, 1)])
def test_errors_and_formulas_do_not_matter_where_they_are_not_used(read, options, animals):
    assert read(workbook(ERROR_AND_FORMULA), "a.xlsx", **options).n == animals


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detection": "x"}, r"line 2, column 'x': the formula =1\+1"),
        ({"filter": {"note": "ok"}}, "line 2, column 'note': '#REF!'"),
        ({"stratum": "note"}, "error value"),
    ],
)
def test_errors_and_formulas_are_refused_where_they_are_used(read, options, message):
    with pytest.raises(InputError, match=message):
        read(workbook(ERROR_AND_FORMULA), "a.xlsx", **options)


@pytest.mark.parametrize(("saved", "removals"), [('t="str">{}<v></v>', 0), (">{}<v>1</v>", 1)])
def test_a_formula_with_its_value_is_that_value(tmp_path, saved, removals):
    workbook([["ch", "dead"], ["100", "=A1"], ["110", 0]]).save(tmp_path / "unsaved.xlsx")
    with zipfile.ZipFile(tmp_path / "unsaved.xlsx") as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"><f>A1</f><v />", f" {saved.format('<f>A1</f>')}".encode()))
    text = printed_by_check({"data": {"captures": tmp_path / "a.xlsx", "deaths": "dead"}})
    assert f"removals: {removals} " in " ".join(text.split())


class TwoFits(NamedTuple):
    """One study, fitted from its files and from DataFrames."""

    from_files: bugsda.Run
    from_frames: bugsda.Run
    config_with_frames: dict
    folder_of_frames: Path


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dataframes")
    from_files = bugsda.fit(write_study(folder, abundance={"formula": "x"}, mcmc={"draws": 200}), quiet=True)
    marks = {f"y{k + 1}": ANIMALS.ch.str[k].replace(".", np.nan).astype(float) for k in range(4)}
    config = from_files.config.model_dump(exclude_none=True, exclude={"data"})
    config["data"] = {
        "captures": pd.DataFrame({"stratum": ANIMALS.stratum.astype("category"), **marks}),
        "strata": STRATA.set_index("stratum"),
    }
    from_frames = bugsda.fit(config, out=folder / "frames", quiet=True)
    return TwoFits(from_files, from_frames, config, folder / "frames")


def test_the_account_names_a_dataframe_by_its_role(fits):
    assert "In the captures DataFrame, 16 of 16" in printed_by_check(fits.config_with_frames)


def test_dataframes_give_the_fit_of_their_files(fits):
    assert fits.from_frames.posterior.equals(fits.from_files.posterior)


def test_a_fit_of_dataframes_leaves_a_folder_that_stands_alone(fits):
    assert "Reusing" in invoke("fit", fits.folder_of_frames / "config.yaml").stderr


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(np.array([[1, 1], [0, 1]])),
        pd.DataFrame({1: [True, False], 2: [True, True]}, index=[7, 3]),
        pd.DataFrame(
            {"id": [7.0, 7.0, 8.0], "date": pd.to_datetime(["2023-07-01", "2023-07-02", "2023-07-02"], utc=True)}
        ),
        pd.DataFrame({"ch": ["11", "01"], "note": ['a "b", c\nd', None]}, index=["x", "y"]),
    ],
)
def test_dataframes_are_read_as_pandas_makes_them(frame):
    assert "captures per occasion: 1 2" in printed_by_check({"data": {"captures": frame}})
