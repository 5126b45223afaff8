import os

import pytest
from hypothesis import HealthCheck, settings

os.environ["OPENBLAS_NUM_THREADS"] = "1"
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def read(tmp_path):
    """Reads a study from the text of its files, with " / " for a line's end, or from a workbook."""
    from bugsda.config import load_config
    from bugsda.data import read_study
    from bugsda.observation.kinds import covariates_of

    def read(captures, name="captures.csv", strata=None, occasions=None, detection="1", open=None, **data):
        files = {"captures": (name, captures), "strata": ("s.csv", strata), "occasions": ("o.csv", occasions)}
        for role, (file, content) in files.items():
            if isinstance(content, str):
                (tmp_path / file).write_text(content.replace(" / ", "\n"))
            elif content is not None:
                content.save(tmp_path / file)
            data[role] = None if content is None else tmp_path / file
        config = load_config({"data": data, "detection": {"formula": detection}, "open": open})
        return read_study(config.data, covariates_of(config), periods=config.open)

    return read


@pytest.fixture
def spatial(read, tmp_path):
    """As `read`, with traps, a mask and an operation matrix. In their text, // stands for a slash."""

    def spatial(captures, traps, mask=None, operation=None, **data):
        for role, text in {"traps": traps, "mask": mask, "operation": operation}.items():
            if text:
                data[role] = tmp_path / f"{role}.txt"
                data[role].write_text(text.replace(" / ", "\n").replace("//", "/"))
        return read(captures, **data)

    return spatial
