"""The run folder: what it holds, whose it is, and setting it up for a job."""

import hashlib
import json
import platform
import shutil
import uuid
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from bugsda import claims
from bugsda.bugs import Plan, Program
from bugsda.config import Config, load_config
from bugsda.config.schema import FILES, file_keys
from bugsda.data import Study, format1
from bugsda.data.formats.source import Sources
from bugsda.data.stored import load_study, save_study
from bugsda.earlier.coding import Format1Encoder, is_coded_as_today
from bugsda.errors import InputError, Unreadable
from bugsda.files import PARTIAL, entries, holds, is_present, read_arrays, read_if_present, replacing, write_file
from bugsda.model import Model
from bugsda.observation import build_model, covariates_of
from bugsda.sampling import jags
from bugsda.sampling.checkpoints import ChainStore
from bugsda.version import __version__

FORMAT_VERSION = 4
STUDY = "study.npz"
MARKER = ".bugsda-lock"
RESULTS = (
    "posterior.nc",
    "summary.csv",
    "summary.md",
    "summary.tex",
    "abundance.csv",
    "totals.csv",
    "categories.csv",
    "detection.csv",
    "space.csv",
    "centres.csv",
    "periods.csv",
    "period_totals.csv",
    "report.html",
    "figures",
)
_OURS = ("chains", *RESULTS, "slurm", "model.bug", "config.yaml", "inputs", STUDY, "run.json")

Record = dict[str, Any]

# What comes of files that are missing, or were read and make no sense.
_DAMAGE = (InputError, LookupError, TypeError, ValueError, AttributeError)


def default_folder(config: Config) -> Path:
    return config.output.dir or Path("results") / config.source.stem


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def hashes_of(inputs: Sources) -> dict[str, str]:
    return {role: _digest(source.content) for role, source in inputs.items()}


def _study_fields(model: Model) -> Record:
    """For run.json. `read_with` changes with whatever could change the account of the same files."""
    settings = model.config.data.model_dump(mode="json", exclude=set(FILES))
    read_with = _digest(json.dumps([settings, covariates_of(model.config), __version__]).encode())
    fitted = {"model": _identity(model.config), "account": model.study.account.to_json(), "read_with": read_with}
    return {"format_version": FORMAT_VERSION} | fitted


def _identity(config: Config) -> dict[str, Any]:
    """What decides the draws, beside the study. More chains or more draws only add to them."""
    free = {"abundance": {"totals"}, "mcmc": {"chains", "draws", "until", "seed"}}
    return config.model_dump(exclude={**free, "data": True, "output": True, "slurm": True, "truth": True})  # type: ignore[arg-type]


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "arviz-stats")}
    own = {"bugsda": __version__, "python": platform.python_version()}
    return own | {"jags": jags.jags_version(), "pyjags": jags.load().__version__} | libraries


