"""Other machines: macOS's JAGS and processes, cgroups, and `doctor`."""

import importlib.util
import os
import re
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
from batch import ENDLESS, chunks, last_words, saved, send, wait_for
from helpers import CONFIGS, customised, invoke, spawn, write_study

import bugsda
from bugsda import machine
from bugsda.sampling import jags

NO_FORK = "import multiprocessing, os; multiprocessing.set_start_method('spawn'); del os.fork"
no_stdin = partial(os.close, 0)
PYJAGS = Path(importlib.util.find_spec("pyjags").origin).parent


def test_spawned_chains_give_the_same_draws_and_need_no_guard_in_a_script(tmp_path):
    config = write_study(tmp_path, abundance={"family": "dcm"}, mcmc={"chains": 3, "draws": 200})
    (tmp_path / "script.py").write_text("import bugsda\nprint('began')\nbugsda.fit('config.yaml', jobs=2)\n")
    command = [sys.executable, "script.py"]
    environment = customised(tmp_path, NO_FORK)
    assert subprocess.check_output(command, cwd=tmp_path, env=environment, preexec_fn=no_stdin) == b"began\n"
    assert bugsda.Run(tmp_path / "run").posterior.equals(bugsda.fit(config, out=tmp_path / "forked").posterior)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "exit_code"), [(signal.SIGTERM, 75), (signal.SIGINT, 75), (signal.SIGKILL, -signal.SIGKILL)]
)
def test_spawned_chains_stop_with_their_job(tmp_path, number, exit_code):
    config = write_study(tmp_path, mcmc=ENDLESS)
    process = spawn("fit", config, "--jobs", 1, env=customised(tmp_path, NO_FORK), start_new_session=True)
    wait_for(lambda: chunks(tmp_path, 1) or chunks(tmp_path, 2))
    send(process, number)
    assert "Traceback" not in last_words(process, 60)
    assert process.returncode == exit_code
    assert len(saved(tmp_path, 1 if chunks(tmp_path, 1) else 2))


@pytest.mark.slow
def test_a_design_study_is_the_same_in_spawned_workers(tmp_path, monkeypatch):
    for name, forks in (("forked", True), ("spawned", False)):
        monkeypatch.setattr("bugsda.sampling.processes.forks", lambda forks=forks: forks)
        options = ["--replicates", 2, "--fit", "--seed", 1, "--set", "mcmc.draws=100"]
        invoke("simulate", CONFIGS / "voles.yaml", "--out", tmp_path / name, *options)
    assert (tmp_path / "forked/replicates.csv").read_bytes() == (tmp_path / "spawned/replicates.csv").read_bytes()


@pytest.mark.skipif(not (PYJAGS / "jags_modules").is_dir(), reason="this pyjags has no such folder to overlook")
def test_jags_finds_its_own_modules_on_macos(tmp_path):
    as_macos = (
        "import sys, numpy, h5py; from bugsda.sampling import jags, processes; sys.platform = 'darwin'\n"
        "assert jags._imported().modules._bundled_modules_dir() is None and not processes.forks()\n"
        "print(jags.load().get_modules_dir(), *jags.load().list_modules())"
    )
    found = subprocess.check_output([sys.executable, "-c", as_macos], text=True)
    assert found.startswith(str(PYJAGS / "jags_modules")) and " bugs" in found


@pytest.mark.slow
def test_jags_that_cannot_load_is_named_before_an_earlier_run_is_touched(tmp_path):
    config = write_study(tmp_path, mcmc={"draws": 100})
    bugsda.fit(config)
    broken = "from bugsda.sampling import jags; real = jags._imported()\n"
    broken += "real.load_module = lambda name: real.modules.load_module(name, '/no/modules')"
    for arguments in (["fit", config, "--seed", 2, "--overwrite"], ["doctor", tmp_path]):
        process = spawn(*arguments, env=customised(tmp_path, broken))
        said = "".join(process.communicate())
        assert process.returncode == 1 and "JAGS cannot be loaded (/no/modules/basemod.so" in said
        assert "checkpoint" not in said and "Traceback" not in said
    assert "can hold a run" in said and bugsda.Run(tmp_path / "run").seed == 1


