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
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import NamedTuple

from bugsda import claims
from bugsda.sampling.stopping import SIGNALS

Work = Callable[[Connection], bool | None]  # it must pickle


class Turns(NamedTuple):
    """The two ends of a pipe, in which each byte is leave for one worker to run."""

    reading: int
    writing: int

    def take(self) -> None:
        """Wait for a turn."""
        os.read(self.reading, 1)

    def give(self, count: int = 1) -> None:
        os.write(self.writing, bytes(count))


@contextmanager
def taking_turns(at_a_time: int) -> Iterator[Turns]:
    """Yield the turns that let so many workers run at a time."""
    turns = Turns(*os.pipe())
    try:
        turns.give(at_a_time)
        yield turns
    finally:
        os.close(turns.reading)
        os.close(turns.writing)


class _Spawned(subprocess.Popen[bytes]):
    """A new interpreter. Those of multiprocessing would run the user's script again, and call `fit` again."""

    @property
    def exitcode(self) -> int | None:
        return self.poll()

    def join(self) -> None:
        self.wait()


class Worker(NamedTuple):
    """A process that has been started, and the connection on which its messages come."""

    process: BaseProcess | _Spawned
    connection: Connection

    def end(self) -> None:
        """End the process if it is still running, and free what it held."""
        self.process.kill()
        self.process.join()
        self.connection.close()


def forks() -> bool:
    """Say whether workers are forked here.

    A script's own choice of another start method is kept, and multiprocessing's workers may not fork.
    """
    chosen = multiprocessing.get_start_method(allow_none=True)
    return sys.platform == "linux" and chosen in (None, "fork") and not multiprocessing.current_process().daemon


def _die_with(parent: int) -> None:
    """End this process when its parent ends. An orphan would go on writing to a folder that the next job has taken."""
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)


def _serve(work: Work, connection: Connection, parent: int, turns: Turns | None) -> None:
    """Do the work in its turn. This is the whole life of a worker."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    if turns:
        turns.take()
    with suppress(BrokenPipeError):  # the parent has died
        if work(connection) and turns:
            turns.give()


def serve_spawned(handle: int) -> None:
    """Carry out the orders that `_spawn` left in this open file."""
    with open(handle, "rb") as orders:
        sending, parent, turns, claims.held.files = pickle.load(orders)

        def read_and_work(connection: Connection) -> bool | None:
            # Only in its turn does it read its work, and so import what that needs.
            work: Work = pickle.load(orders)
            return work(connection)

        _serve(read_and_work, Connection(sending, readable=False), parent, turns)


def _spawn(work: Work, connection: Connection, turns: Turns | None) -> _Spawned:
    with tempfile.TemporaryFile() as orders:
        pickle.dump((connection.fileno(), os.getpid(), turns, claims.held.files), orders)
        pickle.dump(work, orders)
        orders.seek(0)
        code = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as it; it.serve_spawned({orders.fileno()})"
        command = [sys.executable, "-c", code, *map(os.path.abspath, sys.path)]
        inherited = [orders.fileno(), connection.fileno()]
        if turns:
            inherited += [turns.reading, turns.writing]
        return _Spawned(command, pass_fds=inherited)


def _fork(work: Work, connection: Connection, turns: Turns | None) -> BaseProcess:
    arguments = work, connection, os.getpid(), turns
    process = multiprocessing.get_context("fork").Process(target=_serve, args=arguments, daemon=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of forking beside idle threads: NumPy's, and our own
        process.start()
    return process


def start_worker(work: Work, turns: Turns | None = None) -> Worker:
    """Run `work` in a new process, which a stop signal ends at once until `work` says otherwise.

    With `turns`, it waits for one, and passes it on if `work` returns True.
    """
    ours, theirs = multiprocessing.Pipe(duplex=False)
    # Held back while it starts, or the child could take a signal with the parent's handler and lose it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        process = _fork(work, theirs, turns) if forks() else _spawn(work, theirs, turns)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        theirs.close()
    return Worker(process, ours)


def how_it_died(exit_code: int | None) -> str:
    if exit_code is None or exit_code >= 0:
        return f"exit code {exit_code}"
    name = signal.Signals(-exit_code).name
    return f"{name}, often a sign of too little memory" if name == "SIGKILL" else name
