"""`fit` from end to end."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ANIMALS, CONFIGS, invoke, write_study

import bugsda
from bugsda.tasks.in_memory import fit_in_memory


def test_the_account_is_said_and_kept_and_settling_a_doubt_keeps_the_draws(tmp_path):
    marks = {f"night{k + 1}": ANIMALS.ch.str[k] for k in range(4)}
    animals = pd.DataFrame({"stratum": ANIMALS.stratum, **marks, "sex": ANIMALS.sex, "species": ["<b>", "x"] * 8})
    config = write_study(tmp_path, animals, data={"exclude": {"sex": ""}}, output={"report": True}, mcmc={"draws": 100})
    said = invoke("fit", config, "--quiet").stderr
    assert "Guess: captures.csv: columns 'night1'" in said and "species are pooled" in said
    account = json.loads((tmp_path / "run/run.json").read_text())["account"]["files"]["captures"]
    assert (account["rows"], account["kept"], account["left_out"]) == (16, 14, {"data.exclude on 'sex'": 2})
    assert account["columns"]["night4"] == {"role": "occasions", "chosen_by": "guess"}
    assert account["columns"]["sex"] == {"role": "exclude", "chosen_by": "config"}
    assert account["columns"]["species"] == {"role": "unused", "chosen_by": None}
    page = (tmp_path / "run/report.html").read_text()
    assert "14 of 16 rows kept" in page and "<td>species</td><td>unused</td>" in page and "&lt;b&gt;" in page
    said = invoke("fit", config, "--set", "data.unused=species", "--set", "output.report=false").stderr
    assert "Reusing" in said and "pooled" not in said + " ".join(bugsda.Run(tmp_path / "run").warnings)
    assert "read otherwise" in invoke("fit", config, "--set", "data.filter.species=x", "--chain", 1).stderr


def test_auto_enlarges_an_m_that_is_too_small(tmp_path, monkeypatch):
    monkeypatch.setattr("bugsda.bugs.plan.choose_M", lambda *_: 18)
    run = bugsda.fit(write_study(tmp_path, augmentation={"M": "auto"}))
    assert run.record["M_too_small"][0] == 18 and run.M > 25 and run.reliable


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
    assert run.reliable and "simulated" in run.title
    assert all(abs(table["mean"][key] - value) < 3.5 * table["sd"][key] for key, value in run.config.truth.items())


@pytest.mark.slow
def test_a_slow_form_points_to_the_collapsed_one_once(tmp_path):
    said = invoke(
        "fit", CONFIGS / "voles.yaml", "--out", tmp_path, "--set", "mcmc.draws=1e7", "--max-time", "9s", exit_code=75
    ).stderr
    assert said.count("--form collapsed") == 1


@pytest.mark.parametrize("form", ["augmented", "collapsed"])
def test_a_fit_in_memory_has_the_draws_of_fit_and_enlarges_m_alike(tmp_path, monkeypatch, form):
    monkeypatch.setattr("bugsda.bugs.plan.choose_M", lambda *_: 18)
    run = bugsda.fit(write_study(tmp_path, augmentation={"M": "auto", "form": form}, mcmc={"draws": 200, "thin": 2}))
    fitted = fit_in_memory(run.model, run.seed)
    assert fitted.M == run.M > 18
    assert all(np.array_equal(draws, run.draws.parameters[name]) for name, draws in fitted.posterior.parameters.items())


def test_each_input_is_read_once(tmp_path, monkeypatch):
    config, real, opened = write_study(tmp_path, mcmc={"draws": 100}), Path.open, Counter()
    monkeypatch.setattr(Path, "open", lambda path, *a, **k: opened.update([path]) or real(path, *a, **k))
    bugsda.fit(config)
    assert [opened[tmp_path / name] for name in ("config.yaml", "captures.csv", "strata.csv")] == [1, 1, 1]
