"""Watching a job that runs in another process."""

import os
import signal
import time
from pathlib import Path

from bugsda.storage.folder import Folder

ENDLESS = {"draws": 10_000_000, "thin": 50}


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def chunks(folder, chain="*"):
    """Return the checkpoint files of one chain, or of all."""
    return sorted(folder.glob(f"run/chains/chain-{chain}/chunk-*.npz"))


def saved(folder, chain=1):
    """Return the draws of p that are in a chain's checkpoints."""
    return Folder(folder / "run").store(chain).read(10**9).draws["p"]


def workers_of(process):
    """Return the ids of a job's workers, in the order of their chains."""
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text()
    return [int(pid) for pid in children.split()]


def send(process, number):
    """Send a signal to a job that leads its own session. Ctrl-C reaches the whole group, as in a terminal."""
    if number == signal.SIGINT:
        os.killpg(process.pid, number)
    else:
        os.kill(process.pid, number)


def last_words(process, seconds=None):
    """Wait until the job and its workers have closed stderr, and return what they wrote there."""
    _, stderr = process.communicate(timeout=seconds)
    return stderr
