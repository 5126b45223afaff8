"""`init`: a config to start from."""

import json
import os
from collections.abc import Iterable
from pathlib import Path

from bugsda.config import Config, DataConfig, load_config
from bugsda.data.log import ID_COLUMNS, OCCASION_COLUMNS
from bugsda.data.read import read_captures, text_layout
from bugsda.data.strata import LIKELY_KEYS
from bugsda.errors import InputError, suggestion
from bugsda.files import write_new_files
from bugsda.resources import render_template, shipped
from bugsda.tasks.job import checked_model


def _example_files(name: str) -> dict[str, str | bytes]:
    examples = {path.stem: path for path in sorted(shipped("configs").glob("*.yaml"))}
    if name not in examples:
        raise InputError(f"There is no example '{name}'. {suggestion(name, examples, 'The examples are')}")
    captures = load_config(examples[name]).data.captures
    assert captures is not None
    data = {f"{captures.parent.name}/{path.name}": path.read_bytes() for path in captures.parent.iterdir()}
    return {"config.yaml": examples[name].read_bytes(), **data}


def _guessed_columns(data: DataConfig) -> dict[str, object]:
    """Columns with other names than the defaults. The config shows each guess, for the user to check."""
    assert data.captures is not None
    if (data.layout or text_layout(data.captures)) in ("mark", "secr"):
        return {}
    table = read_captures(data.captures, data)
    guesses: dict[str, object] = {}
    if data.stratum == ["stratum"] and not table.find("stratum") and (key := table.find(*LIKELY_KEYS)):
        guesses["stratum"] = [key]
    tag = data.id or table.find(*ID_COLUMNS, "tag_id", "animal", "animal_id", "individual", "band", "ring")
    occasion = data.occasion or table.find(*OCCASION_COLUMNS, "night", "day", "visit")
    is_log = tag and occasion and not table.find("y1", "y.1", "y_1", "ch", "history")
    return guesses | ({"id": tag, "occasion": occasion} if is_log else {})


def init(
    folder: Path,
    *,
    example: str | None = None,
    captures: Path | None = None,
    strata: Path | None = None,
    overrides: Iterable[str] = (),
) -> tuple[Path, list[str]]:
    """Returns the config's path, and warnings about the data."""
    if (example and captures) or ((strata or overrides) and not captures):
        raise InputError("Use either --example NAME, or --captures FILE with any --strata and --set.")
    if example:
        write_new_files(folder, _example_files(example))
        return folder / "config.yaml", []
    config, warnings, covariates = Config().changed(data={"captures": folder / "captures.csv"}), [], []
    if captures:
        config = load_config({"data": {"captures": captures, "strata": strata}}, overrides)
        config = config.changed(data=_guessed_columns(config.data))
        model = checked_model(config)
        config, warnings = config.changed(data={"layout": model.study.layout}), model.warnings
        keys = {name.casefold() for name in (*config.data.stratum, "n_occasions")}
        covariates = [name for name in model.study.strata.columns if name.casefold() not in keys] if strata else []
    paths = {role: os.path.relpath(path.resolve(), folder.resolve()) for role, path in config.data.files().items()}
    data = paths | config.data.model_dump(mode="json", exclude_defaults=True, exclude=set(paths))
    if len(config.data.stratum) == 1 and "stratum" in data:
        data["stratum"] = config.data.stratum[0]
    if config.changed(data=dict(DataConfig())).model_dump() != Config().model_dump():
        raise InputError("With `init`, --set takes only data keys. Edit the rest in the config that it writes.")
    lines = {key: json.dumps(value, ensure_ascii=False) for key, value in data.items()}
    text = render_template("config.yaml.j2", data=lines, covariates=json.dumps(covariates)[1:-1])
    write_new_files(folder, {"config.yaml": text})
    return folder / "config.yaml", warnings
