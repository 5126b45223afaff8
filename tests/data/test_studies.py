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
            text = ""
            complaints = [str(error)]
    text = " ".join(text.split())
    complaints = " ".join(complaints)
    if case.reads and case.case not in WARNED_OF:
        assert [fact for fact in case.reads.split(" | ") if fact not in text] == []
    else:
        assert re.search(case.or_names, complaints)
    assert not case.never or case.never not in text + complaints


def study_of(case, *overrides):
    return checked_model(load_config(STUDIES / case / "config.yaml", overrides)).study


def columns_of(table):
    return {name: list(cells) for name, cells in table.columns.items()}


@pytest.mark.parametrize(
    ("case", "cure", "by_hand"),
    [
        ("kilometres-read-as-metres", "data.coordinate_unit=km", "data.traps=traps_m.csv"),
        ("sex-u-is-a-third-sex", "data.missing.sex=U", "data.captures=captures_na.csv"),
        ("trap-comment-hides-usage", "data.traps=trap.txt", "data.traps=trap_3_words.txt"),
    ],
)
def test_the_advised_key_gives_the_study_that_an_edit_by_hand_does(case, cure, by_hand):
    cured = study_of(case, cure)
    edited = study_of(case, by_hand)
    assert not cured.warnings
    assert np.array_equal(cured.y, edited.y)
    assert cured.space.location == pytest.approx(edited.space.location, abs=0.6)
    assert np.array_equal(cured.space.effort, edited.space.effort)
    assert columns_of(cured.animals) == columns_of(edited.animals)


def fit(case, out, *overrides):
    short = ["output.report=false", "mcmc.chains=2", "mcmc.draws=500"]
    return bugsda.fit(STUDIES / case / "config.yaml", out=out, overrides=[*short, *overrides], quiet=True)


@pytest.mark.slow
def test_a_total_of_days_gives_nearly_the_density_that_the_days_themselves_do(tmp_path):
    total = fit("days-active-ignored", tmp_path / "total", "data.usage=days_active").abundance.iloc[0]
    daily = fit("days-active-ignored", tmp_path / "daily", "data.traps=traps_usage.csv").abundance.iloc[0]
    assert total.density == pytest.approx(daily.density, abs=0.25 * daily.density_sd)


def status_of(run, check):
    return {finding.check: finding.status for finding in run.findings}[check]


def test_two_periods_of_the_robust_design_identify_the_true_survival_and_detection(tmp_path):
    run = fit("two-primary-periods", tmp_path)
    summary = run.summary.set_index("parameter")
    assert summary["q2.5"]["phi"] < 0.7 < summary["q97.5"]["phi"]
    assert summary["sd"]["phi"] < 0.1
    assert summary["q2.5"]["p"] < 0.45 < summary["q97.5"]["p"]
    assert status_of(run, "identified") == "yes"


@pytest.fixture(scope="module")
def censuses(tmp_path_factory):
    """The run folder of a study whose periods are numbered from 216, and whose occasions are inferred."""
    folder = tmp_path_factory.mktemp("censuses")
    fit("census-numbers-not-from-1", folder)
    return folder


def test_tables_name_the_periods_as_the_files_do(censuses):
    for table in ("periods.csv", "period_totals.csv"):
        rows = pd.read_csv(censuses / table)
        assert (rows["name"] == rows["period"] + 215).all()


def test_inferred_occasions_leave_the_verdict_clean(censuses):
    run = bugsda.Run(censuses)
    assert "inferred" in run.warnings[0]
    assert status_of(run, "data") == "yes"


def test_init_writes_down_the_session_of_each_file_of_traps(tmp_path):
    study = shutil.copytree(STUDIES / "trap-file-for-each-session", tmp_path / "study")
    invoke("init", study / "new", "--captures", study / "captures.txt", "--traps", study / "traps_*.txt")
    assert load_config(study / "new/config.yaml").data.sessions == ["east", "west"]


@pytest.mark.slow
def test_a_run_folder_keeps_each_sessions_file_of_traps(tmp_path):
    run = fit("trap-file-for-each-session", tmp_path / "run", "data.traps=[traps_west.txt, traps_east.txt]")
    study = run.model.study
    assert study.labels == ["east", "west"]
    assert (study.space.row >= 0).sum(axis=1).tolist() == [25, 36]
    assert "Reusing" in invoke("fit", tmp_path / "run/config.yaml").stderr
