"""Generated studies, written in every layout and style."""

import csv
import datetime
import io
from dataclasses import dataclass
from typing import NamedTuple

import openpyxl
from hypothesis import strategies as st

LABELS = ["A", "007", "7", "Öst fält", "b,2", "x;y"]


class Animal(NamedTuple):
    """An animal's stratum, and its history, which has a point wherever it was not at risk."""

    stratum: str
    history: str


class Generated(NamedTuple):
    """A study as it should be read."""

    occasions: dict[str, int]  # the number in each stratum
    animals: list[Animal]


@st.composite
def histories(draw, layout, occasions):
    """Draw a history that the layout can hold. It is short if the animal was removed."""
    history = f"{draw(st.integers(1, 2**occasions - 1)):0{occasions}b}"
    if layout == "counts":
        return "".join(sorted(history, reverse=True))
    if layout in ("removals", "by pass", "by fish"):
        return history[: history.index("1") + 1]
    died_at_last_capture = draw(st.booleans())
    return history.rstrip("0") if died_at_last_capture else history


@st.composite
def studies(draw, layout):
    """Draw a study that the layout can hold."""
    K = draw(st.integers(2, 11))
    possible_labels = LABELS[:3] if layout == "secr" else LABELS
    labels = draw(st.lists(st.sampled_from(possible_labels), min_size=1, max_size=4, unique=True))
    occasions = {label: K if label == labels[0] else draw(st.integers(2, K)) for label in labels}
    animals = []
    for label in draw(st.lists(st.sampled_from(labels), min_size=2, max_size=10)):
        history = draw(histories(layout, occasions[label]))
        animals.append(Animal(label, history.ljust(K, ".")))
    return Generated(occasions, animals)


STYLES = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "delimiter": st.sampled_from([",", ";", "\t", " ", "xlsx"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "na": st.sampled_from(["NA", ".", "-", ""]),
        "y": st.sampled_from(["y", "y.", "y_", "Night ", "occ", ""]),
        "when": st.sampled_from(["{}", "Night {}", "{}.0"]),
        **{flag: st.booleans() for flag in ("title", "blank rows", "spaces", "upper", "row names", "logical")},
    }
)
PLAIN = {"encoding": "utf-8", "delimiter": ",", "newline": "\n", "na": "NA", "y": "y", "when": "{}"}


def with_row_names(rows, style):
    """Return the rows numbered as R does it, which between spaces leaves out their heading."""
    header, *body = rows
    if style["delimiter"] != " ":
        header = ["", *header]
    return [header, *([str(number), *row] for number, row in enumerate(body, 1))]


def as_text(rows, style):
    """Return the cells as text, with None as the style's NA. An empty cell would be lost between spaces."""
    na = "NA" if style["delimiter"] == " " and not style["na"] else style["na"]
    return [[na if cell is None else str(cell) for cell in row] for row in rows]


def styled_rows(rows, style):
    rows = as_text(rows, style)
    if style.get("upper"):
        rows[0] = [heading.upper() for heading in rows[0]]
    if style.get("row names"):
        rows = with_row_names(rows, style)
    if style.get("spaces") and style["delimiter"] != " ":
        rows = [[f" {cell} " for cell in row] for row in rows]
    if style.get("blank rows"):
        rows.insert(1, [])
    if style.get("title"):
        rows.insert(0, ["Trapping"])
    return rows


def save(path, rows, style):
    """Save a header and rows in this style. Return the path, whose suffix is .xlsx for a workbook."""
    rows = styled_rows(rows, style)
    if style["delimiter"] == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path.with_suffix(".xlsx"))
        return path.with_suffix(".xlsx")
    text = io.StringIO()
    csv.writer(text, delimiter=style["delimiter"], lineterminator="\n").writerows(rows)
    path.write_bytes(text.getvalue().replace("\n", style["newline"]).encode(style["encoding"]))
    return path


class Capture(NamedTuple):
    """One row of a log."""

    tag: str
    stratum: str
    occasion: int  # from 1
    dead: bool


