"""`submit`, against a real one-node Slurm on the loopback address."""

import getpass
import os
import re
import shutil
import socket
import subprocess
import time

import pytest
from batch import wait_for
from helpers import assert_agrees, invoke, refusal, write_study
from references import family_reference

import bugsda

AWKWARD = "my run's $(touch x) 50%"
CONF = """ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthType=auth/none
CredType=cred/none
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd.log
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=test Nodes={host} Default=YES State=UP
"""


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False, timeout=60).stdout.strip()


@pytest.fixture
def cluster(tmp_path_factory, monkeypatch):
    if not all(map(shutil.which, ["slurmctld", "slurmd", "sbatch"])) or getpass.getuser() != "root":
        pytest.skip("needs Slurm's daemons, and root to start them")
    home = tmp_path_factory.mktemp("slurm")
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        ports = first.getsockname()[1], second.getsockname()[1]
    for name in ("state", "spool"):
        (home / name).mkdir()
    (home / "slurm.conf").write_text(CONF.format(host=socket.gethostname().split(".")[0], ports=ports, home=home))
    monkeypatch.setenv("SLURM_CONF", str(home / "slurm.conf"))
    daemons = [
        subprocess.Popen([name, "-D"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        for name in ("slurmctld", "slurmd")
    ]
    try:
        wait_for(lambda: slurm("sinfo", "-h", "-o", "%t") == "idle")
        yield
    finally:
        slurm("scancel", "--user=root")
        for daemon in daemons[::-1]:
            daemon.terminate()
            daemon.wait(60)


@pytest.mark.slow
def test_a_requeued_job_ends_with_a_merged_and_correct_table(cluster, tmp_path):
    mcmc = {"draws": 1500, "thin": 100, "until": {"ess": 3500}}
    config = write_study(
        tmp_path,
        abundance={"formula": "x + site"},
        augmentation={"M": 18},
        mcmc=mcmc,
        slurm={"partition": "test", "time": "20m", "memory": "1G"},
    )
    run = tmp_path / AWKWARD
    job = re.search(r"chains as job (\d+)", invoke("submit", config, "--out", run).stdout)[1]
    wait_for(lambda: all(list(run.glob(f"chains/chain-{chain}/chunk-*")) for chain in (1, 2)))
    slurm("scancel", "--batch", "--signal=USR1", f"{job}_1")  # as Slurm does before the time limit
    slurm("scontrol", "requeue", f"{job}_2")  # as it does on preemption

    wait_for(lambda: len(slurm("squeue", "-h", "-r", "-t", "PD", "-j", job).splitlines()) == 2)
    time.sleep(4)  # Slurm holds a requeued job for two minutes; a few seconds is all that its credentials need
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
    wait_for(lambda: slurm("squeue", "-h") == "", 600)
    for chain in (1, 2):
        log = (run / f"slurm/chain-{chain}.log").read_text()
        assert "Stopped by" in log and "continues from iteration" in log and "\x1b" not in log
    merged = bugsda.Run(run)
    assert (merged.record["stopped_by"], merged.record["draws"] > 1500) == ("criteria", True)
    assert_agrees(merged, family_reference("poisson", "constrained", 18, False))


@pytest.mark.slow
def test_memory_is_asked_by_cpu_and_by_node_where_a_job_gets_a_whole_node(cluster, tmp_path):
    config = write_study(tmp_path, slurm={"memory": "10G"})  # which the node has, but not for each of its CPUs
    for sharing, asked in {"NO": "MinMemoryCPU=10G", "EXCLUSIVE": "MinMemoryNode=10G"}.items():
        slurm("scontrol", "update", "PartitionName=test", f"OverSubscribe={sharing}")
        jobs = re.findall(r"as job (\d+)", invoke("submit", config, "--out", tmp_path / sharing).stdout)
        assert [asked in slurm("scontrol", "show", "job", job) for job in jobs] == [True, True]
        slurm("scancel", *jobs[::-1])


def test_a_dry_run_prints_quoted_scripts_and_writes_nothing(tmp_path):
    config = write_study(tmp_path, slurm={"account": "eco", "time": "1-00:00:00", "command": ["printf", "[%s]"]})
    scripts = invoke("submit", config, "--out", tmp_path / AWKWARD, "--dry-run").stdout.split("# ---- ")
    assert all(line in scripts[1] for line in ("--array=1-2", "--account=eco", "--time=1440", "--signal=B:USR1@"))
    ran = subprocess.run(
        ["bash", "-c", "#" + scripts[1]],
        cwd=tmp_path,
        env=os.environ | {"SLURM_ARRAY_TASK_ID": "2"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert ran.stdout == f"[fit][{tmp_path / AWKWARD}/config.yaml][--chain][2]"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["captures.csv", "config.yaml", "strata.csv"]


def test_a_sweep_is_checked_whole_before_anything_is_submitted(tmp_path):
    first, second = (write_study(tmp_path / name) for name in "ab")
    assert invoke("submit", first, second, "--dry-run").stdout.count("--array") == 2
    assert "share the run folder" in refusal("submit", first, second, "--out", tmp_path / "runs")
    assert "slurm.partition" in refusal("submit", first, "--set", "slurm.partition=a; rm x")


def memory_asked(config, *settings):
    result = invoke("submit", config, "--dry-run", *(f"--set={setting}" for setting in settings))
    (memory,) = set(re.findall(r"(?m)^#SBATCH --mem(?:-per-cpu)?=(\S+)", result.stdout))
    return memory, "slurm.memory" in result.stderr


def test_memory_is_judged_by_the_request_and_not_by_the_login_node(tmp_path, monkeypatch):
    monkeypatch.setattr("bugsda.bugs.plan.usable_memory", lambda: 10**8)
    config = write_study(tmp_path, augmentation={"form": "augmented"})
    large = "augmentation.M=2000000"  # for which JAGS needs 4.8 GB
    assert "this job has 0.1 GB" in refusal("fit", config)
    assert memory_asked(config) == ("4G", False)
    assert memory_asked(config, large) == ("7G", False)
    assert memory_asked(config, large, "slurm.memory=64 GB") == ("64G", False)
    assert "slurm.memory is 2G" in refusal("submit", config, "--set", large, "--set", "slurm.memory=2G")
    assert "--form collapsed" in refusal("submit", config, "--set", "augmentation.M=1e9")
    assert memory_asked(config, "mcmc.draws=1e7")[0] == "20G"  # for the merge
    assert memory_asked(config, "mcmc.draws=1e7", "slurm.memory=1.5g") == ("1536M", True)


def test_a_bare_memory_is_asked_for_its_unit_and_stops_nothing_else(tmp_path):
    config = write_study(tmp_path, slurm={"memory": 8}, mcmc={"draws": 100})
    assert "8 MiB. Give the unit, as in 8G" in refusal("submit", config, "--dry-run")
    assert memory_asked(config, "slurm.memory=4000") == ("4000M", True)
    assert memory_asked(config, "slurm.memory=0") == ("0", False)
    assert "such as 8G" in refusal("check", config, "--set", "slurm.memory=1.5")
    assert bugsda.Run(bugsda.fit(config).path).config.slurm.memory == "8"


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Submits to a mock Slurm. Then runs a job's script on a node with these mock commands."""
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")

    def install(**commands):
        for name, body in commands.items():
            (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{body}\n")
            (tmp_path / "bin" / name).chmod(0o755)

    def run_job(script, name=AWKWARD, settings=(), **commands):
        install(sbatch="echo 7", scontrol="exit 0")
        invoke("submit", write_study(tmp_path, slurm={"command": ["job"]}), "--out", tmp_path / name, *settings)
        install(**commands)
        home = tmp_path / name / "slurm"
        ended = subprocess.run(["bash", script], cwd=home, capture_output=True, text=True, check=False)
        install(sbatch="echo 8")
        return ended

    return run_job


@pytest.mark.parametrize(
    ("script", "status", "node"),
    [
        ("chains.sh", 75, {"scontrol": "exit 1"}),
        ("chains.sh", 75, {"settings": ["--set", "slurm.requeue=false"]}),
        ("merge.sh", 75, {"sbatch": "exit 1"}),
        ("merge.sh", 2, {}),
    ],
)
def test_a_job_that_cannot_go_on_gives_the_command_that_does(site, script, status, node):
    ended = site(script, job=f"exit {status}", **node)
    assert ended.returncode == status and "login node" in ended.stderr
    assert "as job 8" in slurm("bash", "-c", ended.stderr.splitlines()[-1])


@pytest.mark.parametrize("script", ["chains.sh", "merge.sh"])
def test_a_job_that_can_go_on_is_silent_and_a_killed_one_asks_for_memory(site, script):
    assert site(script, job="exit 75").stderr == ""
    assert "larger slurm.memory" in site(script, job="kill -KILL $$").stderr


@pytest.mark.parametrize("script", ["chains.sh", "merge.sh"])
def test_a_container_is_given_the_run_folder(site, tmp_path, monkeypatch, script):
    monkeypatch.setenv("SINGULARITY_BIND", "/site")
    monkeypatch.delenv("APPTAINER_BIND", raising=False)
    show = 'printf "%s\\n" "$APPTAINER_BIND" "$SINGULARITY_BIND" "$PWD"'
    assert site(script, job=show).stdout.splitlines()[:2] == [f"/site,{tmp_path / AWKWARD}"] * 2
    assert site(script, "a,b:c", job=show).stdout.splitlines() == ["", "/site", str(tmp_path / "a,b:c")]


def test_a_requeued_job_that_saved_nothing_is_not_requeued_again(site, monkeypatch):
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "1")
    stuck = site("chains.sh", job="exit 75", scontrol="echo requeued")
    assert "longer slurm.time" in stuck.stderr and not stuck.stdout
    saves = "mkdir -p ../chains/chain-1; touch ../chains/chain-1/chunk-000001.npz; exit 75"
    assert site("chains.sh", job=saves, scontrol="echo requeued").stdout == "requeued\n"


# It notes each job that it accepts in `accepted`, and numbers them from 101.
SBATCH = """script=$(if [[ ${{@: -1}} == *.sh ]]; then cat "${{@: -1}}"; else cat; fi)
memory=$(grep '^#SBATCH --mem' <<< "$script")
if [[ $memory == *{refuses}* ]]; then echo "sbatch: error: {why}" >&2; exit 1; fi
echo "$* $memory" >> accepted
printf '{prints}' $((100 + $(wc -l < accepted)))"""
BANNER = r"Welcome; 2 notices\n2024\n--> Verifying \xe9 submit host...OK\n"


@pytest.mark.parametrize(
    ("prints", "refuses", "why", "memory"),
    [
        (BANNER + r"%d\n", "--mem=", "Requesting memory by node is not supported", "--mem-per-cpu=4G"),
        (
            BANNER + r"%d;cluster\r\n\n \n",
            "--mem-per-cpu=",
            "Requested node configuration is not available",
            "--mem=4G",
        ),
    ],
)
def test_both_jobs_are_submitted_whatever_a_site_prints_and_however_it_takes_memory(
    site, tmp_path, prints, refuses, why, memory
):
    ended = site("submit.sh", "run", sbatch=SBATCH.format(prints=prints, refuses=refuses, why=why))
    assert ended.stdout == "submitted chains as job 101 and the merge as job 102\n"
    chains, merge = (tmp_path / "run/slurm/accepted").read_text().splitlines()
    assert chains.endswith(memory) and merge.endswith(memory) and "--dependency=afterany:101 " in merge


@pytest.mark.parametrize(
    ("sbatch", "message"), [("echo Welcome", "no job id"), ("echo timed out >&2; exit 1", "timed")]
)
def test_a_submission_that_may_have_gone_through_is_not_repeated(site, tmp_path, sbatch, message):
    ended = site("submit.sh", "run", sbatch=f"echo >> calls; {sbatch}")
    assert ended.returncode == 1 and message in ended.stderr
    assert (tmp_path / "run/slurm/calls").read_text() == "\n"
