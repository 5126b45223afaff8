"""From YAML text and `--set` overrides to a tree of plain values, with a note of where each key was given."""

import re
from dataclasses import dataclass
from typing import Any

import yaml

from bugsda.errors import InputError

KeyPath = tuple[str | int, ...]  # the keys, and positions in lists, that lead to a value
Origins = dict[KeyPath, str]  # where each was given, as a message says it: "config.yaml, line 3"

MAX_DEPTH = 6
MAX_VALUES = 20_000
NULLS = ("", "~", "null", "Null", "NULL")


def dotted(keys: KeyPath) -> str:
    return ".".join(key for key in keys if isinstance(key, str))


@dataclass
class YamlReader:
    """Reads the YAML of one file or one override.

    Scalars stay text, so that 007, no and 4:00:00 mean what the schema says, not what YAML guesses.
    """

    source: str  # the file's name, or the whole `--set` argument
    origins: Origins  # which it adds to

    def read(self, text: str, at: KeyPath = ()) -> Any:
        """Return the text's dicts, lists and strings. `at` is where they belong in the config."""
        # Editors and web pages put tabs and no-break spaces where YAML wants spaces.
        text = text.replace("\xa0", " ")
        text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(4), text)
        text = text.replace("\t", " ")
        try:
            node = yaml.compose(text, yaml.BaseLoader)
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            where = f"{self.source}, line {mark.line + 1}" if mark else self.source
            raise InputError(
                f"{where}: this is not valid YAML ({getattr(error, 'problem', None) or error}). "
                "Check the indentation, and put quotes round a value that holds ': ', '#' or brackets."
            ) from None
        except RecursionError:
            raise InputError(f"{self.source} is nested too deeply to be a config.") from None
        return None if node is None else self._value(node, at)

    def _where(self, node: yaml.Node) -> str:
        if self.source.startswith("--set"):
            return self.source
        return f"{self.source}, line {node.start_mark.line + 1}"

    def _value(self, node: yaml.Node, at: KeyPath) -> Any:
        self.origins.setdefault(at, self._where(node))
        if len(at) > MAX_DEPTH or len(self.origins) > MAX_VALUES:
            raise InputError(f"{self._where(node)}: this is too deeply nested or too long to be a config.")
        if isinstance(node, yaml.ScalarNode):
            is_null = not node.style and node.value in NULLS  # in quotes, it has a style
            return None if is_null else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self._value(item, (*at, i)) for i, item in enumerate(node.value)]
        return self._mapping(node, at)

    def _mapping(self, node: yaml.Node, at: KeyPath) -> dict[str, Any]:
        """Return a mapping, less its keys that have no value."""
        tree = {}
        line_of: dict[str, int] = {}
        for key_node, value_node in node.value:
            key = str(key_node.value)
            keys = (*at, key)
            line = key_node.start_mark.line + 1
            if key in line_of:
                raise InputError(
                    f"{self.source}, line {line}: duplicate key '{dotted(keys)}', "
                    f"first given on line {line_of[key]}. Keep one of them."
                )
            line_of[key] = line
            self.origins[keys] = self._where(key_node)
            value = self._value(value_node, keys)
            if value is not None:
                tree[key] = value
            elif keys == ("open",) and not value_node.value:  # the heading alone turns the open model on
                tree[key] = {}
        return tree


def apply_override(tree: dict[str, Any], override: str, origins: Origins) -> None:
    """Set the key that `section.key=value` names, or remove it if there is no value."""
    source = f"--set {override}"
    # The name of a coefficient, as in priors.beta[block=2], may hold = and . itself.
    match = re.fullmatch(r"\s*(?P<keys>[\w.]+)(?P<coefficient>\[.*?\])?\s*=(?P<value>.*)", override, re.DOTALL)
    if not match:
        raise InputError(f"{source}: write section.key=value, such as mcmc.draws=5000.")
    *sections, key = match["keys"].split(".")
    key += match["coefficient"] or ""

    branch = tree
    for depth, section in enumerate(sections, 1):
        if not isinstance(branch.get(section), dict):
            branch[section] = {}
            origins[tuple(sections[:depth])] = source
        branch = branch[section]

    keys = (*sections, key)
    origins[keys] = source
    value = YamlReader(source, origins).read(match["value"], keys)
    if value is None:
        branch.pop(key, None)
    else:
        branch[key] = value
