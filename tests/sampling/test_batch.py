"""Stopping, continuing, extending and merging."""

import os
import random
import resource
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from batch import ENDLESS, chunks, last_words, saved, send, wait_for, workers_of
from helpers import assert_agrees, invoke, refusal, spawn, write_study
from references import family_reference

import bugsda
from bugsda.sampling import jags

linux = pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="finds the workers through /proc")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_stops_at_a_checkpoint_and_loses_nothing(tmp_path, number):
    config = write_study(tmp_path, mcmc=ENDLESS)
    process = spawn("fit", config, "--jobs", 2, start_new_session=True)
    wait_for(lambda: chunks(tmp_path, 1) and chunks(tmp_path, 2))
    time.sleep(0.3)
    before = len(chunks(tmp_path))
    send(process, number)
    assert "Traceback" not in last_words(process, 60)
    assert process.returncode == 75
    assert len(chunks(tmp_path)) > before
    assert "has not finished" in refusal("summary", tmp_path / "run")
    early = saved(tmp_path)
    run = bugsda.fit(config, overrides=[f"mcmc.draws={len(early) + 100}"])
    assert np.array_equal(run.posterior["p"][0, : len(early)], early[:, 0])


@linux
def test_a_dead_worker_is_named(tmp_path):
    process = spawn("fit", write_study(tmp_path, mcmc=ENDLESS), "--jobs", 2)
    wait_for(lambda: chunks(tmp_path, 2))
    _, second = workers_of(process)
    os.kill(second, signal.SIGKILL)
    assert "Chain 2 failed: its process died (SIGKILL" in last_words(process, 60)
    assert process.returncode == 1


def test_a_chain_has_one_writer_and_a_dead_one_blocks_nobody(tmp_path):
    config = write_study(tmp_path, mcmc=ENDLESS)
    process = spawn("fit", config, "--chain", 1)
    try:
        wait_for(lambda: chunks(tmp_path))
        assert "Another job" in invoke("fit", config, "--chain", 1, exit_code=1).stderr
        assert "Another job" in invoke("fit", config, "--seed", 5, "--overwrite", exit_code=1).stderr
    finally:
        process.kill()
        process.communicate()
    assert "Reusing" in invoke("fit", config, "--chain", 1, "--set", "mcmc.draws=10").stderr


def fill_the_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))


def test_a_full_disk_loses_no_earlier_draws(tmp_path):
    config = write_study(tmp_path)
    first = bugsda.fit(config).posterior["p"]
    process = spawn("fit", config, "--set", "mcmc.draws=5000", preexec_fn=fill_the_disk)
    assert "checkpoint cannot be written" in last_words(process)
    assert not (tmp_path / "run/summary.csv").exists()
    assert np.array_equal(bugsda.fit(config, overrides=["mcmc.draws=5000"]).posterior["p"][:, :1000], first)


def test_a_merge_on_a_full_disk_names_the_file_that_it_could_not_write(tmp_path):
    bugsda.fit(write_study(tmp_path))
    process = spawn("merge", tmp_path / "run", preexec_fn=fill_the_disk)
    assert "posterior.nc: File too large" in last_words(process)
    assert process.returncode == 1


@pytest.mark.parametrize("damage", ["half written", "a flipped byte", "another chain's"])
def test_a_damaged_checkpoint_is_sampled_again(tmp_path, damage):
    config = write_study(tmp_path)
    bugsda.fit(config)
    whole = bugsda.fit(config, overrides=["mcmc.draws=2000"]).posterior
    file = chunks(tmp_path, 1)[-1]
    content = file.read_bytes()
    middle = len(content) // 2
    damaged = {
        "half written": content[:middle],
        "a flipped byte": content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :],
        "another chain's": chunks(tmp_path, 2)[-1].read_bytes(),
    }
    file.write_bytes(damaged[damage])
    assert "damaged checkpoint" in invoke("fit", config, "--set", "mcmc.draws=2000").stderr
    assert bugsda.Run(tmp_path / "run").posterior.equals(whole)


