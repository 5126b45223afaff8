"""Random studies survive every layout and way of saving, and are padded correctly."""

import csv
import io
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from bugsda import InputError
from bugsda.bugs import make_plan
from bugsda.config import load_config
from bugsda.data import read_study
from bugsda.model.formula import parse_formula
from bugsda.tasks.job import checked_model

LABELS = ["A", "007", "7", "Öst fält", "b,2", "x;y"]


@st.composite
def studies(draw, layout):
    """Each stratum's occasions, and each animal's stratum and history."""
    K = draw(st.integers(2, 11))
    labels = draw(
        st.lists(st.sampled_from(LABELS[:3] if layout == "secr" else LABELS), min_size=1, max_size=4, unique=True)
    )
    occasions = {label: K if label == labels[0] else draw(st.integers(2, K)) for label in labels}
    animals = []
    for label in draw(st.lists(st.sampled_from(labels), min_size=2, max_size=10)):
        history = f"{draw(st.integers(1, 2 ** occasions[label] - 1)):0{occasions[label]}b}"
        if layout == "counts":
            history = "".join(sorted(history, reverse=True))
        elif layout == "removals":
            history = history[: history.index("1") + 1]
        elif draw(st.booleans()):
            history = history.rstrip("0")
        animals.append((label, history.ljust(K, ".")))
    return occasions, animals


STYLES = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "delimiter": st.sampled_from([",", ";", "\t", " ", "xlsx"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "na": st.sampled_from(["NA", ".", "-", ""]),
        "y": st.sampled_from(["y", "y.", "y_"]),
        **{flag: st.booleans() for flag in ("title", "blank rows", "spaces", "upper", "row names", "logical")},
    }
)
PLAIN = {"encoding": "utf-8", "delimiter": ",", "newline": "\n", "na": "NA", "y": "y"}


def save(path, rows, style):
    delimiter = style["delimiter"]
    na = style["na"] or "NA" * (delimiter == " ")
    rows = [[na if cell is None else str(cell) for cell in row] for row in rows]
    if style.get("upper"):
        rows[0] = [cell.upper() for cell in rows[0]]
    if style.get("row names"):
        rows = [[str(i or ""), *row] for i, row in enumerate(rows)]
        rows[0] = rows[0][delimiter == " " :]
    if style.get("spaces") and delimiter != " ":
        rows = [[f" {cell} " for cell in row] for row in rows]
    rows = [["Trapping"]] * style.get("title", 0) + [rows[0], *[[]] * style.get("blank rows", 0), *rows[1:]]
    if delimiter == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path.with_suffix(".xlsx"))
        return path.with_suffix(".xlsx")
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    path.write_bytes(text.getvalue().replace("\n", style["newline"]).encode(style["encoding"]))
    return path


def write(folder, layout, occasions, animals, style):
    K, labels = len(animals[0][1]), list(occasions)
    marks = {"0": "FALSE", "1": "TRUE", ".": None} if style.get("logical") else {"0": 0, "1": 1, ".": None}
    log = [
        (f"{i:03d}", label, k + 1, h[k + 1 : k + 2] == "." and k + 1 < occasions[label])
        for i, (label, h) in enumerate(animals)
        for k in range(K)
        if h[k] == "1"
    ]

    def removed(label, k):
        return sum(animal[0] == label and animal[1][k] == "1" for animal in animals) if k < occasions[label] else None

    tables = {
        "wide": [
            ["id", "stratum", *(f"{style['y']}{k + 1}" for k in range(K))],
            *([i, s, *map(marks.get, h)] for i, (s, h) in enumerate(animals)),
        ],
        "history": [["stratum", "ch"], *animals],
        "counts": [["stratum", "y"], *([s, h.count("1")] for s, h in animals)],
        "long": [["id", "stratum", "occasion", "dead"], *log],
        "removals": [
            ["stratum", *(f"pass{k + 1}" for k in range(K))],
            *([s, *(removed(s, k) for k in range(K))] for s in labels),
        ],
    }
    texts = {
        "mark": [f"/* {s} */ {h} {' '.join(str(int(s == g)) for g in labels)};" for s, h in animals],
        "secr": ["# Session ID Occasion Detector", *(f"{s} {tag} {-k if dead else k} A1" for tag, s, k, dead in log)],
    }
    data = {"strata": save(folder / "strata.csv", [["stratum", "n_occasions"], *occasions.items()], style)}
    data |= {"long": {"deaths": "dead"}, "mark": {"groups": labels}}.get(layout, {})
    if layout in tables:
        return data | {"captures": save(folder / "captures.csv", tables[layout], style)}
    (folder / "captures.txt").write_bytes(style["newline"].join(texts[layout]).encode(style["encoding"]))
    return data | {"captures": folder / "captures.txt"}