@dataclass
class Writer:
    """A study in each layout. A method that is named for a layout returns its rows, or for a program its lines."""

    occasions: dict[str, int]
    animals: list[Animal]
    style: dict

    @property
    def all_occasions(self):
        """The numbers from 1 of the longest stratum's occasions."""
        return range(1, max(self.occasions.values()) + 1)

    def captures(self):
        for number, (stratum, history) in enumerate(self.animals):
            for k, mark in enumerate(history, 1):
                if mark == "1":
                    dead = k < self.occasions[stratum] and history[k] == "."
                    yield Capture(f"{number:03d}", stratum, k, dead)

    def cell(self, mark):
        """Return one occasion of a history as a cell."""
        if self.style.get("logical"):
            return {"0": "FALSE", "1": "TRUE", ".": None}[mark]
        return {"0": 0, "1": 1, ".": None}[mark]

    def when(self, k):
        return self.style["when"].format(k)

    def date(self, k):
        """Return an occasion's cells by heading: a date, a serial, or three parts, as the number of animals decides."""
        day = datetime.date(2023, 12, 27) + datetime.timedelta(2 * k)
        serial = (day - datetime.date(1899, 12, 30)).days
        ways = [{"date": day}, {"date": serial}, {"day": day.day, "month": day.month, "year": day.year}]
        return ways[len(self.animals) % 3]

    def removed(self, stratum, k):
        """Return the number of animals taken on a pass, or None if the stratum had no such pass."""
        if k > self.occasions[stratum]:
            return None
        return sum(animal.stratum == stratum and animal.history[k - 1] == "1" for animal in self.animals)

    def nights(self):
        """Return a dated table of occasions, which has no effort on those that a stratum lacks, nor on one more."""
        rows = [["stratum", *self.date(1), "effort"]]
        for stratum, own in self.occasions.items():
            for k in range(1, len(self.all_occasions) + 2):
                rows.append([stratum, *self.date(k).values(), int(k <= own)])
        return rows

    def wide(self):
        header = ["id", "stratum", *(f"{self.style['y']}{k}" for k in self.all_occasions)]
        rows = [[number, stratum, *map(self.cell, history)] for number, (stratum, history) in enumerate(self.animals)]
        return [header, *rows]

    def history(self):
        return [["stratum", "ch"], *self.animals]

    def counts(self):
        return [["stratum", "y"], *([stratum, history.count("1")] for stratum, history in self.animals)]

    def long(self):
        rows = [[tag, stratum, self.when(k), dead] for tag, stratum, k, dead in self.captures()]
        return [["id", "stratum", "occasion", "dead"], *rows]

    def flagged(self):
        rows = [["id", "stratum", "occasion", "caught"]]
        for number, (stratum, history) in enumerate(self.animals):
            rows += [[f"a{number}", stratum, self.when(k), self.cell(mark)] for k, mark in enumerate(history, 1)]
        return rows

    def dated(self):
        rows = [["tag", "stratum", *self.date(1), "fate"]]
        for tag, stratum, k, dead in self.captures():
            rows.append([tag, stratum, *self.date(k).values(), "dead" if dead else "released"])
        return rows

    def by_pass(self):
        rows = [["stratum", "pass", "count"]]
        for stratum, own in self.occasions.items():
            rows += [[stratum, self.when(k), self.removed(stratum, k)] for k in range(1, own + 1)]
        return rows

    def by_fish(self):
        return [["stratum", "pass"], *([capture.stratum, self.when(capture.occasion)] for capture in self.captures())]

    def removals(self):
        header = ["stratum", *(f"pass{k}" for k in self.all_occasions)]
        rows = [[stratum, *(self.removed(stratum, k) for k in self.all_occasions)] for stratum in self.occasions]
        return [header, *rows]

    def mark(self):
        lines = []
        for stratum, history in self.animals:
            frequencies = " ".join(str(int(group == stratum)) for group in self.occasions)
            lines.append(f"/* {stratum} */ {history} {frequencies};")
        return lines

    def secr(self):
        lines = [f"{stratum} {tag} {-k if dead else k} A1" for tag, stratum, k, dead in self.captures()]
        return ["# Session ID Occasion Detector", *lines]


def write(folder, layout, occasions, animals, style):
    """Write the study's files in this layout and style. Return the data keys that read them."""
    writer = Writer(occasions, animals, style)
    data = {"strata": save(folder / "strata.csv", [["stratum", "n_occasions"], *occasions.items()], style)}
    if layout == "long":
        data["deaths"] = "dead"
    elif layout == "flagged":
        data["caught"] = "caught"
    elif layout == "mark":
        data["groups"] = list(occasions)
    elif layout == "dated":
        data["occasions"] = save(folder / "nights.csv", writer.nights(), style)
        data["effort"] = "effort"
        data["deaths"] = {"fate": "dead"}
    captures = getattr(writer, layout.replace(" ", "_"))()
    if layout in ("mark", "secr"):
        data["captures"] = folder / "captures.txt"
        data["captures"].write_bytes(style["newline"].join(captures).encode(style["encoding"]))
    else:
        data["captures"] = save(folder / "captures.csv", captures, style)
    return data
