"""Pydantic's errors, put in the words of someone who wrote a config."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel

from bugsda.config.parsing import KeyPath, Origins, dotted
from bugsda.config.schema import Config
from bugsda.errors import suggestion


def explain(error: Mapping[str, Any], path: Path, origins: Origins) -> str:
    """Return the message for one of a ValidationError's errors, in the config at `path`."""
    keys: KeyPath = error["loc"]
    where = _nearest_origin(keys, origins) or str(path)
    if error["type"] == "extra_forbidden":
        return f"{where}: unknown key '{dotted(keys)}'. {_hint_for_unknown(keys)}"
    if error["type"] in ("model_type", "dict_type"):
        return f"{where}: '{dotted(keys)}' is a section. Indent `key: value` lines under it."
    if error["type"] == "string_pattern_mismatch":
        reason = "write a plain name, such as short"
    else:
        reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"{where}: {dotted(keys)} cannot be '{str(error['input'])[:200]}': {reason}."


def _nearest_origin(keys: KeyPath, origins: Origins) -> str | None:
    """Return where the key was given, or failing that the innermost section that holds it."""
    for depth in range(len(keys), 0, -1):
        if keys[:depth] in origins:
            return origins[keys[:depth]]
    return None


def _hint_for_unknown(keys: KeyPath) -> str:
    """Offer a like key in the same section, else the same key in another section, else all the section's keys."""
    key = keys[-1]
    in_this_section = suggestion(str(key), _keys_under(keys[:-1]), "The keys here are")
    if in_this_section.startswith("Did you mean"):
        return in_this_section
    for section in _keys_under(()):
        if key in _keys_under((section,)):
            return f"Did you mean '{section}.{key}'?"
    return in_this_section


def _keys_under(keys: KeyPath) -> list[str]:
    section: type[BaseModel] | None = Config
    for key in keys:
        if isinstance(key, str) and section:
            section = _section_in(section.model_fields[key].annotation)
    return list(section.model_fields) if section else []


def _section_in(annotation: Any) -> type[BaseModel] | None:
    """Return the section that a type holds, as `list[Total]` and `Until | None` do."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    for argument in get_args(annotation):
        if section := _section_in(argument):
            return section
    return None
