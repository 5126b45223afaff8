"""The study as it was read, in one file, so that no later change to a reader alters a run.

The file holds NumPy arrays, one of which is a JSON document with all the text. Each `_saved_` function returns its
part of that document and adds its arrays to `arrays`, and the `_loaded_` function beside it undoes that.
"""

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
    """Save each column as its distinct cells, and an array of codes into them."""
    arrays[f"{role}.lines"] = table.lines
    columns = {}
    for at, (name, cells) in enumerate(table.columns.items()):
        codes, distinct = pd.factorize(cells)
        arrays[f"{role}.{at}"] = codes.astype(np.int32)
        columns[name] = list(distinct)
    return {"name": table.name, "delimiter": table.delimiter, "columns": columns, "repeated": table.repeated}


def _loaded_table(role: str, text: dict[str, Any], arrays: dict[str, Array]) -> Table:
    columns = {}
    for at, (name, distinct) in enumerate(text["columns"].items()):
        codes = arrays[f"{role}.{at}"]
        columns[name] = np.array(distinct, dtype=object)[codes]
    lines = arrays[f"{role}.lines"]
    return Table(text["name"], columns, lines, delimiter=text["delimiter"], repeated=text["repeated"])


def _saved_space(space: Space, arrays: dict[str, Array]) -> dict[str, Any]:
    arrays |= {f"space.{name}": getattr(space, name) for name in _SPACE_ARRAYS}
    arrays |= {f"habitat.{at}": habitat.cells for at, habitat in enumerate(space.habitats)}
    habitats = [[*habitat.corner, habitat.side] for habitat in space.habitats]
    return {"traps": _saved_table("traps", space.traps, arrays), "names": space.names, "habitats": habitats}


def _loaded_space(text: dict[str, Any], arrays: dict[str, Array]) -> Space:
    habitats = [
        Habitat(corner=np.array([x, y]), side=side, cells=arrays[f"habitat.{at}"])
        for at, (x, y, side) in enumerate(text["habitats"])
    ]
    own_arrays = {name: arrays[f"space.{name}"] for name in _SPACE_ARRAYS}
    traps = _loaded_table("traps", text["traps"], arrays)
    return Space(traps=traps, names=text["names"], habitats=habitats, **own_arrays)


def _saved_periods(periods: Periods, arrays: dict[str, Array]) -> dict[str, Any]:
    arrays["periods.of_occasion"] = periods.of_occasion
    arrays["periods.intervals"] = periods.intervals
    return {"names": periods.names, "unit": periods.unit}


def _loaded_periods(text: dict[str, Any], arrays: dict[str, Array]) -> Periods:
    return Periods(of_occasion=arrays["periods.of_occasion"], intervals=arrays["periods.intervals"], **text)


def _present(study: Study, names: tuple[str, ...]) -> dict[str, Any]:
    """Return those of these fields that the study has."""
    return {name: getattr(study, name) for name in names if getattr(study, name) is not None}


def save_study(study: Study, path: Path) -> None:
    arrays = _present(study, _ARRAYS)
    text = {name: getattr(study, name) for name in _TEXT}
    text["account"] = study.account.to_json()
    text["tables"] = {role: _saved_table(role, table, arrays) for role, table in _present(study, _TABLES).items()}
    text["harmless"] = study.harmless
    if study.space:
        text["space"] = _saved_space(study.space, arrays)
    if study.periods:
        text["periods"] = _saved_periods(study.periods, arrays)
    arrays["text"] = np.frombuffer(json.dumps(text).encode(), np.uint8)
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)


def load_study(path: Path) -> Study:
    arrays = read_arrays(path)
    if arrays is None or "text" not in arrays:
        raise InputError(f"{path} is missing or damaged. Restore it, or run `bugsda fit` again.")
    text = json.loads(arrays["text"].tobytes())
    fields: dict[str, Any] = {name: arrays.get(name) for name in _ARRAYS}
    fields |= {name: text[name] for name in _TEXT}
    fields |= {role: _loaded_table(role, table, arrays) for role, table in text["tables"].items()}
    if "space" in text:
        fields["space"] = _loaded_space(text["space"], arrays)
    if "periods" in text:
        fields["periods"] = _loaded_periods(text["periods"], arrays)
    harmless = text.get("harmless", [])  # which the study of an earlier release may lack
    return Study(account=Account.from_json(text["account"]), harmless=harmless, **fields)
