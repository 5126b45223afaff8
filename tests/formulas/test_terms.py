"""Formulas: what is parsed, and the columns that it gives."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from helpers import ANIMALS, write_study
from hypothesis import given, settings
from hypothesis import strategies as st

from bugsda import InputError
from bugsda.config import load_config
from bugsda.formulas.syntax import parse_formula
from bugsda.tasks.job import checked_model

GRID = pd.DataFrame(
    {
        "stratum": list("ABCDEFGH"),
        "f": list("aabbaabb"),
        "year": [9, 10, 9, 10, 9, 10, 9, 10],
        "x": [1, 2, 4, 8, 3, 7, 5, 2],
    }
)
B = (GRID.f == "b").astype(int)
TEN = (GRID.year == 10).astype(int)
X = GRID.x


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~ f * factor(year)", {"Intercept": 1, "f=b": B, "year=10": TEN, "f=b:year=10": B * TEN}),
        ("f:x", {"Intercept": 1, "f=a:x": (1 - B) * X, "f=b:x": B * X}),
        ("x:f + x", {"Intercept": 1, "x": X, "x:f=b": B * X}),
        ("f + factor(year) - 1", {"f=a": 1 - B, "f=b": B, "year=10": TEN}),
        ("(f + x) * year - f:year - year", {"Intercept": 1, "f=b": B, "x": X, "x:year": X * GRID.year}),
        ("factor(year, ref=10) + I(-x^2 + 1)", {"Intercept": 1, "year=9": 1 - TEN, "I(-x^2+1)": 1 - X**2}),
        ("I(f == 'b') + I(x > 3)", {"Intercept": 1, "I(f==b)": B, "I(x>3)": X > 3}),
    ],
)
def test_design_matrices_are_those_of_r(tmp_path, formula, columns):
    config = write_study(tmp_path, ANIMALS, GRID, abundance={"formula": formula})
    abundance = checked_model(load_config(config)).abundance
    assert abundance.names == list(columns)
    assert np.array_equal(abundance.X, pd.DataFrame(columns).to_numpy(float))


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
