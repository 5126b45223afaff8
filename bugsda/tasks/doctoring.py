"""`doctor`: whether this machine can fit a model, and what a bug report needs to say of it.

It imports each part only as it tries it, so that it still reports when one is broken.
"""

import os
import platform
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module, metadata
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from bugsda import claims
from bugsda.errors import BugsdaError
from bugsda.files import PARTIAL, write_file
from bugsda.machine import usable_cpus, usable_memory
from bugsda.sampling.processes import forks, how_it_died, start_worker
from bugsda.version import __version__

# Through the slice sampler, as real models go. With a flat prior, p's posterior is beta(4, 8).
TINY_MODEL = "model { p ~ dunif(0, 1)\n y ~ dbin(p * 1, 10) }"
EXACT_MEAN = 1 / 3
DRAWS = 10_000  # at which the mean's Monte Carlo error is about 0.002
TOLERANCE = 0.01
LEAST_ROOM = 50e6  # bytes
SETTINGS = ("JAGS_MODULE_PATH", "TMPDIR", "SLURM_CPUS_PER_TASK")


class Observed(NamedTuple):
    """One line of the doctor's report."""

    name: str  # of what was looked at
    found: str
    sound: bool  # whether that will do


def examine(folder: Path) -> Iterator[Observed]:
    """Yield the facts of this machine, and then the outcome of each check as soon as it is made."""
    for name, fact in _facts().items():
        yield Observed(name, fact, sound=True)
    checks: dict[str, Callable[[], str]] = {
        "imports": _check_imports,
        "JAGS": _check_jags,
        "sampling": _check_sampling,
        "folder": partial(_check_folder, folder),
    }
    for name, check in checks.items():
        yield _in_worker(name, check)


def _in_worker(name: str, check: Callable[[], str]) -> Observed:
    """Run a check as a chain is run. A library that was built for another processor can end its process outright."""
    process, connection = start_worker(partial(_attempt, name, check))
    with connection:
        try:
            outcome = connection.recv()
        except EOFError:
            outcome = None
    process.join()
    if outcome is None:
        return Observed(name, f"its process died ({how_it_died(process.exitcode)}). See docs/install.md.", sound=False)
    return outcome


def _attempt(name: str, check: Callable[[], str], parent: Connection) -> None:
    try:
        parent.send(Observed(name, check(), sound=True))
    except BugsdaError as error:
        parent.send(Observed(name, str(error), sound=False))
    except Exception as error:  # whatever it is, the report must say it and go on
        parent.send(Observed(name, f"{type(error).__name__}: {error}", sound=False))


def _facts() -> dict[str, str]:
    return {
        "bugsda": f"{__version__}, in {Path(__file__).parent.parent}",
        "Python": f"{platform.python_version()}, at {sys.executable}; workers are {'forked' if forks() else 'spawned'}",
        "system": platform.platform(),
        "settings": " ".join(f"{name}={os.environ[name]}" for name in SETTINGS if name in os.environ) or "none",
        "CPUs": f"{usable_cpus()} usable, of {os.cpu_count()}",
        "memory": f"{usable_memory() / 1e9:,.1f} GB usable",
        "Slurm": shutil.which("sbatch") or "no sbatch here, which only `submit` needs",
        "packages": ", ".join(_installed_requirements()) or "not installed by pip",
    }


def _installed(name: str) -> metadata.Distribution | None:
    return next(iter(metadata.distributions(name=name)), None)


def _installed_requirements() -> list[str]:
    """Return the name and version of each package that bugsda requires, and that is installed."""
    own = _installed("bugsda")
    if own is None:
        return []
    requirements = [line for line in own.requires or [] if "extra" not in line]
    names = sorted(re.sub(r"[^\w-].*", "", line) for line in requirements)
    return [f"{name} {package.version}" for name in names if (package := _installed(name))]


# Each check returns what it found, and raises if that will not do.


def _check_imports() -> str:
    for module in ("bugsda.tasks.fitting", "bugsda.report", "h5py", "h5netcdf", "xarray"):
        import_module(module)
    import_module("bugsda.tasks.comparing").arviz()
    import_module("bugsda.report.canvas").to_png(lambda figure: figure.suptitle("bugsda"))
    return "the libraries for tables, diagnostics and figures load"


def _check_jags() -> str:
    from bugsda.sampling import jags

    return f"{jags.jags_version()}, with modules from {jags.load().get_modules_dir()}"


def _check_sampling() -> str:
    import numpy as np

    from bugsda.bugs import Program
    from bugsda.sampling import jags

    program = Program(TINY_MODEL, {"y": np.array([3.0])}, ["p"])
    sampler = jags.Sampler(program, {"p": np.array([0.5])}, seed=1)
    sampler.update(100)
    sampler.stop_adapting()
    sampler.record(DRAWS)
    mean = sampler.recorded()["p"].mean()
    found = f"a mean of {mean:.3f} where {EXACT_MEAN:.3f} is exact"
    if not abs(mean - EXACT_MEAN) < TOLERANCE:
        raise BugsdaError(f"{found}. Do not use this JAGS; reinstall bugsda.")
    return f"a tiny model gave {found}"


def _try_files(folder: Path) -> None:
    """Do what a run does to its folder: claim it, replace a file, and write and read netCDF."""
    import numpy as np

    from bugsda.storage.netcdf import Group, opened_groups, write_groups

    if not claims.are_exclusive(folder):
        raise BugsdaError("two jobs could claim it at once. Use a folder on another file system.")
    for text in ("old", "new"):
        write_file(folder / "file", text)
    write_groups(folder / "draws.nc", {"group": Group({"x": ((), np.array(1))})})
    with opened_groups(folder / "draws.nc") as tree:
        number = int(tree["group"]["x"])
    if number != 1 or (folder / "file").read_text() != "new":
        raise BugsdaError("files do not read back as written. Use a folder on another file system.")


def _check_folder(path: Path) -> str:
    from bugsda.storage.folder import Folder

    path = path.resolve()
    nearest = next(place for place in (path, *path.parents) if place.exists())  # a run would make the rest
    if not nearest.is_dir():
        raise BugsdaError(f"{nearest} is a file. Name a folder.")
    try:
        with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=nearest) as scratch:
            _try_files(Path(scratch))
    except OSError as error:
        raise BugsdaError(f"{path} cannot hold a run: {error.strerror or error}. Use another folder.") from None
    free = shutil.disk_usage(nearest).free
    if free < LEAST_ROOM:
        raise BugsdaError(f"{path} has only {free / 1e6:.0f} MB free. Make room, or use another folder.")
    where = "a run in a new folder inside it, since it has other files" if Folder(path).is_foreign() else "a run"
    return f"{path} can hold {where}; {free / 1e9:,.1f} GB free"
