"""From a YAML file and `--set` overrides to a validated config."""

import copy
import glob
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import BaseModel, ValidationError

from bugsda.config.schema import FILES, Config, file_keys
from bugsda.errors import InputError, Problems, suggestion
from bugsda.files import decode, frame_as_csv, read_bytes
from bugsda.text import natural_key

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | Config
KeyPath = tuple[str | int, ...]

MAX_DEPTH = 6
MAX_VALUES = 20_000


def load_config(source: ConfigSource, overrides: Iterable[str] = ()) -> Config:
    """Read a config file or mapping. Each override is `section.key=value`, as `--set` takes it."""
    places: dict[KeyPath, str] = {}
    if isinstance(source, Config):
        path, base, tree = source.source, Path(), source.model_dump(exclude_none=True)
    elif isinstance(source, Mapping):
        path, base, tree = Path("config"), Path(), copy.deepcopy(dict(source))
    else:
        path = Path(source)
        base, tree = path.parent, _parse(decode(read_bytes(path), path), str(path), (), places)
        if not isinstance(tree, dict):
            raise InputError(f"{path} is not a config. `bugsda init` writes one to start from.")
    for override in overrides:
        _override(tree, override, places)
    frames = _take_frames(tree, source)
    try:
        config = Config.model_validate(tree)
    except ValidationError as error:
        problems = Problems()
        for message in dict.fromkeys(_explain(dict(found), path, places) for found in error.errors()):
            problems.add(message)
        problems.raise_any()
        raise
    config._source, config.data._frames = path, frames
    files = file_keys({role: _located(base, file) for role, file in config.data.files().items()})
    if isinstance(config.data.traps, Path) and not files["traps"].exists():
        files["traps"] = _matching(base, config.data.traps)
    out = _located(base, config.output.dir) if config.output.dir else None
    return config.changed(data=files, output={"dir": out})


def _take_frames(tree: dict[str, Any], source: ConfigSource) -> dict[str, bytes]:
    """Put a name in the place of each DataFrame, and return them as the CSV files that the run will keep."""
    data, frames = tree.get("data"), {}
    for role in FILES if isinstance(data, dict) else ():
        given, name = tree["data"].get(role), Path(f"the {role} DataFrame")
        if hasattr(given, "to_csv") and hasattr(given, "columns"):
            frames[role], tree["data"][role] = frame_as_csv(given), name
        elif isinstance(source, Config) and given == name:
            frames[role] = source.data.frames[role]
    return frames


def _located(base: Path, path: Path) -> Path:
    found = base / os.path.expanduser(path)
    return found if found.exists() else base / os.path.expanduser(str(path).replace("\\", "/"))


def _matching(base: Path, pattern: Path) -> Path | list[Path]:
    """The files that a pattern such as traps_*.txt stands for. With none it stays, to be refused when it is read."""
    names = sorted(glob.glob(os.path.expanduser(pattern), root_dir=base), key=natural_key)
    if len(names) > 1:
        return [base / name for name in names]
    return base / names[0] if names else _located(base, pattern)


def _parse(text: str, origin: str, at: KeyPath, places: dict[KeyPath, str]) -> Any:
    # Editors and web pages put tabs and no-break spaces where YAML wants spaces.
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(4), text.replace("\xa0", " "))
    try:
        node = yaml.compose(text.replace("\t", " "), yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{origin}, line {mark.line + 1}" if mark else origin
        raise InputError(
            f"{where}: this is not valid YAML ({getattr(error, 'problem', None) or error}). "
            "Check the indentation, and put quotes round a value that holds ': ', '#' or brackets."
        ) from None
    except RecursionError:
        raise InputError(f"{origin} is nested too deeply to be a config.") from None
    return None if node is None else _plain(node, origin, at, places)


def _plain(node: yaml.Node, origin: str, at: KeyPath, places: dict[KeyPath, str]) -> Any:
    """Scalars stay text, so that 007, no and 4:00:00 mean what the schema says, not what YAML guesses."""
    line = node.start_mark.line + 1
    where = origin if origin.startswith("--set") else f"{origin}, line {line}"
    places.setdefault(at, where)
    if len(at) > MAX_DEPTH or len(places) > MAX_VALUES:
        raise InputError(f"{where}: this is too deeply nested or too long to be a config.")
    if isinstance(node, yaml.ScalarNode):
        return None if not node.style and node.value in ("", "~", "null", "Null", "NULL") else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, origin, (*at, i), places) for i, item in enumerate(node.value)]
    lines: dict[str, int] = {}
    tree = {}
    for key_node, value_node in node.value:
        key, line = str(key_node.value), key_node.start_mark.line + 1
        if key in lines:
            raise InputError(
                f"{origin}, line {line}: duplicate key '{_dotted((*at, key))}', "
                f"first given on line {lines[key]}. Keep one of them."
            )
        lines[key] = line
        places[(*at, key)] = where if origin.startswith("--set") else f"{origin}, line {line}"
        value = _plain(value_node, origin, (*at, key), places)
        if value is not None:
            tree[key] = value
        elif (*at, key) == ("open",) and not value_node.value:  # the heading alone turns the open model on
            tree[key] = {}
    return tree


def _override(tree: dict[str, Any], override: str, places: dict[KeyPath, str]) -> None:
    # The name of a coefficient, as in priors.beta[block=2], may hold = and . itself.
    match = re.fullmatch(r"\s*([\w.]+)(\[.*?\])?\s*=(.*)", override, re.DOTALL)
    if not match:
        raise InputError(f"--set {override}: write section.key=value, such as mcmc.draws=5000.")
    keys = match[1].split(".")
    keys[-1] += match[2] or ""
    origin = f"--set {override}"
    branch = tree
    for depth, key in enumerate(keys[:-1], 1):
        if not isinstance(branch.get(key), dict):
            branch[key] = {}
            places[tuple(keys[:depth])] = origin
        branch = branch[key]
    places[tuple(keys)] = origin
    value = _parse(match[3], origin, tuple(keys), places)
    if value is None:
        branch.pop(keys[-1], None)
    else:
        branch[keys[-1]] = value


def _dotted(keys: KeyPath) -> str:
    return ".".join(key for key in keys if isinstance(key, str))


def _section(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section, get_args(annotation))), None)


def _keys_under(keys: KeyPath) -> list[str]:
    section: type[BaseModel] | None = Config
    for key in keys:
        if isinstance(key, str) and section:
            section = _section(section.model_fields[key].annotation)
    return list(section.model_fields) if section else []


def _explain(error: dict[str, Any], path: Path, places: dict[KeyPath, str]) -> str:
    keys: KeyPath = error["loc"]
    where = next((places[keys[:n]] for n in range(len(keys), 0, -1) if keys[:n] in places), str(path))
    if error["type"] == "extra_forbidden":
        homes = [f"{name}.{keys[-1]}" for name in _keys_under(()) if keys[-1] in _keys_under((name,))]
        near = suggestion(str(keys[-1]), _keys_under(keys[:-1]), "The keys here are")
        hint = f"Did you mean '{homes[0]}'?" if homes and not near.startswith("Did") else near
        return f"{where}: unknown key '{_dotted(keys)}'. {hint}"
    if error["type"] in ("model_type", "dict_type"):
        return f"{where}: '{_dotted(keys)}' is a section. Indent `key: value` lines under it."
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if error["type"] == "string_pattern_mismatch":
        reason = "write a plain name, such as short"
    return f"{where}: {_dotted(keys)} cannot be '{str(error['input'])[:200]}': {reason}."
