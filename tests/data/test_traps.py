"""Reading traps, masks and the traps of captures. All the data are invented, but for the field data in ../shared."""

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared, said
from hypothesis import given, settings
from hypothesis import strategies as st

from bugsda.config import load_config
from bugsda.data import read_study
from bugsda.data.stored import load_study, save_study
from bugsda.errors import InputError

LOG = "id,occasion,trap / a,1,A / a,2,B / b,3,C / b,2,C"
TRAPS = "trap,x,y / A,0,0 / B,20,0 / C,20,30"
PLACES = [(0, 1, 0, 0), (0, 2, 20, 0), (1, 3, 20, 30), (1, 2, 20, 30)]  # animal, occasion, x and y
USAGE = [[1, 0, 1], [0, 1, 1], [1, 1, 1]]


@pytest.fixture
def spatial(spatial):
    """Read a spatial study, of LOG and TRAPS unless others are given."""
    return lambda captures=LOG, traps=TRAPS, mask=None, **data: spatial(captures, traps, mask, **data)


def places(study):
    """Return each capture's animal, occasion, x and y."""
    return list(zip(study.record_animal, study.space.occasion + 1, *study.capture_points.T, strict=True))


@pytest.mark.parametrize(
    ("captures", "traps", "keys"),
    [
        (LOG, TRAPS, {}),
        (LOG.replace("trap", "Detector"), TRAPS, {}),
        (LOG.replace("trap", "peg"), TRAPS.replace("trap,x,y", "peg,E,N"), {"trap": "peg", "coordinates": ["E", "N"]}),
        (LOG.replace("trap", "Station"), "Station;Easting;Northing / A;0,0;0 / B;20,0;0 / C;20;30,0", {}),
        (LOG.translate(str.maketrans("ABC", "231")), "peg,x,y / 2,0,0 / 3,20,0 / 1,20,30", {}),
        (LOG, '"","x","y" / "A",0,0 / "B",20,0 / "C",20,30', {}),
        ("id,occasion,x,y / a,1,0,0 / a,2,20.4,0 / b,3,20,30 / b,2,20,30", TRAPS, {}),
        (
            "# Session ID Occasion Detector / s a 1 A / s a 2 B / s b 3 C / s b 2 C",
            "# Detector x y / A 0 0 / B 20 0 / C 20 30",
            {},
        ),
        ("s a 1 0 0 / s a 2 20 0 / s b 3 20 30 / s b 2 20 30", "A, 0, 0 / B, 20, 0 / C, 20, 30", {"layout": "secr"}),
    ],
)
def test_each_capture_is_placed_at_its_trap(spatial, captures, traps, keys):
    study = spatial(captures, traps, **keys)
    assert places(study) == PLACES
    assert study.account.files["traps"].kept == 3
    assert not study.account.files["traps"].unused


@pytest.mark.parametrize(
    "traps",
    [
        "trap,x,y,usage / A,0,0,101 / B,20,0,011 / C,20,30,111",
        "trap,x,y,usage / A,0,0,1 0 1 / B,20,0,0 1 1 / C,20,30,1.0 1 1",
        "trap,x,y,usage1,usage2,usage3 / A,0,0,1,0,1 / B,20,0,0,1,1 / C,20,30,1,1,1",
        "A 0 0 101 / B 20 0 011 / C 20 30 111",
        "A,0,0,1 0 1 / B,20,0,0 1 1 / C,20,30,1 1 1",
        "A\t0\t0\t1\t0\t1 / B\t20\t0\t0\t1\t1 # a remark / C\t20\t30\t1\t1\t1",
    ],
)
def test_usage_is_read_and_gives_the_occasions(spatial, traps):
    study = spatial(LOG.replace("b,3", "b,1"), traps)
    assert study.space.usage.tolist() == USAGE
    assert study.K == 3
    assert not study.warnings


def test_secr_covariates_follow_a_slash(spatial):
    traps = "# Detector x y usage // bait cover / A//1 0 0 101//0.5 open / B 20 0 011 //1 wood / C 20 30 111 // 2 wood"
    study = spatial(LOG.replace(",A", ",A/1"), traps)
    assert study.space.usage.tolist() == USAGE
    assert [list(study.traps.columns[name]) for name in ("bait", "cover")] == [
        ["0.5", "1", "2"],
        ["open", "wood", "wood"],
    ]