def test_a_missing_temporary_folder_is_not_called_a_failed_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    said = invoke("fit", write_study(tmp_path), exit_code=1).stderr
    assert "TMPDIR" in said and "checkpoint" not in said


V1 = "5:memory:/job/step\n4:cpuset:/job\n3:cpu,cpuacct:/job/step\n0::/\n"
V2 = "0::/job/step\n"


@pytest.fixture
def in_cgroups(tmp_path, monkeypatch):
    """Puts the process on a node of 64 CPUs, in the cgroups that a membership and some files describe."""

    def in_cgroups(membership, files):
        for name, content in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}".strip() + "\n")

    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    return in_cgroups


def v1_quota(group, quota):
    return {f"{group}/cpu.cfs_quota_us": quota, f"{group}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("membership", "files", "cpus"),
    [
        (V1, v1_quota("cpu/job/step", 250000), 3),
        (V1, v1_quota("cpu,cpuacct/job/step", -1) | v1_quota("cpu,cpuacct/job", 400000), 4),
        (V1, v1_quota("cpu", 50000), 1),  # a container sees its own group as the root
        (V1, v1_quota("cpu/job/step", -1), 64),
        (V2, {"job/step/cpu.max": "max 100000", "job/cpu.max": "600000 100000"}, 6),
    ],
)
def test_a_cpu_quota_is_found_in_either_version_of_cgroups(in_cgroups, membership, files, cpus):
    in_cgroups(membership, files)
    assert machine.usable_cpus() == cpus


@pytest.mark.parametrize(("membership", "limit"), [(V1, 10**8), (V2, 2 * 10**8)])
def test_a_memory_limit_is_found_in_either_version_of_cgroups(in_cgroups, membership, limit):
    in_cgroups(membership, {"memory/job/memory.limit_in_bytes": 10**8, "job/memory.max": 2 * 10**8})
    assert machine.usable_memory() == limit


@pytest.fixture(scope="module")
def doctored(tmp_path_factory):
    """An empty folder, and what `doctor` said of a new run folder inside it, in a job with one CPU."""
    folder = tmp_path_factory.mktemp("doctor")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CPUS_PER_TASK", "1")
        return SimpleNamespace(folder=folder, said=invoke("doctor", folder / "new/run").stdout)


def test_doctor_reports_the_versions_and_what_the_job_may_use(doctored):
    for part in (bugsda.__version__, jags.jags_version(), "pyjags", " 1 usable", "GB usable"):
        assert part in doctored.said


def test_doctor_samples_a_known_posterior(doctored):
    (mean,) = re.findall(r"mean of (\S+)", doctored.said)
    assert float(mean) == pytest.approx(1 / 3, abs=0.01)


def test_doctor_tries_a_new_folder_and_leaves_nothing_behind(doctored):
    assert "new/run can hold a run;" in doctored.said
    assert not os.listdir(doctored.folder)


def test_doctor_fails_a_folder_inside_a_file(tmp_path):
    (tmp_path / "file").touch()
    assert "is a file" in invoke("doctor", tmp_path / "file/run", exit_code=1).stdout


def test_doctor_advises_a_new_folder_inside_one_that_holds_other_files(tmp_path):
    (tmp_path / "file").touch()
    assert "a new folder inside it" in invoke("doctor", tmp_path).stdout


def test_doctor_names_every_check_that_fails(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr("bugsda.claims._Claim.take", lambda _: True)
    monkeypatch.setattr("bugsda.tasks.doctoring.EXACT_MEAN", 0.3)
    monkeypatch.setattr("bugsda.sampling.jags.jags_version", lambda: os.kill(os.getpid(), signal.SIGKILL))
    said = invoke("doctor", tmp_path, exit_code=1).stdout
    assert "two jobs could claim it" in said
    assert "died (SIGKILL" in said
    assert "FAILED: JAGS, sampling, folder." in said
