"""Random studies survive every layout and way of saving."""

import tempfile
from pathlib import Path

import pytest
from generated import PLAIN, STYLES, save, studies, write
from helpers import shown
from hypothesis import assume, given, seed, settings
from hypothesis import strategies as st

from bugsda import InputError
from bugsda.config import load_config
from bugsda.data import format1, read_study
from bugsda.data.stored import load_study, save_study

# Each way in which `write` lays a study out, with the layout that it should be read as.
LAYOUTS = {name: name for name in ("wide", "history", "counts", "long", "removals", "mark", "secr")}
LAYOUTS |= {"flagged": "long", "dated": "long", "by pass": "removals", "by fish": "removals"}


def study_of(keys):
    return read_study(load_config({"data": keys}).data)


def assert_is_as_generated(study, layout, generated):
    assert study.layout == LAYOUTS[layout]
    assert sorted(shown(study)) == sorted(map(" ".join, generated.animals))
    assert dict(zip(study.labels, study.sampled.sum(axis=1), strict=True)) == generated.occasions
    if layout != "removals":  # where a row of zeros is kept, and holds no animal
        assert study.account.files["captures"].kept == len(set((study.records or study.animals).lines))


def assert_round_trip(folder, layout, generated, style):
    """Read it as written, with the guesses in the config, from a run folder's study.npz, and by format 1's reader."""
    keys = write(folder, layout, generated.occasions, generated.animals, style)
    study = study_of(keys)
    assert_is_as_generated(study, layout, generated)

    every_column = dict.fromkeys(study.animals.columns, "detection")
    assert study_of(study.account.settings | keys).same_as(study, every_column)

    save_study(study, folder / "study.npz")
    stored = load_study(folder / "study.npz")
    assert stored.same_as(study, every_column)
    assert stored.account.to_json() == study.account.to_json()

    format_1_could_read_it = layout == LAYOUTS[layout] and style["y"].startswith("y") and style["when"] == "{}"
    if format_1_could_read_it:
        assert format1.read_study(load_config({"data": keys | {"layout": layout}}).data).same_as(study, {})


@pytest.mark.parametrize("examples", [20, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_study_is_read_back_as_it_was_written(layout, examples):
    @seed(f"{layout} {examples}")  # or else every layout would get the same styles
    @settings(max_examples=examples)
    @given(studies(layout), STYLES)
    def check(generated, style):
        with tempfile.TemporaryDirectory() as folder:
            assert_round_trip(Path(folder), layout, generated, style)

    check()


@settings(max_examples=150)
@given(st.data(), st.sampled_from(list(LAYOUTS)))
def test_filter_and_exclude_share_out_the_strata(data, layout):
    occasions, animals = data.draw(studies(layout))
    chosen = animals[0].stratum
    assume(len({animal.stratum for animal in animals}) > 1)
    with tempfile.TemporaryDirectory() as folder:
        keys = write(Path(folder), layout, occasions, animals, PLAIN)
        rows = [[stratum, own, stratum == chosen] for stratum, own in occasions.items()]
        save(keys["strata"], [["stratum", "n_occasions", "half"], *rows], PLAIN)
        filtered = study_of(keys | {"filter": {"half": "True"}})
        excluded = study_of(keys | {"exclude": {"half": "True"}})
    assert filtered.labels == [chosen]
    assert excluded.labels == [stratum for stratum in occasions if stratum != chosen]
    found = [animal.rstrip(".") for animal in shown(filtered) + shown(excluded)]
    assert sorted(found) == sorted(" ".join(animal).rstrip(".") for animal in animals)


PIECES = [
    "101", "0.1", "000", "11", "1", "0", "-1", "2.5", "1e9", "nan",
    ";", ";\n", " ", "\n", "/*", "*/", "/", "x", "é", "\0", ",", "-", '"', "#", "Total",
]  # fmt: skip
SOUND = {
    "a.inp": "/* ok */ 101 1 0;\n011 0 2;\n",
    "wide.csv": "id,y1,y2,y3\n1,1,0,1\n2,0,1,1\n",
    "bare.txt": "101 f\n011 m\n",
    "log.csv": "tag,night,dead\na,N1,0\na,N2,1\nb,N2,0\n",
    "passes.csv": "stratum,pass,n\nA,1,5\nA,2,0\nB,1,2\n",
    "secr.txt": "# Session ID Occasion Trap\ns 1 1 A\ns 1 -2 B\n",
}


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=12), st.integers(0, 50), st.sampled_from(list(SOUND)))
def test_a_damaged_file_is_read_soundly_or_refused(pieces, at, name):
    sound = SOUND[name]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / name).write_text(sound[:at] + "".join(pieces) + sound[at:])
        try:
            study = study_of({"captures": Path(folder) / name})
        except InputError as error:
            assert name in str(error)
        else:
            assert set(study.y.ravel()) <= {-1, 0, 1}
            assert study.times_caught.min() >= 1
