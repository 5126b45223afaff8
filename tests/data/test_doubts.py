"""The reading held against the files: refusals name the true cause, and a warning names the key that settles it."""

import re

import pytest
from helpers import CONFIGS, SHARED, needs_shared

import bugsda
from bugsda import InputError

LOG = "tag,occasion / a,1 / a,2 / b,2"
GRID = "tag,occasion,{} / " + " / ".join(f"t{i},{k},{int((i + k) % 3 > 0)}" for i in range(5) for k in (1, 2, 3))
NIGHTS = "occasion,effort / 1,50 / 2,{}"
SEEN = "tag,occasion,status / " + " / ".join(
    f"t{i},{k},{'caught' if (i + k) % 3 else 'not caught'}" for i in range(10) for k in (1, 2)
)
TAGGED = "tag,occasion / K0,2 / " + " / ".join(f"K{i},1" for i in range(12))
RENUMBERED = "id,pass / " + " / ".join(f"{i + 1},{k}" for k, n in ((1, 8), (2, 3)) for i in range(n))
SEXED = "tag,occasion,sex / a,1,m / a,2,f / b,1,f / b,2,f"
TWO = {"n_occasions": 2}
SECR = "# Session ID Occasion Detector"


def grouped(*levels, column="teil"):
    """Return a log of 24 animals that each keep to one of these levels. All but the first were caught twice."""
    rows = [f"t{i},{k},{levels[i % len(levels)]}" for i in range(24) for k in (1, 2)]
    return " / ".join([f"tag,occasion,{column}", *rows[1:]])


