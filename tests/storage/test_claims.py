"""Several jobs and one folder, on file systems whose locks do nothing or fail."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from batch import ENDLESS, chunks, last_words, wait_for
from helpers import customised, invoke, spawn, write_study

import bugsda
from bugsda import claims
from bugsda.files import write_file
from bugsda.storage.folder import Folder

# In C, so that HDF5 meets the same locks as Python.
LOCKS = "#include <errno.h>\nint flock(int file, int how) { errno = ANSWER; return ANSWER ? -1 : 0; }\n"
ON_ANOTHER_NODE = "import os, socket; socket.gethostname = lambda: f'node{os.getpid()}'"

# Each job is on a node of its own and would draw a seed of its own. Every other folder holds a different job already.
TOGETHER = f"""
import multiprocessing, sys
from pathlib import Path
import bugsda, bugsda.tasks.job
{ON_ANOTHER_NODE}

def job(out, chain, barrier):
    bugsda.tasks.job.new_seed = lambda: chain
    bugsda.tasks.job.Job.say_guesses = lambda *_: barrier.wait()  # the last step before the folder is touched
    bugsda.fit("config.yaml", out=out, chain=chain, quiet=True)

forked = multiprocessing.get_context("fork")
for trial in range(int(sys.argv[1])):
    out, barrier = Path(f"trial-{{trial}}/run"), forked.Barrier(4)
    if trial % 2:
        bugsda.fit("config.yaml", out=out, chain=1, overrides=["mcmc.thin=2"], quiet=True)
    jobs = [forked.Process(target=job, args=(out, chain, barrier)) for chain in (1, 2, 3, 4)]
    for each in jobs:
        each.start()
    for each in jobs:
        each.join()
    assert [each.exitcode for each in jobs] == [0] * 4
    bugsda.merge(out)
    assert bugsda.Run(out).posterior.sizes["chain"] == 4 and len(bugsda.Run(out).summary)
