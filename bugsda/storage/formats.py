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
_LATEX_ESCAPES = str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        **{sign: "\\" + sign for sign in "&%$#_{}"},
    }
)
# Markdown's signs, the bracket that would make a link, and an underscore that starts a word.
_MARKDOWN_SIGNS = re.compile(r"([\\`*|<>&~$]|(?<=\])\(|(?<!\w)_)")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _inert(cell: Any) -> Any:
    """Return the cell, with an apostrophe before it if a spreadsheet would otherwise run it as a formula."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and math.isnan(to_number(cell)):
        return "'" + cell
    return cell


def to_csv(table: pd.DataFrame) -> str:
    safe = table.map(_inert).rename(columns=_inert)
    return str(safe.to_csv(index=False, float_format="%.10g", lineterminator="\n"))


def _shown(column: str, value: Any) -> str:
    """Return one cell as text. A number has three decimals, unless its column or its size calls for another form."""
    if not isinstance(value, float):
        return printable(str(value))
    if math.isnan(value):
        return "NA"
    if column.startswith("density") and 0.001 <= abs(value) < 0.1:
        return f"{value:#.3g}"
    if column.startswith("ess") and math.isfinite(value):
        return f"{value:.0f}"
    if 0 < abs(value) < 0.001 or abs(value) >= 1e9:
        return f"{value:.2e}"
    return f"{value:.3f}"


def cells(table: pd.DataFrame) -> list[list[str]]:
    """Return the table's cells as people read them, row by row."""
    return [list(map(_shown, table.columns, row)) for row in table.itertuples(index=False)]


def _aligned(table: pd.DataFrame, rows: list[list[str]]) -> list[list[str]]:
    """Return the table's heading and these rows, padded to one width in each column. Numbers go to the right."""
    rows = [[printable(column) for column in table.columns], *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.rjust if pd.api.types.is_numeric_dtype(kind) else str.ljust for kind in table.dtypes]
    return [[pad(cell, width) for cell, width, pad in zip(row, widths, pads, strict=True)] for row in rows]


def to_text(table: pd.DataFrame) -> str:
    """Return the table for a terminal. It is never wrapped or cut to the width: a shortened number would mislead."""
    lines = ["  ".join(row).rstrip() for row in _aligned(table, cells(table))]
    head, *rows = lines
    rule = "-" * max(map(len, lines))
    return "\n".join([head, rule, *rows])


def as_table_1(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the summary with the columns of the paper's Table 1."""
    return summary[list(TABLE_1)].rename(columns=TABLE_1)


def to_markdown(table: pd.DataFrame) -> str:
    escaped = [[_MARKDOWN_SIGNS.sub(r"\\\1", cell) for cell in row] for row in cells(table)]
    head, *rows = _aligned(table, escaped)
    to_left = "-" * len(head[0])
    to_right = [":".rjust(len(heading), "-") for heading in head[1:]]
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, [to_left, *to_right], *rows])


def _latex_row(row: list[str]) -> list[str]:
    """Return the cells escaped, with negative numbers set as mathematics for the sake of their minus sign."""
    name, *numbers = (cell.translate(_LATEX_ESCAPES) for cell in row)
    return [name, *(f"${number}$" if number.startswith("-") else number for number in numbers)]


def to_latex(table: pd.DataFrame, title: str) -> str:
    head = [column.translate(_LATEX_ESCAPES) for column in table.columns]
    rows = [_latex_row(row) for row in cells(table)]
    return render_template("summary.tex.j2", title=title, head=head, rows=rows)
