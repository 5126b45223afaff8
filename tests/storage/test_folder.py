"""The run folder and its files."""

import json
import os
import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import ANIMALS, STRATA, invoke, refusal, spawn, write_study

import bugsda

COLUMNS = [
    "mean",
    "sd",
    "q2.5",
    "q25",
    "q50",
    "q75",
    "q97.5",
    "rhat",
    "rhat_classic",
    "ess_bulk",
    "ess_tail",
    "mcse_mean",
]
HOSTILE = ["=cmd|x", "<script>$a_b$", "50% & {c}", "D"]
UNSEEDED = {"seed": None, "draws": 100}


class Command(NamedTuple):
    """What a command left: its run folder, its home folder and its output."""

    run: Path
    home: Path
    stdout: str
    stderr: str


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """A fit with awkward names, in a process of its own with an empty home folder. Its inputs are then deleted."""
    top = tmp_path_factory.mktemp("finished")
    names = dict(zip("ABCD", HOSTILE, strict=True))
    strata = STRATA.assign(stratum=HOSTILE, site=["<b>_1", "<b>_1", "a|&%", "a|&%"])
    abundance = {"formula": "site + offset(log(area))", "totals": ["site", {"weight": "area"}]}
    animals = ANIMALS.replace({"stratum": names})
    config = write_study(top / "in", animals, strata, abundance=abundance, output={"report": True})
    home = top / "home"
    home.mkdir()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG", "MPL"))}
    process = spawn("fit", config, "--out", top / "run", "--strict", cwd=home, env=environment | {"HOME": str(home)})
    stdout, stderr = process.communicate()
    assert process.returncode == 0, stderr
    shutil.rmtree(top / "in")
    return Command(top / "run", home, stdout, stderr)


@pytest.fixture
def finished(command):
    return command.run


def test_a_log_gets_plain_progress_on_stderr_and_the_table_on_stdout(command):
    assert "\x1b" not in command.stdout + command.stderr
    assert "Sampling" in command.stderr
    assert "beta[Intercept]" in command.stdout


def test_a_fit_writes_nothing_in_the_home_folder(command):
    assert list(command.home.iterdir()) == []


def test_the_tables_have_the_released_columns(finished):
    assert list(pd.read_csv(finished / "summary.csv")) == ["parameter", *COLUMNS]
    assert list(pd.read_csv(finished / "abundance.csv"))[:15] == ["stratum", "n", *COLUMNS, "pi"]


def test_density_is_abundance_over_the_offset(finished):
    abundance = pd.read_csv(finished / "abundance.csv")
    assert abundance.density.to_numpy() == pytest.approx(abundance["mean"] / STRATA.area)


def test_run_json_has_the_released_keys(finished):
    record = json.loads((finished / "run.json").read_text())
    of_job = {"format_version", "versions", "seed", "M", "input_hashes"}
    of_outcome = {"timings", "converged", "warnings", "bayesian_p"}
    assert of_job | of_outcome <= set(record)


def test_arviz_opens_the_draws_and_agrees(finished):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

    draws = arviz.from_netcdf(finished / "posterior.nc")
    ours = pd.read_csv(finished / "summary.csv", index_col=0)
    assert draws.posterior["N_stratum"].stratum.to_numpy().tolist() == HOSTILE
    assert float(arviz.rhat(draws, var_names=["p"])["p"]) == pytest.approx(ours.rhat["p"])
    intercept = draws.posterior["beta"].sel(beta_term="Intercept")
    assert float(intercept.mean()) == pytest.approx(ours["mean"]["beta[Intercept]"])


def test_totals_are_summed_within_draws(finished):
    N = bugsda.Run(finished).posterior["N_stratum"].to_numpy().reshape(-1, 4)
    totals = pd.read_csv(finished / "totals.csv")
    sums = [N[:, :2].sum(axis=1), N[:, 2:].sum(axis=1), N @ STRATA.area.to_numpy()]
    assert totals[["mean", "sd"]].to_numpy() == pytest.approx(np.array([(x.mean(), x.std(ddof=1)) for x in sums]))


