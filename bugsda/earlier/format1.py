"""Run folders of format 1, which kept their input files but not the study that was read from them.

Their draws belong to that release's reading of the files and its coding of the formulas. So both are repeated here, and
a run says so where today's would differ.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bugsda.config import Config
from bugsda.data import Study, format1, read_study
from bugsda.earlier.coding import Format1Encoder, is_coded_as_today
from bugsda.errors import InputError, Unreadable
from bugsda.model import Model
from bugsda.observation import build_model, covariates_of

_FIT_AGAIN = "The run keeps its numbers; fit it again before you use them."


def wrote(record: Mapping[str, Any]) -> bool:
    """Return whether this run.json is of format 1."""
    return bool(record["format_version"] <= 1)


def lacks_inputs(record: Mapping[str, Any], present: Mapping[str, str]) -> bool:
    """Return whether a run of format 1 has lost a file that it needs. `present` has the hashes of those that it has."""
    return wrote(record) and present != record["input_hashes"]


def study_of(config: Config) -> Study:
    """Return the study as format 1 read it from the config's files."""
    return format1.read_study(config.data)


def is_coded_otherwise(record: Mapping[str, Any], config: Config, study: Study) -> bool:
    """Return whether the run is of format 1, and has coefficients that today's coding would not give."""
    return wrote(record) and not is_coded_as_today(build_model(config, study, Format1Encoder))


def model_of(config: Config, study: Study, folder: Path) -> Model:
    """Return the model that the run in `folder` fitted. Its study is `misread` if today's model would be another."""
    study = _held_against_today(study, config, folder)
    model = build_model(config, study, Format1Encoder)
    if study.misread or is_coded_as_today(model):
        return model
    misread = (
        f"The bugsda that fitted {folder} coded its formula otherwise than R does, and than this one would. "
        f"{_FIT_AGAIN}"
    )
    return build_model(config, replace(study, misread=misread), Format1Encoder)


def _held_against_today(study: Study, config: Config, folder: Path) -> Study:
    """Return the study with today's account and warnings if its files still read the same, and else as `misread`."""
    covariates = covariates_of(config)
    try:
        today = read_study(config.data, covariates)
    except Unreadable:  # which says nothing of a misreading
        raise
    except InputError as error:
        up_to_first_problem = str(error).split("\n  - ")[:2]
        return _misread(study, folder, "refuses them: " + " ".join(up_to_first_problem).rstrip("."))
    if study.same_as(today, covariates):
        return replace(study, warnings=today.warnings, harmless=today.harmless, account=today.account)
    if today.size != study.size:
        return _misread(study, folder, f"reads {today.size}")
    return _misread(study, folder, "reads their strata or covariates differently")


def _misread(study: Study, folder: Path, what_today_does: str) -> Study:
    warning = (
        f"The data of {folder} may have been misread. The bugsda that fitted it read {study.size}, and "
        f"this one {what_today_does}. {_FIT_AGAIN}"
    )
    return replace(study, misread=warning)
