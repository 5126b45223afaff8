"""Worker processes. On Linux they are forked, so that imports are paid for once; elsewhere that is not safe."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from bugsda import claims
from bugsda.sampling.stopping import SIGNALS

Work = Callable[[Connection], bool | None]  # it must pickle
Turns = tuple[int, ...]  # the ends of a pipe, in which a byte is leave to run; or nothing


class _Spawned(subprocess.Popen[bytes]):
    """A new interpreter. Those of multiprocessing would run the user's script again, and call `fit` again."""

    @property
    def exitcode(self) -> int | None:
        return self.poll()

    def join(self) -> None:
        self.wait()


Worker = BaseProcess | _Spawned


def forks() -> bool:
    """A script's own choice of another start method is kept, and multiprocessing's workers may not fork."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    return sys.platform == "linux" and chosen in (None, "fork") and not multiprocessing.current_process().daemon


def _die_with(parent: int) -> None:
    """An orphan would go on writing to a folder that the next job has taken."""
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)


def _serve(work: Work, connection: Connection, parent: int, turns: Turns) -> None:
    for number in SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    if turns:
        os.read(turns[0], 1)
    with suppress(BrokenPipeError):  # the parent has died
        if work(connection) and turns:
            os.write(turns[1], b".")


def serve_spawned(handle: int) -> None:
    with open(handle, "rb") as orders:
        sending, parent, turns, claims.held.files = pickle.load(orders)
        # Only in its turn does it read its work, and so import what that needs.
        _serve(lambda connection: pickle.load(orders)(connection), Connection(sending, readable=False), parent, turns)


def _spawn(work: Work, connection: Connection, turns: Turns) -> Worker:
    with tempfile.TemporaryFile() as orders:
        pickle.dump((connection.fileno(), os.getpid(), turns, claims.held.files), orders)
        pickle.dump(work, orders)
        orders.seek(0)
        code = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as it; it.serve_spawned({orders.fileno()})"
        command = [sys.executable, "-c", code, *map(os.path.abspath, sys.path)]
        return _Spawned(command, pass_fds=(orders.fileno(), connection.fileno(), *turns))


def _fork(work: Work, connection: Connection, turns: Turns) -> Worker:
    arguments = work, connection, os.getpid(), turns
    process = multiprocessing.get_context("fork").Process(target=_serve, args=arguments, daemon=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of forking beside idle threads: NumPy's, and our own
        process.start()
    return process


def start_worker(work: Work, turns: Turns = ()) -> tuple[Worker, Connection]:
    """Run `work` in a new process, which a stop signal ends at once until `work` says otherwise.

    With `turns`, it waits for one, and passes it on if `work` returns True.
    """
    ours, theirs = multiprocessing.Pipe(duplex=False)
    # Held back while it starts, or the child could take a signal with the parent's handler and lose it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        process = (_fork if forks() else _spawn)(work, theirs, turns)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        theirs.close()
    return process, ours


def how_it_died(exit_code: int | None) -> str:
    if exit_code is None or exit_code >= 0:
        return f"exit code {exit_code}"
    name = signal.Signals(-exit_code).name
    return f"{name}, often a sign of too little memory" if name == "SIGKILL" else name
