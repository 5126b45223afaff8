"""Writing and reading netCDF files."""

import subprocess
import sys

import numpy as np
import xarray as xr

from bugsda.storage.netcdf import Group, opened_groups, write_groups


def test_a_group_reads_back_as_it_was_written(tmp_path):
    variables = {
        "N": (("chain", "stratum"), np.arange(6, dtype=np.int32).reshape(3, 2).T),
        "pi": (("stratum",), np.array([0.5, np.nan, -np.inf])),
        "none": (("chain", "none_element"), np.zeros((2, 0))),
    }
    group = Group(variables, {"chain": [1, 2], "stratum": ["1", "Å $b/c", ""]}, {"title": "Ökologie"})
    write_groups(tmp_path / "a.nc", {"posterior": group})
    with opened_groups(tmp_path / "a.nc") as tree:
        xr.testing.assert_identical(tree["posterior"].to_dataset(), xr.Dataset(variables, group.labels, group.attrs))


def test_a_write_that_fails_at_any_point_raises_and_leaves_nothing(tmp_path):
    code = """
import resource, pathlib, numpy as np
from bugsda.storage.netcdf import Group, write_groups
groups = {name: Group({"x": (("i",), np.ones(20_000))}, {"i": list(map(str, range(20_000)))}) for name in "ab"}
for limit in (0, 100, 3000, 200_000, 900_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    try:
        write_groups(pathlib.Path("a.nc"), groups)
    except OSError as error:
        print(error.filename, error.strerror)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout == "a.nc File too large\n" * 5  # once for each limit
    assert not done.stderr
    assert not list(tmp_path.iterdir())