@pytest.mark.parametrize(
    ("captures", "options", "warning", "settled_by"),
    [
        ("id,occasion,n1,n2 / a,1,1,1 / a,2,0,1", TWO, "n1, n2 are not used.*data.occasion_columns", {"unused": "n"}),
        (
            "id,occasion,mon,tue / a,1,1,1 / b,1,1,0 / c,2,0,1",
            {"accept": "no_recaptures", **TWO},
            "mon, tue are not used",
            {"layout": "wide", "occasion_columns": ["mon", "tue"]},
        ),
        ("y1,y2,hist / 1,1,100 / 0,1,011", {}, "'hist' is not used.*data.history", {"unused": "hist"}),
        (GRID.format("z"), {"n_occasions": 3}, "'z'.*data.caught: z", {"caught": "z"}),
        ("tag,occasion,seen / a,1,1 / a,2,1 / b,2,0", TWO, "data.caught: seen", {"caught": "seen"}),
        ("tag,occasion,n / a,1,2 / a,2,1 / b,2,0", TWO, "data.exclude: {n: 0}", {"exclude": {"n": 0}}),
        ("ch,n / 11,4 / 01,7", {}, "data.frequency: n", {"frequency": "n"}),
        ("id,ch,freq / a,11,4 / b,01,7", {}, "data.frequency: none", {"frequency": "none"}),
        ("ch / 101", {"occasions": NIGHTS.format("0 / 3,50")}, "line 3: 'effort' is 0", {"effort": "effort"}),
        (LOG, {"occasions": NIGHTS.format(10)}, r"from 10 to 50.*log\(effort\)", {"detection": "log(effort)"}),
        ("stratum,pass1,pass2,effort1,effort2 / A,3,0,60,0", {}, "data.effort: effort", {"effort": "effort"}),
        ("ch,Species / 11,vole / 01,mouse", {}, "2 species are pooled", {"unused": "species"}),
        ("sp,pass1,pass2 / trout,5,1 / eel,3,1", {}, "data.filter: {sp: trout}", {"filter": {"sp": "trout"}}),
        (
            "sp,id,occasion / v,1,1 / m,1,2 / v,1,2",
            {"unused": "sp", **TWO},
            r"data.id: \[sp, id\]",
            {"id": ["sp", "id"]},
        ),
        (
            "id,band,occasion / 1,a,1 / 2,a,2",
            {"id": "id", "accept": "no_recaptures", **TWO},
            "data.id: band",
            {"id": "band"},
        ),
        ("id,tag,occasion / 1,a,1 / 2,b,1 / 1,b,2 / 2,c,2", TWO, "data.id: tag", {"id": "tag", "unused": "id"}),
        ("id,pass,n / A,1,5 / A,2,2", TWO, "data.layout: removals", {"layout": "removals", "stratum": "id"}),
        ("id,tag,ch / 1,a,10 / 2,a,01 / 3,b,11", {}, "'tag' repeats", {"unused": "tag"}),
        ("ch,sp / 11,a / 11,b / 01,?", {"exclude": {"sp": "?"}}, "2 species", {"filter": {"sp": ["a", "b"]}}),
        ("ch,yr / 11,1 / 11,2 / 01,3", {"filter": {"yr": [1, 2]}}, "'yr' varies", {"unused": "yr"}),
        ("stratum,ch / A,11", {"strata": "stratum,traps / A,9 / B,0"}, "line 3: 'traps'", {"exclude": {"traps": 0}}),
        (
            f"{SECR} / s a 1 A f ad / s a 2 A f ad",
            {"covariates": "sex", **TWO},
            "unnamed",
            {"covariates": ["sex", "age"]},
        ),
        ("ch,sex,count / 11,m,4 / 11,f,2", {}, "data.frequency: count", {"frequency": "count"}),
        ("ch,n / 11,1 / 10,2 / 01,3 / 11,1 / 10,2 / 10,3", {}, "data.frequency: n", {"frequency": "n"}),
        ("ch,males / 100,14 / 010,9 / 001,7 / 110,4 / 011,5 / 101,2", {}, "'males' counts", {"frequency": "males"}),
        ("pass,bulkFishCount / 1,1 / 1,20 / 2,1", TWO, "bulkFishCount", {"frequency": "bulkFishCount"}),
        ("pass,length / 1,81 / 1,83 / 2,NA", TWO, "line 4.*only row of its pass", {"exclude": {"length": ""}}),
        ("age,pass1,pass2 / yoy,3,1 / old,2,1 / combined,5,2", {}, "totals", {"exclude": {"age": "combined"}}),
        ("stratum,pass1,pass2 / River,11,3 / A,5,1 / B,6,2", {}, "line 2.*totals", {"accept": "totals"}),
        (SEEN, TWO, "every animal has a row for every occasion", {"filter": {"status": "caught"}}),
        ("tag,period,occasion / a,1,1 / a,1,2 / a,2,1", TWO, "'period' varies", {"filter": {"period": 1}}),
        (f"{TAGGED} / ESC,1 / ESC,2", TWO, "'ESC'", {"exclude": {"tag": "ESC"}}),
        (f"{TAGGED} / 999,1 / 999,2", TWO, "'999'", {"exclude": {"tag": 999}}),
        (RENUMBERED, TWO, "starts again from 1", {"layout": "removals", "unused": "id"}),
        ("ch,alive / 10,0 / 11,1", {}, r"data.deaths: {alive: \[0\]}", {"deaths": {"alive": 0}}),
        (
            "stratum,ch / A,11",
            {"strata": "stratum,trapped / A,yes / B,no"},
            "trapped: no",
            {"exclude": {"trapped": "no"}},
        ),
        (
            TAGGED,
            {"occasions": "occasion / " + " / ".join(map(str, range(1, 31)))},
            "lists 30",
            {"accept": "empty_occasions"},
        ),
        ("ch,w / 11,20 / 01,-999", {"detection": "w"}, "line 3.*-999", {"exclude": {"w": -999}}),
        (SEXED, {"filter": {"sex": "f"}, **TWO}, "line 2.*loses recaptures", {"per_animal": {"sex": "first"}}),
        ("Site #,ch / A,11 / B,01", {}, 'data.stratum: "Site #"', {"unused": "Site #"}),
        ("plot,ch / A,11 / B,01", {}, "data.stratum: plot", {"unused": "plot"}),
        ("year,ch / 2021,11 / 2022,01", {}, r"data.stratum: \[year\]", {"filter": {"year": 2021}}),
        (f"{LOG} / 0,1 / 0,2", TWO, "line 5, column 'tag': '0'", {"exclude": {"tag": 0}}),
        (f"{LOG} / NONE,1", TWO, "'NONE'", {"accept": "placeholder_tags"}),
        (f"{SECR} / s 1 1 A / s 1 2 A / s 0 1 A / s 0 1 B", TWO, "'0'", {"exclude": {"id": 0}}),
        ("tag,occasion / 989001000000000,1 / 989001000000000,2", TWO, "rounded", {"accept": "rounded_tags"}),
        ("tag,occasion / 12,1 / 12,2 / \uff112,2", TWO, "differ only", {"accept": "alike_tags"}),
        ("tag,ch / 1O1,11 / 101,01", {}, "1O1, 101", {"accept": "alike_tags"}),
        ("tag,occasion / 7,1 / 7,2 / 7.0,2", TWO, "7, 7.0", {"accept": "alike_tags"}),
        ("stratum,pass1,pass2 / A,5,1 / B,6,2 / all,11,3", {}, "line 4.*totals", {"exclude": {"stratum": "all"}}),
        ("id,date / a,2023-05-01 / a,2023-09-01", TWO, "span up to 123 days", {"accept": "long_span"}),
        ("id,occasion,Date / a,1,01/05/2022 / a,2,02/05/2023", TWO, "Date.*span", {"unused": "date"}),
        ("ch / 11", {"occasions": "date / 2023-05-01 / 2023-09-01"}, "o.csv.*span", {"accept": "long_span"}),
        ("2023-05-01,2023-09-01 / 1,1", {}, "span", {"accept": "long_span"}),
        ("id,occasion,Tag des Fangs / a,1,01.05.2022 / a,2,20.05.2023", TWO, "span", {"unused": "Tag des Fangs"}),
        (grouped("P1", "P2"), TWO, r"'teil'.*data.stratum: \[teil\]", {"unused": "teil"}),
        (grouped("bois", "lande"), TWO, "no animal crosses", {"filter": {"teil": "bois"}}),
        (
            "id,occasion,anno / a,1,2021 / a,2,2022",
            TWO,
            "'anno' varies",
            {"unused": "anno"},
        ),
        ("ch,Jahr / 11,2021 / 01,2022", {}, "'Jahr' varies", {"filter": {"Jahr": 2021}}),
        ("ch,sex / 11,F / 01,M / 10,U", {"detection": "sex"}, "line 4.*'U'", {"missing": {"sex": "U"}}),
        ("ch,k / 11,h / 01,m / 10,sd", {"detection": "k"}, "'sd'", {"accept": "unknown_category"}),
        ("ch,age / 11,ad / 01,juv / 10,?", {"detection": "age"}, "data.missing", {"missing": {"age": "?"}}),
        (
            "ch,freq / 1010,30 / 1011,3 / 0110,3",
            {"occasions": "occasion,Fallen / 1,90 / 2,10 / 3,90 / 4,10"},
            "catches rise with 'Fallen'",
            {"detection": "log(Fallen)"},
        ),
        ("tag,occasion / 985-121,1 / 985121,2 / 985121,1", TWO, "985-121, 985121", {"accept": "alike_tags"}),
        ("id,occasion / a,1 / b,2", TWO, "data.layout: removals", {"layout": "removals"}),
        ("ch / 10 / 01", {}, "data.deaths: all", {"deaths": "all"}),
        ("id,pass / a,1 / a,2", {"layout": "removals", **TWO}, "data.layout: long", {"layout": "long"}),
        ("ch,died / 10,1 / 11,0", {}, "line 2.*data.deaths: died", {"deaths": "died"}),
        ("ch,fate / 10,Dead in trap / 11,ok", {}, "data.deaths: {fate", {"deaths": {"fate": "dead in trap"}}),
        ("ch,fate / 10,x / 11,ok", {"deaths": {"fate": "z"}}, "no row has 'z'", {"accept": "death_codes"}),
        (LOG, {"exclude": {"tag": "zz"}, **TWO}, "no row has 'zz'", {"accept": "filters"}),
        (
            "stratum,ch,round / A,11,1 / A,10,2 / B,01,1",
            {"filter": {"round": 2}, "exclude": {"ch": "01"}, "strata": "stratum / A / B", "accept": "no_recaptures"},
            "no row in stratum B",
            {"accept": ["no_recaptures", "filters"]},
        ),
        (
            "id,occasion,moon / a,1,new / a,2,full / a,3,new",
            {"filter": {"moon": "new"}, "n_occasions": 3},
            "leaves out whole occasions",
            {"occasions": "occasion,moon / 1,new / 2,full / 3,new"},
        ),
    ],
)
def test_a_warning_names_the_key_that_settles_it(read, captures, options, warning, settled_by):
    (found,) = read(captures, **options).warnings
    assert re.search(warning, found)
    assert read(captures, **options | settled_by).warnings == []


