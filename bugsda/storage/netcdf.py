"""netCDF files, which Python opens for HDF5: given a name, HDF5 would lock it, and many clusters refuse that."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bugsda.arrays import Array
from bugsda.files import replacing


@dataclass
class Group:
    """What xarray would open as a Dataset. Importing xarray to write one would add a fifth to a small fit."""

    variables: Mapping[str, tuple[tuple[str, ...], Array]]  # each with its axes
    labels: dict[str, Any] = field(default_factory=dict)  # along an axis
    attrs: dict[str, str] = field(default_factory=dict)


class _Unfailing:
    """HDF5 crashes when a write fails, as on a full disk. This file then goes on in memory, and keeps the error."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.file, name)

    def _attempt(self, change: Callable[[], int]) -> int:
        at = self.file.tell()
        try:
            return change()
        except OSError as error:
            self.file.seek(0)
            self.error, self.file = error, io.BytesIO(self.file.read())
            self.file.seek(at)
            return change()

    def write(self, content: Any) -> int:
        whole = left = memoryview(content).cast("B")
        while left:
            left = left[self._attempt(lambda: self.file.write(left)) :]  # noqa: B023
        return len(whole)

    def truncate(self, size: int) -> int:
        return self._attempt(lambda: self.file.truncate(size))


def _fill(target: Any, group: Group) -> None:
    import h5py

    arrays = {axis: ((axis,), np.asarray(labels)) for axis, labels in group.labels.items()} | {**group.variables}
    target.attrs.update(group.attrs)
    target.dimensions = {
        axis: size for axes, values in arrays.values() for axis, size in zip(axes, values.shape, strict=True)
    }
    for name, (axes, values) in arrays.items():
        if values.dtype.kind in "UO":
            values = values.astype(h5py.string_dtype())
        target.create_variable(name, axes, data=values, fillvalue=np.nan if values.dtype.kind == "f" else None)


def write_groups(path: Path, groups: Mapping[str, Group]) -> None:
    import h5netcdf

    with replacing(path) as scratch, scratch.open("w+b", buffering=0) as file:
        guarded = _Unfailing(file)
        with h5netcdf.File(guarded, "w") as root:
            for name, group in groups.items():
                _fill(root.create_group(name), group)
        if guarded.error:
            raise guarded.error


@contextmanager
def opened_groups(path: Path) -> Iterator[Any]:
    """An xarray DataTree, whose arrays are read when they are used."""
    import xarray as xr

    with path.open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
        yield tree