def test_an_occasion_with_no_trap_set_was_not_sampled(spatial):
    study = spatial(LOG, "A 0 0 10101 / B 20 0 01100 / C 20 30 11100")
    assert study.sampled.tolist() == [[True, True, True, False, True]]
    assert (study.y[:, 3] == -1).all()


def test_the_traps_show_a_stratum_that_caught_nothing(spatial):
    study = spatial(
        "stratum,id,occasion,trap / p,a,1,A / p,a,2,B", "stratum,trap,x,y / p,A,0,0 / p,B,9,0 / q,A,0,0", n_occasions=2
    )
    assert study.caught.tolist() == [1, 0]
    assert not study.warnings


@pytest.mark.parametrize(
    ("captures", "keys"),
    [
        (LOG, {"exclude": {"trap": "B"}}),
        (LOG, {"filter": {"line": "north"}}),
        (LOG.replace("trap", "station"), {"exclude": {"station": "B"}}),
        ("id,occasion,x,y / a,1,0,0 / a,2,20,0 / b,3,20,30 / b,2,20,30", {"exclude": {"trap": "B"}}),
    ],
)
def test_a_trap_that_is_left_out_goes_with_its_captures(spatial, captures, keys):
    study = spatial(captures, "trap,x,y,line / A,0,0,north / B,20,0,south / C,20,30,north", **keys)
    assert study.space.names == ["A", "C"]
    assert places(study) == [PLACES[0], *PLACES[2:]]
    assert study.account.files["traps"].kept == 2


def test_a_filter_may_choose_between_grids_that_number_their_traps_alike(spatial):
    log = "id,occasion,trap,line / a,1,A,n / a,2,B,n / b,1,A,s"
    study = spatial(log, "trap,x,y,line / A,0,0,n / B,20,0,n / A,0,90,s / B,20,90,s", filter={"line": "n"})
    assert places(study) == PLACES[:2]


def test_a_filter_on_the_captures_alone_that_empties_traps_is_doubted(spatial):
    log = "id,occasion,trap,line / " + " / ".join(f"m{j},{k},{j},{'ns'[j // 6]}" for j in range(12) for k in (1, 2))
    assert said(spatial(log, LINE, filter={"line": "n"}), "takes every capture of 6 traps, which still count as set")


RASTER = "# A raster / # x y habitat / " + " / ".join(
    f"{10 * i} {10 * j} {int(i < 3)}" for i in range(4) for j in range(4)
)


def test_cells_that_are_no_habitat_are_doubted(spatial):
    assert said(spatial(mask=RASTER), "set data.exclude: {habitat: 0}")


def test_cells_that_are_no_habitat_may_be_left_out(spatial):
    study = spatial(mask=RASTER, exclude={"habitat": 0}, n_occasions=3)
    assert len(study.space.habitats[0].cells) == 12
    assert not study.warnings


def test_one_layout_may_serve_each_year_of_a_site(spatial):
    log = "site,year,id,occasion,trap / p,1,a,1,A / q,2,b,1,A"
    strata = "site,year / p,1 / p,2 / q,2"
    study = spatial(log, "site,trap,x,y / p,A,0,0 / q,A,50,0", strata=strata, stratum=["site", "year"])
    assert study.space.location[:, 0, 0].tolist() == [0, 0, 50]


def test_secrs_sessions_may_key_the_traps(spatial):
    log = "# Session ID Occasion Detector / p a 1 A / q b 1 B"
    traps = "Session,trap,x,y / p,A,0,0 / q,B,50,0"
    assert spatial(log, traps).space.location.tolist() == [[[0, 0]], [[50, 0]]]


@pytest.mark.parametrize(("cells", "days"), [("10 11 10", [10, 11, 10]), ("10,5 11 9", [10.5, 11, 9])])
def test_the_usage_of_one_occasion_is_a_number(spatial, cells, days):
    traps = "trap;x;y;usage / A;0;0;{} / B;20;0;{} / C;20;30;{}".format(*cells.split())
    assert spatial("id,occasion,trap / a,1,A / a,1,B", traps, n_occasions=1).space.usage.ravel().tolist() == days