@pytest.mark.parametrize(
    ("captures", "options"),
    [
        ("id,occasion / 0,1 / 1,1 / 0,2 / 2,2", TWO),
        ("id,tag,occasion / 1,a,1 / 1,a,2 / 2,b,1 / 2,c,2 / 3,,1 / 4,,2", TWO),
        ("id,sp,occasion / 1,v,1 / 1,m,1 / 1,v,2 / 2,v,1 / 2,m,2", {"filter": {"sp": "v"}, **TWO}),
        ("id,occasion / 1e+05,1 / 1e+05,2", TWO),
        ("id,occasion / 989001234567891,1 / 989001234567891,2 / 989001234000000,2", TWO),
        ("id,occasion,recap,male,month / a,1,0,1,10 / a,2,1,1,11 / b,2,0,0,11", TWO),
        ("id,occasion,species,year,dead / a,1,vole,2023,0 / a,2,vole,2023,1", TWO),
        ("id,date / a,01/07/2023 / a,04/07/2023", {"date_order": "dmy", **TWO}),
        ("id,occasion,date / a,1,01/07/2023 / a,2,04/07/2023", TWO),
        ("ch,y1,y2 / 11,1,1 / 01,0,1", {"layout": "wide"}),
        ("y1,y2,rain1,rain2,age1,age2 / 1,1,1,1,0,1 / 0,1,1,1,1,0", {}),
        ("ch,removed / 1.,1 / 11,0", {}),
        ("stratum,ch / Total exclusion,11", {"strata": "stratum / Total exclusion / Summit"}),
        ("stratum,pass1,pass2 / A,1,0 / B,0,1 / C,1,1", {}),
        (LOG, {"occasions": NIGHTS.format(45)}),
        ("id,occasion / a0_12,1 / a1_2,1 / a1_2,2 / 1-12,1 / 11-2,2", TWO),
        ("id,occasion,born / a,1,2020-01-15 / a,2,2020-01-15 / b,2,2023-05-15", TWO),
        ("ch,zone / 11,U / 01,L", {"detection": "zone"}),
        (grouped("koiras", "naaras"), TWO),
        (grouped("W", "M", "?"), TWO),
        (grouped("adulte", "juvenile", "subadulte"), TWO),
    ],
)
def test_sound_data_raise_no_warning(read, captures, options):
    assert read(captures, **options).warnings == []


