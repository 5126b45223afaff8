"""Configs as people write them."""

import pytest
from helpers import refusal

from bugsda.config import load_config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_yaml_is_read_as_editors_save_it(tmp_path, encoding):
    text = "# Försök\r\nmcmc:\r\n\tdraws: 1e4\r\n"
    text += "data:\r\n  filter: {tag: 007, wet: no}\r\nabundance:\r\n  formula: ~ x\r\n"
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    config = load_config(tmp_path / "c.yaml")
    assert config.mcmc.draws == 10_000
    assert config.data.filter == {"tag": ["007"], "wet": ["no"]}


def test_an_override_may_name_a_coefficient_that_holds_an_equals_sign():
    config = load_config({}, ["priors.beta[block=2]=normal(0, 1)"])
    assert config.priors == {"beta[block=2]": "normal(0, 1)"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("abundance:\n  famly: dcm", "line 2: unknown key 'abundance.famly'. Did you mean 'family'?"),
        ("seed: 1", "Did you mean 'mcmc.seed'?"),
        ("mcmc:\n  seed: 1\n  seed: 2", "line 3: duplicate key 'mcmc.seed'"),
        ("mcmc:\n  draws: 2.5", "line 2: mcmc.draws cannot be '2.5'"),
        ("mcmc: 3", "'mcmc' is a section"),
        ("data: [", "not valid YAML"),
        ("a: &a [*a]", "too deeply nested"),
        ("data:\n  captures: nowhere.csv", "nowhere.csv: there is no such file"),
        ("mcmc:\n  seed: 1", "no data.captures"),
    ],
)
def test_a_mistake_in_a_config_is_named_before_a_run_folder_is_made(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    assert message in refusal("fit", tmp_path / "c.yaml", "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()
