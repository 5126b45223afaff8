"""`check` and `init`."""

import pytest
from helpers import ROOT, invoke, refusal, write_study

import bugsda
from bugsda.config import load_config


def test_check_shows_what_was_understood(tmp_path):
    shown = " ".join(invoke("check", write_study(tmp_path, abundance={"formula": "x + site"})).stdout.split())
    facts = [
        "layout: history",
        "animals: 16",
        "strata: 4 (1 with no",
        "occasion: 7 9 9 6",
        "removals: 1",
        "Intercept, x, site=s",
        "M: 80",
    ]
    assert [fact for fact in facts if fact not in shown] == []


def test_init_writes_a_config_that_runs(tmp_path):
    log = tmp_path / "field: log.csv"
    log.write_text("Plot,Tag,Night\n" + "".join(f"P{i % 2},{i % 10},{i % 4 + 1}\n" for i in range(30)))
    invoke("init", tmp_path / "new", "--captures", log)
    run = bugsda.fit(tmp_path / "new/config.yaml", out=tmp_path / "run", overrides=["output.report=false"])
    assert run.abundance.n.tolist() == [5, 5]


def test_init_replaces_nothing(tmp_path):
    invoke("init", tmp_path)
    assert "already exists" in refusal("init", tmp_path, "--example", "voles")


def test_init_offers_the_nearest_example(tmp_path):
    assert "Did you mean 'voles'?" in refusal("init", tmp_path, "--example", "vole")


@pytest.mark.parametrize("case", sorted((ROOT / "tests/fixtures/faults").glob("*/")), ids=lambda path: path.name)
def test_init_always_writes_a_config_that_holds_its_guesses_and_marks_what_is_open(tmp_path, case):
    captures = load_config(case / "config.yaml").data.captures
    said = invoke("init", tmp_path, "--captures", captures).stderr
    text = (tmp_path / "config.yaml").read_text()
    assert ("# OPEN:" in text) == ("Open:" in said or "Warning:" in said)
    if "Open:" in said:
        _, first_point, *_ = said.split("Open: ")
        assert first_point.strip()[-30:] in refusal("check", tmp_path / "config.yaml")
    else:
        assert "# guessed" in text
        assert "settles it" not in invoke("check", tmp_path / "config.yaml").stdout