def test_separate_jobs_agree_on_seed_and_m_and_merge_to_the_local_run(tmp_path):
    config = write_study(
        tmp_path, abundance={"family": "dcm"}, augmentation={"M": "auto"}, mcmc={"seed": None, "chains": 3}
    )
    for process in [spawn("fit", config, "--chain", chain) for chain in (1, 3)]:
        process.communicate()
        assert process.returncode == 0
    assert "chain 2 (missing)" in refusal("merge", tmp_path / "run")
    invoke("fit", config, "--chain", 2)
    while not merge_concludes(tmp_path):  # the unseeded draws may call for a larger M
        for chain in (1, 2, 3):
            invoke("fit", config, "--chain", chain)
    local = bugsda.fit(config, out=tmp_path / "local", seed=bugsda.Run(tmp_path / "run").seed)
    assert (local.path / "summary.csv").read_bytes() == (tmp_path / "run/summary.csv").read_bytes()


def merge_concludes(folder):
    """Merge the chains, and say whether that ended the run. If not, they have more to sample."""
    try:
        bugsda.merge(folder / "run")
    except bugsda.Stopped:
        return False
    return True


UNTIL = {"draws": 200, "until": {"ess": 1500}}


@pytest.fixture(scope="module")
def sampled_until(tmp_path_factory):
    return bugsda.fit(write_study(tmp_path_factory.mktemp("until"), mcmc=UNTIL))


def test_until_samples_on_to_its_criteria(sampled_until):
    assert sampled_until.record["stopped_by"] == "criteria"
    assert sampled_until.summary.ess_bulk.min() >= 1500


def test_until_stops_at_its_limit_with_a_warning(tmp_path):
    limited = bugsda.fit(write_study(tmp_path, mcmc=UNTIL), overrides=["mcmc.until.max_draws=300"])
    assert limited.record["stopped_by"] == "limit"
    assert limited.posterior.sizes["draw"] == 300
    assert "was not met" in limited.warnings[-1]


def test_until_gives_separate_jobs_the_local_run(tmp_path, sampled_until):
    config = write_study(tmp_path, mcmc=UNTIL)
    for _ in range(10):
        for chain in (1, 2):
            invoke("fit", config, "--chain", chain)
        if merge_concludes(tmp_path):
            break
    assert (sampled_until.path / "summary.csv").read_bytes() == (tmp_path / "run/summary.csv").read_bytes()


@pytest.mark.slow
def test_a_run_that_is_killed_at_twenty_random_moments_has_the_right_posterior(tmp_path):
    rng = random.Random(1)
    config = write_study(
        tmp_path,
        abundance={"formula": "x + site"},
        augmentation={"form": "augmented", "M": 18},
        mcmc={"draws": 10_000_000, "thin": 20},
    )
    for kill in range(20):
        process = spawn("fit", config, "--jobs", 2)
        before = len(chunks(tmp_path))
        if kill % 2:  # every other kill is sure to fall during sampling
            wait_for(lambda before=before: len(chunks(tmp_path)) > before)
        time.sleep(rng.uniform(0, 2.5))
        assert process.poll() is None
        process.kill()
        process.communicate()
    draws = max(len(saved(tmp_path, chain)) for chain in (1, 2)) + 50
    run = bugsda.fit(config, overrides=[f"mcmc.draws={draws}"])
    assert len(np.unique(run.posterior["p"])) == 2 * draws
    reference = family_reference("poisson", "constrained", 18, False)
    assert_agrees(run, reference)


@pytest.mark.parametrize("form", ["augmented", "collapsed"])
def test_a_seed_gives_the_same_draws_whatever_the_jobs(tmp_path, form):
    config = write_study(tmp_path, abundance={"family": "dcm"}, mcmc={"chains": 3, "draws": 300, "thin": 3})

    def posterior(jobs, seed):
        return bugsda.fit(config, form=form, out=tmp_path / f"{jobs}{seed}", jobs=jobs, seed=seed).posterior

    one_at_a_time = posterior(jobs=1, seed=1)
    assert one_at_a_time.equals(posterior(jobs=3, seed=1))
    assert one_at_a_time.sizes["draw"] == 300
    other_seed = posterior(jobs=3, seed=2)
    assert len(np.unique([one_at_a_time["p"], other_seed["p"]])) == 2 * 3 * 300


def test_jags_errors_are_put_in_the_users_terms(tmp_path, monkeypatch):
    real = jags.Sampler.__init__

    def start_with_p_at_0(sampler, program, inits, seed):
        real(sampler, program, inits | {"p": np.zeros(1)}, seed)

    monkeypatch.setattr(jags.Sampler, "__init__", start_with_p_at_0)
    said = invoke("fit", write_study(tmp_path), "--form", "augmented", exit_code=1).stderr
    assert "failed: JAGS stopped. The data are impossible under the starting values" in said
