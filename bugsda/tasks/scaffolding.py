"""`init`: a config to start from."""

import json
import os
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from bugsda.activity import step
from bugsda.config import Config, DataConfig, OpenConfig, load_config
from bugsda.config.schema import file_keys
from bugsda.errors import InputError, suggestion
from bugsda.files import write_new_files
from bugsda.model.priors import CV_PRIOR
from bugsda.resources import render_template, shipped
from bugsda.tasks.drafting import Draft, draft_of
from bugsda.text import printable

MOST_REFUSAL_LINES = 4  # that go into the config as comments
COMMENT_WIDTH = 100


@step("Reading the data for a config")
def init(
    folder: Path,
    *,
    example: str | None = None,
    captures: Path | None = None,
    strata: Path | None = None,
    traps: Sequence[Path] = (),
    operation: Path | None = None,
    mask: Path | None = None,
    open: bool = False,
    overrides: Iterable[str] = (),
) -> tuple[Path, Draft]:
    """Write a config, whatever is wrong in the data. Return its path, and what was made of the data."""
    lacks_captures = (strata or traps or overrides) and not captures
    lacks_traps = (mask or operation) and not traps
    if (example and captures) or lacks_captures or lacks_traps:
        raise InputError(
            "Use either --example NAME, or --captures FILE with any --strata, --set, and --traps with any --operation "
            "and --mask."
        )
    if open and (example or traps):
        raise InputError("--open goes with neither --example nor --traps: a model cannot be both spatial and open.")

    periods = OpenConfig() if open else None
    draft = Draft(periods=periods)
    data = DataConfig(captures=folder / "captures.csv")  # for the user to supply
    if captures:
        named = {"captures": captures, "strata": strata, "traps": traps or None, "operation": operation, "mask": mask}
        config = _config_of_flags(named, overrides)
        data = config.data
        draft = draft_of(data, config.open or periods)
    files = _example_files(example) if example else {"config.yaml": _config_text(folder, data, draft)}
    write_new_files(folder, files)
    return folder / "config.yaml", draft


def _config_of_flags(files: dict[str, Any], overrides: Iterable[str]) -> Config:
    """Return the config that names these files. Refuse an override that the written config would not keep."""
    config = load_config({"data": files}, overrides)
    other_sections = config.changed(data=dict(DataConfig()), open=None)
    if other_sections.model_dump() != Config().model_dump():
        raise InputError(
            "With `init`, --set takes only data and open keys. Edit the rest in the config that it writes."
        )
    return config


def _example_files(name: str) -> dict[str, str | bytes]:
    """Return the content of an example's config and of its data files, by their paths in the new folder."""
    examples = {path.stem: path for path in sorted(shipped("configs").glob("*.yaml"))}
    if name not in examples:
        raise InputError(f"There is no example '{name}'. {suggestion(name, examples, 'The examples are')}")
    captures = load_config(examples[name]).data.captures
    assert captures is not None
    data = {f"{captures.parent.name}/{path.name}": path.read_bytes() for path in captures.parent.iterdir()}
    return {"config.yaml": examples[name].read_bytes(), **data}


def _config_text(folder: Path, data: DataConfig, draft: Draft) -> str:
    given = _given_keys(folder, data)
    guessed = {key: value for key, value in draft.settings.items() if key not in given}
    periods = None
    if draft.periods:
        periods = _as_yaml_values(draft.periods.model_dump(mode="json", exclude_defaults=True))
    detector = None
    if data.is_spatial:
        detector = "proximity" if draft.several_traps else "multi"
    return render_template(
        "config.yaml.j2",
        data=_as_yaml_values(given | guessed),
        guessed=guessed,
        open_points=_open_points(draft),
        detector=detector,
        periods=periods,
        covariates=", ".join(map(json.dumps, draft.covariates)),
        cv_prior=CV_PRIOR,
    )


def _given_keys(folder: Path, data: DataConfig) -> dict[str, Any]:
    """Return the data keys that the user gave, with the files first, as paths from `folder`."""
    relative = {role: os.path.relpath(path.resolve(), folder.resolve()) for role, path in data.files().items()}
    paths = file_keys(relative)
    given = paths | data.model_dump(mode="json", exclude_defaults=True, exclude=set(paths))
    if len(data.stratum) == 1 and "stratum" in given:
        given["stratum"] = data.stratum[0]
    return given


def _as_yaml_values(keys: dict[str, Any]) -> dict[str, str]:
    """Return each value as JSON, which is YAML that fits on one line."""
    return {key: json.dumps(value, ensure_ascii=False) for key, value in keys.items()}


def _open_points(draft: Draft) -> list[list[str]]:
    """Return the lines of a comment for each thing that the user has yet to settle."""
    refusals = draft.refusal.split("\n")[:MOST_REFUSAL_LINES] if draft.refusal else []
    points = [point for point in refusals + draft.warnings if point]
    return [textwrap.wrap(printable(point), COMMENT_WIDTH, break_long_words=False) for point in points]