@pytest.mark.parametrize(
    ("captures", "options", "message"),
    [
        (GRID.format("detected"), {}, "data.caught: detected"),
        ("id,occasion,c / a,1,2", {"caught": "c"}, "line 2, column 'c': '2'"),
        ("id,occasion,c / a,1,NA / a,2,1 / b,1,1", {"caught": "c"}, "line 2.*Write 0"),
        ("id,occasion,dead / ?,1,1 / ?,2,0", {"deaths": "dead"}, "may stand for no tag"),
        ("id,ch / unmarked,01 / unmarked,10", {}, r"no tag.*data.unused: \[id\]"),
        ("id,ch / 9.89E+14,01 / 9.89E+14,10", {}, r"rounded.*data.unused: \[id\]"),
        (f"{SECR} / s 9,89E+14 1 A", {}, "rounded"),
        ("id,occasion,sex / a,1,U / a,2,F / b,1,M", {"detection": "sex"}, "data.missing: {sex: .U.}"),
        ("id,occasion / a,1", {"id": "occasion", "occasion": "occasion"}, "both as the tag and as the occasion"),
        ("id,occasion / ,1", {}, "data.exclude: {id: ''}"),
        ("id,y1,y2 / a,1,1 / b,1,1 / TOTAL,2,2", {}, "line 4.*row of totals"),
        ("id,n1,n2 / a,1,1 / b,1,1 / c,1,1 / d,1,1 / e,1,1 / ,5,5", {}, "line 7.*row of totals"),
        ("ch,freq / 01,5 / 11,6 / ,11", {}, "line 4.*row of totals"),
        ("stratum,pass1,pass2 / A,5,1 / Sum,5,1", {}, "row of totals"),
        ("stratum,pass,n / A,1,5 / A,2,1 / A total,,6", {}, "row of totals"),
        ("id,occasion / a,1 / Total:,1", {}, "row of totals"),
        ("id,ch,frequency / a,11,150112 / b,01,150340", {}, "data.frequency: none"),
        ("ch,frequency / 11,150.112", {}, "data.frequency: none"),
        ("stratum,pass,trout / A,1,5 / A,2,2", {}, "data.frequency: trout"),
        ("stratum,year,pass1,pass2 / A,1,5,1 / A,2,4,1", {}, "If 'year' tells them apart"),
        ("stratum,pass,n / A,1,5 / A,1,5", {}, "line 3.*repeats a stratum's pass"),
        ("site,visit1,visit2 / A,5,7 / B,2,3", {}, "data.layout: removals"),
        ("stratum,age,pass1,pass2 / up,yoy,3,1 / up,old,2,1 / up,Total,5,2", {}, "line 4, column 'age'.*totals"),
        ("ch,sex,freq / 10,m,5 / 10,Total,5", {}, "line 3, column 'sex'.*totals"),
        ("stratum,pass1,pass2 / up,3,1 / River A total,3,1 / low,2,1", {}, "line 3.*totals"),
        ("id,pass1,pass2 / up,5,1 / low,4,2", {}, "If 'id' tells them apart"),
        ("pass,length,count / 1,81, / 1,,20", {}, "line 2, column 'count'.*Write 1"),
        ("V1,V2,V3 / 1,0,9 / 0,1,7 / 1,1,4", {}, "data.frequency: V3"),
        ("first,second / 5,2", {"layout": "removals"}, "data.occasion_columns"),
        ("stratum,pass,0 / A,1,5 / A,2,2", {}, "data.frequency: 0"),
        ("session,id,occasion / s,a,-2", {}, "data.layout: secr"),
        ("first,second / 1,0 / 0,1", {}, r"data.occasion_columns: \[first, second\]"),
        ("y1,y2,last / 1,0,0 / 0,0,1", {}, "line 3.*column 'last'.*data.occasion_columns"),
        ("a1,a2,b1,b2 / 1,0,1,1", {}, "data.occasion_columns"),
        ("day1,day3 / 1,0", {}, "'day3' stands where.*data.occasion_columns"),
        ("id,occasion / a,Night 1 / a,Day 1", {}, "line 3.*not written as the other"),
        ("id,occasion / a,June 3 / a,June 4", {}, "line 2.*date"),
        ("id,day,month,year / a,31,6,2023", {}, "line 2, column 'day': '31' makes no date"),
        ("id,occasion,sex,sex / a,1,f,m", {"detection": "sex"}, "'sex' 2 times"),
        (LOG, {"occasions": NIGHTS.format(0), "effort": "effort"}, "line 3.*no effort"),
        ("ch / 11", {"occasions": NIGHTS.format(0), "effort": "effort"}, "line 2.*no effort"),
        ("ch / 11", {"effort": "effort"}, "data.effort"),
        ("ch / 11", {"unused": "nope"}, "data.unused: no data file has a column 'nope'"),
        ("ch,w / 11,2", {"per_animal": {"w": "mean"}}, "data.per_animal"),
        ("ch / 11", {"encoding": "klingon"}, "data.encoding cannot be"),
        (
            "stratum,ch,t / A,11,x / B,11,x",
            {"strata": "stratum,t / A,x / B,z", "filter": {"t": "x"}},
            "line 3.*disagrees",
        ),
        ("stratum,ch / 1,11", {"strata": '"","plot" / "1",2 / "2",1'}, "no column 'stratum'"),
        ('id,note,occasion / a,"big,1 / b,5" tail,2', {}, "line 2: a quote opens"),
        ("100 3 / 010 2", {}, "no header.*data.columns"),
        ("100 1 / 010 0", {}, "no header.*data.columns"),
        (f"{SECR} / s a 1 A f", {"covariates": ["sex", "age"]}, "1 fields follow"),
        (f"{SECR} age sex / s a 1 A ad f", {"covariates": "sexx"}, "Did you mean 'sex'"),
        ("101 1 0; 011 0 1;", {"name": "a.inp", "covariates": "sex"}, "another group's frequency"),
    ],
)
def test_a_refusal_names_the_true_cause(read, captures, options, message):
    with pytest.raises(InputError, match=message):
        read(captures, **options)


