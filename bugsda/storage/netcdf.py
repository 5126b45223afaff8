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
    """A file that goes on in memory when a write fails, as on a full disk, and keeps the error. HDF5 would crash."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.file, name)

    def _attempt(self, change: Callable[[], int]) -> int:
        position = self.file.tell()
        try:
            return change()
        except OSError as error:
            self.error = error
            self.file.seek(0)
            self.file = io.BytesIO(self.file.read())
            self.file.seek(position)
            return change()

    def write(self, content: Any) -> int:
        whole = memoryview(content).cast("B")
        written = 0
        while written < len(whole):  # an unbuffered file may take only a part
            written += self._write_some(whole[written:])
        return written

    def _write_some(self, content: memoryview) -> int:
        return self._attempt(lambda: self.file.write(content))

    def truncate(self, size: int) -> int:
        return self._attempt(lambda: self.file.truncate(size))


def _fill(target: Any, group: Group) -> None:
    """Write the group into an empty one of h5netcdf's. An axis's labels are a variable of the same name."""
    import h5py

    labels = {axis: ((axis,), np.asarray(along)) for axis, along in group.labels.items()}
    variables = {**labels, **group.variables}
    sizes: dict[str, int] = {}
    for axes, values in variables.values():
        sizes.update(zip(axes, values.shape, strict=True))

    target.attrs.update(group.attrs)
    target.dimensions = sizes
    for name, (axes, values) in variables.items():
        if values.dtype.kind in "UO":
            values = values.astype(h5py.string_dtype())
        missing = np.nan if values.dtype.kind == "f" else None
        target.create_variable(name, axes, data=values, fillvalue=missing)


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
    """Yield the file as an xarray DataTree, whose arrays are read when they are used."""
    import xarray as xr

    with path.open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
        yield tree