def test_a_row_may_count_detections(spatial):
    study = spatial("id,occasion,trap,n / a,1,A,3 / a,2,B,1 / a,2,C,0", frequency="n")
    assert study.space.times.tolist() == [3, 1]


@pytest.mark.parametrize(
    ("captures", "traps", "keys", "words"),
    [
        (LOG + " / b,1,D", TRAPS, {}, "line 6, column 'trap': trap 'D' is not in"),
        (LOG + " / b,1,a", TRAPS, {}, "differs from 'A' only in case"),
        (LOG + " / b,1,", TRAPS, {}, "names no trap"),
        (
            LOG,
            "A 0 0 101 / B 20 0 001 / C 20 30 111",
            {},
            "line 3: animal 'a'.* trap 'B' on occasion 2, when that trap was not set",
        ),
        (LOG, "A 0 0 101 / B 20 0 11 / C 20 30 111", {}, "line 2, column 'usage': '11' gives fewer occasions"),
        (LOG, "A 0 0 1011 / B 20 0 0111 / C 20 30 1111", {"n_occasions": 3}, "the usage has 4 occasions"),
        (LOG, "trap,x,y,usage / A,0,0,1.01E+11 -1 / B,20,0,11 / C,20,30,11", {}, "is no usage"),
        ("id,occasion,trap,dead / a,1,A,1 / a,2,B,0", TRAPS, {"deaths": "dead"}, "caught after its death"),
        ("id,occasion,x,y / a,1,0,0 / a,2,12,0", TRAPS, {}, "no trap at 12, 0. The nearest .* is 'B', 8 m away"),
        ("id,y1,y2 / a,1,1", TRAPS, {}, "does not say where animals were caught"),
        ("id,date,trap / a,2024-06-02,A / a,2024-06-03,B", "A 0 0 111 / B 20 0 011", {}, "List every occasion's date"),
        (LOG, TRAPS + " / A,5,5", {}, "'A' is listed twice"),
        (LOG, TRAPS + " / D,NA,5", {}, "is a missing coordinate"),
        (LOG, "trap,x,y / A,-106.61,35.8 / B,-106.6102,35.8 / C,-106.6102,35.8003", {}, "seem to be degrees"),
        (LOG, "trap,lon,lat / A,-106.61,35.8 / B,-106.6102,35.8 / C,-106.6102,35.8003", {}, "are degrees"),
        (LOG, "trap,x,y / A,0,0 / B,0.02,0 / C,0.02,0.03", {}, "kilometres"),
        (
            LOG,
            TRAPS,
            {"mask": "x,y / 0,0 / 10,0 / 20,0 / 0,10 / 24,10"},
            "line 6, column 'x': '24' is off the grid of 10 m",
        ),
        (LOG, TRAPS, {"mask": "x,y / 0,0 / 10,0 / 0,20 / 10,20"}, "10 m apart along x, and 20 m along y"),
        (LOG, TRAPS, {"mask": "x,y / 0,0 / 10,0 / 0,10 / 10,0"}, "repeats an earlier cell"),
        (LOG, TRAPS, {"mask": "x,y / 5000,0 / 5010,0"}, "lie well outside it"),
    ],
)
def test_a_mistake_is_refused_by_name(spatial, captures, traps, keys, words):
    with pytest.raises(InputError, match=words):
        spatial(captures, traps, **keys)


LINE = "trap,x,y / " + " / ".join(f"{j},{10 * j},0" for j in range(40))
KEYED = " / ".join(f"{name},{10 * j},0,{'pq'[j // 3]}" for j, name in enumerate("ABCDEF"))
MOVERS = "id,occasion,trap / " + " / ".join(f"m{i},1,{i} / m{i},2,{i + 1 + i % 2}" for i in range(8))
APART = "stratum,id,occasion,trap / " + " / ".join(f"{'pq'[i // 14]},m{i},{1 + i % 2},{i}" for i in range(28))