def serious_warnings(study):
    return [warning for warning in study.warnings if warning not in study.harmless]


def nights(*caught):
    """Return a log with, in each stratum, so many animals on each night from 13 June."""
    rows = ["stratum,tag,occasion,date"]
    for s, by_night in enumerate(caught):
        for k, animals in enumerate(by_night):
            rows += [f"s{s},t{s}x{i},{k + 1},2024-06-{13 + k}" for i in range(animals)]
    return " / ".join(rows)


@pytest.mark.parametrize(
    ("caught", "options"),
    [
        ([(9, 12, 10), (7, 8, 9)], {}),
        ([(9, 12, 10), (7, 8, 9)], {"occasion": "date"}),
        ([(9, 1, 10), (17, 0, 19)], {}),
    ],
)
def test_what_was_inferred_is_harmless_where_it_could_not_matter(read, caught, options):
    study = read(nights(*caught), **options)
    assert study.warnings
    assert serious_warnings(study) == []


@pytest.mark.parametrize(
    ("caught", "options", "words"),
    [
        ([(19, 22, 20), (17, 18, 0)], {}, "Stratum 's1' caught nothing on occasion 3"),
        ([(9, 12, 10), (2, 0, 2)], {"occasion": "date", "strata": "stratum / s0 / s1"}, "inferred"),
        ([(9, 12, 10), (1, 1, 1)], {"n_occasions": 3}, "no strata table"),
    ],
)
def test_what_was_inferred_fails_the_verdict_where_it_could_matter(read, caught, options, words):
    (warning,) = serious_warnings(read(nights(*caught), **options))
    assert words in warning


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_the_examples_are_read_without_a_word(config):
    text, warnings = bugsda.check(config, form="collapsed")
    assert warnings == []
    assert "guess:" not in text


@needs_shared
@pytest.mark.parametrize(
    "file",
    [
        *(
            f"{name}/captures.csv"
            for name in ("alfl", "cottontail", "deermouse", "forest", "jemez", "ovenbird_removal")
        ),
        *(f"{name}/detections.csv" for name in ("jemez", "stoat", "ocelot")),
        "ovenbird_removal/counts.csv",
    ],
)
def test_clean_field_data_are_read_without_a_word(file):
    captures = SHARED / "data" / file
    text, warnings = bugsda.check({"data": {"captures": captures, "strata": captures.with_name("strata.csv")}})
    assert [warning for warning in warnings if "more than one stratum" not in warning] == []
    assert "guess:" not in text
