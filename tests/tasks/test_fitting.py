"""`fit` from end to end."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ANIMALS, CONFIGS, invoke, write_study

import bugsda
from bugsda.tasks.in_memory import fit_in_memory


@pytest.fixture(scope="module")
def doubtful(tmp_path_factory):
    """The folder of a fit whose occasions were guessed and whose two species were pooled, and what the fit said."""
    folder = tmp_path_factory.mktemp("doubtful")
    marks = {f"night{k + 1}": ANIMALS.ch.str[k] for k in range(4)}
    species = np.tile(["<b>", "x"], 8)
    animals = pd.DataFrame({"stratum": ANIMALS.stratum, **marks, "sex": ANIMALS.sex, "species": species})
    config = write_study(folder, animals, data={"exclude": {"sex": ""}}, output={"report": True}, mcmc={"draws": 100})
    return folder, invoke("fit", config, "--quiet").stderr


@pytest.fixture
def doubtful_config(doubtful, tmp_path):
    """The config of a copy of that fit."""
    folder, _ = doubtful
    return shutil.copytree(folder, tmp_path / "study") / "config.yaml"


def test_guesses_and_doubts_are_said_even_by_a_quiet_fit(doubtful):
    _, said = doubtful
    assert "Guess: captures.csv: columns 'night1'" in said
    assert "species are pooled" in said


def test_the_account_is_kept_in_run_json(doubtful):
    folder, _ = doubtful
    account = json.loads((folder / "run/run.json").read_text())["account"]["files"]["captures"]
    assert (account["rows"], account["kept"], account["left_out"]) == (16, 14, {"data.exclude on 'sex'": 2})
    assert account["columns"]["night4"] == {"role": "occasions", "chosen_by": "guess"}
    assert account["columns"]["sex"] == {"role": "exclude", "chosen_by": "config"}
    assert account["columns"]["species"] == {"role": "unused", "chosen_by": None}


def test_the_account_is_shown_in_the_report(doubtful):
    folder, _ = doubtful
    page = (folder / "run/report.html").read_text()
    assert "14 of 16 rows kept" in page
    assert "<td>species</td><td>unused</td>" in page
    assert "&lt;b&gt;" in page


def test_settling_a_doubt_keeps_the_draws_and_ends_the_warning(doubtful_config):
    said = invoke("fit", doubtful_config, "--set", "data.unused=species", "--set", "output.report=false").stderr
    assert "Reusing" in said
    assert "pooled" not in said + " ".join(bugsda.Run(doubtful_config.parent / "run").warnings)


def test_the_same_files_read_otherwise_are_another_job(doubtful_config):
    assert "read otherwise" in invoke("fit", doubtful_config, "--set", "data.filter.species=x", "--chain", 1).stderr


def test_auto_enlarges_an_m_that_is_too_small(tmp_path, monkeypatch):
    monkeypatch.setattr("bugsda.bugs.plan.choose_M", lambda *_: 18)
    run = bugsda.fit(write_study(tmp_path, augmentation={"M": "auto"}))
    assert run.record["M_too_small"][0] == 18
    assert run.M > 25
    assert run.reliable


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"augmentation": {"M": 17}}, "M = 17 is too small"),
        ({"mcmc": {"draws": 50}}, "ESS is below 400"),
        ({"mcmc": {"chains": 1}}, "R-hat cannot be computed"),
        ({"animals": ANIMALS[ANIMALS.ch.str.count("1") == 1], "augmentation": {"M": "auto"}}, "cannot bound N"),
    ],
)
def test_strict_exits_3_with_the_results_written(tmp_path, study, message):
    assert message in invoke("fit", write_study(tmp_path, **study), "--strict", exit_code=3).stderr
    assert message in " ".join(json.loads((tmp_path / "run/run.json").read_text())["warnings"])
    assert (tmp_path / "run/summary.csv").exists()


def test_draws_survive_a_failed_summary(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("bugsda.results.tables.parameter_table", lambda _: 1 / 0)
        bugsda.fit(write_study(tmp_path))
    assert "beta[Intercept]" in invoke("summary", tmp_path / "run").stdout


@pytest.mark.parametrize("name", ["voles", "sex", "group_size", "spatial"])
def test_examples_converge_near_their_truth(tmp_path, name):
    invoke("init", tmp_path, "--example", name)
    run = bugsda.fit(tmp_path / "config.yaml", out=tmp_path / "run", overrides=["output.report=false"])
    table = run.summary.set_index("parameter")
    assert run.reliable
    assert "simulated" in run.title
    assert all(abs(table["mean"][key] - value) < 3.5 * table["sd"][key] for key, value in run.config.truth.items())


@pytest.mark.slow
def test_a_slow_form_points_to_the_collapsed_one_once(tmp_path):
    endless = ["--set", "mcmc.draws=1e7", "--max-time", "9s"]
    said = invoke("fit", CONFIGS / "voles.yaml", "--out", tmp_path, *endless, exit_code=75).stderr
    assert said.count("--form collapsed") == 1


@pytest.mark.parametrize("form", ["augmented", "collapsed"])
def test_a_fit_in_memory_has_the_draws_of_fit_and_enlarges_m_alike(tmp_path, monkeypatch, form):
    monkeypatch.setattr("bugsda.bugs.plan.choose_M", lambda *_: 18)
    run = bugsda.fit(write_study(tmp_path, augmentation={"M": "auto", "form": form}, mcmc={"draws": 200, "thin": 2}))
    fitted = fit_in_memory(run.model, run.seed)
    assert fitted.M == run.M > 18
    assert all(np.array_equal(draws, run.draws.parameters[name]) for name, draws in fitted.posterior.parameters.items())


def test_each_input_is_read_once(tmp_path, monkeypatch):
    config = write_study(tmp_path, mcmc={"draws": 100})
    real_open = Path.open
    opened = Counter()

    def counting_open(path, *arguments, **options):
        opened[path] += 1
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", counting_open)
    bugsda.fit(config)
    assert [opened[tmp_path / name] for name in ("config.yaml", "captures.csv", "strata.csv")] == [1, 1, 1]