@pytest.mark.parametrize(
    ("captures", "traps", "words"),
    [
        (LOG, "trap,x,y / A,426.6,9805.6 / B,427.8,9805.7 / C,428.8,9805.7", "kilometres"),
        (MOVERS + " / far,1,0 / far,2,39", LINE, "animal 'far' moves 390 m"),
        (APART + " / p,m0,2,1", LINE, "caught their animals in separate places"),
        ("id,occasion,trap / a,1,0 / a,2,1", LINE + " / 40,9000,0", "trap '40' is 8,610 m from any other"),
        ("id,occasion,trap / a,1,0 / a,1,40", LINE + " / 40,0.1,0", "'0' and '40' share a place"),
        (LOG, "trap,x,y / A,426.61,4805.62 / B,432.83,4805.71 / C,432.85,4812.79", "UTM coordinates in km"),
        (LOG, "trap,x,y,X1,X2,X3 / A,0,0,1,0,1 / B,20,0,0,1,1 / C,20,30,1,1,1", "set data.usage: [X1, X2, X3]"),
        (LOG, "trap,x,y,Mon,Tue,Wed / A,0,0,1,0,1 / B,20,0,1,1,1 / C,20,30,1,1,1", "set data.usage: [Mon, Tue, Wed]"),
        ("stratum,id,occasion,trap / p,a,1,A / q,b,1,E", "trap,x,y,plot / " + KEYED, "'plot' holds the strata's names"),
        ("id,occasion,trap,x,y / a,1,A,0,0 / a,2,B,0,0", TRAPS, "line 3: x, y lie 20 m from"),
    ],
)
def test_doubtful_traps_and_captures_are_warned_of(spatial, captures, traps, words):
    assert said(spatial(captures, traps, n_occasions=3), words)


CLOSE_TRAPS = "trap,x,y / A,0,0 / B,3,0 / C,3,3"


def test_traps_that_are_truly_close_do_not_fail_the_verdict(spatial):
    study = spatial(LOG, CLOSE_TRAPS, n_occasions=3)
    assert len(study.warnings) == 1
    assert study.harmless == study.warnings


def test_the_unit_settles_the_doubt_about_close_traps(spatial):
    assert not spatial(LOG, CLOSE_TRAPS, n_occasions=3, coordinate_unit="metres").warnings


def test_kilometres_apply_to_the_traps_the_captures_and_the_mask(spatial):
    log = "id,occasion,x,y / a,1,0,0 / a,2,0.02,0 / b,3,0.02,0.03 / b,2,0.02,0.03"
    mask = "x,y / " + " / ".join(f"{i / 100},{j / 100}" for i in range(4) for j in range(4))
    study = spatial(log, "trap,x,y / A,0,0 / B,0.02,0 / C,0.02,0.03", mask, coordinate_unit="km")
    assert places(study) == PLACES
    assert study.space.habitats[0].side == 10


@pytest.mark.parametrize("stakes", ["A1 A3 D3", "1a 3A 3d", "A1 C1 C4", "1-1 1-3 4-3", "1 3 12", "11 13 43"])
def test_a_grids_stakes_are_placed_by_their_names(read, stakes):
    log = LOG.translate(str.maketrans(dict(zip("ABC", stakes.split(), strict=True))))
    study = read(log.replace("trap", "stake"), trap_grid={"rows": 4, "columns": 3, "spacing": 10})
    assert places(study) == PLACES
    assert len(study.traps) == 12


def test_a_stake_off_the_grid_is_refused(read):
    with pytest.raises(InputError, match=r"line 4, column 'trap': trap 'F9' is not in data.trap_grid"):
        read("id,occasion,trap / a,1,A1 / a,2,B2 / b,1,F9", trap_grid={"rows": 3, "columns": 3})


@pytest.mark.parametrize(
    ("files", "keys", "eastings"),
    [
        ({"t_q.txt": "A 50 0", "t_p.txt": "A 0 0"}, {}, {"p": 0, "q": 50}),
        ({"t_p.txt": "A 0 0", "t_q.txt": "A 50 0", "t_r.txt": "A 90 0"}, {}, {"p": 0, "q": 50, "r": 90}),
        ({"one.txt": "A 0 0", "two.txt": "A 50 0"}, {}, {"p": 0, "q": 50}),
        ({"one.txt": "A 0 0", "two.txt": "A 50 0"}, {"sessions": ["q", "p"]}, {"p": 50, "q": 0}),
    ],
)
def test_each_session_may_have_its_own_file_of_traps(read, tmp_path, files, keys, eastings):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    log = "Session,id,occasion,trap / q,b,1,A / p,a,1,A"
    study = read(log, traps=[tmp_path / name for name in files], **keys)
    assert dict(zip(study.labels, study.space.location[:, 0, 0], strict=True)) == eastings


