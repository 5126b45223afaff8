"""File servers that fail for a moment, or refuse what a local disk allows."""

import errno
import fcntl
import io
import os
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner
from helpers import ROOT, invoke, write_study

import bugsda
from bugsda import claims
from bugsda.cli import cli
from bugsda.config import load_config
from bugsda.errors import Unreadable
from bugsda.files import write_file
from bugsda.storage.folder import MARKER, Folder
from bugsda.tasks.job import Job

CHUNK = "chains/chain-1/chunk-000001.npz"
COMPARED = ["run.json", "config.yaml", "study.npz", "chains/program.npz", "inputs/captures.csv"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    bugsda.fit(write_study(folder, mcmc={"chains": 1, "draws": 100}))
    return folder


@pytest.fixture
def config(original, tmp_path):
    """The config of a finished run, which is in run/ beside it."""
    return shutil.copytree(original, tmp_path / "study") / "config.yaml"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def failure(config):
    """Return the message of a fit that cannot read a file. One that users may name, as a config, is bad input."""
    result = CliRunner().invoke(cli, ["fit", str(config), "--overwrite"], catch_exceptions=False)
    assert result.exit_code in (1, 2)
    return result.stderr


def fault(code):
    return OSError(code, os.strerror(code))


def fail_to_read(monkeypatch, path, error, after=0):
    """Make one reading of `path` fail, once it has been opened `after` times. Return a list of its openings."""
    real = io.open
    openings = []

    class Failing(io.FileIO):
        """A file that opens, but cannot be read."""

        def read(self, *_):
            raise error

    def flaky(file, *arguments, **options):
        if str(file) == str(path):
            openings.append(file)
            if len(openings) == after + 1:
                return Failing(file)
        return real(file, *arguments, **options)

    monkeypatch.setattr("io.open", flaky)
    monkeypatch.setattr("builtins.open", flaky)
    return openings


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("run.json", fault(errno.EMFILE), "run.json cannot be read: Too many open files"),
        ("config.yaml", fault(errno.ESTALE), "config.yaml cannot be read: Stale"),
        ("study.npz", fault(errno.EIO), "study.npz cannot be read: Input/output"),
        ("study.npz", MemoryError(), "out of memory"),
        ("chains/program.npz", fault(errno.ETIMEDOUT), "program.npz cannot be read"),
        ("inputs/captures.csv", fault(errno.EACCES), "captures.csv cannot be read: Permission denied"),
        (CHUNK, fault(errno.EIO), "chunk-000001.npz cannot be read"),
    ],
)
def test_a_failed_read_is_an_error_that_leaves_the_run_alone(config, monkeypatch, name, error, message):
    before = contents(config.parent)
    with monkeypatch.context() as patch:
        fail_to_read(patch, config.parent / "run" / name, error)
        assert message in failure(config)
    assert contents(config.parent) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", [*COMPARED, CHUNK])
def test_no_later_reading_of_a_file_loses_draws_either(config, monkeypatch, name):
    run = config.parent / "run"
    before = contents(run / "chains")
    with monkeypatch.context() as patch:
        openings = fail_to_read(patch, run / name, None, after=10**6)
        invoke("fit", config)
    assert openings
    for after in range(len(openings)):
        with monkeypatch.context() as patch:
            fail_to_read(patch, run / name, fault(errno.EIO), after)
            assert "cannot be read" in failure(config)
        assert contents(run / "chains") == before
        assert "Reusing" in invoke("fit", config).stderr


@pytest.mark.parametrize("name", COMPARED)
def test_a_file_that_was_read_and_is_damaged_still_makes_a_different_job(config, name):
    job = Job.read(load_config(config))
    file = job.folder.path / name
    assert job.folder.difference(job.model, job.inputs) is None
    file.write_bytes(b"[" + file.read_bytes()[:60])
    assert job.folder.difference(job.model, job.inputs) == "a different job"
    file.unlink()
    is_needed = not name.startswith("inputs")
    assert bool(job.folder.difference(job.model, job.inputs)) == is_needed


def test_a_failed_read_does_not_decide_the_run_lengths(config, monkeypatch):
    fail_to_read(monkeypatch, config.parent / "run/config.yaml", fault(errno.ESTALE))
    with pytest.raises(Unreadable):
        Job.read(load_config(config))


def test_a_failed_read_does_not_decide_whose_a_folder_is(config, monkeypatch):
    run = config.parent / "run"
    (run / MARKER).unlink()
    fail_to_read(monkeypatch, run / "run.json", fault(errno.EIO))
    with pytest.raises(Unreadable):
        Folder(run).is_foreign()


def test_a_failed_read_of_a_format_1_input_is_no_misreading(monkeypatch):
    run = ROOT / "tests/fixtures/format-1/collapsed"
    # The first reading checks its hash, the second is format 1's, and the third is today's.
    fail_to_read(monkeypatch, run / "inputs/captures.csv", fault(errno.EIO), after=2)
    with pytest.raises(Unreadable):
        _ = bugsda.Run(run).model


def test_draws_that_cannot_be_read_are_not_called_damaged(config, monkeypatch):
    def stale(_):
        raise fault(errno.ESTALE)

    monkeypatch.setattr("bugsda.storage.posterior_file.opened_groups", stale)
    assert "posterior.nc cannot be read" in invoke("summary", config.parent / "run", exit_code=1).stderr


def deny(monkeypatch, method, times):
    """Have a method of Path denied so many times. Return the denials that are still to come."""
    real = getattr(Path, method)
    denials = [fault(errno.EACCES) for _ in range(times)]

    def denied(path, *arguments):
        if denials:
            denials[-1].filename = str(path)
            raise denials.pop()
        return real(path, *arguments)

    monkeypatch.setattr(Path, method, denied)
    monkeypatch.setattr(claims, "DENIAL_PAUSES", (0, 0, 0))
    return denials


@pytest.mark.parametrize("method", ["rename", "replace"])
def test_a_denied_rename_is_tried_again(tmp_path, monkeypatch, method):
    denials = deny(monkeypatch, method, times=3)
    with claims.claimed(tmp_path, {"folder": "busy"}):
        write_file(tmp_path / "table.csv", "a")
    assert not denials
    assert os.listdir(tmp_path) == ["table.csv"]


def test_a_claim_that_stays_denied_names_the_folder(tmp_path, monkeypatch):
    deny(monkeypatch, "rename", times=4)
    with pytest.raises(PermissionError) as refusal, claims.claimed(tmp_path, {"folder": None}):
        pass
    assert refusal.value.filename == str(tmp_path)
    assert not os.listdir(tmp_path)


def test_only_a_descriptor_that_is_open_to_write_is_synced(tmp_path, monkeypatch):
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE))
    write_file(tmp_path / "table.csv", "a")
    assert modes
    assert os.O_RDONLY not in modes
