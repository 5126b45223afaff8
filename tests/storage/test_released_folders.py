"""Run folders that earlier releases wrote."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, invoke, refusal

import bugsda

FIXTURES = ROOT / "tests/fixtures"


def copy_of(name, tmp_path):
    return shutil.copytree(FIXTURES / name, tmp_path / "run")


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("format-*/*")), ids=lambda path: path.name)
def test_released_run_folders_open_and_extend(folder, tmp_path):
    copy = copy_of(folder, tmp_path)
    before = pd.read_csv(folder / "summary.csv")
    old = bugsda.Run(copy)
    assert old.summary["mean"].to_numpy() == pytest.approx(before["mean"])
    draws = old.posterior["alpha"].to_numpy()

    longer = bugsda.fit(copy / "config.yaml", overrides=["mcmc.draws=600"], quiet=True)
    assert np.array_equal(longer.posterior["alpha"][:, : draws.shape[1]], draws)
    assert (abs(longer.summary["mean"] - before["mean"]) < before["sd"]).all()
    assert not any("misread" in warning for warning in old.warnings)

    shutil.rmtree(copy / "inputs")  # which no run needs once it is in today's format
    assert bugsda.Run(copy).summary.equals(longer.summary)


@pytest.mark.parametrize(
    ("name", "then", "now"),
    [
        ("filter-makes-empty-strata", "4 strata", "reads 12 animals, 17 captures, 2 strata"),
        ("r-rownames-extra-occasion", "4 occasions", "1 stratum and 3 occasions"),
        ("untagged-code", "15 animals", "refuses them"),
        ("xlsx-error-cell", "106 animals", "refuses them"),
    ],
)
def test_a_misread_run_keeps_its_numbers_and_says_so(tmp_path, name, then, now):
    folder = FIXTURES / "misread-format-1" / name
    copy = copy_of(folder, tmp_path)
    for command in ("summary", "merge"):
        warning = next(line for line in invoke(command, copy).stderr.split("\n") if "misread" in line)
        assert then in warning
        assert now in warning
        for table in ("summary.csv", "abundance.csv"):
            assert pd.read_csv(copy / table)["mean"].tolist() == pytest.approx(pd.read_csv(folder / table)["mean"])
    assert "misread" in bugsda.predict(copy, pd.DataFrame({"stratum": ["new"]})).warnings[-1]


@pytest.mark.parametrize("name", ["untagged-code", "xlsx-error-cell"])
def test_a_misread_run_whose_files_are_refused_today_stays_where_it_is(tmp_path, name):
    copy = copy_of(f"misread-format-1/{name}", tmp_path)
    assert "line " in refusal("fit", copy / "config.yaml")
    assert not (tmp_path / "run.old-1").exists()


@pytest.mark.parametrize("name", ["filter-makes-empty-strata", "r-rownames-extra-occasion"])
def test_a_misread_run_is_moved_aside_and_fitted_anew(tmp_path, name):
    copy = copy_of(f"misread-format-1/{name}", tmp_path)
    assert "read otherwise" in invoke("fit", copy / "config.yaml").stderr
    assert "misread" in bugsda.Run(tmp_path / "run.old-1").warnings[0]
    assert not any("misread" in warning for warning in bugsda.Run(copy).warnings)


def test_a_run_whose_formula_was_not_coded_as_in_r_keeps_its_numbers_and_says_so(tmp_path):
    copy = copy_of("misread-format-1/logical-as-number", tmp_path)
    before = pd.read_csv(copy / "summary.csv")
    assert "otherwise than R does" in invoke("merge", copy).stderr
    assert pd.read_csv(copy / "summary.csv")["mean"].tolist() == pytest.approx(before["mean"])


def test_a_run_whose_formula_was_not_coded_as_in_r_is_moved_aside_and_fitted_anew(tmp_path):
    copy = copy_of("misread-format-1/logical-as-number", tmp_path)
    assert "run.old-1" in invoke("fit", copy / "config.yaml").stderr
    assert bugsda.Run(copy).summary.parameter[:2].tolist() == ["beta[grazed=FALSE]", "beta[grazed=TRUE]"]


@pytest.mark.parametrize("name", ["classes-collapsed", "classes-joint", "sparse-dcm"])
def test_a_new_chain_starts_under_the_program_of_an_earlier_release(tmp_path, name):
    copy = copy_of(f"programs-format-1/{name}", tmp_path)
    code = (copy / "model.bug").read_text()
    before = bugsda.Run(copy).posterior["N"].to_numpy()
    longer = bugsda.fit(copy / "config.yaml", overrides=["mcmc.chains=2"], quiet=True)
    assert (copy / "model.bug").read_text() == code != bugsda.render(copy / "config.yaml")
    assert np.array_equal(longer.posterior["N"][:1], before)
    assert longer.posterior.sizes["chain"] == 2


def test_a_new_chain_starts_and_saves_a_node_under_the_name_that_its_program_has(tmp_path):
    copy = copy_of("programs-format-2/unknown-sex", tmp_path)
    longer = bugsda.fit(copy / "config.yaml", overrides=["mcmc.chains=2"], quiet=True)
    released, new = (next(longer.folder.store(chain).chunks()).state for chain in (1, 2))
    assert released.keys() == new.keys()
    assert "profile" in new