def test_each_sessions_usage_may_be_headed_by_its_own_dates(read, tmp_path):
    (tmp_path / "t_p.csv").write_text("trap,x,y,2023-06-01,2023-06-02\nA,0,0,1,1\nB,9,0,0,1")
    (tmp_path / "t_q.csv").write_text("trap,x,y,2024-06-01,2024-06-02,2024-06-03\nA,0,0,1,0,1\nB,9,0,1,1,0")
    study = read("stratum,id,occasion,trap / p,a,1,A / q,b,3,A", traps=tmp_path / "t_*.csv")
    assert study.space.effort.tolist() == [[[1, 0], [1, 1], [0, 0]], [[1, 1], [0, 1], [1, 0]]]


def test_a_mistake_in_one_sessions_file_names_that_file(read, tmp_path):
    (tmp_path / "t_p.txt").write_text("A 0 0")
    (tmp_path / "t_q.txt").write_text("A 0 0\nB 9 0\nA 5 5")
    with pytest.raises(InputError, match=r"t_q.txt, line 3, column 'trap': 'A' is listed twice"):
        read("stratum,id,occasion,trap / p,a,1,A / q,b,1,A", traps=tmp_path / "t_*.txt")


def test_ordinary_moves_raise_no_doubt(spatial):
    assert not spatial(MOVERS, LINE, n_occasions=2).warnings


@settings(max_examples=25)
@given(st.sets(st.tuples(st.integers(0, 7), st.integers(0, 7)), min_size=35), st.floats(20, 900), st.randoms())
def test_a_mask_keeps_its_cells_through_rounding_shuffling_and_storage(tmp_path_factory, cells, side, random):
    middles = np.array([431_000.0, 9_800_000]) + side * np.array(random.sample(sorted(cells), len(cells)))
    tables = {
        "captures": pd.DataFrame({"id": ["a", "a"], "occasion": [1, 2], "trap": [1, 2]}),
        "traps": pd.DataFrame({"trap": [1, 2], "x": middles[:2, 0], "y": middles[:2, 1]}),
        "mask": pd.DataFrame(middles.round(1), columns=["x", "y"]),
    }
    study = read_study(load_config({"data": tables}).data)
    file = tmp_path_factory.mktemp("stored") / "study.npz"
    save_study(study, file)
    loaded = load_study(file)
    (habitat,) = loaded.space.habitats
    assert habitat.midpoints == pytest.approx(middles, abs=0.02 * side, rel=0)
    assert loaded.same_as(study, {})
    assert loaded.captures == study.captures


def read_stoats(captures, traps):
    folder = SHARED / "data/stoat"
    return read_study(load_config({"data": {"captures": folder / captures, "traps": folder / traps}}).data)


@needs_shared
def test_secrs_own_pair_of_files_is_the_stoat_study():
    own = read_stoats("stoatcapt.txt", "stoattrap.txt")
    table = read_stoats("detections.csv", "traps.csv")
    assert sorted(own._trails) == sorted(table._trails)
    assert np.array_equal(own.space.location, table.space.location)


@needs_shared
def test_the_ocelots_stray_detection_is_named():
    files = {"captures": "detections.csv", "traps": "traps.csv", "strata": "strata.csv"}
    with pytest.raises(
        InputError, match="line 84: animal '14' of stratum 'during' is caught in trap 'K' on occasion 5"
    ):
        read_study(load_config({"data": {role: SHARED / "data/ocelot" / name for role, name in files.items()}}).data)


def test_a_coordinate_may_also_name_the_strata(spatial):
    study = spatial("id,occasion,trap,x / a,1,A,0 / a,2,A,0 / b,1,B,20 / b,2,C,20", stratum="x")
    assert study.labels == ["0", "20"]