def test_the_report_needs_no_network(finished):
    before_figures, _, _ = (finished / "report.html").read_text().replace("base64", "").partition("<img")
    assert "http" not in before_figures


def test_users_text_stays_text(finished):
    page = (finished / "report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert r"a\textbar{}\&\%" in (finished / "summary.tex").read_text()
    assert r"a\|\&%" in (finished / "summary.md").read_text()
    assert "\n'=cmd|x," in (finished / "abundance.csv").read_text()


def test_the_folder_stands_alone(finished, tmp_path):
    left_behind = shutil.ignore_patterns("chains", "inputs", "summary.*", "report.html")
    moved = shutil.copytree(finished, tmp_path / "run", ignore=left_behind)
    invoke("summary", moved)
    invoke("report", moved)
    for name in ("summary.csv", "summary.tex", "report.html"):
        assert (moved / name).read_bytes() == (finished / name).read_bytes()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("posterior.nc", "bugsda merge"),
        ("run.json", "damaged"),
        ("inputs/captures.csv", "not the data"),
        ("study.npz", "study.npz is missing or damaged"),
    ],
)
def test_damage_is_named(finished, tmp_path, name, message):
    file = shutil.copytree(finished, tmp_path / "run") / name
    file.write_bytes(file.read_bytes()[:60])
    assert message in refusal("summary", tmp_path / "run")


def test_no_later_reader_alters_a_run(finished, monkeypatch):
    monkeypatch.setattr("bugsda.data.read.open_files", None)
    assert bugsda.Run(finished).abundance.n.tolist() == pd.read_csv(finished / "abundance.csv").n.tolist()


@pytest.fixture(scope="module")
def unseeded_study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unseeded")
    bugsda.fit(write_study(folder, mcmc=UNSEEDED))
    (folder / "run/notes.txt").write_text("mine")
    return folder


@pytest.fixture
def unseeded(unseeded_study, tmp_path):
    """A config without a seed. Its finished run is in run/ beside it, with a file of the user's own."""
    shutil.copytree(unseeded_study, tmp_path, dirs_exist_ok=True)
    return tmp_path / "config.yaml"


def test_the_same_job_is_reused(unseeded):
    assert "Reusing" in invoke("fit", unseeded).stderr


def test_another_job_moves_the_run_aside_and_leaves_other_files(unseeded, tmp_path):
    seed = bugsda.Run(tmp_path / "run").seed
    write_study(tmp_path, ANIMALS[1:], mcmc=UNSEEDED)
    assert "run.old-1" in invoke("fit", unseeded, "--quiet").stderr
    aside = bugsda.Run(tmp_path / "run.old-1")
    assert aside.seed == seed
    assert aside.abundance.n.sum() == 16
    assert (tmp_path / "run/notes.txt").exists()


def test_overwrite_deletes_the_run_and_leaves_other_files(unseeded, tmp_path):
    invoke("fit", unseeded, "--overwrite", "--set", "priors.p=beta(2, 2)")
    assert not list(tmp_path.glob("run.old-*"))
    assert (tmp_path / "run/notes.txt").exists()


def test_a_folder_that_bugsda_did_not_make_is_never_overwritten(unseeded, tmp_path):
    assert "bugsda did not make it" in refusal("fit", unseeded, "--out", tmp_path, "--overwrite")


def test_an_edit_to_the_folders_own_config_never_relabels_its_draws(tmp_path):
    first = bugsda.fit(write_study(tmp_path, abundance={"formula": "x"}, mcmc={"draws": 100}))
    own = first.path / "config.yaml"
    own.write_text(own.read_text().replace("formula: x", "formula: area"))
    assert bugsda.Run(first.path).summary.equals(first.summary)
    assert "run.old-1" in invoke("fit", own).stderr
    assert bugsda.Run(tmp_path / "run.old-1").summary.equals(first.summary)
    assert "beta[area]" in bugsda.Run(first.path).summary.parameter.tolist()
