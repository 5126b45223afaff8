"""The run folder: what it holds, whose it is, and setting it up for a job."""

import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from bugsda import claims
from bugsda.bugs import Plan, Program
from bugsda.config import Config, load_config
from bugsda.config.schema import file_keys
from bugsda.data import Study
from bugsda.data.formats.source import Sources
from bugsda.data.stored import load_study, save_study
from bugsda.earlier import format1
from bugsda.earlier.records import fitted_sections
from bugsda.errors import InputError, Unreadable
from bugsda.files import PARTIAL, entries, holds, is_present, read_arrays, read_if_present, replacing, write_file
from bugsda.model import Model
from bugsda.observation import covariates_of
from bugsda.sampling.checkpoints import ChainStore
from bugsda.storage import record as records
from bugsda.storage.record import Record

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

# What comes of files that are missing, or were read and make no sense.
_DAMAGE = (InputError, LookupError, TypeError, ValueError, AttributeError)
_DIFFERENT = "a different job"


def default_folder(config: Config) -> Path:
    return config.output.dir or Path("results") / config.source.stem


def mark_and_claim(folder: Path, marker: str, wanted: Mapping[str, str | None]) -> AbstractContextManager[None]:
    """Make the folder with the file that marks it as bugsda's, and return the claims. See `claims.claimed`."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / marker).open("a").close()
    return claims.claimed(folder, wanted)


@contextmanager
def _suppress_damage(*errors: type[Exception]) -> Iterator[None]:
    """Suppress these errors, but never a failed read, which says nothing of what a file holds."""
    try:
        yield
    except Unreadable:
        raise
    except errors:
        pass


def _remove(path: Path) -> None:
    claims.confirm(path)
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@dataclass
class Folder:
    """The place of a run, which need not exist yet. Nothing is cached, since other jobs may be working in it."""

    path: Path

    # What it holds

    def record(self) -> Record:
        """Return run.json."""
        file = self.path / "run.json"
        content = read_if_present(file)
        if content is None:
            raise InputError(f"{self.path} is not a bugsda run folder: it has no run.json. Name one that `fit` wrote.")
        return records.parse_record(content, file)

    def config(self) -> Config:
        """Return the config with the model that the draws are from, whatever has been edited in config.yaml since."""
        config = load_config(self.path / "config.yaml")
        record = self.record()
        return config.changed(**fitted_sections(record)).settling(records.settled_in(record))

    def config_if_any(self) -> Config | None:
        """Return that config, or None if there is no run here or a damaged one."""
        with _suppress_damage(InputError):
            return self.config()
        return None

    def study(self, config: Config) -> Study:
        """Return the study as it was read when the run began. `config` is the folder's own.

        The files in inputs/ may be deleted, but none may be changed.
        """
        record = self.record()
        contents = {role: read_if_present(path) for role, path in config.data.files().items()}
        present = {role: records.digest(content) for role, content in contents.items() if content is not None}
        are_unchanged = present.items() <= record["input_hashes"].items()
        if not are_unchanged or format1.lacks_inputs(record, present):
            raise InputError(
                f"The data in {self.path / 'inputs'} are not the data that were fitted. Restore them, or fit again."
            )
        return format1.study_of(config) if format1.wrote(record) else load_study(self.path / STUDY)

    def program(self) -> Program:
        """Return the very code and data that the run began with, whatever has been upgraded since."""
        file = self.path / "chains" / "program.npz"
        arrays = read_arrays(file)
        if arrays is None:
            raise InputError(f"{file} is missing or damaged. Restore it, or run `bugsda fit` again.")
        code = str(arrays.pop(".code"))
        monitors = arrays.pop(".monitors").tolist()
        return Program(code, arrays, monitors)

    def store(self, chain: int) -> ChainStore:
        """Return the checkpoints of a chain, which counts from 1."""
        return ChainStore(self.path / "chains" / f"chain-{chain}", f"{self.record()['run_id']}/{chain}")

    def owns(self, path: Path) -> bool:
        """Return whether this is one of the run's own files, or lies in one of its folders."""
        return any(path.resolve().is_relative_to((self.path / name).resolve()) for name in _OURS)

    # Whose it is

    def is_foreign(self) -> bool:
        """Return whether it holds files, and bugsda did not make it."""
        # In this order, since a job that starts meanwhile makes the marker before anything else.
        if not entries(self.path) or is_present(self.path / MARKER):
            return False
        try:
            self.record()
        except InputError:
            return True
        return False

    def difference(self, model: Model, inputs: Sources) -> str | None:
        """Say what is here, or return None if it is this same job. A config without a seed takes the folder's.

        A file that cannot be read is an error, and never a difference: the answer decides whether a run is deleted.
        """
        is_whole = False
        with _suppress_damage(*_DAMAGE):
            record = self.record()
            stored = self.config()
            self.program()  # without which no chain could go on
            if not records.is_of_job(record, stored, model.config, inputs):
                return _DIFFERENT
            study = self.study(stored)
            if format1.is_coded_otherwise(record, stored, study):
                return f"{_DIFFERENT}, whose formula was coded otherwise than in R"
            is_whole = True
        if not is_whole:  # a damaged run is set aside, and not continued
            return _DIFFERENT
        if not study.same_as(model.study, covariates_of(model.config)):
            return f"{_DIFFERENT}, on the same files read otherwise ({study.size})"
        return None

    def claim(self) -> AbstractContextManager[None]:
        """Return the claim that a job holds while it sets the folder up or summarises it."""
        return self._claimed({"folder": None})

    def claim_chains(self, chains: Iterable[int | str]) -> AbstractContextManager[None]:
        """Return the claims on chains. To keep them, take them under the folder's, so that no job is clearing it."""
        busy = "Another job is writing chain {} of {}. Wait for it to end, or use another --out."
        return self._claimed({f"chain-{chain}": busy.format(chain, self.path) for chain in chains})

    def wait_for_chains(self) -> None:
        """Return once no job is writing any chain, and refuse if a live one is. The caller holds the folder's claim."""
        prefix = f"{claims.PREFIX}chain-"
        claimed = [path.name.removeprefix(prefix) for path in entries(self.path, prefix)]
        with self.claim_chains(claimed):
            pass

    def _claimed(self, wanted: dict[str, str | None]) -> AbstractContextManager[None]:
        """Return these claims, and refuse a folder that is someone else's."""
        if self.path.is_file():
            raise InputError(f"{self.path} is a file. Name a folder for the run with --out.")
        if self.is_foreign():
            raise InputError(
                f"{self.path} is not empty, and bugsda did not make it. Name a new or empty folder with --out."
            )
        return mark_and_claim(self.path, MARKER, wanted)

    # Changing it, which needs the folder's claim

    def save_config(self, config: Config, inputs: Sources) -> None:
        """Write the config with copies of the data, so that the folder stands alone and its config runs as it is."""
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
        self, plan: Plan, seed: int, input_hashes: dict[str, str], M_too_small: list[int], settled_before: list[Record]
    ) -> None:
        """Write a new run, after `save_config`. run.json comes last: without it, nothing here is a run."""
        program = plan.program
        arrays: dict[str, Any] = program.data | {".code": program.code, ".monitors": program.monitors}
        (self.path / "chains").mkdir(exist_ok=True)
        with replacing(self.path / "chains" / "program.npz") as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)
        write_file(self.path / "model.bug", program.code)
        save_study(plan.model.study, self.path / STUDY)
        self._write_record(records.new_record(plan, seed, input_hashes, M_too_small, settled_before))

    def refresh_study(self, model: Model) -> None:
        """Save the same study with the account and warnings of this config, and bring the format up to date."""
        fields = records.study_fields(model)
        if self.record().get("read_with") != fields["read_with"]:
            save_study(model.study, self.path / STUDY)
            self.update(**fields)

    def update(self, **fields: Any) -> None:
        """Set some keys of run.json."""
        self._write_record(self.record() | fields)

    def clear_results(self) -> None:
        """Remove the tables and the verdict, so that those from fewer draws never pass for the longer run's."""
        self._write_record(records.without_verdict(self.record()))
        for name in RESULTS:
            _remove(self.path / name)

    def clear(self, delete: bool, keep: tuple[str, ...] = ()) -> Path | None:
        """Remove the run that is here, or move it aside and say where. Other files stay. First `wait_for_chains`."""
        present = [self.path / name for name in _OURS if name not in keep and is_present(self.path / name)]
        aside = self._move_aside(present) if present and not delete else None
        for entry in [*present, *entries(self.path, PARTIAL)]:
            _remove(entry)
        return aside

    def _move_aside(self, files: list[Path]) -> Path:
        """Move these to a new folder beside this one, and return it."""
        here = self.path.resolve()
        candidates = (here.with_name(f"{here.name}.old-{number}") for number in count(1))
        aside = next(candidate for candidate in candidates if not is_present(candidate))
        aside.mkdir()
        for file in files:
            claims.confirm(file)
            shutil.move(file, aside / file.name)
        return aside

    def _write_record(self, record: Record) -> None:
        write_file(self.path / "run.json", json.dumps(record, indent=2, allow_nan=False) + "\n")
