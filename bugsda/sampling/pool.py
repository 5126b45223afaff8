"""A process for each chain, `jobs` of them at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from multiprocessing.connection import Connection, wait

from bugsda.errors import BugsdaError, Stopped
from bugsda.sampling import jags
from bugsda.sampling.chain import Chain
from bugsda.sampling.processes import Worker, how_it_died, start_worker, taking_turns
from bugsda.sampling.progress import Progress
from bugsda.sampling.stopping import AGAIN, SIGNALS, Stopper


class _End(Enum):
    """How a chain ended, if it did not fail."""

    FINISHED = auto()
    STOPPED = auto()


@dataclass
class _Failure:
    """The end of a chain that failed."""

    reason: str


_Message = int | _End | _Failure  # from a worker: the iteration that it has reached, and at last how it ended


def run_chains(
    chains: list[Chain], jobs: int, stopper: Stopper, progress: Progress, meanwhile: Callable[[], None]
) -> None:
    """Return once all have finished. `meanwhile` is the parent's own work while they get going."""
    jags.load()
    workers: dict[int, Worker] = {}  # by the number of their chain
    with taking_turns(min(jobs, len(chains))) as turns:
        try:
            for chain in chains:
                workers[chain.number] = start_worker(partial(_work, chain), turns)
            if not stopper.reason:
                meanwhile()
            with progress.watching(chains, jobs):
                _supervise(workers, stopper, progress)
        finally:
            for worker in workers.values():
                worker.end()


def _work(chain: Chain, parent: Connection) -> bool:
    """Run a chain in its worker, with messages to the parent, and say whether it finished."""
    try:
        chain.compile()
        with Stopper() as stopper:
            chain.run(should_stop=lambda: stopper.reason is not None, tell=parent.send)
    except Exception as error:  # pyjags raises several types, and each must reach the parent
        parent.send(_Failure(jags.explain(error)))
        return False
    parent.send(_End.FINISHED if chain.finished else _End.STOPPED)
    return chain.finished


def _supervise(workers: dict[int, Worker], stopper: Stopper, progress: Progress) -> None:
    """Wait for every chain to end. Once one has failed or stopped, or the job is to stop, the rest are told to."""
    running = dict(workers)
    unfinished: BugsdaError | None = None
    told_to_stop = False
    while running:
        if (unfinished or stopper.reason) and not told_to_stop:
            told_to_stop = True
            _tell_to_stop(running)
        progress.redraw()
        for number, message in _messages(running):
            if isinstance(message, int):
                progress.update(number, message)
            else:
                del running[number]
                unfinished = _what_to_raise(unfinished, number, message, stopper)
    if unfinished:
        raise unfinished


def _tell_to_stop(running: dict[int, Worker]) -> None:
    for worker in running.values():
        worker.process.terminate()  # a chain that is sampling saves a checkpoint first


def _messages(running: dict[int, Worker]) -> Iterator[tuple[int, _Message]]:
    """Wait a moment for messages, and yield each with the number of its chain."""
    number_of = {worker.connection: number for number, worker in running.items()}
    for connection in wait(list(number_of), timeout=0.1):
        assert isinstance(connection, Connection)
        number = number_of[connection]
        yield number, _receive(running[number])


def _receive(worker: Worker) -> _Message:
    """Return a worker's next message. If it has died without a last one, its exit code says how it ended."""
    try:
        return worker.connection.recv()
    except EOFError:
        worker.process.join()
    exit_code = worker.process.exitcode
    if exit_code and -exit_code in SIGNALS:
        return _End.STOPPED
    return _Failure(f"its process died ({how_it_died(exit_code)}). {AGAIN}")


def _what_to_raise(
    so_far: BugsdaError | None, number: int, end: _End | _Failure, stopper: Stopper
) -> BugsdaError | None:
    """Return what the job must raise, now that this chain has ended: the first failure, or else the first stop."""
    has_failed = so_far is not None and not isinstance(so_far, Stopped)
    if isinstance(end, _Failure) and not has_failed:
        return BugsdaError(f"Chain {number} failed: {end.reason}")
    if end is _End.STOPPED and so_far is None:
        reason = stopper.reason or f"a signal to chain {number}"
        return Stopped(f"Stopped by {reason}. {AGAIN}")
    return so_far
