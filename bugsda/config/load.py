"""From a YAML file and `--set` overrides to a validated config."""

import copy
import glob
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from bugsda.config.mistakes import explain
from bugsda.config.parsing import Origins, YamlReader, apply_override
from bugsda.config.schema import FILES, Config, file_keys
from bugsda.errors import InputError, Problems
from bugsda.files import decode, frame_as_csv, read_bytes
from bugsda.text import natural_key

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | Config


def load_config(source: ConfigSource, overrides: Iterable[str] = ()) -> Config:
    """Read a config file or mapping. Each override is `section.key=value`, as `--set` takes it."""
    origins: Origins = {}
    base = Path()  # the folder that its paths start from
    if isinstance(source, Config):
        path = source.source
        tree = source.model_dump(exclude_none=True)
    elif isinstance(source, Mapping):
        path = Path("config")
        tree = copy.deepcopy(dict(source))
    else:
        path = Path(source)
        base = path.parent
        tree = _read_tree(path, origins)
    for override in overrides:
        apply_override(tree, override, origins)
    frames = _take_frames(tree, source)
    config = _validated(tree, path, origins)
    config._source = path
    config.data._frames = frames
    return _with_paths_from(base, config)


def _read_tree(path: Path, origins: Origins) -> dict[str, Any]:
    text = decode(read_bytes(path), path)
    tree = YamlReader(str(path), origins).read(text)
    if not isinstance(tree, dict):
        raise InputError(f"{path} is not a config. `bugsda init` writes one to start from.")
    return tree


def _take_frames(tree: dict[str, Any], source: ConfigSource) -> dict[str, bytes]:
    """Put a name in the place of each DataFrame, and return them as the CSV files that the run will keep."""
    data = tree.get("data")
    if not isinstance(data, dict):
        return {}
    frames = {}
    for role in FILES:
        given = data.get(role)
        name = Path(f"the {role} DataFrame")
        if hasattr(given, "to_csv") and hasattr(given, "columns"):
            frames[role] = frame_as_csv(given)
            data[role] = name
        elif isinstance(source, Config) and given == name:
            frames[role] = source.data.frames[role]
    return frames


def _validated(tree: dict[str, Any], path: Path, origins: Origins) -> Config:
    """Return the tree as a config, or refuse it with all its mistakes in one message."""
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        messages = [explain(found, path, origins) for found in error.errors()]
        problems = Problems()
        for message in dict.fromkeys(messages):
            problems.add(message)
        problems.raise_any()
        raise


def _with_paths_from(base: Path, config: Config) -> Config:
    """Return the config with its files and its run folder located from `base`."""
    files = file_keys({role: _located(base, file) for role, file in config.data.files().items()})
    if isinstance(config.data.traps, Path) and not files["traps"].exists():
        files["traps"] = _matching(base, config.data.traps)
    out = _located(base, config.output.dir) if config.output.dir else None
    return config.changed(data=files, output={"dir": out})


def _located(base: Path, path: Path) -> Path:
    """Return the path from `base`. If nothing is there, any backslashes are taken for those of Windows."""
    as_written = base / os.path.expanduser(path)
    if as_written.exists():
        return as_written
    return base / os.path.expanduser(str(path).replace("\\", "/"))


def _matching(base: Path, pattern: Path) -> Path | list[Path]:
    """Return the files that a pattern such as traps_*.txt stands for. With none it stays, to be refused when read."""
    names = sorted(glob.glob(os.path.expanduser(pattern), root_dir=base), key=natural_key)
    if not names:
        return _located(base, pattern)
    if len(names) == 1:
        return base / names[0]
    return [base / name for name in names]
