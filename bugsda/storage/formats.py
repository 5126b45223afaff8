"""Tables as CSV, Markdown, LaTeX and terminal text. Users' text stays text in each."""

import math
import re
from typing import Any

import pandas as pd

from bugsda.data.table import to_number
from bugsda.resources import render_template
from bugsda.text import printable

TABLE_1 = {
    "parameter": "parameter",
    "mean": "mean",
    "sd": "sd",
    "q2.5": "2.5%",
    "q50": "50%",
    "q97.5": "97.5%",
    "rhat": "Rhat",
}
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", **{sign: "\\" + sign for sign in "&%$#_{}"},
}  # fmt: skip


def _inert(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + cell if risky and math.isnan(to_number(cell)) else cell


def to_csv(table: pd.DataFrame) -> str:
    safe = table.map(_inert).rename(columns=_inert)
    return str(safe.to_csv(index=False, float_format="%.10g", lineterminator="\n"))


def number(value: float) -> str:
    if math.isnan(value):
        return "NA"
    return f"{value:.2e}" if 0 < abs(value) < 0.001 or abs(value) >= 1e9 else f"{value:.3f}"


def cells(table: pd.DataFrame) -> list[list[str]]:
    """The table's cells as people read them."""

    def shown(column: str, value: Any) -> str:
        if isinstance(value, float) and column.startswith("density") and 0.001 <= abs(value) < 0.1:
            return f"{value:#.3g}"
        if isinstance(value, float):
            return f"{value:.0f}" if column.startswith("ess") and math.isfinite(value) else number(value)
        return printable(str(value))

    return [[shown(*pair) for pair in zip(table.columns, row, strict=True)] for row in table.itertuples(index=False)]


def _aligned(table: pd.DataFrame, rows: list[list[str]]) -> list[list[str]]:
    rows = [[printable(column) for column in table.columns], *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.rjust if pd.api.types.is_numeric_dtype(kind) else str.ljust for kind in table.dtypes]
    return [[pad(cell, width) for cell, width, pad in zip(row, widths, pads, strict=True)] for row in rows]


def to_text(table: pd.DataFrame) -> str:
    """Never wrapped or cut to the terminal's width: a shortened number would mislead."""
    head, *rows = ("  ".join(row).rstrip() for row in _aligned(table, cells(table)))
    return "\n".join([head, "-" * max(map(len, [head, *rows])), *rows])


def as_table_1(summary: pd.DataFrame) -> pd.DataFrame:
    return summary[list(TABLE_1)].rename(columns=TABLE_1)


def to_markdown(table: pd.DataFrame) -> str:
    escaped = [[re.sub(r"([\\`*|<>&~$]|(?<=\])\(|(?<!\w)_)", r"\\\1", cell) for cell in row] for row in cells(table)]
    head, *rows = _aligned(table, escaped)
    rule = ["-" * len(head[0]), *("-" * (len(cell) - 1) + ":" for cell in head[1:])]
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, rule, *rows])


def to_latex(table: pd.DataFrame, title: str) -> str:
    head, *rows = (
        [cell.translate(str.maketrans(_LATEX)) for cell in row] for row in [list(table.columns), *cells(table)]
    )
    rows = [[row[0], *(f"${cell}$" if cell.startswith("-") else cell for cell in row[1:])] for row in rows]
    return render_template("summary.tex.j2", title=title, head=head, rows=rows)
