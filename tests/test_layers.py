"""The shape of the package, as docs/development.md gives it."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

from bugsda.observation.kinds import KINDS

LAYERS = re.findall(r"(?m)^\| `bugsda/(\w+)` \|", (ROOT / "docs/development.md").read_text())
FILES = sorted((ROOT / "bugsda").glob("*/**/*.py"))
OF_HISTORIES = {"y", "sampled", "K", "times_caught", "removed", "is_removal", "has_order", "occasion_row"}


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


def imports(path):
    named = [f"{node.module}.{name.name}" for node in nodes(path, ast.ImportFrom) for name in node.names]
    return named + [name.name for node in nodes(path, ast.Import) for name in node.names]


def layer_of(path):
    return path.relative_to(ROOT).parts[1]


def test_imports_point_down_the_table():
    assert set(map(layer_of, FILES)) == set(LAYERS)
    for path in FILES:
        above = tuple(f"bugsda.{layer}." for layer in LAYERS[: LAYERS.index(layer_of(path))])
        assert not [name for name in imports(path) if f"{name}.".startswith(above)], path


def test_only_the_observation_models_and_the_readers_know_a_capture_history():
    for path in (path for path in FILES if layer_of(path) not in ("data", "observation")):
        assert not {node.attr for node in nodes(path, ast.Attribute)} & OF_HISTORIES, path


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_table_of_kinds_imports_an_observation_model(kind):
    for path in (path for path in FILES if kind not in path.relative_to(ROOT).parts and path.name != "kinds.py"):
        assert not [name for name in imports(path) if f".{kind}." in name and name.startswith("bugsda")], path


@pytest.mark.parametrize("path", sorted((ROOT / "templates").rglob("*.bug.j2")), ids=lambda path: path.name)
def test_a_bugs_template_decides_nothing(path):
    text = path.read_text()
    assert set(re.findall(r"{%-?\s*(\w+)", text)) <= {"block", "endblock"}
    assert not re.search(r"{{[^}]* if ", text)


def test_only_the_folder_for_earlier_releases_reads_as_format_1_did():
    others = [path for path in FILES if "format1" not in path.parts]
    importers = {layer_of(path) for path in others if "bugsda.data.format1" in imports(path)}
    assert importers == {"earlier"}


def test_the_files_of_the_model_import_each_other_in_no_circle():
    files = {f"bugsda.model.{path.stem}": path for path in (ROOT / "bugsda/model").glob("[!_]*.py")}
    graph = {module: {name.rpartition(".")[0] for name in imports(path)} for module, path in files.items()}
    graph["bugsda.model"] = {"bugsda.model.model"}
    assert set(files) <= set(TopologicalSorter(graph).static_order())  # which raises on a circle


def test_shared_code_does_not_ask_whether_a_model_is_open_or_spatial():
    shared = [path for path in FILES if layer_of(path) in ("model", "planning", "bugs", "results", "run", "report")]
    asking = re.compile(r"isinstance\(.*OpenAbundance|periods *(>|==) *1|config\.open|is_spatial")
    assert not [path for path in shared if asking.search(path.read_text())]
