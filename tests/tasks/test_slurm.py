"""`submit`, against a real one-node Slurm on the loopback address."""

import getpass
import re
import shutil
import socket
import subprocess
import time

import pytest
from batch import wait_for
from helpers import assert_agrees, invoke, write_study
from references import family_reference

import bugsda

AWKWARD = "my run's $(touch x) 50%"
CONF = """ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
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
        _, controller_port = first.getsockname()
        _, node_port = second.getsockname()
    for name in ("state", "spool"):
        (home / name).mkdir()
    host, _, _ = socket.gethostname().partition(".")
    conf = CONF.format(host=host, controller_port=controller_port, node_port=node_port, home=home)
    (home / "slurm.conf").write_text(conf)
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
    (job,) = re.findall(r"chains as job (\d+)", invoke("submit", config, "--out", run).stdout)
    wait_for(lambda: all(list(run.glob(f"chains/chain-{chain}/chunk-*")) for chain in (1, 2)))
    slurm("scancel", "--batch", "--signal=USR1", f"{job}_1")  # as Slurm does before the time limit
    slurm("scontrol", "requeue", f"{job}_2")  # as it does on preemption

    wait_for(lambda: len(slurm("squeue", "-h", "-r", "-t", "PD", "-j", job).splitlines()) == 2)
    time.sleep(4)  # Slurm holds a requeued job for two minutes; a few seconds is all that its credentials need
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
    wait_for(lambda: slurm("squeue", "-h") == "", 600)
    for chain in (1, 2):
        log = (run / f"slurm/chain-{chain}.log").read_text()
        assert "Stopped by" in log
        assert "continues from iteration" in log
        assert "\x1b" not in log
    merged = bugsda.Run(run)
    assert merged.record["stopped_by"] == "criteria"
    assert merged.record["draws"] > 1500
    assert_agrees(merged, family_reference("poisson", "constrained", 18, False))


@pytest.mark.slow
def test_memory_is_asked_by_cpu_and_by_node_where_a_job_gets_a_whole_node(cluster, tmp_path):
    config = write_study(tmp_path, slurm={"memory": "10G"})  # which the node has, but not for each of its CPUs
    for sharing, asked in {"NO": "MinMemoryCPU=10G", "EXCLUSIVE": "MinMemoryNode=10G"}.items():
        slurm("scontrol", "update", "PartitionName=test", f"OverSubscribe={sharing}")
        jobs = re.findall(r"as job (\d+)", invoke("submit", config, "--out", tmp_path / sharing).stdout)
        assert [asked in slurm("scontrol", "show", "job", job) for job in jobs] == [True, True]
        slurm("scancel", *jobs[::-1])
