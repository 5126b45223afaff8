"""The study as it was read, in one file, so that no later change to a reader alters a run."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import Study, Table
from bugsda.data.account import Account
from bugsda.data.periods import Periods
from bugsda.data.space import Habitat, Space
from bugsda.errors import InputError
from bugsda.files import read_arrays, replacing

_ARRAYS = ("sampled", "stratum", "y", "occasion_row", "record_animal", "not_released")
_TEXT = ("layout", "labels", "warnings", "misread")
_TABLES = ("strata", "animals", "occasions", "records")
_SPACE_ARRAYS = ("xy", "usage", "row", "place", "occasion", "times", "habitat")


def _saved_table(role: str, table: Table, arrays: dict[str, Array]) -> dict[str, Any]:
    """A column is its distinct cells, and codes into them, which go into `arrays`."""
    arrays[f"{role}.lines"], columns = table.lines, {}
    for at, (name, cells) in enumerate(table.columns.items()):
        codes, distinct = pd.factorize(cells)
        arrays[f"{role}.{at}"], columns[name] = codes.astype(np.int32), list(distinct)
    return {"name": table.name, "delimiter": table.delimiter, "columns": columns, "repeated": table.repeated}


def _loaded_table(role: str, table: dict[str, Any], arrays: dict[str, Array]) -> Table:
    columns = {
        name: np.array(distinct, dtype=object)[arrays[f"{role}.{at}"]]
        for at, (name, distinct) in enumerate(table["columns"].items())
    }
    return Table(table["name"], columns, arrays[f"{role}.lines"], table["delimiter"], table["repeated"])


def _saved_space(space: Space, arrays: dict[str, Array]) -> dict[str, Any]:
    arrays |= {f"space.{name}": getattr(space, name) for name in _SPACE_ARRAYS}
    arrays |= {f"habitat.{at}": habitat.cells for at, habitat in enumerate(space.habitats)}
    habitats = [[*habitat.corner, habitat.side] for habitat in space.habitats]
    return {"traps": _saved_table("traps", space.traps, arrays), "names": space.names, "habitats": habitats}


def _loaded_space(text: dict[str, Any], arrays: dict[str, Array]) -> Space:
    habitats = [
        Habitat(np.array([x, y]), side, arrays[f"habitat.{at}"]) for at, (x, y, side) in enumerate(text["habitats"])
    ]
    own = {name: arrays[f"space.{name}"] for name in _SPACE_ARRAYS}
    return Space(_loaded_table("traps", text["traps"], arrays), text["names"], habitats=habitats, **own)


def save_study(study: Study, path: Path) -> None:
    """NumPy arrays, with all text in one JSON document."""
    arrays = {name: array for name in _ARRAYS if (array := getattr(study, name)) is not None}
    tables = {
        role: _saved_table(role, table, arrays) for role in _TABLES if (table := getattr(study, role)) is not None
    }
    text = {name: getattr(study, name) for name in _TEXT} | {"account": study.account.to_json(), "tables": tables}
    text["harmless"] = study.harmless
    text |= {"space": _saved_space(study.space, arrays)} if study.space else {}
    if periods := study.periods:
        arrays |= {"periods.of_occasion": periods.of_occasion, "periods.intervals": periods.intervals}
        text["periods"] = {"names": periods.names, "unit": periods.unit}
    arrays["text"] = np.frombuffer(json.dumps(text).encode(), np.uint8)
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def load_study(path: Path) -> Study:
    arrays = read_arrays(path)
    if arrays is None or "text" not in arrays:
        raise InputError(f"{path} is missing or damaged. Restore it, or run `bugsda fit` again.")
    text = json.loads(arrays["text"].tobytes())
    parts: dict[str, Any] = {name: arrays.get(name) for name in _ARRAYS} | {name: text[name] for name in _TEXT}
    parts |= {role: _loaded_table(role, table, arrays) for role, table in text["tables"].items()}
    space = _loaded_space(text["space"], arrays) if "space" in text else None
    if "periods" in text:
        parts["periods"] = Periods(arrays["periods.of_occasion"], arrays["periods.intervals"], **text["periods"])
    return Study(account=Account.from_json(text["account"]), space=space, harmless=text.get("harmless", []), **parts)
