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

from bugsda import claims
from bugsda.errors import BugsdaError
from bugsda.files import PARTIAL, write_file
from bugsda.machine import usable_cpus, usable_memory
from bugsda.sampling.processes import forks, how_it_died, start_worker
from bugsda.version import __version__

# Through the slice sampler, as real models go. With a flat prior, p's posterior is beta(4, 8).
TINY_MODEL = "model { p ~ dunif(0, 1)\n y ~ dbin(p * 1, 10) }"
EXACT_MEAN, TOLERANCE, DRAWS = 1 / 3, 0.01, 10_000  # the mean's Monte Carlo error is about 0.002
LEAST_ROOM = 50e6  # bytes
SETTINGS = ("JAGS_MODULE_PATH", "TMPDIR", "SLURM_CPUS_PER_TASK")


def _packages() -> str:
    def installed(name: str) -> list[metadata.Distribution]:
        return list(metadata.distributions(name=name))[:1]

    required = (line for own in installed("bugsda") for line in own.requires or [] if "extra" not in line)
    names = sorted(re.split(r"[^\w-]", line)[0] for line in required)
    return ", ".join(f"{name} {found.version}" for name in names for found in installed(name)) or "not installed by pip"


def _imports() -> str:
    for module in ("bugsda.tasks.fitting", "bugsda.report", "h5py", "h5netcdf", "xarray"):
        import_module(module)
    import_module("bugsda.tasks.comparing").arviz()
    import_module("bugsda.report.canvas").to_png(lambda figure: figure.suptitle("bugsda"))
    return "the libraries for tables, diagnostics and figures load"


def _jags() -> str:
    from bugsda.sampling import jags

    return f"{jags.jags_version()}, with modules from {jags.load().get_modules_dir()}"


def _sampling() -> str:
    import numpy as np

    from bugsda.bugs import Program
    from bugsda.sampling import jags

    sampler = jags.Sampler(Program(TINY_MODEL, {"y": np.array([3.0])}, ["p"]), {"p": np.array([0.5])}, seed=1)
    sampler.update(100)
    sampler.stop_adapting()
    sampler.record(DRAWS)
    mean = sampler.recorded()["p"].mean()
    found = f"a mean of {mean:.3f} where {EXACT_MEAN:.3f} is exact"
    if not abs(mean - EXACT_MEAN) < TOLERANCE:
        raise BugsdaError(f"{found}. Do not use this JAGS; reinstall bugsda.")
    return f"a tiny model gave {found}"


def _try_files(folder: Path) -> None:
    """What a run does to its folder: claim it, replace a file, and write and read netCDF."""
    import numpy as np

    from bugsda.storage.netcdf import Group, opened_groups, write_groups

    if not claims.are_exclusive(folder):
        raise BugsdaError("two jobs could claim it at once. Use a folder on another file system.")
    for text in ("old", "new"):
        write_file(folder / "file", text)
    write_groups(folder / "draws.nc", {"group": Group({"x": ((), np.array(1))})})
    with opened_groups(folder / "draws.nc") as tree:
        if (int(tree["group"]["x"]), (folder / "file").read_text()) != (1, "new"):
            raise BugsdaError("files do not read back as written. Use a folder on another file system.")


def _folder(path: Path) -> str:
    from bugsda.storage.folder import Folder

    path = path.resolve()
    nearest = next(place for place in (path, *path.parents) if place.exists())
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


def _attempt(check: Callable[[], str], parent: Connection) -> None:
    try:
        parent.send((check(), True))
    except Exception as error:  # whatever it is, the report must say it and go on
        parent.send((str(error) if isinstance(error, BugsdaError) else f"{type(error).__name__}: {error}", False))


def _in_worker(check: Callable[[], str]) -> tuple[str, bool]:
    """As a chain is run. A library built for another processor can also end its process outright."""
    process, connection = start_worker(partial(_attempt, check))
    with connection:
        try:
            outcome = connection.recv()
        except EOFError:
            outcome = None
    process.join()
    return outcome or (f"its process died ({how_it_died(process.exitcode)}). See docs/install.md.", False)


def examine(folder: Path) -> Iterator[tuple[str, str, bool]]:
    """What was looked at, what was found, and whether that will do."""
    facts = {
        "bugsda": f"{__version__}, in {Path(__file__).parent.parent}",
        "Python": f"{platform.python_version()}, at {sys.executable}; workers are {'forked' if forks() else 'spawned'}",
        "system": platform.platform(),
        "settings": " ".join(f"{name}={os.environ[name]}" for name in SETTINGS if name in os.environ) or "none",
        "CPUs": f"{usable_cpus()} usable, of {os.cpu_count()}",
        "memory": f"{usable_memory() / 1e9:,.1f} GB usable",
        "Slurm": shutil.which("sbatch") or "no sbatch here, which only `submit` needs",
        "packages": _packages(),
    }
    yield from ((name, fact, True) for name, fact in facts.items())
    checks: dict[str, Callable[[], str]] = {
        "imports": _imports,
        "JAGS": _jags,
        "sampling": _sampling,
        "folder": partial(_folder, folder),
    }
    yield from ((name, *_in_worker(check)) for name, check in checks.items())
