"""What every worker process does first. Workers are forked, so that imports are paid for once."""

import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from bugsda.sampling.stopping import SIGNALS


def _die_with(parent: int) -> None:
    """An orphan would keep its locks and block the next job."""
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)


def start_worker(work: Callable[[Connection], None]) -> tuple[BaseProcess, Connection]:
    """Run `work` in a new process, which a stop signal ends at once until `work` says otherwise."""
    parent, context = os.getpid(), multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)

    def main() -> None:
        for number in SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
        work(theirs)

    process = context.Process(target=main, daemon=True)
    # Held back over the fork, or the child could take a signal with the parent's handler and lose it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of forking beside NumPy's idle threads
            process.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    theirs.close()
    return process, ours


def how_it_died(exit_code: int | None) -> str:
    if exit_code is None or exit_code >= 0:
        return f"exit code {exit_code}"
    name = signal.Signals(-exit_code).name
    return f"{name}, often a sign of too little memory" if name == "SIGKILL" else name