"""


@pytest.fixture(params=[0, 524], ids=["locks that do nothing", "locks that fail"])
def broken_locks(request, tmp_path):
    """The environment of a process on such a file system."""
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs a C compiler on Linux")
    build = ["cc", "-shared", "-fPIC", f"-DANSWER={request.param}", "-o", tmp_path / "locks.so", "-x", "c", "-"]
    subprocess.run(build, input=LOCKS, text=True, check=True)
    environment = os.environ | {"LD_PRELOAD": str(tmp_path / "locks.so"), "HDF5_USE_FILE_LOCKING": "TRUE"}
    twice = "import fcntl\nfor f in [open('locks.so'), open('locks.so')]: fcntl.flock(f, fcntl.LOCK_EX | fcntl.LOCK_NB)"
    said = subprocess.run([sys.executable, "-c", twice], cwd=tmp_path, env=environment, capture_output=True).stderr
    if request.param:
        assert b"Errno 524" in said
    else:
        assert not said
    return environment


@pytest.mark.slow
def test_four_chains_started_together_merge_to_the_local_run(tmp_path, broken_locks):
    trials = 20
    config = write_study(tmp_path, mcmc={"seed": None, "chains": 4, "draws": 100})
    subprocess.run([sys.executable, "-c", TOGETHER, str(trials)], cwd=tmp_path, env=broken_locks, check=True)
    for trial in range(trials):
        run = bugsda.Run(tmp_path / f"trial-{trial}/run")
        local = tmp_path / f"local-{run.seed}"
        if not local.exists():
            bugsda.fit(config, out=local, seed=run.seed)
        assert (run.path / "summary.csv").read_bytes() == (local / "summary.csv").read_bytes()
        held_another_job = trial % 2
        assert sorted(os.listdir(run.path.parent)) == (["run", "run.old-1"] if held_another_job else ["run"])
        assert not list(run.path.glob(".claim*"))


@pytest.fixture
def hasty(monkeypatch):
    """Shortens the waits for another job."""
    for name, seconds in {"BEAT_SECONDS": 0.05, "DEAD_SECONDS": 2, "PATIENCE_SECONDS": 0.2}.items():
        monkeypatch.setattr(claims, name, seconds)


def test_a_job_on_another_node_keeps_its_chain_until_it_dies(tmp_path, hasty):
    config = write_study(tmp_path, mcmc=ENDLESS)
    quick = f"{ON_ANOTHER_NODE}; import bugsda.claims; bugsda.claims.BEAT_SECONDS = 0.05"
    process = spawn("fit", config, "--chain", 1, env=customised(tmp_path, quick))
    try:
        wait_for(lambda: chunks(tmp_path))
        assert "Another job" in invoke("fit", config, "--chain", 1, exit_code=1).stderr
        assert "Another job" in invoke("fit", config, "--seed", 5, exit_code=1).stderr
    finally:
        process.kill()
        process.communicate()
    said = invoke("fit", config, "--chain", 1, "--set", "mcmc.draws=10").stderr
    assert "silent job" in said and "Reusing" in said


@pytest.mark.slow
def test_a_suspended_job_that_wakes_does_not_write_over_its_successor(tmp_path, hasty):
    config = write_study(tmp_path, mcmc=ENDLESS)
    process = spawn("fit", config, "--chain", 1, start_new_session=True)
    try:
        wait_for(lambda: chunks(tmp_path))
        os.killpg(process.pid, signal.SIGSTOP)
        invoke("fit", config, "--seed", 5, "--set", "mcmc.draws=100")
        before = {path: path.read_bytes() for path in chunks(tmp_path)}
        os.killpg(process.pid, signal.SIGCONT)
        assert "no longer this job's" in last_words(process, 60)
    finally:
        process.kill()
    assert process.returncode == 1 and before == {path: path.read_bytes() for path in chunks(tmp_path)}


def leave_claim(folder, content, name="folder"):
    (folder / f".claim-{name}").mkdir()
    (folder / f".claim-{name}/dead").write_bytes(content)


@pytest.mark.slow
def test_the_wait_for_a_dead_chain_holds_up_no_other_job_and_heeds_a_signal(tmp_path):
    config = write_study(tmp_path, mcmc={"draws": 100})
    invoke("fit", config, "--chain", 2)
    leave_claim(tmp_path / "run", b"", "chain-1")
    process = spawn("fit", config, "--chain", 1, "--quiet")
    assert "silent job" in process.stderr.readline()
    assert not (tmp_path / "run/.claim-folder").exists()
    process.terminate()
    assert "Stopped by SIGTERM" in last_words(process)
    assert (tmp_path / "run/.claim-chain-1/dead").exists()


@pytest.mark.parametrize(("step", "flags"), [("store", []), ("clear", ["--seed", 2, "--overwrite"])])
def test_a_job_that_loses_the_folder_during_set_up_goes_no_further(tmp_path, monkeypatch, step, flags):
    config = write_study(tmp_path, mcmc={"draws": 100})
    real = getattr(Folder, step)
    invoke("fit", config, "--chain", 2)

    def after_a_takeover(folder, *arguments, **options):
        for file in folder.path.glob(".claim-folder/*"):
            file.unlink()
        return real(folder, *arguments, **options)

    monkeypatch.setattr(Folder, step, after_a_takeover)
    assert "no longer this job's" in invoke("fit", config, "--chain", 1, *flags, exit_code=1).stderr
    assert chunks(tmp_path, 2) and not chunks(tmp_path, 1)


@pytest.mark.parametrize("content", [b"", b"[1]", b'{"where": ["elsewhere"], "pid": 1}'])
def test_jobs_that_all_find_a_dead_claim_still_go_one_at_a_time(tmp_path, hasty, content):
    leave_claim(tmp_path, content)
    write_file(tmp_path / "count", "0")

    def add_ten():
        for _ in range(10):
            with claims.claimed(tmp_path, {"folder": None}):
                count = int((tmp_path / "count").read_text())
                time.sleep(0.002)
                write_file(tmp_path / "count", str(count + 1))

    threads = [threading.Thread(target=add_ten) for _ in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (tmp_path / "count").read_text() == "80"
    assert os.listdir(tmp_path) == ["count"]


def test_a_dead_job_on_this_node_is_not_waited_for(tmp_path, capsys):
    die = "import os, pathlib, bugsda.claims as c\nwith c.claimed(pathlib.Path(), {'folder': None}): os._exit(0)"
    subprocess.run([sys.executable, "-c", die], cwd=tmp_path, check=True)
    (left,) = tmp_path.glob(".claim-folder/*")
    assert json.loads(left.read_bytes())["pid"] != os.getpid()
    with claims.claimed(tmp_path, {"folder": "busy"}):
        assert not left.exists() and not capsys.readouterr().err


def test_a_rename_that_nfs_repeats_and_reports_as_failed_still_counts(tmp_path, monkeypatch):
    def twice(path, target):
        os.rename(path, target)
        raise OSError(errno.ENOENT, "repeated")

    monkeypatch.setattr(Path, "rename", twice)
    with claims.claimed(tmp_path, {"folder": "busy"}):
        assert len(list(tmp_path.glob(".claim-folder/*"))) == 1


def test_a_fault_of_the_file_server_does_not_move_a_run_aside(tmp_path, monkeypatch):
    def stale(_):
        raise OSError(errno.ESTALE, "Stale file handle")

    config = write_study(tmp_path, mcmc={"draws": 100})
    invoke("fit", config, "--chain", 1)
    monkeypatch.setattr("bugsda.storage.folder.Folder.program", stale)
    assert "Stale file handle" in invoke("fit", config, "--chain", 2, "--overwrite", exit_code=1).stderr
    assert chunks(tmp_path, 1)
