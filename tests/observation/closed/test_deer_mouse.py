"""The paper's analysis, on the simulated stand-in."""

import subprocess
import sys

import pandas as pd
import pytest
from helpers import CONFIGS, ROOT, invoke

import bugsda
from bugsda.run.published import beside_published

FOLDER = CONFIGS / "deer_mouse"


def test_the_script_rebuilds_the_committed_files_to_the_published_design(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/make_deer_mouse.py", tmp_path], check=True)
    for name in ("simulated_captures.csv", "simulated_strata.csv"):
        assert (tmp_path / name).read_bytes() == (FOLDER / name).read_bytes()
    strata = pd.read_csv(FOLDER / "simulated_strata.csv", index_col=0)
    n = pd.read_csv(FOLDER / "simulated_captures.csv").stratum.value_counts().reindex(strata.index, fill_value=0)
    assert (len(n), n.sum(), n.min(), n.max(), strata.trt.sum(), (strata.n_occasions == 9).sum()) == (
        48,
        489,
        0,
        45,
        6,
        6,
    )


def test_table_1_the_fit_test_and_both_figures(tmp_path):
    runs = {
        family: bugsda.fit(
            CONFIGS / f"deer_mouse_{family}.yaml",
            form="collapsed",
            out=tmp_path / family,
            overrides=["output.report=false"],
        )
        for family in ("poisson", "dcm")
    }
    for run in runs.values():
        table, _ = beside_published(run, FOLDER / "table1.csv")
        assert len(table) == 11 and table.diff_in_sd.abs().max() < 0.5 and (table.sd_ratio - 1).abs().max() < 0.25
    assert runs["poisson"].bayesian_p < 0.01 and 0.35 < runs["dcm"].bayesian_p < 0.75
    assert "Try the DCM" in runs["poisson"].warnings[0] and runs["dcm"].warnings == []
    shown = invoke("summary", tmp_path / "dcm", "--against", FOLDER / "table1.csv").stdout
    assert "710.786" in shown and "695.064" not in shown and "simulated" in shown
    invoke("report", tmp_path / "poisson", tmp_path / "dcm")
    assert all(
        (tmp_path / f"poisson/figures/{name}.png").read_bytes()[:4] == b"\x89PNG"
        for name in ("figure1_both", "figure2")
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "dcm"])
@pytest.mark.parametrize("formula", ["trt + year + elevation", "factor(unit) + factor(year)", "stratum"])
def test_mixing_survives_awkward_covariates(tmp_path, family, formula):
    """Uncentred years, metres, many levels, and with `stratum` a level that caught nothing."""
    strata = pd.read_csv(FOLDER / "simulated_strata.csv")
    strata.assign(elevation=2100 + 37 * strata.unit).to_csv(tmp_path / "strata.csv", index=False)
    overrides = [
        f"data.strata={tmp_path / 'strata.csv'}",
        f"abundance.formula={formula}",
        "abundance.psi=",
        "output.report=false",
    ]
    assert bugsda.fit(
        CONFIGS / f"deer_mouse_{family}.yaml", form="collapsed", out=tmp_path / "run", overrides=overrides
    ).converged
