"""The run folder: what it holds, whose it is, and setting it up for a job."""

import hashlib
import json
import platform
import shutil
import uuid
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict, dataclass
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from bugsda.bugs import Plan, Program
from bugsda.config import Config, load_config
from bugsda.errors import InputError
from bugsda.files import PARTIAL, replacing, write_file
from bugsda.results.locks import locked
from bugsda.sampling import jags
from bugsda.sampling.checkpoints import ChainStore
from bugsda.version import __version__

FORMAT_VERSION = 1
MARKER = ".bugsda-lock"
RESULTS = (
    "posterior.nc",
    "summary.csv",
    "summary.md",
    "summary.tex",
    "abundance.csv",
    "totals.csv",
    "report.html",
    "figures",
)
_OURS = ("chains", *RESULTS, "slurm", "model.bug", "config.yaml", "inputs", "run.json")

Record = dict[str, Any]
Inputs = dict[str, tuple[Path, bytes]]  # by role: captures, strata, occasions


def default_folder(config: Config) -> Path:
    return config.output.dir or Path("results") / config.source.stem


def _hashes(inputs: Inputs) -> dict[str, str]:
    return {role: hashlib.sha256(content).hexdigest() for role, (_, content) in inputs.items()}


def _identity(config: Config) -> dict[str, Any]:
    """What decides the draws. More chains or more draws only add to them."""
    free = {
        "data": {"captures", "strata", "occasions", "simulated"},
        "abundance": {"totals"},
        "mcmc": {"chains", "draws", "until", "seed"},
    }
    return config.model_dump(exclude={**free, "output": True, "slurm": True, "truth": True})  # type: ignore[arg-type]


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "arviz-stats")}
    own = {"bugsda": __version__, "python": platform.python_version()}
    return own | {"jags": jags.jags_version(), "pyjags": jags.load().__version__} | libraries


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@dataclass
class Folder:
    path: Path

    def record(self) -> Record:
        file = self.path / "run.json"
        if not file.is_file():
            raise InputError(f"{self.path} is not a bugsda run folder: it has no run.json. Name one that `fit` wrote.")
        try:
            record = json.loads(file.read_bytes())
            version, _ = int(record["format_version"]), record["versions"]["bugsda"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{file} is damaged or is not bugsda's. Restore it, or run `bugsda fit` again.") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{self.path} has format {version}, from a newer bugsda than this one. Upgrade bugsda.")
        return record

    def update(self, **fields: Any) -> None:
        self._write_record(self.record() | fields)

    def _write_record(self, record: Record) -> None:
        write_file(self.path / "run.json", json.dumps(record, indent=2, allow_nan=False) + "\n")

    def config(self) -> Config:
        return load_config(self.path / "config.yaml")

    def inputs_are_intact(self) -> bool:
        files = self.config().data.files()
        stored = {role: (path, path.read_bytes()) for role, path in files.items() if path.is_file()}
        return bool(_hashes(stored) == self.record()["input_hashes"])

    def program(self) -> Program:
        """The very code and data that the run began with, whatever has been upgraded since."""
        with np.load(self.path / "chains" / "program.npz") as archive:
            arrays = dict(archive)
        return Program(str(arrays.pop(".code")), arrays, arrays.pop(".monitors").tolist())

    def store(self, chain: int) -> ChainStore:
        return ChainStore(self.path / "chains" / f"chain-{chain}", f"{self.record()['run_id']}/{chain}")

    def lock(self) -> AbstractContextManager[None]:
        """Held while the folder is set up or summarised. Refuses a folder that is someone else's."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Name a folder for the run with --out.")
        entries = {entry.name for entry in self.path.iterdir()} if self.path.exists() else set()
        if entries and MARKER not in entries:
            try:
                self.record()
            except InputError:
                raise InputError(
                    f"{self.path} is not empty, and bugsda did not make it. Name a new or empty folder with --out."
                ) from None
        return locked(self.path / MARKER)

    def lock_chain(self, chain: int | str) -> AbstractContextManager[None]:
        busy = f"Another job is writing chain {chain} of {self.path}. Wait for it to end, or use another --out."
        return locked(self.path / "chains" / f"chain-{chain}" / "lock", busy)

    def holds(self, config: Config, inputs: Inputs) -> bool:
        """Whether this is the same job. A config that leaves the seed open takes the folder's."""
        try:
            record, stored = self.record(), self.config()
            self.program()
        except Exception:  # whatever is wrong with it, it is set aside whole and not continued
            return False
        return bool(
            _identity(stored) == _identity(config)
            and record["input_hashes"] == _hashes(inputs)
            and config.mcmc.seed in (None, record["seed"])
        )

    def clear(self, delete: bool, keep: tuple[str, ...] = ()) -> Path | None:
        """Remove the run that is here, or move it aside and say where. Other files stay."""
        present = [self.path / name for name in _OURS if name not in keep and (self.path / name).exists()]
        here = self.path.resolve()
        names = (here.with_name(f"{here.name}.old-{number}") for number in count(1))
        aside = None if delete or not present else next(name for name in names if not name.exists())
        with ExitStack() as stack:
            for chain in self.path.glob("chains/chain-*"):
                stack.enter_context(self.lock_chain(chain.name.removeprefix("chain-")))
            if aside:
                aside.mkdir()
                for entry in present:
                    shutil.move(entry, aside / entry.name)
        for entry in [*present, *self.path.glob(f"{PARTIAL}*")]:
            _remove(entry)
        return aside

    def clear_results(self) -> None:
        """So that tables from fewer draws never pass for the longer run's."""
        stale = ("converged", "reliable", "warnings", "bayesian_p", "bayesian_p_frequencies", "stopped_by")
        self._write_record({k: v for k, v in self.record().items() if k not in stale} | {"status": "sampling"})
        for name in RESULTS:
            _remove(self.path / name)

    def save_config(self, config: Config, inputs: Inputs) -> None:
        """With copies of the data, so that the folder stands alone and its config runs as it is."""
        (self.path / "inputs").mkdir(exist_ok=True)
        files = {role: Path("inputs") / f"{role}{path.suffix.lower()}" for role, (path, _) in inputs.items()}
        for role, (_, content) in inputs.items():
            write_file(self.path / files[role], content)
        write_file(self.path / "config.yaml", config.changed(data=files, output={"dir": Path()}).to_yaml())

    def create(self, plan: Plan, config: Config, inputs: Inputs, earlier_M: list[int]) -> None:
        """run.json is written last: without it, nothing here is a run."""
        program = plan.program
        (self.path / "chains").mkdir(exist_ok=True)
        with replacing(self.path / "chains" / "program.npz") as scratch, scratch.open("wb") as file:
            np.savez(file, **program.data, **{".code": program.code, ".monitors": program.monitors})  # type: ignore[arg-type]
        write_file(self.path / "model.bug", program.code)
        self.save_config(config, inputs)
        self._write_record(
            {
                "format_version": FORMAT_VERSION,
                "run_id": uuid.uuid4().hex,
                "status": "sampling",
                "versions": _versions(),
                "seed": config.mcmc.seed,
                "M": plan.M,
                "M_too_small": earlier_M,
                "form": config.augmentation.form,
                "quadrature": asdict(plan.likelihood.rule),
                "input_hashes": _hashes(inputs),
                "draws": config.mcmc.draws,
            }
        )
