"""`submit` and its scripts, in a dry run or against a mock Slurm. test_slurm.py has a real one."""

import os
import re
import subprocess
from typing import NamedTuple

import pytest
from helpers import invoke, refusal, write_study

import bugsda

AWKWARD = "my run's $(touch x) 50%"
LARGE_M = "augmentation.M=2000000"  # for which JAGS needs 4.8 GB


def chains_script(folder):
    """Return the chains' script from a dry run, with printf in the place of bugsda."""
    config = write_study(folder, slurm={"account": "eco", "time": "1-00:00:00", "command": ["printf", "[%s]"]})
    _, script, *_ = invoke("submit", config, "--out", folder / AWKWARD, "--dry-run").stdout.split("# ---- ")
    return script


def test_a_dry_run_prints_the_slurm_settings(tmp_path):
    script = chains_script(tmp_path)
    assert all(line in script for line in ("--array=1-2", "--account=eco", "--time=1440", "--signal=B:USR1@"))


def test_a_dry_run_prints_quoted_scripts_and_writes_nothing(tmp_path):
    command = ["bash", "-c", "#" + chains_script(tmp_path)]
    environment = os.environ | {"SLURM_ARRAY_TASK_ID": "2"}
    ran = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert ran.stdout == f"[fit][{tmp_path / AWKWARD}/config.yaml][--chain][2]"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["captures.csv", "config.yaml", "strata.csv"]


def test_a_sweep_has_a_job_for_each_config(tmp_path):
    configs = [write_study(tmp_path / name) for name in "ab"]
    assert invoke("submit", *configs, "--dry-run").stdout.count("--array") == 2


def test_a_sweep_is_checked_whole_before_anything_is_submitted(tmp_path):
    configs = [write_study(tmp_path / name) for name in "ab"]
    assert "share the run folder" in refusal("submit", *configs, "--out", tmp_path / "runs")


def test_a_setting_that_a_shell_would_run_is_refused(tmp_path):
    assert "slurm.partition" in refusal("submit", write_study(tmp_path), "--set", "slurm.partition=a; rm x")


class Asked(NamedTuple):
    """The memory in the scripts, and whether `submit` warned of it."""

    memory: str
    warned: bool


def memory_asked(config, *settings):
    result = invoke("submit", config, "--dry-run", *(f"--set={setting}" for setting in settings))
    (memory,) = set(re.findall(r"(?m)^#SBATCH --mem(?:-per-cpu)?=(\S+)", result.stdout))
    return Asked(memory, warned="slurm.memory" in result.stderr)


@pytest.fixture
def on_small_login_node(tmp_path, monkeypatch):
    """The config of an augmented fit, on a machine with too little memory to run it."""
    monkeypatch.setattr("bugsda.bugs.plan.usable_memory", lambda: 10**8)
    return write_study(tmp_path, augmentation={"form": "augmented"})


def test_memory_is_judged_by_the_request_and_not_by_the_login_node(on_small_login_node):
    assert "this job has 0.1 GB" in refusal("fit", on_small_login_node)
    assert memory_asked(on_small_login_node) == Asked("4G", warned=False)


def test_a_large_m_gets_more_memory_unless_ample_is_given(on_small_login_node):
    assert memory_asked(on_small_login_node, LARGE_M) == Asked("7G", warned=False)
    assert memory_asked(on_small_login_node, LARGE_M, "slurm.memory=64 GB") == Asked("64G", warned=False)


def test_too_little_memory_for_a_chain_is_refused(on_small_login_node):
    assert "slurm.memory is 2G" in refusal("submit", on_small_login_node, "--set", LARGE_M, "--set", "slurm.memory=2G")


def test_an_m_beyond_any_node_points_to_the_collapsed_form(on_small_login_node):
    assert "--form collapsed" in refusal("submit", on_small_login_node, "--set", "augmentation.M=1e9")


def test_many_draws_get_memory_for_their_merge_or_else_a_warning(on_small_login_node):
    assert memory_asked(on_small_login_node, "mcmc.draws=1e7").memory == "20G"
    assert memory_asked(on_small_login_node, "mcmc.draws=1e7", "slurm.memory=1.5g") == Asked("1536M", warned=True)


def test_a_bare_memory_is_asked_for_its_unit(tmp_path):
    config = write_study(tmp_path, slurm={"memory": 8}, mcmc={"draws": 100})
    assert "8 MiB. Give the unit, as in 8G" in refusal("submit", config, "--dry-run")
    assert memory_asked(config, "slurm.memory=4000") == Asked("4000M", warned=True)
    assert "such as 8G" in refusal("check", config, "--set", "slurm.memory=1.5")


def test_a_memory_of_zero_needs_no_unit(tmp_path):
    assert memory_asked(write_study(tmp_path), "slurm.memory=0") == Asked("0", warned=False)


def test_a_bare_memory_does_not_stop_a_local_fit(tmp_path):
    run = bugsda.fit(write_study(tmp_path, slurm={"memory": 8}, mcmc={"draws": 100}))
    assert bugsda.Run(run.path).config.slurm.memory == "8"


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A function that submits to a mock Slurm, and then runs a job's script on a node with the given mock commands."""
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
    assert ended.returncode == status
    assert "login node" in ended.stderr
    command = ended.stderr.splitlines()[-1]
    resubmitted = subprocess.run(["bash", "-c", command], capture_output=True, text=True, check=False, timeout=60)
    assert "as job 8" in resubmitted.stdout


@pytest.mark.parametrize("script", ["chains.sh", "merge.sh"])
def test_a_job_that_can_go_on_is_silent(site, script):
    assert site(script, job="exit 75").stderr == ""


@pytest.mark.parametrize("script", ["chains.sh", "merge.sh"])
def test_a_killed_job_asks_for_memory(site, script):
    assert "larger slurm.memory" in site(script, job="kill -KILL $$").stderr


@pytest.mark.parametrize("script", ["chains.sh", "merge.sh"])
def test_a_container_is_given_the_run_folder(site, tmp_path, monkeypatch, script):
    monkeypatch.setenv("SINGULARITY_BIND", "/site")
    monkeypatch.delenv("APPTAINER_BIND", raising=False)
    show = 'printf "%s\\n" "$APPTAINER_BIND" "$SINGULARITY_BIND" "$PWD"'
    apptainer, singularity, _ = site(script, job=show).stdout.splitlines()
    assert apptainer == singularity == f"/site,{tmp_path / AWKWARD}"
    # A list of binds cannot hold this name, so the folder is made the working directory.
    assert site(script, "a,b:c", job=show).stdout.splitlines() == ["", "/site", str(tmp_path / "a,b:c")]


def test_a_requeued_job_that_saved_nothing_is_not_requeued_again(site, monkeypatch):
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "1")
    stuck = site("chains.sh", job="exit 75", scontrol="echo requeued")
    assert "longer slurm.time" in stuck.stderr
    assert not stuck.stdout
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
    assert chains.endswith(memory)
    assert merge.endswith(memory)
    assert "--dependency=afterany:101 " in merge


@pytest.mark.parametrize(
    ("sbatch", "message"), [("echo Welcome", "no job id"), ("echo timed out >&2; exit 1", "timed")]
)
def test_a_submission_that_may_have_gone_through_is_not_repeated(site, tmp_path, sbatch, message):
    ended = site("submit.sh", "run", sbatch=f"echo >> calls; {sbatch}")
    assert ended.returncode == 1
    assert message in ended.stderr
    assert (tmp_path / "run/slurm/calls").read_text() == "\n"
