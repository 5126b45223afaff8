"""netCDF files, which Python opens for HDF5: given a name, HDF5 would lock it, and many clusters refuse that."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bugsda.arrays import Array
from bugsda.files import replacing


@dataclass
class Group:
    """What xarray would open as a Dataset. A command that touches no such file need not import xarray."""

    variables: Mapping[str, tuple[tuple[str, ...], Array]]  # each with its axes
    labels: dict[str, Any] = field(default_factory=dict)  # along an axis
    attrs: dict[str, str] = field(default_factory=dict)


def write_groups(path: Path, groups: Mapping[str, Group]) -> None:
    import xarray as xr

    datasets = {name: xr.Dataset(group.variables, group.labels, group.attrs) for name, group in groups.items()}
    content = io.BytesIO()  # since HDF5 crashes when a write fails, as on a full disk
    xr.DataTree.from_dict(datasets).to_netcdf(content, engine="h5netcdf")
    with replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())


@contextmanager
def opened_groups(path: Path) -> Iterator[Any]:
    """Yield the file as an xarray DataTree, whose arrays are read when they are used."""
    import xarray as xr

    with path.open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
        yield tree