def _remove(path: Path) -> None:
    claims.confirm(path)
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@dataclass
class Folder:
    path: Path

    def record(self) -> Record:
        file = self.path / "run.json"
        content = read_if_present(file)
        if content is None:
            raise InputError(f"{self.path} is not a bugsda run folder: it has no run.json. Name one that `fit` wrote.")
        try:
            record = json.loads(content)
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
        """With the model that the draws are from, whatever has been edited in config.yaml since."""
        config, record = load_config(self.path / "config.yaml"), self.record()
        return config.changed(**{"open": None} | record.get("model", {})).settling(record.get("settled", {}))

    def study(self, config: Config) -> Study:
        """As it was read when the run began. Only format 1 needs inputs/ for that, but none may be changed.

        `config` is the folder's own.
        """
        record, data = self.record(), config.data
        stored = record["format_version"] > 1
        contents = {role: read_if_present(path) for role, path in data.files().items()}
        hashes = {role: _digest(content) for role, content in contents.items() if content is not None}
        if not (hashes.items() <= record["input_hashes"].items() if stored else hashes == record["input_hashes"]):
            raise InputError(
                f"The data in {self.path / 'inputs'} are not the data that were fitted. Restore them, or fit again."
            )
        return load_study(self.path / STUDY) if stored else format1.read_study(data)

    def refresh_study(self, model: Model) -> None:
        """The same study, but its account and warnings follow the config. This also brings format 1 up to date."""
        fields = _study_fields(model)
        if self.record().get("read_with") != fields["read_with"]:
            save_study(model.study, self.path / STUDY)
            self.update(**fields)

    def program(self) -> Program:
        """The very code and data that the run began with, whatever has been upgraded since."""
        file = self.path / "chains" / "program.npz"
        arrays = read_arrays(file)
        if arrays is None:
            raise InputError(f"{file} is missing or damaged. Restore it, or run `bugsda fit` again.")
        return Program(str(arrays.pop(".code")), arrays, arrays.pop(".monitors").tolist())

    def store(self, chain: int) -> ChainStore:
        return ChainStore(self.path / "chains" / f"chain-{chain}", f"{self.record()['run_id']}/{chain}")

    def owns(self, path: Path) -> bool:
        """Whether this is one of the run's own files, or lies in one of its folders."""
        return any(path.resolve().is_relative_to((self.path / name).resolve()) for name in _OURS)

    def is_foreign(self) -> bool:
        """Whether it holds files, and bugsda did not make it."""
        # In this order, since a job that starts meanwhile makes the marker before anything else.
        if not entries(self.path) or is_present(self.path / MARKER):
            return False
        try:
            self.record()
        except InputError:
            return True
        return False

    def _claimed(self, wanted: dict[str, str | None]) -> AbstractContextManager[None]:
        """Refuses a folder that is someone else's."""
        if self.path.is_file():
            raise InputError(f"{self.path} is a file. Name a folder for the run with --out.")
        if self.is_foreign():
            raise InputError(
                f"{self.path} is not empty, and bugsda did not make it. Name a new or empty folder with --out."
            )
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / MARKER).open("a").close()
        return claims.claimed(self.path, wanted)

    def claim(self) -> AbstractContextManager[None]:
        """Held while the folder is set up or summarised."""
        return self._claimed({"folder": None})

    def claim_chains(self, chains: Iterable[int | str]) -> AbstractContextManager[None]:
        """To keep these, take them while holding the folder's claim, so that no other job is clearing it."""
        busy = "Another job is writing chain {} of {}. Wait for it to end, or use another --out."
        return self._claimed({f"chain-{chain}": busy.format(chain, self.path) for chain in chains})

    def wait_for_chains(self) -> None:
        """Return once no job is writing any chain, and refuse if a live one is. The caller holds the folder's claim."""
        claimed = entries(self.path, f"{claims.PREFIX}chain-")
        with self.claim_chains(path.name.rpartition("-")[2] for path in claimed):
            pass

    def difference(self, model: Model, inputs: Sources) -> str | None:
        """Say what is here, if it is not this same job. A config that leaves the seed open takes the folder's.

        A file that cannot be read is an error, and never a difference: the answer decides whether a run is deleted.
        """
        config = model.config
        try:
            record, stored = self.record(), self.config()
            self.program()
            same_files = record["input_hashes"] == hashes_of(inputs)
            same_seed = config.mcmc.seed in (None, record["seed"])
            if not (same_files and same_seed and _identity(stored) == _identity(config)):
                return "a different job"
            study = self.study(stored)
            if record["format_version"] == 1 and not is_coded_as_today(build_model(stored, study, Format1Encoder)):
                return "a different job, whose formula was coded otherwise than in R"
        except Unreadable:
            raise
        except _DAMAGE:  # it is set aside whole, and not continued
            return "a different job"
        same = study.same_as(model.study, covariates_of(config))
        return None if same else f"a different job, on the same files read otherwise ({study.size})"

    def clear(self, delete: bool, keep: tuple[str, ...] = ()) -> Path | None:
        """Remove the run that is here, or move it aside and say where. Other files stay. First `wait_for_chains`."""
        present = [self.path / name for name in _OURS if name not in keep and is_present(self.path / name)]
        here = self.path.resolve()
        names = (here.with_name(f"{here.name}.old-{number}") for number in count(1))
        aside = None if delete or not present else next(name for name in names if not is_present(name))
        if aside:
            aside.mkdir()
            for entry in present:
                claims.confirm(entry)
                shutil.move(entry, aside / entry.name)
        for entry in [*present, *entries(self.path, PARTIAL)]:
            _remove(entry)
        return aside

    def clear_results(self) -> None:
        """So that tables from fewer draws never pass for the longer run's."""
        stale = ("converged", "reliable", "findings", "warnings", "bayesian_p", "bayesian_p_frequencies", "stopped_by")
        self._write_record({k: v for k, v in self.record().items() if k not in stale} | {"status": "sampling"})
        for name in RESULTS:
            _remove(self.path / name)

    def save_config(self, config: Config, inputs: Sources) -> None:
        """With copies of the data, so that the folder stands alone and its config runs as it is."""
        (self.path / "inputs").mkdir(exist_ok=True)
        files = {role: Path("inputs") / f"{role}{source.suffix}" for role, source in inputs.items()}
        # Nothing is rewritten needlessly: on NFS, replacing a file fails the nodes that are reading it.
        for role, source in inputs.items():
            if not is_present(self.path / files[role]):  # `difference` has checked those that are here
                write_file(self.path / files[role], source.content)
        text = config.changed(data=file_keys(files), output={"dir": Path()}).to_yaml().encode()
        if not holds(self.path / "config.yaml", text):
            write_file(self.path / "config.yaml", text)

    def begin(
        self, plan: Plan, seed: int, input_hashes: dict[str, str], earlier_M: list[int], settled_before: list[Record]
    ) -> None:
        """After `save_config`. run.json is written last: without it, nothing here is a run."""
        program, config = plan.program, plan.model.config
        (self.path / "chains").mkdir(exist_ok=True)
        with replacing(self.path / "chains" / "program.npz") as scratch, scratch.open("wb") as file:
            np.savez(file, **program.data, **{".code": program.code, ".monitors": program.monitors})  # type: ignore[arg-type]
        write_file(self.path / "model.bug", program.code)
        save_study(plan.model.study, self.path / STUDY)
        self._write_record(
            {
                "format_version": FORMAT_VERSION,
                "run_id": uuid.uuid4().hex,
                "status": "sampling",
                "versions": _versions(),
                "seed": seed,
                "M": plan.M,
                "M_too_small": earlier_M,
                "form": config.augmentation.form,
                "quadrature": plan.likelihood.rule,
                "input_hashes": input_hashes,
                "draws": config.mcmc.draws,
            }
            | (
                {"settled": config.settled, "settled_before": settled_before}
                if plan.model.observation.uses_space
                else {}
            )
            | _study_fields(plan.model)
        )
