"""Simulated spatial and open studies whose files a release misread or refused. expected.csv has the right readings."""

import re
import shutil
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, invoke

import bugsda
from bugsda import InputError
from bugsda.config import load_config
from bugsda.tasks.job import checked_model

STUDIES = ROOT / "tests/fixtures/studies"
EXPECTED = pd.read_csv(STUDIES / "expected.csv", dtype=str, keep_default_na=False)
# These could be read otherwise, so a warning names the key. Every other case with a reading must be given it.
WARNED_OF = ["date-heading-unwarned"]


@pytest.mark.parametrize("case", list(EXPECTED.itertuples()), ids=list(EXPECTED.case))
def test_each_study_is_read_rightly_or_its_fault_is_named(case, tmp_path):
    with chdir(shutil.copytree(STUDIES / case.case, tmp_path / "study")):
        if case.init:
            invoke("init", "new", *case.init.split())
        try:
            text, complaints = bugsda.check("new/config.yaml" if case.init else "config.yaml")
        except InputError as error:
            text, complaints = "", [str(error)]
    text, complaints = " ".join(text.split()), " ".join(complaints)
    if case.reads and case.case not in WARNED_OF:
        assert [fact for fact in case.reads.split(" | ") if fact not in text] == []
    else:
        assert re.search(case.or_names, complaints)
    assert not case.never or case.never not in text + complaints


def study_of(case, *overrides):
    return checked_model(load_config(STUDIES / case / "config.yaml", overrides)).study


@pytest.mark.parametrize(
    ("case", "cure", "by_hand"),
    [
        ("kilometres-read-as-metres", "data.coordinate_unit=km", "data.traps=traps_m.csv"),
        ("sex-u-is-a-third-sex", "data.missing.sex=U", "data.captures=captures_na.csv"),
        ("trap-comment-hides-usage", "data.traps=trap.txt", "data.traps=trap_3_words.txt"),
    ],
)
def test_the_advised_key_gives_the_study_that_an_edit_by_hand_does(case, cure, by_hand):
    cured, edited = study_of(case, cure), study_of(case, by_hand)
    assert not cured.warnings and np.array_equal(cured.y, edited.y)
    assert cured.space.location == pytest.approx(edited.space.location, abs=0.6)
    assert np.array_equal(cured.space.effort, edited.space.effort)
    assert {name: list(cells) for name, cells in cured.animals.columns.items()} == {
        name: list(cells) for name, cells in edited.animals.columns.items()
    }


def fit(case, out, *overrides):
    short = ["output.report=false", "mcmc.chains=2", "mcmc.draws=500"]
    return bugsda.fit(STUDIES / case / "config.yaml", out=out, overrides=[*short, *overrides], quiet=True)


@pytest.mark.slow
def test_a_total_of_days_gives_nearly_the_density_that_the_days_themselves_do(tmp_path):
    keys = ("data.usage=days_active", "data.traps=traps_usage.csv")
    total, daily = (
        fit("days-active-ignored", tmp_path / str(at), key).abundance.iloc[0] for at, key in enumerate(keys)
    )
    assert total.density == pytest.approx(daily.density, abs=0.25 * daily.density_sd)


def test_two_periods_of_the_robust_design_find_the_true_survival_and_detection(tmp_path):
    run = fit("two-primary-periods", tmp_path)
    summary = run.summary.set_index("parameter")
    assert summary["q2.5"]["phi"] < 0.7 < summary["q97.5"]["phi"] and summary["sd"]["phi"] < 0.1
    assert summary["q2.5"]["p"] < 0.45 < summary["q97.5"]["p"]
    assert {finding.check: finding.status for finding in run.findings}["identified"] == "yes"


def test_tables_name_the_periods_and_inferred_occasions_leave_the_verdict_clean(tmp_path):
    fit("census-numbers-not-from-1", tmp_path)
    run = bugsda.Run(tmp_path)
    for table in ("periods.csv", "period_totals.csv"):
        rows = pd.read_csv(tmp_path / table)
        assert (rows["name"] == rows["period"] + 215).all()
    assert (
        "inferred" in run.warnings[0] and {finding.check: finding.status for finding in run.findings}["data"] == "yes"
    )


@pytest.mark.slow
def test_a_run_folder_keeps_each_sessions_file_of_traps(tmp_path):
    study = shutil.copytree(STUDIES / "trap-file-for-each-session", tmp_path / "study")
    invoke("init", study / "new", "--captures", study / "captures.txt", "--traps", study / "traps_*.txt")
    assert load_config(study / "new/config.yaml").data.sessions == ["east", "west"]
    run = fit("trap-file-for-each-session", tmp_path / "run", "data.traps=[traps_west.txt, traps_east.txt]")
    assert (run.model.study.space.row >= 0).sum(axis=1).tolist() == [25, 36] and run.model.study.labels == [
        "east",
        "west",
    ]
    assert "Reusing" in invoke("fit", tmp_path / "run/config.yaml").stderr
