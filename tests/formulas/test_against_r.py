"""Design matrices against R's own model.matrix."""

import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from bugsda.data import Table
from bugsda.errors import InputError
from bugsda.formulas.columns import logical_columns
from bugsda.formulas.design import Encoder
from bugsda.formulas.strata import encode_strata
from bugsda.formulas.syntax import parse_formula

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {name: rng.choice(levels, 200) for name, levels in {"f": list("abc"), "g": list("uv"), "h": list("pqr")}.items()}
    | {name: rng.choice(["TRUE", "FALSE"], 200) for name in "lm"}
    | {name: rng.uniform(1, 9, 200).round(3) for name in "xz"}
)
WRITTEN = """0 + l; l + l:x; f + g + f:x + g:x; (f + g + x)^2; (f + g + x + l)^3; (f + x)^5 - f; f/x; f/g/x; (f + g)/x;
    f/(x + z); 0 + f/x; 0 + x + l; 0 + I(x > 5) + l; (x > 5) * z; I(f == 'b'):x; I(l == TRUE) + I(m * 2); x:z + x:f;
    0 + x:z + x:f; 0 + f:g + f:h; scale(x, center = FALSE); scale(x, scale = FALSE); scale(x, 3); scale(x, F, 2);
    scale(x, center = 3, scale = TRUE):f; scale(x, scale = 2, 1); scale(l); relevel(factor(f), ref = 'c') * l"""


def random_formula(depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice([*DATA, "I(x > 4)"])
    operator = rng.choice(["+", "+", "+", ":", ":", "*", "/", "^"])
    left = random_formula(depth - 1)
    right = random_formula(depth - 1)
    return f"({left} + {right} + h + z)^2" if operator == "^" else f"({left} {operator} {right})"


FORMULAS = [text.strip() for text in WRITTEN.split(";")]
FORMULAS += [f"{rng.choice(['', '0 + '])}{random_formula(2)} + {random_formula(1)}" for _ in range(300)]


def design(text):
    formula = parse_formula(text, "formula")
    table = Table.of("data", dict(DATA.astype(str)))
    encoder = Encoder(formula, logical_columns(formula.names(), table))
    return encode_strata(encoder, table)


def matrices_from_r(folder):
    """Return R's design matrix for each of the formulas."""
    DATA.to_csv(folder / "data.csv", index=False)
    (folder / "formulas.txt").write_text("".join(f"~ {text}\n" for text in FORMULAS))
    script = """d <- read.csv("data.csv"); for (text in readLines("formulas.txt")) {
        write.table(model.matrix(as.formula(text), d), row.names = FALSE, col.names = FALSE); cat("\\n") }"""
    printed = subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True, text=True).stdout
    return [np.loadtxt(io.StringIO(block), ndmin=2) for block in printed.strip().split("\n\n")]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_columns_are_those_of_r(tmp_path):
    mixture = np.random.default_rng(1).normal(size=len(DATA))  # of the rows, which gives each column one number
    for text, theirs in zip(FORMULAS, matrices_from_r(tmp_path), strict=True):
        ours = design(text).X
        if ours.shape[1] < theirs.shape[1]:  # as in 0 + x + x:f, where R repeats a column for lm() to drop
            ranks = {np.linalg.matrix_rank(matrix) for matrix in (ours, theirs, np.hstack([ours, theirs]))}
            assert text.startswith("0 +") and len(ranks) == 1, text
        else:
            assert np.sort(mixture @ ours) == pytest.approx(np.sort(mixture @ theirs)), text


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("l * x + I(z > 3)", "Intercept l x I(z>3) l:x"),
        ("0 + l", "l=FALSE l=TRUE"),
        ("l + l:x", "Intercept l l=FALSE:x l=TRUE:x"),
        ("g/x", "Intercept g=v g=u:x g=v:x"),
        ("scale(x, FALSE)", "Intercept scale(x)"),
    ],
)
def test_a_column_is_named_for_its_variables_and_their_levels(text, names):
    assert design(text).names == names.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x/2", "write I(x/2)"),
        ("(x + z)^0.5", "write I((x+z)^0.5)"),
        ("scale(x, 1, 2, 3)", "takes only center= and scale="),
        ("scale(x, center = z)", "center= takes TRUE, FALSE or a number"),
    ],
)
def test_arithmetic_is_not_taken_for_terms(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        design(text)