@settings(max_examples=500)
@given(st.data(), st.sampled_from(["wide", "history", "counts", "long", "removals", "mark", "secr"]), STYLES)
def test_round_trip(data, layout, style):
    occasions, animals = data.draw(studies(layout))
    with tempfile.TemporaryDirectory() as folder:
        study = read_study(load_config({"data": write(Path(folder), layout, occasions, animals, style)}).data)
    found = [(study.labels[s], "".join("01."[mark] for mark in y)) for s, y in zip(study.stratum, study.y, strict=True)]
    assert (study.layout, sorted(found)) == (layout, sorted(animals))
    assert dict(zip(study.labels, study.sampled.sum(axis=1), strict=True)) == occasions


PIECES = [
    "101",
    "0.1",
    "000",
    "11",
    "1",
    "0",
    "-1",
    "2.5",
    "1e9",
    "nan",
    ";",
    ";\n",
    " ",
    "\n",
    "/*",
    "*/",
    "/",
    "x",
    "é",
    "\0",
    ",",
    "-",
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=12), st.integers(0, 30), st.sampled_from(["a.inp", "a.csv"]))
def test_a_damaged_file_is_read_soundly_or_refused(pieces, at, name):
    sound = "/* ok */ 101 1 0;\n011 0 2;\n" if name == "a.inp" else "id,y1,y2,y3\n1,1,0,1\n2,0,1,1\n"
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / name).write_text(sound[:at] + "".join(pieces) + sound[at:])
        try:
            study = read_study(load_config({"data": {"captures": Path(folder) / name}}).data)
        except InputError as error:
            assert name in str(error)
        else:
            assert set(study.y.ravel()) <= {-1, 0, 1} and study.times_caught.min() >= 1


@settings(max_examples=500)
@given(
    st.lists(
        st.sampled_from([*"+-*:/^()|,=~10", "a", "b", "log(", "scale(", "offset(", "I(", "'x'", "ref="]), max_size=9
    )
)
def test_a_formula_is_parsed_or_refused(pieces):
    with suppress(InputError):
        formula = parse_formula(" ".join(pieces), "abundance.formula")
        assert set(formula.names()) <= {"a", "b", "ref"}


@settings(max_examples=40)
@given(studies("wide"), st.integers(1, 60), st.sampled_from(["augmented", "joint"]), st.integers(0, 99))
def test_padding_and_initial_values(study, room, form, seed):
    occasions, animals = study
    assume(any(history.count("1") > 1 for _, history in animals))
    n, S, M = len(animals), len(occasions), len(animals) + room
    with tempfile.TemporaryDirectory() as folder:
        config = {
            "data": write(Path(folder), "wide", occasions, animals, PLAIN),
            "augmentation": {"M": M, "form": form},
        }
        plan = make_plan(checked_model(load_config(config)))
    data, inits = plan.program.data, plan.inits(seed, 1)
    assert data["g"][:n].tolist() == [list(occasions).index(label) + 1 for label, _ in animals]
    assert len(data["g"]) == len(data["y"]) == M and not data["y"][n:].any()
    for node, values in {"g": range(1, S + 1 + (form == "joint")), "z": [0, 1]}.items():
        if node in data:
            assert np.isnan(data[node][n:]).all() and np.isnan(inits[node][:n]).all()
            assert np.isin(inits[node][n:], values).all()
    assert S * np.exp(inits["beta"][0]) < M
    assert inits["p"] != plan.inits(seed, 2)["p"]
